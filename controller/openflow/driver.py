"""Runs a scheme on switches: their events become observations, and its plan becomes messages.

It does no I/O and reads no clock. The Ryu app hands it events with the time, and a way to send.
"""

import logging
import math
from collections import OrderedDict, deque
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import cycle, islice

from closlab.controller.core.observation import Backlog, NewFlow, Observation
from closlab.controller.core.plan import FlowSet, Granularity, PlanError
from closlab.controller.core.rule_stats import rule_metrics, split_metrics, subflows
from closlab.controller.core.scheme import Scheme
from closlab.controller.core.walk import spread
from closlab.controller.openflow.links import LinkWatch
from closlab.controller.openflow.pipeline.compiler import FIN, RST, SYN, Pipeline, Table
from closlab.controller.openflow.pipeline.outbox import Outbox, Transmit
from closlab.controller.openflow.pipeline.sender import Sender
from closlab.controller.openflow.polling import Poller
from closlab.controller.openflow.status import Status
from closlab.controller.openflow.wire.packets import parse_frame
from closlab.topologies.addresses import FlowKey
from closlab.topologies.fabric import Link
from closlab.topologies.names import Names

log = logging.getLogger(__name__)

# How long after its FIN or RST a packet is still taken for a straggler.
_CLOSED_S = 30.0
_REROUTES_KEPT = 4096
_ERRORS_KEPT = 20
_CENSUS_FLOWS = 2048
# A workload's flows may be far more than are on, and walking them all would outlast a slot.
_CENSUS_TURN = 32


class Driver:
    def __init__(
        self,
        scheme: Scheme,
        declared: Mapping[FlowKey, NewFlow] | None,
        transmit: Transmit,
        update_cap: float | None = None,
        foreign: bool = False,
        uncached_misses: bool = False,
    ) -> None:
        """`declared` holds a workload's demands. Without one, any TCP or UDP stream is a flow.

        In a `foreign` network a host has no address until it is located, and may write no tags.
        """
        self._scheme, self._named = scheme, Names(scheme.fabric).in_text
        scheme.poll_choices()
        self._fabric = fabric = scheme.fabric
        self._declared = declared or {}
        self._pipeline = Pipeline(
            fabric,
            scheme.needs,
            lambda: scheme.paths,
            declared is not None,
            foreign,
            uncached_misses,
        )
        self._hosts_by_ip = {ip: host for host, ip in self._pipeline.addresses.items()}
        self._outbox = Outbox(transmit, update_cap)
        self.sender = Sender(fabric, scheme.plan, self._pipeline, self._outbox)
        self._poller = Poller(fabric, self.sender, scheme.needs.ingress_rates)
        self._closed_s: OrderedDict[FlowKey, float] = OrderedDict()
        self._links = LinkWatch(fabric)
        # Set-up takes a while, and a trial's switches must not have gone to sleep before it starts.
        self._awaiting_traffic = scheme.needs.power and any(
            fabric.rack(flow.src) != fabric.rack(flow.dst) for flow in self._declared
        )
        self._tick_due_s: float | None = None
        self._queues: Mapping[Link, Backlog] = {}
        self._ticks = self._late_ticks = self._packet_ins = self._disconnects = 0
        self._errors: list[str] = []
        self._rerouting = False
        # The batch that holds the answer to the last change of links, once that is whole.
        self._answer_batch: int | None = None
        self._rerouted_at: deque[float] = deque(maxlen=_REROUTES_KEPT)
        self._most_subflows: dict[FlowKey, int] = {}
        self._census_at: object = None
        self._census_due = False
        self._census_turns = cycle(islice(self._declared, _CENSUS_FLOWS))
        self.ready = False
        self._take_census(_CENSUS_FLOWS)

    def connected(self, switch: str, ports_down: Iterable[int], now_s: float) -> None:
        self._poller.forget(switch)
        self.sender.connect(switch)
        down = set(ports_down)
        self._set_ports({k: k.src_port not in down for k in self._fabric.out[switch]}, now_s)
        self._finish_tick(now_s)  # it will not answer what its old connection was asked

    def disconnected(self, switch: str, now_s: float) -> None:
        log.warning("%s disconnected", self._named(switch))
        self._disconnects += 1
        self.sender.disconnect(switch)
        self._finish_tick(now_s)

    def locate(self, addresses: dict[str, str], macs: dict[str, str], now_s: float) -> None:
        """These are now the hosts' addresses, as far as they are known."""
        pipeline = self._pipeline
        news = (addresses.items() ^ pipeline.addresses.items()) | (
            macs.items() ^ pipeline.macs.items()
        )
        changed = {host for host, _ in news}
        pipeline.addresses, pipeline.macs = addresses, macs
        self.sender.readdress(changed)
        # A host that has no address has no entries, so its flows would never be seen to go idle.
        for flow in sorted(f for f in self.sender.watched if {f.src, f.dst} & changed):
            self._end(flow, now_s)
        self.sender.flush()

    def send_packet(self, switch: str, frame: bytes, port: int | None = None) -> None:
        """From a port or through the tables, once the plan as it stands is in place."""
        self.sender.hold(switch, frame, port)
        self.sender.flush()

    def barrier_reply(self, xid: int, now_s: float) -> None:
        self.sender.confirm(xid, now_s)
        self._note_rerouted(now_s)
        if self.sender.settled and not self.ready:
            self.ready = True
            log.info("all %d switches follow the plan", len(self._fabric.switches))

    def error(self, switch: str, description: str, cookie: int, now_s: float) -> None:
        """`cookie` is that of the entry that was refused, or else 0."""
        log.error("%s refused a message: %s", self._named(switch), description)
        if len(self._errors) < _ERRORS_KEPT:
            self._errors.append(f"{switch}: {description}")
        # Without its entry a flow would never go idle. This way its next packet tries again.
        match = self.sender.tables[switch].match_of(cookie)
        if isinstance(match, FlowKey) and switch == self._fabric.rack(match.src):
            self.entry_idled(switch, cookie, now_s)

    def set_missed(self, switch: str, flow_set: FlowSet, frame: bytes, now_s: float) -> None:
        self._packet_ins += 1
        self._awaiting_traffic = False
        self.sender.hold(switch, frame)
        if (switch, flow_set) not in self._scheme.plan.rules:
            self._scheme.observe(Observation(now_s, missed_sets=[(switch, flow_set)]))
        self.sender.flush()

    def packet_in(
        self,
        switch: str,
        table: int,
        frame: bytes,
        now_s: float,
        hosts: dict[str, str] | None = None,
    ) -> None:
        """In a foreign network, `hosts` has those that stand for its source and its destination."""
        self._packet_ins += 1
        self._awaiting_traffic = False
        parsed = parse_frame(frame, hosts or self._hosts_by_ip)
        if parsed and self._fabric.rack(parsed[0].src) != switch:
            parsed = None  # not from the host that it names
        if table == Table.ADMIT:  # only a copy: the packet itself went on
            if parsed and parsed[1] & (FIN | RST):
                self._close(parsed[0], now_s)
            if parsed and parsed[1] & RST:  # which ends both directions
                self._close(parsed[0].reversed(), now_s)
            return
        self.sender.hold(switch, frame)
        if parsed:
            flow, flags = parsed
            if flags & SYN:
                self._closed_s.pop(flow, None)
            straggler = now_s - self._closed_s.get(flow, -math.inf) < _CLOSED_S
            if flow not in self.sender.watched and not straggler:
                self.sender.watch(flow, True)
                shown = self._named(str(flow))
                if hosts:
                    src, dst = hosts
                    self._pipeline.ends[flow] = src, dst
                    shown = str(flow._replace(src=src, dst=dst))
                log.info("new flow %s", shown)
                new = self._declared.get(flow, NewFlow(flow))
                self._scheme.observe(Observation(now_s, new_flows=(new,)))
                self._count_subflows(flow)
        self.sender.flush()

    def _close(self, flow: FlowKey, now_s: float) -> None:
        # The last ACK and any retransmission come after the FIN, and are not a new flow.
        closed_s = self._closed_s
        closed_s[flow] = now_s
        closed_s.move_to_end(flow)
        while now_s - next(iter(closed_s.values())) > _CLOSED_S:
            closed_s.popitem(last=False)
        self._end(flow, now_s)

    def entry_idled(self, switch: str, cookie: int, now_s: float) -> None:
        match = self.sender.tables[switch].match_of(cookie)
        if match:
            self.sender.tables[switch].expired(match)
        if isinstance(match, FlowKey):
            self._end(match, now_s)
        elif isinstance(match, FlowSet):
            self._observe(Observation(now_s, idle_sets=[(switch, match)]))

    def _end(self, flow: FlowKey, now_s: float) -> None:
        if flow in self.sender.watched:
            self.sender.watch(flow, False)
            self._pipeline.ends.pop(flow, None)
            self._observe(Observation(now_s, ended_flows=(flow,)))

    def port_status(self, switch: str, port: int, up: bool, now_s: float) -> None:
        self._set_ports({k: up for k in self._fabric.out[switch] if k.src_port == port}, now_s)

    def _set_ports(self, ports: Mapping[Link, bool], now_s: float) -> None:
        self._links.report(ports, now_s)
        if changes := self._links.changes(self.sender.dark, now_s):
            self._rerouting, self._answer_batch = True, None
            self._observe(Observation(now_s, link_changes=changes))
            self._note_rerouted(now_s)

    def _note_rerouted(self, now_s: float) -> None:
        """Under a stream of new flows, there may always be a later batch on its way."""
        sender, batch = self.sender, self._answer_batch
        if batch and (sender.settled or (sender.batches > batch and sender.has_all)):
            self._rerouting, self._answer_batch = False, None
            self._rerouted_at.append(now_s)

    def pass_time(self, now_s: float) -> None:
        """Call this often if the scheme turns things off, or if updates are capped."""
        self._outbox.release(now_s)
        self._set_ports({}, now_s)
        if now_s >= self._scheme.alarm_s:
            self._observe(Observation(now_s))

    def tick(
        self, due_s: float, now_s: float, queues: Mapping[Link, Backlog] | None = None
    ) -> None:
        """The scheme's interval is up. It sees the tick once the switches have answered."""
        self.sender.now_s = now_s
        if self._awaiting_traffic or not (self.ready and self._scheme.wants_tick()):
            self.sender.flush()  # for unused groups whose time is up
            return
        self._ticks += 1
        if self._tick_due_s is not None:  # the last one is not done, so this one is lost
            self._late_ticks += 1
            return
        self._tick_due_s = due_s
        self._queues = queues or {}
        if self._scheme.needs.counters:
            self._poller.start_round(self._scheme.wants_flow_rates())
        self._finish_tick(now_s)

    def entry_counters(
        self, switch: str, rows: Iterable[tuple[int, int, float]], more: bool, now_s: float
    ) -> None:
        self._poller.entry_counters(switch, rows, now_s)
        self._answered(switch, more, now_s)

    def group_counters(
        self,
        switch: str,
        rows: Iterable[tuple[int, Sequence[int], float]],
        more: bool,
        now_s: float,
    ) -> None:
        self._poller.group_counters(switch, rows, now_s)
        self._answered(switch, more, now_s)

    def port_counters(
        self, switch: str, rows: Iterable[tuple[int, int]], more: bool, now_s: float
    ) -> None:
        self._poller.port_counters(switch, rows, now_s)
        self._answered(switch, more, now_s)

    def _answered(self, switch: str, more: bool, now_s: float) -> None:
        if not more:
            self._poller.answered(switch)
            self._finish_tick(now_s)

    def _finish_tick(self, now_s: float) -> None:
        if self._tick_due_s is None or self._poller.waiting:
            return
        self._late_ticks += now_s - self._tick_due_s > (self._scheme.needs.interval_s or 0) / 2
        self._tick_due_s = None
        self._observe(
            Observation(
                now_s,
                tick=True,
                flow_rates_bps=dict(self._poller.flow_rates_bps),
                link_rates_bps=self._poller.link_rates_bps,
                queues=self._queues,
            )
        )
        self._census_due = True  # not now, which would hold up the new rules' confirmations

    def _observe(self, seen: Observation) -> None:
        self._scheme.observe(seen)
        # A scheme with an alarm set is still waiting for a replacement to wake.
        if self._rerouting and not self._answer_batch and self._scheme.alarm_s == math.inf:
            self._answer_batch = self.sender.batches + 1
        self.sender.flush()

    def _take_census(self, turn: int = _CENSUS_TURN) -> None:
        """Without reports of flows, the workload's are taken to be on, and `turn` are looked at."""
        if self._census_at != self._outbox.counts["barrier"]:
            self._census_at = self._outbox.counts["barrier"]
            in_turn = islice(self._census_turns, min(turn, len(self._declared)))
            flows = self.sender.watched if self._scheme.needs.new_flows else in_turn
            for flow in islice(flows, _CENSUS_FLOWS):
                self._count_subflows(flow)

    def _count_subflows(self, flow: FlowKey) -> None:
        if self._scheme.needs.granularity is Granularity.PACKET and flow in self._declared:
            with suppress(PlanError):  # it is unreachable
                count = subflows(spread(self._fabric, self._scheme.plan, flow))
                self._most_subflows[flow] = max(count, self._most_subflows.get(flow, 1))

    def status(self) -> Status:
        if self._census_due:
            self._census_due = False
            self._take_census()
        tables = self.sender.tables.values()
        metrics = rule_metrics([each.rule_count for each in tables])
        # Only the switch knows which of a group's buckets a flow is in.
        if not any(each.had_metaflows for each in tables):
            metrics |= split_metrics(self._most_subflows.values())
        return Status(
            ready=self.ready,
            messages={**self._outbox.counts, "packet_in": self._packet_ins},
            ticks=self._ticks,
            late_ticks=self._late_ticks,
            disconnects=self._disconnects,
            errors=self._errors,
            cables_avoided=0 if self._rerouting else len(self._links.dead),
            switches_off=len(self._scheme.plan.asleep & self.sender.emptied),
            ports_off=[link.id for link in self.sender.dark],
            rerouted_at=list(self._rerouted_at),
            metrics=metrics | self._scheme.metrics(),
        )
