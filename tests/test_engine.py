"""The public engine: its combinators, its fused sweeps, and the density that it samples."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import all_trees, keys_of, matrix, random_cells, random_trees, slow
from scipy import stats
from test_moves import (
    FIVE,
    LEAST_P,
    assert_exact_posterior,
    draws,
    learn_from,
    length_p,
    make_chains,
    topology_p,
)

import jaxphylo as jp
from jaxphylo.kernels import BACKENDS, portable
from jaxphylo.likelihood.pipeline import total_log
from jaxphylo.mcmc.moves.base import CursorMove
from jaxphylo.posterior.problem import Problem
from jaxphylo.posterior.turn import Turn
from jaxphylo.runs.starts import starting_chains
from jaxphylo.runtime import native_code
from jaxphylo.trees.constraints import Constraint
from jaxphylo.trees.half_edges import branch_half_edges, half_edges_of
from jaxphylo.trees.tree import flatten

moves = jp.moves
needs_native = pytest.mark.skipif(not native_code.is_built(), reason="no native kernels")


def last_states(sampler, starts, steps):
    def chain(key, tree):
        keys = jax.random.split(key, steps)
        return jax.lax.scan(lambda s, key: sampler.step(key, s), sampler.init(tree), keys)[0]

    return jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(1), len(starts)), starts)


def in_parts(data, *sizes):
    members = np.split(np.arange(data.characters), np.cumsum(sizes))
    return dataclasses.replace(data, partitions={"p": dict(zip("abcdef", members, strict=False))})


KERNELS = {
    "local": lambda: "local",
    "tempered": lambda: jp.adapted(jp.tempered("default", 3), 5),
    "cycle": lambda: moves.cycle([moves.nni, "branch", moves.tree_length, "spr"], [2, 20, 1, 3]),
    "mixture": lambda: moves.mixture(["local", "tbr", moves.branch_length], [2, 1, 1]),
    "betas": lambda: jp.tempered("local", [1, 0.3, 0]),
}


@pytest.mark.parametrize("name", ["tempered", *map(slow, ("cycle", "local", "mixture", "betas"))])
def test_combined_kernels_sample_the_exact_posterior(name):
    data, model = matrix(FIVE, "dna"), jp.model("JC69")
    sampler = jp.sampler(data, model, KERNELS[name](), generations=52, branch_prior="exp:5")
    states = last_states(sampler, random_trees(1, 5, 1000, 0.2), 30)
    assert_exact_posterior(states.tree)
    scores = jp.log_likelihood(states.tree, data, model)
    np.testing.assert_allclose(states.log_likelihood, scores, atol=1e-3)


def test_samplers_share_a_state_that_is_also_a_pair():
    data, model, key = matrix(FIVE, "dna"), jp.model("JC69"), jax.random.key(1)
    first, second = random_trees(1, 5, 2)
    plain = jp.sampler(data, model, moves.mixture([moves.nni, moves.tree_length]))
    named = jp.sampler(data, model, "local", generations=20)
    for start in (plain, named):
        state = start.init(first)._replace(tree=second, totals=start.init(second)[1])
        for sampler in (named, plain, named):
            state, _ = sampler.step(key, state)
        tree, totals = state
        assert totals.sum() == pytest.approx(float(jp.log_likelihood(tree, data, model)), rel=1e-5)
    with pytest.raises(jp.InputError, match="another kind of sampler"):
        jp.sampler(data, model, jp.tempered("local")).step(key, state)


def test_outside_jit_a_move_may_be_plain_python():
    def move(key, tree):
        return tree.with_lengths(np.asarray(tree.lengths)[::-1]), np.inf

    init, step = jp.sampler(matrix(FIVE, "dna"), jp.model("JC69"), move)
    tree = random_trees(1, 5, 1)[0]
    state, _ = step(jax.random.key(1), init(tree))
    np.testing.assert_array_equal(state.tree.lengths, tree.lengths[::-1])


def test_a_users_move_is_tuned():
    def stretch(key, tree, tuning=20.0):
        log_factor = tuning * (jax.random.uniform(key) - 0.5)
        return tree.with_lengths(tree.lengths * jnp.exp(log_factor)), 7 * log_factor

    data, start = matrix(FIVE, "dna"), random_trees(1, 5, 1)[0]

    def acceptance(kernel):
        init, step = jp.sampler(data, jp.model("JC69"), kernel, generations=100)
        keys = jax.random.split(jax.random.key(1), 50)
        return jax.lax.scan(lambda s, key: step(key, s), init(start), keys)[1].accepted[32:].mean()

    assert acceptance(stretch) < 0.15
    assert acceptance(jp.adapted(stretch, 32)) == pytest.approx(0.3, abs=0.06)


def test_a_users_priors_are_sampled():
    def favour_a_cherry(tree):
        is_cherry = (jnp.sort(tree.children) == jnp.array([[1, 2]])).all(axis=1).any()
        return jnp.log(4.0) * is_cherry

    priors = {
        "rates": lambda kappa: 2 * jnp.log(kappa) - kappa,
        "part_rates": lambda shares: 2 * jnp.log(shares[0]),
        "tree": favour_a_cherry,
    }
    data = in_parts(matrix(FIVE, "dna"), 3)
    sampler = jp.sampler(
        data,
        jp.model("a=K80,b=K80", data),
        jp.adapted("nni,branch,local", 10),
        generations=40,
        estimate=True,
        branch_prior=lambda lengths: jnp.log(lengths) - 10 * lengths,
        priors=priors,
        prior_only=True,
    )
    states = last_states(sampler, random_trees(1, 5, 600), 60)
    pairs = frozenset(("t2", "t3"))
    odds = np.array([1 + 3 * (pairs in jp.split_frequencies(tree)) for tree in all_trees(5)])
    rates = np.asarray(states.model.rates) * [3, 6]
    assert topology_p(states.tree, odds / odds.sum()) > LEAST_P
    assert length_p(states.tree, stats.gamma(2, scale=0.1)) > LEAST_P
    assert stats.kstest(states.model.models[1].rates[:, 0], stats.gamma(3).cdf).pvalue > LEAST_P
    assert stats.kstest(rates[:, 0] / rates.sum(axis=1), stats.beta(3, 1).cdf).pvalue > LEAST_P


def test_the_log_posterior_is_what_a_run_logs_and_has_gradients(x64):
    data = matrix(random_cells(1, 6, 30, "ACGT"), "dna")
    trees, values = draws(make_chains(data, "local", "gammadir", "K80+G4"), 2)
    tree, (log_likelihood, log_prior, _, kappa, alpha) = trees[0, -1], values[0, -1]

    def density(x, beta=1.0):
        model = jp.model("K80+G4").replace(rates=x[:1], gamma_shape=x[1])
        return jp.log_posterior(tree.with_lengths(x[2:]), data, model, beta=beta)

    x = np.array([kappa, alpha, *tree.lengths])
    assert density(x) == pytest.approx(log_likelihood + log_prior)
    assert density(x, 0.25) == pytest.approx(log_likelihood / 4 + log_prior)
    slopes = [(density(x + h) - density(x - h)) / (2 * h.sum()) for h in np.diag(1e-6 * x)]
    np.testing.assert_allclose(jax.grad(density)(x), slopes, rtol=1e-4, atol=1e-4)


def test_constraints_bind_the_sampler_and_the_density():
    data, model, clade = matrix(FIVE, "dna"), jp.model("JC69"), frozenset(("t2", "t5"))
    every = all_trees(5).with_lengths(jnp.full((15, 7), 0.1))
    keeps = np.array([clade in jp.split_frequencies(tree) for tree in every])
    density = functools.partial(jp.log_posterior, data=data, model=model, constraints=[clade])
    np.testing.assert_array_equal(np.isfinite(jax.vmap(density)(every)), keeps)
    sampler = jp.sampler(data, model, "default", constraints=[clade], prior_only=True)
    trees = last_states(sampler, every[np.repeat(keeps.argmax(), 100)], 3).tree
    assert set(keys_of(trees)) == set(keys_of(every[keeps]))
    with pytest.raises(jp.InputError, match="breaks a constraint"):
        sampler.init(every[keeps.argmin()])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"move": "learned"}, "burn-in of run_mcmc"),
        ({"move": "parameters"}, "no free parameters"),
        ({"move": 3}, "a move is a name"),
        ({"generations": 0}, "at least 1"),
        ({"priors": {"kappa": jnp.log}}, "what can take a prior here is tree"),
        ({"priors": {"tree": "flat"}}, "must be a function"),
    ],
)
def test_a_mistaken_sampler_is_refused_at_once(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.sampler(matrix(FIVE, "dna"), jp.model("JC69"), **options)


CASES = {
    "dna": ("ACGT-", "dna", "a=HKY+I+G4,b=JC69,c=JC69", "gammadir", ()),
    "morphology": ("0123", "standard", "MK+ASC", "uniform:0,1", (Constraint.of((1, 2), range(9)),)),
}


def case_of(name):
    tokens, kind, spelling, prior, constraints = CASES[name]
    data = matrix(random_cells(3, 9, 40, tokens), kind)
    return in_parts(data, 20, 10) if "=" in spelling else data, spelling, prior, constraints


@needs_native
@pytest.mark.filterwarnings("ignore:.*may be constant")
@pytest.mark.parametrize("name", ["dna", slow("morphology")])
def test_fused_sweeps_follow_the_portable_moves_step_for_step(x64, name):
    data, spelling, prior, constraints = case_of(name)
    parallel = make_chains(data, "default", prior, spelling, constraints=constraints)
    tuning = parallel.first_tuning()
    ladders, progress = parallel.advance(starting_chains(parallel), tuning, 0, 1200, 20)
    learn_from(parallel, flatten(progress.trees[:4, 20:]))  # so the start's clades are common
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf[0, 0]), ladders.chains)
    target = jax.tree.map(jnp.asarray, parallel.target)

    @functools.partial(jax.jit, static_argnums=0)
    def sweep(backend, move, uniforms):
        steps = jnp.full(len(move.counters), 0.3)
        stacks = target.stacks(start.model)
        turn = Turn(backend, target, stacks, jnp.array(0.6), steps, uniforms, 0, move.generations)
        chain = start._replace(partials=backend.new_partials(stacks))
        chain, outcome = move.sweep(chain, turn)
        return chain.edges, chain.cursor, chain.totals.sum(axis=1), outcome

    fused = [m.resized(300) for m in parallel.coupling.move.leaves() if isinstance(m, CursorMove)]
    assert [move.kernel for move in fused] == [
        "quartets",
        "curvature",
        "walks",
        "guided",
        "jumps",
        "jumps",
        "rogues",
    ]
    for move in fused:
        uniforms = np.random.default_rng(1).random(move.uniforms(9))
        expected = sweep(portable, move, uniforms)
        assert 5 < expected[-1].accepted.sum() < 295
        # The clade table is in float32.
        close = functools.partial(np.testing.assert_allclose, rtol=1e-5, atol=1e-4)
        for back_end in ("native", "cuda-emulated"):
            jax.tree.map(close, sweep(BACKENDS[back_end], move, uniforms), expected)


@pytest.mark.filterwarnings("ignore:.*may be constant")
@pytest.mark.parametrize("name", ["dna", slow("morphology")])
def test_a_branchs_derivatives_are_those_of_the_likelihood(x64, back_end, name):
    data, spelling, *_ = case_of(name)
    problem, tree = Problem(data, jp.model(spelling, data)), random_trees(3, 9, 1)[0]
    backend, model, edges = BACKENDS[back_end], problem.stacked, half_edges_of(tree)
    stacks = problem.target.stacks(model)

    def step(partials, cursor):
        *found, partials = backend.branch_derivatives(stacks, partials, cursor, edges, model.parts)
        return partials, jnp.append(found[0].sum(), found[1].sum(axis=0))

    half_edges = branch_half_edges(edges.mate)
    found = jax.lax.scan(step, backend.new_partials(stacks), half_edges)[1]

    @jax.jit
    def score(lengths):
        return total_log(tree.with_lengths(lengths), jax.device_put(problem.target.observed), model)

    here, shifts = score(tree.lengths), np.diag(1e-3 * tree.lengths)
    up, down = (np.array([score(tree.lengths + h) for h in s]) for s in (shifts, -shifts))
    h, found = shifts.sum(axis=1), found[np.argsort(edges.lengths[half_edges])]
    expected = np.stack([here + 0 * h, (up - down) / (2 * h), (up + down - 2 * here) / h**2], 1)
    np.testing.assert_allclose(found, expected[np.argsort(tree.lengths)], rtol=1e-3, atol=1e-2)
