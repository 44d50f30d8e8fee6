"""Cheocherngngarn et al., Depth-First Worst-Fit Search based Multipath Routing."""

from statistics import fmean

from matplotlib.axes import Axes

from closlab.experiments.reproduce.claims import Claim, Panel, Paper
from closlab.experiments.reproduce.drawing import (
    Draw,
    curve,
    named,
)
from closlab.experiments.reproduce.evidence import Evidence
from closlab.experiments.reproduce.measures import (
    Measure,
    between_cases,
    change,
    of_all,
    over_cases,
)
from closlab.experiments.reproduce.studies import Study, Variation
from closlab.experiments.reproduce.verdicts import (
    EQUAL,
    HIGHER,
    LOWER,
    at_least,
    level,
    no_less_than,
)
from closlab.experiments.results.statistics import Record

_WORST, _FIRST, _BEST = _FITS = [f"dfs:interval=1{fit}" for fit in ("", ",fit=first", ",fit=best")]
_NAMES = dict(zip(_FITS, ("Worst-fit", "First-fit", "Best-fit"), strict=True))
_SMALL = "fattree:k=8,queue=1300,delay=1us"
# Ten times the paper's demands, for a tenth of the flows.
_COARSE = "demands:load=0.9,steps=9,low=1e-4,high=1e-2,"


_UNIFORM, _IN_POD = "uniform", "in the pod"


def _small(bursts: str = "burst=10") -> dict[str, object]:
    pods = (_UNIFORM, ""), (_IN_POD, ",pod=70%")
    return {
        "topology": _SMALL,
        "case": [{"name": n, "traffic": _COARSE + bursts + p} for n, p in pods],
    }


FIG3 = Study(
    "dfs-fig3",
    (115, 6),
    _small(),
    lambda trial: fmean(_by_load(trial, "delay_drift")),
    [
        Variation(
            "k=8 and no headroom",
            _small(),
            {_WORST: "", _FIRST: "headroom=0", _BEST: "headroom=0"},
            7,
        ),
        Variation("k=8 and bursts of 100 at 10× the mean", _small("burst=100,peak=10"), trial_s=7),
        Variation(
            "k=8 and ties broken at random", _small(), dict.fromkeys(_FITS, "ties=random"), 7
        ),
        Variation("k=8", _small(), trial_s=7),
    ],
    memory_bytes=3.7e9,
)


def _by_load(trial: Record, name: str) -> list[float]:
    return [stage[name] for stage in trial["stages"]]


def _most_selections(trial: Record) -> float:
    return max(_by_load(trial, "link_selections"))


def _delay_at(stage: int) -> Measure:
    return lambda trial: _by_load(trial, "data_delay_s")[stage]


def _mean_delay(trial: Record) -> float:
    return fmean(_by_load(trial, "data_delay_s"))


def _rise(since: int, until: int) -> Measure:
    return lambda trial: 100 * (_delay_at(until)(trial) / _delay_at(since)(trial) - 1)


def _greatest_ratio(name: str) -> Measure:
    """Of a rival's figure to worst-fit's, at any load."""
    return lambda worst, *rivals: max(
        theirs / ours
        for rival in rivals
        for theirs, ours in zip(_by_load(rival, name), _by_load(worst, name), strict=True)
    )


def _least_routed(*trials: Record) -> float:
    return 100 * min(share for trial in trials for share in _by_load(trial, "routing_success"))


def _against_load(name: str, ylabel: str, scale: float, case: str) -> Draw:
    def draw(axes: Axes, evidence: Evidence) -> None:
        for place, fit, trials in named(evidence, _NAMES, case):
            stages = (stage for trial in trials for stage in trial["stages"])
            curve(
                axes, place, fit, ((round(s["offered_load"], 1), s[name] * scale) for s in stages)
            )
        axes.set(xlabel="Load", ylabel=ylabel, ylim=(0, None))

    return draw


_CLIMB, _RATIO = _greatest_ratio("link_selections"), "{:.2f}×"
_CHECKS, _IF_CHECKS = (
    _greatest_ratio("link_checks"),
    "The same, if each link checked is a selection",
)

PAPER = Paper(
    "dfs",
    "DFS worst-fit",
    [
        Claim("IV", "Flows that every fit routes", "over 99%", FIG3, _FITS,
              over_cases(_least_routed, min), no_less_than(99), "{:.2f}%", [_UNIFORM, _IN_POD]),
        Claim("Fig. 2a", "Worst-fit's link selections, at any load", "about 6", FIG3, [_WORST],
              _most_selections, level(6), "{:.2f}", _UNIFORM),
        Claim("Fig. 2a", "The rivals' selections over worst-fit's, at most", "2× (12)", FIG3,
              _FITS, _CLIMB, at_least(2.0, 1, 0), _RATIO, _UNIFORM),
        Claim("Fig. 2a", _IF_CHECKS, "2× (12)", FIG3, _FITS, _CHECKS, at_least(2.0, 1, 0), _RATIO,
              _UNIFORM),
        Claim("Fig. 2b", "Worst-fit's selections with 70% in the pod", "about 4", FIG3, [_WORST],
              _most_selections, level(4), "{:.2f}", _IN_POD),
        Claim("Fig. 2b", "The rivals' over worst-fit's, at most", "2.25× (9)", FIG3, _FITS,
              _CLIMB, at_least(2.25, 1, 0), _RATIO, _IN_POD),
        Claim("Fig. 2b", _IF_CHECKS, "2.25× (9)", FIG3, _FITS, _CHECKS, at_least(2.25, 1, 0),
              _RATIO, _IN_POD),
        Claim("Fig. 3a", "Worst-fit's delay over all loads, against the better rival's", "lower",
              FIG3, _FITS, change(_mean_delay, min), LOWER, at=_UNIFORM),
        Claim("Fig. 3a", "Worst-fit's delay, from load 0.1 to 0.5", "flat", FIG3, [_WORST],
              _rise(0, 4), EQUAL, at=_UNIFORM),
        Claim("Fig. 3a", "The rivals' delay, from load 0.1 to 0.9", "higher", FIG3, _FITS[1:],
              of_all(_rise(0, -1)), HIGHER, at=_UNIFORM),
        Claim("Fig. 3a", "The rivals' delay over worst-fit's, at most", "6×", FIG3, _FITS,
              _greatest_ratio("data_delay_s"), at_least(6, 1, 0), _RATIO, _UNIFORM),
        Claim("Fig. 3a", "Best-fit's delay over all loads, against first-fit's", "higher", FIG3,
              [_BEST, _FIRST], change(_mean_delay), HIGHER, at=_UNIFORM),
        Claim("Fig. 3b", "Worst-fit's delay with 70% in the pod, against the better rival's",
              "lower", FIG3, _FITS, change(_mean_delay, min), LOWER, at=_IN_POD),
        Claim("Fig. 3b", "The three fits' delay there, against uniform traffic", "lower", FIG3,
              _FITS, of_all(between_cases(_mean_delay)), LOWER, at=[_IN_POD, _UNIFORM]),
    ],
    [
        Panel(f"{figure}{part}. {title}", FIG3, _against_load(name, ylabel, scale, case))
        for figure, name, ylabel, scale in (
            (2, "link_selections", "Link selections per flow", 1),
            (3, "data_delay_s", "Mean delay, µs", 1e6),
        )
        for part, title, case in (("a", "Uniform", _UNIFORM), ("b", "70% in the pod", _IN_POD))
    ],
)  # fmt: skip
