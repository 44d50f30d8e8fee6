"""The one path from a plan to the switches.

A batch of changes goes out in stages, and a stage waits for the barriers of the one before:
tables of waking switches, ports on, recalls, new entries from the destination backwards, held
packets, deletions, ports off. So no packet meets a half-built path. Edits made meanwhile wait for
the next batch.

A new flow's packets all wait at its first switch, so the rest of its path goes in as one stage.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence, Set
from dataclasses import replace
from itertools import count

from closlab.controller.core.plan import (
    Changes,
    Destination,
    FlowSet,
    Forward,
    HashToSets,
    Match,
    Metaflow,
    Plan,
    Rule,
    Via,
)
from closlab.controller.openflow.pipeline.compiler import Pipeline, Table, named_hosts
from closlab.controller.openflow.pipeline.outbox import Letter, Outbox
from closlab.controller.openflow.pipeline.tables import SwitchTables
from closlab.controller.openflow.wire.messages import (
    FORGET_FLOWLETS,
    WIPE,
    Barrier,
    Change,
    DeleteGroups,
    Message,
    PacketOut,
    SetPort,
)
from closlab.topologies.addresses import FlowKey
from closlab.topologies.fabric import Fabric, Link

Stage = dict[str, list[Letter]]

# Shared, so that no sender takes a late answer to an earlier one for its own.
_XIDS = count(1)
# For each switch. Beyond that packets are lost, as from any buffer.
_MOST_HELD = 4096


def _letters(messages: Iterable[Message], purpose: str) -> list[Letter]:
    return [Letter(message, purpose) for message in messages]


class Sender:
    def __init__(self, fabric: Fabric, plan: Plan, pipeline: Pipeline, outbox: Outbox) -> None:
        self._fabric = fabric
        self._plan = plan
        self._pipeline = pipeline
        self._outbox = outbox
        self.tables = {
            switch: SwitchTables(pipeline.fixed(switch), bool(pipeline.needs.packet_level()))
            for switch in fabric.switches
        }
        self.connected: set[str] = set()
        self.watched: set[FlowKey] = set()
        # Ports that are off, or are not yet known to be on again; and switches with all theirs off.
        self.dark: set[Link] = set()
        self.emptied: set[str] = set()
        self._lighting: set[Link] = set()
        self._ever_connected: set[str] = set()
        self._ever_off: set[Link] = set()
        self._redone: dict[Rule, None] = {}
        self._held: Stage = defaultdict(list)
        self._stages: deque[Stage] = deque()
        self._barriers: dict[int, str] = {}
        # The batches begun. Each begins only once the one before is confirmed.
        self.batches = 0
        # The time of the last barrier's reply or tick.
        self.now_s = 0.0
        self.flush()

    @property
    def settled(self) -> bool:
        """Every switch is connected and has confirmed all that it was sent."""
        return self.has_all and not self._barriers

    @property
    def has_all(self) -> bool:
        return len(self.connected) == len(self.tables)

    def connect(self, switch: str) -> None:
        self._forget(switch)
        self.connected.add(switch)
        purpose = "routing" if switch in self._ever_connected else "proactive"
        self._ever_connected.add(switch)
        ports = [
            SetPort(link.src_port, link not in self.dark or link in self._lighting)
            for link in self._fabric.out[switch]
            if link in self._ever_off
        ]
        entries = [WIPE] if switch in self.emptied else self.tables[switch].resync()
        self._send(switch, _letters([*entries, *ports], purpose))

    def disconnect(self, switch: str) -> None:
        self._forget(switch)
        self.flush()

    def _forget(self, switch: str) -> None:
        self.connected.discard(switch)
        self._outbox.forget(switch)
        self._barriers = {xid: owner for xid, owner in self._barriers.items() if owner != switch}
        for stage in self._stages:  # its next resync covers these
            stage[switch] = [x for x in stage.get(switch, ()) if isinstance(x.message, PacketOut)]

    def confirm(self, xid: int, now_s: float) -> None:
        self.now_s = now_s
        self._barriers.pop(xid, None)
        self.flush()

    def watch(self, flow: FlowKey, on: bool) -> None:
        """Keep an entry for `flow` at its ingress switch, whether or not the plan has one."""
        if (flow in self.watched) != on:
            self.watched ^= {flow}
            self._redone[self._fabric.rack(flow.src), flow] = None

    def readdress(self, hosts: Set[str]) -> None:
        """These hosts' addresses have changed."""
        rules: list[Rule] = [(s, Destination(h)) for h in hosts for s in self._fabric.switches]
        pinned = ((link.src, flow) for flow, path in self._plan.pins.items() for link in path[1:])
        rules += [rule for rule in (*self._plan.rules, *pinned) if hosts & {*named_hosts(rule[1])}]
        self._redone |= dict.fromkeys(rules)

    def hold(self, switch: str, frame: bytes, port: int | None = None) -> None:
        """Let a packet go on once the plan as it stands is in place."""
        if len(self._held[switch]) < _MOST_HELD:
            self._held[switch].append(Letter(PacketOut(frame, port), "packet_out"))

    def poll(self, switch: str, requests: Sequence[Message]) -> None:
        self._outbox.send_now(switch, _letters(requests, "polling"))

    def flush(self) -> None:
        while not self._barriers:
            if not self._stages:
                self._stages.extend(stage for stage in self._next_batch() if stage)
            if not self._stages:
                return
            for switch, letters in self._stages.popleft().items():
                self._send(switch, letters)

    def _send(self, switch: str, letters: list[Letter]) -> None:
        if switch not in self.connected or not letters:
            return
        if any(isinstance(letter.message, Change) for letter in letters):
            barrier = Barrier(next(_XIDS) & 0xFFFFFF)
            self._barriers[barrier.xid] = switch
            letters = [*letters, Letter(barrier, "barrier")]
        self._outbox.send(switch, letters)

    def _next_batch(self) -> list[Stage]:
        plan, fabric = self._plan, self._fabric
        changes = plan.take_changes()
        self.batches += 1
        for tables in self.tables.values():
            if tables.had_groups:
                tables.retirement.start_grace(self.now_s)
        rules = dict.fromkeys(plan.touched_rules(changes)) | self._redone
        if changes.router:
            rules |= {(s, Destination(h)): None for s in fabric.switches for h in fabric.hosts}
        held, self._held, self._redone = self._held, defaultdict(list), {}
        recalls: Stage = defaultdict(list)
        for switch, mask, value in changes.recalls:
            recalls[switch].append(Letter(self.tables[switch].recall(mask, value), "rerouting"))
        adds, deletes = self._diff(list(rules), changes)
        self._clear_retired(deletes[-1])
        self._pipeline.splits.sweep(slot for each in self.tables.values() for slot in each.entries)
        restored, ports_on, ports_off = self._power(list(changes.ports))
        # Or a flow that never pauses would keep to a dead link for ever.
        stale = fabric.switches if changes.router and self._pipeline.learns else ()
        forgotten = {switch: [Letter(FORGET_FLOWLETS, "rerouting")] for switch in stale}
        return [restored, ports_on, recalls, *adds, forgotten, held, *deletes, ports_off]

    def _diff(self, rules: list[Rule], changes: Changes) -> tuple[list[Stage], list[Stage]]:
        """Stages that add, downstream first, and stages that delete, a flow's ingress first."""
        adds: dict[float, Stage] = defaultdict(lambda: defaultdict(list))
        unused = []
        turns = self._turns(rules)
        # Shared entries are added with the first rule that needs them, so go in sending order.
        for switch, match in sorted(rules, key=turns.__getitem__):
            ingress = isinstance(match, FlowKey) and switch == self._fabric.rack(match.src)
            watch = ingress and match in self.watched
            wanted = self._pipeline.compile(switch, match, self._plan.action(switch, match), watch)
            added, deleted = self.tables[switch].put(match, wanted)
            if switch in self.emptied:  # it gets them all when it wakes
                continue
            purpose = changes.purpose(switch, match)
            if added:
                adds[turns[switch, match]][switch] += _letters(added, purpose)
            unused += [(ingress, switch, message, purpose) for message in deleted]
        deletes: list[Stage] = [defaultdict(list), defaultdict(list)]
        for ingress, switch, message, purpose in unused:
            # A later rule may have taken up a shared entry that an earlier one let go.
            if message.slot not in self.tables[switch].entries:
                first = ingress and message.slot.table == Table.FLOWS
                deletes[0 if first else 1][switch].append(Letter(message, purpose))
        return list(adds.values()), deletes

    def _clear_retired(self, stage: Stage) -> None:
        for switch, tables in self.tables.items():
            if tables.had_groups and (due := tables.clear_retired(self.now_s)):
                self._pipeline.splits.forget_groups(message.slot for message in due)
                if switch not in self.emptied:
                    stage[switch] += _letters(due, "rerouting")

    def _power(self, ports: list[Link]) -> tuple[Stage, Stage, Stage]:
        """Stages that fill waking switches' tables, turn ports on, and turn things off."""
        self.dark -= self._lighting  # the batch before is confirmed
        self._lighting = set()
        restored: Stage = {}
        on: Stage = defaultdict(list)
        off: Stage = defaultdict(list)
        for link in ports:
            if link in self._plan.powered_off:
                self._ever_off.add(link)
                self.dark.add(link)
                off[link.src].append(Letter(SetPort(link.src_port, False), "power"))
            elif link in self.dark:
                self._lighting.add(link)
                on[link.src].append(Letter(SetPort(link.src_port, True), "power"))
        for switch in off:
            if self._plan.is_dark(self._fabric.out[switch]):
                self.emptied.add(switch)
                has_sets = any(slot.table == Table.SETS for slot in self.tables[switch].entries)
                off[switch].append(Letter(replace(WIPE, skips_sets=not has_sets), "power"))
        for switch in self.emptied.intersection(on):
            self.emptied.remove(switch)
            tables = self.tables[switch]
            # A wipe leaves the groups, and they cannot be overwritten.
            leftovers = [DeleteGroups()] if tables.had_groups else []
            entries = tables.fill(self._pipeline.condensed(tables.entries))
            restored[switch] = _letters([*leftovers, *entries], "power")
        return restored, on, off

    def _turns(self, rules: list[Rule]) -> dict[Rule, float]:
        """A rule goes in only after those with lower turns."""
        turns: dict[Rule, float] = {}
        depths: dict[Rule, int] = {}
        for rule in rules:
            switch, match = rule
            if isinstance(match, FlowKey) and match in self.watched:
                ingress = self._fabric.rack(match.src)
                if not self.tables[ingress].has_rule(match):
                    turns[rule] = math.inf if switch == ingress else 0
                    continue
            turns[rule] = self._depth(rule, depths)
        return turns

    def _depth(self, rule: Rule, depths: dict[Rule, int]) -> int:
        """How many rules the longest way on from this one passes."""
        if rule not in depths:
            depths[rule] = 0  # ends the recursion if the plan loops
            onward = (1 + self._depth(after, depths) for after in self._onward(*rule))
            depths[rule] = max(onward, default=0)
        return depths[rule]

    def _onward(self, switch: str, match: Match) -> list[Rule]:
        action = self._plan.action(switch, match)
        if isinstance(action, HashToSets):
            return [(switch, FlowSet(action.group, index)) for index in range(action.sets)]
        if isinstance(action, Metaflow):
            action = Forward(tuple({k: None for bucket in action.buckets for k in bucket.links}))
        if isinstance(action, Forward):
            after = Via(action.via) if action.via else match
            return [(link.dst, after) for link in action.links if self._fabric.layer[link.dst] > 0]
        return [(switch, Destination(match.dst))] if isinstance(match, FlowKey) else []
