"""What a controller keeps must not grow with the flows that have come and gone."""

import gc
import struct
from collections import deque
from random import Random
from types import FunctionType, ModuleType

import pytest

from closlab.controller.core.observation import Backlog
from closlab.controller.openflow import driver as driver_module
from closlab.controller.openflow.pipeline import sender, splits
from closlab.controller.openflow.pipeline.compiler import FIN, SYN, Table
from closlab.controller.openflow.wire import messages as m
from closlab.controller.schemes.registry import build_scheme
from closlab.topologies.builders import build_topology
from tests.controller.fake_switches import Switches, frame
from tests.support import key

FABRIC = build_topology("leafspine:leaves=2,spines=3,hosts=2")
FRAMES = {(src, dst): frame(FABRIC, key(src, dst)) for src in ("h0", "h1") for dst in ("h2", "h3")}


def packet(flow, flags):
    """Scapy would take most of the test's time."""
    data = bytearray(FRAMES[flow.src, flow.dst])
    struct.pack_into("!H", data, 34, flow.src_port)
    data[47] = flags
    return bytes(data)


def references(root):
    """How many there are in all that `root` holds."""
    seen, waiting, total = {id(root)}, [root], 0
    while waiting:
        held = gc.get_referents(waiting.pop())
        total += len(held)
        for each in held:
            if id(each) not in seen and not isinstance(each, type | ModuleType | FunctionType):
                seen.add(id(each))
                waiting.append(each)
    return total


def answer(switches, rng, now_s):
    """Give a tick random rates."""
    driver, switches.now_s = switches.driver, now_s
    driver.tick(now_s, now_s, {link: Backlog(rng.randrange(50), 0) for link in FABRIC.links})
    switches.settle()
    asked, switches.applied = switches.applied, []
    for switch, message in asked:
        if isinstance(message, m.AskPortCounters):
            driver.port_counters(switch, [], False, now_s)
        elif isinstance(message, m.AskEntryCounters):
            adds = [add for add in switches.tables[switch].values() if add.slot[0] == message.table]
            if message.table == Table.GROUPS:
                rows = [(a.slot.priority, rng.sample(range(10**7), 3), 1) for a in adds]
                driver.group_counters(switch, rows, False, now_s)
            else:
                rows = [(add.cookie, rng.randrange(10**8), 1) for add in adds]
                driver.entry_counters(switch, rows, False, now_s)
    switches.settle()


@pytest.mark.parametrize(
    "spec", ["dfs", "hedera", "localflow", "localflow:rules=metaflow", "caar", "balance-aware"]
)
def test_state_does_not_grow_under_churn(monkeypatch, spec):
    monkeypatch.setattr(splits, "_SLACK", 4)
    monkeypatch.setattr(driver_module, "_CLOSED_S", 5)
    switches, rng = Switches(build_scheme(spec, FABRIC, 1)), Random(1)
    driver, live, sizes = switches.driver, deque(), []
    for second in range(240):
        live.append(key(*rng.choice(list(FRAMES)), port=1000 + second))
        if "metaflow" not in spec:
            driver.packet_in("l0", Table.FLOWS, packet(live[-1], SYN), second)
        answer(switches, rng, second)
        if len(live) > 4 and second % 2:
            driver.packet_in("l0", Table.ADMIT, packet(live.popleft(), FIN), second)
        elif len(live) > 4:
            port = "tcp_src", live.popleft().src_port
            for add in [add for add in switches.tables["l0"].values() if port in add.slot.fields]:
                del switches.tables["l0"][add.slot]
                driver.entry_idled("l0", add.cookie, second)
        if second % 10 == 9:
            sizes.append(references(driver))
    assert driver.status().messages["barrier"] > 200
    # Splits come and go in waves. One reference kept for each flow would make 120.
    assert min(sizes[-6:]) < max(sizes[6:12]) + 50


def test_packets_that_wait_for_a_silent_switch_are_bounded(monkeypatch):
    monkeypatch.setattr(sender, "_MOST_HELD", 10)
    switches = Switches(build_scheme("dfs", FABRIC, 1))
    for _ in range(100):
        switches.driver.packet_in("l0", Table.FLOWS, packet(key("h0", "h2"), SYN), 0)
    switches.settle()
    assert switches.driver.status().messages["packet_out"] == 1 + 10


def test_the_flows_of_a_host_that_has_lost_its_address_end():
    scheme = build_scheme("dfs", FABRIC, 1)
    driver = Switches(scheme).driver
    driver.packet_in("l0", Table.FLOWS, packet(key("h0", "h2"), SYN), 0)
    assert scheme.plan.pins
    driver.locate({"h0": "10.0.0.1", "h1": "10.0.0.2", "h2": "10.0.0.9", "h3": "10.0.0.4"}, {}, 1)
    assert not scheme.plan.pins
