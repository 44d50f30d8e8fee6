"""What a run asks of a machine. All of it pickles, so the machine may be another."""

import platform
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from experiments.comparison import Record
from experiments.metrics import (
    FLOW_KEYS,
    failure_record,
    flow_records,
    link_records,
    trial_record,
)
from experiments.provenance import versions
from experiments.results import write_table
from testbed.emulator import machine
from testbed.emulator.backend import Emulator
from testbed.emulator.tools import extend_path
from testbed.emulator.turns import taking_turns
from testbed.model.backend import simulate
from testbed.model.bounds import Optimum
from testbed.reference import Reference, Score
from testbed.trial import Trial, TrialError
from topologies.fabric import Fabric
from traffic.flows import collection_paused

# More go to a file of their own, so that results.json stays quick to open.
MAX_INLINE_FLOWS = 100_000


class Demand(NamedTuple):
    """What emulating a case takes of the kernel."""

    fabric: Fabric
    congestion_control: str
    multipath: bool


def survey(demands: Sequence[Demand], datapath: str) -> Record:
    """Describe this machine. It raises BadInput if it cannot meet the demands."""
    extend_path()
    found: Record = {}
    if demands:
        machine.require_basics()
        for demand in demands:
            machine.require_features(*demand)
        found["datapath"] = machine.choose_datapath(datapath)
    return found | {"machine": machine.describe(), "versions": versions(tools=bool(demands))}


@dataclass(frozen=True)
class Job:
    # The paths in its scheme are absolute.
    trial: Trial
    # None for the model.
    emulator: Emulator | None
    # Jobs that have the same share a fabric and a workload, and so a reference and bounds.
    group: str

    @property
    def needs_folder(self) -> bool:
        return bool(self.emulator) or len(self.trial.flows) > MAX_INLINE_FLOWS


# Only the latest is kept: a workload can take a gigabyte.
_yardsticks: dict[str, tuple[Reference, Optimum]] = {}


def _yardstick(job: Job) -> tuple[Reference, Optimum]:
    if (found := _yardsticks.get(job.group)) is None:
        _yardsticks.clear()
        reference = Reference(job.trial)
        found = _yardsticks[job.group] = reference, Optimum(reference)
    return found


@collection_paused()
def perform(job: Job, folder: Path | None, waiting: Callable[[], object] = bool) -> Record:
    """The trial's part of its record. Its files go in `folder`, and are named from there."""
    record: Record = {"ran_on": platform.node()}
    try:
        reference, optimum = _yardstick(job)
        trial = reference.same_flows(job.trial)
        if job.emulator and folder:
            with taking_turns(waiting):
                record["started"] = datetime.now(UTC).isoformat(timespec="seconds")
                outcome = job.emulator.run(trial, folder)
        else:
            outcome = simulate(trial)
    except TrialError as error:
        return record | failure_record(error)
    score = Score(reference, outcome.deliveries, outcome.packets)
    record |= trial_record(trial, outcome, score, optimum)
    flows = flow_records(trial, score)
    if folder and len(trial.flows) > MAX_INLINE_FLOWS:
        record["flows_file"] = write_table(folder / "flows.csv.gz", flows, FLOW_KEYS).name
    return record | {"flows": list(flows), "links": link_records(trial, outcome)}


def with_scheme(job: Job, scheme: str) -> Job:
    return replace(job, trial=replace(job.trial, scheme=scheme))
