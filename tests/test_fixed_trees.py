"""Runs on a fixed topology, populations that change, and starts that fit the dates."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import DNA, ROOT, TRUE_TREE, keys_of, matrix, slow

import jaxphylo as jp
from jaxphylo.dating import Dating
from jaxphylo.dating.fitted_starts import StartFitter
from jaxphylo.dating.settling import settle
from jaxphylo.dating.starts import first_dates
from jaxphylo.runs import parallel_chains
from jaxphylo.runs.driver import Driver
from jaxphylo.trees.half_edges import host_half_edges
from jaxphylo.trees.rooted import with_root_tip
from jaxphylo.trees.tree import on_host

FOLDER = ROOT / "jaxphylo/data"
VIRUSES = [FOLDER / "viruses.fasta", "--model", "K80", "--tip-dates", FOLDER / "dates.tsv"]
FIXED = ["mcmc", *VIRUSES, "--fixed-tree", FOLDER / "viruses.nwk", "--seed", 1]


def rooted_keys(trees):
    return set(keys_of(with_root_tip(on_host(trees))))


def test_an_unrooted_run_keeps_its_tree_and_converges(command):
    found = command(
        "mcmc", DNA, "--model", "K80", "--fixed-tree", TRUE_TREE, "--seed", 1, "--out", "out"
    ).results()
    taxa = jp.read_matrix(DNA).taxa
    assert found["converged"] and found["settings"]["temperatures"] == 1
    assert set(keys_of(jp.read_trees("out.run1.t", taxa))) == set(
        keys_of(jp.read_trees(TRUE_TREE, taxa))
    )
    assert "The topology was fixed" in Path("out.html").read_text()


@pytest.mark.parametrize("prior", ["skygrid", slow("exponential")])
def test_a_dated_run_keeps_its_root_and_plots_its_population(command, prior):
    found = command(*FIXED, "--tree-prior", prior, "--generations", 8000, "--out", "out").results()
    given = jp.read_trees(FOLDER / "viruses.nwk")
    assert rooted_keys(jp.read_trees("out.run1.t", given.taxa)) == rooted_keys(given)
    assert {"popsize_21", "growth"} & set(found["parameters"]) and found["latest_date"] > 1990
    page = Path("out.html").read_text()
    assert "Population through time" in page and "<polygon" in page and ">Year<" in page


@pytest.mark.slow
def test_an_approximated_run_that_is_broken_off_ends_as_an_unbroken_one(command, monkeypatch):
    monkeypatch.setattr(parallel_chains, "_suits_a_quadratic", lambda _: True)
    run, advance = [*FIXED, "--generations", 40_000, "--no-report"], Driver._advance
    assert (
        command(*run, "--out", "whole").results("whole")["acceptance_rates"]["approximation"] > 0.1
    )

    def break_off(self, _):
        found = advance(self, 1000)
        if self.state.generation > 5000:
            self.timer._signal.set()
        return found

    with monkeypatch.context() as patch:
        patch.setattr(Driver, "_advance", break_off)
        assert command(*run, "--out", "parts").status == 130
    assert command(*run, "--out", "parts", "--resume").status == 0
    assert Path("parts.run1.t").read_text() == Path("whole.run1.t").read_text()


def test_a_mrbayes_file_takes_its_fixed_topology_from_the_option(command):
    jp.write_matrix("job.nex", jp.read_matrix(DNA))
    with open("job.nex", "a") as file:
        file.write("begin mrbayes; prset topologypr=fixed(best); mcmc ngen=400 nchains=1; end;")
    assert "--fixed-tree" in command("run", "job.nex", "--check").err
    assert command("run", "job.nex", "--fixed-tree", TRUE_TREE, "--no-report").status == 0
    assert json.loads(Path("job.nex.json").read_text())["credible_set_size"] == 1


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("((t1,t2,t3),t4,t5);", {}, "has a polytomy"),
        ("((t1,t2),t3,(t4,t5));", {"dating": Dating()}, "has no root"),
        ("((t1,t2),(t3,t4));", {}, "t5"),
        ("((t1,t2),t3,(t4,t5));", {"moves": "nni,branch"}, "a fixed tree takes"),
        ("((t1,t2),t3,(t4,t5));", {"constraints": [["t1", "t3"]]}, "breaks a constraint"),
        ("((t1,t2),(t3,(t4,t5)));", {"dating": Dating(), "outgroup": ["t1"]}, "does not fit"),
    ],
)
def test_a_tree_that_cannot_be_held_is_refused(tmp_path, text, options, cause):
    data, tree = matrix(["AC"] * 5, "dna"), jp.parse_trees(text)[0]
    with pytest.raises(jp.InputError, match=cause):
        jp.run_mcmc(data, out=tmp_path / "out", fixed_tree=tree, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tree_prior": "skygrid"}, "needs .*grid"),
        ({"tree_prior": "skygrid", "grid_end": 1, "population": 3}, "not a fixed one"),
        ({"tree_prior": "skygrid", "grid_points": 0}, "1 to 500 points"),
        ({"tree_prior": "coalescent", "growth": 1}, "needs the tree prior exponential"),
    ],
)
def test_an_impossible_population_is_refused(options, cause):
    with pytest.raises(jp.InputError, match=cause):
        settle(Dating(**options), ("a", "b", "c"), [0])


def test_least_squares_roots_and_dates_a_start():
    names, ages = [f"t{i}" for i in range(40)], np.linspace(0, 20, 40)
    joins = np.array([[0, 1], *([40 + i, i + 2] for i in range(38))])  # far from its midpoint
    truth = jp.dating.TimeTree(joins, np.append(ages, ages[1:] + 2).astype("float32"))
    tree = truth.to_tree(tuple(names), truth.durations * 0.003)
    data = jp.simulate(jax.random.key(1), tree, jp.model("JC69"), 3000)
    settled = settle(
        Dating("strict", "coalescent", tip_dates=dict(zip(names, ages, strict=True))),
        data.taxa,
        [0],
    )
    mate, fitter = host_half_edges(on_host(tree)).mate, StartFitter(data, settled.ages[:40])
    start = first_dates(settled, mate, np.random.default_rng(1), fitter)
    assert start.ages.max() == pytest.approx(22, abs=1)
    assert start.values[0] == pytest.approx(0.003, rel=0.2)
    assert np.isfinite(settled.time_prior.log_prior(jax.tree.map(jax.numpy.asarray, start)))
