"""The life of a select group, which a switch's cache may use after its rule has gone."""

from hypothesis import given
from hypothesis import strategies as st

from closlab.controller.core.plan import Destination, Forward
from closlab.controller.openflow.pipeline.compiler import Table
from closlab.controller.openflow.pipeline.retirement import GRACE_S
from closlab.controller.openflow.wire import messages as m
from closlab.controller.schemes.registry import build_scheme
from closlab.topologies.builders import build_topology
from tests.controller.fake_switches import Switches
from tests.controller.regrouping import Regrouping
from tests.support import key

FABRIC = build_topology(Regrouping.TOPOLOGY)


def grouped(*weights):
    return Forward(tuple(FABRIC.upward("l0")), weights, grouped=True)


def start():
    scheme = build_scheme("ecmp", FABRIC, 1)
    scheme.plan.set_rule("l0", Destination("h1"), grouped(1, 1, 2))
    scheme.wants_tick = lambda: False
    return scheme.plan, Switches(scheme)


def pass_to(switches, now_s):
    switches.now_s = now_s
    switches.driver.tick(now_s, now_s)
    switches.driver.sender.flush()
    switches.settle()


def splits(switches):
    return {slot for slot in switches.tables["l0"] if slot.table in (Table.CHOICES, Table.GROUPS)}


@given(st.integers(0, 99), st.lists(st.sampled_from([0.1, 0.9, 2.5]), min_size=1, max_size=12))
def test_what_a_rule_let_go_stays_for_its_grace_and_no_longer(seed, gaps_s):
    scheme = Regrouping(FABRIC, None, seed)
    scheme.wants_tick = lambda: False
    switches, gone, history = Switches(scheme), set(), []
    tables = switches.driver.sender.tables["l0"]
    for gap_s in gaps_s:
        before, now_s = splits(switches), switches.now_s + gap_s
        history.append((now_s, before & tables._users.keys()))
        scheme.regroup()
        pass_to(switches, now_s)
        assert all(used <= splits(switches) for at_s, used in history if now_s < at_s + GRACE_S)
        assert not gone & switches.groups("l0").keys()
        gone |= before - splits(switches)
        for host in "h1", "h2", "h3":
            assert switches.follow(key("h0", host)).endswith(host)
    pass_to(switches, switches.now_s + GRACE_S)
    assert splits(switches) <= tables._users.keys()


def test_the_grace_starts_when_the_switch_confirms_the_new_rule():
    plan, switches = start()
    (old,) = switches.groups("l0")
    plan.set_rule("l0", Destination("h1"), grouped(2, 1, 1))
    switches.driver.sender.flush()
    pass_to(switches, 10)
    pass_to(switches, 10 + GRACE_S / 2)
    assert old in switches.groups("l0")
    switches.driver.tick(10 + GRACE_S, 10 + GRACE_S)
    switches.settle()
    assert old not in switches.groups("l0")


def test_a_deleted_group_comes_back_under_another_number():
    plan, switches = start()
    before = switches.groups("l0")
    for weights in (2, 1, 1), (1, 1, 2):
        plan.set_rule("l0", Destination("h1"), grouped(*weights))
        for _ in range(2):
            pass_to(switches, switches.now_s + GRACE_S)
    after = switches.groups("l0")
    assert list(after.values()) == list(before.values())
    assert after.keys() != before.keys()


def test_two_rules_swap_groups_without_a_change_to_either():
    plan, switches = start()
    for first, second in ("h1", "h2"), ("h2", "h1"):
        switches.applied.clear()
        plan.set_rule("l0", Destination(first), grouped(1, 1, 2))
        plan.set_rule("l0", Destination(second), grouped(2, 1, 1))
        pass_to(switches, 0)
    pass_to(switches, 2 * GRACE_S)
    changes = [sent for _, sent in switches.applied if isinstance(sent, m.Change)]
    assert [change.slot.table for change in changes] == [Table.DESTINATIONS] * 2


def test_a_switch_that_slept_gets_its_groups_again():
    plan, switches = start()
    for on in False, True:
        for link in FABRIC.out["l0"]:
            plan.power(link, on=on)
        pass_to(switches, 0)
        assert ("l0" in switches.driver.sender.emptied) != on
    assert switches.follow(key("h0", "h1")).endswith("h1")
