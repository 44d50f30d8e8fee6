"""A case made ready to run. Making it checks all that can be before the link rate is known."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from closlab.controller.schemes.registry import SCHEMES, build_scheme, scheme_file
from closlab.experiments.config.experiment import Experiment
from closlab.experiments.config.files import anchored
from closlab.experiments.config.sweep import CaseSettings
from closlab.inputs.errors import BadInput, brief
from closlab.inputs.spec import Spec
from closlab.testbed.backend import Cost, MachineRequirements, Proposal
from closlab.testbed.demands import pace_udp
from closlab.testbed.registry import admit
from closlab.testbed.tcp import common_sysctls
from closlab.testbed.trial import NO_SCHEME, Trial
from closlab.topologies.fabric import Fabric, Link
from closlab.topologies.failures import apply_failures, named_links
from closlab.topologies.names import Names
from closlab.traffic.flows import collection_paused
from closlab.traffic.probing import parse_probe
from closlab.traffic.workload import Workload


class Case:
    def __init__(
        self,
        settings: CaseSettings,
        fabrics: Callable[[Spec], Fabric],
        workloads: Callable[[tuple[Spec, ...]], Workload],
    ) -> None:
        """Cases share what `fabrics` and `workloads` make of the same SPECs."""
        self.name, self.varied = settings.name, settings.varied
        self.experiment = experiment = settings.experiment
        self.backend = experiment.backend_kind.configured(dict(experiment))
        self.intact = fabrics(experiment.topology)
        timescale = self.backend.timescale(experiment.duration)
        template = _template(
            experiment, self.intact.timed(timescale).framed(experiment.packet_size)
        )
        needs = {spec: build_scheme(spec, template.fabric, 1).needs for spec in experiment.scheme}
        self._needs = needs
        self.template = replace(template, sysctls=common_sysctls(experiment.tcp, needs)[0])
        self._workload = workloads(tuple(experiment.traffic))
        # Of host links. Until calibration, flows are checked at the rate that makes the fewest.
        self.rate_bps = (
            self.backend.least_rate_bps(template.fabric)
            if experiment.link_rate == "auto"
            else experiment.link_rate
        )
        proposal = Proposal(self.template, needs, self._workload, self.rate_bps)
        self._warnings = admit(self.backend, proposal)
        multipath = any(needed.subflows > 1 for needed in needs.values())
        self.requirements = MachineRequirements(
            self.intact, experiment.congestion_control, multipath, bool(experiment.control_delay)
        )
        self.own_names = True
        # Its schemes as the results name them.
        self.labels = [spec.text for spec in experiment.scheme]
        # A trial has another working folder.
        self.schemes = [anchored(spec, SCHEMES, Path.cwd()) for spec in experiment.scheme]

    @property
    def calibrates(self) -> bool:
        return self.backend.real_time and self.experiment.link_rate == "auto"

    @property
    def files(self) -> list[Path]:
        named = self.intact.source_file, *map(scheme_file, self.experiment.scheme)
        return [*filter(None, named), *self._workload.files]

    def warnings(self, fabric: Fabric) -> list[str]:
        asked = self.experiment
        options = {key for spec in asked.traffic for key in spec.values}
        names_nodes = (
            asked.fail or asked.probe or asked.capture or options & {"target", "src", "dst"}
        )
        return [
            *fabric.warnings,
            *(Names(fabric).clashes() if names_nodes else ()),
            *self._warnings,
            *self._workload.warnings(fabric, asked.duration),
        ]

    @collection_paused()
    def trial(self, rate_bps: float, seed: int) -> Trial:
        """With its flows, and no scheme yet."""
        fabric, duration_s = self.template.fabric.at_rate(rate_bps), self.experiment.duration
        flows = self._workload.flows(fabric, seed, duration_s)
        if frame_bytes := self.template.frame_bytes:
            for index, flow in enumerate(flows):  # in place, as there may be millions
                flows[index] = flow._replace(frame_bytes=frame_bytes)
        trial = replace(self.template, fabric=fabric, flows=pace_udp(fabric, flows), seed=seed)
        self.backend.check_flows(trial)
        return trial

    def costs(self, trial: Trial) -> list[Cost | None]:
        """Of each scheme's trial, where the back end can tell."""
        return [self.backend.cost(trial, self._needs[spec]) for spec in self.experiment.scheme]

    def check_starts(self, trial: Trial) -> None:
        # A slow enough link rate, as before calibration, can leave a random workload empty.
        if (trial.flows or not self.calibrates) and not any(
            flow.after is None and flow.start_s < trial.duration_s for flow in trial.flows
        ):
            raise BadInput(
                f"no flow starts within the trial's {trial.duration_s:g} s. Raise --duration."
            )


def _cables(fabric: Fabric, text: str) -> Sequence[Link]:
    try:
        return named_links(fabric, text.lower())
    except ValueError as error:
        raise BadInput(f"capture {brief(text)}: {error}.") from None


def _template(experiment: Experiment, intact: Fabric) -> Trial:
    """What all trials share, at the nominal rates."""
    fabric, outages = apply_failures(intact, experiment.fail, experiment.duration)
    links = [text for text in experiment.capture if text.strip().lower() != "controller"]
    return Trial(
        fabric,
        scheme=NO_SCHEME,
        flows=[],
        seed=0,
        duration_s=experiment.duration,
        warmup_s=experiment.warmup_s,
        outages=outages,
        probes=list(dict.fromkeys(parse_probe(intact, text) for text in experiment.probe)),
        captures=sorted({link.id & ~1 for text in links for link in _cables(intact, text)}),
        capture_control=links != experiment.capture,
        update_cap=experiment.update_cap,
        chassis_watts=experiment.chassis_watts,
        port_watts=experiment.port_watts,
        drain_s=experiment.drain_s,
        tcp=experiment.tcp,
        control_delay_s=experiment.control_delay,
        min_rto_s=experiment.min_rto,
        initial_window=experiment.initial_window,
        frame_bytes=experiment.packet_size,
        hide_demands=experiment.demands == "hidden",
    )
