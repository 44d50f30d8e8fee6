"""How a flow or a packet gets one link of a split. All back ends share these rules."""

import zlib
from collections.abc import Sequence
from functools import cache, lru_cache

from closlab.controller.core.plan import Forward
from closlab.topologies.addresses import IP_PROTOCOLS, FlowKey
from closlab.topologies.fabric import Fabric

_WORD = 0xFFFFFFFF


@lru_cache(maxsize=4096)
def deal(shares: tuple[float, ...], slots: int) -> tuple[int, ...]:
    """Give out `slots` by `shares`, interleaved so that any run of slots is near those shares."""
    credit, dealt = [0.0] * len(shares), []
    for _ in range(slots):
        credit = [round(have + share, 9) for have, share in zip(credit, shares, strict=True)]
        dealt.append(credit.index(max(credit)))
        credit[dealt[-1]] -= 1
    return tuple(dealt)


def hash_slots(forward: Forward) -> Sequence[int]:
    """For each value of the hash, which of the links it picks."""
    if forward.weights is None:
        return range(len(forward.links))
    return deal(forward.shares(), forward.slots)


@cache
def basis(switch: str, purpose: str = "") -> int:
    """Each switch hashes in its own way, or the tiers of a fabric would all choose alike."""
    return zlib.crc32(f"{purpose}{switch}".encode()) & 0xFFFF


def flow_hash(fabric: Fabric, flow: FlowKey, seed: int) -> int:
    """What Open vSwitch's `multipath` action computes, so that back ends take the same paths."""
    addresses, ports = hashed_words(fabric, flow)
    return murmur(addresses, IP_PROTOCOLS[flow.protocol], ports, seed)


def hashed_words(fabric: Fabric, flow: FlowKey) -> tuple[int, int]:
    """Its addresses XORed and its ports XORed, as a little-endian machine reads the packet."""
    addresses = (fabric.index[flow.src] + 1) ^ (fabric.index[flow.dst] + 1)
    ports = flow.src_port ^ flow.dst_port
    return int.from_bytes(addresses.to_bytes(4, "big"), "little"), ports >> 8 | (ports & 255) << 8


def murmur(addresses: int, protocol: int, ports: int, seed: int) -> int:
    """MurmurHash3. Builds of Open vSwitch for SSE4.2 use CRC32 instead."""
    value = _mix(_mix(_mix(seed, addresses), protocol), ports) ^ seed
    value = (value ^ value >> 16) * 0x85EBCA6B & _WORD
    value = (value ^ value >> 13) * 0xC2B2AE35 & _WORD
    return value ^ value >> 16


def _mix(value: int, word: int) -> int:
    value ^= _rotate(word * 0xCC9E2D51 & _WORD, 15) * 0x1B873593 & _WORD
    return _rotate(value, 13) * 5 + 0xE6546B64 & _WORD


def _rotate(word: int, bits: int) -> int:
    return (word << bits | word >> 32 - bits) & _WORD
