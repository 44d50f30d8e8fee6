"""Pinned paths that need no counters. There may be millions, so each is a row and not rules."""

from collections.abc import Sequence

from closlab.testbed.packetsim.engine.state import World
from closlab.topologies.fabric import Link


class Pins:
    """A stream is a flow's data or its ACKs."""

    def __init__(self, world: World, streams: int) -> None:
        self._world, self._streams = world, streams

    def write(self, stream: int, path: Sequence[Link]) -> None:
        """An empty path unpins it."""
        w, row = self._world, [link.id + 1 for link in path[1:]]
        if len(row) > w.setup.pin_width:
            self._widen(len(row))
        width = w.setup.pin_width
        w.setup.has_pins |= 1 << (stream & 1)
        w.pins[stream * width : (stream + 1) * width] = row + [0] * (width - len(row))

    def _widen(self, width: int) -> None:
        w, streams = self._world, self._streams
        before = w.arrays["pins"][: streams * (had := w.setup.pin_width)].reshape(streams, had)
        w.resize("pins", streams * width, keep=False)
        w.arrays["pins"].reshape(streams, width)[:, :had] = before
        w.setup.pin_width = width
