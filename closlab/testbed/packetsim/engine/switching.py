"""A switch: it finds the action for a packet, in the order of `core/plan.py`, and takes it."""

from closlab.controller.core.hashing import murmur
from closlab.controller.core.plan import BUCKETS
from closlab.testbed.packetsim.engine import choices, packets, ports, rules
from closlab.testbed.packetsim.engine.calendar import schedule
from closlab.testbed.packetsim.engine.outside import draw, notify
from closlab.testbed.packetsim.engine.state import (
    ARRIVAL_RULE,
    BY_FLOW,
    BY_FLOWLET,
    DATAGRAM,
    FLOW_RULE,
    FRACTION,
    HELD,
    NO_ROUTE,
    NO_SET,
    SET_BITS,
    SET_RULE,
    SHORTEST,
    SUBFLOW,
    TO_BUCKETS,
    TO_SETS,
    VIA_RULE,
    Action,
    Packet,
    World,
)

_TCP, _UDP = 6, 17
_MOST_HOPS = 255
_ONE = 1 << 31
# Successive multiples of the golden ratio fall as evenly as any can.
_GOLDEN = 1327217885
_FLOWLET_PROBES = 8


def forward(w: World, index: int, switch: int, now_ps: int) -> None:
    packet = w.packets[index]
    came = packet.link
    if packet.label == switch + 1:
        packet.label = 0
    action = 0
    if packet.label or w.setup.has_flow_rules | w.setup.has_pins | w.setup.has_arrival_rules:
        action = _ruled(w, packet, switch, came)
    if not (action or packet.label):
        action = w.routes[packet.dst * w.setup.switches + switch]
        if not action:
            look_up_again(w, index, now_ps)
            notify(w, NO_ROUTE, now_ps, switch, packet.dst, index)
            return
    if action < 0 and w.actions[-action].kind == TO_SETS:
        sets = w.actions[-action]
        number = sets.first << SET_BITS | _hash(packet, w.switches[switch].set_seed) % sets.count
        action = _count(w, rules.key_of(SET_RULE, switch, number), packet)
        if not action and w.setup.reports_sets:
            notify(w, NO_SET, now_ps, switch, number, index)
            return
    elif action < 0 and w.actions[-action].kind == TO_BUCKETS:
        buckets, bucket = w.actions[-action], _hash(packet, 0) % BUCKETS
        w.counters[buckets.counter + bucket] += packet.size
        action = w.items[buckets.first + bucket]
    link = action - 1 if action >= 0 else _split(w, w.actions[-action], packet, came, now_ps)
    packet.hops += 1
    if link < 0:
        packets.lose_to_failure(w, index, now_ps)
    elif packet.hops == _MOST_HOPS:
        w.totals.strayed += 1
        packets.drop(w, index)
    else:
        ports.enqueue(w, link, index, now_ps)


def look_up_again(w: World, index: int, now_ps: int) -> None:
    packet = w.packets[index]
    packet.at_ps = now_ps
    packet.flags |= HELD
    schedule(w, index, now_ps)


def _ruled(w: World, packet: Packet, switch: int, came: int) -> int:
    if packet.label:
        return _count(w, rules.key_of(VIA_RULE, switch, packet.label), packet)
    action, stream = 0, 2 * packet.flow + (packet.kind & 1)
    if w.setup.has_flow_rules >> (packet.kind & 1) & 1 and not packet.flags & SUBFLOW:
        action = _count(w, rules.key_of(FLOW_RULE, switch, stream), packet)
    if not action and w.setup.has_pins >> (packet.kind & 1) & 1 and not packet.flags & SUBFLOW:
        action = _pinned(w, stream, switch)
    if not action and w.setup.has_arrival_rules:
        action = _count(w, rules.key_of(ARRIVAL_RULE, switch, came << 16 | packet.dst), packet)
    return action


def _pinned(w: World, stream: int, switch: int) -> int:
    """The action of its pinned path at this switch, or 0."""
    found, width = 0, w.setup.pin_width
    for place in range(stream * width, (stream + 1) * width):
        action = w.pins[place]
        found = action if w.wires[max(action - 1, 0) ^ 1].to == switch and action else found
    return found


def _count(w: World, key: int, packet: Packet) -> int:
    """The action of the rule with this key, which counts the packet; or 0."""
    rule = w.rules[rules.find(w, key)]
    if rule.action:
        w.counters[rule.counter] += packet.size
    return rule.action


def _hash(packet: Packet, seed: int) -> int:
    return murmur(packet.addresses, _UDP if packet.kind >= DATAGRAM else _TCP, packet.ports, seed)


def _split(w: World, action: Action, packet: Packet, came: int, now_ps: int) -> int:
    """Returns a link, or -1."""
    if action.kind == SHORTEST:
        if action.transit and not w.ports[came].is_from_host:
            action = w.actions[action.transit]
        if action.parts:
            slot = _hash(packet, w.switches[w.wires[came].to].hash_seed) % w.items[action.parts]
            action = w.actions[w.items[action.parts + 1 + slot]]
        if action.granularity == BY_FLOWLET:
            return _flowlet(w, action, packet, came, now_ps)
        return choices.choose(w, action, packet, came, now_ps)
    if not action.count:
        return -1
    if action.kind == BY_FLOWLET:
        return _flowlet(w, action, packet, came, now_ps)
    packet.label = action.label or packet.label
    if action.kind == BY_FLOW:
        place = _hash(packet, w.switches[w.wires[came].to].hash_seed) % action.count
    else:
        place = _deal(w, action, packet)
    return w.items[action.first + place]


def _deal(w: World, action: Action, packet: Packet) -> int:
    """Round robin, with no state. What is left of the turn numbers the packet for the next tier."""
    packet.widest = min(255, max(packet.widest, action.count))
    turn = packet.turn
    if not (action.weights or packet.flags & FRACTION):
        packet.turn = turn // action.count
        return turn % action.count
    if not packet.flags & FRACTION:
        turn = turn * _GOLDEN % _ONE
        packet.flags |= FRACTION
    if not action.weights:
        packet.turn = turn * action.count % _ONE
        return turn * action.count >> 31
    place = _weighted(w, action, turn)
    low = w.items[action.weights + place - 1] + 1 if place else 0
    packet.turn = ((turn - low) << 31) // (w.items[action.weights + place] + 1 - low)
    return place


def _weighted(w: World, action: Action, share: int) -> int:
    place = 0
    while share > w.items[action.weights + place]:
        place += 1
    return place


def _flowlet(w: World, action: Action, packet: Packet, came: int, now_ps: int) -> int:
    """The table is finite, as in hardware. Where it is crowded, the stalest flowlet ends early."""
    key = rules.key_of(packet.kind & 1, w.wires[came].to, packet.connection)
    start = rules.scatter(key)
    entry = w.flowlets[start & w.setup.flowlet_mask]
    for step in range(_FLOWLET_PROBES):
        other = w.flowlets[(start + step) & w.setup.flowlet_mask]
        if other.key == key or other.until_ps < entry.until_ps:
            entry = other
        if other.key == key:
            break
    is_known = entry.key == key and entry.flow == packet.flow
    if not is_known or entry.until_ps < now_ps or entry.link < 0 or entry.link == came ^ 1:
        if action.kind == SHORTEST and action.move_chance >= 0 and is_known and entry.link >= 0:
            packet.label = entry.label
            entry.link = choices.move_flowlet(w, action, packet, came, entry.link, now_ps)
        elif action.kind == SHORTEST:
            entry.link = choices.choose(w, action, packet, came, now_ps)
        else:
            share = draw(w)
            place = _weighted(w, action, share) if action.weights else share % action.count
            entry.link = w.items[action.first + place]
            packet.label = action.label or packet.label
        entry.key, entry.flow, entry.label = key, packet.flow, packet.label
    entry.until_ps = now_ps + w.setup.flowlet_gap_ps
    packet.label = entry.label
    return entry.link
