"""What each switch should hold, and the messages that take it from one plan to the next."""

from collections import Counter
from itertools import count

from closlab.controller.core.plan import MARK_BITS, FlowSet, Match
from closlab.controller.openflow.pipeline.compiler import INGRESS, METAFLOW, Entries, Table
from closlab.controller.openflow.pipeline.retirement import Retirement
from closlab.controller.openflow.wire.messages import (
    WIPE,
    AddEntry,
    Change,
    DeleteByCookie,
    DeleteEntry,
    DeleteGroups,
    Entry,
    Slot,
    ToGroup,
)

_SPARE_CHOICES = 1000
_ID_BITS = 20
_ID_MASK = (1 << _ID_BITS) - 1
# The bits above these are left for the mark of ownership.
_GENERATIONS = 0b11
_GENERATION_SHIFT = _ID_BITS + 1 + MARK_BITS
INGRESS_COOKIE = INGRESS << _ID_BITS + 1


class SwitchTables:
    """One switch's entries. A cookie holds the connection's generation, the marks and an id."""

    def __init__(self, fixed: Entries, keeps_spares: bool) -> None:
        self._keeps_spares = keeps_spares
        self._spares: set[Slot] = set()
        self.entries = dict(fixed)
        self._ids = {slot: i for i, slot in enumerate(fixed, 1)}
        # Ids are used again when they run out, but not one that stands for a rule.
        ids = (i for _ in count() for i in range(len(fixed) + 1, _ID_MASK + 1))
        self._next_id = (i for i in ids if i not in self._matches)
        self._owned: dict[Match, Entries] = {}
        self._users: Counter[Slot] = Counter()
        self._matches: dict[int, Match] = {}
        self._generation = 0
        self.had_groups = self.had_metaflows = False
        self.retirement = Retirement()

    def put(self, match: Match, wanted: Entries) -> tuple[list[Change], list[DeleteEntry]]:
        """Make `wanted` the entries of one rule. Returns what to add, and what to delete after."""
        before = self._owned.pop(match, {})
        if wanted:
            self._owned[match] = wanted
        adds: list[Change] = []
        for slot, entry in wanted.items():
            self._users[slot] += 1
            self.retirement.discard(slot)
            self.had_groups |= slot.table == Table.GROUPS
            self.had_metaflows |= slot.table == Table.GROUPS and entry.marks == METAFLOW
            if slot not in self._ids:
                self._ids[slot] = next(self._next_id)
                if slot.table != Table.CHOICES:
                    self._matches[self._ids[slot]] = match
            if self.entries.get(slot) != entry:
                self.entries[slot] = entry
                adds.append(self._add(slot, entry))
        deletes = []
        for slot in reversed(before):
            self._users[slot] -= 1
            if not self._users[slot]:
                del self._users[slot]
                if slot.table == Table.CHOICES and self._spare(slot):
                    continue
                if self.had_groups and slot.table in (Table.CHOICES, Table.GROUPS):
                    self.retirement.add(slot)
                else:
                    deletes += self._remove(slot)
        return adds, deletes

    def clear_retired(self, now_s: float) -> list[DeleteEntry]:
        return [each for slot in self.retirement.take_due(now_s) for each in self._remove(slot)]

    def _remove(self, slot: Slot) -> list[DeleteEntry]:
        self._matches.pop(self._ids.pop(slot), None)
        return [] if self.entries.pop(slot, None) is None else [DeleteEntry(slot)]

    def _spare(self, slot: Slot) -> bool:
        """Keep some unused splits: a rule that changes each slot comes back to the same few."""
        # A switch removes a group's entries with the group.
        has_group = any(isinstance(step, ToGroup) for step in self.entries[slot].steps)
        if len(self._spares) < _SPARE_CHOICES and self._keeps_spares and not has_group:
            self._spares.add(slot)
        return slot in self._spares

    def recall(self, mask: int, value: int) -> DeleteByCookie:
        """The one message that removes the flow-sets whose marks match."""
        for match, entries in list(self._owned.items()):
            own = (entry for slot, entry in entries.items() if slot.table == Table.SETS)
            if isinstance(match, FlowSet) and next(own).marks & mask == value:
                self.put(match, {})
        return DeleteByCookie((value << 1 | 1) << _ID_BITS, (mask << 1 | 1) << _ID_BITS, True)

    def expired(self, match: Match) -> None:
        """The switch removed this rule's own entry by itself."""
        for slot, entry in self._owned.get(match, {}).items():
            if entry.idle_s:
                self.entries.pop(slot, None)

    def match_of(self, cookie: int) -> Match | None:
        return self._matches.get(cookie & _ID_MASK)

    def match_of_group(self, group: int) -> Match | None:
        """Of a metaflow in use. Other groups are shared among rules."""
        slot = Slot(Table.GROUPS, group, ())
        is_metaflow = slot in self._users and self.entries[slot].marks == METAFLOW
        return self.match_of(self._ids[slot]) if is_metaflow else None

    @property
    def rule_count(self) -> int:
        return len(self._owned)

    def has_rule(self, match: Match) -> bool:
        return match in self._owned

    def has_rules_in(self, table: Table) -> bool:
        return any(slot.table == table for slot in self._users)

    def resync(self) -> list[Change]:
        """Bring a switch that just connected to these entries, whatever it holds."""
        stale = self._generation << _GENERATION_SHIFT
        self._generation = self._generation % _GENERATIONS + 1
        adds = self.fill()
        # Groups cannot be overwritten.
        if not stale or self.had_groups:
            return [WIPE, DeleteGroups(), *adds]
        # Overwrite first and sweep afterwards, so that traffic keeps flowing.
        return [*adds, DeleteByCookie(stale, _GENERATIONS << _GENERATION_SHIFT)]

    def fill(self, entries: Entries | None = None) -> list[Change]:
        """For a switch whose tables are empty: its entries, or others that do the same."""
        entries = entries or self.entries
        order = sorted(entries, key=lambda slot: (-slot.table, -slot.priority))
        return [self._add(slot, entries[slot]) for slot in order]

    def _add(self, slot: Slot, entry: Entry) -> AddEntry:
        # The last bit tells flow-sets from all that a recall must leave.
        marks = entry.marks << 1 | (slot.table == Table.SETS and bool(slot.fields))
        cookie = self._generation << _GENERATION_SHIFT | marks << _ID_BITS | self._ids.get(slot, 0)
        return AddEntry(slot, entry, cookie)
