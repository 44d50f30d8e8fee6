"""One emulated trial from start to end, as it runs inside the sandbox."""

import asyncio
import csv
import gc
import gzip
import os
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from controller.observation import NewFlow
from controller.openflow.status import Status
from controller.schemes import build_scheme
from controller.telemetry.shapers import burst_bytes
from testbed.demands import announce
from testbed.emulator import control
from testbed.emulator.bursts import undo_burst
from testbed.emulator.charges import charged_in_queues
from testbed.emulator.cores import reserve_core
from testbed.emulator.fidelity import (
    Evidence,
    Sample,
    judge,
    sample_interval_s,
)
from testbed.emulator.figures import tcp_metrics, traffic_metrics
from testbed.emulator.history import link_rows, queue_metrics, series_of
from testbed.emulator.instruments import Instruments
from testbed.emulator.machine import Datapath
from testbed.emulator.monitor import PROBE_BRIDGE, LatencyProbe, Monitor
from testbed.emulator.network import Network
from testbed.emulator.openvswitch import start_openvswitch
from testbed.emulator.outages import Outages
from testbed.emulator.wiring import Wiring
from testbed.series import message_metrics
from testbed.tcp import tcp_changes
from testbed.trial import Outcome, Trial, TrialError
from traffic.flows import Delivery, wire_bytes
from traffic.generators.player import Player
from traffic.generators.stage import Stage, TrafficError
from traffic.probing import PROBE_BPS, probe_flow


class Emulation:
    def __init__(self, trial: Trial, datapath: Datapath, congestion_control: str) -> None:
        """Build the fabric, and return once every switch follows the scheme's plan."""
        self._trial, self._datapath = trial, datapath
        fabric = trial.fabric
        scheme = build_scheme(trial.scheme, fabric, trial.seed)
        self._told_demands = trial.tells_demands(scheme.needs)
        probe_bps = PROBE_BPS if self._told_demands else None
        declared = [NewFlow(probe_flow(*pair), probe_bps) for pair in trial.probes]
        declared += announce(trial, scheme.needs)
        self.controller = control.Controller(
            trial, scheme.app, declared, Wiring(fabric, datapath, scheme.needs)
        )
        self._timers = scheme.timers
        database, switch = start_openvswitch(datapath, poll_interval_s=scheme.needs.interval_s or 0)
        self.daemons = [database, switch, self.controller]
        self.network = Network(fabric, datapath, congestion_control, scheme.needs)
        self._probe = LatencyProbe(datapath)
        self.controller.wait_listening()
        keys = [new.key for new in declared]
        self._sysctls = self.network.start(control.PORT, keys, trial.sysctls)
        self.network.wiring.shape()
        self.queues = self.network.wiring.queue_reader()
        self.controller.wait_ready()
        self._outages = Outages(trial, self.network.wiring)
        self.controller.wait_avoiding(self._outages.begin())
        self._cores = os.sched_getaffinity(0)
        if datapath == "user":
            taps = [PROBE_BRIDGE, *self.network.wiring.taps()]
            reserve_core(switch.process.pid, self.controller.process.pid, taps)
        self._ready_s = time.monotonic()

    def run(self, launched_s: float) -> Outcome:
        """Play the workload. `launched_s` is when the caller began the trial."""
        trial, fabric = self._trial, self._trial.fabric
        stage = Stage(self.network, Path("iperf3"), trial.duration_s, trial.drain_s)
        stage.folder.mkdir()
        monitor = Monitor(self.queues, self._probe, stage.now_s, self._cores)
        instruments = Instruments(trial, stage, self.network)
        try:
            played = asyncio.run(self._play(stage, monitor, instruments))
        except TrafficError as error:
            self._check_daemons()  # a dead switch or controller is the better explanation
            raise TrialError(str(error)) from None
        deliveries, samples, drain_samples, reports = played
        before, after = reports[0][1], reports[-1][1]
        for delivery in deliveries:
            span_s = delivery.began_s, delivery.ended_s
            delivery.unreachable = self._outages.cuts_off(delivery.flow, *span_s)
        # A stale status would hide a controller that had hung.
        drained, last = monitor.drained(), self.controller.fresh_status()
        rerouted_at = last.rerouted_at
        counters = self.network.host_counters()
        evidence = Evidence(
            paused=frozenset(last.ever_paused),
            failing=self._outages.link_ids,
            excused_packets=self._outages.most_lost(rerouted_at),
            samples=samples,
            drained=drained,
            nudges=last.nudges_at_hosts,
            latencies_s=self._probe.latencies_s(),
            socket_overflows=counters["Udp:RcvbufErrors"],
            ticks=after.ticks - before.ticks,
            late_ticks=after.late_ticks - before.late_ticks,
            disconnects=last.disconnects - before.disconnects,
            controller_stalled_s=last.stalled_s - before.stalled_s,
            lag_s=stage.lag_s,
            starved=stage.starved,
            deliveries=deliveries,
            received_bytes=wire_bytes(deliveries, trial.warmup_s, trial.duration_s),
            warmup_s=trial.warmup_s,
            load_matters=self._datapath == "kernel",
        )
        self._check_daemons()
        self._write_samples(samples + drain_samples)

        sent = after.messages_since(before)
        series, loads = series_of(trial, samples, reports)
        metrics: dict[str, float] = {
            **message_metrics(sent),
            **series.metrics(),
            **queue_metrics(trial, samples),
            **traffic_metrics(fabric, evidence),
            **tcp_metrics(counters, deliveries, self.network.subflows > 1),
            **self._outages.metrics(rerouted_at, deliveries),
            "polling_messages": sent.get("polling", 0),
            "packet_ins": sent["packet_in"],
            "setup_s": self._ready_s - launched_s,
        }
        probed, probes = instruments.finish()
        evidence = replace(evidence, charged=charged_in_queues(self.network, self.queues))
        verdict = judge(fabric, evidence)
        if verdict.ok and drain_samples:  # apart, or a quiet drain would dilute the checks' shares
            whole = replace(
                evidence,
                samples=samples + drain_samples,
                ticks=last.ticks - before.ticks,
                late_ticks=last.late_ticks - before.late_ticks,
            )
            verdict = late if not (late := judge(fabric, whole)).ok else verdict
        return Outcome(
            packets=True,
            told_demands=self._told_demands,
            series=series.columns,
            probes=probes,
            deliveries=deliveries,
            links=link_rows(samples, loads),
            link_steps_s=loads.ends_s,
            metrics=metrics | probed | after.metrics,
            verdict=verdict,
            settings={
                "datapath": self._datapath,
                "congestion_control": self.network.congestion_control,
                "tcp": trial.tcp,
                "tcp_changes": tcp_changes(trial.tcp, trial.sysctls),
                "timers": self._timers,
                "sysctls": dict(self._sysctls),
                "burst_bytes": burst_bytes(fabric.host_rate_bps, self.network.wiring.hold_s),
            },
        )

    async def _play(
        self, stage: Stage, monitor: Monitor, instruments: Instruments
    ) -> tuple[list[Delivery], list[Sample], list[Sample], list[tuple[float, Status]]]:
        """The deliveries, the duration's samples and the drain's, and the controller's reports."""
        on_end = partial(undo_burst, self._trial.fabric)
        player = Player(stage, self._trial.flows, self._outages.cuts_off, on_end)
        await player.prepare()
        reports = [(0.0, self.controller.fresh_status())]

        async def record() -> tuple[list[Sample], list[Sample]]:
            interval_s = sample_interval_s(self._trial.fabric)
            samples = await asyncio.to_thread(monitor.record, stage.duration_s, interval_s)
            # Not a fresh one, which would race with the flows' teardown.
            reports.append((stage.duration_s, self.controller.status()))
            end_s = stage.duration_s if stage.is_over else self._trial.end_s
            return samples, (await asyncio.to_thread(monitor.record, end_s, interval_s))[1:]

        gc.freeze()  # a full collection would make flows start late
        stage.start_clock()
        work = asyncio.gather(record(), player.play(), self._outages.play(stage), instruments.run())
        try:
            while not work.done():
                self._check_daemons()
                await asyncio.wait([work], timeout=0.1)
                if (now_s := stage.now_s()) < stage.duration_s:
                    reports.append((now_s, self.controller.status()))
                elif stage.is_over and reports[-1][0] == stage.duration_s:
                    monitor.stopped.set()
        finally:
            monitor.stopped.set()
        (samples, drain_samples), deliveries, *_ = work.result()
        return deliveries, samples, drain_samples, reports

    def _check_daemons(self) -> None:
        for daemon in self.daemons:
            daemon.check()
        for host in self.network.net.hosts:
            if host.shell.poll() is not None:
                raise TrialError(f"host {host.name} died")

    def _write_samples(self, samples: Sequence[Sample]) -> None:
        with gzip.open("links.csv.gz", "wt", compresslevel=3, newline="") as file:
            table = csv.writer(file)
            table.writerow(["time_s", "src", "dst", "bytes", "drops", "queue_packets"])
            for sample in samples:
                counters = sample.queues[["sent_bytes", "drops", "backlog_packets"]].tolist()
                for link, row in zip(self._trial.fabric.links, counters, strict=True):
                    table.writerow([f"{sample.began_s:.3f}", link.src, link.dst, *row])
