"""Finite flows, probes and captures, with real packets."""

from dataclasses import replace

import pytest
from scapy.layers.inet import IP, TCP
from scapy.utils import rdpcap

from experiments.completion import completion, loads
from testbed.reference import Score
from tests.emulated import SMALL, emulator, make_trial, share
from tests.support import link

pytestmark = pytest.mark.emulated


def test_a_lone_flow_takes_its_size_over_the_rate_and_its_capture_holds_every_byte(tmp_path):
    (tmp_path / "flows.csv").write_text("src,dst,size,start\nh0,h2,300000,0.2\n")
    trial = make_trial("leafspine:leaves=2,spines=1", "ecmp", str(tmp_path / "flows.csv"), 5)
    trial = replace(trial, captures=[link(trial.fabric, "l0", "s0").id])
    (delivery,) = emulator().run(trial, tmp_path).deliveries
    fct_s = delivery.ended_s - delivery.began_s
    assert delivery.finished
    assert 1 < fct_s / (300_000 * 8 / 1e6) < 1.5

    packets = rdpcap(str(tmp_path / "l0-s0.pcap"))
    assert [str(packet[TCP].flags) for packet in packets[:2]] == ["S", "SA"]
    data = [p for p in packets if p[IP].src == "10.0.0.1" and len(p[TCP].payload)]
    # What is sent again may be cut differently.
    spans = [range(p[TCP].seq, p[TCP].seq + len(p[TCP].payload)) for p in data]
    assert len({number % 2**32 for span in spans for number in span}) == 300_000
    assert float(data[-1].time - packets[0].time) == pytest.approx(fct_s, abs=0.7)


def test_a_mix_of_finite_flows_is_timed_and_none_is_dropped(tmp_path):
    traffic = ["poisson:load=0.3,scale=0.004,stop=4", "incast:size=3000,rounds=2"]
    trial = make_trial(SMALL, "dfs", traffic, 7)
    outcome = emulator().run(trial, tmp_path)
    overall, _ = completion(Score.of(trial, outcome))
    assert overall["finished_flows"] + overall["unfinished_flows"] == len(trial.flows) > 60
    assert overall["unfinished_flows"] <= 3
    assert all(d.totals[-1] == d.flow.size_bytes for d in outcome.deliveries if d.finished)
    assert overall["unfinished_groups"] == outcome.verdict.measured["unsent_load"] == 0


@pytest.mark.parametrize("protocol", ["tcp", "udp"])
def test_onoff_flows_keep_to_their_rates_and_pauses(tmp_path, protocol):
    trial = make_trial(
        SMALL, "spray", f"onoff:load=0.2,flows=2,cycles=1,ratio=1,protocol={protocol}"
    )
    outcome = emulator().run(trial, tmp_path)
    load = loads(trial, outcome)
    # Without their pauses they would send twice as much.
    assert load["achieved_load"] == pytest.approx(load["offered_load"], rel=0.15)
    assert share(trial, outcome) == pytest.approx(1, abs=0.25)


def test_probes_see_a_full_queue_on_their_path_alone(tmp_path):
    trial = make_trial("nonblocking:hosts=4,queue=20", "ecmp", "hotspot:protocol=udp,rate=60%", 5)
    trial = replace(trial, probes=[("h1", "h0"), ("h0", "h3"), ("h2", "h3")])
    full, *idle = emulator().run(trial, tmp_path).probes
    queue_s = 20 * 1514 * 8 / 1e6
    assert 0.7 < full["probe_delay_s"] / queue_s < 1.7
    assert full["probe_loss_ratio"] > 0.1
    assert all(p["probe_delay_s"] < queue_s / 2 and p["probe_loss_ratio"] < 0.1 for p in idle)
