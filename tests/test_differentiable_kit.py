"""Data inside `jit`, distributions over topologies, and differentiable time trees."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import all_trees, names, on_every_back_end, random_trees, slow

import jaxphylo as jp
from jaxphylo.runtime.threefry import unrolled

KEY = jax.random.key(1)
TREE = random_trees(1, 6, 1)[0]


@pytest.mark.parametrize("double", [False, True])
def test_unrolled_keys_give_the_usual_numbers(double):
    with jax.enable_x64(double):
        draw = jax.jit(lambda key: jax.random.uniform(jax.random.fold_in(key, 3), (3, 11)))
        np.testing.assert_array_equal(draw(unrolled(KEY)), draw(KEY))


@pytest.mark.parametrize(
    ("spelling", "count"),
    [("HKY{3}+I{0.2}+G4", None), ("ORDERED+ASC", 3), slow("LG+F+R2", None), slow("GY+F3X4", None)],
)
def test_traced_states_are_simulated_and_scored_as_a_matrix_is(spelling, count):
    model, keys = jp.model(spelling), jax.random.split(KEY, 2)
    tree = TREE.with_lengths(TREE.lengths * (30 if count else 1))  # so that each shows state 2

    def scores(key):
        states = jp.simulate_states(key, tree, model, 70, states=count)
        data = jp.prepare_states(states, tree.taxa, model, state_count=count)
        return states, jp.site_log_likelihoods(TREE, data, model)

    states, logs = (x[1] for x in jax.jit(jax.vmap(scores))(keys))
    data = jp.simulate(keys[1], tree, model, 70, states=count)
    expected = jp.site_log_likelihoods(TREE, data, model)
    if spelling.startswith("GY"):
        expected = expected[::3]
    else:
        np.testing.assert_array_equal(states, data.codes)
    # In a matrix, a standard character has only the states up to the highest that it shows.
    alike = np.asarray(states).max(axis=0) == count - 1 if count else slice(None)
    assert len(logs[alike]) > 20
    np.testing.assert_allclose(logs[alike], expected[alike], rtol=2e-4)


@pytest.mark.parametrize("spelling", ["K80{3}+G4", slow("WAG+G2")])
def test_the_back_ends_simulate_the_same_states(monkeypatch, x64, spelling):
    found = jp.simulate_states(KEY, TREE, jp.model(spelling), 75)
    monkeypatch.setenv("JAXPHYLO_BACKEND", "portable")
    np.testing.assert_array_equal(found, jp.simulate_states(KEY, TREE, jp.model(spelling), 75))


@on_every_back_end(slowly=["portable", "cuda-emulated"])
def test_traced_states_serve_parsimony_and_the_sampler(back_end):
    model = jp.model("JC69")
    matrix = jp.simulate(KEY, TREE, model, 300)

    def results(data):
        init, step = jp.sampler(data, model, "parsimony_spr", generations=30)
        details = jp.parsimony_details(TREE, data)
        return step(KEY, init(TREE))[0].log_likelihood, details.scores, details.least, details.most

    found = jax.jit(lambda x: results(jp.prepare_states(x, TREE.taxa, model)))(matrix.codes)
    for own, expected in zip(found, results(matrix), strict=True):
        np.testing.assert_allclose(own, expected, rtol=1e-5)


def test_wrong_states_and_lengths_are_errors_or_else_spoil_the_result():
    model, states = jp.model("JC69"), np.zeros((6, 5), int)
    for wrong, cause in (
        (states[1:], r"of shape \(6, sites\)"),
        (states + 4, "0 to 3"),
        (states / 2, "whole"),
    ):
        with pytest.raises(jp.InputError, match=f"`states` .*{cause}"):
            jp.prepare_states(wrong, TREE.taxa, model)

    @jax.jit
    def score(stretch, shift):
        states = jp.simulate_states(KEY, TREE.with_lengths(stretch * TREE.lengths), model, 5)
        return jp.log_likelihood(TREE, jp.prepare_states(states + shift, TREE.taxa, model), model)

    assert np.isnan([score(1, 0), score(-1, 0), score(1, 256)]).tolist() == [False, True, True]


def neighbours_of(tree):
    joins, taxa = np.asarray(tree.children).tolist(), len(tree.taxa)
    branches = [(taxa + i, child) for i, pair in enumerate(joins[:-1]) for child in pair]
    branches.append(tuple(joins[-1]))
    return branches, lambda node: {a + b - node for a, b in branches if node in (a, b)}


def rootings(tree):
    """Yield each rooting's choices, as (clade, sister, subsplit)."""
    branches, neighbours = neighbours_of(tree)

    def clade(node, parent):
        below = neighbours(node) - {parent}
        return frozenset().union(*(clade(x, node) for x in below)) or frozenset([node])

    def choices(node, parent, sister):
        if below := list(neighbours(node) - {parent}):
            halves = [clade(x, node) for x in below]
            yield clade(node, parent), sister, frozenset(halves)
            for child, other in zip(below, halves[::-1], strict=True):
                yield from choices(child, node, other)

    for a, b in branches:
        one, other = clade(a, b), clade(b, a)
        yield [(None, None, frozenset([one, other])), *choices(a, b, other), *choices(b, a, one)]


def test_a_tree_distribution_is_the_subsplit_network_over_all_rootings():
    seen, every = jax.device_get(random_trees(2, 6, 12)), jax.device_get(all_trees(6))
    counts = {}
    for weight, tree in enumerate(seen, 1):
        for choice in itertools.chain(*rootings(tree)):
            for key in (choice, choice[:2]):
                counts[key] = counts.get(key, 0) + weight
    expected = [
        sum(
            np.prod([counts.get(c, 0) / counts.get(c[:2], 1) for c in own])
            for own in rootings(tree)
        )
        for tree in every
    ]
    q = jp.TreeDistribution.from_trees(seen, np.arange(1, 13))
    np.testing.assert_allclose(np.exp(q.log_prob(every)), expected, rtol=1e-4)
    assert 12 < np.count_nonzero(expected) < len(every)


def test_a_split_has_one_index_in_every_tree():
    q = jp.TreeDistribution.from_trees(random_trees(2, 7, 5))
    trees, numbers, ends = jax.device_get(q.sample(KEY, 40)), {}, {}
    for tree, splits, pairs in zip(
        trees, q.split_indices(trees).tolist(), q.subsplit_indices(trees).tolist(), strict=True
    ):
        below = [frozenset([tip]) for tip in range(7)]
        for left, right in tree.children:
            below.append(below[left] | below[right])
        for node, (index, pair) in enumerate(zip(splits, pairs, strict=True)):
            split = frozenset([below[node], below[-1] - below[node]])
            assert numbers.setdefault(split, index) == index
            if node < 7:
                assert pair[0] == -1 and pair[1] >= q.split_count
            else:
                halves = frozenset(below[child] for child in tree.children[node - 7])
                assert ends.setdefault(pair[0], halves) == halves
    assert sorted(numbers.values()) == list(range(q.split_count))
    others = random_trees(3, 7, 20)
    is_unknown = (q.split_indices(others) < 0).any(axis=1)
    assert is_unknown.any() and (q.log_prob(others)[is_unknown] == -np.inf).all()


def dated():
    return jp.dating.TimeTree.of(
        jp.parse_trees("(((A:0.85,B:0.55):1.65,(C:1.6,D:0.6):0.9):1.5,E:2);")[0]
    )


def test_the_ratio_transform_and_the_coalescents_have_their_known_values(x64):
    tree = dated()
    ratios, root = jp.dating.to_ratios(tree)
    np.testing.assert_allclose([*ratios, root], [0.25, 0.4, 0.5, 4])
    value, slopes = jax.value_and_grad(lambda *x: jp.dating.from_ratios(tree, *x)[1], (0, 1))(
        ratios, root
    )
    np.testing.assert_allclose(
        np.hstack([value, *slopes]), [2.292535, 0, 0, 3.363636, 0.893939], atol=1e-6
    )
    logs, slopes = jax.value_and_grad(lambda x: jp.dating.skygrid(tree, jnp.exp(x), [1.5, 3]))(
        np.log([2, 1, 4])
    )
    np.testing.assert_allclose([logs, *slopes], [-6.829442, 0.8, 0.7, -0.75], atol=1e-6)
    growing = jax.jit(jax.value_and_grad(lambda g: jp.dating.coalescent(tree, 2.0, g)))
    np.testing.assert_allclose(
        [growing(0.5)[0], growing(0.0)[0]], [-8.119919, -6.422589], atol=1e-6
    )
    assert growing(0.0)[1] == pytest.approx((growing(1e-6)[0] - growing(-1e-6)[0]) / 2e-6)


def test_ratios_invert_on_any_numbering_and_have_the_right_jacobian(x64):
    random = np.random.default_rng(1)
    dating = jp.dating.Dating(
        "strict", "coalescent", tip_dates=dict(zip(names(9), random.random(9), strict=True))
    )
    tree = jp.dating.random_tree(KEY, names(9), dating)
    order = np.append(np.arange(9), 9 + random.permutation(8))
    tree = jp.dating.TimeTree(jnp.argsort(order)[tree.children[order[9:] - 9]], tree.ages[order])

    @jax.jit
    def results(tree):
        def moved(x):
            return jp.dating.from_ratios(tree, x[:-1], x[-1])

        point = jnp.append(*jp.dating.to_ratios(tree))
        jacobians = [
            mode(lambda x: moved(x)[0].ages[9:])(point) for mode in (jax.jacfwd, jax.jacrev)
        ]
        return *moved(point), jacobians, moved(point.at[0].set(1.1))[1]

    same, log_jacobian, jacobians, outside = results(tree)
    np.testing.assert_allclose(same.ages, tree.ages)
    np.testing.assert_allclose(*jacobians, atol=1e-12)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(jacobians[0])[1]) and np.isnan(outside)
    with pytest.raises(jp.InputError, match=r"`ratios` must be of shape \(7,\)"):
        jp.dating.from_ratios(tree, np.ones(8), 1.0)
    with pytest.raises(jp.InputError, match=r"`populations` the shape \(3,\)"):
        jp.dating.skygrid(tree, [1, 2], [1, 2])


def test_ratios_at_their_ends_never_make_a_node_older_than_its_parent():
    tree = dated()
    ratios = np.random.default_rng(1).choice([0, 1, 0.3, 1 - 1e-7], (200, 3))
    roots = np.linspace(2, 9, 200)
    trees, _ = jax.vmap(lambda *x: jp.dating.from_ratios(tree, *x))(ratios, roots)
    assert (jax.vmap(lambda own: own.durations)(trees) >= 0).all()
