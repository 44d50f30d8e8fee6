"""A trial is one scheme on one fabric with one workload. Every back end speaks these types."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from closlab.controller.core.needs import Needs
from closlab.controller.schemes.loader import fault
from closlab.inputs.errors import BadInput
from closlab.inputs.spec import Spec
from closlab.testbed.tcp import TOLERANT, Tcp
from closlab.topologies.fabric import Fabric
from closlab.topologies.failures import Outage
from closlab.traffic.flows import Delivery, Flow

# Assumptions, not measurements: a switch that is on, and each of its ports that is on.
CHASSIS_WATTS, PORT_WATTS = 150.0, 1.0
# For a trial that has not been given one yet, or is only played by the reference.
NO_SCHEME = Spec("scheme", "", "", {})


class TrialError(Exception):
    """The trial or the machine failed, so there are no figures. The message names what failed."""


@contextmanager
def blaming_the_scheme() -> Iterator[None]:
    """Where a back end runs the scheme itself, a user's mistake fails the trial."""
    try:
        yield
    except BadInput as error:  # with this seed or rate
        raise TrialError(str(error)) from None
    except Exception as error:
        if cause := fault(error):
            raise TrialError(cause) from None
        raise


@dataclass(frozen=True)
class Trial:
    # At the rates that the trial runs at.
    fabric: Fabric
    scheme: Spec
    flows: Sequence[Flow]
    seed: int
    duration_s: float
    # Steady state is from here to the end.
    warmup_s: float
    outages: Sequence[Outage] = ()
    # The pairs of hosts to send probes between, and one link of each cable to capture, by id.
    probes: Sequence[tuple[str, str]] = ()
    captures: Sequence[int] = ()
    # Capture the OpenFlow channel too.
    capture_control: bool = False
    # The rule updates that a switch takes in a second.
    update_cap: float | None = None
    chassis_watts: float = CHASSIS_WATTS
    port_watts: float = PORT_WATTS
    # How long sized flows may run on after the duration.
    drain_s: float = 0.0
    # The hosts' TCP, which is the same for every scheme: its name, and all its settings.
    tcp: Tcp = "tolerant"
    sysctls: Mapping[str, str] = field(default_factory=TOLERANT.copy)
    hide_demands: bool = False
    # One way, between the controller and each switch.
    control_delay_s: float | None = None
    # Where they are not Linux's: TCP's least timeout and first window, and a full packet's size.
    min_rto_s: float | None = None
    initial_window: int | None = None
    frame_bytes: int | None = None

    @property
    def end_s(self) -> float:
        """At the latest."""
        return self.duration_s + self.drain_s

    def is_sized(self, flow: Flow) -> bool:
        return flow.is_sized(self.fabric.uplink(flow.src).rate_bps, self.duration_s, self.drain_s)

    def is_long(self, flow: Flow) -> bool:
        return flow.is_long(self.fabric.uplink(flow.src).rate_bps, self.duration_s, self.drain_s)

    def tells_demands(self, needs: Needs) -> bool:
        return needs.reads_demands and not self.hide_demands


@dataclass(frozen=True)
class Verdict:
    """Whether the figures are the scheme's, and not the machine's."""

    reasons: list[str] = field(default_factory=list)
    measured: dict[str, float] = field(default_factory=dict)

    @property
    def ok(self) -> bool:
        return not self.reasons


@dataclass(frozen=True)
class Outcome:
    deliveries: Sequence[Delivery]
    # By link id: bytes sent, and whatever else the back end counts.
    links: list[dict[str, Any]]
    # The figures that the back end and the scheme measure themselves.
    metrics: dict[str, float]
    verdict: Verdict
    # What is needed to repeat the trial, such as its TCP settings.
    settings: dict[str, Any]
    # If flows start in a few waves: the figures at the end of each.
    stages: Sequence[dict[str, float]] = ()
    # Real packets were sent, so flows had handshakes.
    packets: bool = False
    # The figures of each pair of hosts that was probed.
    probes: Sequence[dict[str, Any]] = ()
    # Columns of figures over time.
    series: Mapping[str, Sequence[float | None]] = field(default_factory=dict)
    # When each step of the lists in `links` ends.
    link_steps_s: Sequence[float] = ()
    told_demands: bool = False
