import re

import jax
import numpy as np
import parsimony_oracle as oracle
import pytest
from helpers import (
    MORPHOLOGY,
    all_trees,
    matrix,
    names,
    on_every_back_end,
    random_cells,
    random_trees,
    rerooted,
    slow,
    table,
    with_polytomies,
)

import jaxphylo as jp
from jaxphylo.parsimony.ancestral import changed_branches

TREATMENTS = ("inapplicable", "missing", "state")
TOKENS = ["0", "1", "2", "3", "-", "-", "-", "?", "01", "-0", "13", "-12"]
STEPS = np.array([[0, 1, 3, 2.5], [1, 0, 2, 2], [3, 2, 0, 1], [2.5, 2, 1, 0]])


def small_case(text):
    """From a tree whose tips are written as their cells."""
    cells, labels = re.findall(r"[-\d?]+", text), iter(names(99))
    data = matrix([[cell] for cell in cells])
    return jp.parse_trees(re.sub(r"[-\d?]+", lambda _: next(labels), text) + ";", data.taxa)[
        0
    ], data


def stepped(a, b):
    return a != b if "-" in (a, b) else STEPS[int(a), int(b)]


def test_published_single_characters(shared, back_end):
    rows = table(shared / "morphology/single_characters.tsv")
    assert len(rows) == 58
    for newick in {row["newick"] for row in rows}:
        alike = [row for row in rows if row["newick"] == newick]
        columns = [
            [cell.strip("{}()") for cell in re.findall(r"[{(].*?[})]|.", row["cells"])]
            for row in alike
        ]
        data = matrix(list(zip(*columns, strict=True)))
        found = jp.parsimony_details(jp.parse_trees(newick, data.taxa)[0], data).scores
        assert found.tolist() == [int(row["score"]) for row in alike]


@on_every_back_end(slowly=["portable", "cuda-emulated"])
@pytest.mark.parametrize("gaps", TREATMENTS)
def test_published_tree_scores(shared, back_end, gaps):
    rows = table(shared / "morphology/tree_scores.tsv")
    assert len(rows) == 299
    for name in dict.fromkeys(row["matrix"] for row in rows):
        data = jp.read_matrix(shared / f"morphology/matrices/{name}.nex")
        plain = data.assume(weights=np.ones(data.characters), ordered=(), excluded=())
        trees = jp.read_trees(shared / f"morphology/trees/{name}.nwk", data.taxa)
        expected = [int(row[gaps]) for row in rows if row["matrix"] == name]
        assert jp.parsimony_score(trees, plain, gaps).tolist() == expected, name


@pytest.mark.parametrize(
    ("text", "steps", "extra_regions"),
    [
        ("((-,(-,1)),(1,-))", 0, 1),
        ("(-,(-,(0,(-,(-,0)))))", 0, 1),
        ("((-0,-),(-,(-,(1,0-))))", 1, 0),
    ],
)
def test_cases_that_the_paper_prints_wrongly(back_end, text, steps, extra_regions):
    found = jp.parsimony_details(*small_case(text))
    assert (found.steps[0], found.extra_regions[0]) == (steps, extra_regions)


def test_the_method_is_only_locally_optimal(back_end):
    assert jp.parsimony_score(*small_case("(-,((-,1),((1,-),(-,1))))")) == 2


@pytest.mark.parametrize(
    ("text", "node", "expected"),
    [("(0,(0,(0,1)))", 4, "0"), ("((((2,1),(-,-)),0),(1,0))", 9, "012")],
)
def test_final_sets_that_others_get_wrong(text, node, expected):
    assert jp.ancestral_states(*small_case(text)).symbols(node, 0) == expected


@pytest.mark.parametrize("gaps", TREATMENTS)
def test_every_character_type_matches_the_definition(back_end, gaps):
    cells, kinds = (
        random_cells(1, 11, 300, TOKENS),
        [oracle.unordered] * 3 + [oracle.ordered, stepped],
    )
    weights = np.random.default_rng(1).integers(1, 4, 300) / 2
    data = matrix(cells).assume(
        weights=weights,
        ordered=range(3, 300, 5),
        excluded=[7],
        step_matrices=dict.fromkeys(range(4, 300, 5), STEPS),
    )
    weights[7] = 0
    trees = random_trees(2, 11, 3)
    found = jp.parsimony_details(trees, data, gaps)
    expected = np.zeros((3, 300, 2))
    for i, joins in enumerate(trees.children.tolist()):
        for c, column in enumerate(zip(*cells, strict=True)):
            if weights[c]:
                expected[i, c] = oracle.steps_and_extra_regions(
                    joins, column, gaps, "0123", kinds[c % 5]
                )
    np.testing.assert_array_equal(np.stack([found.steps, found.extra_regions], axis=-1), expected)
    np.testing.assert_allclose(found.scores, expected.sum(axis=-1) * weights)
    np.testing.assert_allclose(jp.parsimony_score(trees, data, gaps), found.scores.sum(axis=1))
    homoplasy = expected.sum(axis=-1) - np.asarray(found.least)
    assert homoplasy.min() == 0
    implied = (homoplasy / (homoplasy + 3)) @ weights
    np.testing.assert_allclose(
        jp.parsimony_score(trees, data, gaps, concavity=3), implied, rtol=1e-5
    )


@pytest.mark.parametrize(
    ("datatype", "states"),
    [
        ("standard", "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ"),
        ("dna", "ACGT"),
        ("protein", "ARNDCQEGHILKMFPSTWYV"),
    ],
)
def test_many_states_and_sequences(back_end, datatype, states):
    cells = np.random.default_rng(3).choice([*states, *"-" * (len(states) // 3), "?"], (60, 4))
    cells[: len(states), 0] = list(states)
    trees = random_trees(4, 60, 1)
    joins = trees.children[0].tolist()
    expected = sum(
        sum(oracle.steps_and_extra_regions(joins, c, "inapplicable", states)) for c in cells.T
    )
    assert (
        jp.parsimony_score(trees, matrix(cells.tolist(), datatype), "inapplicable")[0] == expected
    )


def test_asymmetric_costs_use_the_root(back_end):
    costs = np.array([[0, 1], [np.inf, 0]])
    cells = random_cells(5, 7, 20, ["0", "1", "?"])
    data, tree = (
        matrix(cells).assume(step_matrices=dict.fromkeys(range(20), costs)),
        random_trees(5, 7, 1)[0],
    )
    expected = [
        oracle.steps_and_extra_regions(
            tree.children.tolist(), c, "missing", "01", lambda a, b: costs[int(a), int(b)]
        )[0]
        for c in zip(*cells, strict=True)
    ]
    assert jp.parsimony_details(tree, data).steps.tolist() == expected


def test_rooting_order_and_batch_position_do_not_matter(back_end):
    random, data = np.random.default_rng(6), matrix(random_cells(6, 14, 120, TOKENS))
    trees = random_trees(6, 14, 5)
    expected = jp.parsimony_score(trees, data)
    chosen = random.integers(5, size=70)
    text = "".join(rerooted(trees[i], random) for i in chosen)
    shuffled = jp.parse_trees(text, random.permutation(data.taxa).tolist())
    np.testing.assert_array_equal(jp.parsimony_score(shuffled, data), expected[chosen])
    np.testing.assert_array_equal(
        jax.jit(jax.vmap(lambda t: jp.parsimony_score(t, data)))(trees), expected
    )


def test_without_gaps_every_treatment_is_fitch(back_end):
    cells, trees = random_cells(7, 9, 40, ["0", "1", "2", "?", "12"]), random_trees(7, 9, 4)

    def fitch(joins, column):
        sets, steps = [set("012" if cell == "?" else cell) for cell in column], 0
        for left, right in joins:
            steps += not sets[left] & sets[right]
            sets.append(sets[left] & sets[right] or sets[left] | sets[right])
        return steps

    expected = [
        sum(fitch(joins, c) for c in zip(*cells, strict=True)) for joins in trees.children.tolist()
    ]
    for gaps in TREATMENTS:
        assert jp.parsimony_score(trees, matrix(cells), gaps).tolist() == expected


@pytest.mark.parametrize("gaps", ["missing", "inapplicable", slow("state")])
@pytest.mark.parametrize("cost", [oracle.unordered, oracle.ordered])
def test_final_sets_equal_brute_force(gaps, cost):
    cells = random_cells(8, 6, 40, ["0", "1", "2", "-", "-", "?", "01", "-2"])
    data = matrix(cells).assume(ordered=range(40 * (cost is oracle.ordered)))
    for tree in random_trees(8, 6, 1):
        found, joins = jp.ancestral_states(tree, data, gaps), tree.children.tolist()
        for c, column in enumerate(zip(*cells, strict=True)):
            states = sorted(set("".join(column)) - set("-?")) or ["0"]
            if cost is oracle.ordered:
                states = [str(s) for s in range(int(states[0]), int(states[-1]) + 1)]
            else:
                steps, _ = oracle.steps_and_extra_regions(joins, column, gaps, states)
                assert len(changed_branches(tree, found, gaps, c)) == steps
            assert [found.symbols(v, c) for v in range(11)] == oracle.final_sets(
                joins, column, gaps, states, cost
            )


@pytest.mark.parametrize("gaps", TREATMENTS)
def test_bounds_and_indices_equal_enumeration(gaps):
    data = matrix(random_cells(9, 7, 200, ["0", "1", "2", "-", "-", "?"]))
    found = jp.parsimony_details(all_trees(7), data, gaps)
    np.testing.assert_array_equal(found.least, found.scores.min(axis=0))
    np.testing.assert_array_equal(found.most, found.scores.max(axis=0))
    length, least, most = found.scores.sum(axis=1), found.least.sum(), found.most.sum()
    np.testing.assert_allclose(found.consistency_index, least / length, rtol=1e-6)
    np.testing.assert_allclose(found.retention_index, (most - length) / (most - least), rtol=1e-5)


@pytest.mark.parametrize(
    ("newick", "cells"),
    [
        ("(t1,t2,t3,t4,t5,t6);", "000111"),
        ("((t1,t2,t3),(t4,t5),t6);", "011202"),
        ("((t1,t2,t3),(t4,t5,t6));", "001011"),
    ],
)
def test_a_polytomy_is_hard_and_never_resolved_silently(newick, cells):
    data, tree = matrix(cells), jp.parse_trees(newick)[0]
    assert jp.parsimony_score(tree, data) == 3
    assert jax.jit(lambda tree: jp.parsimony_score(tree, data, polytomies=True))(tree) == 3
    assert np.isnan(jax.jit(jp.parsimony_score)(tree, data))


def test_polytomies_against_the_definition(back_end):
    cells = random_cells(11, 9, 30, TOKENS)
    data = matrix(cells).assume(ordered=range(10))
    trees = with_polytomies(random_trees(11, 9, 6), 11)
    found = jp.parsimony_details(trees, data)
    traced = jax.jit(jp.parsimony_score)(trees, jp.prepare(data))
    np.testing.assert_array_equal(traced, found.scores.sum(axis=1))
    for row, tree in enumerate(trees):
        joins, merged = tree.children.tolist(), 9 + np.flatnonzero(tree.collapsed)
        for c, column in enumerate(zip(*cells, strict=True)):
            cost = oracle.ordered if c < 10 else oracle.unordered
            expected = oracle.steps_and_extra_regions(
                joins, column, "inapplicable", "0123", cost, merged
            )
            assert (found.steps[row, c], found.extra_regions[row, c]) == expected


def test_ancestral_states_at_polytomies():
    cells = random_cells(12, 6, 20, "012--")
    data = matrix(cells)
    for tree in with_polytomies(random_trees(12, 6, 5), 12)[1:]:
        merged, found = 6 + np.flatnonzero(tree.collapsed), jp.ancestral_states(tree, data)
        for c, column in enumerate(zip(*cells, strict=True)):
            states = set(column) - {"-"}
            expected = oracle.final_sets(
                tree.children.tolist(), column, "inapplicable", states, merged=merged
            )
            assert all(found.symbols(v, c) == expected[v] for v in range(11) if v not in merged)


def test_additive_recoding_and_advice():
    data = matrix(["0-01", "0--1", "0-1-", "101-", "11--", "1101"])
    assert jp.coding_advice(data) == ([2, 3], [3])
    recoded = jp.recode_additive(data, [1])
    assert [recoded.cell(t, 1) for t in range(6)] == list("000011")
    assert recoded.cell(1, 2) == "-"
    assert jp.coding_advice(jp.read_matrix(MORPHOLOGY)) == ([], [])
    with pytest.raises(jp.InputError, match="character 5 is not one of absence and presence"):
        jp.recode_additive(jp.read_matrix(MORPHOLOGY), [4])


@pytest.mark.parametrize("gaps", ["missing", "state"])
def test_smooth_parsimony_tends_to_the_exact_score(x64, gaps):
    data = matrix(random_cells(10, 8, 30, TOKENS)).assume(
        ordered=range(10), step_matrices={20: STEPS}
    )
    trees = random_trees(10, 8, 3)
    exact = jp.parsimony_score(trees, data, gaps)
    errors = [
        np.abs(jp.smooth_parsimony(trees, data, t, gaps) - exact).max() for t in (0.1, 1e-3, 1e-6)
    ]
    assert errors[0] > 10 * errors[1] > 100 * errors[2]
    assert errors[2] < 1e-3


def test_smooth_parsimony_has_right_gradients(x64):
    from jax.test_util import check_grads

    data, tree = matrix(random_cells(11, 5, 6, "0123")), random_trees(11, 5, 1)[0]
    tips = np.random.default_rng(11).dirichlet(np.ones(4), (5, 6))

    def score(costs, weights, tips):
        return jp.smooth_parsimony(tree, data, 0.5, costs=costs, weights=weights, tips=tips)

    check_grads(jax.jit(score), (STEPS, np.ones(6), tips), 1, ["rev"])
