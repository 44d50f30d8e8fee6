"""Holds back the deletion of groups, and of the entries that they lead to.

Open vSwitch caches a select group in two steps: a hash, and then a bucket. A barrier does not wait
for that cache, so a rule that is gone can still send packets to its group. If that is gone too,
they are dropped.
"""

import math
from collections import OrderedDict

from closlab.controller.openflow.wire.messages import Slot

# Open vSwitch shrinks its cache until revising all of it takes less than this.
GRACE_S = 2.0


class Retirement:
    """One switch's unused entries, oldest first."""

    def __init__(self) -> None:
        self._due_s: OrderedDict[Slot, float] = OrderedDict()

    def add(self, slot: Slot) -> None:
        self._due_s[slot] = math.inf

    def discard(self, slot: Slot) -> None:
        self._due_s.pop(slot, None)

    def start_grace(self, now_s: float) -> None:
        """The switch has confirmed the changes that left the newest ones unused."""
        for slot in reversed(self._due_s):
            if self._due_s[slot] < math.inf:
                break
            self._due_s[slot] = now_s + GRACE_S

    def take_due(self, now_s: float) -> list[Slot]:
        due = []
        while self._due_s and next(iter(self._due_s.values())) <= now_s:
            due.append(self._due_s.popitem(last=False)[0])
        return due
