"""LocalFlow's Algorithm 1, as one switch runs it.

Sen, Shue, Ihm and Freedman, "Scalable, Optimal Flow Routing in Datacenters via Local Link
Balancing". Line numbers are the paper's.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from heapq import heapify, heappop, heappush
from operator import attrgetter
from typing import Generic, Literal, TypeVar

from closlab.schemes import Link

# A flow, or a bucket of a metaflow.
F = TypeVar("F", bound=Hashable)
Policy = Literal["increasing", "decreasing"]

# Rounding must not split a flow that fills a bin exactly.
_EPSILON = 1e-9
_RATE = attrgetter("rate_bps")
_RESIDUAL = attrgetter("residual")
_SIZE_THEN_TOTAL = attrgetter("capacity", "total")


class Bin(Generic[F]):
    __slots__ = ("capacity", "parts", "residual", "total")

    def __init__(self, capacity: float) -> None:
        self.capacity = self.residual = capacity
        self.total = 0.0
        self.parts: dict[F, float] = {}

    def insert(self, flow: F, rate: float) -> None:
        self.parts[flow] = self.parts.get(flow, 0.0) + rate
        self.total += rate
        self.residual = self.capacity - self.total


def localflow(
    flows: Mapping[str, Mapping[F, float]],
    links_to: Mapping[str, Mapping[Link, float]],
    background: Mapping[Link, float],
    delta: Mapping[str, float],
    policy: Policy,
) -> dict[F, dict[Link, float]]:
    """LOCALFLOW(F, L): the rate of each flow on each link.

    `flows` has each destination's flows with their rates (lines 2 to 4). `links_to` gives the links
    on a path to a destination, with the capacity behind each (line 5, section 4.3). `background` is
    the traffic on a link that is none of these flows'. `delta` is by destination for section 5.3.
    """
    totals = defaultdict(float, background)
    placed: dict[F, dict[Link, float]] = {}
    for d, flows_d in flows.items():  # line 3
        links_d = links_to[d]
        slack = delta[d] * max(map(_RATE, links_d)) if delta[d] < 1 else math.inf
        loads = [totals[link] for link in links_d]
        bins = binpack(flows_d, list(links_d.values()), slack, policy, loads)  # line 6
        # Lines 7 and 8. A bin sized for a weaker link stays among the links of that size.
        bins.sort(key=_SIZE_THEN_TOTAL)
        links = sorted(links_d, key=lambda link: (links_d[link], -totals[link]))
        for b, link in zip(bins, links, strict=True):  # lines 9 and 10
            totals[link] += b.total
            for flow, rate in b.parts.items():
                placed.setdefault(flow, {})[link] = rate
    return placed


def binpack(
    flows: Mapping[F, float],
    sizes: Sequence[float],
    slack: float,
    policy: Policy,
    loads: Sequence[float],
) -> list[Bin[F]]:
    """BINPACK(F_d, |L_d|), with bins in proportion to `sizes` and delta as a rate.

    Lines 7 to 10 cannot swap bins of unequal size, so there a flow that fits whole looks at what
    earlier destinations put on the links, their `loads`. Else all would take the widest link.
    """
    total, all_sizes, unequal = sum(flows.values()), sum(sizes), len(set(sizes)) > 1
    bins: list[Bin[F]] = [Bin(total * size / all_sizes) for size in sizes]  # lines 14 and 15
    slack += _EPSILON * total
    sign = 1 if policy == "increasing" else -1
    queue = [(sign * rate, order, flow) for order, (flow, rate) in enumerate(flows.items())]
    heapify(queue)  # line 16
    while queue:  # line 17
        key, order, f = heappop(queue)
        rate = sign * key
        b = max(bins, key=_RESIDUAL)  # line 18
        if rate > b.residual + slack and b.residual > 0:  # line 19
            heappush(queue, (sign * (rate - b.residual), order, f))  # lines 20 and 21
            b.insert(f, b.residual)
            continue
        if unequal:
            fitting = [
                i for i, each in enumerate(bins) if each is b or rate <= each.residual + slack
            ]
            b = bins[min(fitting, key=lambda i: (loads[i] + bins[i].total + rate) / sizes[i])]
        b.insert(f, rate)  # line 23
    return bins
