"""Each move, and each sweep of the engine, must sample a known distribution."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import likelihood_oracle as oracle
import numpy as np
import pytest
from helpers import all_trees, keys_of, matrix, on_every_back_end, random_cells, random_trees, slow
from scipy import stats

import jaxphylo as jp
from jaxphylo.mcmc.coupling import MetropolisCoupling
from jaxphylo.mcmc.moves import quartet
from jaxphylo.mcmc.moves.base import taught
from jaxphylo.mcmc.moves.joint import JointDraws, MultivariateT
from jaxphylo.mcmc.moves.schedule import as_move
from jaxphylo.mcmc.rogue_learning import learn_rogues
from jaxphylo.mcmc.split_weights import SplitWeights
from jaxphylo.posterior import clade_learning as clades
from jaxphylo.posterior.history import History
from jaxphylo.posterior.problem import Problem
from jaxphylo.runs.move_schedule import MoveSchedule
from jaxphylo.runs.parallel_chains import ParallelChains
from jaxphylo.runs.starts import starting_chains
from jaxphylo.trees.constraints import Constraint
from jaxphylo.trees.tree import flatten

FIVE = ["AACGTAAAC", "AACGTACAC", "ACCTTCCAG", "CCATTCAAG", "CCAGGAAAG"]
LEAST_P = 1e-3
moves = jp.moves


@functools.cache
def exact_five():
    evidence, sums = oracle.integrate(all_trees(5), FIVE, 5)
    return evidence / evidence.sum(), evidence @ sums / evidence.sum()


def topology_p(trees, chances=None):
    """The p-value of independent draws. Rare topologies are pooled."""
    every = keys_of(all_trees(len(trees.taxa)))
    counts = (keys_of(trees)[:, None] == every).sum(axis=0)
    expected = counts.sum() * (np.full(len(every), 1 / len(every)) if chances is None else chances)
    groups = np.where(expected < 5, expected.argmax(), np.arange(len(every)))
    observed, expected = (np.bincount(groups, x)[np.unique(groups)] for x in (counts, expected))
    return stats.chisquare(observed, expected).pvalue


def length_p(trees, distribution):
    """The least p-value of a tip's branch and of an inner one."""
    lengths = np.asarray(trees.lengths).reshape(-1, trees.lengths.shape[-1])
    return min(stats.kstest(lengths[:, i], distribution.cdf).pvalue for i in (0, len(trees.taxa)))


def assert_exact_posterior(trees):
    chances, mean = exact_five()
    assert topology_p(trees, chances) > LEAST_P
    sums = np.exp(-4 / 3 * np.asarray(trees.lengths, float)).sum(axis=-1).ravel()
    assert stats.ttest_1samp(sums, mean).pvalue > LEAST_P


def make_chains(data, spelling, prior, model="JC69", rungs=1, extra=(), **options):
    problem = Problem(data, jp.model(model, data), prior, **options)
    return ParallelChains(
        problem, spelling, np.full(32 // rungs, rungs), 1, list(map(as_move, extra))
    )


def counter_names(parallel):
    return np.array([counter.name for counter in parallel.coupling.move.counters])


def learn_from(parallel, trees):
    ones = np.ones(len(trees))
    history = History(
        trees.children, trees.lengths, ones, ones, ones[:, None], np.zeros(len(trees), int)
    )
    keys = np.unique(history.split_keys())
    split_weights = SplitWeights.nowhere().updated(
        keys, np.random.default_rng(1).random(len(keys)) ** 4
    )
    table = clades.learn(history, split_weights.between_subsplits)
    parallel.coupling = taught(
        taught(parallel.coupling, table), learn_rogues(history, split_weights)
    )


def draws(parallel, every, betas=(1,), calls=1):
    tuned, names = (
        parallel.first_tuning()._replace(betas=np.array(betas, float)),
        counter_names(parallel),
    )
    tuned.steps[:, names == "local"], tuned.steps[:, names == "branch"] = 2.0, 0.3
    ladders, found = starting_chains(parallel), []
    for call in range(calls):
        ladders, progress = parallel.advance(ladders, tuned, call * 128 * every, 128 * every, every)
        found.append(jax.tree.map(lambda x: x[:, 8:], progress[:2]))
    return jax.tree.map(lambda *x: np.concatenate(x), *found)


@pytest.mark.parametrize("power", [3, 2])
def test_local_alone_gives_the_prior_back_only_with_r_cubed(monkeypatch, power):
    def local(*arguments, right=quartet.local):
        proposal = right(*arguments)
        return proposal._replace(log_hastings=proposal.log_hastings * power / 3)

    def as_function(lengths):  # which no fused sweep takes, so that the change has effect
        return -10 * jnp.sort(lengths)

    monkeypatch.setattr(quartet, "local", local)
    prior = "exp:10" if power == 3 else as_function
    trees, _ = draws(make_chains(matrix(["A"] * 6, "dna"), "local", prior, prior_only=True), 200)
    assert topology_p(trees) > LEAST_P
    p = length_p(trees, stats.expon(scale=0.1))
    assert p > LEAST_P if power == 3 else p < 1e-20


@pytest.mark.parametrize(
    "spelling",
    [
        *map(slow, ("nni,branch", "spr,branch,tree_length:0.1", "tbr,branch")),
        "parsimony_spr,branch",
        "nni,curvature",
    ],
)
def test_each_sweep_samples_the_prior_and_the_exact_posterior(spelling):
    parallel = make_chains(matrix(FIVE, "dna"), spelling, "exp:5")
    assert_exact_posterior(draws(parallel, 200)[0])
    trees, _ = draws(parallel, 200, betas=[0])
    assert min(topology_p(trees), length_p(trees, stats.expon(scale=0.2))) > LEAST_P


@on_every_back_end(slowly=["cuda-emulated"])
@pytest.mark.parametrize(("spelling", "rungs"), [("local", 1), slow("default", 2)])
def test_both_back_ends_sample_the_exact_posterior(back_end, spelling, rungs):
    parallel = make_chains(matrix(FIVE, "dna"), spelling, "exp:5", rungs=rungs)
    assert_exact_posterior(draws(parallel, 200 // rungs, [1, 0.4][:rungs])[0])


@pytest.mark.parametrize(
    ("kind", "taxa"),
    [
        ("learned", 5),
        ("aimed", 7),
        slow("aimed", 5),
        slow("learned", 7),
        ("rogue_spr", 5),
        slow("rogue_spr", 7),
    ],
)
def test_learned_jumps_are_exact_with_a_crude_table(kind, taxa):
    """Learned from a few trees, the table lacks many forks. Seven taxa allow deep regions."""
    data = matrix(FIVE, "dna") if taxa == 5 else matrix(["A"] * 7, "dna")
    parallel = make_chains(data, f"{kind}:10,local", "exp:5", prior_only=taxa == 7)
    learn_from(parallel, flatten(draws(parallel, 10)[0])[:: 200 if taxa == 5 else 10])
    if taxa == 5:
        assert_exact_posterior(draws(parallel, 100)[0])
    # The test takes draws to be independent, and small jumps on seven taxa need longer for that.
    every = 1000 if (kind, taxa) == ("learned", 7) else 200
    trees, _ = draws(parallel, every, [taxa == 7], 1 + taxa // 7)
    assert min(topology_p(trees), length_p(trees, stats.expon(scale=0.2))) > LEAST_P
    _, progress = parallel.advance(starting_chains(parallel), parallel.first_tuning(), 0, 1000, 100)
    tried, accepted = progress.pooled_tally().counts[0, :, counter_names(parallel) == kind][0]
    assert accepted > 0.05 * tried > 100


def test_a_tuned_schedule_with_resting_chains_samples_the_exact_posterior():
    data = matrix(FIVE, "dna")
    problem = Problem(data, jp.model("JC69"), "exp:5")
    parallel = ParallelChains(problem, "default", np.full(32, 3), 1, reweighs=True, rests=True)
    learn_from(parallel, flatten(draws(parallel, 10, [1, 0.5, 0.1])[0])[::100])
    parallel.coupling = MoveSchedule({"spr": 0.3}, 1.7, 3, False).applied_to(parallel.coupling)
    lengths = parallel.coupling.move.sweeps.lengths
    assert lengths.sum() == parallel.cycle
    assert tuple(lengths) != parallel.coupling.move.usual
    assert_exact_posterior(draws(parallel, 200, [1, 0.5, 0.1])[0])
    _, progress = parallel.advance(
        starting_chains(parallel), parallel.first_tuning(), 0, 6 * parallel.cycle, 100
    )
    tried = progress.pooled_tally().counts[:, 0, counter_names(parallel) == "nni"].ravel()
    np.testing.assert_allclose(tried / tried[0], [1, 1 / 3, 1 / 3], atol=0.06)


@pytest.mark.parametrize("stride", [0.4, slow(1.0)])
def test_joint_draws_alone_keep_the_priors_under_a_crude_distribution(stride):
    parts = {"a": np.arange(2), "b": np.arange(2, 8)}
    data = dataclasses.replace(matrix(["ACGTACGT"] * 5, "dna"), partitions={"p": parts})
    problem = Problem(data, jp.model("a=K80+G4,b=JC69+I", data), "gammadir:3,2", prior_only=True)
    parallel = ParallelChains(problem, "local", np.ones(32, int), 1)
    points = np.random.default_rng(1).normal(size=(20, 5)) * [0.6, 1.5, 1.5, 1.5, 1.5]
    parallel.coupling = MetropolisCoupling(
        JointDraws(parallel.cycle, MultivariateT.fitted(points, np.ones(20)))
    )
    tuned = parallel.first_tuning()._replace(betas=np.array([0.7]), steps=np.array([[stride]]))
    values = parallel.advance(starting_chains(parallel), tuned, 0, 64 * 300, 300)[1].values[:, 1:]
    columns = dict(zip(parallel.columns, values.reshape(-1, values.shape[-1]).T, strict=True))
    columns["share"] = columns["m{1}"] / 4
    priors = {"TL": stats.gamma(3, scale=0.5), "kappa{1}": stats.betaprime(1, 1)}
    priors |= {"alpha{1}": stats.expon(), "pinvar{2}": stats.uniform(), "share": stats.uniform()}
    for name, prior in priors.items():
        assert stats.kstest(columns[name], prior.cdf).pvalue > LEAST_P, name


def test_joint_draws_sample_the_exact_posterior():
    """With no free parameter, they move the tree's length alone."""
    extra = [JointDraws(50, MultivariateT.blank(1))]
    parallel = make_chains(matrix(FIVE, "dna"), "local", "exp:5", extra=extra)
    assert_exact_posterior(draws(parallel, 200)[0])


def test_a_users_move_joins_the_engine():
    extra = [moves.mixture([moves.spr, moves.tree_length], [3, 1])]
    assert_exact_posterior(
        draws(make_chains(matrix(FIVE, "dna"), "local", "exp:5", extra=extra), 200)[0]
    )


@pytest.mark.slow
def test_parameter_priors_constraints_and_the_gamma_dirichlet():
    options = {"prior_only": True, "constraints": (Constraint.of((0, 1), range(6)),)}
    parallel = make_chains(
        matrix(["ACGT"] * 6, "dna"),
        "local,spr,nni,tree_length",
        "gammadir:3,2",
        "HKY+I+G4",
        **options,
    )
    steps = parallel.first_tuning()
    _, progress = parallel.advance(starting_chains(parallel), steps, 0, 48 * 1500, 1500)
    trees, values = jax.tree.map(lambda x: x[:, 2:], progress[:2])
    allowed = np.array([frozenset(trees.taxa[2:]) in jp.split_frequencies(t) for t in all_trees(6)])
    assert np.isin(keys_of(trees), keys_of(all_trees(6))[allowed]).all()
    assert topology_p(trees, allowed / allowed.sum()) > LEAST_P
    columns = dict(zip(parallel.columns, values.reshape(-1, values.shape[-1]).T, strict=True))
    columns["share"] = trees.lengths[..., 0].ravel() / columns["TL"]
    priors = {
        "TL": stats.gamma(3, scale=0.5),
        "share": stats.beta(1, 8),
        "kappa": stats.betaprime(1, 1),
    }
    priors |= {"pi(A)": stats.beta(1, 3), "alpha": stats.expon(), "pinvar": stats.uniform()}
    for name, prior in priors.items():
        assert stats.kstest(columns[name], prior.cdf).pvalue > LEAST_P, name


def test_part_rates_and_the_tree_length_keep_their_priors():
    parts = {"a": np.arange(1), "b": np.arange(1, 3), "c": np.arange(3, 8)}
    data = dataclasses.replace(matrix(["ACGTACGT"] * 5, "dna"), partitions={"p": parts})
    parallel = make_chains(data, "local", "gammadir:3,2", "a=JC69,b=JC69,c=JC69", prior_only=True)
    steps = parallel.first_tuning()
    every, ladders, rows = 60 * parallel.cycle, starting_chains(parallel), []
    for call in range(32):
        ladders, progress = parallel.advance(ladders, steps, call * every, every, every)
        rows.append(progress[1][:, 0])
    columns = dict(zip(parallel.columns, np.concatenate(rows).T, strict=True))
    assert stats.kstest(columns["TL"], stats.gamma(3, scale=0.5).cdf).pvalue > LEAST_P
    for number, characters in enumerate(parts.values(), 1):
        share = columns[f"m{{{number}}}"] * len(characters) / 8
        assert stats.kstest(share, stats.beta(1, 2).cdf).pvalue > LEAST_P


@on_every_back_end(slowly=["portable", "cuda-emulated"])
def test_the_engines_running_likelihood_is_the_trees(back_end):
    data = matrix(random_cells(1, 20, 60, "ACGT-"), "dna")
    parallel = make_chains(data, "default", "uniform:0,2", "K80+G4", rungs=2)
    steps = parallel.first_tuning()
    ladders, progress = parallel.advance(starting_chains(parallel), steps, 0, 100, 100)
    learn_from(parallel, flatten(progress.latest))
    trees, values = parallel.advance(ladders, steps, 100, 200, 37)[1][:2]

    def score(tree, row):
        return jp.log_likelihood(
            tree, data, jp.model("K80+G4").replace(rates=row[3:4], gamma_shape=row[4])
        )

    np.testing.assert_allclose(jax.vmap(jax.vmap(score))(trees, values), values[..., 0], atol=2e-3)
    assert trees.lengths.max() < 2


PUBLIC = {
    "local": lambda data: functools.partial(moves.local, tuning=2.0),
    "nni": lambda data: moves.nni,
    "spr": lambda data: moves.spr,
    "tbr": lambda data: moves.tbr,
    "parsimony_spr": lambda data: moves.parsimony_spr(data),
    "lengths": lambda data: moves.mixture([moves.branch_length, moves.tree_length]),
}


@pytest.mark.parametrize("name", PUBLIC)
def test_public_moves_preserve_the_prior(name):
    """Chains that start from the prior stay in it, and on seven taxa a walk can go far."""
    data = matrix(random_cells(2, 7, 10, "ACGT"), "dna")
    init, step = jp.sampler(
        data, jp.model("JC69"), PUBLIC[name](data), branch_prior="exp:10", prior_only=True
    )

    def chain(key, tree):
        state, info = jax.lax.scan(
            lambda state, key: step(key, state), init(tree), jax.random.split(key, 15)
        )
        return state.tree, info.accepted.mean()

    start = random_trees(2, 7, 8000)
    trees, accepted = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(2), 8000), start)
    assert accepted.mean() > 0.2
    assert (keys_of(trees) != keys_of(start)).mean() > 0.5 or name == "lengths"
    assert min(topology_p(trees), length_p(trees, stats.expon(scale=0.1))) > LEAST_P


@pytest.mark.slow
def test_the_public_sampler_samples_the_exact_posterior():
    move = functools.partial(moves.local, tuning=2.0)
    init, step = jp.sampler(matrix(FIVE, "dna"), jp.model("JC69"), move, branch_prior="exp:5")

    def chain(key, tree):
        return jax.lax.scan(
            lambda state, key: step(key, state), init(tree), jax.random.split(key, 250)
        )[0].tree

    assert_exact_posterior(
        jax.jit(jax.vmap(chain))(
            jax.random.split(jax.random.key(3), 1500), random_trees(3, 5, 1500, 0.2)
        )
    )


def green_ratios(transform, x, size):
    """Return the uniforms drawn and Green's log Hastings ratio, for several keys."""

    def draw(key):
        return jax.random.uniform(key, (size,))

    keys = jax.random.split(jax.random.key(4), 40)
    us = jax.vmap(draw)(keys)
    back = jax.vmap(lambda u: transform(*transform(x, u)))(us)
    np.testing.assert_allclose(back[1], us, atol=1e-9)
    np.testing.assert_allclose(back[0], jnp.broadcast_to(x, back[0].shape), atol=1e-9)
    return us, jax.vmap(moves.green(transform, draw, lambda u: 0.0), (0, None))(keys, x)[1]


@pytest.mark.parametrize("slide_j", [False, True])
def test_locals_ratio_is_greens(x64, slide_j):
    lengths = jnp.array([0.1, 0.2, 0.3, 0.4, 0.15])

    def as_path(x):  # where the node that stays and the node that slides lie along the path
        return jnp.stack(
            [
                jnp.minimum(x[0], x[1]),
                0.2,
                x[2] - jnp.maximum(x[0], x[1]),
                0.4,
                jnp.abs(x[0] - x[1]),
            ]
        )

    def transform(x, u):
        new = quartet.local(as_path(x), x[1] > x[0], u[0], u[1], 1.5)
        near, far = new.lengths[0], new.lengths[0] + new.lengths[4]
        places = jnp.where(
            (x[1] > x[0]) ^ new.swapped, jnp.stack([near, far]), jnp.stack([far, near])
        )
        return jnp.append(places, far + new.lengths[2]), jnp.stack([1 - u[0], x[1] / x[2]])

    us, ratios = green_ratios(
        transform, jnp.array([0.1, 0.25, 0.55] if slide_j else [0.25, 0.1, 0.55]), 2
    )
    closed = jax.vmap(lambda u: quartet.local(lengths, slide_j, u[0], u[1], 1.5).log_hastings)(us)
    np.testing.assert_allclose(closed, ratios)


def test_the_walks_on_roots_and_logarithms_have_greens_ratios(x64):
    us, ratios = green_ratios(
        lambda x, u: (quartet.root_walk(x, u[0], 0.1)[0], 1 - u), jnp.array(0.3), 1
    )
    np.testing.assert_allclose(quartet.root_walk(0.3, us[:, 0], 0.1)[1], ratios)
    us, ratios = green_ratios(
        lambda x, u: (x * jnp.exp(quartet.bactrian(u[0])), 1 - u), jnp.array(0.3), 1
    )
    log_jacobians = jax.vmap(jp.transforms.positive.constrain)
    forth = log_jacobians(jnp.log(0.3) + quartet.bactrian(us[:, 0]))[1]
    np.testing.assert_allclose(forth - jnp.log(0.3), ratios)


@pytest.mark.parametrize("move", [moves.branch_length, moves.tree_length])
def test_the_multipliers_have_greens_ratios(x64, move):
    tree = random_trees(5, 6, 1)[0]
    moved, closed = move(jax.random.key(5), tree)
    changed = moved.lengths != tree.lengths
    log_factor = jnp.log(moved.lengths / tree.lengths)[changed][0]
    green = moves.green(
        lambda t, u: (t.with_lengths(t.lengths * jnp.exp(u * changed)), -u),
        lambda _: log_factor,
        lambda u: 0.0,
    )
    proposal, ratio = green(jax.random.key(0), tree)
    np.testing.assert_allclose(proposal.lengths, moved.lengths)
    assert closed == pytest.approx(float(ratio))


def test_random_trees_are_uniform():
    assert topology_p(random_trees(6, 6, 5000)) > LEAST_P
