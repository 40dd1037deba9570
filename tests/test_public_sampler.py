"""Burn-in, powers, priors, mixtures and tree distributions, as the library offers them."""

import json
import signal
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    DNA,
    MORPHOLOGY,
    all_trees,
    keys_of,
    matrix,
    on_every_back_end,
    random_cells,
    random_trees,
    rerooted,
    slow,
)
from jax.scipy import stats as densities
from scipy import stats
from scipy.special import logsumexp

import jaxphylo as jp
from jaxphylo.marginal.estimator import Estimator
from jaxphylo.models.priors import Priors

JC, KEY, LEAST_P = jp.model("JC69"), jax.random.key(1), 1e-3
SMALL = matrix(random_cells(1, 5, 8, "AAC"), "dna")


def lengths_of(sampler, start, count=1000, **options):
    def advance(state, key):
        state = sampler.step(key, state, **options)[0]
        return state, state.tree.lengths

    return np.asarray(jax.lax.scan(advance, start, jax.random.split(KEY, count + 20))[1][20:])


def test_the_move_from_burn_in_keeps_the_posterior_and_at_a_power_of_0_the_prior():
    model = jp.model("K80")
    tuned = jp.burn_in(KEY, SMALL, model, branch_prior="exp(10)", generations=4000)
    learned, plain = (
        jp.sampler(SMALL, model, move, branch_prior="exp:10", generations=500, estimate=True)
        for move in (tuned.move, "default")
    )
    start = learned.init(tuned.trees[0], tuned.model)
    totals = (lengths_of(own, start).sum(axis=1) for own in (learned, plain))
    assert stats.ks_2samp(*totals).pvalue > LEAST_P
    of_prior = lengths_of(learned, start, beta=jnp.zeros(())).sum(axis=1)
    assert stats.kstest(of_prior, stats.gamma(7, scale=0.1).cdf).pvalue > LEAST_P
    assert {"learned", "joint"} < {counter.name for counter in tuned.move.counters}

    held = jp.sampler(SMALL, model, tuned.move)
    assert held.step(KEY, start)[0].model.rates == start.model.rates
    with pytest.raises(jp.InputError, match="learned for other taxa"):
        jp.sampler(jp.read_matrix(DNA), model, tuned.move)


SUMS = {
    "gamma": (lambda b: densities.gamma.logpdf(b, 3, scale=0.05).sum(), stats.gamma(3, scale=0.05)),
    "cubic": (lambda b: -((5 * b) ** 3), stats.gengamma(1 / 3, 3, scale=0.2)),
    "lognormal": ("lognormal(-2,0.5)", stats.lognorm(0.5, scale=np.exp(-2))),
}


@pytest.mark.parametrize("name", ["gamma", "cubic", slow("lognormal")])
def test_a_prior_that_is_a_sum_over_branches_is_sampled(name):
    own, exact = SUMS[name]
    sampler = jp.sampler(SMALL, JC, "default", branch_prior=own, prior_only=True, generations=300)
    lengths = lengths_of(sampler, sampler.init(random_trees(1, 5, 1)[0]))
    assert stats.kstest(lengths[:, :5].ravel(), exact.cdf).pvalue > LEAST_P


def test_a_large_tree_under_an_own_sum_keeps_its_likelihood():
    tree = random_trees(1, 1000, 1)[0]
    data, move = jp.simulate(KEY, tree, JC, 10), jp.moves.cycle(["local", "spr"], [1000, 20])
    init, step = jp.sampler(data, JC, move, branch_prior=SUMS["cubic"][0], generations=2040)
    state, info = step(KEY, init(tree))
    assert info.accepted.mean() > 0.1
    np.testing.assert_allclose(
        state.log_likelihood, jp.log_likelihood(state.tree, data, JC), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda b: jnp.log(10) - 10 * b, "table"),
        (lambda b: densities.expon.logpdf(b, scale=0.1).sum() / 2, "table"),
        (lambda b: densities.norm.logpdf(jnp.log(b), -2, 1) - jnp.log(b), "table"),
        (lambda b: -jnp.log1p(b**2), "term"),
        (lambda b: jnp.where(b < 50, -b, -jnp.inf), "term"),
        (lambda b: -(b.sum() ** 2), None),
        (lambda b: -b / b.sum(), None),
        (lambda b: -b * jnp.arange(7), None),
        (lambda b: -b[0] - b.sum(), None),
        (lambda b: -b.max(), None),
        (lambda b: -np.asarray(b), None),
    ],
)
def test_only_a_true_sum_over_branches_is_taken_for_one(function, expected):
    local = Priors(function).local(7)
    assert (local and ("table" if local.table else "term")) == expected
    if local:
        old, new = np.random.default_rng(1).random((2, 7))
        ratio = function(new).sum() - function(old).sum()
        np.testing.assert_allclose(local.log_ratio(new, old, old.sum()), ratio, atol=1e-4)


def test_a_tree_distribution_sums_to_1_and_draws_what_it_says(tmp_path):
    every, seen = all_trees(7), random_trees(1, 7, 150)
    q = jp.TreeDistribution.from_trees(seen, np.arange(1, 151))
    q = q.replace(logits=q.logits + jax.random.normal(KEY, q.logits.shape))
    chances = np.exp(np.asarray(jax.jit(q.log_prob)(every), float))
    assert chances.sum() == pytest.approx(1, abs=1e-5) and 150 < (chances > 0).sum() < len(every)
    drawn, common = keys_of(q.sample(KEY, 20_000)), chances > 5e-4
    counts = np.array([list(drawn).count(key) for key in np.array(keys_of(every))[common]])
    expected = 20_000 * np.append(chances[common], 1 - chances[common].sum())
    assert stats.chisquare([*counts, 20_000 - counts.sum()], expected).pvalue > LEAST_P

    (path := tmp_path / "tree").write_text(rerooted(seen[0], np.random.default_rng(1)))
    others = (jp.read_trees(path, taxa)[0] for taxa in (seen.taxa, seen.taxa[::-1]))
    same = [q.log_prob(tree) for tree in (seen[0], *others)]
    np.testing.assert_allclose(same, same[0], rtol=1e-5)
    slopes = jax.grad(lambda logits: jnp.exp(q.replace(logits=logits).log_prob(every)).sum())
    np.testing.assert_allclose(slopes(q.logits), 0, atol=1e-5)


@on_every_back_end(slowly=["portable", "cuda-emulated"])
def test_each_category_may_have_its_own_process(back_end, x64):
    random, tree = np.random.default_rng(1), random_trees(1, 5, 1)[0]
    data = matrix(random_cells(1, 5, 30, "ACGT"), "dna")
    exchange, frequencies = random.random((2, 6)), random.dirichlet([3] * 4, 2)

    def model(spelling, rows, scale=1.0):
        own = jp.Substitution("OWN", "dna", lambda: (exchange[rows] ** scale, frequencies[rows]))
        return jp.model(spelling, substitutions=[own])

    mixture = model("OWN+R2{0.25,0.4,0.75,1.2}", slice(None))
    logs = [
        np.log(weight)
        + jp.site_log_likelihoods(tree.with_lengths(rate * tree.lengths), data, model("OWN", i))
        for i, (weight, rate) in enumerate([(0.25, 0.4), (0.75, 1.2)])
    ]
    expected = logsumexp(logs, axis=0).sum()
    init, step = jp.sampler(data, mixture, "local,curvature", generations=20)
    np.testing.assert_allclose(init(tree).log_likelihood, expected)
    moved = step(KEY, init(tree))[0]
    np.testing.assert_allclose(moved.log_likelihood, jp.log_likelihood(moved.tree, data, mixture))
    fast, plain = (
        jax.grad(
            lambda b, a=autodiff: jp.log_likelihood(tree.with_lengths(b), data, mixture, autodiff=a)
        )(tree.lengths)
        for autodiff in (False, True)
    )
    np.testing.assert_allclose(fast, plain, rtol=1e-6)
    counts = np.bincount(jp.simulate(KEY, tree, mixture, 20_000).codes[0])
    np.testing.assert_allclose(counts / 20_000, [0.25, 0.75] @ frequencies, atol=0.015)
    with pytest.raises(jp.InputError, match="4 rate categories, but its process returns 2"):
        jp.log_likelihood(tree, data, model("OWN+G4", slice(None)))


def test_a_large_batch_never_reaches_lapack_whole():
    """jaxlib would share it among its threads, which can hang a run on several cores."""
    data = matrix(random_cells(1, 5, 8, "ARNDQ"), "protein")
    models = jax.tree.map(lambda leaf: jnp.stack([leaf] * 6), jp.model("LG+FO", data))
    score = jax.jit(
        jax.vmap(lambda model: jp.log_likelihood(random_trees(1, 5, 1)[0], data, model))
    )
    calls = [line for line in score.lower(models).as_text().split("\n") if "syevd" in line]
    assert calls and all('num_batch_dims = "0"' in line for line in calls)


def test_portable_totals_of_two_million_sites_are_as_accurate_as_native_ones(monkeypatch):
    tree = random_trees(1, 30, 1)[0]
    data = jp.simulate(KEY, tree, JC, 20_000).assume(weights=np.full(20_000, 100))
    with jax.enable_x64():
        exact = float(jp.log_likelihood(jax.tree.map(np.asarray, tree), data, JC))
    errors = {}
    for name in ("native", "portable"):
        monkeypatch.setenv("JAXPHYLO_BACKEND", name)
        errors[name] = abs(np.sum(jp.sampler(data, JC).init(tree).totals.tolist()) - exact)
    assert errors["portable"] < errors["native"] + 0.5


@pytest.mark.parametrize("method", [[], slow(["--stepping-stones", "--standard-error", 3])])
def test_evidence_resumes_to_the_result_of_an_unbroken_run(command, monkeypatch, method):
    jp.write_matrix("small.nex", SMALL)
    run, reports = ["evidence", "small.nex", "--model", "JC69", "--seed", 1, *method], []
    whole, status = command(*run, "--out", "whole").results("whole"), Estimator.status.fget

    def break_off(self):
        reports.append(self.state.generation)
        if len(reports) == 1 or reports[-2] < 0.8 * whole["generations"] <= reports[-1]:
            signal.raise_signal(signal.SIGINT)
        return status(self)

    monkeypatch.setattr(Estimator, "status", property(break_off))
    statuses = [command(*run, "--out", "out", *more).status for more in ([], *[["--resume"]] * 2)]
    assert statuses == [130, 130, 0] and reports == sorted(set(reports))
    found = json.loads(Path("out.json").read_text())
    assert found["log_marginal_likelihood"] == whole["log_marginal_likelihood"]
    assert (
        "other branch prior"
        in command(*run, "--out", "out", "--resume", "--branch-prior", "exp:1").err
    )


def test_summarize_gives_what_its_command_gives(command):
    jp.run_mcmc(SMALL, JC, out="run", generations=4000, seed=1)
    paths = ["run.run1.t", "run.run2.t"]
    found, expected = (
        jp.summarize(paths, out="ours"),
        command("summarize", *paths, "--out", "out").results(),
    )
    assert found["mean_split_deviation"] == expected["mean_split_deviation"]
    assert Path("ours.con.tre").read_text() == Path("out.con.tre").read_text()
    with pytest.raises(jp.InputError, match="`force=True`"):
        jp.summarize(paths, out="ours")


@pytest.mark.slow
def test_compare_gives_what_its_command_gives(command):
    expected = command("compare", MORPHOLOGY, "--seed", 1, "--out", "gaps").results("gaps")
    compared = jp.compare(jp.read_matrix(MORPHOLOGY), seed=1)
    assert (compared.best_scores, compared.pattern) == (
        expected["best_scores"],
        expected["pattern"],
    )
