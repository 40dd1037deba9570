"""Each move of a time tree, against a posterior that importance sampling gives."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import matrix, slow
from scipy import stats
from test_dating import LEAST_P, chains_of, draws

import jaxphylo as jp
from jaxphylo.dating import Dating, TimeTree
from jaxphylo.kernels import BACKENDS, portable
from jaxphylo.kernels.inputs import Rogues
from jaxphylo.mcmc.moves.approximate import ApproximateSteps, fitted_quadratic
from jaxphylo.mcmc.moves.base import taught
from jaxphylo.mcmc.moves.combinators import Sweeps
from jaxphylo.mcmc.moves.dated_schedule import REGRAFT_NAMES
from jaxphylo.mcmc.rogue_learning import learn_rogues
from jaxphylo.mcmc.split_weights import SplitWeights
from jaxphylo.posterior.history import History
from jaxphylo.posterior.problem import Problem
from jaxphylo.posterior.turn import Turn
from jaxphylo.runs import parallel_chains
from jaxphylo.runs.starts import starting_chains
from jaxphylo.trees.rooted import node_depths, rooted_lengths
from jaxphylo.trees.splits import fold_up

ROWS = ["ACGTACGTAC", "ACGTTCGAAC", "ACGTACGA?C", "ATGTTCG?AC"]
DATA = matrix(ROWS, "dna")
DATING = Dating(
    *("igr", "fossilized"),
    tip_dates={"t3": (0.4, 1.4), "t4": 1},
    **{"root_age": (0.9, 3), "diversification": "gamma(4,8)", "turnover": "beta(4,4)"},
    **{"fossilization": "beta(4,4)", "clock_rate": "gamma(6,40)", "variance": "gamma(4,80)"},
)
ROGUES = Rogues(
    np.array([[2, 2], [0, 1]], np.int32),
    np.array([0.6, 1]),
    np.array([[[0, 0], [1, 3]], [[3, 3], [2, 3]]], np.int32),
    np.array([[0.8, 0.2], [0.3, 0.7]]),
)
LADDER = np.array([[1, 3], [0, 4], [2, 5]], np.int32)
COLUMNS = ("net_speciation", "relative_extinction", "relative_fossilization", "clockrate", "igrvar")


def all_joins():
    ladders = [[[a, b], [c, 4], [d, 5]] for a, b, c, d in itertools.permutations(range(4)) if a < b]
    return np.array([*ladders, *([[0, a], sorted({1, 2, 3} - {a}), [4, 5]] for a in (1, 2, 3))])


def clades_of(children):
    return np.sort(fold_up(children, 1 << np.arange(4), np.add)[:, 4:6])


def features(children, ages, are_ancestors, values):
    """Each clade, each fossil as an ancestor, the ages of the root and of t3, and the values."""
    has = (clades_of(children)[..., None] == [3, 5, 6, 9, 10, 12, 7, 11, 13, 14]).any(axis=1)
    return np.column_stack([has, are_ancestors, ages[:, -1], ages[:, 2], *values])


def log_likelihoods(children, lengths):
    """JC69, by pruning in NumPy."""
    cells = np.array([[[c in (s, "?") for s in "ACGT"] for c in row] for row in ROWS], float)
    rows, partials = np.arange(len(children)), np.zeros((len(children), 7, len(ROWS[0]), 4))
    partials[:, :4] = cells
    for join in range(3):
        pair = partials[rows[:, None], children[:, join]]
        stay = np.exp(-4 / 3 * lengths[rows[:, None], children[:, join]])[..., None, None]
        partials[:, 4 + join] = (stay * pair + (1 - stay) * pair.mean(-1, keepdims=True)).prod(1)
    return np.log(partials[:, 6].mean(axis=-1)).sum(axis=-1)


@functools.cache
def weighted_draws(is_fixed, count=1_000_000):
    """Return features, and the log weights of the prior and of the likelihood."""
    random, rows = np.random.default_rng(1), np.arange(count)[:, None]
    joins = LADDER[None] if is_fixed else all_joins()
    children = joins[random.integers(len(joins), size=count)]
    ages = random.uniform([0, 0, 0.4, 1, 0, 0, 0], [0, 0, 1.4, 1, 3, 3, 3], (count, 7))
    parents = 4 + np.argsort(children.reshape(count, 6)) // 2
    flags = random.random((count, 2)) < 0.3
    for tip in (2, 3):
        ages[flags[:, tip - 2], parents[flags[:, tip - 2], tip]] = ages[flags[:, tip - 2], tip]
    durations = ages[rows, parents] - ages[:, :6]
    kept = ((durations > 0) | np.pad(flags & (durations[:, 2:4] == 0), ((0, 0), (2, 2)))).all(
        axis=1
    )
    kept &= (ages[:, 6] > 0.9) & ((parents[:, 2] != parents[:, 3]) | ~flags.all(axis=1))
    children, ages, flags, durations = (x[kept] for x in (children, ages, flags, durations))
    net, rate, variance = random.gamma([4, 6, 4], [1 / 8, 1 / 40, 1 / 80], (len(ages), 3)).T
    turnover, found = random.beta(4, 4, (2, len(ages)))
    birth = net / (1 - turnover)
    rates = birth, birth * turnover, birth * turnover * found / (1 - found)
    prior = jax.jit(jax.vmap(jp.dating.fossilized_birth_death))(TimeTree(children, ages), *rates)
    prior = np.asarray(prior, float) - np.log(np.where(flags, 0.3, 0.7 / 3)).sum(axis=1)
    lengths = random.gamma(durations * (rate / variance)[:, None], variance[:, None])
    own = features(children, ages, flags, (net, turnover, found, rate, variance))
    with np.errstate(divide="ignore"):
        return own, prior, log_likelihoods(children, lengths)


def assert_exact(parallel, beta, joins=None):
    tuning = parallel.first_tuning()._replace(betas=np.array([float(beta)]))
    tuning.steps[:] = 0.7
    start, every = starting_chains(parallel, joins=joins), 5 * parallel.cycle
    progress = parallel.advance(start, tuning, 0, 128 * every, every)[1]
    trees = jax.tree.map(lambda x: x[:, 8:].reshape(-1, *x.shape[2:]), progress.trees)
    columns = dict(
        zip(parallel.columns, progress.values[:, 8:].reshape(len(trees), -1).T, strict=True)
    )
    ages = columns["root_age"][:, None] - node_depths(trees) / columns["clockrate"][:, None]
    flags = rooted_lengths(trees)[:, 2:4] == 0
    ours = features(trees.children, ages, flags, [columns[name] for name in COLUMNS])
    ours = ours.reshape(len(progress.values), -1, ours.shape[-1]).mean(axis=1)

    own, prior, likelihood = weighted_draws(joins is not None)
    weights = np.exp(prior + (likelihood if beta else 0))[:, None]
    weights /= weights.sum()
    mean = (weights * own).sum(axis=0)
    variance = (weights**2 * (own - mean) ** 2).sum(axis=0) + ours.var(axis=0) / len(ours)
    errors = (ours.mean(axis=0) - mean) / np.sqrt(variance + 1e-12)
    assert abs(errors).max() < stats.norm.isf(LEAST_P / len(mean) / 2), errors.round(1)
    assert np.sqrt(variance[:12]).max() < 0.02  # so the test has power
    return progress.pooled_tally().counts[0]


@functools.cache
def free_chains():
    return chains_of(DATA, DATING, prior_only=False)


@pytest.mark.parametrize(
    ("name", "beta"),
    [
        (name, beta) if beta or name == "all" else slow(name, beta)
        for name in ("near", "far", "closely_guided", "rogue_spr", "exchange", "all")
        for beta in (0, 1)
    ],
)
def test_each_regraft_samples_the_prior_and_the_exact_posterior(name, beta):
    parallel, (move, *_) = free_chains(), free_chains().coupling.move.leaves()
    factors = {own: float(name == "all") for own in REGRAFT_NAMES} | {
        name: 2.0,
        "stretch_clade": 4.0,
    }
    if name in ("exchange", "rogue_spr"):  # they do not reach every tree by themselves
        factors |= {"near": 0.1, "level": 3.0 * (name == "exchange")}
    shares = ROGUES.shares * 0.3 * (name in ("rogue_spr", "all"))
    table = move.schedule.table(len(move.table.rows), factors, shares)
    parallel.coupling = taught(taught(parallel.coupling, table), ROGUES)
    accepted = dict(zip(move.schedule.names, assert_exact(parallel, beta)[1], strict=True))
    assert not [own for own in (accepted if name == "all" else [name]) if accepted[own] < 100]


def approximate_chains(monkeypatch):
    """On ten sites the quadratic is poor, so the second stage has much to correct."""
    monkeypatch.setattr(parallel_chains, "_suits_a_quadratic", lambda _: True)
    problem = Problem(DATA, jp.model("JC69"), dating=DATING)
    parallel = parallel_chains.ParallelChains(
        problem, "default", np.ones(32, int), 1, reweighs=True, has_fixed_topology=True
    )
    ladders = starting_chains(parallel, joins=LADDER)
    chains = jax.tree.map(lambda leaf: leaf[:, 0], ladders.chains)
    quadratic = fitted_quadratic(parallel.target, chains)
    parallel.coupling = taught(
        parallel.coupling, type(quadratic)(*(np.asarray(x, float) for x in quadratic))
    )
    return parallel, chains


@pytest.mark.slow
def test_a_fixed_tree_has_its_exact_posterior_under_the_approximation_alone(monkeypatch):
    parallel, _ = approximate_chains(monkeypatch)
    first = parallel.coupling.move.moves[0].generations
    parallel.coupling = taught(parallel.coupling, Sweeps(np.array([first, 0], np.int32)))
    tried, accepted = assert_exact(parallel, 1, LADDER)[:, 0]
    assert 0.05 < accepted / tried < 0.9


@pytest.mark.parametrize("back_end", ["native", slow("cuda-emulated")])
def test_the_fused_approximation_follows_the_portable_one_step_for_step(x64, monkeypatch, back_end):
    parallel, chains = approximate_chains(monkeypatch)
    target, start = jax.tree.map(
        jnp.asarray, (parallel.target, jax.tree.map(lambda x: x[0], chains))
    )
    move = parallel.coupling.move.moves[0].resized(200)
    assert isinstance(move, ApproximateSteps)

    @functools.partial(jax.jit, static_argnums=0)
    def sweep(backend, uniforms):
        steps, stacks = (
            jnp.full(len(move.counters), 0.4).at[0].set(0.03),
            target.stacks(start.model),
        )
        turn = Turn(backend, target, stacks, jnp.array(0.8), steps, uniforms, 3, 190)
        chain, outcome = move.sweep(start._replace(totals=turn.totals(start.edges)), turn)
        return chain.dates, chain.edges, chain.totals.sum(axis=1), outcome

    uniforms = np.random.default_rng(1).random(move.uniforms(4))
    expected = sweep(portable, uniforms)
    assert 5 < expected[-1].counts[1, 0] < expected[-1].counts[0, 0]
    close = functools.partial(np.testing.assert_allclose, atol=1e-5, rtol=1e-5)
    jax.tree.map(close, sweep(BACKENDS[back_end], uniforms), expected)


TIPS = {"tip_dates": {"t1": 0.5, "t2": 1.5, "t3": (0.1, 1)}, "clock_rate": "gamma(3,3)"}


def test_a_skygrid_keeps_the_priors_of_its_sizes():
    priors = {"population": "lognormal(0,0.5)", "grid_precision": "gamma(4,1)"}
    chosen = Dating("strict", "skygrid", grid_points=3, grid_end=2, **priors, **TIPS)
    _, columns = draws(chains_of(matrix(["A"] * 5, "dna"), chosen), 300)
    logs, precision = (
        np.log([columns[f"popsize_{i}"] for i in (1, 2, 3, 4)]),
        columns["grid_precision"],
    )
    assert stats.kstest(precision, stats.gamma(4).cdf).pvalue > LEAST_P
    for normal in (2 * logs[0], *np.diff(logs, axis=0) * np.sqrt(precision)):
        assert stats.kstest(normal, "norm").pvalue > LEAST_P


def test_a_growing_population_keeps_its_priors():
    chosen = Dating("iln", "exponential", population="gamma(5,2)", growth="normal(2,0.4)", **TIPS)
    _, columns = draws(chains_of(matrix(["A"] * 5, "dna"), chosen), 300)
    priors = {
        "popsize": stats.gamma(5, scale=0.5),
        "growth": stats.norm(2, 0.4),
        "clockrate": stats.gamma(3, scale=1 / 3),
    }
    for name, prior in priors.items():
        assert stats.kstest(columns[name], prior.cdf).pvalue > LEAST_P, name


def test_the_taxon_that_moves_a_slow_split_is_found_with_its_places():
    text = "(a,(b,((c,x),(d,(e,(f,g))))));(a,(b,(c,(d,(e,((f,g),x))))));"
    trees = jp.parse_trees(text, tuple("abcdefgx"))[np.array([0, 0, 0, 0, 1] * 4)]
    ones = np.ones(len(trees))
    history = History(
        np.asarray(trees.children), np.asarray(trees.lengths), ones, ones, ones[:, None], 0 * ones
    )
    keys, counts = np.unique(history.split_keys(), return_counts=True)
    found = learn_rogues(history, SplitWeights.nowhere().updated(keys, 1.0 * (counts < len(trees))))
    assert found.rogues[0].tolist() == [7, 7] and found.shares[0] > 0.5
    assert found.places[0, :2].tolist() == [[2, 2], [5, 6]]
    np.testing.assert_allclose(found.odds[0, :3], [2 / 3, 1 / 3, 0])
