"""Chains that sample each site's class of a mixture."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import all_trees, keys_of, matrix, random_trees, slow

import jaxphylo as jp
from jaxphylo.kernels import BACKENDS
from jaxphylo.models.process import process_of
from jaxphylo.posterior.problem import Problem
from jaxphylo.posterior.site_classes import can_sample_classes
from jaxphylo.trees.half_edges import half_edges_of

# Some sites are repeated, and each copy needs a class of its own.
DATA = matrix(["AAKKKIVDDGWS", "AARRRIVEEGYS", "AAKKKVIDDGFT", "AARRRLIENGWA"], "protein")
SPELLING = "LG+C10+I{0.2}+G2{0.7}"


def exact_posterior(model):
    """Weigh draws from the prior by the whole mixture's likelihood."""
    shapes, draws = all_trees(4), 6000
    lengths = np.random.default_rng(1).exponential(1 / 4, (draws, 5))
    trees = shapes[np.arange(draws) % 3].with_lengths(lengths)
    weights = np.asarray(jax.nn.softmax(jp.log_likelihood(trees, DATA, model)))
    shares = np.bincount(np.arange(draws) % 3, weights)
    return dict(zip(keys_of(shapes), shares, strict=True)), weights @ lengths.sum(axis=1)


@pytest.mark.parametrize("moves", ["nni,branch", slow("default")])
def test_the_posterior_is_that_of_the_whole_mixture(command, moves):
    model = jp.model(SPELLING)
    options = {"branch_prior": "exp:4", "moves": moves, "sample_every": 30, "seed": 1}
    found = jp.run_mcmc(DATA, model, out="run", generations=30_000, **options)
    assert found["settings"]["temperatures"] == 1 and found["site_classes_sampled"]

    shares, length = exact_posterior(model)
    trees = [jp.read_trees(f"run.run{i}.t", DATA.taxa) for i in range(1, 5)]
    keys = [key for own in trees for key in keys_of(own[250:])]
    assert min(shares.values()) > 0.02
    for key, share in shares.items():
        assert keys.count(key) / len(keys) == pytest.approx(share, abs=0.04)
    assert found["parameters"]["TL"]["mean"] == pytest.approx(length, rel=0.04)

    logged = np.loadtxt("run.run1.p", skiprows=2, usecols=1)
    np.testing.assert_allclose(logged, jp.log_likelihood(trees[0], DATA, model), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("spelling", ["LG+C60+G4{0.5}", "WAG+UDM64+R2"])
def test_a_site_given_its_class_has_that_class_s_likelihood(back_end, spelling):
    """These have the smallest frequencies, which float32 might lose on short branches."""
    tree = random_trees(1, 12, 1, 0.02)[0]
    data = jp.simulate(jax.random.key(1), tree, jp.model(spelling), 64)
    problem = Problem(data, jp.model(spelling, data), samples_classes=True)
    with jax.enable_x64():
        chances = jp.site_posteriors(tree, data, problem.model).classes
        weights = process_of(problem.model, 20).category_weights.reshape(chances.shape[1], -1)
        classes = chances.argmax(axis=1)
        expected = float(jp.log_likelihood(tree, data, problem.model))
        expected += np.log(chances.max(axis=1) / np.asarray(weights).sum(axis=1)[classes]).sum()
    (stack,) = problem.target.observed.stacks
    given = problem.target.given(np.resize(classes, stack.weights.size))
    found = given.totals(BACKENDS[back_end], given.stacks(problem.stacked), half_edges_of(tree))
    assert float(found.sum()) == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
def test_a_resumed_run_in_parts_ends_as_an_unbroken_one(command):
    jp.write_matrix("data.fasta", DATA)
    shutil.copy("data.fasta", "more.fasta")
    run = ["mcmc", "data.fasta", "--with", "more.fasta", "--model", "LG+C10+G4", "--seed", 1]
    command(*run, "--generations", 2000, "--out", "cut").results("cut")
    for suffix in ("ckpt", *(f"run{i}.{kind}" for i in range(1, 5) for kind in "pt")):
        shutil.copy(f"cut.{suffix}", f"whole.{suffix}")
    for prefix, generations in (("cut", 2500), ("cut", 3000), ("whole", 3000)):
        command(*run, "--generations", generations, "--resume", "--out", prefix).results(prefix)
    assert Path("cut.run1.t").read_text() == Path("whole.run1.t").read_text()
    assert "Lartillot N, Philippe H (2004)" in Path("cut.html").read_text()


@pytest.mark.parametrize("spelling", ["LG+G4", "LG4X", "EX3", "C20", "LG+C10+F+G4"])
def test_other_models_sum_over_their_classes(spelling):
    assert not can_sample_classes(DATA, jp.model(spelling, DATA))
