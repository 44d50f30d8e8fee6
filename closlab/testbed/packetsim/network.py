"""A trial's fabric and settings as the engine's tables, and the care of its pools."""

import math
from collections.abc import Iterator
from random import Random

import numpy as np

from closlab.controller.core.hashing import basis
from closlab.controller.core.needs import Needs
from closlab.controller.core.steering import MOST_TAGS, Recycle, Rehash
from closlab.testbed.packetsim import settings
from closlab.testbed.packetsim.engine import state
from closlab.testbed.packetsim.engine.calendar import CHUNK
from closlab.testbed.packetsim.engine.loop import Engine
from closlab.testbed.packetsim.engine.packets import SPARE_PACKETS
from closlab.testbed.packetsim.engine.state import NEVER, PS_PER_S, World
from closlab.testbed.trial import Trial
from closlab.topologies.fabric import MAX_QUEUE_PACKETS, Fabric

# A bucket of the calendar lasts at most this share of a full packet's time on the fastest link.
BUCKET_SHARE = 1 / 8
_LINKS_IN_CACHE = 2000
# The least, or a host's own segments would leave no room for its ACKs.
_HOST_QUEUE = 8
_LEAST_BUCKETS, _MOST_BUCKETS = 1 << 8, 1 << 20
_NUMBERINGS = {"counter": state.COUNTER, "sequence": state.SEQUENCE, "random": state.RANDOM}
_WORKING_TABLES = ("packets", "places", "sources", "connections", "segments", "timers", "pins")
_CONTROLS = {"cubic": state.CUBIC, "dctcp": state.DCTCP}

# Its kind, its time in seconds, and the other fields of a `Notice`.
Told = tuple[int, float, int, int, int]


def ps(time_s: float) -> int:
    return round(min(time_s * PS_PER_S, NEVER))


def power_of_two(least: float) -> int:
    return 1 << max(0, int(least) - 1).bit_length()


class Network:
    def __init__(self, trial: Trial, needs: Needs, congestion_control: str, engine: Engine) -> None:
        self.world, self.engine = World(), engine
        self.now_s = 0.0
        self._set_up(trial, needs, congestion_control)
        self._wire(trial.fabric)
        self._size_calendar()
        w = self.world
        for name, length in (("notices", 16), ("free_rings", 64), ("delays", state.DELAY_BINS)):
            w.resize(name, length)
        w.clock.fresh_packet, w.clock.fresh_ring = 1 + len(trial.fabric.hosts), 1
        w.clock.random = Random(f"packets/{trial.seed}").getrandbits(62)
        self.make_room()

    def _set_up(self, trial: Trial, needs: Needs, congestion_control: str) -> None:
        setup, tcp = self.world.setup, settings.of(trial, congestion_control)
        setup.congestion_control = _CONTROLS.get(congestion_control, state.RENO)
        setup.is_classic = congestion_control in settings.CLASSIC
        setup.frame_bytes, setup.initial_window = tcp.frame_bytes, tcp.initial_window
        setup.min_rto_ps, setup.has_sack = ps(tcp.min_rto_s), tcp.sack
        setup.reordering, setup.keeps_min_rtt = tcp.reordering, tcp.keeps_min_rtt
        setup.is_coupled = needs.subflows > 1
        setup.numbering = _NUMBERINGS[needs.numbering]
        setup.block_bytes = needs.cell_bytes or tcp.frame_bytes - state.TCP_HEADER_BYTES
        setup.has_cells, setup.resequence_ps = bool(needs.cell_bytes), ps(needs.resequence_s)
        match needs.steering:
            case Rehash(share, rounds, idle_rounds, pause_s):
                setup.steering, setup.steer_ps, setup.tags = state.REHASHING, ps(pause_s), MOST_TAGS
                setup.marked_share, setup.rounds, setup.idle_rounds = share, rounds, idle_rounds
            case Recycle(ring, tags, freeze_s, explore):
                setup.steering, setup.steer_ps = state.RECYCLING, ps(freeze_s)
                setup.ring, setup.tags, setup.explore = ring, tags, explore
        setup.flowlet_gap_ps = ps(needs.flowlet_gap_s)
        setup.reports_sets = bool(needs.set_idle_s)
        setup.hearing_ps = ps((needs.choices and needs.interval_s) or 0)
        setup.steady_ps, setup.duration_ps = ps(trial.warmup_s), ps(trial.duration_s)
        if needs.flowlet_gap_s:
            at_once = min(len(trial.flows) * needs.subflows, 64 * len(trial.fabric.hosts))
            self.world.resize("flowlets", power_of_two(16 * at_once + 64))
            setup.flowlet_mask = len(self.world.flowlets) - 1

    def _wire(self, fabric: Fabric) -> None:
        w, links, index, layer = self.world, fabric.links, fabric.index, fabric.layer
        w.setup.links, w.setup.switches = len(links), len(fabric.switches)
        w.setup.hosts = len(fabric.hosts)
        for name in ("ports", "wires", "gauges", "toggled", "waiting", "waiting_bytes"):
            w.resize(name, len(links))
        ports, wires = w.arrays["ports"], w.arrays["wires"]
        ports["next_ps"] = NEVER
        ports["byte_ps"] = [8 * PS_PER_S / link.rate_bps for link in links]
        ports["delay_ps"] = [ps(link.delay_s) for link in links]
        ports["limit"] = [
            k.queue_packets if layer[k.src] else max(k.queue_packets, _HOST_QUEUE) for k in links
        ]
        ports["mark_above"] = [
            k.ecn_packets if fabric.marks(k) else MAX_QUEUE_PACKETS for k in links
        ]
        ports["mark_above"] = np.minimum(ports["mark_above"], ports["limit"])
        ports["ring"] = ports["limit"].cumsum() - ports["limit"]
        w.resize("places", int(ports["limit"].sum()))
        wires["to"] = [index[k.dst] if layer[k.dst] else ~index[k.dst] for k in links]
        wires["loss"] = [int(link.loss * (1 << 31)) for link in links]
        ports["is_from_host"] = [not layer[link.src] for link in links]
        w.resize("lengths", int(ports["limit"].max()) + 1)
        w.resize("hosts", len(fabric.hosts))
        w.arrays["hosts"]["uplink"] = [fabric.uplink(host).id for host in fabric.hosts]
        w.resize("switches", len(fabric.switches))
        w.arrays["switches"][:] = [(basis(each), basis(each, "sets")) for each in fabric.switches]

    def _size_calendar(self) -> None:
        w, ports = self.world, self.world.arrays["ports"]
        byte_ps, frame_bytes = ports["byte_ps"], w.setup.frame_bytes
        bucket_bytes = frame_bytes * BUCKET_SHARE
        w.setup.bucket_bits = max(0, int(byte_ps.min() * bucket_bytes).bit_length() - 1)
        longest_ps = ((ports["limit"] + 2) * byte_ps * frame_bytes + ports["delay_ps"]).max()
        ahead = longest_ps / (1 << w.setup.bucket_bits)
        buckets = power_of_two(np.clip(ahead, _LEAST_BUCKETS, _MOST_BUCKETS))
        w.setup.bucket_mask = buckets - 1
        w.setup.is_large = len(ports) > _LINKS_IN_CACHE
        w.resize("buckets", buckets)
        w.resize("busy", buckets // 32)

    def make_room(self, ring: int = 0) -> None:
        """For what the engine may need before it next stops, and for a ring of this length."""
        w, clock = self.world, self.world.clock
        if clock.fresh_packet + 2 * SPARE_PACKETS > clock.packet_room:
            clock.packet_room = w.reserve("packets", clock.fresh_packet + 16 * SPARE_PACKETS)
            chunks = min(clock.packet_room, len(w.buckets)) + clock.packet_room // (CHUNK - 1) + 4
            w.reserve("events", chunks * CHUNK)
        if (needed := clock.fresh_ring + 4 * max(ring, clock.largest_ring)) > clock.ring_room:
            clock.ring_room = w.reserve("segments", needed)

    def run(self, until_s: float, most_events: int) -> bool:
        """True if it got there. If not, there may be notices."""
        clock = self.world.clock
        clock.must_stop = 0
        is_there = self.engine.run(self.world, ps(until_s), most_events)
        # The events of a bucket are in no order, and may be a little past its end.
        self.now_s = until_s if is_there else min(max(self.now_s, clock.now_ps / PS_PER_S), until_s)
        if clock.must_stop:
            self.make_room()
        return is_there

    def close(self) -> None:
        """Let go of the large tables that hold no figures."""
        for name in _WORKING_TABLES:
            self.world.resize(name, 1, keep=False)

    @property
    def is_empty(self) -> bool:
        totals = self.world.totals
        return totals.sent == totals.arrived + totals.dropped

    @property
    def next_timer_s(self) -> float:
        return self.world.timers[1].at_ps / PS_PER_S if self.world.clock.timers else math.inf

    def notices(self) -> Iterator[Told]:
        w = self.world
        count, w.clock.notices = w.clock.notices, 0
        for each in map(w.notices.__getitem__, range(count)):
            yield each.kind, each.time_ps / PS_PER_S, each.subject, each.detail, each.packet

    def read_queues(self, is_sample: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """By link id, the packets and the bytes that wait."""
        self.engine.read_queues(self.world, ps(self.now_s), is_sample)
        return self.world.arrays["waiting"].copy(), self.world.arrays["waiting_bytes"].copy()

    def sent_bytes(self) -> np.ndarray:
        """By link id."""
        _, waiting = self.read_queues()
        return np.asarray(self.world.arrays["ports"]["taken_bytes"] - waiting, np.float64)
