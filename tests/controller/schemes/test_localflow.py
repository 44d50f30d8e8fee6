from collections import Counter
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from closlab.controller.core.observation import NewFlow, Observation
from closlab.controller.core.plan import Bucket, Destination
from closlab.controller.core.tags import TagLayout
from closlab.controller.core.walk import classify, spread
from closlab.controller.openflow.pipeline.retirement import GRACE_S
from closlab.controller.schemes.localflow.binpack import binpack, localflow
from closlab.controller.schemes.localflow.remainder import UPWARD
from closlab.controller.schemes.registry import build_scheme
from closlab.testbed.model.backend import simulate
from closlab.testbed.model.simulation import Simulation
from closlab.topologies.builders import build_topology
from closlab.topologies.failures import apply_failures
from closlab.topologies.routes import ShortestPaths
from closlab.traffic.flows import Flow
from tests.controller.fake_switches import Switches
from tests.modelled import make, score
from tests.support import key, link, path

FABRIC = build_topology("fattree:k=4")
policies = st.sampled_from(["increasing", "decreasing"])
deltas = st.sampled_from([0, 0.01, 0.05, 0.3])
destinations = st.lists(
    st.lists(st.floats(1e5, 1e9), min_size=1, max_size=8), min_size=1, max_size=6
)


def place(rates, sizes, delta, policy):
    uplinks = build_topology(f"leafspine:leaves=2,spines={len(sizes)}").upward("l0")
    flows = {d: {(d, i): rate for i, rate in enumerate(own)} for d, own in enumerate(rates)}
    links_to = {d: dict(zip(uplinks, sizes, strict=True)) for d in flows}
    return flows, uplinks, localflow(flows, links_to, {}, dict.fromkeys(flows, delta), policy)


@given(destinations, st.lists(st.sampled_from([1, 1, 4]), min_size=2, max_size=8), deltas, policies)
def test_rate_is_conserved_and_a_destination_has_fewer_splits_than_links(
    rates, sizes, delta, policy
):
    flows, _, placed = place(rates, sizes, delta, policy)
    for own in flows.values():
        assert [sum(placed[flow].values()) for flow in own] == pytest.approx(list(own.values()))
        assert sum(len(placed[flow]) - 1 for flow in own) <= len(sizes) - 1


@given(destinations, st.integers(2, 8), deltas, policies)
def test_links_differ_by_at_most_delta_times_their_number(rates, count, delta, policy):
    _, uplinks, placed = place(rates, [1] * count, delta, policy)
    loads = [sum(parts.get(each, 0) for parts in placed.values()) for each in uplinks]
    assert max(loads) - min(loads) <= count * delta * 1e9 + 100


def test_lemma_6_2_promises_delta_but_four_links_can_differ_by_four_times_that():
    bins = binpack(dict.fromkeys("abc", 0.2), [1] * 4, 0.05, "increasing", [0] * 4)
    assert sorted(each.total for each in bins) == [0, 0.2, 0.2, 0.2]


def test_bins_are_sized_by_the_capacity_behind_each_link():
    fabric, _ = apply_failures(FABRIC, ["e0-a0=50%", "a2-e2=50%"], 1)
    assert list(ShortestPaths(fabric).capacities("e0", "h4").values()) == [1, 2]
    _, uplinks, placed = place([[1e9]], [1, 4], 0, "increasing")
    assert [placed[0, 0][each] for each in uplinks] == pytest.approx([2e8, 8e8])


def tick(scheme, rates_bps):
    scheme.observe(Observation(1, tick=True, flow_rates_bps=rates_bps))
    return scheme.plan.take_changes()


def test_a_flow_is_split_unevenly_and_again_at_the_next_tier_and_entries_agree():
    scheme, big, small = build_scheme("localflow", FABRIC, 1), key(), key("h1", "h8")
    switches = Switches(scheme, {})
    scheme.observe(Observation(0, new_flows=[NewFlow(big), NewFlow(small)]))
    scheme.observe(Observation(1, tick=True, flow_rates_bps={"e0": {big: 8e8, small: 2.6667e8}}))
    rates_bps = {switch: {big: 4e8} for switch in ("a0", "a1")}
    scheme.observe(Observation(2, tick=True, flow_rates_bps=rates_bps))
    shares = spread(FABRIC, scheme.plan, big)
    cores = sorted(share for each, share in shares.items() if each.dst.startswith("c"))
    assert cores == pytest.approx([1 / 6, 1 / 6, 1 / 3, 1 / 3], abs=1e-4)

    switches.driver.sender.flush()
    switches.settle()
    tags, carried = TagLayout(FABRIC, scheme.needs.split_steps).cycle(), Counter()
    for tag in tags:
        carried.update(dict.fromkeys(path(FABRIC, switches.follow(big, tag)), 1 / len(tags)))
    assert dict(carried) == pytest.approx(shares, abs=1 / 32)


def test_rates_that_have_not_changed_rewrite_no_rule():
    scheme, flows = build_scheme("localflow", FABRIC, 1), [key(), key("h1", "h8")]
    scheme.observe(Observation(0, new_flows=[NewFlow(flow) for flow in flows]))
    assert tick(scheme, {"e0": dict(zip(flows, (7e8, 2e8), strict=True))}).rules
    assert not tick(scheme, {"e0": dict(zip(flows, (7.1e8, 1.98e8), strict=True))}).rules
    assert tick(scheme, {"e0": dict(zip(flows, (2e8, 7e8), strict=True))}).rules


def test_the_order_of_a_reply_moves_no_flow():
    scheme, flows = build_scheme("localflow:delta=1", FABRIC, 1), [key(), key("h1", "h12")]
    scheme.observe(Observation(0, new_flows=[NewFlow(flow) for flow in flows]))
    tick(scheme, {"e0": dict.fromkeys(flows, 4e8)})
    assert not tick(scheme, {"e0": dict.fromkeys(reversed(flows), 8e8)}).rules


def test_the_link_of_a_flow_that_has_ended_is_used_again():
    flows = [Flow("h0", "h4", rate_share=0.2), Flow("h1", "h5", rate_share=0.2)]
    flows.append(Flow("h2", "h6", stop_s=2.95))
    trial = make("leafspine:leaves=2,hosts=4", "localflow:delta=1", flows)
    scheme = build_scheme(trial.scheme, trial.fabric, 1)
    Simulation(trial, scheme).run()
    first, second = (scheme.plan.rules["l0", flow.key] for flow in trial.flows[:2])
    assert first != second


def test_a_metaflow_is_split_by_packet_only_once_moving_buckets_has_failed():
    scheme = build_scheme("localflow:rules=metaflow", FABRIC, 1)
    switches = Switches(scheme, {})

    def splits():
        metaflow = scheme.plan.action("e0", Destination("h8"))
        return sum(len(bucket.links) > 1 for bucket in metaflow.buckets)

    bucket = classify(FABRIC, scheme.plan, "e0", key())
    mice = {Bucket("h8", (bucket.index + i) % 16): 1e7 for i in range(1, 4)}
    seen = []
    for _ in range(4):
        scheme.observe(Observation(1, tick=True, flow_rates_bps={"e0": {bucket: 9e8, **mice}}))
        seen.append(splits())
    assert seen == [0, 0, 1, 1]
    switches.driver.sender.flush()
    switches.settle()
    tags = TagLayout(FABRIC, scheme.needs.split_steps).cycle()
    assert {switches.follow(key(), tag).split()[2] for tag in tags} == {"a0", "a1"}


@pytest.mark.parametrize("options", ["policy=increasing", "policy=decreasing", "rules=metaflow"])
def test_a_permutation_gets_the_full_rate(options):
    assert score(make("fattree:k=6", f"localflow:{options}", ["permutation"])).throughput > 0.97


def test_no_split_never_splits_even_on_links_slower_than_a_flow():
    trial = make("leafspine:speedup=0.25", "localflow:delta=1", ["permutation"])
    assert simulate(trial).metrics.get("split_fraction", 0) == 0
    _, _, placed = place([[5e9]], [1, 1], 1, "increasing")
    assert len(placed[0, 0]) == 1


@pytest.mark.parametrize("k", [4, 6, 8])
def test_no_split_gives_a_stride_the_full_rate(k):
    assert score(make(f"fattree:k={k}", "localflow:delta=1", ["stride"])).throughput > 0.999


def test_a_lone_flow_is_split_only_if_it_overfills_a_bin_by_the_slack():
    # On 8 links that takes 8/7 of delta, here 0.057.
    flows = [Flow("h0", "h2", rate_share=0.055), Flow("h1", "h3", rate_share=0.06)]
    metrics = simulate(make("leafspine:leaves=2,spines=8", "localflow:delta=0.05", flows)).metrics
    assert (metrics["split_fraction"], metrics["subflows_per_flow"]) == (0.5, 1.5)


def test_whole_flows_do_not_crowd_onto_a_slightly_wider_link():
    flows = [Flow("h0", "h4"), Flow("h1", "h8")]
    assert score(make("fattree", "localflow:delta=1", flows, ["a0-c0=99%"])).throughput > 0.98


def test_a_switch_that_returns_balances_its_links_again():
    flows = [Flow("h0", "h4", rate_share=0.4), Flow("h2", "h8", rate_share=0.4)]
    trial = make("fattree", "localflow", flows, ["a0@1.7s..3.2s"])
    scheme = build_scheme(trial.scheme, trial.fabric, 1)
    Simulation(trial, scheme).run()
    for flow in trial.flows:
        assert spread(trial.fabric, scheme.plan, flow.key)[link(trial.fabric, "a0", "c0")] == 0.25


def test_spraying_is_held_to_a_weak_switch_and_localflow_is_not():
    fail = [f"a{3 * pod}-c{core}" for pod in range(6) for core in (1, 2)]
    spray, local = (
        score(make("fattree:k=6", scheme, ["stride"], fail)).throughput
        for scheme in ("spray", "localflow")
    )
    assert (spray, local) == pytest.approx((1 / 3, 7 / 9), abs=0.01)


@pytest.mark.parametrize("intermediates", [2, 3, 5])
def test_a_hosts_cycle_of_tags_stays_short(intermediates):
    assert len(TagLayout(build_topology(f"vl2:intermediates={intermediates}"), 16).cycle()) <= 2048


def test_no_split_changes_no_rule_after_ten_rounds_on_vl2_unless_it_is_as_published():
    topology = "vl2:intermediates=5,aggregates=8,tors=10,hosts=20"
    ours, published = (
        simulate(
            replace(
                make(topology, f"localflow:delta=1,interval=50ms{more}", ["permutation"]),
                duration_s=1,
                warmup_s=0.5,
            )
        ).series
        for more in ("", ",published=true")
    )
    late = [
        sum(s["routing_messages"][10:] + s["rerouting_messages"][10:]) for s in (ours, published)
    ]
    assert late[0] == 0 < late[1]


@pytest.mark.parametrize(("scheme", "even_groups"), [("localflow", 2), ("localflow:delta=1", 1)])
def test_what_has_no_rule_takes_select_groups_that_follow_the_ports(scheme, even_groups):
    scheme = build_scheme(scheme, FABRIC, 1)
    switches, (left, right) = Switches(scheme), FABRIC.upward("e0")

    def groups():
        found = switches.groups("e0").values()
        return [Counter(bucket.steps[0].port for bucket in group.buckets) for group in found]

    assert groups() == [{left.src_port: 8, right.src_port: 8}] * even_groups
    rates = {"flow_rates_bps": {"e0": {UPWARD: 1e6}}, "link_rates_bps": {left: 1e9, right: 5e8}}
    scheme.observe(Observation(1, tick=True, **rates))
    switches.driver.sender.flush()
    switches.settle()
    switches.driver.tick(GRACE_S, GRACE_S)
    switches.driver.sender.flush()
    switches.settle()
    assert groups() == [{left.src_port: 4, right.src_port: 12}] * even_groups**2


def test_the_acks_of_one_flow_take_every_path_equally_through_the_groups():
    scheme = build_scheme("localflow", FABRIC, 1)
    switches, acks = Switches(scheme, {}), key("h0", "h15", port=5201)
    tags = TagLayout(FABRIC, scheme.needs.split_steps).cycle()
    paths = Counter(switches.follow(acks, tag=tag) for tag in tags)
    assert list(paths.values()) == [len(tags) // 4] * 4


def test_switches_that_all_go_by_address_send_flows_into_each_other():
    oldest, address = (
        score(
            make("fattree:k=6", f"localflow:published=true,delta=1,order={order}", ["permutation"])
        )
        for order in ("oldest", "address")
    )
    assert address.throughput < 0.9 * oldest.throughput
