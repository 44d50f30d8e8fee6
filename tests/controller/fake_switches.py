"""Just enough of an OpenFlow switch to follow a packet through the driver's entries."""

import zlib
from collections import defaultdict, deque
from ipaddress import IPv4Address

from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.l2 import Ether

from closlab.controller.core.hashing import flow_hash
from closlab.controller.openflow.driver import Driver
from closlab.controller.openflow.wire import messages as m
from closlab.topologies.addresses import host_ip


def frame(fabric, flow, flags="A"):
    ports = {"sport": flow.src_port, "dport": flow.dst_port}
    transport = TCP(flags=flags, **ports) if flow.protocol == "tcp" else UDP(**ports)
    ip = IP(src=host_ip(fabric, flow.src), dst=host_ip(fabric, flow.dst))
    return bytes(Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02") / ip / transport)


def _number(value):
    if isinstance(value, str) and "." in value:
        return int(IPv4Address(value))
    return int(value.replace(":", ""), 16) if isinstance(value, str) and ":" in value else value


def _matches(have, want):
    if isinstance(want, tuple):
        return have is not None and _number(have) & _number(want[1]) == _number(want[0])
    return have == want


class Switches:
    def __init__(self, scheme, declared=None, update_cap=None):
        self.fabric = scheme.fabric
        self.tables = {switch: {} for switch in self.fabric.switches}
        self.inbox = defaultdict(deque)
        self.applied = []
        self.ports_down = set()
        self.flowlets = {}
        self.now_s = 0
        self.driver = Driver(
            scheme, declared, lambda s, sent: self.inbox[s].extend(sent), update_cap
        )
        for switch in self.fabric.switches:
            self.driver.connected(switch, [], 0)
        self.settle()
        self.applied.clear()

    def busy(self):
        return [switch for switch, inbox in self.inbox.items() if inbox]

    def settle(self):
        while busy := self.busy():
            self.step(busy[0])

    def groups(self, switch):
        return {s: add.entry for s, add in self.tables[switch].items() if s.table == m.GROUP_TABLE}

    def step(self, switch):
        message, table = self.inbox[switch].popleft(), self.tables[switch]
        self.applied.append((switch, message))
        match message:
            case m.AddEntry(slot):
                assert slot.table != m.GROUP_TABLE or slot not in table, "the group exists"
                table[slot] = message
            case m.DeleteEntry(slot):
                table.pop(slot, None)
            case m.FORGET_FLOWLETS:
                self.flowlets = {k: way for k, way in self.flowlets.items() if k[0] != switch}
            case m.DeleteByCookie(cookie, mask):
                kept = {s: e for s, e in table.items() if e.cookie & mask != cookie}
                self.tables[switch] = kept | {slot: table[slot] for slot in self.groups(switch)}
            case m.DeleteGroups():
                self.tables[switch] = {s: e for s, e in table.items() if s.table != m.GROUP_TABLE}
            case m.SetPort(port, up):
                (self.ports_down.discard if up else self.ports_down.add)((switch, port))
                self.driver.port_status(switch, port, up, 0)
            case m.Barrier(xid):
                self.driver.barrier_reply(xid, self.now_s)

    def follow(self, flow, tag=0, flags=0):
        """The nodes that a packet visits, with `controller` where one is reported."""
        packet = {
            "eth_type": 0x800,
            "eth_src": tag,
            "vlan_vid": 0,
            "ipv4_src": host_ip(self.fabric, flow.src),
            "ipv4_dst": host_ip(self.fabric, flow.dst),
            "ip_proto": 6 if flow.protocol == "tcp" else 17,
            f"{flow.protocol}_src": flow.src_port,
            f"{flow.protocol}_dst": flow.dst_port,
            "tcp_flags": flags,
        }
        visited, link = [flow.src], self.fabric.uplink(flow.src)
        while link and len(visited) < 20:
            visited.append(link.dst)
            packet |= {"in_port": link.dst_port, "reg0": 0, "reg1": 0}
            link = link.dst in self.tables and self._switch(link.dst, flow, packet, visited)
        return " ".join(visited)

    def _switch(self, switch, flow, packet, visited):
        table, out = 0, None
        flowlet = switch, flow, packet["in_port"], packet["eth_src"]
        while table is not None:
            hits = [
                slot
                for slot in self.tables[switch]
                if slot.table == table and all(_matches(packet.get(f), v) for f, v in slot.fields)
            ]
            if not hits:
                return None
            entry = self.tables[switch][max(hits, key=lambda slot: slot.priority)].entry
            if entry.steps and isinstance(entry.steps[0], m.ToGroup):
                group = self.tables[switch][m.Slot(m.GROUP_TABLE, entry.steps[0].group, ())].entry
                entry = group.buckets[flow_hash(self.fabric, flow, 0) % len(group.buckets)]
            for step in entry.steps:
                match step:
                    case m.Output(port):
                        out = port != packet["in_port"] and self.fabric.out[switch][port - 1]
                    case m.LookUpFlowlet():
                        packet["reg1"] = self.flowlets.get(flowlet, 0)
                    case m.LearnFlowlet(way):
                        self.flowlets[flowlet] = way
                    case m.ToController():
                        self.reported = dict(packet)
                        visited.append("controller")
                    case m.Hash(basis, slots):
                        packet["reg0"] = hash((basis, zlib.crc32(str(flow).encode()))) % slots
                    case m.SetVlan(vid):
                        packet["vlan_vid"] = vid
                    case m.PopVlan():
                        packet["vlan_vid"] = 0
            table, packet["metadata"] = entry.goto, entry.metadata
        return None if out and (switch, out.src_port) in self.ports_down else out
