"""Traffic SPECs and a seed become one list of flows, the same for every scheme."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from random import Random
from typing import Any

from closlab.inputs.errors import BadInput
from closlab.inputs.spec import Spec
from closlab.inputs.text import user_path
from closlab.topologies.addresses import SERVER_PORTS, WORKLOAD_PORTS
from closlab.topologies.fabric import Fabric
from closlab.traffic.arrivals import Poisson
from closlab.traffic.flows import MAX_FLOWS, Flow, collection_paused
from closlab.traffic.patterns import PATTERNS
from closlab.traffic.readers import holds_sizes, open_flows
from closlab.traffic.source import Source
from closlab.traffic.triggers import shifted

_PART = Flow._fields.index("part")
# As lists, so that flows with the same port share one object.
_SOURCES, _SERVERS = list(WORKLOAD_PORTS), list(SERVER_PORTS)


class Workload:
    """Traffic that runs together. Files are read once, when it is made."""

    def __init__(self, specs: Sequence[Spec | str]) -> None:
        self._specs = [Spec.of("traffic", given) for given in specs]
        self._sources = [_open(spec) for spec in self._specs]
        self.files = [path for source in self._sources for path in source.files()]
        self.is_open_loop = any(source.is_open_loop for source in self._sources)

    def count(self, fabric: Fabric, duration_s: float) -> int:
        return self._total(lambda source: source.count(fabric, duration_s))

    def at_once(self, fabric: Fabric) -> int:
        return self._total(lambda source: source.at_once(fabric))

    def _total(self, count: Callable[[Source], int]) -> int:
        total = 0
        for spec, source in zip(self._specs, self._sources, strict=True):
            try:
                total += count(source)
            except ValueError as error:
                raise spec.error(str(error)) from None
        return total

    def warnings(self, fabric: Fabric, duration_s: float) -> list[str]:
        return [text for source in self._sources for text in source.warnings(fabric, duration_s)]

    @collection_paused()
    def flows(self, fabric: Fabric, seed: int, duration_s: float) -> list[Flow]:
        if (count := self.count(fabric, duration_s)) > MAX_FLOWS:
            raise BadInput(
                f"the traffic has {count:,} flows, over the limit of {MAX_FLOWS:,}. Ask for fewer."
            )
        flows: list[Flow] = []
        ports, first_rng, later_rng = _Ports(), Random(f"ports/{seed}"), Random(f"chains/{seed}")
        for place, (spec, source) in enumerate(zip(self._specs, self._sources, strict=True)):
            try:
                made = source.generate(fabric, Random(f"traffic/{seed}/{place}"), duration_s)
                batch = list(islice(made, MAX_FLOWS + 1 - len(flows)))
            except ValueError as error:
                raise spec.error(str(error)) from None
            if len(flows) + len(batch) > MAX_FLOWS:
                raise spec.error(f"that makes over {MAX_FLOWS:,} flows. Ask for fewer.")
            # How long a chain is depends on the link rate. The first flows' ports must not.
            ports.assign(batch, [i for i, f in enumerate(batch) if not f.after], first_rng)
            ports.assign(batch, [i for i, f in enumerate(batch) if f.after], later_rng)
            flows += shifted(batch, len(flows)) if flows else batch
        return flows


def _open(spec: Spec) -> Source:
    if not spec.names_file(PATTERNS):
        return spec.options(spec.choose(PATTERNS))
    if holds_sizes(user_path(spec.name, spec.values.get("sheet"))):
        path = str(user_path(spec.name).absolute())
        return replace(spec, values={**spec.values, "sizes": path}).options(Poisson)
    return open_flows(spec)


class _Ports:
    """Source ports come from the seed, because they decide which flows ECMP hashes together."""

    def __init__(self) -> None:
        # Each sender's latest ports, and for each receiver the source ports of all its flows.
        self._recent: dict[str, set[int]] = defaultdict(set)
        self._served: dict[str, list[int]] = defaultdict(list)
        # Switches hash the two ports XORed. By job and hosts, that of their first flow.
        self._hashed: dict[tuple[int, str, str], int] = {}

    def assign(self, flows: list[Flow], indices: list[int], rng: Random) -> None:
        """Written for speed, as there may be millions."""
        span, servers, at = len(WORKLOAD_PORTS), len(SERVER_PORTS), Flow._fields.index("src_port")
        numbers = iter(partial(rng.getrandbits, span.bit_length()), None)
        ports = (_SOURCES[number] for number in numbers if number < span)
        for index in indices:
            fields: list[Any] = [*flows[index]]
            recent, served = self._recent[fields[0]], self._served[fields[1]]
            laps, server = divmod(len(served), servers)
            for port in ports:
                # Once ports of both kinds are used again, the last test keeps five-tuples apart.
                if port not in recent and not (laps and port in served[server::servers]):
                    break
            if (part := fields[_PART]) and part.persistent:
                pair, dst_port = (part.job, fields[0], fields[1]), SERVER_PORTS[server]
                alike = self._hashed.setdefault(pair, port ^ dst_port) ^ dst_port
                port = (
                    port
                    if alike in recent or (laps and alike in served[server::servers])
                    else alike
                )
            recent.add(port)
            served.append(port)
            if len(recent) == span // 2:
                recent.clear()
            fields[at : at + 2] = port, _SERVERS[server]
            flows[index] = tuple.__new__(Flow, fields)
