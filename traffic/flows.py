"""A flow as a workload asks for it, and as its receiver saw it."""

import gc
import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple

from closlab.topologies.addresses import FlowKey, Protocol
from closlab.topologies.fabric import FRAME_BYTES
from closlab.traffic.graph import Graph

MAX_FLOWS = 2_500_000
# What a full frame carries after Ethernet, IP and either TCP with timestamps or UDP.
PAYLOAD_BYTES: dict[Protocol, int] = {"tcp": 1448, "udp": 1472}
_KEY = attrgetter(*FlowKey._fields)


class Trigger(NamedTuple):
    """Fires when `needed` of the flows with these indices have ended."""

    flows: tuple[int, ...]
    needed: int = 1
    # Part of a loop that is meant to outlast the trial, so it is no fault if it never fires.
    loop: bool = False


# For a flow whose `Part` has a graph, which says when.
BY_GRAPH = Trigger(())


class Part(NamedTuple):
    """A flow's part in a job: a collective or a schedule, which is over when all of it is."""

    job: int
    # Two hosts keep one connection through the job, so their flows are hashed alike.
    persistent: bool = True
    graph: Graph | None = None
    node: int = 0


class Flow(NamedTuple):
    src: str
    dst: str
    protocol: Protocol = "tcp"
    start_s: float = 0.0
    stop_s: float = math.inf
    size_bytes: int | None = None
    # The sending rate on the wire over the sender's line rate. None: as fast as it can.
    rate_share: float | None = None
    # If set, start_s counts from when it fires.
    after: Trigger | None = None
    src_port: int = 0
    dst_port: int = 0
    # What its size was multiplied by. Its size class goes by the size before that.
    scale: float = 1.0
    # Flows of one coflow, or of one query, share this number.
    group: int | None = None
    # The times at which it falls silent and sends again, in turn. It needs a rate and no size.
    pauses_s: tuple[float, ...] = ()
    # If set, its packets come at random times, in bursts of this many on average.
    burst: float = 0.0
    # Of a full packet, on the wire.
    frame_bytes: int = FRAME_BYTES
    part: Part | None = None
    # With `burst`: a burst is Poisson at this many times the mean rate, and not back to back.
    peak: float = 0.0
    # If set, its packets' sizes on the wire are uniform from this to a full one's.
    least_bytes: int = 0

    @property
    def key(self) -> FlowKey:
        return tuple.__new__(FlowKey, _KEY(self))  # in a third of the time of FlowKey(...)

    @property
    def efficiency(self) -> float:
        """Goodput over rate on the wire."""
        return (PAYLOAD_BYTES[self.protocol] + self.frame_bytes - FRAME_BYTES) / self.frame_bytes

    def is_long(self, line_bps: float, duration_s: float, drain_s: float = 0.0) -> bool:
        """It sends from a known time to the duration's end, and no drain could finish it."""
        if self.after or self.pauses_s or self.stop_s < duration_s or self.start_s >= duration_s:
            return False
        most_s = min(self.stop_s, duration_s + drain_s)
        most_bytes = line_bps * min(self.rate_share or 1, 1) * most_s / 8
        return (self.size_bytes or math.inf) > most_bytes * self.efficiency

    def is_sized(self, line_bps: float, duration_s: float, drain_s: float) -> bool:
        """It has a last byte to reach, and so is judged by how long that takes."""
        return bool(self.size_bytes) and not self.is_long(line_bps, duration_s, drain_s)

    def deadline_s(self, line_bps: float, duration_s: float, drain_s: float) -> float:
        """When it stops at the latest. It does not start after that either."""
        in_time = self.after is not None or self.start_s < duration_s
        drains = in_time and self.is_sized(line_bps, duration_s, drain_s)
        return min(self.stop_s, duration_s + drain_s * drains)

    def spans(self, began_s: float, ended_s: float) -> list[tuple[float, float]]:
        """When it sends, between two times."""
        edges_s = [-math.inf, *self.pauses_s, math.inf]
        spans = zip(edges_s[::2], edges_s[1::2], strict=False)
        return [(max(a, began_s), min(b, ended_s)) for a, b in spans if a < ended_s and b > began_s]

    def offered_bytes(self, line_bps: float, delivery: "Delivery") -> float | None:
        """The payload that it wanted to send. None if it has neither a size nor a rate."""
        if self.rate_share is None or delivery.finished:
            return self.size_bytes
        on_s = delivery.ended_s - delivery.began_s
        if self.pauses_s:
            on_s = sum(b - a for a, b in self.spans(delivery.began_s, delivery.ended_s))
        paced_bytes = on_s * self.rate_share * line_bps * self.efficiency / 8
        return min(paced_bytes, self.size_bytes or math.inf)


@dataclass(slots=True)
class Delivery:
    """What arrived, on the trial's clock. The flow wanted to send from `began_s` to `ended_s`."""

    flow: Flow
    began_s: float
    ended_s: float
    # Payload bytes received by each time, starting from none.
    times_s: list[float] = field(default_factory=list)
    totals: list[float] = field(default_factory=list)
    finished: bool = False
    # At some time while it was on, no path joined its hosts.
    unreachable: bool = False
    retransmits: int | None = None
    # The most that multipath TCP had open.
    subflows: int = 1
    # If an agent sent it: how late it started, and what the agent never got round to sending.
    late_s: float | None = None
    unsent_bytes: float = 0.0
    # If its packets come at random times: those sent in the steady state over the number expected,
    # and the payload that arrived of them.
    luck: float | None = None
    steady_bytes: float = 0.0

    def bytes_by(self, time_s: float) -> float:
        after = bisect_right(self.times_s, time_s)
        if after == 0:
            return 0.0
        if after == len(self.times_s):
            return self.totals[-1]
        t0, t1 = self.times_s[after - 1 : after + 1]
        b0, b1 = self.totals[after - 1 : after + 1]
        return b0 + (b1 - b0) * (time_s - t0) / (t1 - t0)

    def bytes_between(self, start_s: float, end_s: float) -> float:
        return self.bytes_by(end_s) - self.bytes_by(start_s)


def wire_bytes(deliveries: Iterable[Delivery], start_s: float, end_s: float) -> float:
    """What receivers counted between two times, with the headers that carried it."""
    return sum(d.bytes_between(start_s, end_s) / d.flow.efficiency for d in deliveries)


@contextmanager
def collection_paused() -> Iterator[None]:
    """Python would search a million new objects for cycles many times over, and they have none."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
