"""LocalFlow's control loop (section 3.2): each switch measures, runs Algorithm 1, and writes rules.

A switch uses its own counters and nothing of any other's, except for the state of links (4.3).
Algorithm 1 is in binpack.py, and the two kinds of rule (section 5.3) are in splitting.py.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import Field

from closlab.controller.schemes.common.options import NO_SACK, PUBLISHED, SACK
from closlab.controller.schemes.localflow.binpack import Policy, localflow
from closlab.controller.schemes.localflow.remainder import UPWARD, Remainder
from closlab.controller.schemes.localflow.splitting import (
    FlowRules,
    MetaflowRules,
    Placement,
    Rates,
)
from closlab.schemes import (
    Action,
    AnyCase,
    Bytes,
    Fabric,
    Granularity,
    Link,
    Match,
    Needs,
    Numbering,
    Observation,
    Scheme,
    Seconds,
    Share,
    poll_interval_s,
)

# The steps in which a flow can be split at each tier.
_SPLIT_STEPS = 16


class LocalFlow(Scheme):
    """Each switch splits the few flows that it must to balance its links (Sen et al.)."""

    class Options(Scheme.Options):
        delta: Share = Field(0.0, description="slack, as a share of a link; 1 never splits")
        interval: Annotated[Seconds, Field(ge=1e-6)] | None = Field(
            None, description="between rounds: 50 ms, or more on slowed links, if not given"
        )
        policy: Annotated[Policy, AnyCase] = Field(
            "increasing", description="pack flows by increasing or decreasing rate"
        )
        rules: Annotated[Literal["flow", "metaflow"], AnyCase] = Field(
            "flow", description="a rule per flow, or a metaflow per destination"
        )
        split: Annotated[Numbering, AnyCase] = Field(
            "counter", description="split a flow by counter, sequence or random"
        )
        sack: bool | None = Field(None, description=f"{SACK}. On, except for split=sequence")
        tolerance: Share = Field(0.05, description="a rate that moves by less has not changed")
        published: bool = PUBLISHED
        flowlet: Bytes | None = Field(
            None, description="bytes that stay together, unless split by counter: a power of two"
        )
        order: Annotated[Literal["oldest", "address"], AnyCase] = Field(
            "oldest", description="in which a switch takes destinations"
        )

    def __init__(self, fabric: Fabric, options: Options, seed: int) -> None:
        super().__init__(fabric, options, seed)
        self._interval_s = options.interval or poll_interval_s(fabric)
        self.timers = {"interval_s": self._interval_s}
        # Split by sequence number, a needless retransmission returns to the path that was slow.
        is_safe = options.published or options.split != "sequence"
        sack = is_safe if options.sack is None else options.sack
        self.needs = Needs(
            new_flows=options.rules == "flow",
            demands=False,
            interval_s=self._interval_s,
            granularity=Granularity.PACKET if options.delta < 1 else Granularity.FLOW,
            numbering=options.split,
            split_steps=_SPLIT_STEPS,
            host_sysctls={} if sack else NO_SACK,
            cell_bytes=options.flowlet or 0,
        )
        self.needs.check()
        self.rules = (
            FlowRules(self, options.published) if options.rules == "flow" else MetaflowRules(self)
        )
        has_groups = options.rules == "flow" and not options.published
        self._remainder = Remainder(self) if has_groups else None
        # For each switch, the rates that its rules were last worked out from.
        self._scheduled: dict[str, Mapping[Match, float]] = {}
        self._background: dict[str, Mapping[Link, float]] = {}
        # When each flow of this round began.
        self._began_s: dict[Match, float] = {}

    def route(self, switch: str, host: str) -> Action:
        return (self._remainder.route if self._remainder else self.rules.default)(switch, host)

    def update(self, seen: Observation) -> None:
        self.rules.update(seen)
        if seen.link_changes:
            if self._remainder:
                self._remainder.follow_links()
            # At once, with the last rates: the next round would be too late for a dead link.
            for switch, rates_bps in list(self._scheduled.items()):
                self._schedule(switch, rates_bps, {})
        if self.options.published:
            self._as_published(seen)
            return
        for switch, rates_bps in seen.flow_rates_bps.items():  # step 1
            if self._remainder and UPWARD in rates_bps:
                if rates_bps[UPWARD]:
                    self._remainder.reweigh(switch, seen.link_rates_bps)
                rates_bps = {match: bps for match, bps in rates_bps.items() if match != UPWARD}
            if (
                self.rules.is_unsettled(switch)
                or self._has_changed(switch, rates_bps)
                or self._background_fell(switch, rates_bps, seen.link_rates_bps)
            ):
                self._schedule(switch, rates_bps, seen.link_rates_bps)

    def _as_published(self, seen: Observation) -> None:
        """Every round, from empty links. A flow's rate is its bytes over the whole interval."""
        parts = (
            {
                flow: min(1, (seen.time_s - s) / self._interval_s)
                for flow, s in self._began_s.items()
            }
            if seen.tick
            else {}
        )
        for switch, rates_bps in seen.flow_rates_bps.items():
            self._schedule(switch, {m: bps * parts.get(m, 1) for m, bps in rates_bps.items()}, {})
        if seen.tick:
            self._began_s.clear()
        self._began_s |= {new.key: seen.time_s for new in seen.new_flows}

    def _has_changed(self, switch: str, rates_bps: Mapping[Match, float]) -> bool:
        before = self._scheduled.get(switch)
        if before is None or before.keys() != rates_bps.keys():
            return True
        # Counters move in whole packets, so one more or less in an interval is no change.
        tolerance, packet_bps = (
            self.options.tolerance,
            self.fabric.frame_bytes * 8 / self._interval_s,
        )
        return any(
            abs(rate_bps - before[match]) > tolerance * before[match] + packet_bps
            for match, rate_bps in rates_bps.items()
        )

    def _background_fell(
        self, switch: str, rates_bps: Mapping[Match, float], ports_bps: Mapping[Link, float]
    ) -> bool:
        """A flow that has just left still shows in a port's rate, and must not be avoided for ever.

        Without slack, every link gets its exact share whatever else it carries.
        """
        if not (self.options.delta and self._background[switch]):
            return False
        _, background = self._measure(switch, rates_bps, ports_bps)
        return any(
            bps - background.get(link, 0.0) > self.options.tolerance * link.rate_bps
            for link, bps in self._background[switch].items()
        )

    def _schedule(
        self, switch: str, rates_bps: Mapping[Match, float], ports_bps: Mapping[Link, float]
    ) -> None:
        # Line 3 gives no order. Oldest first, so that flows do not move with the order of a reply.
        known = {match: 0.0 for match in self._scheduled.get(switch, ()) if match in rates_bps}
        self._scheduled[switch] = rates_bps = {**known, **rates_bps}
        flows, background = self._measure(switch, rates_bps, ports_bps)
        self._background[switch] = background
        if self.options.order == "address":
            flows = {host: flows[host] for host in sorted(flows, key=self.fabric.index.__getitem__)}
        deltas = self.rules.slack(switch, flows, self.options.delta)
        links = {host: self.paths.capacities(switch, host) for host in flows}
        placed = localflow(flows, links, background, deltas, self.options.policy)  # step 2
        is_free = self.options.delta < 1 or self.options.published
        if is_free or self._is_better(switch, flows, background, placed):
            self.rules.write(switch, placed)  # step 3

    def _is_better(
        self, switch: str, flows: Rates, background: Mapping[Link, float], placed: Placement
    ) -> bool:
        """Whether it relieves the fullest link, of all traffic or of one destination's.

        Whole flows have many equally good packings. Going from one to another changes the rates
        downstream, where switches would then do the same, and so on for ever.
        """
        fullest: list[dict[str, float]] = []
        for is_new in (False, True):
            loads = defaultdict(float, {("", k): bps / k.rate_bps for k, bps in background.items()})
            for host, rates_bps in flows.items():
                for match, rate_bps in rates_bps.items():
                    rule = self.rules.read(switch, match)
                    assert rule
                    (link, *_) = placed[match] if is_new else rule[1].links
                    for whose in ("", host):
                        loads[whose, link] += rate_bps / link.rate_bps
            fullest.append(defaultdict(float))
            for (whose, _), load in loads.items():
                fullest[-1][whose] = max(fullest[-1][whose], load)
        before, after = fullest
        return any(before[whose] - after[whose] > self.options.tolerance for whose in before)

    def _measure(
        self, switch: str, rates_bps: Mapping[Match, float], ports_bps: Mapping[Link, float]
    ) -> tuple[Rates, dict[Link, float]]:
        """The flows by destination, and what the ports sent beyond them, such as ACKs."""
        flows: dict[str, dict[Match, float]] = defaultdict(dict)
        rest_bps = {link: ports_bps.get(link, 0.0) for link in self.fabric.out[switch]}
        for match, rate_bps in rates_bps.items():
            if rate_bps > 0 and (rule := self.rules.read(switch, match)):
                host, forward = rule
                flows[host][match] = rate_bps
                if ports_bps:
                    for link, share in zip(forward.links, forward.shares(), strict=True):
                        rest_bps[link] -= rate_bps * share
        # Port and flow counters are not read at one instant, so a small difference means nothing.
        tolerance = self.options.tolerance
        return flows, {k: bps for k, bps in rest_bps.items() if bps > tolerance * k.rate_bps}
