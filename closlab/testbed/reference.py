"""The reference: a trial's workload, played on one non-blocking switch with the same host links.

It depends on no scheme. So it settles which flows every scheme runs, what each flow is due, and
how much each counts. docs/explanation/scoring.md states the laws that follow.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from closlab.testbed.fluid.playback import Playback
from closlab.testbed.maxmin import Floats
from closlab.testbed.trial import Outcome, Trial
from closlab.topologies.fabric import Fabric
from closlab.topologies.failures import down_at, link_changes
from closlab.topologies.routes import ShortestPaths
from closlab.traffic.flows import Delivery, Flow

# Among more closed loops than this, each end moves nearly every rate, and exact rates would take
# hours. So they are worked out once this share of flows has ended, or of the duration has passed.
_CROWD, _STALE_SHARE, _STALE_TIME = 4000, 0.01, 0.001


def handshake_s(fabric: Fabric, flow: Flow) -> float:
    """With real packets, a TCP handshake and then the data cross both host links."""
    one_way_s = fabric.uplink(flow.src).delay_s + fabric.downlink(flow.dst).delay_s
    return 3 * one_way_s if flow.protocol == "tcp" else 0.0


def sending_s(fabric: Fabric, flow: Flow, payload_bytes: float) -> float:
    """How long the flow needs for this much, alone on the switch."""
    first, last = fabric.uplink(flow.src), fabric.downlink(flow.dst)
    rate_bps = min(first.rate_bps * (flow.rate_share or 1), first.rate_bps, last.rate_bps)
    return payload_bytes / flow.efficiency * 8 / rate_bps


class Reference:
    """Its arrays are by index in the workload."""

    def __init__(self, trial: Trial) -> None:
        flows = list(trial.flows)
        parted_s = _parted_s(replace(trial, flows=flows))
        # Flows whose hosts a failure parts for good. No drain would finish them.
        self.parted = parted_s < math.inf
        cutoffs_s = [math.inf] * len(flows)
        for index, flow in enumerate(flows):
            if flow.after and flow.size_bytes:
                # A scheme may come to it late, so its stop only says whether it is run.
                cutoffs_s[index] = flow.stop_s
                if flow.stop_s < math.inf:
                    flows[index] = flow._replace(stop_s=math.inf)
            if flow.after and flow.after.loop:
                cutoffs_s[index] = min(cutoffs_s[index], trial.duration_s)
        for index in np.flatnonzero(self.parted).tolist():
            flows[index] = flows[index]._replace(stop_s=min(flows[index].stop_s, trial.duration_s))
        self.trial = trial = replace(trial, flows=flows)
        playback = _play(trial, cutoffs_s)
        self.began_s, self.ended_s = playback.began_s, playback.ended_s
        self.started = self.began_s < math.inf
        # A quicker scheme must not get further round a loop, or it would be scored on other flows.
        for index in np.flatnonzero(~self.started).tolist():
            if flows[index].after and index not in playback.missed:
                flows[index] = flows[index]._replace(start_s=math.inf)
        self.sized = self.started & np.array([trial.is_sized(flow) for flow in flows], dtype=bool)
        # No scheme is timed on a flow that its own stop, or a failure, cuts short even here.
        stops_s = np.array([flow.stop_s for flow in flows], float)
        whole = playback.sent_bytes() == np.array([flow.size_bytes or 0 for flow in flows], float)
        cut_short = (self.ended_s > parted_s) | (~whole & (stops_s <= trial.end_s))
        is_tcp = np.array([flow.protocol == "tcp" for flow in flows], dtype=bool)
        self.timed = self.sized & is_tcp & ~cut_short
        steady_bytes = playback.sent_by[trial.duration_s] - playback.sent_by[trial.warmup_s]
        # What each flow counts for: a sized one's whole payload, and any other's in steady state.
        self.due_bytes: Floats = np.where(self.sized, playback.sent_bytes(), steady_bytes)

    def same_flows(self, trial: Trial) -> Trial:
        """A scheme's trial of this workload, with the flows that it is to run."""
        return replace(trial, flows=self.trial.flows)

    @cached_property
    def _indices(self) -> dict[object, int]:
        return {flow.key: index for index, flow in enumerate(self.trial.flows)}

    def match(self, deliveries: Sequence[Delivery]) -> list[Delivery | None]:
        """Each flow's delivery, if it started."""
        if len(deliveries) == len(self.started):
            return list(deliveries)
        matched: list[Delivery | None] = [None] * len(self.started)
        for delivery in deliveries:
            matched[self._indices[delivery.flow.key]] = delivery
        return matched


def _parted_s(trial: Trial) -> Floats:
    """For each flow, the time from which no path joins its hosts again, if there is one."""
    fabric, flows = trial.fabric, trial.flows
    parted_s, apart = np.full(len(flows), math.inf), list(range(len(flows)))
    for time_s, _ in reversed(link_changes(fabric, trial.outages, trial.end_s)):
        paths = ShortestPaths(fabric, down_at(fabric, trial.outages, time_s))
        if not (apart := [i for i in apart if not paths.connects(flows[i].src, flows[i].dst)]):
            break
        parted_s[apart] = time_s
    return parted_s


def _play(trial: Trial, cutoffs_s: Sequence[float]) -> Playback:
    fabric, flows, playback = trial.fabric, trial.flows, Playback(trial, cutoffs_s=cutoffs_s)
    network, has_loops = playback.network, any(flow.after and flow.after.loop for flow in flows)
    ended: list[int] = []
    stale, due_s = 0, 0.0
    while not playback.is_over(len(ended)):
        playback.release(ended)
        routes = (
            (i, [{fabric.uplink(flows[i].src): 1.0, fabric.downlink(flows[i].dst): 1.0}])
            for i in playback.admit()
        )
        network.route(list(routes), playback.now_s)
        stale += len(ended)
        may_wait = has_loops and stale and len(network) > _CROWD and playback.now_s < due_s
        if not (may_wait and stale < _STALE_SHARE * len(network)):
            network.settle(playback.now_s)
            stale, due_s = 0, playback.now_s + _STALE_TIME * trial.duration_s
        ended = playback.advance(due_s if stale else math.inf)
    return playback


class Score:
    """How much of its due each flow got. Nothing beyond its due counts, as that is another's."""

    def __init__(
        self, reference: Reference, deliveries: Sequence[Delivery], packets: bool = False
    ) -> None:
        self.reference, trial = reference, reference.trial
        self.deliveries, self.packets = reference.match(deliveries), packets
        got_bytes, self._due_bytes = np.zeros(len(self.deliveries)), reference.due_bytes.copy()
        sized, spans_s = reference.sized.tolist(), (reference.ended_s - reference.began_s).tolist()
        for index, delivery in enumerate(self.deliveries):
            if delivery and delivery.luck is not None:  # it is due what it chanced to send
                got_bytes[index] = delivery.steady_bytes
                self._due_bytes[index] *= delivery.luck
            elif delivery and not sized[index]:
                got_bytes[index] = delivery.bytes_between(trial.warmup_s, trial.duration_s)
            elif delivery:  # what it would have in the reference's time, at its own mean rate
                span_s = spans_s[index] + (packets and handshake_s(trial.fabric, delivery.flow))
                rate = delivery.totals[-1] / (delivery.ended_s - delivery.began_s)
                got_bytes[index] = rate * span_s
        self.counted = self._due_bytes > 0
        # NaN for a flow that was due nothing. The last digits are rounding's.
        self.shares = np.full(len(got_bytes), np.nan)
        np.divide(got_bytes, self._due_bytes, out=self.shares, where=self.counted)
        self.shares = self.shares.clip(0, 1).round(9)

    @classmethod
    def of(cls, trial: Trial, outcome: Outcome) -> "Score":
        return cls(Reference(trial), outcome.deliveries, outcome.packets)

    @property
    def throughput(self) -> float | None:
        return self.mean_share(self.counted)

    def mean_share(self, among: NDArray[np.bool_]) -> float | None:
        """None if none of these flows was due anything."""
        if not (among := among & self.counted).any():
            return None
        due_bytes = self._due_bytes[among]
        return float((self.shares[among] * due_bytes).sum() / due_bytes.sum())
