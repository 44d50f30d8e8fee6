"""AggreFlow: flow-set routing, lazy rerouting and adaptive rerouting.

Guo, Hui, Xu and Chao, "Dynamic Flow Scheduling for Power-efficient Data Center Networks". Line
numbers are those of its algorithms. The switch does Algorithm 1's hash and search; a packet that
finds no entry comes here.

ShouldChangeRoute is an entry's absence. At a subnet change, one message to each edge switch recalls
the entries that may have to move, by the marks that they carry.
"""

import math
from dataclasses import dataclass

import numpy as np
from pydantic import Field

from closlab.controller.schemes.aggreflow.cookies import Cookies
from closlab.controller.schemes.aggreflow.grid import Flags, Floats, Ids
from closlab.controller.schemes.aggreflow.power_aware import PowerAware
from closlab.schemes import (
    Action,
    Count,
    Fabric,
    FlowSet,
    Forward,
    HashToSets,
    Needs,
    Observation,
    Share,
    Via,
)

# Flow-sets that turn at an aggregate, and those that turn at a top switch.
IN_POD, BEYOND = 0, 1
# A flow-set that has not been measured weighs this much of a link, or all would take one route.
_FIRST_GUESS = 0.01


@dataclass
class _Entry:
    # A route is a plane and a place in it. Within a pod the place is 0.
    route: tuple[int, int]
    flc_bps: float
    # When its rule was last written or recalled.
    written_s: float
    # The routes that opened since, and its chance of moving to one.
    opened: Flags | None = None
    chance: float = 0.0


class AggreFlow(PowerAware):
    """Flow-sets, rerouted lazily on the fewest switches that carry the load (Guo et al.)."""

    class Options(PowerAware.Options):
        sets: Count = Field(40, le=4096, description="flow-sets at each edge switch: the paper's K")
        idle: Count = Field(10, le=3600, description="seconds until an unused flow-set is removed")
        threshold: Share = Field(0.1, description="how far a route's load may be from the mean")

    def __init__(self, fabric: Fabric, options: Options, seed: int) -> None:
        super().__init__(fabric, options, seed)
        self.needs = Needs(interval_s=self.interval_s, power=True, set_idle_s=options.idle)
        self._marks = Cookies(self.rng)
        self._tables: dict[str, dict[FlowSet, _Entry]] = {rack: {} for rack in self.grid.racks}
        # The sum of the FLCs on each link.
        self._loads_bps: Floats = np.zeros(len(fabric.links))
        self._now_s = 0.0
        self._find_routes()
        for link in map(fabric.links.__getitem__, self.grid.upper.ravel().tolist()):
            self.plan.set_rule(link.src, Via(link.dst), Forward((link,)))

    def route(self, switch: str, host: str) -> Action:
        if not self._has_routes:  # every link is on, so the leftmost need not carry it all
            return self._forward(self._next_links(switch, host))
        action, number = super().route(switch, host), self.grid.rack_number
        if switch not in number or switch == self.fabric.rack(host):
            return action
        in_pod = self.grid.pod[number[switch]] == self.grid.pod[number[host]]
        sets = HashToSets(IN_POD if in_pod else BEYOND, self.options.sets)
        return sets if action != self._forward(()) else action

    def update(self, seen: Observation) -> None:
        self._now_s = seen.time_s
        for rack, flow_set in seen.idle_sets:
            self._forget(rack, flow_set)
        if seen.tick:
            self._read_counters(seen)
        before = self.usable
        super().update(seen)
        if seen.tick and self._has_routes and (before == self.usable).all():
            for rack, table in self._tables.items():
                for group in {flow_set.group: None for flow_set in table}:
                    self.adaptive_rerouting(rack, group)
        for rack, flow_set in seen.missed_sets if self._has_routes else ():
            self.flowset_search(rack, flow_set)

    def flowset_search(self, rack: str, flow_set: FlowSet) -> None:
        """Algorithm 1, for a packet that found no entry."""
        entry = self._tables[rack].get(flow_set)
        if entry is None:  # line 4
            self.flowset_creation(rack, flow_set)
        else:  # line 7
            self._write(rack, flow_set, self.lazy_rerouting(rack, flow_set.group, entry))

    def flowset_creation(self, rack: str, flow_set: FlowSet) -> None:
        """Algorithm 2."""
        route = _least(self._route_loads(rack, flow_set.group))  # line 1
        guess_bps = _FIRST_GUESS * self.fabric.host_rate_bps
        self._tables[rack][flow_set] = _Entry(route, guess_bps, self._now_s)  # lines 2 to 4
        self._loads_bps[self._links(rack, flow_set.group, route)] += guess_bps
        self._write(rack, flow_set, route)

    def lazy_rerouting(self, rack: str, group: int, entry: _Entry) -> tuple[int, int]:
        """Algorithm 3. Line 6 tests the old route's load, which only makes sense for the new."""
        loads = self._route_loads(rack, group)
        if loads[entry.route] == math.inf:  # line 1
            return _least(loads)
        if entry.opened is not None:
            new_loads = np.where(entry.opened, loads, math.inf)
            if new_loads.min() < _mean(loads) and self.rng.random() < entry.chance:  # line 6
                return _least(new_loads)
        return entry.route

    def adaptive_rerouting(self, rack: str, group: int) -> None:
        """Section IV-E. Only a move that narrows the gap is made, so it comes to rest."""
        table = self._tables[rack]
        for _ in range(len(table)):
            loads = self._route_loads(rack, group)
            mean, target = _mean(loads), _least(loads)
            if np.abs(loads[loads < math.inf] - mean).max() <= self.options.threshold:
                return
            # What a bit a second that moves adds to the target's load, by the plane that it
            # leaves. Within the target's own plane, it is on the first link already.
            costs = 1 / self.grid.rates_bps[self._links(rack, group, target)]
            weights = [costs.mean()] * self.grid.planes
            weights[target[0]] -= costs[0] / len(costs)
            gains = {
                flow_set: entry.flc_bps
                * (loads[entry.route] - loads[target] - entry.flc_bps * weights[entry.route[0]])
                for flow_set, entry in table.items()
                if flow_set.group == group
                and (rack, flow_set) in self.plan.rules
                and loads[entry.route] - loads[target] > self.options.threshold
            }
            if not gains or gains[best := max(gains, key=gains.__getitem__)] <= 1e-6:
                return
            self._write(rack, best, target)

    def reroute(self, before: Flags) -> None:
        """IsSubnetChanged: tell each edge switch, and nothing more."""
        had, had_routes = self._active, self._has_routes
        self._find_routes()
        if had_routes != self._has_routes:
            self.plan.route_by(self.route)
        for rack, table in self._tables.items():
            pod = self.grid.pod[self.grid.rack_number[rack]]
            groups = {flow_set.group for flow_set in table}
            routes = {group: (had[group][pod], self._active[group][pod]) for group in groups}
            if not (recall := self._marks.recall(routes.values())):
                continue
            for flow_set in self.plan.recall(rack, recall.mask, recall.value):
                was, now = routes[flow_set.group]
                table[flow_set].written_s, table[flow_set].opened = self._now_s, now & ~was
                # So that new routes end up with their share of all flow-sets, recalled or not.
                table[flow_set].chance = (now & ~was).sum() / max(1, now.sum()) / recall.share

    def _find_routes(self) -> None:
        """R_is, by group and pod. With failures that leave none, all go by destination."""
        in_pod, above = self.grid.intact(~self.usable, self.dead)
        self._active = [in_pod[:, :, None], np.broadcast_to(above, self.grid.upper.shape)]
        self._has_routes = bool(in_pod.any(axis=1).all() and (above.any() or not above.size))
        if not self._has_routes:
            self._active = [np.zeros_like(routes) for routes in self._active]

    def _read_counters(self, seen: Observation) -> None:
        self._loads_bps[:] = 0
        for rack, table in self._tables.items():
            rates_bps = seen.flow_rates_bps.get(rack, {})
            for flow_set, entry in list(table.items()):
                age_s = seen.time_s - entry.written_s
                if (rack, flow_set) in self.plan.rules:
                    if flow_set in rates_bps and age_s > self.interval_s / 2:
                        entry.flc_bps = rates_bps[flow_set]
                elif age_s > self.options.idle:  # recalled, and silent since
                    self._forget(rack, flow_set)
                    continue
                self._loads_bps[self._links(rack, flow_set.group, entry.route)] += entry.flc_bps

    def _forget(self, rack: str, flow_set: FlowSet) -> None:
        self._tables[rack].pop(flow_set, None)
        self.plan.remove_rule(rack, flow_set)

    def _links(self, rack: str, group: int, route: tuple[int, int]) -> Ids:
        number = self.grid.rack_number[rack]
        first = self.grid.lower[number, route[0]]
        if group == IN_POD:
            return np.array([first])
        return np.array([first, self.grid.upper[self.grid.pod[number]][route]])

    def _route_loads(self, rack: str, group: int) -> Floats:
        """The mean load of each route's links, as a share of their rate; infinite if closed."""
        grid, number = self.grid, self.grid.rack_number[rack]
        lower, upper = grid.lower[number], grid.upper[grid.pod[number]]
        loads = (self._loads_bps[lower] / grid.rates_bps[lower])[:, None]
        if group == BEYOND:
            loads = (loads + self._loads_bps[upper] / grid.rates_bps[upper]) / 2
        return np.where(self._active[group][grid.pod[number]], loads, math.inf)

    def _write(self, rack: str, flow_set: FlowSet, route: tuple[int, int]) -> None:
        """One rule: the first link, and the turning point as a label (VI-B)."""
        entry, links = self._tables[rack][flow_set], self._links(rack, flow_set.group, route)
        self._loads_bps[self._links(rack, flow_set.group, entry.route)] -= entry.flc_bps
        self._loads_bps[links] += entry.flc_bps
        self._tables[rack][flow_set] = _Entry(route, entry.flc_bps, self._now_s)
        first, last = self.fabric.links[links[0]], self.fabric.links[links[-1]]
        rule = Forward((first,), via=last.dst, marks=self._marks.of(*route))
        self.plan.set_rule(rack, flow_set, rule)


def _least(loads: Floats) -> tuple[int, int]:
    """LeastLoadRoute."""
    return divmod(int(loads.argmin()), int(loads.shape[1]))


def _mean(loads: Floats) -> float:
    return float(loads[loads < math.inf].mean())
