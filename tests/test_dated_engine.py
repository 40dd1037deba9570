"""Time trees through `sampler`, `log_posterior`, `burn_in` and `evidence`."""

import itertools
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DNA, matrix, names, nexus, random_cells, slow
from jax.test_util import check_grads
from scipy import stats
from scipy.special import logsumexp
from test_dating import EIGHT, LEAST_P

import jaxphylo as jp
from jaxphylo.dating import Dating, TimeTree, random_tree

JC, KEY = jp.model("JC69"), jax.random.key(1)


def states_of(data, dating, move=None, generations=400, count=2000, **options):
    init, step = jp.sampler(data, JC, move, dating=dating, generations=generations, **options)

    def advance(state, key):
        state = step(key, state)[0]
        return state, (state.time_tree, state.parameters)

    start = init(random_tree(KEY, data.taxa, dating))
    found = jax.lax.scan(advance, start, jax.random.split(KEY, count + 20))[1]
    return jax.tree.map(lambda leaf: np.asarray(leaf[20:]), found)


def test_the_sampler_returns_the_coalescent():
    dating = Dating("iln", "coalescent", population="lognormal(1,0.3)", variance=0.2)
    trees, parameters = states_of(matrix(["A"] * 4, "dna"), dating, prior_only=True)
    waits = np.random.default_rng(1).exponential(1 / np.array([6, 3, 1]), (50_000, 3)).sum(axis=1)
    sizes, spread = parameters["population"], np.sqrt(np.log1p(0.2))
    assert stats.ks_2samp(trees.ages.max(axis=1) / sizes, waits).pvalue > LEAST_P
    assert stats.kstest(np.log(sizes), stats.norm(1, 0.3).cdf).pvalue > LEAST_P
    rates = np.log(parameters["branch_rates"][:, 0])
    assert stats.kstest(rates, stats.norm(-(spread**2) / 2, spread).cdf).pvalue > LEAST_P


def test_the_sampler_returns_the_fossilized_birth_death_process():
    dating = Dating(
        "strict",
        "fossilized",
        tip_dates={"t1": 2, "t2": 1},
        **{"diversification": 1, "turnover": 0.5, "fossilization": 1 / 3, "removal": 0.9},
        **{"sampled": 0, "origin": (0, 1000), "conditioned": False},
    )
    trees, _ = states_of(matrix(["A"] * 3, "dna"), dating, count=4000, prior_only=True)
    kinds = Counter()
    for children, flags in zip(
        trees.children, jax.vmap(lambda t: t.ancestors)(trees).tolist(), strict=True
    ):
        pair = np.sort(children[children.max(axis=1) < 3][0])
        kinds["".join(map(str, pair + 1)), "".join(map(str, np.flatnonzero(flags) + 1))] += 1
    expected = np.array(list(EIGHT.values())) / sum(EIGHT.values()) * 4000
    assert stats.chisquare([kinds[kind] for kind in EIGHT], expected).pvalue > LEAST_P


def exchange_ages(key, tree):
    """The two inner nodes trade their numbers, so the root changes; then it is moved."""
    nodes, factor = jnp.array([0, 1, 2, 4, 3]), jnp.exp(jax.random.normal(key))
    ages = (tree.ages * factor)[nodes]
    return TimeTree(nodes[tree.children[::-1]], ages), 2 * jnp.log(factor)


@pytest.mark.parametrize("clock", ["igr", slow("tk02")])
def test_a_users_move_and_prior_hold_on_a_time_tree(clock):
    """The prior on the root's age is gamma, and the other node is uniform below it."""

    def tree_prior(tree):
        return jp.dating.prior("gamma(6,2)")(tree.ages.max()) - jnp.log(tree.ages.max())

    priors = {"tree": tree_prior, "clock_rate": lambda rate: -5 * rate}
    move = jp.moves.cycle(["default", exchange_ages], [7, 3])
    dating, data = Dating(clock, variance=0.1), matrix(["A"] * 3, "dna")
    trees, parameters = states_of(data, dating, move, 600, 400, priors=priors, prior_only=True)
    inner, root = np.sort(trees.ages[:, 3:]).T
    assert stats.kstest(root, stats.gamma(6, scale=0.5).cdf).pvalue > LEAST_P
    assert stats.kstest(inner / root, "uniform").pvalue > LEAST_P
    assert stats.kstest(parameters["clock_rate"], stats.expon(scale=0.2).cdf).pvalue > LEAST_P


@pytest.mark.parametrize("clock", ["iln", *map(slow, ("tk02", "strict", "igr"))])
def test_the_log_posterior_is_the_sum_of_its_public_parts_and_has_gradients(x64, clock):
    data, tips = matrix(random_cells(1, 5, 20, "ACGT"), "dna"), {"t1": 1.0, "t2": (0.5, 2)}
    priors = {
        "population": "exp(0.5)",
        "clock_rate": "exp(3)",
        **({} if clock == "strict" else {"variance": "exp(2)"}),
    }
    dating = Dating(clock, "coalescent", tip_dates=tips, **priors)
    init, step = jp.sampler(data, JC, dating=dating, generations=500)
    state = jax.jit(step)(KEY, init(random_tree(KEY, data.taxa, dating)))[0]
    tree, values = state.time_tree, state.parameters
    rates = (values["branch_rates"], values["clock_rate"])
    lengths = jp.dating.effective_lengths(clock, tree, *rates)
    expected = jp.log_likelihood(tree.to_tree(data.taxa, lengths), data, JC)
    np.testing.assert_allclose(state.log_likelihood, expected)
    expected += jp.dating.coalescent(tree, values["population"]) - np.log(1.5)
    expected += sum(jp.dating.prior(own)(values[name]) for name, own in priors.items())
    if clock != "strict":
        expected += jp.dating.clock_density(clock, tree, *rates, values["variance"])

    def density(inner, values):
        moved = tree.with_ages(tree.ages.at[5:].set(inner))
        return jp.log_posterior(moved, data, JC, dating=dating, parameters=values)

    np.testing.assert_allclose(density(tree.ages[5:], values), expected)
    check_grads(density, (tree.ages[5:], values), 1, ["rev"], eps=1e-7, rtol=1e-4)
    assert density(-tree.ages[5:], values) == -np.inf


@pytest.mark.slow
def test_a_clock_for_each_part_a_further_fossil_and_a_batch_go_through_every_function(read):
    rows = ["".join(row) for row in random_cells(1, 4, 12, "ACGT")]
    data = read(nexus(rows, "dna") + "begin sets; charpartition p = a: 1-6, b: 7-12; end;")
    dating = Dating("iln", "fossilized", tip_dates={"t1": 0, "bone": (1, 2)}, clock_by_part=True)
    with pytest.warns(jp.InputWarning, match="added with no characters"):
        model = jp.model("a=JC69,b=K80", data)
        tuned = jp.burn_in(KEY, data, model, dating=dating, generations=2000)
        init, step = jp.sampler(data, model, tuned.move, dating=dating, estimate=True)
        states = jax.vmap(init, (0, None, 0))(tuned.trees, tuned.model, tuned.parameters)
        states, info = jax.vmap(step)(jax.random.split(KEY, len(states.steps_made)), states)
        one = jax.tree.map(lambda leaf: leaf[0], states)
        with_data, without = (
            jp.log_posterior(
                one.time_tree, data, one.model, dating=dating, parameters=one.parameters, beta=beta
            )
            for beta in (1, 0)
        )
    assert states.tree.taxa[-1] == "bone" and info.accepted.any()
    assert one.parameters["branch_rates"].shape == (2, 9) and one.parameters["variance"].shape == (
        2,
    )
    np.testing.assert_allclose(with_data - without, one.log_likelihood, rtol=1e-4)


def test_dated_evidence_matches_numerical_integration():
    rows = ["ACGTACGTAAGGCCTTACGA", "ACGTACGTAAGGCCTAACGT", "ACTTACGAAAGGCATTACGA"]
    data, dating = matrix(rows, "dna"), Dating("strict", "coalescent", population=2, clock_rate=0.1)
    shares = (np.arange(150) + 0.5) / 150
    first, second = (x.ravel() for x in np.meshgrid(-np.log(shares) * 2 / 3, -np.log(shares) * 2))
    ages, logs = np.column_stack([np.zeros((len(first), 3)), first, first + second]), []
    for pair in itertools.combinations(range(3), 2):
        children = jnp.array([pair, [3 - sum(pair), 3]])
        trees = jax.vmap(lambda own, c=children: TimeTree(c, 0.1 * own).to_tree(data.taxa))(ages)
        logs.append(jp.log_likelihood(trees, data, JC))
    found = jp.evidence(data, JC, dating=dating, standard_error=0.02, seed=1)
    exact = logsumexp(np.array(logs, float)) - np.log(np.size(logs))
    assert abs(found.log_marginal_likelihood - exact) < 3 * 0.02


def test_a_start_has_its_origin_above_its_root():
    data, dating = matrix(["A"] * 3, "dna"), Dating("strict", "fossilized", origin=(9, 12))
    tree = TimeTree(jnp.array([[0, 1], [3, 2]]), jnp.array([0, 0, 0, 5, 11.0]))
    assert jp.sampler(data, JC, dating=dating).init(tree).parameters["origin"] == 11.5


def test_mistakes_with_time_trees_are_named():
    data, dating = jp.read_matrix(DNA), Dating("iln", root_age=(1, 2))
    tree, (init, _) = random_tree(KEY, data.taxa, dating), jp.sampler(data, JC, dating=dating)
    for mistake, cause in [
        (lambda: init(tree.to_tree(data.taxa)), "takes no `Tree`"),
        (lambda: jp.log_posterior(tree, data, JC), "need a `dating`"),
        (lambda: init(random_tree(KEY, names(4), dating)), "4 tips, for 10 taxa"),
        (lambda: init(tree.with_ages(9 * tree.ages)), "a date or a prior's bounds"),
        (lambda: init(tree, parameters={"rate": 1.0}), "wrong 'rate'.*clock_rate"),
        (lambda: jp.sampler(data, JC, "nni", dating=dating), "only named moves"),
        (lambda: jp.sampler(data, JC, jp.moves.spr, dating=dating), "for unrooted trees"),
        (lambda: jp.sampler(data, JC, dating=dating, branch_prior="exp:1"), "no branch_prior"),
    ]:
        with pytest.raises(jp.InputError, match=cause):
            mistake()
