"""Shortest paths over the links that are up."""

import math
from collections import Counter
from collections.abc import Mapping, Set

from closlab.topologies.fabric import Fabric, Link


class ShortestPaths:
    """Next hops by hop count, worked out for each rack when it is first asked for."""

    def __init__(self, fabric: Fabric, down: Set[Link] = frozenset()) -> None:
        self.fabric = fabric
        self.down = frozenset(down) | {fabric.reverse(link) for link in down}
        self._trunks = {
            switch: [
                link
                for link in fabric.out[switch]
                if fabric.layer[link.dst] > 0 and link not in self.down
            ]
            for switch in fabric.switches
        }
        self._neighbours = {s: {link.dst for link in out} for s, out in self._trunks.items()}
        self._capacities: dict[tuple[str, str], dict[Link, float]] = {}
        self._counted: dict[tuple[str, str], Mapping[float, int]] = {}
        self._hops: dict[str, dict[str, int]] = {}
        self._next: dict[tuple[str, str], tuple[Link, ...]] = {}

    def next_links(self, switch: str, host: str) -> tuple[Link, ...]:
        """The links out of `switch` on a shortest path to `host`, from left to right."""
        last = self.fabric.downlink(host)
        if last in self.down:
            return ()
        return (last,) if last.src == switch else self.toward(switch, last.src)

    def capacities(self, switch: str, host: str) -> Mapping[Link, float]:
        """The next links to `host`, each weighted by the summed rates of the paths through it.

        A switch that has lost three of its four uplinks weighs a quarter of its neighbours.
        """
        last = self.fabric.downlink(host)
        if last in self.down:
            return {}
        return {last: 1.0} if last.src == switch else self._behind(switch, last.src)

    def _behind(self, switch: str, target: str) -> Mapping[Link, float]:
        if (found := self._capacities.get((switch, target))) is None:
            found = self._capacities[switch, target] = {
                link: math.fsum(
                    count * min(rate_bps, link.rate_bps) / self.fabric.host_rate_bps
                    for rate_bps, count in self._bottlenecks(link.dst, target).items()
                )
                for link in self.toward(switch, target)
            }
        return found

    def _bottlenecks(self, switch: str, target: str) -> Mapping[float, int]:
        """How many shortest paths there are, by the rate of their slowest link."""
        if (switch, target) not in self._counted:
            counts = Counter({math.inf: 1} if switch == target else {})
            for link in self.toward(switch, target):
                for rate_bps, count in self._bottlenecks(link.dst, target).items():
                    counts[min(rate_bps, link.rate_bps)] += count
            self._counted[switch, target] = counts
        return self._counted[switch, target]

    def connects(self, src: str, dst: str) -> bool:
        first = self.fabric.uplink(src)
        return first not in self.down and bool(self.next_links(first.dst, dst))

    def toward(self, switch: str, target: str) -> tuple[Link, ...]:
        """The same, to another switch."""
        links = self._next.get((switch, target))
        if links is None:
            hops = self.hops_to(target)
            nearer = hops.get(switch, 0) - 1
            links = tuple([link for link in self._trunks[switch] if hops.get(link.dst) == nearer])
            self._next[switch, target] = links
        return links

    def hops_to(self, target: str) -> dict[str, int]:
        """The distance to `target` from each switch that reaches it."""
        if target not in self._hops:
            hops: dict[str, int] = {}
            frontier, distance = {target}, 0
            while frontier:
                hops.update(dict.fromkeys(frontier, distance))
                frontier = set().union(*(self._neighbours[s] for s in frontier)) - hops.keys()
                distance += 1
            self._hops[target] = hops
        return self._hops[target]
