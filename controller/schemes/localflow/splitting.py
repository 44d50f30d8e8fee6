"""LocalFlow's multi-resolution splitting (section 5): Algorithm 1's answers as rules."""

import math
from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache
from operator import attrgetter
from random import Random

from closlab.schemes import (
    BUCKETS,
    Action,
    Bucket,
    Destination,
    FlowKey,
    Forward,
    Granularity,
    Link,
    Match,
    Metaflow,
    Observation,
    Scheme,
    deal,
)

Rates = Mapping[str, Mapping[Match, float]]
Placement = Mapping[Match, Mapping[Link, float]]

_PORT = attrgetter("src_port")
# Most rules are one of a few actions, which are quicker to find than to make and compare.
_forward = lru_cache(maxsize=8192)(Forward)


def split(parts: Mapping[Link, float], granularity: Granularity) -> Forward:
    """Equal proportions give equal actions, so that a rule is not written again for nothing."""
    if len(parts) < 2:
        return _forward(tuple(parts))
    links, total = tuple(sorted(parts, key=_PORT)), sum(parts.values())
    weights = tuple([round(parts[link] / total, 6) for link in links])
    return _forward(links, weights if len(set(weights)) > 1 else None, granularity)


class FlowRules:
    """Section 5.1: a rule for each flow, at each switch that it reaches and that has a choice."""

    def __init__(self, scheme: Scheme, by_chance: bool = False) -> None:
        """With `by_chance`, a new flow starts on any link, as if hashed."""
        self._scheme, self._plan, self._by_chance = scheme, scheme.plan, by_chance
        self._switches: dict[FlowKey, list[str]] = {}
        # How many flows each link's switch sends over it, with a split flow in fractions.
        self._carried: dict[Link, float] = defaultdict(float)
        # Switches with a rule that Algorithm 1 has not seen.
        self._unsettled: set[str] = set()
        self._forking: dict[tuple[str, str], bool] = {}

    def default(self, switch: str, host: str) -> Action:
        """For ACKs, which are not reported as flows, if no select group takes them."""
        return split(self._scheme.paths.capacities(switch, host), self._scheme.needs.granularity)

    def update(self, seen: Observation) -> None:
        for flow in seen.ended_flows:
            for switch in self._switches.pop(flow, ()):
                self._set(switch, flow, None)
        if seen.link_changes:
            self._forking.clear()
            for flow in list(self._switches):
                self._follow(flow)
        for new in seen.new_flows:
            self._follow(new.key)

    def is_unsettled(self, switch: str) -> bool:
        return switch in self._unsettled

    def read(self, switch: str, match: Match) -> tuple[str, Forward] | None:
        """A counted rule's destination and action, if the switch has a choice for it."""
        action = self._plan.rules.get((switch, match))
        if isinstance(match, FlowKey) and isinstance(action, Forward):
            return match.dst, action
        return None

    def slack(self, switch: str, flows: Rates, delta: float) -> dict[str, float]:
        self._unsettled.discard(switch)
        return dict.fromkeys(flows, delta)

    def write(self, switch: str, placed: Placement) -> None:
        for flow, parts in placed.items():
            before, rule = self._plan.rules[switch, flow], split(parts, Granularity.PACKET)
            if rule is before or rule == before:
                continue
            assert isinstance(flow, FlowKey) and isinstance(before, Forward)
            self._set(switch, flow, rule)
            if parts.keys() != set(before.links):
                self._follow(flow)

    def _follow(self, flow: FlowKey) -> None:
        """Give the flow a rule where it arrives without one, as its first packet there would."""
        scheme, ruled = self._scheme, []
        reached, rack = [scheme.fabric.rack(flow.src)], scheme.fabric.rack(flow.dst)
        seen = set(reached)
        for switch in reached:
            links = scheme.paths.next_links(switch, flow.dst)
            if len(links) > 1:
                rule = self._plan.rules.get((switch, flow))
                if not isinstance(rule, Forward) or not set(links).issuperset(rule.links):
                    rule = _forward((self._emptiest(switch, flow.dst),))
                    self._set(switch, flow, rule)
                    self._unsettled.add(switch)
                ruled.append(switch)
                links = rule.links
            for link in links:
                if link.dst not in seen and link.dst != flow.dst and self._forks(link.dst, rack):
                    seen.add(link.dst)
                    reached.append(link.dst)
        for switch in self._switches.get(flow, ()):
            if switch not in ruled:
                self._set(switch, flow, None)
        self._switches[flow] = ruled

    def _forks(self, switch: str, rack: str) -> bool:
        """Whether this switch, or one after it, has a choice."""
        if (found := self._forking.get((switch, rack))) is None:
            links = self._scheme.paths.toward(switch, rack)
            found = len(links) > 1 or any(self._forks(link.dst, rack) for link in links)
            self._forking[switch, rack] = found
        return found

    def _emptiest(self, switch: str, host: str) -> Link:
        """Until a flow is measured, the best bet is the link with fewest flows for its size."""
        capacities, rng = self._scheme.paths.capacities(switch, host), self._scheme.rng
        if self._by_chance:
            return rng.choice(list(capacities))
        return min(
            capacities,
            key=lambda k: (round((self._carried[k] + 1) / capacities[k], 6), rng.random()),
        )

    def _set(self, switch: str, flow: FlowKey, rule: Forward | None) -> None:
        if not self._by_chance:
            self._carry(self._plan.rules.get((switch, flow)), -1)
            self._carry(rule, 1)
        if rule:
            self._plan.set_rule(switch, flow, rule)
        else:
            self._plan.remove_rule(switch, flow)

    def _carry(self, action: Action | None, sign: int) -> None:
        if isinstance(action, Forward):
            for link, share in zip(action.links, action.shares(), strict=True):
                self._carried[link] += sign * share


class MetaflowRules:
    """Section 5.2: one rule for all flows to a host, which a hash divides into counted buckets.

    Buckets are moved whole at first. If a metaflow is still out of balance after log |F| rounds,
    one flow is too large, and buckets are split into subflows (5.3).
    """

    def __init__(self, scheme: Scheme) -> None:
        self._scheme, self._plan = scheme, scheme.plan
        self._salt = scheme.rng.random()
        self._defaults: dict[tuple[str, tuple[Link, ...], tuple[float, ...]], Metaflow] = {}
        # By switch and destination, the rounds that it has been out of balance.
        self._attempts: dict[str, dict[str, int]] = defaultdict(dict)
        self._unsettled: set[str] = set()

    def default(self, switch: str, host: str) -> Action:
        even = split(self._scheme.paths.capacities(switch, host), Granularity.FLOW)
        if len(even.links) < 2:
            return even
        key = switch, even.links, even.shares()
        if key not in self._defaults:
            buckets = [Forward((even.links[pick],)) for pick in deal(even.shares(), BUCKETS)]
            # All switches share the hash, so each deals the buckets in an order of its own.
            Random(f"{self._salt}/{switch}").shuffle(buckets)
            self._defaults[key] = Metaflow(tuple(buckets))
        return self._defaults[key]

    def update(self, seen: Observation) -> None:
        for switch, match in list(self._plan.rules) if seen.link_changes else ():
            self._plan.remove_rule(switch, match)

    def is_unsettled(self, switch: str) -> bool:
        return switch in self._unsettled

    def read(self, switch: str, match: Match) -> tuple[str, Forward] | None:
        if isinstance(match, Bucket):
            action = self._plan.action(switch, Destination(match.host))
            if isinstance(action, Metaflow):
                return match.host, action.buckets[match.index]
        return None

    def slack(self, switch: str, flows: Rates, delta: float) -> dict[str, float]:
        """Delta for a metaflow that may be split into subflows, and else 1, which never splits."""
        before, attempts, deltas = self._attempts[switch], {}, {}
        self._unsettled.discard(switch)
        for host, buckets in flows.items():
            # The buckets in use stand in for the number of flows.
            patience = math.log2(len(buckets))
            attempts[host] = before.get(host, 0)
            if attempts[host] <= patience and not self._is_balanced(switch, host, buckets, delta):
                attempts[host] += 1
                self._unsettled.add(switch)
            deltas[host] = delta if attempts[host] > patience else 1.0
        self._attempts[switch] = attempts
        return deltas

    def _is_balanced(
        self, switch: str, host: str, buckets: Mapping[Match, float], delta: float
    ) -> bool:
        capacities = self._scheme.paths.capacities(switch, host)
        loads_bps: dict[Link, float] = defaultdict(float)
        for bucket, rate_bps in buckets.items():
            if rule := self.read(switch, bucket):
                for link, share in zip(rule[1].links, rule[1].shares(), strict=True):
                    loads_bps[link] += rate_bps * share
        due = (
            sum(buckets.values()) / sum(capacities.values()) * (1 + self._scheme.options.tolerance)
        )
        return all(bps <= due * capacities[k] + delta * k.rate_bps for k, bps in loads_bps.items())

    def write(self, switch: str, placed: Placement) -> None:
        metaflows: dict[str, list[Forward]] = {}
        for bucket, parts in placed.items():
            assert isinstance(bucket, Bucket)
            if bucket.host not in metaflows:
                action = self._plan.action(switch, Destination(bucket.host))
                assert isinstance(action, Metaflow)
                metaflows[bucket.host] = list(action.buckets)
            metaflows[bucket.host][bucket.index] = split(parts, Granularity.PACKET)
        for host, buckets in metaflows.items():
            if (metaflow := Metaflow(tuple(buckets))) != self._plan.action(
                switch, Destination(host)
            ):
                self._plan.set_rule(switch, Destination(host), metaflow)
