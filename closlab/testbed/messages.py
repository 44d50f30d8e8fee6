"""Counts the messages that a controller would send: one for each rule or port that changes."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from functools import cached_property
from itertools import groupby

from closlab.controller.core.plan import (
    Action,
    Changes,
    Destination,
    FlowSet,
    Match,
    Plan,
    Rule,
    Via,
)
from closlab.controller.core.prefixes import cover
from closlab.topologies.addresses import FlowKey
from closlab.topologies.fabric import Fabric

# To count what a new router changes, every switch's route to every host must be compared.
_MOST_ROUTES = 1_000_000
_FEW_ROUTES = 2_000


class MessageCounter:
    def __init__(
        self, fabric: Fabric, plan: Plan, routes_will_change: bool, updates_per_s: float | None
    ) -> None:
        self._fabric, self._plan = fabric, plan
        # False if the routes changed on a fabric too large to compare them.
        self.known = True
        # By purpose.
        self.counts: Counter[str] = Counter()
        most = _MOST_ROUTES if routes_will_change else _FEW_ROUTES
        affordable = len(fabric.switches) * len(fabric.hosts) <= most
        self._routes = self._all_routes() if affordable else None
        self._rules: dict[Rule, Action] = dict(plan.rules)
        self._labels = Counter(switch for switch, match in plan.rules if isinstance(match, Via))
        self._emptied = {switch for switch in fabric.switches if plan.is_dark(fabric.out[switch])}
        self._update_s = 1 / updates_per_s if updates_per_s else 0.0
        self._free_s: dict[str, float] = {}
        self._prefix_counts: dict[str, int] = {}
        self._routes_by_rule = any(isinstance(match, Destination) for _, match in plan.rules)

    def count(
        self, changes: Changes, watched: Iterable[FlowKey], expired: Collection[Rule], now_s: float
    ) -> dict[object, float]:
        """`watched` flows started or ended, and their ingress entries come or go with them.

        Under a cap on updates, returns when each flow, destination and flow-set has its rules.
        """
        ready_s: dict[object, float] = {}
        reroutes = Destination in {type(match) for _, match in changes.rules}
        self._routes_by_rule |= reroutes
        if changes.router or reroutes:
            self._prefix_counts.clear()
        self._count_power(changes)
        for switch, _, _ in changes.recalls:
            self._update(switch, "rerouting", now_s)
        for rule in changes.recalled:
            self._rules.pop(rule, None)
        for rule in expired:
            self._rules.pop(rule, None)
        for switch, match in self._changed(changes, watched):
            if switch not in self._emptied:
                done_s = self._update(switch, changes.purpose(switch, match), now_s)
                if done_s > now_s:
                    key = (switch, match) if isinstance(match, FlowSet) else match
                    ready_s[key] = max(done_s, ready_s.get(key, 0.0))
        return ready_s

    def _update(self, switch: str, purpose: str, now_s: float) -> float:
        self.counts[purpose] += 1
        if not self._update_s:
            return now_s
        self._free_s[switch] = max(now_s, self._free_s.get(switch, 0.0)) + self._update_s
        return self._free_s[switch]

    def _count_power(self, changes: Changes) -> None:
        """Each port; the emptying of a switch's tables; and its proactive rules, as it wakes."""
        self.counts["power"] += len(changes.ports)
        for switch in {link.src: None for link in changes.ports}:
            if (dark := self._plan.is_dark(self._fabric.out[switch])) != (switch in self._emptied):
                self._emptied ^= {switch}
                self.counts["power"] += 1 if dark else self._prefixes(switch) + self._labels[switch]

    def _prefixes(self, switch: str) -> int:
        if switch not in self._prefix_counts:
            routes: list[Action | None] = []
            for rack in self._racks:
                routes += self._routes_to(switch, rack)
            blocks, alone = cover(routes)
            self._prefix_counts[switch] = len(blocks) + len(alone)
        return self._prefix_counts[switch]

    @cached_property
    def _racks(self) -> list[list[Destination]]:
        racks = groupby(self._fabric.hosts, self._fabric.rack)
        return [list(map(Destination, hosts)) for _, hosts in racks]

    def _routes_to(self, switch: str, rack: list[Destination]) -> list[Action | None]:
        """If the router treats three of its hosts alike, it is taken to treat them all so."""
        plan = self._plan
        if not (self._routes_by_rule and any((switch, to) in plan.rules for to in rack)):
            first, *others = (plan.router(switch, to.host) for to in (*rack[:2], rack[-1]))
            if others.count(first) == len(others):
                return [first] * len(rack)
        return [plan.action(switch, to) for to in rack]

    def _changed(self, changes: Changes, watched: Iterable[FlowKey]) -> Iterator[Rule]:
        plan, rack = self._plan, self._fabric.rack
        touched: dict[Rule, None] = {}
        for rule in changes.rules:
            before, action = self._rules.pop(rule, None), plan.rules.get(rule)
            if action:
                self._rules[rule] = action
            if before is not action and before != action:
                touched[rule] = None
        touched |= {(rack(flow.src), flow): None for flow in watched if flow not in changes.pins}
        yield from touched
        for flow, before_path in changes.pins.items():
            path = plan.pins.get(flow, ())
            links = (before_path or path)[1:]
            if before_path and path:
                links = [k for k in (*path, *before_path) if (k in path) != (k in before_path)]
            yield from {(link.src, flow): None for link in links}
        if changes.router and self._routes is None:
            self.known = False
        elif changes.router and self._routes is not None:
            before_routes, self._routes = self._routes, self._all_routes()
            yield from (r for r, action in self._routes.items() if action != before_routes[r])

    def _all_routes(self) -> dict[Rule, Action | None]:
        targets: list[Match] = [Destination(host) for host in self._fabric.hosts]
        return {(s, to): self._plan.action(s, to) for s in self._fabric.switches for to in targets}


def rules_by_switch(fabric: Fabric, plan: Plan, watched: Iterable[FlowKey]) -> list[int]:
    """A rule for each host, those of the plan, and one at the ingress of each watched flow."""
    counts = Counter(link.src for path in plan.pins.values() for link in path)
    counts.update(
        switch
        for switch, match in plan.rules
        if not (isinstance(match, Destination) or match in plan.pins)
    )
    ingresses = ((fabric.rack(flow.src), flow) for flow in watched if flow not in plan.pins)
    counts.update(rule[0] for rule in ingresses if rule not in plan.rules)
    return [len(fabric.hosts) + counts[switch] for switch in fabric.switches]
