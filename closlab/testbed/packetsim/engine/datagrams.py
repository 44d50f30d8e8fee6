"""UDP: at a fixed rate, at random times, or in bursts."""

import math

from closlab.testbed.packetsim.engine import packets, ports
from closlab.testbed.packetsim.engine.outside import draw, notify
from closlab.testbed.packetsim.engine.state import DATAGRAM, ENDED, UDP_HEADER_BYTES, World
from closlab.testbed.packetsim.engine.timers import wake_by

_ONE = 1 << 31


def send(w: World, index: int, now_ps: int) -> None:
    """The sender's timer."""
    sender = w.sources[index]
    flow, link = w.flows[sender.flow], sender.uplink
    if flow.is_silent:
        return
    if not flow.unsent_bytes:
        notify(w, ENDED, now_ps, sender.flow, 0, 0)
        return
    if int(flow.due_ps) <= now_ps:
        full_bytes = w.setup.frame_bytes - UDP_HEADER_BYTES
        payload = min(full_bytes, flow.unsent_bytes)
        if flow.least_bytes:
            payload -= draw(w) % (w.setup.frame_bytes - flow.least_bytes + 1)
        flow.unsent_bytes -= payload
        packet = packets.make_datagram(w, index, DATAGRAM, 0, payload + UDP_HEADER_BYTES, now_ps)
        flow.steady_sent += w.setup.steady_ps <= now_ps < w.setup.duration_ps
        ports.enqueue(w, link, packet, now_ps)
        if flow.peak:  # a Markov-modulated Poisson process, which is either on or off
            flow.due_ps += _exponential(w) * flow.gap_ps / flow.peak
            if draw(w) * flow.burst < _ONE:
                flow.due_ps += _exponential(w) * flow.burst * flow.gap_ps * (1 - 1 / flow.peak)
        elif flow.burst > 1:  # back to back, until chance ends the burst
            packet_ps = min(flow.gap_ps, ports.sending_ps(w.ports[link], w.setup.frame_bytes))
            flow.due_ps += packet_ps
            if draw(w) * flow.burst < _ONE:
                flow.due_ps += _exponential(w) * flow.burst * (flow.gap_ps - packet_ps)
        elif flow.burst:
            flow.due_ps += _exponential(w) * flow.gap_ps
        else:
            flow.due_ps += flow.gap_ps * payload / full_bytes
    wake_by(w, index, int(min(flow.due_ps, 4e18)))


def _exponential(w: World) -> float:
    return -math.log((draw(w) + 0.5) / _ONE)
