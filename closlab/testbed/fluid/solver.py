"""Keeps max-min rates exact as flows come and go, at the cost of only the flows that it must move.

Rates are max-min fair if each flow is at its cap, or has a bottleneck: a full link on which no flow
is faster. So after a change, a *region* of flows is solved again while all others keep their rates.
Any outsider that this leaves without a bottleneck, or too fast on a full link, joins the region,
until there is none. A flow that shares no full link with the change is never touched.

These are plain loops over arrays. Python runs them until it is worth having Numba compile them.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from closlab.testbed.maxmin import Floats

Ints = NDArray[np.int32]
NONE = -1
_TIE = 1e-9


class Flows(NamedTuple):
    """By slot. Amounts are on the wire."""

    rate_bps: Floats
    size_bits: Floats
    sent_bits: Floats
    # When `sent_bits` was brought up to date.
    since_s: Floats
    stop_s: Floats
    # The earlier of its stop and, at this rate, its last bit.
    end_s: Floats


class Strands(NamedTuple):
    """A flow has one, or with multipath TCP several in a row, and each finds its own rate."""

    rate_bps: Floats
    cap_bps: Floats
    bottleneck: Ints
    # Its entries lie side by side.
    first: Ints
    length: Ints
    in_region: Ints
    # Room for lists of strands.
    region: Ints
    unsettled: Ints


class Entries(NamedTuple):
    """`link` carries `share` of `strand`. Each link's entries form a doubly linked list."""

    strand: Ints
    link: Ints
    share: Floats
    before: Ints
    after: Ints


class Links(NamedTuple):
    capacity_bps: Floats
    load_bps: Floats
    carried_bits: Floats
    since_s: Floats
    head: Ints
    # How many strands send over it, and how many have it as their bottleneck.
    senders: Ints
    holds: Ints
    # While solving: the shares of the unsettled strands, and the rate that they could all have.
    weight: Floats
    level_bps: Floats
    held_elsewhere: Ints
    # Those whose load or capacity has changed, as flags and as a list.
    is_touched: Ints
    touched: Ints


class State(NamedTuple):
    flows: Flows
    strands: Strands
    entries: Entries
    links: Links
    # The lengths of `strands.region` and `links.touched`.
    lengths: Ints


def _touch(links: Links, lengths: Ints, link: int, now_s: float) -> None:
    if not links.is_touched[link]:
        links.is_touched[link] = 1
        links.touched[lengths[1]] = link
        lengths[1] += 1
        links.carried_bits[link] += links.load_bps[link] * (now_s - links.since_s[link])
        links.since_s[link] = now_s


def _join(strands: Strands, lengths: Ints, strand: int) -> None:
    if not strands.in_region[strand]:
        strands.in_region[strand] = 1
        strands.region[lengths[0]] = strand
        lengths[0] += 1


def _lift(state: State, strand: int, now_s: float) -> None:
    """Take its rate off its links."""
    _, strands, entries, links, lengths = state
    rate_bps, first = strands.rate_bps[strand], strands.first[strand]
    for entry in range(first, first + strands.length[strand]):
        link = entries.link[entry]
        if not links.is_touched[link]:
            _touch(links, lengths, link, now_s)
        if rate_bps > 0:
            links.senders[link] -= 1
            links.load_bps[link] -= entries.share[entry] * rate_bps
            if not links.senders[link]:  # rounding must not make an idle link look used
                links.load_bps[link] = 0.0
    if strands.bottleneck[strand] != NONE:
        links.holds[strands.bottleneck[strand]] -= 1
    strands.rate_bps[strand], strands.bottleneck[strand] = 0.0, NONE


def _thread(entries: Entries, links: Links, entry: int) -> None:
    link = entries.link[entry]
    entries.before[entry], entries.after[entry] = NONE, links.head[link]
    if links.head[link] != NONE:
        entries.before[links.head[link]] = entry
    links.head[link] = entry


def _unthread(entries: Entries, links: Links, entry: int) -> None:
    before, after = entries.before[entry], entries.after[entry]
    if before == NONE:
        links.head[entries.link[entry]] = after
    else:
        entries.after[before] = after
    if after != NONE:
        entries.before[after] = before


def _is_same(entries: Entries, first: int, other: int, length: int) -> bool:
    for step in range(length):
        a, b = first + step, other + step
        if entries.link[a] != entries.link[b] or entries.share[a] != entries.share[b]:
            return False
    return True


def reroute(state: State, moved: Ints, lengths: Ints, first: int, now_s: float) -> None:
    """These strands' new entries, of these lengths, have been written from `first` on."""
    strands, entries, links = state.strands, state.entries, state.links
    for place in range(len(moved)):
        strand, length = moved[place], lengths[place]
        old = strands.first[strand]
        if length != strands.length[strand] or not _is_same(entries, old, first, length):
            _lift(state, strand, now_s)
            for entry in range(old, old + strands.length[strand]):
                _unthread(entries, links, entry)
            strands.first[strand], strands.length[strand] = first, length
            for entry in range(first, first + length):
                entries.strand[entry] = strand
                _thread(entries, links, entry)
            _join(strands, state.lengths, strand)
        first += length


def pack(state: State, into: Entries) -> None:
    """Copy the entries that are in use to the start of `into`."""
    strands, entries, links, at = state.strands, state.entries, state.links, 0
    for link in range(len(links.head)):
        links.head[link] = NONE
    for strand in range(len(strands.first)):
        first, strands.first[strand] = strands.first[strand], at
        for entry in range(first, first + strands.length[strand]):
            into.strand[at], into.link[at] = strand, entries.link[entry]
            into.share[at] = entries.share[entry]
            _thread(into, links, at)
            at += 1


def _fill(state: State, now_s: float) -> int:
    """Give the region its max-min rates in the room that outsiders leave. Returns the work done.

    A link's fair level only ever rises. So one none of whose strands has a lower level elsewhere
    is a bottleneck already, and each round settles all such links at once.
    """
    _, strands, entries, links, lengths = state
    unsettled, left, work = strands.unsettled, 0, 0
    for place in range(lengths[0]):
        strand = strands.region[place]
        _lift(state, strand, now_s)
        if strands.length[strand] and strands.cap_bps[strand] > 0:
            unsettled[left] = strand
            left += 1
    while left:
        for place in range(left):
            first = strands.first[unsettled[place]]
            for entry in range(first, first + strands.length[unsettled[place]]):
                links.weight[entries.link[entry]] += entries.share[entry]
        for place in range(left):  # each strand's offer is its least level
            strand = unsettled[place]
            offer_bps, first = strands.cap_bps[strand], strands.first[strand]
            last = first + strands.length[strand]
            for entry in range(first, last):
                link = entries.link[entry]
                if links.weight[link]:
                    room_bps = max(0.0, links.capacity_bps[link] - links.load_bps[link])
                    links.level_bps[link] = room_bps / links.weight[link]
                    links.weight[link], links.held_elsewhere[link] = 0.0, 0
                offer_bps = min(offer_bps, links.level_bps[link])
            for entry in range(first, last):
                if offer_bps * (1 + _TIE) < links.level_bps[entries.link[entry]]:
                    links.held_elsewhere[entries.link[entry]] = 1
            strands.rate_bps[strand] = offer_bps
            work += last - first
        before, left = left, 0
        for place in range(before):
            strand = unsettled[place]
            rate_bps, first = strands.rate_bps[strand], strands.first[strand]
            last, bottleneck = first + strands.length[strand], NONE
            if rate_bps < strands.cap_bps[strand]:
                for entry in range(first, last):
                    if not links.held_elsewhere[entries.link[entry]]:
                        bottleneck = entries.link[entry]
                        break
                if bottleneck == NONE:
                    unsettled[left] = strand
                    left += 1
                    continue
                strands.bottleneck[strand] = bottleneck
                links.holds[bottleneck] += 1
            for entry in range(first, last if rate_bps > 0 else first):
                links.load_bps[entries.link[entry]] += entries.share[entry] * rate_bps
                links.senders[entries.link[entry]] += 1
    return work


def _widen(state: State) -> bool:
    """Add the outsiders whose rates are no longer fair. True if there were any."""
    _, strands, entries, links, lengths = state
    solved = lengths[0]
    for place in range(lengths[1]):
        link = links.touched[place]
        spare_bps = links.capacity_bps[link] - links.load_bps[link]
        tie_bps = _TIE * links.capacity_bps[link]
        if not links.holds[link] and spare_bps >= -tie_bps:
            continue
        # Of the region's strands here: the fastest, and the slowest that this link holds back.
        fastest_bps, held_bps, entry = 0.0, math.inf, links.head[link]
        has_outsiders = False
        while entry != NONE:
            strand, entry = entries.strand[entry], entries.after[entry]
            has_outsiders |= not strands.in_region[strand]
            if strands.in_region[strand]:
                fastest_bps = max(fastest_bps, strands.rate_bps[strand])
                if strands.bottleneck[strand] == link:
                    held_bps = min(held_bps, strands.rate_bps[strand])
        entry = links.head[link] if has_outsiders else NONE
        while entry != NONE:
            strand, entry = entries.strand[entry], entries.after[entry]
            rate_bps = strands.rate_bps[strand]
            too_fast = spare_bps < -tie_bps or rate_bps > held_bps * (1 + _TIE)
            freed = spare_bps > tie_bps or fastest_bps > rate_bps * (1 + _TIE)
            if too_fast or (freed and strands.bottleneck[strand] == link):
                _join(strands, lengths, strand)
    return bool(lengths[0] > solved)


def settle(state: State, changed_strands: Ints, changed_links: Ints, now_s: float) -> int:
    """Make all rates fair again, after these caps and capacities, and any routes, have changed."""
    flows, strands, _, links, lengths = state
    for strand in changed_strands:
        _join(strands, lengths, strand)
    for link in changed_links:
        _touch(links, lengths, link, now_s)
    work = _fill(state, now_s)
    while _widen(state):
        work += _fill(state, now_s)

    each = len(strands.rate_bps) // len(flows.rate_bps)
    for place in range(lengths[0]):
        strands.in_region[strands.region[place]] = 0
        slot, rate_bps = strands.region[place] // each, 0.0
        for strand in range(slot * each, slot * each + each):
            rate_bps += strands.rate_bps[strand]
        if rate_bps != flows.rate_bps[slot]:
            flows.sent_bits[slot] += flows.rate_bps[slot] * (now_s - flows.since_s[slot])
            flows.rate_bps[slot], flows.since_s[slot] = rate_bps, now_s
            left_bits = max(0.0, flows.size_bits[slot] - flows.sent_bits[slot])
            last_s = now_s + left_bits / rate_bps if rate_bps > 0 else math.inf
            flows.end_s[slot] = min(flows.stop_s[slot], last_s)
    for place in range(lengths[1]):
        links.is_touched[links.touched[place]] = 0
    lengths[0] = lengths[1] = 0
    return work


class Solver(NamedTuple):
    reroute: Callable[[State, Ints, Ints, int, float], None]
    pack: Callable[[State, Entries], None]
    settle: Callable[[State, Ints, Ints, float], int]


INTERPRETED = Solver(reroute, pack, settle)


def _direct(dispatcher: Any) -> Any:
    """Finding the types of a `State` takes longer than solving. They are always the same."""
    entry = None

    def call(*args: object) -> Any:
        nonlocal entry
        entry = entry or dispatcher.compile(tuple(map(dispatcher.typeof_pyval, args)))
        return entry(*args)

    return call


@cache
def compiled() -> Solver:
    """The same, with the same results. It takes a second to load, and several the first time."""
    import numba
    from numba.extending import register_jitable

    # Nothing here allocates, and counting references to the arrays would take most of the time.
    options: dict[str, Any] = {"_nrt": False}
    for helper in (_touch, _join, _lift, _thread, _unthread, _is_same, _fill, _widen):
        register_jitable(forceinline=True, **options)(helper)
    try:
        return Solver(*(_direct(numba.njit(cache=True, **options)(each)) for each in INTERPRETED))
    except RuntimeError:  # there is no folder that it may cache in
        return Solver(*(_direct(numba.njit(**options)(each)) for each in INTERPRETED))
