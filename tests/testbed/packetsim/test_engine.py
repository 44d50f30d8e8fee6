"""What must hold of any trial. Here the engine also runs as Python, which checks every index."""

from dataclasses import asdict

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from closlab.testbed.packetsim import network
from closlab.testbed.packetsim.engine import rules, timers
from closlab.testbed.packetsim.engine.loop import INTERPRETED
from closlab.testbed.packetsim.engine.native import compiled
from closlab.testbed.packetsim.engine.state import World
from closlab.testbed.packetsim.pins import Pins
from closlab.topologies.builders import build_topology
from tests.simulated import job, simulation

ANYWHERE = [
    *("static", "ecmp", "spray", "spray:sack=false", "mptcp:subflows=2", "letflow:gap=30us"),
    *("dfs", "hedera", "localflow", "localflow:rules=metaflow", "localflow:split=sequence"),
    *("localflow:split=random", "aggreflow", "elastictree", "caar"),
    *("wcmp", "presto:cell=8192", "plb:settings=flowbender", "drill", "reps:freeze=100us"),
    *("adaptive", "adaptive:per=flowlet,gap=30us"),
]
ON_LEAVES = ["conga:gap=30us", "multihop-conga:gap=30us,eta=1", "backpressure"]
TRAFFIC = [
    *("permutation", "hotspot", "random:protocol=udp,rate=70%", "poisson:scale=0.01,load=0.8"),
    *("packets:load=0.9,burst=5,flows=2", "incast:gap=100us", "closed-loop:scale=0.01", "onoff"),
    "collective:size=200kB,ranks=4,placement=random",
]


def figures(made, engine=None):
    found = asdict(simulation(made, engine).run())
    del found["metrics"]["wall_s"]
    return found


@settings(max_examples=90)
@given(st.randoms(use_true_random=True))
def test_every_packet_arrives_or_is_dropped(rng):
    scheme = rng.choice(ANYWHERE + ON_LEAVES)
    shape, cable = rng.choice(["fattree:k=4", "vl2:hosts=2,speedup=2"]), "a0-c0"
    if scheme in ON_LEAVES or (
        rng.random() < 0.3 and "flow" not in scheme and "tree" not in scheme
    ):
        shape, cable = "leafspine:leaves=4,spines=2", "l0-s0"
    queue, delay = rng.choice([1, 2, 8, 50]), rng.choice(["0", "1us", "200us"])
    topology = f"{shape},queue={queue},delay={delay},loss={rng.choice([0, 0.01])}"
    made = job(
        topology + ",ecn=3" * (queue > 3),
        *(scheme, rng.choice(TRAFFIC), 0.003, rng.randrange(1000)),
        fail=rng.choice([[], [f"{cable}@1ms"], [f"{cable}@1ms..2ms"], [f"{cable}=10%"]]),
        congestion_control=rng.choice(["cubic", "reno", "dctcp"]),
        control_delay=rng.choice([0, "50us"]),
        min_rto="1ms",
        drain=0.003,
    )
    running = simulation(made)
    outcome, world = running.run(), running.network.world
    counts = outcome.verdict.measured
    assert outcome.verdict.ok, outcome.verdict.reasons
    assert counts["packets_sent"] == counts["packets_arrived"] + counts["packets_dropped"] > 0
    for each in outcome.deliveries:
        assert each.totals[-1] <= (each.flow.size_bytes or 1e9 / 8 * 0.006)
    # No link sends more than its rate allows, a packet that is under way apart.
    for link, row in zip(made.trial.fabric.links, outcome.links, strict=True):
        assert row["bytes"] <= link.rate_bps / 8 * 0.003 + 2 * 1514
    assert world.arrays["waiting"].max() <= max(queue, 8)


def test_a_packet_that_goes_missing_spoils_the_verdict():
    running = simulation(job("fattree", "ecmp", "stride", 0.001))
    running.network.world.totals.sent += 1
    assert running.run().verdict.reasons == ["1 packets are not accounted for"]


@pytest.mark.parametrize(
    ("scheme", "traffic", "more"),
    [
        ("localflow:split=sequence", "hotspot", {"congestion_control": "reno"}),
        ("localflow:rules=metaflow", "poisson:scale=0.005", {"probe": "h0-h3"}),
        ("spray", "permutation", {"congestion_control": "dctcp", "tcp": "stock"}),
        ("mptcp:subflows=2", "hotspot", {"fail": "l0-s0@2ms..3ms"}),
        ("caar", "hotspot", {}),
        ("dfs", "demands:load=0.5,low=0.01,high=0.1,burst=4", {"probe": "h0-h3"}),
        ("multihop-conga:gap=20us,eta=1", "packets:load=0.8,burst=4,flows=1", {}),
        ("backpressure", "stride:protocol=udp,rate=90%", {}),
    ],
)
def test_compiled_it_gives_what_its_source_does(monkeypatch, scheme, traffic, more):
    topology = "leafspine:leaves=3,spines=2,hosts=2,rate=200Mbps,queue=12,ecn=4,loss=0.002"
    made = job(topology, scheme, traffic, 0.01, min_rto="2ms", drain=0.01, **more)
    expected = figures(made)
    monkeypatch.setattr(network, "_LINKS_IN_CACHE", 0)  # fetching ahead must change nothing
    assert figures(made, INTERPRETED) == expected


def test_a_seed_gives_one_result_and_another_seed_another():
    first, again, other = (
        figures(job("fattree", "letflow", "poisson:scale=0.1", 0.01, seed)) for seed in (1, 1, 2)
    )
    assert first == again != other


@given(st.lists(st.tuples(st.integers(1, 24), st.none() | st.integers(0, 50)), max_size=80))
def test_timers_go_off_in_order_each_at_the_earliest_time_asked(asked):
    world, expected, found = World(), {}, []
    world.resize("timers", 25)
    world.resize("timer_places", 25)
    for index, at_ps in asked:
        if at_ps is None:
            timers.cancel(world, index)
            expected.pop(index, None)
        else:
            timers.wake_by(world, index, at_ps)
            expected[index] = min(at_ps, expected.get(index, at_ps))
    while world.clock.timers:
        found.append((world.timers[1].connection, world.timers[1].at_ps))
        timers.cancel(world, world.timers[1].connection)
    assert dict(found) == expected
    assert [at_ps for _, at_ps in found] == sorted(expected.values())


def test_a_longer_pin_leaves_the_others_as_they_were():
    world, links = World(), build_topology("fattree").links
    pins = Pins(world, 4)
    pins.write(0, links[4:7])
    pins.write(2, links[1:3])
    pins.write(3, links[10:15])
    pins.write(2, ())
    assert world.arrays["pins"].tolist() == [6, 7, 0, 0, *[0] * 8, 12, 13, 14, 15]


@given(st.lists(st.tuples(st.integers(1, 24), st.integers(0, 2)), max_size=80))
def test_the_table_of_rules_acts_as_a_dict(writes):
    world, expected = World(), {}
    world.resize("rules", 32)
    world.setup.rule_mask = 31
    for number, action in writes:
        expected[key := rules.key_of(0, number % 3, number)] = action
        compiled().write_rule(world, key, action, 0)
        assert {key: world.rules[rules.find(world, key)].action for key in expected} == expected
