"""One tree's sites on several cores and processes, within a limit of memory, and with repeats."""

import json
import re
import time
from pathlib import Path

import jax
import likelihood_oracle as oracle
import numpy as np
import pytest
from helpers import DNA, launch, launch_pair, output, random_trees, slow

import jaxphylo as jp
from jaxphylo.posterior.problem import Problem
from jaxphylo.runs.parallel_chains import ParallelChains
from jaxphylo.runs.starts import starting_chains
from jaxphylo.runtime import layout, native_code, programs

pytestmark = pytest.mark.skipif(not native_code.is_built(), reason=native_code.NOT_BUILT)
MODEL = "HKY{3}+F{0.2,0.3,0.3,0.2}+G4{0.6}"


def simulated(taxa, sites, mean_length=0.1):
    tree = random_trees(1, taxa, 1, mean_length)[0]
    return tree, jp.simulate(jax.random.key(1), tree, jp.model(MODEL), sites)


def test_site_repeats_give_the_oracles_likelihood_and_the_portable_gradient(x64):
    """The second tree shares most clades with the first, whose classes are kept."""
    first, data = simulated(60, 2600, 0.02)
    model, tips = jp.model(MODEL), oracle.tips_of(data, "ACGT")
    frequencies = np.array([0.2, 0.3, 0.3, 0.2])
    process = (oracle.reversible([1, 3, 1, 1, 3, 1], frequencies), frequencies)

    def gradient(tree):
        def total(lengths, model):
            return jp.log_likelihood(tree.with_lengths(lengths), data, model)

        return jax.jit(jax.grad(total, (0, 1)))(tree.lengths, model)

    for tree in (first, second := jp.moves.spr(jax.random.key(1), first)[0]):
        expected = oracle.site_logs(tree, tips, *process, oracle.gamma_means(0.6, 4))
        np.testing.assert_allclose(jp.site_log_likelihoods(tree, data, model), expected, rtol=1e-9)
    found = gradient(second)
    with native_code.using("portable"):
        jax.tree.map(lambda *x: np.testing.assert_allclose(*x, 1e-7, 1e-6), found, gradient(second))


def advanced(data):
    parallel = ParallelChains(Problem(data, jp.model("K80+G4")), "default", np.array([1]), 1)
    start, tuning = starting_chains(parallel), parallel.first_tuning()
    return parallel.advance(start, tuning, 0, 2 * parallel.cycle, parallel.cycle)[1].values


def test_a_chain_is_the_same_on_any_cores_and_in_any_memory(monkeypatch):
    _, data = simulated(24, 6000)
    monkeypatch.setattr(layout, "say", (said := []).append)
    with jp.resources(cores=1):
        expected = advanced(data)
    with jp.resources(cores=3, layout="sites"):
        np.testing.assert_array_equal(advanced(data), expected)
    assert "3 cores share each one's sites" in said[-1]
    monkeypatch.setattr(layout, "spare_bytes", lambda: 3 << 20)
    np.testing.assert_array_equal(advanced(data), expected)
    assert re.search(r"only \d of 22 nodes keep theirs", said[-1])


def test_a_search_is_the_same_on_any_cores():
    _, data = simulated(12, 6000)
    found = []
    for cores in (1, 3):
        with jp.resources(cores=cores, layout="sites"):
            found.append(jp.ml_search(data, jp.model("K80+G4"), fast=True, seed=1))
    assert found[0].log_likelihood == found[1].log_likelihood
    np.testing.assert_array_equal(found[0].tree.lengths, found[1].tree.lengths)


@pytest.mark.parametrize("name", ["mcmc", "search"])
def test_what_cannot_fit_is_refused_with_the_memory_that_would_do(command, name):
    outcome = command(name, DNA, "--model", "JC69", "--memory", "100M", "--out", "out")
    assert re.search(r"cannot fit in --memory 100M; [\d.]+[MG] would do", outcome.err)
    assert "such as 500M" in command(name, DNA, "--memory", "lots", "--out", "out").err


@pytest.mark.parametrize("generations", [slow(12_000)])
def test_processes_that_share_sites_give_the_same_samples_and_survive_a_loss(
    tmp_path, monkeypatch, generations
):
    monkeypatch.chdir(tmp_path)
    jp.write_matrix("data.nex", simulated(20, 8000)[1])
    arguments = ["mcmc", "data.nex", "--model", "K80+G4", "--chains", 2, "--seed", 1]
    arguments += ["--generations", generations, "--layout", "sites", "--no-report", "--out"]
    leader, other = launch_pair(*arguments, "cut")
    trees = Path("cut.run1.t")
    while leader.poll() is None and not (trees.exists() and trees.stat().st_size > 20_000):
        time.sleep(0.01)
    other.kill()
    other.communicate()
    assert "another process of this job was lost" in leader.communicate(timeout=120)[1]
    output(*launch_pair(*arguments, "cut", "--resume"))
    output(launch(*arguments, "whole", "--cores", 1))
    for suffix in (".run1.t", ".run2.p"):
        assert Path("cut" + suffix).read_bytes() == Path("whole" + suffix).read_bytes()


@pytest.mark.slow
def test_processes_that_share_sites_find_the_same_tree(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jp.write_matrix("data.nex", simulated(20, 8000)[1])
    arguments = ["search", "data.nex", "--model", "K80+G4", "--fast", "--seed", 1, "--no-report"]
    output(*launch_pair(*arguments, "--layout", "sites", "--out", "two"))
    output(launch(*arguments, "--out", "one"))
    one, two = (json.loads(Path(f"{name}.json").read_text()) for name in ("one", "two"))
    assert two["log_likelihood"] == pytest.approx(one["log_likelihood"], abs=1e-3)


def test_another_number_of_taxa_compiles_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "folder", tmp_path / "programs")
    data, model, counts = jp.read_matrix(DNA), jp.model("K80"), []
    for own in (data, data.without(["t2"])):
        found = jp.ml_search(own, model, fast=True, seed=1)
        expected = jp.log_likelihood(found.tree, own, found.model)
        assert found.log_likelihood == pytest.approx(float(expected), abs=1e-2)
        jp.run_mcmc(own, model, out=tmp_path / "run", chains=4, generations=200, seed=1, force=True)
        counts.append(len(list(programs.folder.iterdir())))
    assert counts[0] == counts[1] > 0


def test_a_fit_leaves_the_false_peak_of_a_stretched_long_tree():
    tree, data = simulated(1500, 300, 0.1)
    stretched = tree.with_lengths(2.8 * tree.lengths)
    found = jp.fit(stretched, data, jp.model(MODEL), max_steps=20)
    assert float(found.trees.lengths.sum() / tree.lengths.sum()) == pytest.approx(1, abs=0.1)
