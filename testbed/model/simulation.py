"""The flow-level model: flows are fluid, and always have their max-min rates on the plan's routes.

Time jumps from event to event: a flow's start or end, a tick, a link going down or coming up. The
scheme sees each event and edits its plan at once, exactly as it would for the OpenFlow driver.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from controller.census import rule_metrics, split_metrics
from controller.observation import Observation
from controller.plan import Match
from controller.schemes.base import Scheme
from testbed.maxmin import Floats, Indices
from testbed.model import counters
from testbed.model.delay import estimate_delay_s
from testbed.model.forwarding import Forwarding
from testbed.model.history import History
from testbed.model.schedule import Schedule
from testbed.reference import STALE_SHARE, FlowArrays, announce
from testbed.series import message_metrics
from testbed.trial import Outcome, Trial, Verdict
from topologies.fabric import Link
from topologies.failures import link_changes
from traffic.flows import Delivery

# Events that are handled together lie within this share of the trial.
_BATCH_WINDOW = 0.001
_MOST_STAGES = 20


class Simulation:
    def __init__(self, trial: Trial, scheme: Scheme) -> None:
        self._trial, self._scheme = trial, scheme
        self._fabric = fabric = trial.fabric
        flows = trial.flows
        self._declared = announce(trial, scheme.needs) if scheme.needs.new_flows else []
        self._keys = [new.key for new in self._declared] or [flow.key for flow in flows]
        self._arrays = FlowArrays(fabric, flows)
        self._schedule = Schedule(flows)
        self._fixed_rates = all(flow.rate_share and not flow.pauses_s for flow in flows)
        self._link_changes = deque(link_changes(fabric, trial.outages, trial.duration_s))

        self.now_s = 0.0
        self._forwarding = Forwarding(trial, scheme, self._keys, self._schedule)
        self.table, self.capacity_bps = self._forwarding.table, self._forwarding.capacity_bps
        self._counters: counters.RuleCounters | None = None
        # In the order of `table.active`, on the wire.
        self.rates_bps: Floats = np.empty(0)
        self._history = History(trial, scheme, self._forwarding)

        # By index in the workload. Bytes are payload.
        self._began_s = np.full(len(flows), math.inf)
        self._ended_s = np.minimum([flow.stop_s for flow in flows], float(trial.duration_s))
        self._sizes = np.array([flow.size_bytes or math.inf for flow in flows], dtype=float)
        self._sent = np.zeros(len(flows))
        self._sent_in_warmup = self._sent
        self._link_bytes = np.zeros(len(fabric.links))

        self._ticks = self._polls = 0
        self._at_last_tick = self._sent.copy(), self._link_bytes.copy()
        waves_s = self._schedule.waves_s
        self._stage_ends_s = set(waves_s[1:]) if len(waves_s) <= _MOST_STAGES else set()
        self._stages: list[dict[str, float]] = []

    def run(self) -> Outcome:
        trial, scheme = self._trial, self._scheme
        # Links that are down from the start are known before the proactive rules go out.
        if self._link_changes and self._link_changes[0][0] == 0:
            scheme.observe(Observation(0.0, link_changes=self._change_links()))
        self._forwarding.begin(bool(self._link_changes))
        ended: list[int] = []
        while self.now_s < trial.duration_s:
            if self.now_s == trial.warmup_s:
                self._sent_in_warmup = self._sent.copy()
            self.react(ended)
            ended = self._advance()
            if self.now_s in self._stage_ends_s or (
                self._stages and self.now_s == trial.duration_s
            ):
                self._stages.append({"time_s": self.now_s, **self._gauges()})
        return self._outcome()

    def react(self, ended: list[int]) -> None:
        """Handle all that is due now, and work out the new rates."""
        scheme, now_s = self._scheme, self.now_s
        self._forwarding.end(ended)
        for index in ended:
            self._counters = None
            self._schedule.end(index, float(self._ended_s[index]))
        due = self._link_changes and self._link_changes[0][0] <= now_s
        changed_links = self._change_links() if due else {}
        measured = self._tick() if self._next_tick_s() <= now_s else {}
        started, turned = self._admit(), self._schedule.turn(now_s)

        told = scheme.needs.new_flows
        new_flows = [self._declared[index] for index in started] if told else []
        ended_flows = [self._keys[index] for index in ended] if told else []
        seen = Observation(now_s, new_flows, ended_flows, link_changes=changed_links, **measured)
        if new_flows or ended_flows or changed_links or measured or scheme.alarm_s <= now_s:
            scheme.observe(seen)
        if rerouted := self._forwarding.follow(seen, started):
            self._counters = None
        if rerouted or ended or turned or changed_links:
            self.rates_bps = self.table.rates(self.capacity_bps, self._caps_bps(self.table.active))

    def _caps_bps(self, flows: Indices) -> Floats:
        return np.where(self._schedule.silent[flows], 0.0, self._arrays.caps_bps[flows])

    def _admit(self) -> list[int]:
        started = []
        for start_s, index in self._schedule.starts(self.now_s):
            # Waiting for a batch of events must not add to a completion time.
            start_s = self.now_s if self._sizes[index] < math.inf else start_s
            if start_s < self._ended_s[index]:
                self._began_s[index] = start_s
                started.append(index)
        return started

    def _change_links(self) -> Mapping[Link, bool]:
        _, changes = self._link_changes.popleft()
        self._forwarding.change_links(changes)
        return changes

    def _next_tick_s(self) -> float:
        return (self._ticks + 1) * (self._scheme.needs.interval_s or math.inf)

    def _tick(self) -> dict[str, Any]:
        """The parts of an observation that polling gives."""
        self._ticks += 1
        scheme, fabric = self._scheme, self._fabric
        sent, link_bytes = self._at_last_tick
        self._at_last_tick = self._sent.copy(), self._link_bytes.copy()
        if not scheme.wants_tick():
            return {}
        interval_s = scheme.needs.interval_s or math.inf
        links = counters.link_rates_bps(fabric, (self._link_bytes - link_bytes) * 8 / interval_s)
        measured: dict[str, Any] = {"tick": True, "link_rates_bps": links}
        bits = (self._sent - sent) * 8 / self._arrays.efficiency
        flows: dict[str, dict[Match, float]] = {}
        if sets := self._forwarding.sets:
            sending = self.table.active[~self._schedule.silent[self.table.active]]
            idle_s = scheme.needs.set_idle_s
            flows, measured["idle_sets"] = sets.poll(bits / interval_s, sending, self.now_s, idle_s)
        elif scheme.wants_flow_rates():
            self._counters = self._counters or counters.RuleCounters(
                fabric, scheme.plan, self.table, self._keys, scheme.needs.new_flows
            )
            ages_s = np.clip(self.now_s - self._began_s, 1e-12, interval_s)
            flows = self._counters.rates_bps(bits / ages_s)
        self._polls += len(fabric.switches) - len(scheme.plan.asleep) + len(flows)
        return measured | {"flow_rates_bps": flows}

    def _advance(self) -> list[int]:
        """Let the flows run until the next events. Returns those that ended."""
        active = self.table.active
        bytes_per_s = self.rates_bps * self._arrays.efficiency[active] / 8
        left = self._sizes[active] - self._sent[active]
        with np.errstate(divide="ignore"):
            finishes_s = self.now_s + left / bytes_per_s
        ends_s = np.minimum(finishes_s, self._ended_s[active])
        next_s = self._next_time_s(ends_s)

        finished = (finishes_s <= next_s) & (finishes_s == ends_s)
        elapsed_s = np.clip(ends_s, self.now_s, next_s) - self.now_s
        sent = np.where(finished, left, np.minimum(bytes_per_s * elapsed_s, left))
        self._sent[active] += sent
        carried = self.table.per_link(sent / self._arrays.efficiency[active])
        self._link_bytes += carried
        if self._scheme.needs.power:
            caps_bps = self._caps_bps(active)
            fixed = caps_bps < math.inf
            rates_bps = np.stack([caps_bps[fixed], (caps_bps - self.rates_bps)[fixed]])
            self._history.wanted_and_unserved += rates_bps @ elapsed_s[fixed]
        finished |= sent >= left
        self._sent[active[finished]] = self._sizes[active[finished]]
        self._ended_s[active[finished]] = np.minimum(ends_s[finished], next_s)
        self.now_s = next_s
        tick = next_s in (self._next_tick_s(), self._trial.duration_s)
        self._history.record(next_s, self._link_bytes, carried, tick)
        ended: list[int] = active[finished | (ends_s <= next_s)].tolist()
        return ended

    def _next_time_s(self, ends_s: Floats) -> float:
        """The next event; or among many flows, the last of the next few."""
        trial = self._trial
        fixed_s = min(
            trial.warmup_s if self.now_s < trial.warmup_s else trial.duration_s,
            self._link_changes[0][0] if self._link_changes else math.inf,
            self._next_tick_s(),
            self._scheme.alarm_s,
            *(time_s for time_s in self._stage_ends_s if time_s > self.now_s),
        )
        first_s = min(ends_s.min(initial=fixed_s), self._schedule.next_s)
        last_s = min(first_s + _BATCH_WINDOW * trial.duration_s, fixed_s)
        batch = int(STALE_SHARE * len(ends_s))
        if batch > 1 and first_s < fixed_s:
            times_s = np.concatenate([ends_s[ends_s <= last_s], self._schedule.peek(batch, last_s)])
            first_s = np.sort(times_s)[:batch][-1]
        return max(self.now_s, float(first_s))

    def _gauges(self) -> dict[str, float]:
        """The scheme's figures so far, and the state of the links if all rates are fixed."""
        gauges = self._scheme.metrics()
        demands_bps = self._caps_bps(self.table.active)
        if self.rates_bps.any() and self._fixed_rates:
            up = self.capacity_bps > 0
            loads = self.table.per_link(demands_bps)[up] / self.capacity_bps[up]
            carried_bps = self.table.per_link(self.rates_bps)
            gauges |= {
                "offered_load": float(demands_bps.sum() / self._arrays.host_rates_bps.sum()),
                "max_link_load": float(loads.max()),
                "delay_estimate_s": estimate_delay_s(
                    self._fabric, carried_bps, self.rates_bps.sum()
                ),
            }
        return gauges

    def _outcome(self) -> Outcome:
        metrics: dict[str, float] = {"polling_messages": self._polls}
        forwarding, history = self._forwarding, self._history
        if forwarding.messages.known:
            metrics |= message_metrics(forwarding.messages.counts)
        watched = forwarding.on if self._scheme.needs.new_flows else ()
        metrics |= rule_metrics(counters.rules_by_switch(self._fabric, self._scheme.plan, watched))
        metrics |= split_metrics(forwarding.most_subflows.values()) | history.series.metrics()
        wanted, unserved = history.wanted_and_unserved.tolist()
        if wanted:
            metrics["unserved_ratio"] = unserved / wanted
        return Outcome(
            deliveries=self._deliveries(),
            links=[
                {"bytes": round(count), **loads}
                for count, loads in zip(
                    self._link_bytes.tolist(), history.loads.rows(), strict=True
                )
            ],
            metrics=metrics | self._gauges(),
            verdict=Verdict(),
            settings={"timers": self._scheme.timers} if self._scheme.timers else {},
            stages=self._stages,
            told_demands=self._trial.tells_demands(self._scheme.needs),
            series=history.columns(),
            link_steps_s=history.loads.ends_s,
        )

    def _deliveries(self) -> Sequence[Delivery]:
        warmup_s, deliveries = self._trial.warmup_s, []
        columns = (self._began_s, self._ended_s, self._sent_in_warmup, self._sent)
        rows = zip(self._trial.flows, *(column.tolist() for column in columns), strict=True)
        for index, (flow, began_s, ended_s, early, total) in enumerate(rows):
            if began_s < ended_s:
                # Only these points are ever asked for.
                times_s, totals = [began_s, ended_s], [0.0, total]
                if began_s < warmup_s < ended_s:
                    times_s.insert(1, warmup_s)
                    totals.insert(1, early)
                delivery = Delivery(flow, began_s, ended_s, times_s, totals)
                delivery.finished = total == flow.size_bytes and flow.protocol == "tcp"
                delivery.unreachable = index in self._forwarding.unreachable
                deliveries.append(delivery)
        return deliveries
