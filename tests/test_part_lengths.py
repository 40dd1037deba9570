"""Parts whose branch lengths are linked or unlinked, many parts, and stored models."""

import dataclasses
from pathlib import Path

import jax
import likelihood_oracle as oracle
import numpy as np
import pytest
from helpers import DNA, TRUE_TREE, all_trees, matrix
from scipy import stats
from test_moves import FIVE, LEAST_P, topology_p

import jaxphylo as jp
from jaxphylo.mcmc.coupling import MetropolisCoupling
from jaxphylo.mcmc.moves.part_draws import PartDraws
from jaxphylo.posterior.problem import Problem
from jaxphylo.runs.parallel_chains import ParallelChains
from jaxphylo.runs.starts import starting_chains

HALVES = {"a": np.arange(250), "b": np.arange(250, 500)}
DATA = dataclasses.replace(jp.read_matrix(DNA), partitions={"p": HALVES}, partition="p")
TREE = jp.read_trees(TRUE_TREE, DATA.taxa)[0]
PARTED = ["--partition", "parts", "--seed", 1, "--no-report"]


@pytest.fixture
def parts(command):
    Path("parts").write_text("DNA, a = 1-250\nDNA, b = 251-500\n")


def columns_of(parallel, values):
    return dict(zip(parallel.columns, values.reshape(-1, values.shape[-1]).T, strict=True))


def test_linked_lengths_fit_as_one_part_does_and_unlinked_ones_as_separate_parts():
    def fitted(data, **options):
        return jp.fit(TREE, data, jp.model("JC69", data, **options))

    plain = jp.read_matrix(DNA)
    linked, unlinked = (fitted(DATA, lengths=name) for name in ("linked", "unlinked"))
    assert linked.log_likelihood == pytest.approx(fitted(plain).log_likelihood, abs=2e-3)
    apart = [fitted(plain.assume(excluded=HALVES[other])) for other in "ba"]
    assert unlinked.log_likelihood == pytest.approx(sum(x.log_likelihood for x in apart), abs=2e-3)
    np.testing.assert_allclose(unlinked.trees.lengths, [x.trees.lengths for x in apart], atol=1e-3)
    assert (linked.parameters, unlinked.parameters) == (17, 34)


def test_unlinked_chains_sample_the_exact_posterior():
    """Given the topology the parts are independent, so their marginal likelihoods multiply."""
    halves = {"a": np.arange(4), "b": np.arange(4, 9)}
    data = dataclasses.replace(matrix(FIVE, "dna"), partitions={"p": halves}, partition="p")
    problem = Problem(data, jp.model("JC69", data, lengths="unlinked"), "exp:5")
    parallel = ParallelChains(problem, "default", np.ones(32, int), 1)
    start, tuning = starting_chains(parallel), parallel.first_tuning()
    progress = parallel.advance(start, tuning, 0, 48 * 200, 200)[1]
    trees, values = jax.tree.map(lambda x: x[:, 4:], progress[:2])
    rows = [[row[own[0] : own[-1] + 1] for row in FIVE] for own in halves.values()]
    chances = np.prod([oracle.integrate(all_trees(5), own, 5)[0] for own in rows], axis=0)
    assert topology_p(trees, chances / chances.sum()) > LEAST_P

    tuning = tuning._replace(betas=np.zeros(1))
    values = parallel.advance(start, tuning, 0, 48 * 200, 200)[1].values[:, 4:]
    for name in ("TL{1}", "TL{2}"):
        lengths = columns_of(parallel, values)[name]
        assert stats.kstest(lengths, stats.gamma(7, scale=0.2).cdf).pvalue > LEAST_P


def test_each_parts_own_draws_keep_the_priors_under_a_crude_distribution():
    thirds = {"a": np.arange(2), "b": np.arange(2, 5), "c": np.arange(5, 8)}
    data = dataclasses.replace(matrix(["ACGTACGT"] * 5, "dna"), partitions={"p": thirds})
    model = jp.model("a=HKY+G4,b=JC69+I,c=HKY+G4", data)
    problem = Problem(data, model, "exp:10", prior_only=True)
    parallel = ParallelChains(problem, "local", np.ones(32, int), 1)
    move = PartDraws.of(parallel.cycle, problem.stacked, may_stretch=True)
    lesson = move.lesson(np.random.default_rng(1).normal(0, 1.2, (40, 14)), np.ones(40), np.ones(3))
    parallel.coupling = MetropolisCoupling(dataclasses.replace(move, distribution=lesson))
    tuning = parallel.first_tuning()._replace(steps=np.array([[0.4, 1.0, 0.7]]))
    values = parallel.advance(starting_chains(parallel), tuning, 0, 32 * 300, 300)[1].values
    columns = columns_of(parallel, values[:, 1:])
    priors = {"kappa{1}": stats.betaprime(1, 1), "alpha{3}": stats.expon()}
    priors |= {"pinvar{2}": stats.uniform(), "pi(T){3}": stats.beta(1, 3)}
    priors |= {"m{1}": stats.beta(1, 2, scale=4), "TL": stats.gamma(7, scale=0.1)}
    for name, prior in priors.items():
        assert stats.kstest(columns[name], prior.cdf).pvalue > LEAST_P, name


def test_an_unlinked_search_writes_each_parts_tree_and_its_supports(command, parts):
    options = ["--model", "JC69", "--lengths", "unlinked", "--fast", "--alrt", 100, "--out", "out"]
    found = command("search", DNA, *PARTED, *options).results()
    trees, plain = jp.read_trees("out.parts.nwk", DATA.taxa), jp.read_matrix(DNA)
    halves = [plain.assume(excluded=HALVES[other]) for other in "ba"]
    total = sum(jp.log_likelihood(trees[i], halves[i], jp.model("JC69")) for i in (0, 1))
    assert found["log_likelihood"] == pytest.approx(float(total), abs=0.01)
    assert (found["settings"]["lengths"], found["support_labels"]) == ("unlinked", ["sh_alrt"])
    for name, given in (("score", ["out.nwk"]), ("evidence", ["--out", "other"])):
        outcome = command(name, DNA, *given, *PARTED[:2], "--model", "out.json")
        assert "cannot take unlinked" in outcome.err


@pytest.mark.slow
def test_an_unlinked_run_resumes_as_it_was(command, parts):
    run = ["mcmc", DNA, *PARTED, "--model", "K80", "--chains", 4, "--out", "out", "--generations"]
    command(*run, 1000, "--lengths", "unlinked").results()
    assert "other lengths" in command(*run, 2000, "--resume", "--lengths", "linked").err
    found = command(*run, 2000, "--resume").results()
    assert {"TL{1}", "TL{2}"} < set(found["parameters"]) and "m{1}" not in found["parameters"]


def test_a_stored_model_gives_the_likelihood_that_it_was_fitted_to(command, parts):
    options = ["--partition", "parts", "--model", "a=HKY+F+G4,b=K80+I", "--out", "out"]
    found = command("fit", DNA, TRUE_TREE, *options).results()
    rows = command("score", DNA, "out.nwk", "--partition", "parts", "--model", "out.json").rows()
    assert float(rows[1][-1]) == pytest.approx(found["log_likelihood"], abs=1e-3)
    assert "--partition parts" in command("score", DNA, "out.nwk", "--model", "out.json").err
    Path("cut.json").write_text(Path("out.json").read_text()[:200])
    assert "cut.json, line" in command("score", DNA, "out.nwk", "--model", "cut.json").err
