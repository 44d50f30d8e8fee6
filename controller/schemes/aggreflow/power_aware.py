"""What AggreFlow and its two rivals share: a subnet that follows the traffic, and its power.

A switch that is needed wakes, gets its rules and ports, and only then takes routes. A link that is
not needed loses its routes, drains, and only then goes off (the AggreFlow paper's VI-A).
"""

import math
from functools import cache
from typing import Annotated

import numpy as np
from pydantic import Field

from closlab.controller.schemes.aggreflow.grid import Flags, Floats, Grid
from closlab.controller.schemes.aggreflow.subnet import Sizer, choose_links
from closlab.controller.schemes.common.options import PUBLISHED
from closlab.schemes import (
    Action,
    Count,
    Fabric,
    Forward,
    Link,
    Observation,
    Scheme,
    Seconds,
    Share,
    ShortestPaths,
    fitted_s,
)


class PowerAware(Scheme):
    class Options(Scheme.Options):
        margin: Annotated[Share, Field(lt=1)] = Field(0.2, description="of each link, kept spare")
        hysteresis: Annotated[Share, Field(lt=1)] = Field(
            0.1, description="further room that a smaller subnet must leave"
        )
        hold: Count = Field(3, le=10_000, description="ticks in a row that it must leave it")
        spares: Count = Field(
            1, le=10_000, description="the most switches that links over the margin add to a tier"
        )
        interval: Annotated[Seconds, Field(ge=1e-6)] | None = Field(
            None, description="between ticks, the paper's slot: 0.5 s, or less in a short trial"
        )
        wake: Annotated[Seconds, Field(le=3600)] | None = Field(
            None, description="how long a switch takes to start: 0.5 s, or less in a short trial"
        )
        published: bool = PUBLISHED

    def __init__(self, fabric: Fabric, options: Options, seed: int) -> None:
        self.grid = grid = Grid(fabric)
        super().__init__(fabric, options, seed)
        self.interval_s = options.interval or fitted_s(fabric, 0.5)
        self._wake_s = (
            fitted_s(fabric, 0.5) * (not options.published)
            if options.wake is None
            else options.wake
        )
        self.timers = {"interval_s": self.interval_s, "wake_s": self._wake_s}
        self._sizer = Sizer(grid, options.margin, options.hysteresis, options.hold, options.spares)
        if options.published:
            self._sizer = Sizer(grid, options.margin, None, 1, len(fabric.switches))
        # By link id. Everything is on until traffic has been measured.
        self.usable, self._on = grid.trunks, grid.trunks
        self.dead: Flags = np.zeros_like(grid.trunks)
        # When each link last could take a route, or carried a packet.
        self._used_s: Floats = np.zeros(len(fabric.links))
        queue_s = max(k.queue_packets * fabric.frame_bytes * 8 / k.rate_bps for k in fabric.links)
        self._draining_s = max(self.interval_s / 2, 2 * queue_s)
        self._awake_s: dict[str, float] = {}
        ends = [(fabric.index[k.src], fabric.index[k.dst]) for k in fabric.links]
        self._ends = np.where(grid.trunks[:, None], np.array(ends), 0)
        # Over the links that take routes; and for packets on the others, over all that are on.
        self._routes = self._draining = self.paths
        self._plain = True
        # A waking switch is asked for its route to every rack, and most are the same.
        self._forward = cache(Forward)
        self._rmse_sum, self._rmse_ticks = 0.0, 0

    def route(self, switch: str, host: str) -> Action:
        """Up by the leftmost link, which is the last to go off. Down by any."""
        links = self._next_links(switch, host)
        upward = links and self.fabric.layer[links[0].dst] > self.fabric.layer[switch]
        return self._forward(links[:1] if upward else links)

    def reroute(self, before: Flags) -> None:
        """The usable links are no longer those `before`."""

    def update(self, seen: Observation) -> None:
        if not (seen.tick or seen.link_changes or seen.time_s >= self.alarm_s):
            return
        self._used_s[self.usable] = seen.time_s
        for link, up in seen.link_changes.items():
            self.dead[link.id] = not up
        drained = np.zeros_like(self._on)
        if seen.tick:
            rates_bps = np.zeros(len(self._on))
            rates_bps[[link.id for link in seen.link_rates_bps]] = list(
                seen.link_rates_bps.values()
            )
            loads = rates_bps / self.grid.rates_bps
            self._sizer.measure(loads, self.usable)
            self._note_balance(loads)
            drained = self._drained(rates_bps, seen.time_s)
        wanted = choose_links(self.grid, self._sizer.widths, self.dead)
        self._wake(wanted, seen.time_s)

        before = self.usable
        if self.alarm_s == math.inf:
            self.usable = wanted & ~self.dead
            self._sleep(drained & ~wanted)
        elif self.dead.any():  # until the replacement is awake, any link is better than none
            self.usable = self._on & ~self.dead
        if seen.link_changes or (before != self.usable).any():
            self._route_by_usable()
            self.reroute(before)

    def metrics(self) -> dict[str, float]:
        return {"uplink_rmse": self._rmse_sum / self._rmse_ticks} if self._rmse_ticks else {}

    def _next_links(self, switch: str, host: str) -> tuple[Link, ...]:
        return self._routes.next_links(switch, host) or self._draining.next_links(switch, host)

    def _note_balance(self, loads: Floats) -> None:
        """Equation 1, among the links that a sender chooses between: a rack's, and a pod's.

        Over all links, it mostly tells which pods send and which tier is the narrower.
        """
        errors = []
        for ids in (self.grid.lower, self.grid.upper.reshape(self.grid.pods, -1)):
            usable = self.usable[ids]
            means = (loads[ids] * usable).sum(axis=1) / np.maximum(1, usable.sum(axis=1))
            errors.append((loads[ids] - means[:, None])[usable & (means[:, None] > 0)])
        if len(every := np.concatenate(errors)):
            self._rmse_sum += float(np.sqrt((every**2).mean()))
            self._rmse_ticks += 1

    def _drained(self, rates_bps: Floats, now_s: float) -> Flags:
        """Cables that have had neither a route nor a packet for long enough to empty the queues."""
        self._used_s[self.grid.both_ways(np.flatnonzero(rates_bps))] = now_s
        return self._on & (now_s - self._used_s > self._draining_s)

    def _wake(self, wanted: Flags, now_s: float) -> None:
        fabric, dark = self.fabric, wanted & ~self._on
        needed = {fabric.switches[index]: None for index in np.unique(self._ends[dark]).tolist()}
        for switch in needed:
            if switch in self.plan.asleep:
                self.plan.sleep(switch, False)
                self._awake_s[switch] = now_s + self._wake_s
        self.alarm_s = max((self._awake_s.get(switch, 0.0) for switch in needed), default=0.0)
        if self.alarm_s <= now_s:
            self.alarm_s = math.inf
            self._on = self._on | dark
            for index in np.flatnonzero(dark).tolist():
                self.plan.power(fabric.links[index], True)

    def _sleep(self, unneeded: Flags) -> None:
        self._on = self._on & ~unneeded
        for index in np.flatnonzero(unneeded).tolist():
            self.plan.power(self.fabric.links[index], False)
        idle = np.ones(len(self.fabric.switches), dtype=bool)
        idle[self._ends[self._on]] = False
        for index in np.flatnonzero(idle).tolist():
            if self.fabric.layer[switch := self.fabric.switches[index]] > 1:
                self.plan.sleep(switch, True)

    def _route_by_usable(self) -> None:
        """In an intact fat-tree the routes are the same in every subnet, so none is worked out."""
        grid, was_plain = self.grid, self._plain
        leftmost = grid.both_ways(grid.lower[:, 0], grid.upper[:, 0, :1])
        self._plain = bool(
            grid.one_way_down and self.usable[leftmost].all() and not self.dead.any()
        )
        if not (self._plain and was_plain):
            kept = (grid.trunks, grid.trunks) if self._plain else (self.usable, self._on)
            self._routes, self._draining = map(self._paths_over, kept)
            self.plan.route_by(self.route)

    def _paths_over(self, trunks: Flags) -> ShortestPaths:
        closed = np.flatnonzero((self.grid.trunks & ~trunks) | self.dead).tolist()
        return ShortestPaths(self.fabric, {self.fabric.links[index] for index in closed})
