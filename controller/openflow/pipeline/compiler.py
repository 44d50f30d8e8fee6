"""Compiles a plan's rules into flow entries. A packet meets these tables in order:

    ADMIT         drops all but IPv4, removes this switch's label, reports FIN and RST
    FLOWS         labelled packets and exact flows; reports a new flow
    DESTINATIONS  one entry a host
    SETS          flow-sets, by hash; reports one that has no entry
    CHOICES       one link of a split, by hash or by tag; rules with equal splits share entries
    FLOWLETS      the way that each flowlet took, which the switch learns by itself

Metaflows and `grouped` splits use select groups. Open vSwitch gives every group the same hash, so
each switch deals buckets in an order of its own; that hash ignores UDP ports; and on the kernel
datapath no seed can fix it. Other splits use its `multipath` action, which is free of these.
"""

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import cache
from ipaddress import IPv4Address
from random import Random

from closlab.controller.core.hashing import basis, deal, hash_slots
from closlab.controller.core.needs import Needs
from closlab.controller.core.plan import (
    BUCKETS,
    Action,
    Arrival,
    Destination,
    FlowSet,
    Forward,
    Granularity,
    HashToSets,
    Match,
    Metaflow,
    PlanError,
    Via,
)
from closlab.controller.core.prefixes import cover
from closlab.controller.core.steering import DSCP_TAGS
from closlab.controller.core.tags import Digit, TagLayout
from closlab.controller.openflow.pipeline.splits import SplitIds
from closlab.controller.openflow.wire.frames import ARP, IP, LLDP, OWN_MAC
from closlab.controller.openflow.wire.messages import (
    GROUP_TABLE,
    SET_TABLE,
    Entry,
    Fields,
    Hash,
    LearnFlowlet,
    LookUpFlowlet,
    Output,
    PopVlan,
    PushVlan,
    SetVlan,
    Slot,
    Step,
    ToController,
    ToGroup,
    Uncached,
)
from closlab.topologies import addresses
from closlab.topologies.addresses import IP_PROTOCOLS, FlowKey
from closlab.topologies.fabric import Fabric
from closlab.topologies.routes import ShortestPaths

IPV4: Fields = (("eth_type", IP),)
FIN, SYN, RST = 0x01, 0x02, 0x04
VLAN_PRESENT = 0x1000
FLOW_IDLE_S = 2
# The mark of a flow's entry at its ingress switch.
INGRESS = 1
# The mark of a group whose buckets' rates the scheme is told.
METAFLOW = 1

Entries = dict[Slot, Entry]


class Table(IntEnum):
    ADMIT = 0
    FLOWS = 1
    DESTINATIONS = 2
    SETS = SET_TABLE
    CHOICES = 4
    GROUPS = GROUP_TABLE


# In a foreign network the controller gets LLDP, ARP, and packets for itself or for unknown hosts.
DISCOVERY: Entries = {
    Slot(Table.DESTINATIONS, 0, ()): Entry((ToController(),)),
    Slot(Table.ADMIT, 0, IPV4): Entry(goto=Table.DESTINATIONS),
    Slot(Table.ADMIT, 35, (*IPV4, ("eth_dst", OWN_MAC.hex(":")))): Entry((ToController(),)),
    **{Slot(Table.ADMIT, 40, (("eth_type", t),)): Entry((ToController(),)) for t in (LLDP, ARP)},
}


class Pipeline:
    def __init__(
        self,
        fabric: Fabric,
        needs: Needs,
        paths: Callable[[], ShortestPaths],
        workload_only: bool,
        foreign: bool = False,
        uncached_misses: bool = False,
    ) -> None:
        """`paths` gives those now up. With `workload_only`, ACK streams are not reported."""
        self._paths = paths
        self._fabric = fabric
        self._foreign = foreign
        self._miss = Entry((Uncached(), ToController()) if uncached_misses else (ToController(),))
        self.addresses = {} if foreign else {h: addresses.host_ip(fabric, h) for h in fabric.hosts}
        # A host that has one is reached by it, as through plain switches, since it may be a router.
        self.macs: dict[str, str] = {}
        # A flow's own addresses, which beyond a router are not those of its hosts.
        self.ends: dict[FlowKey, tuple[str, str]] = {}
        self.needs = needs
        self.learns = needs.granularity is Granularity.FLOWLET
        self._workload_only = workload_only
        self._tags = (
            None if needs.granularity is Granularity.FLOW else TagLayout(fabric, needs.split_steps)
        )
        self.splits = SplitIds()

    def fixed(self, switch: str) -> Entries:
        """The entries that no plan changes."""
        own_label = (("vlan_vid", VLAN_PRESENT | addresses.datapath_id(self._fabric, switch)),)
        labelled = (("vlan_vid", (VLAN_PRESENT, VLAN_PRESENT)),)
        entries = {
            Slot(Table.ADMIT, 30, IPV4 + own_label): Entry((PopVlan(),), Table.FLOWS),
            Slot(Table.ADMIT, 10, IPV4): Entry(goto=Table.FLOWS),
            Slot(Table.FLOWS, 30, labelled): Entry(),
            Slot(Table.FLOWS, 0, ()): Entry(goto=Table.DESTINATIONS),
        }
        if self._foreign:
            entries |= DISCOVERY
        if self.needs.set_idle_s and self._fabric.layer[switch] == 1:
            entries[Slot(Table.SETS, 0, ())] = self._miss
        if self.learns:
            entries |= self._known_ways(switch)
        for link in self._fabric.out[switch]:
            if self.needs.new_flows and self._fabric.layer[link.dst] == 0:
                entries |= self._reports(link.src_port)
        return entries

    def _known_ways(self, switch: str) -> Entries:
        """For a flowlet in progress: each port, plain and labelled for each other rack."""
        fabric = self._fabric
        racks = [each for each in fabric.switches if fabric.layer[each] == 1]
        labels = [None, *(each for each in racks if each != switch and switch in racks)]
        return {
            Slot(Table.CHOICES, 20, (("reg1", self._way(link.src_port, via)),)): Entry(
                (*self._label(via), Output(link.src_port))
            )
            for link in fabric.out[switch]
            if fabric.layer[link.dst]
            for via in labels
        }

    def _way(self, port: int, via: str | None) -> int:
        return port << 12 | (addresses.datapath_id(self._fabric, via) if via else 0)

    def _label(self, via: str | None, push: bool = True) -> tuple[Step, ...]:
        if not via:
            return ()
        label = SetVlan(VLAN_PRESENT | addresses.datapath_id(self._fabric, via))
        return (PushVlan(), label) if push else (label,)

    def _reports(self, port: int) -> Entries:
        def sent(protocol: str, end: str = "src") -> Fields:
            fields = (("in_port", port), *IPV4, ("ip_proto", IP_PROTOCOLS[protocol]))
            ports = (addresses.WORKLOAD_PORTS.start, addresses.WORKLOAD_PORT_MASK)
            return (*fields, (f"{protocol}_{end}", ports)) if self._workload_only else fields

        entries = {Slot(Table.FLOWS, 10, sent(name)): self._miss for name in IP_PROTOCOLS}
        for end, flag in (("src", FIN), ("src", RST), ("dst", RST)):
            closing = Slot(Table.ADMIT, 20, (*sent("tcp", end), ("tcp_flags", (flag, flag))))
            entries[closing] = Entry((ToController(),), Table.FLOWS)
        return entries

    def compile(self, switch: str, match: Match, action: Action | None, watch: bool) -> Entries:
        """The entries for one rule. With `watch`, the switch says when the flow goes idle."""
        entries: Entries = {}
        if self._foreign and not self._is_located(match):
            return entries
        if isinstance(action, HashToSets):
            # Hashing to one set would only keep the datapath from caching flows together.
            hashing = (Hash(basis(switch, "sets"), action.sets),) if action.sets > 1 else ()
            entry = Entry(hashing, Table.SETS, action.group)
        elif isinstance(action, Metaflow):
            buckets = tuple(self._forward(switch, each, match, entries) for each in action.buckets)
            # A changed group is a new one, since modifying it would zero its counters unseen.
            group = self.splits.id_of((switch, match, buckets))
            entries[Slot(Table.GROUPS, group, ())] = Entry(buckets=buckets, marks=METAFLOW)
            entry = Entry((ToGroup(group),))
        elif action:
            assert isinstance(action, Forward)  # the driver has made rules of any choices
            entry = self._forward(switch, action, match, entries)
        elif watch:
            entry = Entry(goto=Table.DESTINATIONS)
        else:
            return entries
        if isinstance(match, FlowSet) and isinstance(action, Forward):
            entry = entry._replace(idle_s=self.needs.set_idle_s, marks=action.marks)
        if watch:
            entry = entry._replace(idle_s=FLOW_IDLE_S, marks=INGRESS)
        entries[self.slot(match)] = entry
        return entries

    def slot(self, match: Match) -> Slot:
        if isinstance(match, Via):
            vid = VLAN_PRESENT | addresses.datapath_id(self._fabric, match.switch)
            return Slot(Table.FLOWS, 40, (*IPV4, ("vlan_vid", vid)))
        if isinstance(match, FlowSet):
            return Slot(Table.SETS, 10, (("metadata", match.group), ("reg0", match.index)))
        if isinstance(match, Arrival):
            fields = (("in_port", match.link.dst_port), *self._bound_for(match.host))
            return Slot(Table.DESTINATIONS, 20, fields)
        if isinstance(match, Destination):
            return Slot(Table.DESTINATIONS, 10, self._bound_for(match.host))
        assert isinstance(match, FlowKey)
        return Slot(Table.FLOWS, 20, self._five_tuple(match))

    def condensed(self, entries: Entries) -> Entries:
        """A switch's entries, with prefixes for most hosts. A host's own entry comes first."""
        if self._foreign or self.needs.subflows > 1:
            return entries
        slots = [self.slot(Destination(host)) for host in self._fabric.hosts]
        blocks, alone = cover([entries[slot] for slot in slots])
        replaced, found = set(slots) - {slots[host] for host in alone}, {}
        for first, size, like in blocks:
            prefix = self.addresses[self._fabric.hosts[first]], str(IPv4Address(2**32 - size))
            found[Slot(Table.DESTINATIONS, 5, (*IPV4, ("ipv4_dst", prefix)))] = entries[slots[like]]
        return found | {slot: entry for slot, entry in entries.items() if slot not in replaced}

    def _is_located(self, match: Match) -> bool:
        if isinstance(match, FlowKey) and match in self.ends:
            return match.dst in self.addresses
        return all(host in self.addresses for host in named_hosts(match))

    def _bound_for(self, host: str) -> Fields:
        if mac := self.macs.get(host):
            return (*IPV4, ("eth_dst", mac))
        ip = self.addresses[host]
        target = (ip, addresses.ANY_SUBFLOW_MASK) if self.needs.subflows > 1 else ip
        return (*IPV4, ("ipv4_dst", target))

    def _five_tuple(self, flow: FlowKey) -> Fields:
        src, dst = self.ends.get(flow) or (self.addresses[flow.src], self.addresses[flow.dst])
        mac = self.macs.get(flow.dst)
        return (
            *IPV4,
            *([("eth_dst", mac)] if mac else []),
            ("ip_proto", IP_PROTOCOLS[flow.protocol]),
            ("ipv4_src", src),
            ("ipv4_dst", dst),
            (f"{flow.protocol}_src", flow.src_port),
            (f"{flow.protocol}_dst", flow.dst_port),
        )

    def _forward(self, switch: str, forward: Forward, match: Match, entries: Entries) -> Entry:
        """The rule's own entry. Those of its split are added to `entries`."""
        if any(link.src != switch for link in forward.links):
            raise PlanError(f"{switch} cannot send over {forward.links}, which are not all its own")
        steps = self._label(forward.via, push=not isinstance(match, Via))
        ports = [link.src_port for link in forward.links]
        by_flowlet = forward.granularity is Granularity.FLOWLET
        if len(ports) < (1 if by_flowlet else 2):
            return Entry((*steps, Output(ports[0])) if ports else ())

        def group(picks: Sequence[int], turn: int = 0) -> tuple[Step, ...]:
            order = Random(switch).sample(range(BUCKETS), BUCKETS)
            dealt = (ports[picks[(place + turn) % len(picks)]] for place in order)
            buckets = tuple(Entry((Output(port),)) for port in dealt)
            number = self.splits.id_of((switch, buckets))
            entries[Slot(Table.GROUPS, number, ())] = Entry(buckets=buckets)
            return (ToGroup(number),)

        if forward.grouped and forward.granularity is Granularity.FLOW:
            return Entry(group(deal(forward.shares(), BUCKETS)))

        selectors: list[Fields]
        if forward.granularity is Granularity.FLOW:
            picks = hash_slots(forward)
            steps += (Hash(basis(switch), len(picks)),)
            selectors = [(("reg0", slot),) for slot in range(len(picks))]
        else:
            selectors = self._tag_selectors(switch, match, forward.granularity)
            if forward.weights and self.needs.split_steps == 1:
                raise PlanError(
                    f"{switch} weights a packet split, so its Needs must give split_steps"
                )
            picks = deal(forward.shares(), len(selectors))
        outputs: list[tuple[Step, ...]] = [(Output(ports[pick]),) for pick in picks]
        hashed: list[tuple[Step, ...]] = []
        if forward.grouped:
            # A group keeps a flow in one bucket, so the tag says how far the buckets are turned.
            outputs = [group(picks, turn) for turn in range(len(picks))]
            hashed = outputs[:1] if self._foreign else []
        elif self._foreign and forward.granularity is not Granularity.FLOW:  # packets with no tag
            label = steps if by_flowlet else ()
            hashed = [(*label, Output(ports[pick])) for pick in hash_slots(forward)]
        if by_flowlet:  # a flowlet in progress has its own label, so that waits too
            idle_s = math.ceil(self.needs.flowlet_gap_s) + 1
            learning = (LearnFlowlet(self._way(ports[pick], forward.via), idle_s) for pick in picks)
            outputs = [(learn, *steps, *out) for learn, out in zip(learning, outputs, strict=True)]
            steps = (LookUpFlowlet(),)
            selectors = [(*selector, *IPV4) for selector in selectors]  # to read its addresses
        split = self.splits.id_of((selectors[0], *outputs, *hashed))
        for selector, output in zip(selectors, outputs, strict=True):
            entries[Slot(Table.CHOICES, 10, (("metadata", split), *selector))] = Entry(output)
        for tag, pick in enumerate(
            _steered(switch, tuple(picks)) if self.needs.steering else (), 1
        ):
            tagged = (("metadata", split), *IPV4, ("ip_dscp", tag))
            entries[Slot(Table.CHOICES, 15, tagged)] = Entry((Output(ports[pick]),))
        for slot, output in enumerate(hashed):
            entries[Slot(Table.CHOICES, 5, (("metadata", split), ("reg0", slot)))] = Entry(output)
        hashing = (Hash(basis(switch), len(hashed)),) if hashed else ()
        return Entry((*steps, *hashing), Table.CHOICES, split)

    def _tag_selectors(self, switch: str, match: Match, granularity: Granularity) -> list[Fields]:
        if self._tags is None or granularity is not self.needs.granularity:
            raise PlanError(
                f"{switch} splits by {granularity.value}, which its Needs do not declare"
            )
        digit = self._tags.digit(switch, self._target(match), self._paths())
        return _digit_selectors(digit, self._foreign)

    def _target(self, match: Match) -> str | None:
        """The switch that this traffic is bound for. A flow-set may be bound for several."""
        if isinstance(match, Via):
            return match.switch
        if isinstance(match, FlowSet):
            return None
        return self._fabric.rack(match.dst if isinstance(match, FlowKey) else match.host)


@cache
def _steered(switch: str, picks: tuple[int, ...]) -> list[int]:
    """For each tag from 1, its link. Open vSwitch cannot hash the tag, so each switch shuffles."""
    dealt = [picks[tag % len(picks)] for tag in range(1, DSCP_TAGS)]
    return Random(switch).sample(dealt, len(dealt))


@cache
def _digit_selectors(digit: Digit, foreign: bool) -> list[Fields]:
    # Other hosts' addresses are no tags, whatever their bits.
    prefix, within = (addresses.MAC_PREFIX, 0xFF << 40) if foreign else (0, 0)
    mask = addresses.format_mac(within | digit.mask)
    macs = (addresses.format_mac(prefix | value) for value in digit.values())
    return [(("eth_src", (mac, mask)),) for mac in macs]


def named_hosts(match: Match) -> tuple[str, ...]:
    if isinstance(match, FlowKey):
        return match.src, match.dst
    return (match.host,) if isinstance(match, Destination | Arrival) else ()
