"""Sen et al., Scalable, Optimal Flow Routing in Datacenters via Local Link Balancing."""

from statistics import fmean

import numpy as np
from matplotlib.axes import Axes

from closlab.experiments.reproduce.claims import Claim, Panel, Paper, Untested
from closlab.experiments.reproduce.drawing import (
    curve,
    ranked_flows,
)
from closlab.experiments.reproduce.evidence import Evidence
from closlab.experiments.reproduce.measures import (
    GOODPUT_DRIFT,
    between_cases,
    change,
    flows,
    goodput_gbps,
    metric,
    of_all,
    percent,
)
from closlab.experiments.reproduce.studies import Study, Variation
from closlab.experiments.reproduce.verdicts import (
    EQUAL,
    HIGHER,
    LOWER,
    about,
    at_least,
    level,
    no_less_than,
)
from closlab.experiments.results.statistics import Record

_EVERY = "localflow:published=true,split=sequence,interval={}"
_LF, _HEDERA = _EVERY.format("50ms"), "hedera:interval=50ms"
_NS, _FOUR, _AT_RANDOM = f"{_LF},delta=1", "mptcp:subflows=4", _LF.replace("sequence", "random")
_NAMES = {_LF: "LocalFlow", "spray": "PacketScatter", "mptcp": "MPTCP", _HEDERA: "Hedera"}
_NAMES |= {"ecmp": "ECMP", _NS: "LocalFlow-NS"}
_ROUNDS_S = {"1ms": 0.001, "10ms": 0.01, "100ms": 0.1, "1s": 1.0}
_SLACK = "localflow:published=true,interval=50ms,delta={}"
_SLACKS, _EIGHT = (0, 0.01, 0.05), "leafspine.spines=8"
_NO_TRACE = "the paper replays a trace that closlab lacks; ours is of web-search flows"
_TEN = _EVERY.format("10ms")
# Each scheme's name, and its throughput and completion time against ECMP's.
_FIGURE_7 = {
    "hedera:interval=10ms": ("Hedera", -7.2, -17.0),
    "mptcp": ("MPTCP", 6.0, 28.7),
    "spray": ("PacketScatter", 12.7, 10.4),
    _TEN: ("LocalFlow", 6.7, -0.2),
    f"{_TEN},delta=0.01": ("δ=0.01", 10.9, -2.2),
    f"{_TEN},delta=0.05": ("δ=0.05", 7.2, -1.0),
    f"{_TEN},delta=1": ("LocalFlow-NS", 6.6, -1.9),
}


def _fat_tree(k: int, more: str = "") -> dict[str, object]:
    return {"topology": f"fattree:k={k},{more}queue=100,delay=100us"}


_K8, _K4 = _fat_tree(8), _fat_tree(4)
_SLOW_RTO = {"min_rto": "200ms", "duration": 1.5, "warmup": 0.9}
_MODELLED = {"backend": "model", "min_rto": None, "packet_size": None}
_BRIEF = {"duration": 0.3, "warmup": 0.18}
_PERMUTATION, _STRIDE = "permutation", "stride"
_ONE_WAY = {"name": _STRIDE, "traffic": "stride:senders=64", "scheme": [_LF, _NS, _HEDERA, "ecmp"]}

FIG4 = Study(
    "localflow-fig4", (65, 4), _K8 | _BRIEF, GOODPUT_DRIFT,
    [
        Variation("k=8", _K8, trial_s=6),
        Variation("k=8 and a minimum RTO of 200 ms", _K8 | _SLOW_RTO, trial_s=14),
        Variation("destinations taken by address", schemes={_NS: "order=address"}),
        Variation("k=8 and ACKs on links of their own", _K8 | {"case": [_ONE_WAY]}, trial_s=4,
                  case=_STRIDE),
    ],
)  # fmt: skip
_VL2 = "vl2:intermediates=5,hosts=20,queue=100,delay=100us,"
FIG6 = Study(
    "localflow-fig6",
    (45, 3),
    {"topology": f"{_VL2}aggregates=4,tors=6"} | _BRIEF,
    GOODPUT_DRIFT,
    [
        Variation(
            "trunks of 15 Gb/s", {"topology": f"{_VL2}aggregates=20,tors=50,speedup=15"}, {_NS: ""}
        )
    ],
)
FIG7 = Study(
    "localflow-fig7",
    (65, 3),
    _fat_tree(4, "oversubscription=4,") | {"duration": 0.1, "warmup": 0.05},
    GOODPUT_DRIFT,
    [
        Variation("two subflows", schemes={"mptcp": "subflows=2"}, trial_s=50),
        Variation(
            "a threshold of three duplicate ACKs", {"tcp": "stock"}, {"ecmp": "", "spray": ""}, 40
        ),
    ],
    memory_bytes=2e9,
)
FIG8 = Study(
    "localflow-fig8",
    (8, 3),
    _BRIEF,
    GOODPUT_DRIFT,
    [
        Variation("SACK", {"congestion_control": "reno"}),
        Variation("the flow-level model", _MODELLED, trial_s=1),
    ],
)
FIG9 = Study("localflow-fig9", (2, 1), {"duration": 2}, setup="substitute")
_LARGER = {"traffic": "closed-loop:sizes=vl2,to=permutation,scale=10"}
FIG10 = Study(
    "localflow-fig10",
    (14, 2),
    _K4,
    GOODPUT_DRIFT,
    [Variation("flows ten times as large", _LARGER, {_TEN: "", "mptcp": ""})],
)
FIG11 = Study("localflow-fig11", (9, 4), _BRIEF, GOODPUT_DRIFT)

_MEAN, _SLOWEST = change("throughput"), change("min_flow_throughput")


def _spread(trial: Record) -> float:
    """The flows' standard deviation over their mean, from Jain's index."""
    return float((1 / trial["metrics"]["fairness"] - 1) ** 0.5)


def _completion_s(trial: Record) -> float:
    """As a simulator's log has it: of the flows that ended."""
    return fmean(flow["fct_s"] for flow in flows(trial) if flow.get("fct_s"))


def _under_optimum(trial: Record) -> float:
    return -percent("optimality_gap")(trial)


def _against_ecmp(axes: Axes, evidence: Evidence) -> None:
    for side, label, figure in (
        (-1, "Throughput", goodput_gbps),
        (1, "Completion time", _completion_s),
    ):
        pairs = (evidence.paired([scheme, "ecmp"], [""]) for scheme in _FIGURE_7)
        means = [fmean([change(figure)(a, b) for (a,), (b,) in seeds] or [0]) for seeds in pairs]
        axes.bar(np.arange(len(means)) + 0.2 * side, means, 0.4, label=label)
    axes.set_xticks(
        range(len(_FIGURE_7)), [row[0] for row in _FIGURE_7.values()], rotation=50, size=7
    )
    axes.set(ylabel="Against ECMP, %")


def _by_slack(axes: Axes, evidence: Evidence) -> None:
    for place, case in enumerate(evidence.cases):
        trials = ((d, t) for d in _SLACKS for t in evidence.at(case).get(_SLACK.format(d), ()))
        label = f"{case.rpartition('=')[2]} links"
        curve(axes, place, label, ((d, percent("split_fraction")(t)) for d, t in trials))
    axes.set(xlabel="δ", ylabel="Flows split, %", ylim=(0, 100))


def _by_round(axes: Axes, evidence: Evidence) -> None:
    forms = {"LocalFlow": _EVERY, "PacketScatter": "spray", "MPTCP": "mptcp"}
    for place, (name, form) in enumerate((forms | {"Hedera": "hedera:interval={}"}).items()):
        points = (
            (round_s * 1000, change(goodput_gbps)(ours, ecmp))
            for given, round_s in _ROUNDS_S.items()
            for (ours,), (ecmp,) in evidence.paired([form.format(given), "ecmp"], [""])
        )
        curve(axes, place, name, points)
    axes.set(xscale="log", xlabel="Scheduling interval, ms", ylabel="Throughput over ECMP's, %")


_FIGURE_4 = (
    ("LocalFlow's throughput, against spraying's", "within 1.4%", [_LF, "spray"], _MEAN,
     no_less_than(-1.4)),
    ("MPTCP's, against LocalFlow's", "-8.3%", ["mptcp", _LF], _MEAN, at_least(-8.3)),
    ("MPTCP's slowest flow, against LocalFlow's", "-45%", ["mptcp", _LF], _SLOWEST, at_least(-45)),
    ("MPTCP with 4 subflows, against LocalFlow", "-21%", [_FOUR, _LF], _MEAN, at_least(-21)),
    ("ECMP, against the optimum", "-44%", ["ecmp"], _under_optimum, about(-44)),
    ("Hedera, against MPTCP with 4 subflows", "higher", [_HEDERA, _FOUR], _MEAN, HIGHER),
    ("Hedera, against MPTCP with 8", "lower", [_HEDERA, "mptcp"], _MEAN, LOWER),
    ("The spread of Hedera's flows, against that with 4 subflows", "+100%", [_HEDERA, _FOUR],
     change(_spread), about(100)),
    ("LocalFlow-NS, against ECMP", "lower", [_NS, "ecmp"], _MEAN, LOWER),
)  # fmt: skip
_FAST, _SLOW = _EVERY.format("1ms"), _EVERY.format("1s")
_TOTAL = change(goodput_gbps)

PAPER = Paper(
    "localflow",
    "LocalFlow",
    [
        *(
            Claim("Fig. 4", text, figure, FIG4, schemes, measure, expected, at=_PERMUTATION)
            for text, figure, schemes, measure, expected in _FIGURE_4
        ),
        Claim("Fig. 5", "The mean gain of four schemes on a stride", "higher", FIG4,
              [_LF, _NS, _HEDERA, "ecmp"], of_all(between_cases("throughput")), HIGHER,
              at=[_STRIDE, _PERMUTATION]),
        Claim("Fig. 5", "Hedera there, against LocalFlow", "close", FIG4, [_HEDERA, _LF], _MEAN,
              EQUAL, at=_STRIDE),
        Claim("Fig. 5", "Hedera's slowest flow, against LocalFlow's", "-49%", FIG4, [_HEDERA, _LF],
              _SLOWEST, at_least(-49), at=_STRIDE),
        Claim("Fig. 5", "LocalFlow-NS, against the best other", "higher", FIG4,
              [_NS, _LF, _HEDERA, "ecmp"], change("throughput", max), HIGHER, at=_STRIDE),
        Claim("Fig. 6", "LocalFlow-NS on VL2, against the optimum", "equal", FIG6, [_NS],
              _under_optimum, EQUAL),
        *(
            Claim("Fig. 7", f"{name}: {what}, against ECMP's", f"{figure:+}%", FIG7,
                  [scheme, "ecmp"], change(measure), about(figure) if abs(figure) > 1 else EQUAL)
            for scheme, (name, total, time) in _FIGURE_7.items()
            for what, measure, figure in (
                ("throughput", goodput_gbps, total), ("completion time", _completion_s, time)
            )
        ),
        *(
            Claim("Fig. 8", f"{_NAMES[scheme]} with failed links, against the optimum", "near",
                  FIG8, [scheme], _under_optimum, EQUAL)
            for scheme in (_LF, "mptcp")
        ),
        Claim("Fig. 8", "Spraying there, against LocalFlow", "-52%", FIG8, ["spray", _LF], _MEAN,
              at_least(-52)),
        Claim("Fig. 8", "Spraying there, against ECMP", "lower", FIG8, ["spray", "ecmp"], _MEAN,
              LOWER),
        *(
            Claim("Fig. 9", f"{what}, with 8 links and δ={delta}", f"{figure}{unit}", FIG9,
                  [_SLACK.format(delta)], measure, level(figure), "{:.2f}" + unit, _EIGHT,
                  beyond_reach=_NO_TRACE)
            for what, measure, unit, figures in (
                ("Flows split", percent("split_fraction"), "%", (78, 21, 4.3)),
                ("Subflows per flow", metric("subflows_per_flow"), "", (3.54, 1.49, 1.09)),
            )
            for delta, figure in zip(_SLACKS, figures, strict=True)
        ),
        Claim("Fig. 9", "Flows split with δ=0.05, against δ=0", "lower", FIG9,
              [_SLACK.format(0.05), _SLACK.format(0)], change("split_fraction"), LOWER, at=_EIGHT),
        Claim("Fig. 10", "LocalFlow's gain, from rounds of 1 s to 1 ms", "+105%", FIG10,
              [_FAST, _SLOW], _TOTAL, at_least(105)),
        Claim("Fig. 10", "Hedera's gain", "+46%", FIG10,
              ["hedera:interval=1ms", "hedera:interval=1s"], _TOTAL, about(46)),
        Claim("Fig. 10", "LocalFlow at 10 ms, against MPTCP", "higher", FIG10, [_TEN, "mptcp"],
              _TOTAL, HIGHER),
        Claim("Fig. 10", "LocalFlow at 1 ms, against spraying", "+7.7%", FIG10, [_FAST, "spray"],
              _TOTAL, at_least(7.7)),
        Claim("Fig. 10", "MPTCP, against Hedera at its best", "higher", FIG10,
              ["mptcp", *(f"hedera:interval={each}" for each in _ROUNDS_S)],
              change(goodput_gbps, max), HIGHER),
        Claim("Fig. 11", "LocalFlow splitting at random, against exactly", "-17%", FIG11,
              [_AT_RANDOM, _LF], _MEAN, about(-17)),
        Claim("Fig. 11", "Spraying at random, against in turn", "-14%", FIG11,
              ["spray:split=random", "spray"], _MEAN, about(-14)),
        Claim("Fig. 11", "LocalFlow at random, in flowlets of 4 segments", "-31%", FIG11,
              [f"{_AT_RANDOM},flowlet=4096", _LF], _MEAN, about(-31)),
        Untested("1", "LocalFlow over ECMP, Hedera and MPTCP, at most", "171, 23, 19%",
                 "the paper does not say of which experiment"),
    ],
    [
        Panel("4. Permutation", FIG4, ranked_flows(_NAMES, _PERMUTATION)),
        Panel("5. Stride", FIG4, ranked_flows(_NAMES, _STRIDE)),
        Panel("6. VL2", FIG6, ranked_flows(_NAMES)),
        Panel("7. Mixed sizes", FIG7, _against_ecmp),
        Panel("8. Failed links", FIG8, ranked_flows(_NAMES)),
        Panel("9. Slack, on other traffic", FIG9, _by_slack),
        Panel("10. Rounds", FIG10, _by_round),
        Panel("11. Exact (S) and random (T)", FIG11, ranked_flows({
            _LF: "LocalFlow (S)", "spray": "PacketScatter (S)",
            _AT_RANDOM: "LocalFlow (T)", "spray:split=random": "PacketScatter (T)",
        })),
    ],
)  # fmt: skip
