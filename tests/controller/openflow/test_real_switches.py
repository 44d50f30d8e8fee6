"""`ryu-manager`, started as a user would, against real Open vSwitch."""

import re
import socket
import subprocess
import time
from collections import Counter
from functools import partial
from pathlib import Path

import pytest

from closlab.controller.core.walk import spread
from closlab.controller.schemes.registry import build_scheme
from closlab.controller.telemetry.namespaces import inside
from closlab.controller.telemetry.queues import QueueReader
from closlab.testbed.emulator.network.bringup import Blueprint, bring_up
from closlab.testbed.emulator.network.controller import DiscoveringController
from closlab.testbed.emulator.network.switches import Network
from closlab.testbed.emulator.system import machine
from closlab.testbed.emulator.system.commands import run, wait_until
from closlab.testbed.emulator.system.sandbox import run_isolated
from closlab.topologies.builders import build_topology
from tests.controller import papers, regrouping
from tests.controller.stock import MANAGER
from tests.support import key

APPS = Path(__file__).parents[3] / "controller" / "apps"
DATAGRAM_BYTES = 1400


class Bench:
    def __init__(self, app, topology, needs, flows=()):
        self.fabric = fabric = build_topology(topology).at_rate(2e6)
        controller = DiscoveringController([*MANAGER, str(app), "--topology", topology])
        blueprint = Blueprint(fabric, machine.choose_datapath("auto"), needs, flows=flows)
        self.log, (self.network, _) = controller.log, bring_up(Network, blueprint, controller)
        self.queues = QueueReader([self.network.wiring.queue_device(k) for k in fabric.links])

    def socket(self, host, port):
        with inside(self.network.net[host].pid):
            made = socket.socket(type=socket.SOCK_DGRAM)
        made.bind((self.network.address(host), port))
        made.settimeout(20)
        return made

    def send(self, flows):
        """Send a datagram of each flow, and wait for it. Returns the packets on each link."""
        before = self.queues.read()
        for flow in flows:
            with self.socket(flow.src, flow.src_port) as a, self.socket(flow.dst, 5201) as b:
                a.sendto(bytes(DATAGRAM_BYTES), b.getsockname())
                b.recv(DATAGRAM_BYTES)
        after = self.queues.read()
        sent, frames = (after[name] - before[name] for name in ("sent_bytes", "sent_packets"))
        # The rest are discovery's frames, of about 60 bytes: the slower the machine, the more.
        counts = ((sent - 60 * frames) / (DATAGRAM_BYTES + 42 - 60)).round()
        return {str(link): int(n) for link, n in zip(self.fabric.links, counts, strict=True) if n}


def _paper_plans():
    scheme = papers.PaperPlans
    bench = Bench(papers.__file__, scheme.TOPOLOGY, scheme.needs, [scheme.SPLIT_FLOW])
    state = Path("/sys/class/net/l3-eth2/flags")
    wait_until(lambda: not int(state.read_text(), 16) & 1, "the port to go down")
    time.sleep(1)
    return {
        "split": bench.send([scheme.SPLIT_FLOW] * 60),
        "sets": bench.send(key("h0", "h2", port) for port in range(20000, 20030)),
        "detour": bench.send([key("h1", "h0")]),
        "power": bench.send(key("h2", "h3", port) for port in range(20000, 20030)),
        "log": bench.log.read_text(),
    }


@pytest.mark.emulated
@pytest.mark.untimed
def test_the_constructs_that_the_papers_need(tmp_path):
    seen = run_isolated(_paper_plans, tmp_path, 300)
    assert "refused" not in seen["log"]
    assert [seen["split"][f"l0->s{i}"] for i in range(3)] == [30, 10, 20]
    assert {name for name in seen["sets"] if name.startswith("l0")} == {"l0->s1", "l0->s2"}
    assert seen["detour"].keys() == {"h1->l1", "l1->s0", "s0->l2", "l2->s1", "s1->l0", "l0->h0"}
    assert {name for name in seen["power"] if name.endswith("l3")} == {"s1->l3", "s2->l3"}


def _regrouped():
    """One datagram is on its way at a time, so no queue can lose it."""
    scheme, lost = regrouping.Regrouping, Counter()
    flows = [key("h0", dst, 20000 + i, "udp") for i, dst in enumerate(("h1", "h2", "h3"))]
    bench = Bench(regrouping.__file__, scheme.TOPOLOGY, scheme.needs, flows)
    bench.send(flows)

    def groups():
        listed = run("ovs-ofctl", "-O", "OpenFlow13", "dump-groups", "l0")
        return set(re.findall(r"group_id=(\d+)", listed))

    first = groups()
    for flow in flows:
        with bench.socket("h0", flow.src_port) as a, bench.socket(flow.dst, 5201) as b:
            b.settimeout(5)
            end_s = time.monotonic() + 5
            while time.monotonic() < end_s:
                a.sendto(b"", b.getsockname())
                try:
                    b.recv(1)
                except TimeoutError:
                    lost[flow.dst] += 1
    return lost, first - groups(), bench.log.read_text()


@pytest.mark.emulated
@pytest.mark.untimed
def test_no_packet_is_lost_while_groups_are_replaced(tmp_path):
    lost, deleted, log = run_isolated(_regrouped, tmp_path, 300)
    assert not lost
    assert "refused" not in log
    assert deleted


def _udp_flows(app, count):
    needs = build_scheme(app, build_topology("fattree:k=4"), 1).needs
    bench = Bench(APPS / f"{app}.py", "fattree:k=4", needs)
    carried = bench.send(key(port=port) for port in range(40000, 40000 + count))
    listening = Path("/proc/net/tcp").read_text()

    def rules():
        return run("ovs-ofctl", "-O", "OpenFlow13", "dump-flows", "c0").count("tp_dst=5201")

    pinned = rules()
    wait_until(lambda: not rules(), "idle flows to be removed")
    return carried, pinned, listening


@pytest.mark.emulated
@pytest.mark.untimed
def test_ecmp_hashes_udp_over_all_cores_as_the_model_does_and_listens_on_loopback(tmp_path):
    carried, _, listening = run_isolated(partial(_udp_flows, "ecmp", 400), tmp_path, 300)
    cores = [carried[hop] for hop in ("a0->c0", "a0->c1", "a1->c2", "a1->c3")]
    assert cores == pytest.approx([100] * 4, abs=35)
    fabric = build_topology("fattree:k=4")
    plan = build_scheme("ecmp", fabric, 1).plan
    flows = (key(port=port, protocol="udp") for port in range(40000, 40400))
    assert carried == Counter(str(link) for flow in flows for link in spread(fabric, plan, flow))
    listeners = [row.split()[1] for row in listening.splitlines() if row.split()[3] == "0A"]
    assert listeners
    assert all(address.startswith("0100007F:") for address in listeners)


@pytest.mark.emulated
def test_dfs_spreads_undeclared_flows_and_removes_them_when_idle(tmp_path):
    carried, pinned, _ = run_isolated(partial(_udp_flows, "dfs", 4), tmp_path, 300)
    assert [carried[hop] for hop in ("a0->c0", "a0->c1", "a1->c2", "a1->c3")] == [1] * 4
    assert pinned == 1


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ([], "no app is named"),
        (["absent.py"], "no app absent.py. Give a file, or one of controller.apps.aggreflow, "),
        ([APPS / "caar.py"], "closlab equip --scheme caar --link-rate 2"),
        ([APPS / "dfs.py", "--link-rate", "fast"], "--link-rate 'fast' should be"),
        ([APPS / "dfs.py", "--topology", "fattree:k=3"], "should be even"),
        ([APPS / "dfs.py", "--topology", "fattree", "--scheme", "spray"], "controller.apps.ecmp"),
    ],
)
def test_the_manager_explains_bad_input(args, message):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = ["--ofp-tcp-listen-port", str(free.getsockname()[1])]
    done = subprocess.run([*MANAGER, *args, *port], capture_output=True, text=True, timeout=60)
    assert done.returncode == 2
    assert message in done.stderr
    assert "Traceback" not in done.stderr
