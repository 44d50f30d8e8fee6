import pytest

from experiments.completion import completion, loads
from testbed.model.backend import simulate
from tests.modelled import SECOND, make, score
from traffic.flows import Flow, Trigger


def test_times_slowdowns_and_classes_with_every_flow_accounted_for():
    flows = [
        Flow("h0", "h2", size_bytes=SECOND),
        Flow("h1", "h2", size_bytes=SECOND, scale=100),
        Flow("h3", "h4", start_s=9, size_bytes=2 * SECOND, scale=0.1),
        Flow("h5", "h6", size_bytes=SECOND, after=Trigger((2,), 2)),
        Flow("h7", "h8", start_s=5, size_bytes=SECOND // 2),
    ]
    trial = make("nonblocking", "ecmp", flows)
    outcome = simulate(trial)
    overall, by_size = completion(score(trial, outcome))
    counts = [overall[f"{name}_flows"] for name in ("finished", "unfinished", "unstarted")]
    assert counts == [3, 1, 1]
    figures = [overall[name] for name in ("fct_mean_s", "fct_p50_s", "slowdown_mean")]
    assert figures == pytest.approx([1.5, 2, 5 / 3])
    assert by_size["small"]["slowdown_p99"] == pytest.approx(2)
    assert by_size["medium"]["fct_mean_s"] == pytest.approx(1.25)
    assert by_size["large"] == {"finished_flows": 0, "unfinished_flows": 1}
    assert loads(trial, outcome) == pytest.approx(
        {"offered_load": 4.5 / 160, "achieved_load": 3.5 / 160}
    )


def test_long_flows_have_no_completion_figures():
    trial = make("nonblocking", "ecmp", [Flow("h0", "h1", size_bytes=10**11), Flow("h2", "h3")])
    assert (completion(score(trial)), loads(trial, simulate(trial))) == (({}, {}), {})


def test_a_query_takes_until_its_last_response_and_the_next_waits_for_it():
    trial = make("fattree", "spray", [f"incast:senders=4,size={SECOND // 2},query=1,gap=1"])
    outcome = simulate(trial)
    overall, _ = completion(score(trial, outcome))
    assert (overall["group_time_mean_s"], overall["unfinished_groups"]) == pytest.approx(
        (2, 1), rel=1e-4
    )
    queries_s = sorted({round(d.began_s, 3) for d in outcome.deliveries if d.flow.src == "h0"})
    assert queries_s == [0, 3, 6, 9]


def test_a_closed_loop_keeps_its_links_full():
    trial = make("fattree", "spray", ["closed-loop:scale=0.2,to=permutation,flows=2"])
    outcome = simulate(trial)
    assert loads(trial, outcome)["achieved_load"] == pytest.approx(1)
    assert completion(score(trial, outcome))[0]["unfinished_flows"] == 32


def test_paused_flows_give_way_and_are_not_counted_as_wanting_to_send():
    flows = [Flow("h0", "h2", rate_share=0.5, pauses_s=(4, 8)), Flow("h1", "h2")]
    trial = make("nonblocking", "ecmp", flows)
    outcome = simulate(trial)
    assert [d.totals[-1] for d in outcome.deliveries] == pytest.approx([3 * SECOND, 7 * SECOND])
    assert score(trial, outcome).throughput == pytest.approx(1)
