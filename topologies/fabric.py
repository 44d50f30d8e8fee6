"""A fabric: a networkx graph of hosts and switches, indexed for routing.

Nodes carry a `layer`: 0 for hosts, 1 for the switches that they hang from, and so on upwards.
Each edge is a cable and becomes two `Link`s, one a direction. A host has exactly one cable.
In a fabric from a file, cables may run side by side or within a layer, and each node keeps the
file's name for it as its `label`. Ports are numbered in order, unless a cable has `ports` by node.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import networkx as nx

from closlab.topologies.timescale import Timescale

FRAME_BYTES = 1514
DEFAULT_RATE_BPS = 1e9
DEFAULT_QUEUE_PACKETS = 50
MAX_QUEUE_PACKETS = 100_000
MAX_DELAY_S = 1.0
MAX_HOSTS = 65_536
MAX_SWITCHES = 65_536
MAX_CABLES = 500_000


@dataclass(frozen=True, slots=True, eq=False)
class Link:
    """One direction of a cable, with the queue that feeds it."""

    id: int
    src: str
    dst: str
    src_port: int
    dst_port: int
    rate_bps: float
    delay_s: float = 0.0
    loss: float = 0.0
    queue_packets: int = DEFAULT_QUEUE_PACKETS
    # A switch marks the packets that find a longer queue than this. 0: it marks none.
    ecn_packets: int = 0

    def __repr__(self) -> str:
        return f"{self.src}->{self.dst}"


class Fabric:
    # How stale its switches' flow counters can be, if that is more than a moment.
    counter_age_s = 0.0

    def __init__(self, graph: "nx.MultiGraph[str]") -> None:
        self.graph = nx.freeze(graph)
        self.layer: dict[str, int] = dict(graph.nodes(data="layer"))
        self.hosts = tuple(node for node, layer in self.layer.items() if layer == 0)
        self.switches = tuple(node for node, layer in self.layer.items() if layer > 0)
        # A node's place among the hosts, or among the switches.
        self.index = {n: i for nodes in (self.hosts, self.switches) for i, n in enumerate(nodes)}
        # The links out of each node, from left to right.
        self.out: dict[str, list[Link]] = {node: [] for node in graph}
        self.links: list[Link] = []
        for a, b, cable in graph.edges(data=True):
            values = dict(cable)
            ports = values.pop("ports", None) or {a: len(self.out[a]) + 1, b: len(self.out[b]) + 1}
            for src, dst in ((a, b), (b, a)):
                link = Link(len(self.links), src, dst, ports[src], ports[dst], **values)
                self.links.append(link)
                self.out[link.src].append(link)

    def reverse(self, link: Link) -> Link:
        return self.links[link.id ^ 1]

    def uplink(self, host: str) -> Link:
        return self.out[host][0]

    def downlink(self, host: str) -> Link:
        return self.links[self.out[host][0].id ^ 1]

    def rack(self, host: str) -> str:
        """The switch that `host` hangs from."""
        return self.out[host][0].dst

    def pod(self, host: str) -> int:
        """Which group of racks under the same aggregation switches holds `host`."""
        return int(self.graph.nodes[self.rack(host)].get("pod", 0))

    def upward(self, node: str) -> list[Link]:
        return [link for link in self.out[node] if self.layer[link.dst] > self.layer[node]]

    @cached_property
    def host_rate_bps(self) -> float:
        """The rate of the fastest host link, before any is slowed."""
        fastest_bps = max(self.uplink(host).rate_bps for host in self.hosts)
        return float(self.graph.graph.get("host_rate_bps", fastest_bps))

    @property
    def nominal_rate_bps(self) -> float:
        """The rate of the fastest host link as the topology gave it, before any `at_rate`."""
        return float(self.graph.graph.get("nominal_rate_bps", self.host_rate_bps))

    @cached_property
    def timescale(self) -> Timescale:
        return Timescale(*self.graph.graph.get("timescale", ()))

    def timed(self, timescale: Timescale) -> "Fabric":
        if timescale == self.timescale:
            return self
        graph = nx.MultiGraph(self.graph)
        graph.graph["timescale"] = tuple(timescale)
        return Fabric(graph)

    @cached_property
    def frame_bytes(self) -> int:
        """Of a full packet, on the wire."""
        return int(self.graph.graph.get("frame_bytes", FRAME_BYTES))

    def framed(self, frame_bytes: int | None) -> "Fabric":
        if not frame_bytes:
            return self
        graph = nx.MultiGraph(self.graph)
        graph.graph["frame_bytes"] = frame_bytes
        return Fabric(graph)

    def marks(self, link: Link) -> bool:
        """A host's own queue holds its senders back, and marks nothing."""
        return bool(link.ecn_packets and self.layer[link.src])

    @property
    def warnings(self) -> tuple[str, ...]:
        """What a user should know of how the fabric's file was read."""
        return tuple(self.graph.graph.get("warnings", ()))

    @property
    def source_file(self) -> Path | None:
        name = self.graph.graph.get("source_file")
        return Path(name) if name else None

    def at_rate(self, host_rate_bps: float) -> "Fabric":
        """This fabric with every link slowed by one factor, so that host links have this rate."""
        before_bps = self.host_rate_bps
        graph = nx.MultiGraph(self.graph)
        graph.graph.update(host_rate_bps=host_rate_bps, nominal_rate_bps=self.nominal_rate_bps)
        for _, _, cable in graph.edges(data=True):
            cable["rate_bps"] = cable["rate_bps"] / before_bps * host_rate_bps
        return Fabric(graph)

    def slowed(self, shares: Mapping[Link, float]) -> "Fabric":
        """This fabric with the cables of some links at a share of their rate."""
        graph = nx.MultiGraph(self.graph)
        graph.graph["host_rate_bps"] = self.host_rate_bps
        cables = [cable for _, _, cable in graph.edges(data=True)]
        for index, share in {link.id // 2: share for link, share in shares.items()}.items():
            cables[index]["rate_bps"] *= share
        return Fabric(graph)

    def unimpaired(self) -> "Fabric":
        """This fabric with default queues, and neither delay nor loss."""
        graph = nx.MultiGraph(self.graph)
        for _, _, cable in graph.edges(data=True):
            for key in set(cable) - {"rate_bps", "ports"}:
                del cable[key]
        return Fabric(graph)

    def to_json(self) -> dict[str, Any]:
        return dict(nx.node_link_data(self.graph, edges="edges"))

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Fabric":
        return cls(nx.node_link_graph(data, edges="edges"))
