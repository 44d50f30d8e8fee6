"""The scheme at work: what it is told and when, and what its answers cost.

News takes the control delay to reach the scheme, and its answer as long to return. Both are put
before the scheme here, which comes to the same and keeps the plan what the switches hold.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from closlab.controller.core.observation import NewFlow, Observation, Queues
from closlab.controller.core.plan import Changes, FlowSet, Match
from closlab.controller.core.rule_stats import rule_metrics
from closlab.controller.core.scheme import Scheme
from closlab.testbed.messages import MessageCounter, rules_by_switch
from closlab.testbed.packetsim.agenda import Agenda
from closlab.testbed.packetsim.forwarding import Forwarding
from closlab.testbed.packetsim.network import Network, ps
from closlab.testbed.series import message_metrics
from closlab.testbed.trial import Trial
from closlab.topologies.addresses import FlowKey
from closlab.topologies.fabric import Link

# Routes are proactive rules, and those that this many flows need are set up beforehand.
_ROUTED_FLOWS = 20_000
_NO_CHANGES = Changes()


class Control:
    def __init__(
        self,
        trial: Trial,
        scheme: Scheme,
        flows: Sequence[NewFlow],
        network: Network,
        agenda: Agenda,
    ) -> None:
        """`flows` is what the scheme would be told of each."""
        self._fabric, self._scheme, self._flows = trial.fabric, scheme, flows
        self._network, self._agenda = network, agenda
        self.round_trip_s = 2 * (trial.control_delay_s or 0)
        keys = [new.key for new in flows]
        self.forwarding = Forwarding(trial.fabric, scheme.plan, scheme.needs, keys, network)
        self._ports = [link for link in trial.fabric.links if trial.fabric.layer[link.src]]
        self._port_ids = np.array([link.id for link in self._ports])
        self._link_bytes = np.zeros(len(trial.fabric.links))
        # For each flow that it knows to be on: what its host had sent, and when.
        self._watched: dict[int, tuple[int, float]] = {}
        # By the rule that they wait for.
        self._held: dict[tuple[str, FlowSet], list[int]] = {}
        # The fabric is empty, and the scheme has seen that. It reads only queues, so needs no tick.
        self.is_dozing = False
        self._ticks = self._polls = self._packet_ins = 0

    @property
    def held_packets(self) -> int:
        return sum(map(len, self._held.values()))

    def begin(self, down: Mapping[Link, bool], links_will_change: bool) -> None:
        """Links that are down from the start are known before the proactive rules go out."""
        scheme, fabric = self._scheme, self._fabric
        if down:
            self.forwarding.fail(down)
            scheme.observe(Observation(0.0, link_changes=down))
        self.forwarding.apply(scheme.plan.take_changes())
        changing = links_will_change or scheme.needs.power
        self.messages = MessageCounter(fabric, scheme.plan, changing, None)
        for new in self._flows[:_ROUTED_FLOWS]:
            for key in (new.key, new.key.reversed())[: 1 + (new.key.protocol == "tcp")]:
                self.forwarding.route(fabric.rack(key.src), key.dst, key)
        if scheme.needs.tick_s:
            self._agenda.at(scheme.needs.tick_s, self._tick)

    def _tell(self, seen: Observation, then: Callable[[], object] = bool) -> None:
        self._agenda.at(seen.time_s + self.round_trip_s, partial(self._observe, seen, then))

    def _observe(self, seen: Observation, then: Callable[[], object] = bool) -> None:
        scheme, now_s = self._scheme, self._network.now_s
        scheme.observe(seen if seen.time_s == now_s else replace(seen, time_s=now_s))
        changes = scheme.plan.take_changes()
        watched: list[FlowKey] = [*(new.key for new in seen.new_flows), *seen.ended_flows]
        if watched or changes != _NO_CHANGES:
            self.messages.count(changes, watched, seen.idle_sets, now_s)
        self.forwarding.apply(changes)
        if seen.link_changes:
            self.forwarding.forget_flowlets()
        then()

    def sound_alarm(self) -> None:
        self._observe(Observation(self._network.now_s))

    def start(self, indices: Sequence[int], then: Callable[[], object]) -> None:
        """`then` lets their first packets go."""
        if not self._scheme.needs.new_flows:
            then()
            return
        now_s = self._network.now_s
        self._packet_ins += len(indices)
        self._watched |= dict.fromkeys(indices, (0, now_s + self.round_trip_s))
        self._tell(Observation(now_s, [self._flows[index] for index in indices]), then)

    def end(self, index: int) -> None:
        if self._watched.pop(index, None):
            self._tell(Observation(self._network.now_s, ended_flows=[self._flows[index].key]))

    def change_links(self, changes: Mapping[Link, bool]) -> None:
        self.forwarding.fail(changes)
        self._tell(Observation(self._network.now_s, link_changes=changes))

    def miss(self, switch: int, number: int, packet: int) -> None:
        """The packet's flow-set has no rule."""
        rule = self._fabric.switches[switch], self.forwarding.flow_set(number)
        self._packet_ins += 1
        if rule not in self._held:
            seen = Observation(self._network.now_s, missed_sets=[rule])
            self._tell(seen, partial(self._release, rule))
        self._held.setdefault(rule, []).append(packet)

    def _release(self, rule: tuple[str, FlowSet]) -> None:
        """Without a rule still, its packets are lost."""
        network = self._network
        for packet in self._held.pop(rule):
            has_rule = rule in self._scheme.plan.rules
            network.engine.release(network.world, packet, has_rule, ps(network.now_s))

    def _tick(self) -> None:
        scheme, needs, now_s = self._scheme, self._scheme.needs, self._network.now_s
        assert needs.tick_s
        self._ticks += 1
        self.is_dozing = needs.queue_lengths and not needs.counters and self._network.is_empty
        if not self.is_dozing:
            self._agenda.at((self._ticks + 1) * needs.tick_s, self._tick)
        measured = self._poll(needs.tick_s) if needs.counters else {}
        if not scheme.wants_tick():
            return
        if needs.queue_lengths:
            measured["queues"] = Queues(self._fabric, *self._network.read_queues())
        self._tell(Observation(now_s, tick=True, **measured))

    def rouse(self) -> None:
        if self.is_dozing and not self._network.is_empty:
            tick_s = self._scheme.needs.tick_s or 1
            self.is_dozing, self._ticks = False, max(self._ticks, int(self._network.now_s / tick_s))
            self._agenda.at((self._ticks + 1) * tick_s, self._tick)

    def _poll(self, interval_s: float) -> dict[str, Any]:
        """Even if the scheme wants no tick, so that each rate is of one interval."""
        scheme, now_s, counters = self._scheme, self._network.now_s, self.forwarding.counters
        before, self._link_bytes = self._link_bytes, self._network.sent_bytes()
        flows = counters.read(now_s)
        self._add_ingress_rates(flows)
        if not scheme.wants_tick():
            return {}
        links_bps = (self._link_bytes - before)[self._port_ids] * 8 / interval_s
        measured: dict[str, Any] = {
            "link_rates_bps": dict(zip(self._ports, links_bps.tolist(), strict=True)),
            "flow_rates_bps": dict(flows) if scheme.wants_flow_rates() else {},
        }
        if scheme.needs.set_idle_s:
            measured["idle_sets"] = counters.idle_sets(now_s - scheme.needs.set_idle_s)
        awake = len(self._fabric.switches) - len(scheme.plan.asleep)
        self._polls += awake + len(measured["flow_rates_bps"])
        return measured

    def _add_ingress_rates(self, rates_bps: dict[str, dict[Match, float]]) -> None:
        """A flow that it was told of is counted at its first switch, with a rule or without."""
        now_s, transfers = self._network.now_s, self._network.world.flows
        for index, (had, then_s) in self._watched.items():
            if now_s > then_s:
                key, sent = self._flows[index].key, transfers[index].wire_bytes
                rate_bps = (sent - had) * 8 / (now_s - then_s)
                rates_bps[self._fabric.rack(key.src)].setdefault(key, rate_bps)
                self._watched[index] = sent, now_s

    def close(self) -> None:
        """Let go of all that it keeps for each flow."""
        self._flows, self._watched = (), {}
        del self.forwarding

    def metrics(self) -> dict[str, float]:
        watched = [self._flows[index].key for index in self._watched]
        return {
            "polling_messages": self._polls,
            "packet_ins": self._packet_ins,
            **(message_metrics(self.messages.counts) if self.messages.known else {}),
            **rule_metrics(rules_by_switch(self._fabric, self._scheme.plan, watched)),
            **self._scheme.metrics(),
        }
