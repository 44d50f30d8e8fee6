import json
from dataclasses import replace
from itertools import product
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from closlab.controller.schemes.registry import SCHEMES
from closlab.experiments.config.experiment import BUILTIN, load_experiment
from closlab.experiments.config.sweep import cases_of
from closlab.experiments.reproduce.claims import Claim, Panel, Paper, Untested
from closlab.experiments.reproduce.drawing import ranked_flows
from closlab.experiments.reproduce.evidence import Evidence
from closlab.experiments.reproduce.measures import change
from closlab.experiments.reproduce.papers import PAPERS
from closlab.experiments.reproduce.studies import Study, Variation, tasks_of
from closlab.experiments.reproduce.verdicts import (
    EQUAL,
    HIGHER,
    LOWER,
    ClaimResult,
    about,
    at_least,
    judge,
    level,
    no_more_than,
)
from closlab.experiments.results.reader import SavedRun
from closlab.topologies.builders import build_topology

HOLDS, SAME, FAILS, UNKNOWN = ClaimResult


@pytest.mark.parametrize(
    ("expected", "values", "verdict"),
    [
        (at_least(20), [17, 18, 19], HOLDS),
        (at_least(20), [49, 50, 51], HOLDS),
        (at_least(20), [9, 10, 11], SAME),
        (at_least(20), [-1, 0, 1], FAILS),
        (at_least(20), [-11, -10, -9], FAILS),
        (at_least(20), [0, 20, 40], UNKNOWN),
        (at_least(20), [20], UNKNOWN),
        (at_least(20), [], UNKNOWN),
        (at_least(2.0, 1, 0), [1.7, 1.7], SAME),
        (about(-44), [-56, -57, -58], SAME),
        (about(48, 100, 0), [45, 46, 47], HOLDS),
        (about(48, 100, 0), [110, 111], FAILS),
        (at_least(-99), [-80, -80], SAME),
        (at_least(-99), [-98, -98], SAME),
        (at_least(-99), [-98.6, -98.6], HOLDS),
        (at_least(-99), [-99.9, -99.9], HOLDS),
        (level(6), [5.6, 5.6], HOLDS),
        (level(6), [7, 7], FAILS),
        (level(18.6), [17, 17], FAILS),
        (no_more_than(1.4), [0, 0], HOLDS),
        (no_more_than(1.4), [0, 1, 2], UNKNOWN),
        (no_more_than(1.4), [4, 4.1], FAILS),
        (LOWER, [-3, -3.1, -2.9], HOLDS),
        (LOWER, [-0.1, 0, 0.1], FAILS),
        (LOWER, [-1, 0, 1], UNKNOWN),
        (LOWER, [-0.5, -0.5], SAME),
        (LOWER, [-20, -5, 5], UNKNOWN),
        (EQUAL, [-1, 0, 1], HOLDS),
        (EQUAL, [-30, 0, 30], UNKNOWN),
    ],
)
def test_verdicts_follow_the_stated_rule(expected, values, verdict):
    found, why = judge(expected, values)
    assert (found, bool(why)) == (verdict, verdict is UNKNOWN)


@given(st.lists(st.floats(0, 100), min_size=1, max_size=5))
def test_a_gain_and_a_loss_of_the_same_size_bear_out_no_claim(sizes):
    values = [*sizes, *(-size for size in sizes)]
    assert all(judge(e, values)[0] in (FAILS, UNKNOWN) for e in (at_least(20), about(7, 0), LOWER))


@pytest.mark.parametrize("quick", [False, True])
@pytest.mark.parametrize("paper", PAPERS)
def test_every_claim_names_cases_and_schemes_that_its_experiment_runs(paper, quick):
    runs = {}
    for study in PAPERS[paper].studies:
        own, *varied = tasks_of(study, quick, None)
        runs[study.name] = {
            (c.name, str(s)) for c in cases_of(own.experiment) for s in c.experiment.scheme
        }
        assert all(task.trial_count for task in varied)
        assert {s for each in study.variations for s in each.schemes} <= {
            s for _, s in runs[study.name]
        }
    for claim in (each for each in PAPERS[paper].claims if isinstance(each, Claim)):
        assert set(product(claim.cases, claim.schemes)) <= runs[claim.study.name], claim.text


def test_the_shootout_has_every_scheme_on_128_hosts():
    shootout = load_experiment("shootout", {})
    for case in cases_of(shootout):
        assert {spec.name for spec in case.experiment.scheme} == SCHEMES.keys()
        assert len(build_topology(case.experiment.topology).hosts) == 128


def test_the_shootout_measures_a_failure_on_linux_once_timeouts_are_over():
    cases = load_experiment("shootout", {}).confirm["case"]
    [case] = [case for case in cases if case["name"] == "Failure"]
    assert case["fail"] == ["l0-s0@80ms"]
    least_rto = 0.2
    assert 0.08 + least_rto < case["warmup"] < case["duration"]


def test_every_built_in_experiment_opens():
    assert all(cases_of(load_experiment(name, {})) for name in BUILTIN)


def test_untrusted_and_unpaired_trials_are_no_evidence():
    def trial(scheme, seed, throughput, ok=True):
        found = {"metrics": {"throughput": throughput}, "fidelity": {"ok": ok}}
        return {"scheme": scheme, "seed": seed, "link_rate_bps": 1e9, **found}

    trials = [trial("localflow", 1, 0.9), trial("localflow", 2, 0.1, ok=False)]
    trials += [trial("localflow", 3, 0.5), trial("spray", 2, 1), trial("spray", 1, 1)]
    claim = Claim(
        "", "", "", Study("", (1, 1)), ["localflow", "spray"], change("throughput"), LOWER
    )
    assert claim.values(Evidence.of(SavedRun(Path(), {"trials": trials}))) == [pytest.approx(-10)]


@pytest.fixture
def small_paper(monkeypatch, tmp_path):
    """It claims that ECMP beats spraying, which is so only beside a slow link."""
    (tmp_path / "small.toml").write_text(
        'backend = "model"\ntopology = "leafspine:leaves=2,spines=8"\nscheme = ["ecmp", "spray"]\n'
        'traffic = "stride:flows=4"\nduration = 1\nseeds = 8\n'
    )
    monkeypatch.setitem(BUILTIN, "small", tmp_path / "small.toml")
    slow = Variation("a slow link", {"fail": "l0-s0=1%"})
    study = Study(
        "small", (30, 1), variations=[slow, Variation("chance", {}, {"spray": "split=random"})]
    )
    false = Claim(
        "Fig. 1", "ECMP wins", "higher", study, ["ecmp", "spray"], change("throughput"), HIGHER
    )
    claims = [
        replace(false, expected=EQUAL),
        false,
        replace(false, substitute="ours is a toy"),
        replace(false, study=replace(study, name="small", drift=lambda trial: 0.2)),
        Untested("Table I", "Two and two", "4", "it is arithmetic"),
    ]
    panel = Panel("1. Flows", study, ranked_flows({"ecmp": "ECMP"}))
    monkeypatch.setitem(PAPERS, "localflow", Paper("localflow", "LocalFlow", claims, [panel]))


def test_reproduce_judges_varies_draws_and_goes_on_where_it_was(closlab, small_paper):
    status, out, err = closlab("reproduce", "LocalFlow", "--json", "--jobs", 1, "--out", "out")
    true, false, substitute, drifting, untested = rows = json.loads(out)
    assert status == 0 and rows == json.loads(Path("out/claims.json").read_text())
    assert "40 trials to run in 3 experiments: about 20 minutes" in err
    assert (true["verdict"], true["seeds"], true["scale"]) == ("holds", 8, "leafspine, 4 hosts")
    assert (false["setup"], false["verdict"]) == ("paper", "does not hold")
    assert [(each["with"], each["verdict"]) for each in false["varied"]] == [
        ("a slow link", "holds")
    ]
    assert false["why"].startswith("with a slow link, +")
    assert [(row["setup"], row["verdict"]) for row in (substitute, drifting, untested)] == [
        (setup, "not measurable here") for setup in ("substitute", "scaled", "substitute")
    ]
    assert "(modelled)" in Path("out/figures/localflow.svg").read_text()

    status, out, _ = closlab("reproduce", "localflow", "--out", "out", "--resume")
    assert status == 0 and "0 trials to run" in out and false["ours"] in out
    status, _, err = closlab("reproduce", "localflow", "--seeds", "2", "--out", "out")
    assert status == 2 and "different experiment" in err
    status, out, _ = closlab("reproduce", "localflow", "--quick", "--json", "--out", "out")
    assert {row["setup"] for row in json.loads(out)} == {"scaled", "substitute"}


@pytest.mark.parametrize(
    ("words", "fix"),
    [(["localfow"], "localflow"), (["--seeds", "1"], "2 or more"), (["--seeds", "x"], "seeds")],
)
def test_bad_input_starts_nothing(closlab, words, fix):
    status, _, err = closlab("reproduce", *words, "--out", "out")
    assert status == 2 and fix in err and not Path("out").exists()
