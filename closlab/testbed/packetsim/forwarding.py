"""Keeps the simulated switches' tables and ports in step with the scheme's plan."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from operator import attrgetter

import numpy as np

from closlab.controller.core.hashing import basis, flow_hash, hash_slots
from closlab.controller.core.needs import Needs
from closlab.controller.core.plan import (
    Action,
    Arrival,
    Changes,
    Destination,
    FlowSet,
    Forward,
    Granularity,
    HashToSets,
    Match,
    Metaflow,
    Plan,
    PlanError,
    Rule,
    Shortest,
    Via,
)
from closlab.testbed.packetsim.actions import Actions
from closlab.testbed.packetsim.counters import Counters
from closlab.testbed.packetsim.engine import state
from closlab.testbed.packetsim.engine.rules import key_of
from closlab.testbed.packetsim.network import Network, power_of_two, ps
from closlab.testbed.packetsim.pins import Pins
from closlab.topologies.addresses import FlowKey
from closlab.topologies.fabric import Fabric, Link

# Actions that no rule has any more are cleared out once there are this many in all.
_LEAST_CLEARED = 200_000
_ID = attrgetter("id")


class Forwarding:
    def __init__(
        self, fabric: Fabric, plan: Plan, needs: Needs, keys: Sequence[FlowKey], network: Network
    ) -> None:
        self._fabric, self._plan, self._needs, self._keys = fabric, plan, needs, keys
        self._network, self._world = network, network.world
        self._world.resize("routes", len(fabric.hosts) * len(fabric.switches))
        self._groups: dict[int, int] = {}
        self._actions, self._most_actions = (
            Actions(fabric, self._world, self._groups),
            _LEAST_CLEARED,
        )
        self.counters = Counters(self._world)
        # The engine's key for each rule that it has.
        self._written: dict[Rule, int] = {}
        # Unless pins need counters, they are no rules.
        self._bare_pins = needs.ingress_rates or not (needs.counters and needs.interval_s)
        self._pins = Pins(self._world, 2 * len(keys))
        self._failed: set[Link] = set()
        self._paused: set[Link] = set()

    def apply(self, changes: Changes) -> None:
        plan = self._plan
        if changes.router:
            self._world.resize("routes", len(self._world.routes), keep=False)
        touched = changes.rules if self._bare_pins else dict.fromkeys(plan.touched_rules(changes))
        if self._bare_pins and changes.pins:
            self._repin(changes.pins)
        for rule in (*changes.recalled, *touched):
            self._write(rule)
        if self._actions.size > self._most_actions:
            self._rewrite()
        for link in changes.ports:
            self._set_ports((link, self._fabric.reverse(link)))
        if changed := plan.paused ^ self._paused:
            self._paused ^= changed
            # A set's order goes by addresses, and so would the result.
            ids = np.fromiter(map(_ID, changed), np.int32, len(changed))
            self._world.arrays["toggled"][: len(changed)] = np.sort(ids)
            self._network.engine.toggle_pauses(self._world, len(changed), ps(self._network.now_s))

    def fail(self, changes: Mapping[Link, bool]) -> None:
        self._failed ^= changes.keys()
        self._set_ports(changes)

    def forget_flowlets(self) -> None:
        """Or one that never pauses would keep to a path that has failed."""
        self._world.arrays["flowlets"]["key"] = 0

    def _set_ports(self, links: Iterable[Link]) -> None:
        off, failed, reverse = self._plan.powered_off, self._failed, self._fabric.reverse
        set_down, now_ps = self._network.engine.set_down, ps(self._network.now_s)
        for link in links:
            is_down = link in failed or bool(off and (link in off or reverse(link) in off))
            set_down(self._world, link.id, is_down, now_ps)

    @cached_property
    def _streams(self) -> dict[FlowKey, int]:
        return {key: 2 * index for index, key in enumerate(self._keys)}

    def _stream(self, flow: FlowKey) -> int | None:
        """A flow's data or its ACKs."""
        if (stream := self._streams.get(flow)) is not None:
            return stream
        return None if (stream := self._streams.get(flow.reversed())) is None else stream + 1

    def _key(self, switch: str, match: Match) -> int | None:
        """None if no packet could match."""
        index, setup = self._fabric.index, self._world.setup
        if isinstance(match, FlowKey):
            if (stream := self._stream(match)) is None:
                return None
            setup.has_flow_rules |= 1 << (stream & 1)
            return key_of(state.FLOW_RULE, index[switch], stream)
        if isinstance(match, FlowSet):
            group = self._groups.setdefault(match.group, len(self._groups))
            return key_of(state.SET_RULE, index[switch], group << state.SET_BITS | match.index)
        if isinstance(match, Arrival):
            setup.has_arrival_rules = 1
            return key_of(
                state.ARRIVAL_RULE, index[switch], match.link.id << 16 | index[match.host]
            )
        assert isinstance(match, Via)
        return key_of(state.VIA_RULE, index[switch], index[match.switch] + 1)

    def flow_set(self, number: int) -> FlowSet:
        group, index = divmod(number, 1 << state.SET_BITS)
        return FlowSet(list(self._groups)[group], index)

    def _repin(self, before: Mapping[FlowKey, Sequence[Link]]) -> None:
        pins = self._plan.pins
        for flow, path in before.items():
            if (stream := self._stream(flow)) is not None:
                self._pins.write(stream, pins.get(flow, ()))
            # The engine looks for a rule first, so a rule that a pin overrides takes its action.
            for link in (*path, *pins.get(flow, ())) if self._written or self._plan.rules else ():
                if (rule := (link.src, flow)) in self._written or rule in self._plan.rules:
                    self._write(rule)

    @property
    def _is_crowded(self) -> bool:
        return 2 * len(self._written) > self._world.setup.rule_mask

    def _write(self, rule: Rule) -> None:
        w, (switch, match) = self._world, rule
        if isinstance(match, Destination):
            w.routes[self._place(switch, match.host)] = 0
            return
        action = self._plan.action(switch, match)
        if action is None:
            if key := self._written.pop(rule, None):
                self._network.engine.write_rule(w, key, 0, 0)
                self.counters.forget(rule)
        elif key := self._written.get(rule) or self._key(switch, match):
            self._written[rule] = key
            if self._is_crowded:
                self._rewrite()
                return
            assert not isinstance(action, Metaflow)
            counter = self.counters.of_rule(rule, self._network.now_s) if self._counts(rule) else 0
            self._network.engine.write_rule(w, key, self._actions.number(action), counter)

    def _counts(self, rule: Rule) -> bool:
        (switch, match), needs = rule, self._needs
        if not (needs.counters and needs.interval_s):
            return False
        if isinstance(match, FlowKey):
            return not needs.ingress_rates or switch == self._fabric.rack(match.src)
        return isinstance(match, FlowSet)

    def _rewrite(self) -> None:
        """Make the tables anew, with room to spare."""
        w = self._world
        w.resize("rules", power_of_two(8 * len(self._written) + 64), keep=False)
        w.setup.rule_mask = len(w.rules) - 1
        is_cleared = self._actions.size > self._most_actions
        if is_cleared:
            self._actions = Actions(self._fabric, w, self._groups)
            w.resize("routes", len(w.routes), keep=False)
            self._most_actions = sys.maxsize
        for rule in list(self._written):
            self._write(rule)
        if is_cleared:  # routes come back as packets need them, so leave room for all
            self._most_actions = _LEAST_CLEARED + 2 * (self._actions.size + len(w.routes) // 8)

    def _place(self, switch: str, host: str) -> int:
        index = self._fabric.index
        return index[host] * len(self._fabric.switches) + index[switch]

    def route(self, switch: str, host: str, flow: FlowKey | None = None) -> None:
        """Ask the plan for this route, and for those that its packets, or the flow's, will need."""
        w, layer, pending = self._world, self._fabric.layer, [switch]
        while pending:
            switch = pending.pop()
            if not w.routes[place := self._place(switch, host)]:
                action = self._plan.action(switch, Destination(host))
                w.routes[place] = self._number(switch, host, action)
                pending += [k.dst for k in self._links(switch, action, flow) if layer[k.dst]]

    def _number(self, switch: str, host: str, action: Action | None) -> int:
        if isinstance(action, Metaflow):
            return self._actions.metaflow(action, self.counters.of_metaflow(switch, host))
        if not isinstance(action, Action):
            raise PlanError(f"{switch}'s route to {host} should be a Forward, not {action!r}")
        return self._actions.number(action)

    def _links(self, switch: str, action: Action | None, flow: FlowKey | None) -> Sequence[Link]:
        if isinstance(action, Shortest):
            return action.ways.links
        if isinstance(action, Metaflow):
            return list({link: None for bucket in action.buckets for link in bucket.links})
        if isinstance(action, HashToSets) and action.sets == 1:
            action = self._plan.rules.get((switch, FlowSet(action.group, 0)))
        if not isinstance(action, Forward):
            return ()
        if len(action.links) < 2 or action.granularity is not Granularity.FLOW:
            return action.links
        if not flow:
            return ()
        slots = hash_slots(action)
        return (action.links[slots[flow_hash(self._fabric, flow, basis(switch)) % len(slots)]],)
