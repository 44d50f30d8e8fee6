"""The `closlab` command. Heavy imports wait until a command needs them."""

import json
import shlex
import sys
from enum import IntEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from testbed.emulator.tools import extend_path
from topologies.inputs.errors import BadInput

app = typer.Typer(
    help="A testbed for datacenter load balancing.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


class Exit(IntEnum):
    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    NOT_TRUSTED = 3
    INTERRUPTED = 130


def _flag(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


_Tcp = Annotated[str | None, _flag("tolerant|stock", "Of reordering. Default: tolerant.")]


@app.command()
def run(
    experiment: Annotated[
        str | None,
        typer.Argument(help="A TOML file, a built-in name, or earlier results to repeat."),
    ] = None,
    topology: Annotated[str | None, _flag("SPEC", "Such as fattree:k=4.")] = None,
    scheme: Annotated[list[str] | None, _flag("SPEC", "Repeat it to compare schemes.")] = None,
    traffic: Annotated[list[str] | None, _flag("SPEC", "Repeat it to mix workloads.")] = None,
    backend: Annotated[str | None, _flag("emulate|model", "Real packets, or a flow model.")] = None,
    fail: Annotated[list[str] | None, _flag("SPEC", "Such as a0-c0@5s; repeatable.")] = None,
    probe: Annotated[
        list[str] | None, _flag("h0-h8", "Measure delay and loss; repeatable.")
    ] = None,
    capture: Annotated[list[str] | None, _flag("LINK", "Write a pcap of it; repeatable.")] = None,
    duration: Annotated[str | None, _flag("SECONDS", "Of each trial. Default: 10.")] = None,
    warmup: Annotated[str | None, _flag("SECONDS", "Not measured. Default: a quarter.")] = None,
    drain: Annotated[
        str | None, _flag("SECONDS|auto", "How long sized flows may run on. Default: auto.")
    ] = None,
    seeds: Annotated[str | None, _flag("N", "Run seeds 1 to N. Default: 3.")] = None,
    link_rate: Annotated[str | None, _flag("auto|RATE", "Of host links, such as 4Mbps.")] = None,
    datapath: Annotated[str | None, _flag("auto|kernel|user", "Open vSwitch's datapath.")] = None,
    congestion_control: Annotated[str | None, _flag("NAME", "TCP's. Default: cubic.")] = None,
    tcp: _Tcp = None,
    demands: Annotated[
        str | None, _flag("declared|hidden", "Whether schemes are told them. Default: declared.")
    ] = None,
    update_cap: Annotated[str | None, _flag("N", "Rule updates a switch takes a second.")] = None,
    chassis_watts: Annotated[str | None, _flag("W", "Of a switch. Default: 150.")] = None,
    port_watts: Annotated[str | None, _flag("W", "Of a port. Default: 1.")] = None,
    out: Annotated[Path | None, _flag("DIR", "Default: a new folder in results/.")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Run only what --out lacks.")] = False,
    cluster: Annotated[str | None, _flag("ADDRESS", "Of a Dask scheduler to run on.")] = None,
    jobs: Annotated[str | None, _flag("N", "Modelled trials at once. Default: one a core.")] = None,
    retry: Annotated[
        bool | None,
        typer.Option(help="Run an untrusted trial again at half the rate.", show_default=False),
    ] = None,
    recalibrate: Annotated[
        bool, typer.Option("--recalibrate", help="Measure the automatic link rate again.")
    ] = False,
    no_install: Annotated[
        bool, typer.Option("--no-install", help="Forbid experiments/run.py to install anything.")
    ] = False,
    setup_only: Annotated[
        bool, typer.Option("--setup-only", help="Stop once experiments/run.py has installed.")
    ] = False,
) -> None:
    """Run an experiment. Flags override it. With neither, run the demo.

    `closlab list` shows what each SPEC can be.
    """
    given = locals()
    if setup_only:
        return
    from experiments.experiment import Experiment, load_experiment, results_folder
    from experiments.progress import Progress, plain_console
    from experiments.report import report_after_run
    from experiments.runner import Run
    from experiments.summary import print_summary

    flags = {key: given[key] for key in Experiment.model_fields if given.get(key) is not None}
    console, status = plain_console(), Exit.DONE
    asked, out = load_experiment(experiment, flags), out or results_folder(experiment, resume)
    job = Run(asked, out, Progress(console), resume=resume, cluster=cluster, jobs=jobs)
    try:
        job.execute(recalibrate)
    except KeyboardInterrupt:
        console.print(f"\nInterrupted. Finished trials kept: {len(job.results.trials)}.")
        if job.results.trials:
            console.print(f"To go on: closlab run {shlex.quote(str(job.results.path))} --resume")
        status = Exit.INTERRUPTED
    if trials := job.results.trials:
        print_summary(console, trials)
        console.print(f"Results: {job.results.path / 'results.json'}")
        # Whoever interrupts a run does not want to wait for more.
        if not status and (failure := report_after_run(job.results.path, console)):
            console.print(failure, style="yellow")
    judged = job.judged
    if not status and any("error" in trial for trial in judged):
        status = Exit.FAILED
    if not status and not all(trial["fidelity"]["ok"] for trial in judged):
        status = Exit.NOT_TRUSTED
    raise typer.Exit(status)


@app.command()
def reproduce(
    paper: Annotated[
        str | None,
        typer.Argument(help="dfs, localflow, aggreflow, caar or multihop-conga. Default: all."),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Smaller, in under 15 minutes.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the rows as JSON.")] = False,
    seeds: Annotated[str | None, _flag("N", "Of each experiment. Default: 3 or 5.")] = None,
    out: Annotated[Path | None, _flag("DIR", "Give an earlier one to go on there.")] = None,
) -> None:
    """Measure the papers' claims again, judge them, and draw the papers' figures."""
    from experiments.progress import plain_console
    from experiments.reproduce import command, rows

    console = plain_console(stderr=as_json)
    try:
        done = command.reproduce(paper, quick, seeds, out, console)
    except KeyboardInterrupt:
        console.print("\nInterrupted. Finished trials are kept: give their folder to --out.")
        raise typer.Exit(Exit.INTERRUPTED) from None
    if as_json:
        print(json.dumps(done.rows, indent=1))
    else:
        rows.print_rows(console, done.rows)
    console.print(f"Claims, figures and results: {done.folder}")
    raise typer.Exit(
        Exit.FAILED if done.failed else Exit.NOT_TRUSTED if done.doubted else Exit.DONE
    )


@app.command()
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run's folder.", readable=False)],
    formats: Annotated[
        list[str] | None,
        typer.Option("--format", metavar="html|pdf|svg|png|csv", help="Repeatable. Default: all."),
    ] = None,
    seed: Annotated[int | None, _flag("N", "The seed to show over time. Default: 1.")] = None,
    out: Annotated[Path | None, _flag("DIR", "Default: the run's folder.")] = None,
) -> None:
    """Write a run's report: one page, its figures, and its tables."""
    from experiments.progress import plain_console
    from experiments.report import FORMATS
    from experiments.stored import read_results

    results = read_results(folder)
    from experiments.report.make import make_report

    written = make_report(results, formats or FORMATS, out, seed)
    cases = (out or results.folder) / "cases"
    pages = (path if path.suffix == ".html" else path.parent for path in written)
    for place in dict.fromkeys(cases if page.is_relative_to(cases) else page for page in pages):
        plain_console().print(f"{place.stem.capitalize()}: {place}")


@app.command()
def equip(
    scheme: Annotated[str, _flag("SPEC", "The scheme that ryu-manager runs.")],
    link_rate: Annotated[str | None, _flag("RATE", "Also shape every link to this.")] = None,
    tcp: _Tcp = None,
) -> None:
    """Give your own running Mininet the packet tags and queues that a scheme needs."""
    from testbed.emulator import equip
    from testbed.tcp import tcp_flag
    from topologies.inputs.units import rate_flag

    for done in equip.equip(scheme, rate_flag(link_rate), tcp_flag(tcp)):
        print(done)


@app.command()
def bench(
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    repeats: Annotated[int, typer.Option(min=1, max=100, help="Of each search.")] = 3,
) -> None:
    """Measure this machine: closlab beside stock Mininet and Linux routers. It takes minutes."""
    from experiments.benchmarks.bench import measure, print_bench
    from experiments.progress import plain_console

    found = measure(repeats, lambda line: print(line, file=sys.stderr, flush=True))
    if as_json:
        print(json.dumps(found, indent=1))
    else:
        print_bench(plain_console(), found)


@app.command("list")
def list_names() -> None:
    """Show the topologies, schemes, traffic and built-in experiments, with their options."""
    from experiments.catalog import print_catalog
    from experiments.progress import plain_console

    print_catalog(plain_console())


@app.command()
def inspect(
    file: Annotated[str, typer.Argument(help="Its path, which takes :key=value options too.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Say what a file is read as, and everything that is assumed about it."""
    from experiments.inspection import inspect_file, print_inspection
    from experiments.progress import plain_console

    found = inspect_file(file)
    if as_json:
        print(json.dumps(found, indent=1))
    else:
        print_inspection(plain_console(), found)


@app.command()
def shell(
    topology: Annotated[str | None, _flag("SPEC", "Default: fattree:k=4.")] = None,
    scheme: Annotated[str | None, _flag("SPEC", "Default: ecmp.")] = None,
    controller: Annotated[str | None, _flag("HOST:PORT", "Use one that you started.")] = None,
    fail: Annotated[list[str] | None, _flag("SPEC", "Such as a0-c0=25%; repeatable.")] = None,
    seed: Annotated[str | None, _flag("N", "Of the scheme and of traffic. Default: 1.")] = None,
    link_rate: Annotated[str | None, _flag("auto|RATE", "Of host links, such as 4Mbps.")] = None,
    datapath: Annotated[str | None, _flag("auto|kernel|user", "Open vSwitch's datapath.")] = None,
    congestion_control: Annotated[str | None, _flag("NAME", "TCP's. Default: cubic.")] = None,
    tcp: _Tcp = None,
    chassis_watts: Annotated[str | None, _flag("W", "Of a switch. Default: 150.")] = None,
    port_watts: Annotated[str | None, _flag("W", "Of a port. Default: 1.")] = None,
) -> None:
    """Open the Mininet CLI on a fabric, with commands to trace, watch and break it."""
    given = dict(locals())
    from experiments.shell import open_shell

    raise typer.Exit(open_shell(given))


@app.command()
def doctor() -> None:
    """Check that this machine can emulate, with a small real trial."""
    from experiments.doctor import diagnose
    from experiments.progress import plain_console

    raise typer.Exit(Exit.DONE if diagnose(plain_console()) else Exit.FAILED)


def main() -> None:
    from testbed.trial import TrialError

    extend_path()
    try:
        app(prog_name="closlab")
    except (BadInput, TrialError, OSError) as error:
        print(f"closlab: {error}", file=sys.stderr)
        sys.exit(Exit.BAD_INPUT if isinstance(error, BadInput) else Exit.FAILED)


if __name__ == "__main__":
    main()
