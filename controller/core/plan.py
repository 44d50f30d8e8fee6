"""A forwarding plan: per switch, which class of traffic goes to which weighted next hops.

A switch takes the first of these that applies to a packet:

1. a `Via` rule, if the packet is labelled to pass through another switch;
2. its flow's pinned path, or else this switch's rule for that flow;
3. an `Arrival` rule, and then a `Destination` rule;
4. the plan's router, a function of the switch and the destination host.

A scheme edits its plan in place. The back end collects the changes and acts on those alone.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum
from numbers import Integral
from typing import NamedTuple

from closlab.topologies.addresses import FlowKey
from closlab.topologies.fabric import Link

MARK_BITS = 36
MOST_SLOTS = 4096
# What a control message is for.
PURPOSES = ("routing", "rerouting", "power")


class PlanError(Exception):
    """A plan cannot be carried out."""


class Granularity(Enum):
    """What stays together when traffic is split over several links."""

    FLOW = "flow"
    # A flowlet keeps the link and the label that it started with, though the rule changes.
    FLOWLET = "flowlet"
    PACKET = "packet"


@dataclass(frozen=True, slots=True)
class Forward:
    """Split traffic over `links`, evenly unless weighted. No links: drop it."""

    links: tuple[Link, ...]
    weights: tuple[float, ...] | None = None
    granularity: Granularity = Granularity.FLOW
    # Label the packets to pass through this switch: a turning point, or a detour's middle leaf.
    via: str | None = None
    # For a flow-set: `MARK_BITS` bits by which a recall picks it out.
    marks: int = 0
    # Weighted flows are hashed to this many slots, which are dealt to the links.
    slots: int = 64
    # Real switches use select groups, which count the traffic. They hash unlike other back ends.
    grouped: bool = False

    def __post_init__(self) -> None:
        weights = self.weights
        if not 0 < self.slots <= MOST_SLOTS:
            raise PlanError(f"a split can have 1 to {MOST_SLOTS} slots, not {self.slots}")
        if self.grouped and (self.via or self.granularity is Granularity.FLOWLET):
            raise PlanError("a select group splits by flow or by packet, and labels nothing")
        if weights is not None and not (
            len(weights) == len(self.links) and all(w >= 0 for w in weights) and sum(weights) > 0
        ):
            raise PlanError(f"{self.links} need one weight each, none below 0, not {weights}")

    def shares(self) -> tuple[float, ...]:
        if not self.weights:
            return (1 / len(self.links),) * len(self.links) if self.links else ()
        total = sum(self.weights)
        return tuple([weight / total for weight in self.weights])


@dataclass(frozen=True, slots=True)
class HashToSets:
    """Hash each flow to one of `sets` flow-sets, and follow that `FlowSet`'s rule."""

    group: int
    sets: int


BUCKETS = 16


@dataclass(frozen=True, slots=True)
class Metaflow:
    """Hash each flow to one of `BUCKETS` buckets, with a hash that all switches share.

    A link's weight is the number of buckets that name it. Each bucket's rate is measured.
    """

    buckets: tuple[Forward, ...]

    def __post_init__(self) -> None:
        def is_plain(bucket: Forward) -> bool:
            hashes = len(bucket.links) > 1 and bucket.granularity is Granularity.FLOW
            return not (hashes or bucket.via)

        if len(self.buckets) != BUCKETS or not all(map(is_plain, self.buckets)):
            raise PlanError(f"a metaflow needs {BUCKETS} buckets, none of which hashes or labels")


class Ways(NamedTuple):
    """Links that a switch may choose among. A way is as long as its longest queue."""

    links: tuple[Link, ...]
    # For each link, the one that follows it, whose queue counts too.
    beyond: tuple[Link, ...] = ()
    # Label the packets for this switch.
    via: str | None = None
    # The ways that the switch after `beyond` will have. The shortest of them counts too.
    onward: "Ways | None" = None


@dataclass(frozen=True, slots=True)
class Shortest:
    """The switch itself takes the shortest of `ways`, for each packet or each flowlet.

    A tie goes by chance, and nothing goes straight back the way that it came. Only `route` can give
    this action. Give the same object for many hosts, as each takes time to set up.
    """

    ways: Ways
    granularity: Granularity = Granularity.PACKET
    # A queue's level is its delay in these steps, or else its packets; up to `top_level`.
    step_s: float = 0.0
    top_level: int = 1_000_000
    # Looked at if no way is below `detour_from`. The shortest is taken if its level is at most
    # `detour_up_to`; without that, if it is shorter; and always if there is no other way.
    detours: tuple[Ways, ...] = ()
    detour_from: int = 1
    detour_up_to: int | None = None
    # What applies instead to packets that come from another switch.
    transit: "Shortest | None" = None
    # In place of `step_s`: a level is the queue's bytes, or how many of these shares it fills.
    in_bytes: bool = False
    breaks: tuple[float, ...] = ()
    # Above 0, look at only this many ways at random, and at the one taken last, which wins a tie.
    sample: int = 0
    # If set, a new flowlet stays on its flow's way, unless at this chance it finds a shorter one.
    move_chance: float | None = None
    # Each flow is hashed to one of these choices among some of `ways`. Repeat one to weight it.
    parts: tuple["Shortest", ...] = ()

    def __post_init__(self) -> None:
        if self.granularity is Granularity.FLOW:
            raise PlanError(
                "a switch chooses for each packet or flowlet. For whole flows, set rules"
            )
        if self.step_s < 0 or min(self.top_level, self.detour_up_to or 0) < 0:
            raise PlanError("a Shortest's step_s and levels should not be below 0")
        levels = self.top_level, self.detour_from, self.detour_up_to or 0
        if not all(isinstance(level, Integral) for level in levels):
            raise PlanError(f"a Shortest's levels should be whole numbers, not {levels}")
        if (self.sample or self.move_chance is not None) and (self.detours or self.ways.beyond):
            raise PlanError("a Shortest with a sample or a move_chance sees only its own queues")
        if self.sample < 0 or not all(0 <= s <= 1 for s in (self.move_chance or 0, *self.breaks)):
            raise PlanError("a Shortest's breaks and move_chance are shares, and sample a count")
        if any(p.parts or not set(p.ways.links) <= set(self.ways.links) for p in self.parts):
            raise PlanError("a Shortest's parts choose among its own ways, and have no parts")
        for ways in (self.ways, *self.detours):
            for each in (ways, ways.onward or ways):
                if not all(isinstance(t, tuple) for t in (each.links, each.beyond, self.detours)):
                    raise PlanError("a Shortest's links and detours should be tuples")
                if (each.beyond or each.onward) and len(each.beyond) != len(each.links):
                    raise PlanError(f"{each.links} need one link beyond each, not {each.beyond}")

    def after(self, came: Link | None) -> "Shortest":
        """The choice for packets that came from another switch by this link, or from a host."""
        return self.transit if came and self.transit else self


@dataclass(frozen=True, slots=True)
class Bucket:
    """One bucket of the metaflow to `host`. It names a rate, and takes no rule."""

    host: str
    index: int


@dataclass(frozen=True, slots=True)
class FlowSet:
    group: int
    index: int


@dataclass(frozen=True, slots=True)
class Destination:
    host: str


@dataclass(frozen=True, slots=True)
class Arrival:
    """Traffic for `host` that comes in over `link`."""

    link: Link
    host: str


@dataclass(frozen=True, slots=True)
class Via:
    """Packets labelled for `switch`. That switch removes the label."""

    switch: str


Match = FlowKey | FlowSet | Destination | Arrival | Via | Bucket
Action = Forward | HashToSets | Metaflow | Shortest
Rule = tuple[str, Match]
Router = Callable[[str, str], Action]

DROP = Forward(())
# The classes of traffic that each kind of action can apply to.
_TAKES: dict[type, tuple[type, ...]] = {
    Forward: (FlowKey, FlowSet, Destination, Arrival, Via),
    HashToSets: (FlowKey, Destination, Arrival),
    Metaflow: (Destination,),
    Shortest: (),
}


@dataclass
class Changes:
    """What a plan's edits touched. Dicts stand in for sets, to keep the order."""

    router: bool = False
    rules: dict[Rule, None] = field(default_factory=dict)
    # For each flow pinned or unpinned, the path that it had before.
    pins: dict[FlowKey, Sequence[Link]] = field(default_factory=dict)
    ports: dict[Link, None] = field(default_factory=dict)
    # Each recall's switch, mask and value; and the rules that they took, which `rules` leaves out.
    recalls: list[tuple[str, int, int]] = field(default_factory=list)
    recalled: list[Rule] = field(default_factory=list)
    # The rules and pinned flows that had a route before, and have another now.
    moved: set[Rule | FlowKey] = field(default_factory=set)

    def purpose(self, switch: str, match: Match) -> str:
        moved = self.moved and (match in self.moved or (switch, match) in self.moved)
        return "rerouting" if moved or isinstance(match, Destination) else "routing"


class Plan:
    def __init__(self) -> None:
        self.rules: dict[Rule, Action] = {}
        self.pins: dict[FlowKey, Sequence[Link]] = {}
        # Ports are named by the link that leaves them.
        self.powered_off: set[Link] = set()
        self.paused: set[Link] = set()
        self.tells_arrivals = False
        # The switches that draw no power.
        self.asleep: set[str] = set()
        # By switch, the marks of each flow-set's rule; None once it is recalled.
        self._marks: dict[str, dict[FlowSet, int | None]] = defaultdict(dict)
        self.router: Router = lambda switch, host: DROP
        self._changes = Changes()

    def route_by(self, router: Router) -> None:
        """Route by `router(switch, host)`. It is asked lazily, so large fabrics cost no more.

        Its answers must not change until it is given again.
        """
        self.router = router
        self._changes.router = True

    def set_rule(self, switch: str, match: Match, action: Action) -> None:
        if not isinstance(match, _TAKES[type(action)]):
            raise PlanError(f"the rule for {match} at {switch} cannot be a {type(action).__name__}")
        if (before := self.rules.get(rule := (switch, match))) is None or before != action:
            if before or match in self._marks.get(switch, ()):
                self._changes.moved.add(rule)
            self.rules[rule] = action
            self._changes.rules[rule] = None
            self.tells_arrivals |= isinstance(match, Arrival)
            if isinstance(match, FlowSet) and isinstance(action, Forward):
                self._marks[switch][match] = action.marks

    def remove_rule(self, switch: str, match: Match) -> None:
        if isinstance(match, FlowSet):
            self._marks[switch].pop(match, None)
        if self.rules.pop((switch, match), None) is not None:
            self._changes.rules[switch, match] = None

    def recall(self, switch: str, mask: int = 0, value: int = 0) -> list[FlowSet]:
        """With one message, remove the rules of the flow-sets whose marks match. Returns those."""
        marks = self._marks[switch]
        taken = [each for each, own in marks.items() if own is not None and own & mask == value]
        for flow_set in taken:
            marks[flow_set] = None
            del self.rules[switch, flow_set]
            self._changes.recalled.append((switch, flow_set))
        if taken:
            self._changes.recalls.append((switch, mask, value))
        return taken

    def pin(self, flow: FlowKey, path: Sequence[Link]) -> None:
        """Keep `flow` on `path`, which runs from host to host."""
        if (before := self.pins.get(flow, ())) != path:
            self._changes.pins.setdefault(flow, before)
            self.pins[flow] = path
            if self._changes.pins[flow]:
                self._changes.moved.add(flow)

    def unpin(self, flow: FlowKey) -> None:
        if flow in self.pins:
            self._changes.pins.setdefault(flow, self.pins.pop(flow))

    def power(self, port: Link, on: bool) -> None:
        """A port that is off takes its cable down. With all its ports, a switch loses its rules."""
        if (port in self.powered_off) == on:
            self.powered_off ^= {port}
            self._changes.ports[port] = None

    def is_dark(self, ports: Iterable[Link]) -> bool:
        return self.powered_off.issuperset(ports)

    def sleep(self, switch: str, asleep: bool) -> None:
        """Turn its ports off first, and on again only once it has had time to start."""
        (self.asleep.add if asleep else self.asleep.discard)(switch)

    def pause(self, port: Link, paused: bool) -> None:
        """A paused port keeps its queue, from the end of this tick."""
        (self.paused.add if paused else self.paused.discard)(port)

    def action(self, switch: str, match: Match) -> Action | None:
        """What `switch` does with this class of traffic, or None if it has no rule for it."""
        if isinstance(match, FlowKey):
            for link in self.pins.get(match, ()):
                if link.src == switch:
                    return Forward((link,))
        action = self.rules.get((switch, match))
        if action is None and isinstance(match, Destination):
            return self.router(switch, match.host)
        return action

    @property
    def pending(self) -> Changes:
        return self._changes

    def take_changes(self) -> Changes:
        changes, self._changes = self._changes, Changes()
        return changes

    def touched_rules(self, changes: Changes) -> Iterator[Rule]:
        """The rules that `changes` may have altered, with pinned paths taken hop by hop."""
        yield from changes.rules
        for flow, before in changes.pins.items():
            for link in (*before[1:], *self.pins.get(flow, ())[1:]):
                yield link.src, flow
