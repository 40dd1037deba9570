"""Extended implied weights, profiles, Bremer support and rogue taxa."""

import numpy as np
import pytest
from helpers import MORPHOLOGY, all_trees, keys_of, matrix, names, random_cells
from scipy.special import factorial2
from test_search import assert_finds_the_best

import jaxphylo as jp
from jaxphylo.parsimony import profiles
from jaxphylo.parsimony.scoring import Scoring, treated_for


@pytest.mark.parametrize(("ratio", "expected"), [(0, 1.128205), (0.5, 1.122063), (1, 1.116243)])
def test_extended_implied_weights_as_in_treesearch(ratio, expected):
    data = matrix(["001010", "010101", "101010", "110101", "001101", "110010", "011???", "100???"])
    tree = jp.parse_trees("((((t1,t2),(t3,t4)),t5),(t6,(t7,t8)));")[0]
    found = jp.parsimony_details(tree, data, concavity=10, extended=ratio)
    assert found.steps.tolist() == [3, 4, 4, 3, 3, 3]
    assert found.scores.sum() == pytest.approx(expected, abs=1e-6)


def test_each_character_gets_tnt_s_concavity(shared):
    data = jp.read_matrix(shared / "morphology/matrices/Vinther2008.nex")
    concavities = treated_for(data, Scoring(None, 3, 0.5)).implied[0, :5]
    np.testing.assert_allclose(
        concavities, [1.94118, 2.05714, 1.94118, 1.94118, 1.81818], atol=1e-5
    )


@pytest.mark.parametrize(
    ("counts", "trees", "bits"),
    [
        ((3, 3), [9, 54, 42], [3.544321, 0.736966, 0]),
        ((4, 4), [225, 2250, 5544, 2376], [5.529821, 2.070389, 0.374396, 0]),
        ((2, 2, 2), [7, 54, 44], [3.906891, 0.783508, 0]),
    ],
)
def test_profiles_count_every_tree(counts, trees, bits):
    np.testing.assert_allclose(
        np.exp(profiles.log_shares(counts)) * factorial2(2 * sum(counts) - 5), trees
    )
    data = matrix([str(state) for state, count in enumerate(counts) for _ in range(count)])
    scores = jp.parsimony_score(all_trees(sum(counts)), data, profile=True)
    costs, found = np.unique(scores, return_counts=True)
    np.testing.assert_allclose(costs, bits[0] - np.array(bits), atol=1e-5)
    assert found.tolist() == trees


def test_a_profile_passes_over_gaps_ambiguity_and_single_states():
    trees = all_trees(7)
    scores = (
        jp.parsimony_score(trees, matrix(c), profile=True)
        for c in (["0", "0", "1", "1", "2", "-", ["01"]], "0011???")
    )
    np.testing.assert_array_equal(*scores)


def test_sampled_profiles_reach_the_rarest_trees():
    np.testing.assert_allclose(profiles._by_recursion((9, 7)), profiles._two_states(9, 7))
    exact, sampled = profiles._by_recursion((14, 8, 5)), profiles._by_sampling((14, 8, 5))
    assert exact[0] < -15
    np.testing.assert_allclose(sampled, exact, atol=0.15)


def test_a_search_by_profiles_equals_enumeration(x64):
    assert_finds_the_best(matrix(random_cells(1, 7, 25, "0011?2")), None, profile=True)


def test_bremer_support_equals_enumeration(x64):
    data, trees = matrix(random_cells(7, 8, 150, "01-")), all_trees(8)
    scores = np.asarray(jp.parsimony_score(trees, data))
    found = jp.bremer_support(trees[scores == scores.min()], data, seed=1)
    assert len(found) > 2
    for side, cost in found.items():
        lacking = jp.parsimony_score(trees, matrix([str(int(n in side)) for n in data.taxa])) > 1
        assert cost == scores[np.asarray(lacking)].min() - scores.min()


@pytest.mark.parametrize(("rogue", "group"), [("r", ("r",)), ("(r,s)", ("r", "s"))])
def test_a_wanderer_is_dropped(rogue, group):
    coupling = "(t1,t2,(t3,(t4,(t5,(t6,(t7,t8))))));"
    trees = jp.parse_trees("".join(coupling.replace(n, f"({n},{rogue})") for n in ("t1", "t8")))
    found = jp.rogue_taxa(trees)
    assert (found.groups, found.gains) == ([group], [5 - (len(group) - 1)])
    assert found.frequencies == jp.split_frequencies(jp.parse_trees(coupling))
    assert keys_of(found.consensus) == keys_of(jp.parse_trees(coupling, names(8)))
    assert jp.rogue_taxa(trees[:1]).groups == []


def test_search_reports_supports_and_fits(command, tmp_path):
    options = ["--bootstrap", 8, "--bremer", "--seed", 1, "--outgroup", "Nonus", "--collapse"]
    found = command("search", MORPHOLOGY, *options, "--out", "out").results()
    fits = [line.split("\t") for line in (tmp_path / "out.characters.tsv").read_text().splitlines()]
    assert sum(float(row[-1]) for row in fits[1:]) == found["best_score"]
    costs = [
        float(line.split("\t")[1])
        for line in (tmp_path / "out.bremer.tsv").read_text().splitlines()[1:]
    ]
    assert len(costs) == len(jp.split_frequencies(jp.read_trees("out.strict.tre")))
    assert min(costs) > 0
    assert "its bootstrap percentage / its Bremer support" in (tmp_path / "out.html").read_text()
    assert float(command("score", MORPHOLOGY, "out.strict.tre").rows()[1][1]) >= found["best_score"]
    assert command("rogues", "out.nwk", "--out", "r").results("r")["trees"] == found["trees"]
