"""The connections' timers, in a heap. Each has one, for the first thing that it awaits."""

from closlab.testbed.packetsim.engine.layout import prefetch
from closlab.testbed.packetsim.engine.state import World


def wake_by(w: World, index: int, at_ps: int) -> None:
    """Wake a connection then, or sooner. So putting a timer off, as each ACK does, is free."""
    place = w.timer_places[index]
    if not place:
        w.clock.timers += 1
        _rise(w, w.clock.timers, index, at_ps)
    elif at_ps < w.timers[place].at_ps:
        _rise(w, place, index, at_ps)


def cancel(w: World, index: int) -> None:
    place, last = w.timer_places[index], w.timers[w.clock.timers]
    if place:
        w.timer_places[index] = 0
        w.clock.timers -= 1
        if place <= w.clock.timers:
            _rise(w, _sink(w, place, last.at_ps), last.connection, last.at_ps)


def _sink(w: World, place: int, at_ps: int) -> int:
    """Move a gap down past the earlier timers. Returns where it is then."""
    timers, count = w.timers, w.clock.timers
    while 2 * place <= count:
        # Three levels down. A million timers do not fit in the processor's cache.
        prefetch(timers, 8 * place)
        prefetch(timers, 8 * place + 4)
        child = 2 * place
        child += (child < count) & (timers[min(child + 1, count)].at_ps < timers[child].at_ps)
        if at_ps <= timers[child].at_ps:
            break
        _move(w, child, place)
        place = child
    return place


def _rise(w: World, place: int, index: int, at_ps: int) -> None:
    """Put a timer in the gap at `place`, or above it."""
    while place > 1 and at_ps < w.timers[place >> 1].at_ps:
        _move(w, place >> 1, place)
        place >>= 1
    w.timers[place].at_ps, w.timers[place].connection = at_ps, index
    w.timer_places[index] = place


def _move(w: World, place: int, to: int) -> None:
    w.timers[to] = w.timers[place]
    w.timer_places[w.timers[to].connection] = to
