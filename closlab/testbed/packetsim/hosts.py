"""Opens and closes the flows' connections, and tells what each delivered."""

import math
from collections.abc import Iterator, Sequence
from random import Random

import numpy as np

from closlab.controller.core.hashing import hashed_words
from closlab.testbed.packetsim.engine import state
from closlab.testbed.packetsim.engine.state import NEVER, PS_PER_S
from closlab.testbed.packetsim.engine.tcp.receiver import QUICK_ACKS
from closlab.testbed.packetsim.network import Network, power_of_two, ps
from closlab.testbed.tcp import subflow_keys
from closlab.testbed.trial import Trial
from closlab.topologies.addresses import FlowKey
from closlab.traffic.flows import Delivery, Flow


def _mean_bytes(flow: Flow, frame_bytes: int) -> float:
    return (frame_bytes + (flow.least_bytes or frame_bytes)) / 2


def _unopened(w: state.World) -> state.Connection:
    c = type(w.connections[0])()
    c.state, c.cwnd, c.ssthresh = state.CONNECTING, w.setup.initial_window, math.inf
    c.flags = state.ECT * (w.setup.congestion_control == state.DCTCP)
    c.probe_ps = c.reorder_ps = c.ack_ps = c.send_ps = NEVER
    c.short_seq, c.quick_acks, c.alpha = -1, QUICK_ACKS, 1.0
    return c


class Hosts:
    """Flows go by their index. The probes' come after the workload's."""

    def __init__(
        self, trial: Trial, flows: Sequence[Flow], subflows: int, network: Network
    ) -> None:
        self._trial, self._flows, self._subflows = trial, flows, subflows
        self._network, self._world = network, network.world
        self._rng = Random(f"hosts/{trial.seed}")
        self._world.resize("flows", len(flows) + 1)
        self.began_s = np.full(len(flows), math.inf)
        self.ended_s = np.full(len(flows), math.inf)
        # Each flow's payload by the end of the warm-up, and by the end of the duration.
        self._marks: dict[float, np.ndarray] = {}
        self._free: list[int] = []
        self._made = 0
        self._ring = power_of_two(2 * self._world.setup.initial_window)
        self._unopened = _unopened(self._world)

    def open(self, index: int, is_silent: bool) -> None:
        flow, w, now_ps = self._flows[index], self._world, ps(self._network.now_s)
        transfer = w.flows[index]
        transfer.unsent_bytes = transfer.size_bytes = min(flow.size_bytes or NEVER, NEVER)
        transfer.burst, transfer.is_silent = flow.burst, is_silent
        transfer.peak, transfer.least_bytes = flow.peak, flow.least_bytes
        if flow.rate_share:
            rate_bps = flow.rate_share * self._trial.fabric.uplink(flow.src).rate_bps
            transfer.gap_ps = _mean_bytes(flow, w.setup.frame_bytes) * 8 * PS_PER_S / rate_bps
            transfer.due_ps = now_ps + self._first_wait(flow) * transfer.gap_ps
        if flow.protocol == "udp":
            transfer.connection = number = self._add_source(index, flow.key)
            self._network.engine.wake(w, number, 0, now_ps)
            return
        keys = subflow_keys(flow.key, self._subflows, self._trial.seed)
        numbers = [self._connect(index, key, key is not keys[0]) for key in keys]
        transfer.connection = numbers[0]
        for number, following in zip(numbers, [*numbers[1:], numbers[0]], strict=True):
            w.connections[number].next_subflow = following
            self._network.make_room(self._ring)
            self._network.engine.wake(w, number, self._ring, now_ps)

    def _first_wait(self, flow: Flow) -> float:
        """In gaps. Else a thousand slow flows would all send their first packets at once."""
        if flow.peak:  # as if it had been on and off for long
            off = self._rng.expovariate(1) * flow.burst * (1 - 1 / flow.peak)
            return self._rng.expovariate(flow.peak) + off * (self._rng.random() * flow.peak > 1)
        if flow.burst:
            return self._rng.expovariate(1 / flow.burst)
        return 0.0 if flow.size_bytes else self._rng.random()

    def _number(self) -> int:
        if self._free:
            return self._free.pop()
        w, self._made = self._world, self._made + 1
        if self._made >= len(w.sources):
            w.reserve("timers", w.reserve("timer_places", w.reserve("sources", self._made + 1)))
        return self._made

    def _add_source(self, index: int, key: FlowKey) -> int:
        fabric, number = self._trial.fabric, self._number()
        source = self._world.sources[number]
        source.is_open, source.flow = 1, index
        source.uplink, source.dst = fabric.uplink(key.src).id, fabric.index[key.dst]
        source.addresses, source.ports = hashed_words(fabric, key)
        source.turn, _ = self._turns()
        return number

    def _connect(self, index: int, key: FlowKey, is_subflow: bool) -> int:
        w, fabric, number = self._world, self._trial.fabric, self._number()
        if number >= len(w.connections):
            w.reserve("tags", w.reserve("connections", number + 1) * w.setup.ring + 1)
        w.connections[number] = self._unopened
        c = w.connections[number]
        c.flow, c.src, c.dst = index, fabric.index[key.src], fabric.index[key.dst]
        c.addresses, c.ports = hashed_words(fabric, key)
        c.turn, c.ack_turn = self._turns()
        c.flags |= state.SUBFLOW * is_subflow
        return number

    def _turns(self) -> tuple[int, int]:
        return self._rng.getrandbits(20), self._rng.getrandbits(20)

    def _connections(self, index: int) -> list[int]:
        w = self._world
        numbers = [first] if (first := w.flows[index].connection) else []
        if first and self._subflows > 1 and not w.sources[first].is_open:
            while (number := w.connections[numbers[-1]].next_subflow) != first:
                numbers.append(number)
        return numbers

    def silence(self, index: int, is_silent: bool) -> None:
        """A pause puts off the rest of a flow's packets by its own length."""
        transfer, now_ps = self._world.flows[index], ps(self._network.now_s)
        if transfer.connection and is_silent != transfer.is_silent:
            transfer.is_silent = is_silent
            if not is_silent:
                wait_ps = self._first_wait(self._flows[index]) * transfer.gap_ps
                transfer.due_ps = now_ps + wait_ps
                for number in self._connections(index):
                    self._network.engine.wake(self._world, number, 0, now_ps)

    def close(self, index: int) -> None:
        for number in self._connections(index):
            self._network.engine.close(self._world, number)
            self._free.append(number)
        self._world.flows[index].connection = 0

    def probe(self, index: int, number: int) -> None:
        if connection := self._world.flows[index].connection:
            self._network.make_room()
            self._network.engine.probe(self._world, connection, number, ps(self._network.now_s))

    def mark(self) -> None:
        self._marks[self._network.now_s] = self._world.arrays["flows"]["delivered_bytes"].copy()

    def deliveries(self) -> Iterator[tuple[int, Delivery]]:
        transfers, duration_s = self._world.arrays["flows"], self._trial.duration_s
        marks = [(time_s, totals.tolist()) for time_s, totals in self._marks.items()]
        columns = self.began_s, self.ended_s, transfers["delivered_bytes"], transfers["retransmits"]
        rows = zip(self._trial.flows, *(column.tolist() for column in columns), strict=False)
        for index, (flow, began_s, ended_s, total, retransmits) in enumerate(rows):
            if began_s == math.inf:
                continue
            ended_s = max(ended_s, math.nextafter(began_s, math.inf))
            points = {began_s: 0} | {
                t: totals[index] for t, totals in marks if began_s < t < ended_s
            }
            # Datagrams that were on their way count, unless the duration cut their flow short.
            is_cut = ended_s == duration_s and not flow.size_bytes
            points[ended_s] = marks[-1][1][index] if is_cut else total
            delivery = Delivery(flow, began_s, ended_s, list(points), list(points.values()))
            if flow.protocol == "tcp":
                delivery.finished, delivery.retransmits = total == flow.size_bytes, retransmits
                delivery.subflows = self._subflows
            elif flow.burst:
                self._note_luck(index, delivery)
            yield index, delivery

    def _note_luck(self, index: int, delivery: Delivery) -> None:
        trial, flow, transfer = self._trial, delivery.flow, self._world.flows[index]
        span_s = min(delivery.ended_s, trial.duration_s) - max(delivery.began_s, trial.warmup_s)
        if span_s > 0:
            delivery.luck = transfer.steady_sent * transfer.gap_ps / PS_PER_S / span_s
            delivery.steady_bytes = (
                transfer.steady_arrived * _mean_bytes(flow, flow.frame_bytes) * flow.efficiency
            )
