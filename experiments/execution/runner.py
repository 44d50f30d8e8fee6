"""Runs an experiment: check everything, settle the link rates, then run what is not there yet."""

import os
import re
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from datetime import UTC, datetime
from functools import cache, lru_cache, partial
from itertools import count, groupby
from pathlib import Path
from random import Random
from typing import NamedTuple
from uuid import uuid4

from closlab.experiments.config.experiment import Experiment
from closlab.experiments.config.seeds import auto_seeds
from closlab.experiments.config.sweep import cases_of, naming
from closlab.experiments.execution import sampling
from closlab.experiments.execution.case import Case
from closlab.experiments.execution.executor import Executor
from closlab.experiments.execution.forecast import forecast
from closlab.experiments.execution.job import Job
from closlab.experiments.execution.local import Local
from closlab.experiments.execution.resume import check_definitions, check_same
from closlab.experiments.results.inputs import digests, keep
from closlab.experiments.results.naming import name_fabric, uses_own_names
from closlab.experiments.results.reader import SavedRun, read_results
from closlab.experiments.results.records import fabric_record
from closlab.experiments.results.statistics import DEFINITIONS, Record, counted
from closlab.experiments.results.writer import FILE_NAME, ResultFolder, laid_out, refuse_if_used
from closlab.experiments.terminal.progress import Progress
from closlab.inputs.errors import BadInput, brief
from closlab.testbed.backend import Cost
from closlab.testbed.calibration import Calibration
from closlab.testbed.trial import Trial
from closlab.topologies.builders import build_topology
from closlab.topologies.names import Names
from closlab.traffic.packed import PackedFlows
from closlab.traffic.workload import Workload

# A retry's link rate, as a share of its case's.
RETRY_SHARE = 0.5
_WORTH_PACKING = 100_000


class TrialKey(NamedTuple):
    """A trial to run. The case and the scheme are places in their lists."""

    case: int
    seed: int
    scheme: int
    retry: bool = False


class Run:
    def __init__(
        self,
        experiment: Experiment,
        out: Path | None,
        progress: Progress,
        *,
        resume: bool = False,
        cluster: str | None = None,
        jobs: int | str | None = None,
    ) -> None:
        """Bad input raises BadInput here, before anything is built or written."""
        self.experiment, self._progress = experiment, progress
        self._id = uuid4()
        # Slower links help only where the machine has to keep pace.
        self._retries = experiment.retry and experiment.backend_kind.real_time
        if resume and not out:
            raise BadInput("--resume needs the folder to go on in. Give it with --out.")
        self._cases = prepare(experiment)
        self._seeds = [case.experiment.seed_list for case in self._cases]
        # Only the latest workload is kept: one can take a gigabyte.
        self._trial = lru_cache(maxsize=1)(self._make_trial)
        self._digests = digests(path for case in self._cases for path in case.files)
        resuming = bool(resume and out and os.path.lexists(out / FILE_NAME))
        if out and not resuming:
            refuse_if_used(out)
        with ExitStack() as stack:
            self._earlier: SavedRun | None = None
            if resuming:  # locked before it is read
                self.results = stack.enter_context(closing(ResultFolder(out, resume=True)))
                self._earlier = read_results(self.results.path)
                check_same(self._earlier, experiment, self._digests)
                if self._adds_to(self._earlier):
                    check_definitions(self._earlier)
            self._executor = stack.enter_context(closing(_open(cluster, job_count(jobs), progress)))
            self._survey()
            self._costs: dict[int, list[Cost | None]] = {}
            for index, case in reversed(list(enumerate(self._cases))):
                with naming(case.name):
                    first = self._trial(index, case.rate_bps, case.experiment.seed_list[0])
                    case.check_starts(first)
                    self._costs[index] = case.costs(first)
            if not resuming:
                self.results = stack.enter_context(closing(ResultFolder(out)))
            self._held = stack.pop_all()

    def _adds_to(self, earlier: SavedRun) -> bool:
        """Whether a trial, or the retry of one, may still be run there."""
        if any(auto_seeds(case.experiment.seeds) for case in self._cases):
            return True
        done = [trial for trial in earlier.trials if "error" not in trial]
        firsts = [trial for trial in done if not trial.get("retry")]
        retries = sum(not trial["fidelity"]["ok"] for trial in firsts) * self._retries
        return len(done) < sum(case.experiment.trial_count for case in self._cases) + retries

    def _survey(self) -> None:
        """Find the machines fit, and give every case the settings that they agree on."""
        kind, executor = self.experiment.backend_kind, self._executor
        settings = dict(self.experiment) | (self._earlier.experiment if self._earlier else {})
        backend = kind.configured(settings)
        requirements = list(dict.fromkeys(case.requirements for case in self._cases))
        machines = executor.survey(backend, requirements)
        self._chosen = backend.agree([found.chosen for found in machines.values()])
        if any(found.chosen != self._chosen for found in machines.values()):
            machines = executor.survey(kind.configured(settings | self._chosen), requirements)
        self._machines = {name: found.record for name, found in machines.items()}
        for case in self._cases:
            case.backend = kind.configured(dict(case.experiment) | self._chosen)

    def _make_trial(self, case: int, rate_bps: float, seed: int) -> Trial:
        trial = self._cases[case].trial(rate_bps, seed)
        is_large = len(trial.flows) > _WORTH_PACKING
        return replace(trial, flows=PackedFlows(trial.flows)) if is_large else trial

    def execute(self, recalibrate: bool = False) -> None:
        """However it ends, the finished trials are saved and the folder is let go."""
        with self.results.explaining_a_full_disk(), self._held:
            self._progress.begin([case.experiment for case in self._cases], self._cases[0].backend)
            self._executor.prepare(self._cases[0].backend)
            done = self._take_up(self._earlier) if self._earlier else self._begin(recalibrate)
            self._earlier, self._done = None, done
            waiting = deque(self._missing(done))
            costs = filter(None, (self._costs[key.case][key.scheme] for key in waiting))
            self._progress.warn(list(forecast(list(costs), *self._executor.room())))
            began_s = time.monotonic()
            self._run(waiting, len(self.results.trials))
            while self._add_seeds(time.monotonic() - began_s):
                self._run(deque(self._missing(self._done)), 0)
            self._note_precision()

    def _trials_of(self, index: int) -> list[Record]:
        name, seeds = self._cases[index].name, set(self._seeds[index])
        own = [t for t in self.results.trials if t.get("case", "") == name and t["seed"] in seeds]
        return counted(own)

    def _add_seeds(self, spent_s: float) -> bool:
        """To the cases whose seeds are `auto`. Every scheme of a case gets the same."""
        added = False
        for index, case in enumerate(self._cases):
            if not (rule := auto_seeds(case.experiment.seeds)):
                continue
            had = len(self._seeds[index])
            wanted = sampling.seeds_wanted(self._trials_of(index), had, rule)
            # What an earlier run left there costs no time, and must be counted.
            kept = max(
                key.seed for key in (*self._done, TrialKey(index, 0, 0)) if key.case == index
            )
            wanted = max(wanted if rule.time is None or spent_s < rule.time else had, kept)
            if wanted > had:
                self._seeds[index], added = list(range(1, wanted + 1)), True
                self._progress.adding_seeds(case.name, had, wanted)
        return added

    def _note_precision(self) -> None:
        header = self.results.header
        for index, record in enumerate(header.get("cases", [header])):
            case, seeds = self._cases[index], len(self._seeds[index])
            record.pop("precision", None)
            if rule := auto_seeds(case.experiment.seeds):
                found = sampling.widest(self._trials_of(index))
                missed = sampling.shortfall(found, seeds, rule)
                record["precision"] = {"seeds": seeds, "width": found.width, "missed": missed}
                self._progress.warn([f"{case.name}: " * bool(case.name) + missed] * bool(missed))
        self.results.touch()

    @property
    def judged(self) -> list[Record]:
        """A retry makes up for its first try only if the link rate was closlab's to choose."""
        header, trials = self.results.header, self.results.trials
        fixed = {c.get("name") for c in header.get("cases", [header]) if "calibration" not in c}
        chosen = [trial for trial in trials if trial.get("case") not in fixed]
        return counted(chosen) + [trial for trial in trials if trial.get("case") in fixed]

    def _begin(self, recalibrate: bool) -> dict[TrialKey, Record]:
        records, chosen = [], self._chosen
        for case, calibration in zip(self._cases, self._calibrate(recalibrate), strict=True):
            nominal = case.template.fabric
            fabric = nominal.at_rate(case.rate_bps)
            record = {
                "experiment": case.experiment.resolved(case.rate_bps, **chosen),
                "labels": case.labels,
                "slowdown": nominal.host_rate_bps / case.rate_bps,
                **calibration,
            }
            if warnings := [*self.experiment.warnings, *case.warnings(fabric)]:
                record["warnings"] = warnings
                self._progress.warn(warnings)
            drawn = name_fabric(fabric_record(fabric, case.template.outages), Names(fabric))
            records.append(record | {"fabric": laid_out(drawn, 3 if case.name else 1)})
        asked, first = self.experiment.anchored(), next(iter(self._machines.values()))
        header: Record = {
            "definitions": DEFINITIONS,
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
            **{key: first[key] for key in ("machine", "versions")},
            "machines": self._machines,
            "input_sha256": self._digests,
        }
        if self._digests:
            keep(self.results.path, self._digests)
            header["folder"] = os.path.abspath(self.results.path)
        if len(records) == 1:
            header |= records[0]
        else:
            header["experiment"] = asked | chosen
            names = ({"name": case.name, "varied": case.varied} for case in self._cases)
            header["cases"] = [name | each for name, each in zip(names, records, strict=True)]
        header["asked"] = {k: v for k, v in asked.items() if v != header["experiment"][k]}
        self.results.header = header
        return {}

    def _calibrate(self, recalibrate: bool) -> list[Record]:
        """A fabric runs at its slowest machine's rate, so that all its trials can be compared."""
        known: dict[object, dict[str, Calibration]] = {}
        records: list[Record] = [{} for _ in self._cases]
        folders = partial(self.results.new_folder, "calibration")
        for case, record in zip(self._cases, records, strict=True):
            if not case.calibrates:
                continue
            if (key := (case.backend, case.intact)) not in known:
                with self._progress.calibrating():
                    known[key] = self._executor.calibrate(*key, folders, not recalibrate)
                self._progress.calibrated(known[key], case.experiment.topology)
            slowest = min(known[key].values(), key=lambda found: found.rate_bps)
            case.rate_bps = slowest.rate_bps
            rates_bps = {name: found.rate_bps for name, found in known[key].items()}
            record["calibration"] = asdict(slowest) | {"by_machine": rates_bps}
        return records

    def _take_up(self, earlier: SavedRun) -> dict[TrialKey, Record]:
        header = {k: v for k, v in earlier.document.items() if k not in ("format", "trials")}
        header["machines"] = self._machines | header.get("machines", {})
        header["experiment"]["seeds"] = self.experiment.seeds
        for case, record in zip(self._cases, header.get("cases", [header]), strict=True):
            record["experiment"]["seeds"] = case.experiment.seeds
            case.own_names = uses_own_names(record["fabric"])
            record["fabric"] = laid_out(record["fabric"], 1 if record is header else 3)
            # Names and labels hold paths as they were typed, so the first run's stay.
            case.name, case.labels = record.get("name", ""), record.get("labels", case.labels)
            case.rate_bps = record["experiment"]["link_rate"]
        self.results.header, done = header, {}
        self._progress.warn(self.experiment.warnings)
        places = {case.name: index for index, case in enumerate(self._cases)}
        for trial in earlier.trials:
            index = places[trial.get("case", "")]
            scheme = self._cases[index].labels.index(trial["scheme"])
            key = TrialKey(index, trial["seed"], scheme, trial.get("retry", False))
            self.results.add(trial, key)
            if "error" not in trial:
                done[key] = {"fidelity": trial["fidelity"]}
        return done

    def _missing(self, done: dict[TrialKey, Record]) -> Iterator[TrialKey]:
        """Seed by seed, so that the schemes can be compared even if the run is cut short."""
        keys = [
            TrialKey(index, seed, scheme)
            for index, case in enumerate(self._cases)
            for seed in self._seeds[index]
            for scheme in range(len(case.experiment.scheme))
        ]
        for seed, group in groupby(sorted(keys, key=lambda t: t.seed), key=lambda t: t.seed):
            block = list(group)
            if self.experiment.backend_kind.real_time:
                Random(f"order/{seed}").shuffle(block)
            for key in block:
                if key not in done:
                    yield key
                elif (retry := self._retry(key, done[key])) and retry not in done:
                    yield retry

    def _retry(self, key: TrialKey, record: Record) -> TrialKey | None:
        doubted = not record["fidelity"]["ok"] and "error" not in record
        wanted = doubted and self._retries and not key.retry
        return key._replace(retry=True) if wanted else None

    def _run(self, waiting: deque[TrialKey], kept: int) -> None:
        running: dict[int, tuple[TrialKey, Record]] = {}
        tickets, progress = count(), self._progress
        with progress.running(len(waiting), kept):
            while waiting or running:
                while waiting and self._executor.has_room():
                    key, ticket = waiting.popleft(), next(tickets)
                    record, job, folder = self._job(key)
                    running[ticket] = key, record
                    progress.start(record, job.clock(folder))
                    self._executor.submit(ticket, job, folder, len(waiting))
                for ticket, found in self._executor.collect():
                    key, record = running.pop(ticket)
                    record |= found
                    if "flows_file" in record:
                        record["flows_file"] = f"{record['folder']}/{record['flows_file']}"
                    if "folder" in record and self.results.drop_if_empty(record["folder"]):
                        del record["folder"]
                    self.results.add(record, key)
                    self._done[key] = {k: record[k] for k in ("fidelity", "error") if k in record}
                    self.results.save_if_due()
                    if retry := self._retry(key, record):
                        waiting.appendleft(retry)
                    progress.result(record, bool(retry))
                self.results.save_if_due()

    def _job(self, key: TrialKey) -> tuple[Record, Job, Path | None]:
        case = self._cases[key.case]
        label, rate_bps = case.labels[key.scheme], case.rate_bps * (RETRY_SHARE if key.retry else 1)
        record: Record = {"scheme": label, "seed": key.seed, "backend": self.experiment.backend}
        record["definitions"] = DEFINITIONS
        if case.name:
            what = case.experiment.model_dump(include={"topology", "traffic", "fail"})
            record |= {"case": case.name, **what}
        record |= {"link_rate_bps": round(rate_bps)} | ({"retry": True} if key.retry else {})
        with naming(case.name):
            trial = replace(
                self._trial(key.case, rate_bps, key.seed), scheme=case.schemes[key.scheme]
            )
        group = f"{self._id}/{key.case}/{rate_bps}/{key.seed}"
        job = Job(trial, case.backend, group, case.own_names)
        folder = None
        if job.needs_folder:
            parent = f"trials/case{key.case + 1}" if case.name else "trials"
            name = f"{label}-seed{key.seed}" + "-retry" * key.retry
            folder = self.results.new_folder(parent, name).absolute()
            record["folder"] = f"{parent}/{folder.name}"
        return record, job, folder


def prepare(experiment: Experiment) -> list[Case]:
    fabrics, workloads, cases = cache(build_topology), cache(Workload), []
    for settings in cases_of(experiment):
        with naming(settings.name):
            cases.append(Case(settings, fabrics, workloads))
    return cases


def job_count(jobs: int | str | None) -> int | None:
    if jobs is not None and not re.fullmatch(r"[1-9][0-9]{0,3}", str(jobs).strip()):
        raise BadInput(f"jobs {brief(jobs)} should be a whole number from 1 to 9999.")
    return None if jobs is None else int(jobs)


def _open(cluster: str | None, jobs: int | None, progress: Progress) -> Executor:
    if cluster is None:
        return Local(progress, jobs)
    from closlab.experiments.execution.cluster import Cluster

    return Cluster(cluster, progress)
