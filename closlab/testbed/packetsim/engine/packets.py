"""Making packets, and accounting for each one's end."""

from closlab.testbed.packetsim.engine.layout import highest_bit
from closlab.testbed.packetsim.engine.outside import draw
from closlab.testbed.packetsim.engine.state import (
    DATA,
    FRACTION,
    OCTAVE_BITS,
    RANDOM,
    SEQUENCE,
    TCP_HEADER_BYTES,
    Packet,
    World,
)

# More than one event can make.
SPARE_PACKETS = 64
_LARGEST_TURN = (1 << 31) - 1


def make(w: World, connection: int, kind: int, seq: int, size: int, now_ps: int) -> int:
    """One of TCP's."""
    sender, index = w.connections[connection], _blank(w, connection, kind, seq, size, now_ps)
    packet = w.packets[index]
    packet.flow, packet.flags, packet.addresses = sender.flow, sender.flags, sender.addresses
    packet.ports = sender.ports ^ (sender.echo_tag if kind & 1 else sender.tag)
    if kind & 1:
        packet.dst = sender.src
        packet.turn = sender.ack_turn = (sender.ack_turn + 1) & _LARGEST_TURN
    else:
        packet.dst = sender.dst
        packet.turn = sender.turn = (sender.turn + 1) & _LARGEST_TURN
        w.flows[sender.flow].wire_bytes += size
    _number(w, packet, sender.ports)
    return index


def make_datagram(w: World, connection: int, kind: int, seq: int, size: int, now_ps: int) -> int:
    sender, index = w.sources[connection], _blank(w, connection, kind, seq, size, now_ps)
    packet = w.packets[index]
    packet.flow, packet.flags, packet.addresses = sender.flow, 0, sender.addresses
    packet.ports, packet.dst = sender.ports, sender.dst
    packet.turn = sender.turn = (sender.turn + 1) & _LARGEST_TURN
    w.flows[sender.flow].wire_bytes += size
    _number(w, packet, sender.ports)
    return index


def _blank(w: World, connection: int, kind: int, seq: int, size: int, now_ps: int) -> int:
    clock = w.clock
    index = clock.free_packet
    if index:
        clock.free_packet = w.packets[index].link
    else:
        index = clock.fresh_packet
        clock.fresh_packet += 1
        clock.must_stop |= index + SPARE_PACKETS > clock.packet_room
    w.totals.sent += 1
    packet = w.packets[index]
    packet.born_ps, packet.seq, packet.size, packet.kind = now_ps, seq, size, kind
    packet.connection = connection
    packet.label = packet.hops = packet.widest = 0
    return index


def _number(w: World, packet: Packet, ports: int) -> None:
    """Its turn has counted packets so far."""
    if w.setup.numbering == RANDOM:
        packet.turn = draw(w)
        if w.setup.has_cells and packet.kind == DATA:
            packet.turn = _scrambled(_block(w, packet.seq) + ports + (packet.connection << 16))
        packet.flags |= FRACTION
    elif w.setup.numbering == SEQUENCE and packet.kind == DATA:
        # Its ports stand in for a random first sequence number.
        packet.turn = (_block(w, packet.seq) + ports) & _LARGEST_TURN
    elif w.setup.has_cells:
        packet.turn = packet.turn * packet.size // w.setup.block_bytes + ports


def _block(w: World, seq: int) -> int:
    return seq * (w.setup.frame_bytes - TCP_HEADER_BYTES) // w.setup.block_bytes


def _scrambled(number: int) -> int:
    """As if drawn at random, but the same for the same number."""
    for _ in range(3):
        number = ((number ^ number >> 15) & _LARGEST_TURN) * 0x2C1B3C6D & _LARGEST_TURN
    return number


def free(w: World, index: int) -> None:
    w.packets[index].link = w.clock.free_packet
    w.clock.free_packet = index


def drop(w: World, index: int) -> None:
    w.totals.dropped += 1
    free(w, index)


def lose_to_failure(w: World, index: int, now_ps: int) -> None:
    w.flows[w.packets[index].flow].hurt_ps = now_ps
    drop(w, index)


def note_data(w: World, packet: Packet, now_ps: int) -> None:
    """Measure a data packet that has arrived."""
    flow = w.flows[packet.flow]
    flow.widest = max(flow.widest, packet.widest)
    if flow.healed_ps < flow.hurt_ps <= packet.born_ps:
        flow.healed_ps = now_ps
    delay_ps = now_ps - packet.born_ps
    w.totals.data_packets += 1
    w.totals.data_delay_ps += delay_ps
    if w.setup.steady_ps <= packet.born_ps < w.setup.duration_ps:
        w.totals.longest_delay_ps = max(w.totals.longest_delay_ps, delay_ps)
        flow.steady_arrived += 1
        w.totals.delay_sum_ps += delay_ps
        shift = highest_bit(delay_ps >> OCTAVE_BITS | 1)
        w.delays[(shift << OCTAVE_BITS) + (delay_ps >> shift)] += 1
