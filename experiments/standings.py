"""Who wins a case, by how much, and at what cost. docs/report.md states the rule."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean
from typing import Literal, NamedTuple

from experiments.comparison import (
    Record,
    baseline,
    confidence_interval,
    group_by_scheme,
    paired,
    told_demands,
)

COSTS = ("rules_per_switch", "control_messages", "energy_ratio")
# Beyond this share of unfinished flows, completion times are too far below the truth to decide.
MANY_UNFINISHED = 0.05
# A smaller share of the winner's figure makes no difference, however sure it is.
_NEGLIGIBLE = 0.01
# A flow is starved if it gets less than this share of what a rival gives its worst-served flow.
_STARVED = 0.1
# For each measure that can decide a case: 1 if more is better, and -1 if less is.
_SIGNS = {"throughput": 1, "fct_mean_s": -1}
RULE = (
    "Mean completion time (FCT) decides a case if it has short flows and no ranked scheme leaves "
    f"over {MANY_UNFINISHED:.0%} unfinished; otherwise throughput does. Schemes are compared on "
    "the seeds that they share, at one link rate, and one that starves a flow cannot win. One is "
    "tied with the winner if the 95% interval of their difference, widened for the number of pairs "
    f"of schemes, includes 0, or if it is within {_NEGLIGIBLE:.0%}. The costs are the winner's: "
    "rules per switch, control messages, and modelled energy, where all on is 1."
)

# Untested: it shares fewer than two seeds with the winner, so there is no interval.
Outcome = Literal["wins", "tied", "untested", "behind", "left out"]


class Gain(NamedTuple):
    """How much better one scheme did on the same seeds, as a share of the other's figure."""

    mean: float
    half_width: float | None


class Entry(NamedTuple):
    scheme: str
    outcome: Outcome
    # Why it was left out.
    why: str
    # Its counted trials: if it is ranked, those at the link rate that is compared.
    trials: Sequence[Record]
    over_baseline: Gain | None
    over_winner: Gain | None

    @property
    def seeds(self) -> list[Record]:
        return [trial["metrics"] for trial in self.trials]

    @property
    def told_demands(self) -> bool | None:
        return told_demands(self.trials)

    def values(self, metric: str) -> list[float]:
        return [figures[metric] for figures in self.seeds if metric in figures]


class Standing(NamedTuple):
    measure: str
    baseline: str
    # By scheme, in the experiment's order.
    entries: Mapping[str, Entry]

    def having(self, outcome: Outcome) -> list[Entry]:
        return [entry for entry in self.entries.values() if entry.outcome == outcome]

    @property
    def winner(self) -> Entry | None:
        return next(iter(self.having("wins")), None)

    @property
    def is_clear(self) -> bool:
        return bool(self.having("behind")) and not self.having("tied") + self.having("untested")

    @property
    def short_of_seeds(self) -> list[Entry]:
        """Those ranked on fewer seeds than another, whose means may so belie their places."""
        counts = [(len(e.values(self.measure)), e) for e in self.entries.values() if not e.why]
        most = max((count for count, _ in counts), default=0)
        return [entry for count, entry in counts if count < most]


def standing(trials: Sequence[Record]) -> Standing:
    """`trials` are the counted ones of one case."""
    everyone = group_by_scheme(trials)
    whys = {scheme: _why_not_ranked(group) for scheme, group in everyone.items()}
    # The same file of flows is another workload on slower links. Of equals, the faster counts.
    rates = Counter(trial["link_rate_bps"] for trial in trials if not whys[trial["scheme"]])
    rate_bps = max(rates, key=lambda rate: (rates[rate], rate), default=None)
    trusted = {}
    for scheme in [scheme for scheme, why in whys.items() if not why]:
        if group := [trial for trial in everyone[scheme] if trial["link_rate_bps"] == rate_bps]:
            trusted[scheme] = group
        else:
            whys[scheme] = "another link rate"
    measure = _deciding_measure(list((trusted or everyone).values()))
    ranked = {s: group for s, group in trusted.items() if _measuring(group, measure)}
    # The winner is picked first and tested afterwards, so any pair might have been the one tested.
    pairs = math.comb(len(ranked), 2)
    while (winner := _winner(ranked, measure)) and _starves(winner, ranked):
        del ranked[winner]
        whys[winner] = "starves a flow"

    def gain(ours: str, theirs: str) -> Gain | None:
        return _gain(ranked.get(ours, ()), ranked.get(theirs, ()), measure, pairs)

    base, entries = baseline(everyone), {}
    for scheme, group in (everyone | trusted).items():
        over_winner = gain(scheme, winner)
        outcome: Outcome = "wins" if scheme == winner else _outcome(over_winner)
        why = "" if scheme in ranked else whys[scheme] or "not measured"
        entries[scheme] = Entry(
            scheme, "left out" if why else outcome, why, group, gain(scheme, base), over_winner
        )
    return Standing(measure, base, entries)


def _starves(scheme: str, ranked: Mapping[str, Sequence[Record]]) -> bool:
    """At most seeds, against one rival. A flow that finished has paid in its completion time."""

    def worst(trial: Record) -> float:
        return float(trial["metrics"].get("min_long_flow_throughput", 1))

    rivals = (paired(ranked[scheme], group) for group in ranked.values())
    return any(
        2 * sum(worst(ours) < _STARVED * worst(theirs) for ours, theirs in seeds) > len(seeds)
        for seeds in rivals
    )


def unfinished_share(trials: Sequence[Record]) -> float:
    unfinished, finished = (
        sum(trial["metrics"].get(name, 0) for trial in trials)
        for name in ("unfinished_flows", "finished_flows")
    )
    return float(unfinished / max(1, unfinished + finished))


def _why_not_ranked(trials: Sequence[Record]) -> str:
    if any("error" in trial for trial in trials):
        return "failed"
    return "" if all(trial["fidelity"]["ok"] for trial in trials) else "not trusted"


def _measuring(trials: Iterable[Record], measure: str) -> list[Record]:
    return [trial for trial in trials if measure in trial["metrics"]]


def _deciding_measure(groups: Sequence[Sequence[Record]]) -> str:
    """Only workloads with short flows have completion times, and a retry's do not count."""
    timed = all(
        _measuring(group, "fct_mean_s") and unfinished_share(group) <= MANY_UNFINISHED
        for group in groups
    )
    return "fct_mean_s" if timed else "throughput"


def _shared(ours: Sequence[Record], theirs: Sequence[Record], measure: str) -> list[list[float]]:
    """For each seed that both measured: how much better ours is, and their figure."""
    pairs = paired(_measuring(ours, measure), _measuring(theirs, measure))
    figures = ((a["metrics"][measure], b["metrics"][measure]) for a, b in pairs)
    return [[_SIGNS[measure] * (a - b), b] for a, b in figures]


def _winner(ranked: Mapping[str, Sequence[Record]], measure: str) -> str:
    """The best mean, if all have the same seeds. If not, plain means would reward easy seeds."""

    def worst_lead(scheme: str) -> float:
        others = (_shared(ranked[scheme], g, measure) for s, g in ranked.items() if s != scheme)
        leads = (fmean(lead for lead, _ in seeds) for seeds in others if seeds)
        return min(leads, default=float("-inf"))

    return max(ranked, key=worst_lead, default="")


def _gain(
    ours: Sequence[Record], theirs: Sequence[Record], measure: str, among: int
) -> Gain | None:
    seeds = _shared(ours, theirs, measure)
    if not seeds or not (scale := fmean(figure for _, figure in seeds)):
        return None
    return Gain(*confidence_interval([lead / scale for lead, _ in seeds], among))


def _outcome(over_winner: Gain | None) -> Outcome:
    if over_winner is None:
        return "untested"
    if -over_winner.mean <= max(_NEGLIGIBLE, over_winner.half_width or 0):
        return "tied"
    return "untested" if over_winner.half_width is None else "behind"
