"""Numbers the splits and groups, so that rules with equal ones share entries."""

from collections.abc import Hashable, Iterable
from itertools import count

from closlab.controller.openflow.wire.messages import GROUP_TABLE, Slot

_SLACK = 256


class SplitIds:
    def __init__(self) -> None:
        self._ids: dict[Hashable, int] = {}
        self._splits: dict[int, Hashable] = {}
        # No number is used twice: a switch may still hold the entries of a forgotten one.
        self._numbers = count(1)
        self._most = _SLACK

    def id_of(self, split: Hashable) -> int:
        if split not in self._ids:
            self._ids[split] = number = next(self._numbers)
            self._splits[number] = split
        return self._ids[split]

    def forget_groups(self, deleted: Iterable[Slot]) -> None:
        """Open vSwitch may have cached that a deleted group's number drops packets."""
        for slot in deleted:
            if slot.table == GROUP_TABLE:
                del self._ids[self._splits.pop(slot.priority)]

    def sweep(self, slots: Iterable[Slot]) -> None:
        """Forget the splits that have none of `slots`, each time that their number has doubled."""
        if len(self._ids) > self._most:
            used = {
                slot.priority if slot.table == GROUP_TABLE else dict(slot.fields).get("metadata")
                for slot in slots
            }
            for number in self._splits.keys() - used:
                del self._ids[self._splits.pop(number)]
            self._most = 2 * len(self._ids) + _SLACK
