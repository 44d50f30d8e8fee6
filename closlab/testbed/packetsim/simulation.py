"""One simulated trial. The engine runs until the next thing on the agenda, or needs help."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

from closlab.controller.core.plan import Granularity
from closlab.controller.core.rule_stats import split_metrics
from closlab.controller.core.scheme import Scheme
from closlab.controller.core.steering import Rehash
from closlab.testbed.demands import announce
from closlab.testbed.fluid.schedule import Schedule
from closlab.testbed.packetsim import settings
from closlab.testbed.packetsim.aftermath import note_unreachable, recovery_metrics
from closlab.testbed.packetsim.agenda import Agenda
from closlab.testbed.packetsim.control import Control
from closlab.testbed.packetsim.engine.loop import Engine
from closlab.testbed.packetsim.engine.state import ENDED, NO_ROUTE, NO_SET
from closlab.testbed.packetsim.hosts import Hosts
from closlab.testbed.packetsim.network import Network
from closlab.testbed.packetsim.probes import Probes
from closlab.testbed.packetsim.readings import Readings
from closlab.testbed.packetsim.stages import Stages
from closlab.testbed.tcp import tcp_changes
from closlab.testbed.trial import Outcome, Trial, Verdict
from closlab.topologies.fabric import Link
from closlab.topologies.failures import link_changes
from closlab.traffic.flows import Delivery

# A tenth of a second or so, which is how long Ctrl-C and the progress bar may have to wait.
_EVENTS_AT_ONCE = 2_000_000
# How long the last packets get to arrive, if the scheme holds a queue for good.
_SETTLING_S, _SETTLING_HOPS = 1.0, 32


class Simulation:
    def __init__(
        self, trial: Trial, scheme: Scheme, congestion_control: str, engine: Engine
    ) -> None:
        self._trial, self._scheme, self._congestion_control = trial, scheme, congestion_control
        needs, self._agenda = scheme.needs, Agenda()
        self.network = network = Network(trial, needs, congestion_control, engine)
        self._probes = Probes(trial, trial.tells_demands(needs))
        self._hosts = Hosts(trial, [*trial.flows, *self._probes.flows], needs.subflows, network)
        declared = announce(trial, needs) + self._probes.declared
        self._control = Control(trial, scheme, declared, network, self._agenda)
        self._schedule = Schedule(trial.flows)
        self._readings = Readings(trial, scheme.plan, network)
        self._stages = Stages(trial, scheme, network, self._agenda, self._schedule.waves_s)
        self._on: dict[int, None] = {}
        # By the time of each failure, how long the scheme took to answer it; and those that wait.
        self._reroutes_s: dict[float, float] = {}
        self._unanswered_s: list[float] = []

        changes = dict(link_changes(trial.fabric, trial.outages, trial.end_s))
        self._control.begin(changes.pop(0, {}), bool(changes))
        for time_s, changed in changes.items():
            self._agenda.at(time_s, partial(self._change_links, changed))
        self._agenda.at(trial.warmup_s, self._hosts.mark)
        if trial.probes:
            start = partial(
                self._probes.start, self._hosts, self._agenda, self._control.round_trip_s
            )
            self._control.start(list(self._probes.logs), start)

    def run(self, report: Callable[[float], object] = bool) -> Outcome:
        """`report` is told the simulated time now and then."""
        trial, network, began_s = self._trial, self.network, time.perf_counter()
        while not self._step(trial.duration_s):
            report(network.now_s)
        # The drain only brings flows to their ends. The fabric's figures are those of the duration.
        self._hosts.mark()
        outcome = self._outcome()
        self._work()
        while self._is_draining() and not self._step(trial.end_s):
            report(network.now_s)
        for index in list(self._on):
            self._end(index, network.now_s, sets_off=False)
        self._settle()
        wall_s, verdict = time.perf_counter() - began_s, self._verdict()
        # A million deliveries need the room that these take.
        self._on.clear()
        self._control.close()
        network.close()

        deliveries = dict(self._hosts.deliveries())
        note_unreachable(trial, deliveries)
        probed, probes = self._probes.figures()
        metrics = outcome.metrics | self._readings.final_metrics() | self._splits(deliveries)
        metrics |= recovery_metrics(deliveries, network.world.arrays["flows"], self._reroutes_s)
        return replace(
            outcome,
            deliveries=list(deliveries.values()),
            metrics=metrics | probed | {"wall_s": wall_s},
            probes=probes,
            verdict=verdict,
        )

    def _step(self, limit_s: float) -> bool:
        """True on reaching the limit, where what is due has yet to be done."""
        network, readings = self.network, self._readings
        self._control.rouse()
        due_s = [self._agenda.next_s, self._schedule.next_s, self._scheme.alarm_s, readings.next_s]
        if self._control.is_dozing:  # a nanosecond on, lest rounding leave the timer where it is
            due_s.append(network.next_timer_s + 1e-9)
        if not network.run(max(network.now_s, min(*due_s, limit_s)), _EVENTS_AT_ONCE):
            self._attend()
            return False
        if readings.next_s <= network.now_s:
            readings.sample(self._control.messages.counts)
        if network.now_s < limit_s:
            self._work()
        return network.now_s >= limit_s

    def _attend(self) -> None:
        fabric, control = self._trial.fabric, self._control
        for kind, time_s, subject, detail, packet in self.network.notices():
            if kind == ENDED:
                self._end(subject, time_s)
            elif kind == NO_ROUTE:
                control.forwarding.route(fabric.switches[subject], fabric.hosts[detail])
            elif kind == NO_SET:
                control.miss(subject, detail, packet)
            else:
                self._probes.note(subject, detail, time_s)

    def _work(self) -> None:
        schedule, now_s = self._schedule, self.network.now_s
        self._agenda.work_until(now_s)
        if schedule.next_s <= now_s:
            for index in schedule.turns(now_s):
                self._hosts.silence(index, bool(schedule.silent[index]))
            if started := list(filter(self._admit, schedule.starts(now_s))):
                self._control.start(started, partial(self._open, started))
            self._agenda.work_until(now_s)
        if self._scheme.alarm_s <= now_s:
            self._control.sound_alarm()
        if self._scheme.needs.power:
            self._readings.note_power()
        # A scheme with an alarm set is still waiting for a replacement to wake.
        while self._unanswered_s and self._scheme.alarm_s == math.inf:
            failure_s = self._unanswered_s.pop()
            self._reroutes_s[failure_s] = now_s - failure_s

    def _admit(self, index: int) -> bool:
        trial, flow, now_s = self._trial, self._trial.flows[index], self.network.now_s
        line_bps = trial.fabric.uplink(flow.src).rate_bps
        deadline_s = flow.deadline_s(line_bps, trial.duration_s, trial.drain_s)
        if now_s >= deadline_s:
            if flow.after:  # it has missed its turn, but others need not
                self._schedule.end(index, now_s)
            return False
        self._on[index], self._hosts.began_s[index] = None, now_s
        if deadline_s < trial.end_s:
            self._agenda.at(deadline_s, partial(self._end, index, deadline_s))
        return True

    def _open(self, indices: Sequence[int]) -> None:
        for index in filter(self._on.__contains__, indices):
            self._hosts.open(index, bool(self._schedule.silent[index]))

    def _end(self, index: int, time_s: float, sets_off: bool = True) -> None:
        if index in self._on:
            del self._on[index]
            self._hosts.ended_s[index] = time_s
            self._hosts.close(index)
            if sets_off:
                self._schedule.end(index, time_s)
                self._control.end(index)

    def _change_links(self, changes: Mapping[Link, bool]) -> None:
        self._control.change_links(changes)
        if not all(changes.values()):
            now_s = self.network.now_s
            told_s = now_s + self._control.round_trip_s
            self._agenda.at(told_s, partial(self._unanswered_s.append, now_s))

    def _is_draining(self) -> bool:
        end_s = self._trial.end_s
        return self.network.now_s < end_s and bool(self._on or self._schedule.next_start_s < end_s)

    def _settle(self) -> None:
        """Let the packets on their way arrive, or the slowest would be left out of the figures."""
        network, fabric = self.network, self._trial.fabric
        self._schedule = Schedule([])
        bits = fabric.frame_bytes * 8
        hop_s = max(k.delay_s + k.queue_packets * bits / k.rate_bps for k in fabric.links)
        step_s, end_s = hop_s / 16, network.now_s + max(_SETTLING_S, _SETTLING_HOPS * hop_s)
        while not network.is_empty and network.now_s < end_s:
            if self._step(min(network.now_s + step_s, end_s)):
                self._work()
                step_s *= 2

    def _outcome(self) -> Outcome:
        trial, scheme, readings = self._trial, self._scheme, self._readings
        columns, counted = readings.series.columns, self._control.messages.known
        return Outcome(
            deliveries=(),
            links=readings.link_rows(),
            link_steps_s=readings.loads.ends_s,
            metrics=readings.duration_metrics() | self._control.metrics(),
            verdict=Verdict(),
            settings={
                "congestion_control": self._congestion_control,
                "tcp": trial.tcp,
                "tcp_changes": tcp_changes(trial.tcp, trial.sysctls),
                **settings.of(trial, self._congestion_control)._asdict(),
                "timers": scheme.timers,
                "control_delay_s": trial.control_delay_s or 0.0,
            },
            packets=True,
            stages=self._stages.closed(),
            told_demands=trial.tells_demands(scheme.needs),
            series={name: columns[name] for name in columns if counted or "messages" not in name},
        )

    def _splits(self, deliveries: Mapping[int, Delivery]) -> dict[str, float]:
        needs = self._scheme.needs
        if isinstance(needs.steering, Rehash):
            return {"rehashes": self.network.world.totals.rehashes}
        if needs.subflows == 1 and needs.granularity is not Granularity.PACKET:
            return {}
        widest = self.network.world.arrays["flows"]["widest"].tolist()
        return split_metrics([max(each.subflows, widest[i]) for i, each in deliveries.items()])

    def _verdict(self) -> Verdict:
        network, totals = self.network, self.network.world.totals
        left = network.engine.count_packets(network.world) + self._control.held_packets
        missing = totals.sent - totals.arrived - totals.dropped - left
        reasons = [
            reason
            for count, reason in (
                (missing, f"{missing:,} packets are not accounted for"),
                (
                    totals.strayed,
                    f"{totals.strayed:,} packets went round a loop or to a wrong host",
                ),
                (left, f"{left:,} packets were still held long after the last was sent"),
            )
            if count
        ]
        measured: dict[str, float] = {
            "packets_sent": totals.sent,
            "packets_arrived": totals.arrived,
            "packets_dropped": totals.dropped,
            "packets_left": left,
        }
        return Verdict(reasons, measured)
