"""All that the engine knows. Times are in picoseconds, and TCP counts in whole segments.

Links, hosts and flows go by their own numbers. In the other tables, index 0 means none.
"""

from closlab.testbed.packetsim.engine.layout import (
    F32,
    F64,
    I32,
    I64,
    U8,
    U16,
    U32,
    Memory,
    Record,
    Table,
)

PS_PER_S = 10**12
MS = 10**9
NEVER = 1 << 62
# In place of a packet's time. It waits at a paused port, and has left the calendar; or it has been
# dropped from a queue, and is to be freed when the calendar comes to it.
PARKED, DEAD = NEVER + 1, NEVER + 2
# Ethernet, IP and TCP with timestamps, which is also an ACK's size; and the same with UDP.
TCP_HEADER_BYTES, UDP_HEADER_BYTES = 66, 42
# A flow-set's number is its group, and then its index in this many bits.
SET_BITS = 24
BREAK_BITS = 20
# The histogram of delays divides each octave evenly, by this many bits.
DELAY_BINS, OCTAVE_BITS = 4096, 6

# Kinds of packet. The odd ones go from a flow's receiver to its sender.
DATA, ACK, SYN, SYN_ACK, DATAGRAM, PROBE = 0, 1, 2, 3, 4, 6
# A packet's flags. With FRACTION, its `turn` is a share of 2**31 and not a count. HELD is at a
# switch, to be looked up again.
ECT, CE, ECE, ACK_NOW, DUPLICATE, FRACTION, SUBFLOW, HELD = (1 << bit for bit in range(8))
# A segment's flags.
SACKED, LOST, RESENT, EVER_RESENT, RECEIVED, MARKED = (1 << bit for bit in range(6))
# What a connection is doing. REDUCING follows an ECN mark, and RESTARTING a timeout.
OPEN, REDUCING, RECOVERING, RESTARTING, CONNECTING = range(5)
RENO, CUBIC, DCTCP = range(3)
COUNTER, SEQUENCE, RANDOM = range(3)
UNSTEERED, REHASHING, RECYCLING = range(3)
# Kinds of action; and of rule, as the low bits of its key.
BY_FLOW, BY_FLOWLET, BY_PACKET, TO_SETS, TO_BUCKETS, SHORTEST = range(6)
FLOW_RULE, SET_RULE, ARRIVAL_RULE, VIA_RULE = range(4)
# What Python is told.
ENDED, NO_ROUTE, NO_SET, PROBED = range(4)


class Packet(Record):
    # When it reaches the far end of `link`.
    at_ps: I64
    # When its sender sent it. An ACK echoes that of the packet that called for it.
    born_ps: I64
    # In an ACK, the next segment that is expected.
    seq: I64
    # For a free packet, the next.
    link: I32
    connection: I32
    flow: I32
    dst: I32
    # Its part in a split by packet.
    turn: I32
    # In an ACK: how far past `seq` the segment just received is, and which of the 16 before are in.
    sacked: I32
    # As switches hash them.
    addresses: U32
    ports: U16
    sacked_before: U16
    size: U16
    # One more than the switch that it is labelled for.
    label: U16
    kind: U8
    flags: U8
    hops: U8
    # The most links that any switch could have dealt it to.
    widest: U8


class Port(Record):
    """A link's near end. It fills one line of the processor's cache, as a packet does."""

    # When it will have sent all that it holds, and when the first that waits will start.
    free_ps: I64
    next_ps: I64
    delay_ps: I64
    taken_bytes: I64
    byte_ps: F32
    # Its queue is a ring of `limit` `Place`s.
    ring: I32
    first: I32
    waiting: I32
    waiting_bytes: I32
    limit: I32
    mark_above: I32
    waiting_segments: U8
    is_paused: U8
    is_down: U8
    is_from_host: U8


class Place(Record):
    """In a queue."""

    start_ps: I64
    packet: I32
    size: U16
    is_segment: U8


class Wire(Record):
    """A link's far end."""

    # The switch there, or for a host the complement of its number.
    to: I32
    # A share of 2**31.
    loss: I32
    # What is due by then was on the link as it failed.
    cut_ps: I64


class Gauge(Record):
    """What is seldom needed of a link."""

    drops: I64
    # The packets that have wanted the queue's last place since it came free.
    rivals: I64
    # Its queue as other switches last heard of it.
    heard: I32
    heard_bytes: I32
    # Over the samples of this step of the series.
    sampled: I64
    longest: I64


class Switch(Record):
    hash_seed: I32
    set_seed: I32


class Host(Record):
    uplink: I32
    # The connections that wait to send a segment.
    first_ready: I32
    last_ready: I32
    is_scheduled: I32


class Transfer(Record):
    """A flow. Its bytes are payload, except `wire_bytes`."""

    unsent_bytes: I64
    delivered_bytes: I64
    size_bytes: I64
    wire_bytes: I64
    # If it has a rate: when its next packet is due, and the time between full packets.
    due_ps: F64
    gap_ps: F64
    # When a failure last cost it a packet, and when data sent after that first arrived.
    hurt_ps: I64
    healed_ps: I64
    # Open-loop packets: the mean number in a burst.
    burst: F64
    # If set, a burst is Poisson at this many times the mean rate, and not back to back.
    peak: F64
    # Its packets that were born in the steady state, and those of them that have arrived.
    steady_sent: I64
    steady_arrived: I64
    retransmits: I32
    # If set, its packets' sizes are uniform from this to a full one's.
    least_bytes: I32
    # The first of its subflows, which form a ring.
    connection: I32
    widest: U8
    is_silent: U8


class Source(Record):
    """A sender of UDP. It takes a connection's number, but little of its room."""

    is_open: I32
    flow: I32
    uplink: I32
    dst: I32
    addresses: U32
    ports: U32
    turn: I64


class Connection(Record):
    """Both ends of a TCP connection or a subflow."""

    # The first segment that is not acknowledged, and the first not sent.
    una: I64
    nxt: I64
    # The receiver's next segment in order, and one past the highest that it has.
    expected: I64
    highest_received: I64
    # Its `Segment`s are a ring of a power of two.
    ring: I32
    ring_mask: I32
    flow: I32
    src: I32
    dst: I32
    addresses: U32
    ports: U16
    # What its packets' flags start as.
    flags: U8
    state: U8
    # Of the segments from `una` to `nxt`, those that have each flag.
    sacked: I32
    lost: I32
    resent: I32
    cwnd: F64
    ssthresh: F64
    srtt_ps: I64
    rttvar_ps: I64
    min_rtt_ps: I64
    # Its timers.
    rto_ps: I64
    probe_ps: I64
    reorder_ps: I64
    ack_ps: I64
    send_ps: I64
    next_ready: I32
    next_subflow: I32
    turn: I32
    ack_turn: I32
    # The one segment that is not full, and its payload.
    short_bytes: I32
    short_seq: I64
    # The window has been what held it back, up to this segment.
    limited_to: I64
    is_ready: U8
    may_probe: U8
    has_probed: U8
    backoff: U8
    # The receiver: segments not yet acknowledged, ACKs still to send at once, and the last mark.
    unacked: U8
    quick_acks: U8
    saw_mark: U8
    # RACK (RFC 8985): the latest-sent segment to have arrived, and how much reordering it bears.
    saw_reordering: U8
    rack_sent_ps: I64
    rack_seq: I64
    rack_rtt_ps: I64
    highest_sacked: I64
    patience: I32
    patience_lasts: I32
    patience_seq: I64
    echo_ps: I64
    # Where to look next for a loss and for a segment to send again; and the oldest of those sent.
    scanned: I64
    resend_from: I64
    oldest_resent_ps: I64
    # A reduction lasts until this is acknowledged, and paces itself by these (RFC 6937).
    recover: I64
    prior_cwnd: F64
    reduction_delivered: I32
    reduction_sent: I32
    # For undoing a needless one. The first is 0 if there is none to undo.
    undo_cwnd: F64
    undo_ssthresh: F64
    undo_from: I64
    first_resent_ps: I64
    unconfirmed_resends: I64
    # The round trip under way.
    round_end: I64
    round_ps: I64
    last_ack_ps: I64
    round_acked: I32
    round_marked: I32
    alpha: F64
    # CUBIC (RFC 9438).
    epoch_ps: I64
    peak: F64
    origin: F64
    plateau_s: F64
    reno_cwnd: F64
    # Steering. The sender's tag, the last that the receiver saw, and the end of a pause or freeze.
    tag: U16
    echo_tag: U16
    congested: I32
    steer_from_ps: I64
    # Its ring in `World.tags`: where the next goes, and how many are there, and unspent.
    tag_end: I32
    tags_kept: I32
    tags_unspent: I32
    tags_to_draw: I32
    # The receiver hides a cell that came early until then. 0: it hides none.
    hidden_to_ps: I64
    # TCP knows of the gaps below this segment.
    shown_to: I64


class Segment(Record):
    sent_ps: I64
    flags: I64


class Bucket(Record):
    """Places in `World.events`."""

    first: I32
    end: I32


class Timer(Record):
    at_ps: I64
    connection: I64


class Rule(Record):
    key: I64
    # As in `World.routes`.
    action: I32
    counter: I32


class Action(Record):
    """`first`, `weights` and `detours` are places in `World.items`."""

    kind: I32
    # Its links, or its buckets' actions. For TO_SETS, their group; for SHORTEST, `Ways`.
    first: I32
    count: I32
    # For each link, the end of its share of 2**31.
    weights: I32
    label: I32
    # The first of its buckets' counters.
    counter: I32
    # SHORTEST. `count` is of its detours.
    granularity: I32
    detours: I32
    detour_from: I32
    detour_up_to: I32
    transit: I32
    top_level: I32
    levels_per_ps: F64
    in_bytes: I32
    # A place in `World.items`, where shares of 2**BREAK_BITS follow their count.
    breaks: I32
    # Likewise, the rows of the actions that flows are hashed to.
    parts: I32
    sample: I32
    # One more than the link that it took last.
    last: I32
    # A share of 2**31, or -1 if a flowlet always chooses afresh.
    move_chance: I64


class Ways(Record):
    links: I32
    beyond: I32
    count: I32
    label: I32
    onward: I32


class Flowlet(Record):
    key: I64
    until_ps: I64
    # A connection's number is used again.
    flow: I32
    link: I32
    label: I32


class Notice(Record):
    kind: I64
    time_ps: I64
    # A flow or a switch; then a host, a set or a probe's number; and a packet or its birth.
    subject: I64
    detail: I64
    packet: I64


class Setup(Record):
    links: I64
    hosts: I64
    switches: I64
    # A bucket of the calendar lasts 2 to this power.
    bucket_bits: I64
    bucket_mask: I64
    is_large: I64
    frame_bytes: I64
    congestion_control: I64
    initial_window: I64
    min_rto_ps: I64
    has_sack: I64
    # Duplicate ACKs that mean a loss; and whether the least round trip is remembered.
    reordering: I64
    keeps_min_rtt: I64
    # As in the simulators of 2010: losses are found only by counting, and no recovery is undone.
    is_classic: I64
    is_coupled: I64
    numbering: I64
    block_bytes: I64
    has_cells: I64
    resequence_ps: I64
    # As in `core/steering.py`. `steer_ps` is a pause or a freeze.
    steering: I64
    marked_share: F64
    rounds: I64
    idle_rounds: I64
    steer_ps: I64
    ring: I64
    tags: I64
    explore: I64
    flowlet_gap_ps: I64
    flowlet_mask: I64
    rule_mask: I64
    # A bit for data and one for ACKs, so that those look for no rule unless some have one.
    has_flow_rules: I64
    has_pins: I64
    pin_width: I64
    has_arrival_rules: I64
    reports_sets: I64
    # Between the times that switches hear of each other's queues. 0: they always know.
    hearing_ps: I64
    # Delays are measured for the packets born between these.
    steady_ps: I64
    duration_ps: I64


class Clock(Record):
    now_ps: I64
    bucket: I64
    busy_buckets: I64
    free_chunk: I64
    fresh_chunk: I64
    timers: I64
    heard_ps: I64
    random: I64
    # Python is needed.
    must_stop: I64
    notices: I64
    # For packets and rings: the first that is free again, the first never used, and the end.
    free_packet: I64
    fresh_packet: I64
    packet_room: I64
    fresh_ring: I64
    ring_room: I64
    largest_ring: I64
    # The result of a search among `Ways`.
    best_link: I64


class Totals(Record):
    hops: I64
    ack_hops: I64
    sent: I64
    arrived: I64
    dropped: I64
    # Of those dropped, the ones that went round a loop or to the wrong host.
    strayed: I64
    marks: I64
    segments: I64
    retransmits: I64
    out_of_order: I64
    reorderings: I64
    timeouts: I64
    rehashes: I64
    delay_sum_ps: F64
    longest_delay_ps: I64
    # Of all data packets that have arrived, those of the warm-up too.
    data_packets: I64
    data_delay_ps: F64


class World(Memory):
    setup: Setup
    clock: Clock
    totals: Totals
    packets: Table[Packet]
    ports: Table[Port]
    places: Table[Place]
    wires: Table[Wire]
    gauges: Table[Gauge]
    toggled: Table[I32]
    waiting: Table[I32]
    waiting_bytes: Table[I32]
    switches: Table[Switch]
    hosts: Table[Host]
    flows: Table[Transfer]
    # Both by a connection's number, and the second only as far as TCP has had one.
    sources: Table[Source]
    connections: Table[Connection]
    segments: Table[Segment]
    tags: Table[I32]
    # By the logarithm of its length, a ring that is free. Its first `sent_ps` names the next.
    free_rings: Table[I64]
    # The calendar, with a bit for each busy bucket. An event is one more than a host, or a packet.
    buckets: Table[Bucket]
    events: Table[I32]
    busy: Table[I64]
    timers: Table[Timer]
    timer_places: Table[I32]
    # By host and then switch: 0 if not yet known, one more than a link, or minus an action.
    routes: Table[I32]
    rules: Table[Rule]
    # A row for each flow's data, and one for its ACKs: one more than each link, and then zeros.
    pins: Table[I32]
    counters: Table[I64]
    actions: Table[Action]
    ways: Table[Ways]
    items: Table[I32]
    flowlets: Table[Flowlet]
    notices: Table[Notice]
    # Histograms: of data's delay, on a logarithmic scale, and of the lengths of switches' queues.
    delays: Table[I64]
    lengths: Table[I64]
