"""Has the processor fetch what a batch of events will touch. It changes no result.

One at a time, these reads would take most of the time on a large fabric. Each pass reads what the
one before has fetched. `x & y >> 63` is x if y is negative and else 0, without a branch to miss.
"""

from closlab.testbed.packetsim.engine import rules
from closlab.testbed.packetsim.engine.layout import prefetch, prefetch_whole
from closlab.testbed.packetsim.engine.state import DATAGRAM, FLOW_RULE, Packet, World


def look_ahead(w: World, first: int, end: int) -> None:
    for place in range(first, end):
        prefetch(w.packets, w.events[place])
    if w.setup.is_large:
        _look_further(w, first, end)
    for place in range(first, end):
        packet = w.packets[w.events[place]]
        action = w.routes[_route(w, packet)]
        prefetch(w.ports, action - 1 & ~(action >> 63))


def _look_further(w: World, first: int, end: int) -> None:
    for place in range(first, end):
        packet = w.packets[w.events[place]]
        to = w.wires[packet.link].to
        prefetch(w.routes, _route(w, packet))
        prefetch(w.connections, packet.connection & to >> 63)
        prefetch_whole(w.flows, packet.flow & to >> 63)
        prefetch(w.pins, 2 * packet.flow * w.setup.pin_width)
        if w.setup.has_flow_rules:
            prefetch(w.rules, rules.scatter(_key(packet, to)) & w.setup.rule_mask)
    for place in range(first, end):
        packet = w.packets[w.events[place]]
        to = w.wires[packet.link].to
        if w.setup.has_flow_rules:
            rule = w.rules[rules.scatter(_key(packet, to)) & w.setup.rule_mask]
            prefetch(w.ports, max(rule.action - 1, 0))
        prefetch(w.ports, (packet.link ^ 1) & to >> 63)
        c = w.connections[packet.connection & (to & packet.kind - DATAGRAM) >> 63]
        prefetch(w.segments, c.ring + (packet.seq & c.ring_mask))


def look_to_timers(w: World) -> None:
    """For the senders of UDP that are next. One of the two after the first will follow it."""
    if w.clock.timers > 2:
        flow = w.sources[w.timers[1].connection].flow
        prefetch_whole(w.flows, flow)
        prefetch(w.pins, 2 * flow * w.setup.pin_width)
        prefetch(w.sources, w.timers[2].connection)
        prefetch(w.sources, w.timers[3].connection)


def _route(w: World, packet: Packet) -> int:
    return packet.dst * w.setup.switches + max(w.wires[packet.link].to, 0)


def _key(packet: Packet, to: int) -> int:
    return rules.key_of(FLOW_RULE, max(to, 0), 2 * packet.flow) * (~packet.kind & 1)
