"""The event loop, and all else that Python asks of the engine."""

from collections.abc import Callable
from typing import NamedTuple

from closlab.testbed.packetsim.engine import (
    calendar,
    choices,
    datagrams,
    outside,
    packets,
    ports,
    prefetching,
    rules,
    switching,
    timers,
)
from closlab.testbed.packetsim.engine.layout import prefetch
from closlab.testbed.packetsim.engine.state import (
    ACK,
    DATA,
    DATAGRAM,
    DEAD,
    HELD,
    NEVER,
    PARKED,
    PROBE,
    PROBED,
    SYN,
    UDP_HEADER_BYTES,
    World,
)
from closlab.testbed.packetsim.engine.tcp import acks, receiver, scoreboard, sender

_PROBE_BYTES = 60


def run(w: World, until_ps: int, most_events: int) -> bool:
    """True if it got to `until_ps`. It stops early when Python is needed."""
    clock, setup = w.clock, w.setup
    last = until_ps >> setup.bucket_bits
    while most_events > 0 and not clock.must_stop:
        slot = clock.bucket & setup.bucket_mask
        bucket = w.buckets[slot]
        place, end = bucket.first, calendar.batch_end(bucket, bucket.first)
        most_events -= 1 + end - place
        if place < end:
            prefetching.look_ahead(w, place, end)
            while place < end and not clock.must_stop:
                event, place = w.events[place], place + 1
                if event <= setup.hosts:
                    sender.resume(w, event - 1)
                else:
                    _arrive(w, event)
            bucket.first = place
        elif place:
            calendar.free_chunk(w, slot)
        elif not _between_buckets(w, last):
            clock.now_ps = until_ps
            return True
    return False


def _between_buckets(w: World, last: int) -> bool:
    """Act on a timer, or move on. False once bucket `last` is over."""
    clock, setup = w.clock, w.setup
    timer_ps = w.timers[1].at_ps if clock.timers else NEVER
    hearing_ps = clock.heard_ps + setup.hearing_ps if setup.hearing_ps else NEVER
    if not calendar.is_early(w, timer_ps):
        _expire(w, w.timers[1].connection, timer_ps)
    elif not calendar.is_early(w, hearing_ps):
        clock.heard_ps = hearing_ps
        for link in range(setup.links):
            choices.listen(w, link, hearing_ps)
    elif clock.bucket >= last:
        return False
    else:
        calendar.skip(w, min(last, min(timer_ps, hearing_ps) >> setup.bucket_bits))
    return True


def _arrive(w: World, index: int) -> None:
    packet = w.packets[index]
    wire, now_ps = w.wires[packet.link], packet.at_ps
    if calendar.is_early(w, now_ps):
        ports.put_off(w, index)
        return
    w.clock.now_ps = now_ps
    if packet.flags & HELD:
        packet.flags &= ~HELD
    elif now_ps <= wire.cut_ps:
        packets.lose_to_failure(w, index, now_ps)
        return
    else:
        w.totals.hops += 1
        w.totals.ack_hops += packet.kind & 1
        if wire.loss and outside.draw(w) < wire.loss:
            w.gauges[packet.link].drops += 1
            packets.drop(w, index)
            return
    if wire.to >= 0:
        switching.forward(w, index, wire.to, now_ps)
    elif ~wire.to == packet.dst:
        _deliver(w, index, now_ps)
    else:
        w.totals.strayed += 1
        packets.drop(w, index)


def _deliver(w: World, index: int, now_ps: int) -> None:
    packet = w.packets[index]
    if packet.kind == DATAGRAM:
        packets.note_data(w, packet, now_ps)
        w.flows[packet.flow].delivered_bytes += packet.size - UDP_HEADER_BYTES
    elif packet.kind == PROBE:
        outside.notify(w, PROBED, now_ps, packet.flow, packet.seq, packet.born_ps)
    elif w.connections[packet.connection].flow != packet.flow:
        pass  # its flow has ended
    elif packet.kind == DATA:
        packets.note_data(w, packet, now_ps)
        receiver.receive(w, packet, now_ps)
    elif packet.kind == ACK:
        acks.take(w, packet, now_ps)
    elif packet.kind == SYN:
        receiver.accept(w, packet, now_ps)
    else:
        acks.connect(w, packet, now_ps)
    w.totals.arrived += 1
    packets.free(w, index)


def _expire(w: World, index: int, now_ps: int) -> None:
    w.clock.now_ps = now_ps
    timers.cancel(w, index)
    if w.sources[index].is_open:
        prefetching.look_to_timers(w)
        datagrams.send(w, index, now_ps)
        return
    c = w.connections[index]
    if c.ack_ps <= now_ps:
        receiver.acknowledge(w, index, -1, False, now_ps)
    if 0 < c.hidden_to_ps <= now_ps:
        receiver.show_hidden(w, index, now_ps)
    sender.expire(w, index, now_ps)
    at_ps = min(c.rto_ps, c.probe_ps, c.reorder_ps, c.ack_ps, c.send_ps, c.hidden_to_ps or NEVER)
    if at_ps < NEVER:
        timers.wake_by(w, index, at_ps)


def wake(w: World, index: int, ring: int, now_ps: int) -> None:
    """Start a connection, with a ring of this length if it needs one, or let it go on."""
    if ring:
        scoreboard.resize(w, w.connections[index], ring)
    timers.wake_by(w, index, now_ps)


def close(w: World, index: int) -> None:
    timers.cancel(w, index)
    if w.sources[index].is_open:
        w.sources[index].is_open = 0
        return
    c = w.connections[index]
    scoreboard.release(w, c)
    if c.is_ready:
        sender.leave_line(w, index)
    c.flow = -1


def probe(w: World, index: int, number: int, now_ps: int) -> None:
    packet = packets.make_datagram(w, index, PROBE, number, _PROBE_BYTES, now_ps)
    ports.enqueue(w, w.sources[index].uplink, packet, now_ps)


def release(w: World, index: int, has_rule: bool, now_ps: int) -> None:
    """A packet that waited for its flow-set's rule is looked up again, or lost."""
    if has_rule:
        switching.look_up_again(w, index, now_ps)
    else:
        packets.drop(w, index)


def set_down(w: World, link: int, is_down: bool, now_ps: int) -> None:
    if is_down and not w.ports[link].is_down:
        ports.cut(w, link, now_ps)
    w.ports[link].is_down = is_down
    _rouse_host(w, link, now_ps)


def toggle_pauses(w: World, count: int, now_ps: int) -> None:
    """Of the first links in `toggled`."""
    for place in range(count):
        port = w.ports[w.toggled[place]]
        ports.pause(w, port, not port.is_paused, now_ps)
        _rouse_host(w, w.toggled[place], now_ps)


def _rouse_host(w: World, link: int, now_ps: int) -> None:
    number = ~w.wires[link ^ 1].to
    if number >= 0 and w.hosts[number].first_ready and not w.hosts[number].is_scheduled:
        w.hosts[number].is_scheduled = 1
        calendar.schedule(w, 1 + number, now_ps)


def write_rule(w: World, key: int, action: int, counter: int) -> None:
    rules.write(w, key, action, counter)


def read_queues(w: World, now_ps: int, is_sample: bool) -> None:
    """Fill in `waiting` and `waiting_bytes`."""
    is_steady = w.setup.steady_ps <= now_ps
    for link in range(w.setup.links):
        port, soon = w.ports[link], w.ports[min(link + 8, w.setup.links - 1)]
        prefetch(w.places, soon.ring + soon.first)
        ports.catch_up(w, port, now_ps)
        w.waiting[link], w.waiting_bytes[link] = port.waiting, port.waiting_bytes
        if is_sample:
            w.gauges[link].sampled += port.waiting
            w.gauges[link].longest = max(w.gauges[link].longest, port.waiting)
            w.lengths[port.waiting] += is_steady and not port.is_from_host


def count_packets(w: World) -> int:
    """Those in the links and the switches, by looking."""
    count = 0
    for slot in range(w.setup.bucket_mask + 1):
        place = w.buckets[slot].first
        while place != w.buckets[slot].end:
            if not place % calendar.CHUNK:
                place = w.events[place - calendar.CHUNK] + 1
            event, place = w.events[place], place + 1
            count += event > w.setup.hosts and w.packets[event].at_ps != DEAD
    for link in range(w.setup.links):
        port = w.ports[link]
        for ahead in range(port.waiting if port.is_paused else 0):
            count += w.packets[ports.place_of(w, port, ahead).packet].at_ps == PARKED
    return count


class Engine(NamedTuple):
    run: Callable[[World, int, int], bool]
    wake: Callable[[World, int, int, int], None]
    close: Callable[[World, int], None]
    probe: Callable[[World, int, int, int], None]
    release: Callable[[World, int, bool, int], None]
    set_down: Callable[[World, int, bool, int], None]
    toggle_pauses: Callable[[World, int, int], None]
    write_rule: Callable[[World, int, int, int], None]
    read_queues: Callable[[World, int, bool], None]
    count_packets: Callable[[World], int]


INTERPRETED = Engine(
    run,
    wake,
    close,
    probe,
    release,
    set_down,
    toggle_pauses,
    write_rule,
    read_queues,
    count_packets,
)
