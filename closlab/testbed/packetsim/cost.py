"""What a simulated trial will take, from its flows. It is good to a factor of three or so."""

import math
from collections import defaultdict

from closlab.controller.core.needs import Needs
from closlab.inputs.errors import BadInput
from closlab.testbed.backend import Cost
from closlab.testbed.trial import Trial
from closlab.topologies.fabric import FRAME_BYTES

MAX_HOPS, MAX_TICKS, MAX_PLACES = 1e13, 1e9, 2.5e8
# As measured on one core of a recent server. A larger fabric misses the cache more.
_HOP_S, _LARGE_HOP_S, _LARGE_LINKS = 50e-9, 150e-9, 10_000
_FLOW_S, _TICK_S, _POLLED_LINK_S, _READ_LINK_S = 100e-6, 200e-6, 10e-6, 300e-9
_HEARD_LINK_S = 10e-9
_BASE_BYTES, _LINK_BYTES, _FLOW_BYTES, _CONNECTION_BYTES = 300e6, 8000, 1600, 1500
# A packet, its place in its sender's ring, and the room that each table has to grow.
_PACKET_BYTES, _SEGMENT_BYTES = 200, 100


def estimate(trial: Trial, needs: Needs) -> Cost:
    fabric, frame_bytes = trial.fabric, trial.frame_bytes or FRAME_BYTES
    packets = _packets(trial, frame_bytes)
    hops = packets * 2 * max(fabric.layer.values())
    ticks = trial.duration_s / (needs.interval_s or math.inf)
    for what, count, most, cure in (
        ("packet-hops", hops, MAX_HOPS, "Shorten --duration, or use --backend model"),
        ("ticks", ticks, MAX_TICKS, "Shorten --duration, or lengthen the scheme's interval"),
    ):
        if count > most:
            raise BadInput(
                f"a trial would have about {count:.0e} {what}, and the packet simulator's limit is "
                f"{most:.0e}. {cure}."
            )
    if (places := sum(link.queue_packets for link in fabric.links)) > MAX_PLACES:
        raise BadInput(
            f"the topology's queues hold {places:,} packets in all, and the packet simulator's "
            f"limit is {MAX_PLACES:,.0f}. Shorten its queue."
        )
    links = len(fabric.links)
    link_s = _POLLED_LINK_S if needs.counters else _READ_LINK_S
    tick_s = _TICK_S + links * link_s if needs.tick_s else links * _HEARD_LINK_S
    hop_s = _LARGE_HOP_S if links > _LARGE_LINKS else _HOP_S
    # TCP fills about one queue on each flow's path, and UDP any number.
    full = sorted((k.queue_packets for k in fabric.links), reverse=True)[: 2 * len(trial.flows)]
    on_wires = sum(link.delay_s * link.rate_bps for link in fabric.links) / 8 / frame_bytes
    at_once = len(fabric.hosts) + sum(not f.size_bytes and f.protocol == "tcp" for f in trial.flows)
    return Cost(
        hops * hop_s + ticks * tick_s + len(trial.flows) * _FLOW_S,
        _BASE_BYTES
        + 4 * min(len(fabric.hosts), 2 * len(trial.flows)) * len(fabric.switches)
        + links * _LINK_BYTES
        + len(trial.flows) * _FLOW_BYTES
        + at_once
        * needs.subflows
        * (_CONNECTION_BYTES + _SEGMENT_BYTES * (trial.initial_window or 0))
        + min(packets, sum(full) + on_wires) * _PACKET_BYTES,
    )


def _packets(trial: Trial, frame_bytes: int) -> float:
    """With ACKs. TCP carries no more than its senders' links, or its receivers'."""
    fabric = trial.fabric
    line_bps = {host: fabric.uplink(host).rate_bps for host in fabric.hosts}
    # In bits on the wire, by host: of the flows without a size that it sends, and receives.
    sent: dict[str, float] = defaultdict(float)
    received: dict[str, float] = defaultdict(float)
    bits = 0.0
    for flow in trial.flows:
        rate_bps = line_bps[flow.src] * (flow.rate_share or 1)
        span_s = flow.deadline_s(line_bps[flow.src], trial.duration_s, trial.drain_s) - flow.start_s
        most = rate_bps * max(0.0, span_s)
        if flow.protocol == "udp":
            bits += min(most, (flow.size_bytes or math.inf) * 8)
        elif trial.is_sized(flow):
            bits += 1.5 * min(most, (flow.size_bytes or 0) * 8)
        else:
            sent[flow.src] += most
            received[flow.dst] += most
    long_bits = min(
        sum(min(each, line_bps[host] * trial.duration_s) for host, each in end.items())
        for end in (sent, received)
    )
    return (bits + 1.5 * long_bits) / 8 / frame_bytes + 3 * len(trial.flows)
