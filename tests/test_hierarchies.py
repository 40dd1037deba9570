"""Stating and inferring hierarchies, and parsimony on them."""

import hierarchy_oracle as oracle
import numpy as np
import pytest
from helpers import matrix, names, nexus, random_trees, rerooted, with_polytomies
from test_search import assert_finds_the_best

import jaxphylo as jp
from jaxphylo.io.hierarchies import format_hierarchy, parse_hierarchy

FOUR, EIGHT = "((t1,t2),(t3,t4));", "(((t1,t2),(t3,t4)),((t5,t6),(t7,t8)));"


def flat(rows):
    return jp.with_hierarchy(matrix(rows), {0: range(1, len(rows[0]))})


@pytest.mark.parametrize(
    ("rows", "expected", "free_root"),
    [
        ("101 101 110 110", (0, 1, 4), 2),
        ("100 111 100 111", (0, 2, 6), 4),
        ("0- 10 10 10", (1, 1, 2), 1),
        ("0- 0- 0- 10", (1, 1, 2), 2),
        ("0-- 101 110 100", (1, 2, 5), 3),  # TreeSearch's HSJ is 2.5 on this root, and 2 on another
        ("100 100 101 110 111 0-- 0-- 0--", (2, 3, 8), 6),
    ],
)
def test_scores_of_treesearch_s_examples(rows, expected, free_root):
    rows = rows.split()
    data, tree = flat(rows), jp.parse_trees(FOUR if len(rows) == 4 else EIGHT)[0]
    choices = ({"gaps": "hsj", "alpha": 0}, {"gaps": "hsj"}, {"gaps": "xform"})
    assert tuple(jp.parsimony_score(tree, data, **own) for own in choices) == expected
    links, counts = dict.fromkeys(range(1, len(rows[0])), (0, {1})), [2] * len(rows[0])
    joins = tree.children.tolist()
    assert oracle.parsimony(joins, rows, links, counts, charge_root=False) == free_root


@pytest.mark.parametrize("back_end", ["native", "portable"], indirect=True)
@pytest.mark.parametrize("alpha", [None, 0.7])
def test_blocks_equal_sankoff_on_all_combinations(x64, back_end, alpha):
    blocks = [oracle.random_block(seed, 9, 4, flat=seed < 2) for seed in range(6)]
    data = oracle.joined(blocks).assume(ordered=range(16, 24))
    trees = with_polytomies(random_trees(1, 9, 8), 1)
    found = jp.parsimony_details(trees, data, "hsj" if alpha else "xform", alpha=alpha).scores
    for tree, scores in zip(trees, np.asarray(found)[:, ::4], strict=True):
        merged = 9 + np.flatnonzero(tree.collapsed)
        expected = [
            oracle.parsimony(
                tree.children.tolist(), own, links, counts, alpha, range(4 * (i > 3)), merged
            )
            for i, (links, counts, own) in enumerate(blocks)
        ]
        np.testing.assert_allclose(scores, expected)


@pytest.mark.parametrize("gaps", ["xform", "hsj"])
def test_thirty_dependents_are_exact_on_any_root(x64, gaps):
    """Too many to list, so the oracle tries every history of presence, and counts within it."""
    rows = oracle.random_block(3, 8, 31, flat=True, unknown=0)[2]
    tree, step = random_trees(2, 8, 1)[0], 1 if gaps == "xform" else 1 / 30
    edges, columns, totals = (
        oracle.edges_of(tree.children.tolist()),
        list(zip(*rows, strict=True)),
        [],
    )
    for inner in np.ndindex((2,) * 7):
        present = [*map(int, columns[0]), *inner]
        within = [edge for edge in edges if present[edge[0]] and present[edge[1]]]
        nodes = {node: "012" for node in range(15) if present[node]}
        steps = sum(
            oracle.least_cost(
                within, nodes | {t: c for t, c in enumerate(own) if t in nodes}, str.__ne__
            )
            for own in columns[1:]
        )
        regions = 30 * (len(nodes) - len(within)) * (gaps == "xform")
        totals.append(sum(present[a] != present[b] for a, b in edges) + step * steps + regions)
    random = np.random.default_rng(0)
    trees = jp.parse_trees("".join(rerooted(tree, random) for _ in range(20)), names(8))
    np.testing.assert_allclose(jp.parsimony_score(trees, flat(rows), gaps), min(totals))


def test_search_equals_enumeration(x64):
    blocks = [oracle.random_block(seed, 7, 3) for seed in range(5)]
    assert_finds_the_best(oracle.joined(blocks), "hsj")


def test_resampling_draws_whole_blocks():
    """Of two units, the block is drawn three times in four; of ten characters it would be 0.65."""
    data = jp.with_hierarchy(matrix(["1" + "0" * 9] * 2 + ["11" + "0" * 8] * 2), {0: range(1, 9)})
    support = jp.split_frequencies(jp.resample(data, "missing", replicates=1000, seed=1))
    assert support[frozenset({"t3", "t4"})] == pytest.approx(0.75 + 0.25 / 3, abs=0.035)


def test_nested_and_many_stated_controllers_are_inferred():
    random, links = (
        np.random.default_rng(0),
        {1: (0, {1}), 2: (0, {1}), 3: (2, {0}), 5: (4, {1, 2})},
    )
    table = random.integers([2, 3, 2, 2, 3, 2, 2], size=(40, 7)).astype(str)
    for dependent, (controller, states) in links.items():
        table[~np.isin(table[:, controller], list(map(str, states))), dependent] = "-"
    table[:5, 6], table[random.random(table.shape) < 0.1] = "-", "?"
    data = jp.with_hierarchy(matrix(table.tolist()))
    assert format_hierarchy(data) == "1:2-3; 3=0:4; 5:6"
    assert parse_hierarchy(data, "5:6;1:2,3; 3 = 0 : 4").hierarchy == data.hierarchy
    assert jp.with_hierarchy(data, data.hierarchy).hierarchy == data.hierarchy


def test_the_controller_is_believed_and_each_contradiction_named():
    with pytest.warns(jp.InputWarning) as caught:
        data = flat(["01", "1-", "?1", "?-", "10"])
    assert [str(warning.message) for warning in caught] == [
        "test: character 2 is scored although 1 rules it out, so it is read as inapplicable in t1",
        "test: character 2 is a gap although 1 enables it, so it is read as missing in t2",
    ]
    trees, mended = random_trees(0, 5, 10), flat(["0-", "1?", "11", "??", "10"])
    np.testing.assert_array_equal(*(jp.parsimony_score(trees, d, "xform") for d in (data, mended)))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--hierarchy", "1-2"], "cannot read '1-2'"),
        (["--hierarchy", "1:2", "--hierarchy", "2:1"], "would depend on itself"),
        (["--hierarchy", "1:3; 2:3"], "controlled twice"),
        (["--hierarchy", "1:9"], "from 1 to 3"),
        (["--hierarchy", "1=!:2"], "has no state '!'"),
        (["--hierarchy", "1:2", "--weight", "2:2"], "same weight"),
        (["--concavity", 3], "no implied weights"),
        (["--alpha", 0.5], "alpha is for"),
        (["--model", "MK"], "is for parsimony"),
    ],
)
def test_a_bad_hierarchy_is_refused(command, tmp_path, options, cause):
    (tmp_path / "m.nex").write_text(nexus(["0--", "101", "110", "100"]))
    (tmp_path / "t.nwk").write_text(FOUR)
    outcome = command("score", "m.nex", "t.nwk", "--gaps", "xform", *options)
    assert outcome.status == 1
    assert cause in outcome.err


def test_the_inferred_hierarchy_can_be_given_back(command, tmp_path):
    (tmp_path / "m.nex").write_text(nexus(["0--0", "101-", "1101", "1000"]))
    (tmp_path / "t.nwk").write_text(FOUR)
    inferred = command("score", "m.nex", "t.nwk", "--gaps", "xform", "--exclude", 4)
    assert "--hierarchy '1:2-3'" in inferred.err
    given = command("score", "m.nex", "t.nwk", "--gaps", "xform", "--hierarchy", "1:2-3")
    assert "no controller for character 4" in given.err
    assert (inferred.rows()[1], given.rows()[1]) == (["1", "5"], ["1", "6"])
