import dataclasses
import itertools

import dendropy
import jax
import numpy as np
import pytest
from helpers import (
    MORPHOLOGY,
    all_trees,
    keys_of,
    matrix,
    names,
    random_cells,
    random_trees,
    slow,
    table,
)
from jax.random import split
from scipy.spatial.distance import cdist

import jaxphylo as jp
from jaxphylo.io.trees import newick_lines
from jaxphylo.kernels import BACKENDS, portable
from jaxphylo.parsimony.climb import NO_VARIANT, Phase, Replicate
from jaxphylo.parsimony.compare import compare_treatments, least_stress
from jaxphylo.parsimony.replicates import Replicates
from jaxphylo.parsimony.scoring import Scoring
from jaxphylo.parsimony.search import make_criterion
from jaxphylo.parsimony.sectors import choose_sector, solve_sector
from jaxphylo.patterns.screen import plain_screen, screen_columns
from jaxphylo.patterns.treatment import TREATMENTS, treat
from jaxphylo.runtime import native_code
from jaxphylo.trees.half_edges import half_edges_of, reconnect
from jaxphylo.trees.tree import unrooted

TOKENS = ["0", "1", "2", "-", "-", "?", "01"]
STEPS = np.array([[0, 1, 3], [1, 0, 2.5], [3, 2.5, 0]])


def assert_finds_the_best(data, gaps, concavity=None, constraints=(), **choices):
    trees = all_trees(len(data.taxa))
    scores = np.array(jp.parsimony_score(trees, data, gaps, concavity=concavity, **choices))
    for group in constraints:
        broken = (
            jp.parsimony_score(trees, matrix([str(int(name in group)) for name in data.taxa])) > 1
        )
        scores[np.asarray(broken)] = np.inf
    found = jp.search(data, gaps, concavity=concavity, constraints=constraints, seed=1, **choices)
    assert found.score == pytest.approx(scores.min())
    assert sorted(keys_of(found.trees)) == sorted(keys_of(trees)[scores < scores.min() + 1e-9])
    assert (found.stopped_by, found.capped) == ("hits", False)


@pytest.mark.parametrize("gaps", TREATMENTS)
def test_search_equals_enumeration(x64, gaps):
    assert_finds_the_best(matrix(random_cells(1, 8, 14, TOKENS)), gaps)


def test_portable_search_equals_enumeration(x64, monkeypatch):
    monkeypatch.setenv(native_code.VARIABLE, "portable")
    assert_finds_the_best(matrix(random_cells(2, 6, 12, TOKENS)), "inapplicable")


@pytest.mark.parametrize("concavity", [slow(None), 3])
def test_search_serves_weights_types_and_constraints(x64, concavity):
    data = matrix(random_cells(3, 7, 20, TOKENS))
    data = data.assume(
        weights=np.arange(20) % 3 + 0.3, ordered=range(6), step_matrices={8: STEPS}, excluded=[9]
    )
    assert_finds_the_best(data, "inapplicable", concavity, [["t1", "t4"], ["t2", "t3", "t7"]])


def test_the_cap_and_collapsing():
    data = matrix(["00", "00", "00", "11", "11", "11", "11"])
    assert len(jp.search(data, seed=1).trees) == 45
    capped = jp.search(data, max_trees=10, seed=1)
    assert (len(capped.trees), capped.capped) == (10, True)
    collapsed = jp.search(data, collapse=True, seed=1).trees
    assert len(collapsed) == 1
    assert jp.split_frequencies(collapsed) == {frozenset(data.taxa[3:]): 1}


@pytest.mark.parametrize(
    ("method", "chance"), [("bootstrap", 1 - 0.9**10), ("jackknife", 1 - np.exp(-1))]
)
def test_support_is_the_chance_of_drawing_the_one_informative_character(method, chance):
    data = matrix(["0" * 10] * 2 + ["1" + "0" * 9] * 2)
    support = jp.split_frequencies(jp.resample(data, method=method, replicates=400, seed=1))
    assert support[frozenset({"t3", "t4"})] == pytest.approx(chance + (1 - chance) / 3, abs=0.07)


def test_the_screen_ranks_every_reconnection_by_its_fitch_score(back_end):
    kernels = BACKENDS[back_end]
    data = matrix(random_cells(4, 9, 300, "0123?")).assume(weights=np.arange(300) % 5)
    screen, tree = plain_screen(screen_columns(treat(data, "missing"))), random_trees(4, 9, 1)[0]
    mate = half_edges_of(tree).mate

    def neighbours(cut):
        changes, targets = kernels.best_reconnections(
            screen, mate, cut, 0.0 * mate, np.inf, 40, True
        )
        joins = jax.vmap(lambda t: kernels.postorder(reconnect(mate, cut, t), 0 * cut)[0])(targets)
        return changes, unrooted(joins, jax.numpy.zeros((40, 15)), data.taxa)

    changes, trees = jax.jit(jax.vmap(neighbours))(np.arange(30, dtype=np.int32))
    found = np.isfinite(changes)
    exact = jp.parsimony_score(trees, data, "missing") - jp.parsimony_score(tree, data, "missing")
    np.testing.assert_array_equal(changes[found], exact[found])
    # Humphries & Wu (2013): the TBR neighbourhood's size follows from the sizes of the splits.
    products = sum(len(side) * (9 - len(side)) for side in jp.split_frequencies(tree))
    assert len(set(keys_of(trees)[found.ravel()])) == 4 * products - (4 * 9 - 2) * (9 - 3)


def test_a_solved_sector_is_the_best_of_all_its_trees(back_end):
    kernels = BACKENDS[back_end]
    cells = np.hstack([random_cells(5, 14, 300, "01?"), random_cells(5, 14, 20, "0123")]).tolist()
    data, tree = matrix(cells), random_trees(5, 14, 1)[0]
    screen, mate = plain_screen(screen_columns(treat(data, "missing"))), half_edges_of(tree).mate
    small = jax.vmap(half_edges_of)(all_trees(6)).mate

    def whole_tree(mate):
        return unrooted(kernels.postorder(mate, mate[0] * 0)[0], jax.numpy.zeros(25), data.taxa)

    def every_way_and_the_solved_one(key):
        sector = choose_sector(kernels, screen, mate, key, 6)
        mates = jax.vmap(lambda s: mate.at[sector.half_edges].set(sector.half_edges[s]))(small)
        solved = jax.vmap(lambda k: solve_sector(kernels, sector, mate, k))(split(key, 3))
        return jax.vmap(whole_tree)(mates), jax.vmap(whole_tree)(solved)

    every, solved = jax.jit(jax.vmap(every_way_and_the_solved_one))(split(jax.random.key(5), 12))
    for ways in keys_of(every).reshape(12, -1).tolist():
        assert len(set(ways)) == 105
        assert keys_of(tree).tolist()[0] in ways
    least = [jp.parsimony_score(trees, data, "missing").min(axis=1) for trees in (every, solved)]
    np.testing.assert_array_equal(*least)


@pytest.mark.skipif(not native_code.is_built(), reason="jaxphylo was installed without a compiler")
@pytest.mark.parametrize(("tokens", "repeats"), [("01", 0), ("0000011111-23456", 0), ("0011-2", 3)])
def test_fused_steps_follow_the_portable_ones(x64, monkeypatch, tokens, repeats):
    """Most characters are binary, so that the kernel folds the others' states."""
    cells = np.hstack([random_cells(7, 20, 25, tokens), random_cells(7, 20, 300, tokens[:11])])
    data = matrix(cells.tolist()).assume(weights=1 + np.arange(325) % 2)
    criterion = dataclasses.replace(make_criterion(data, Scoring()), most_repeats=repeats)
    variant = NO_VARIANT._replace(repeats=np.arange(325 * bool(repeats)) % 4.0)
    mate, native = half_edges_of(random_trees(7, 20, 1)[0]).mate, BACKENDS["native"]

    def phase():
        start, hot = Replicate(mate, mate, np.inf), Phase(1, 1.0, 3)
        return jax.jit(lambda key: criterion.run_phase(native, start, key, variant, hot))(
            jax.random.key(0)
        )

    fused = phase()
    monkeypatch.setattr(native, "fused_climb", lambda: None)
    np.testing.assert_array_equal(fused.mate, phase().mate)
    assert fused.best_score < criterion.score(native, mate, variant)


@pytest.mark.slow
def test_sectors_shorten_a_large_tree_within_its_constraints():
    data, groups = matrix(random_cells(6, 105, 30, TOKENS)), [names(9), names(60), names(90)[70:]]
    criterion = make_criterion(data, Scoring("inapplicable"), groups)
    replicates = Replicates(criterion, 1)
    replicates.advance((Phase(1, 0, 0),))
    before = replicates.state.best_score
    replicates.advance((Phase(1, 0, 0, sectors=3),))
    assert (replicates.state.best_score < before).all()
    joins = jax.vmap(lambda m: portable.postorder(m, m[0] * 0)[0])(replicates.state.best_mate)
    trees = unrooted(joins, jax.numpy.zeros((len(joins), 207)), data.taxa)
    np.testing.assert_array_equal(jp.parsimony_score(trees, data), replicates.state.best_score)
    membership = matrix([[str(int(name in group)) for group in groups] for name in data.taxa])
    assert (jp.parsimony_score(trees, membership) == len(groups)).all()


def test_distances_match_independent_counts():
    trees = random_trees(5, 8, 5)
    others = dendropy.TreeList.get(
        data="".join(newick_lines(trees)), schema="newick", rooting="force-unrooted"
    )
    expected = [
        [dendropy.calculate.treecompare.symmetric_difference(a, b) for b in others] for a in others
    ]
    np.testing.assert_array_equal(jp.robinson_foulds(trees), expected)

    def quartets(tree):
        return {
            frozenset({frozenset(inside), frozenset(outside)})
            for side in jp.split_frequencies(tree)
            for inside in itertools.combinations(side, 2)
            for outside in itertools.combinations(set(tree.taxa) - side, 2)
        }

    expected = [[len(quartets(a) - quartets(b)) for b in trees[:3]] for a in trees]
    np.testing.assert_array_equal(jp.quartet_distances(trees, trees[:3]), expected)


def test_consensus():
    trees = jp.parse_trees("((a,b),c,(d,e)); ((a,b),d,(c,e)); ((a,b),c,(d,e));")
    assert set(jp.split_frequencies(jp.consensus(trees))) == {frozenset("cde"), frozenset("de")}
    assert set(jp.split_frequencies(jp.consensus(trees, 1))) == {frozenset("cde")}


def test_the_map_minimises_stress():
    points = np.random.default_rng(6).normal(size=(12, 3))
    assert least_stress(cdist(points[:, :2], points[:, :2]))[1] < 1e-6
    distances = cdist(points, points)

    def stress(placed):
        apart = cdist(placed, placed)
        return np.sqrt(1 - (apart * distances).sum() ** 2 / (apart**2).sum() / (distances**2).sum())

    placed, reported = least_stress(distances)
    assert reported == pytest.approx(stress(placed), abs=1e-5)
    nudges = np.random.default_rng(6).normal(size=(30, 12, 2)) / 50
    assert min(stress(placed + nudge) for nudge in nudges) > reported


def test_a_comparison_names_the_characters_behind_a_clade():
    """Only shared gaps, read as a state, unite t1 and t2; character 1 unites t1 and t3."""
    data = matrix(["1-0", "0-0", "100", "000", "000"]).assume(weights=[1, 2, 1])
    trees = jax.device_get(all_trees(5))
    scores = {gaps: np.array(jp.parsimony_score(trees, data, gaps)) for gaps in TREATMENTS}
    found = compare_treatments(
        data, {g: trees[s == s.min()] for g, s in scores.items()}, {g: Scoring(g) for g in scores}
    )
    (conflict,) = (c for c in found.conflicts if (c.treatment, c.other) == ("state", "missing"))
    assert (conflict.side, conflict.frequency, conflict.characters) == (0b11100, 0, [(1, 2)])
    assert found.best_scores == {"inapplicable": 1, "missing": 1, "state": 4}
    assert found.pattern == "c"


def test_a_published_best_score_is_reached(shared):
    row = next(
        row for row in table(shared / "morphology/matrices.tsv") if row["matrix"] == "Vinther2008"
    )
    found = jp.search(
        jp.read_matrix(shared / "morphology/matrices/Vinther2008.nex"), seed=1, max_trees=20
    )
    assert found.score <= int(row["best_inapplicable"])


def test_contradictory_constraints_are_refused():
    with pytest.raises(jp.InputError, match="contradict"):
        jp.search(
            jp.read_matrix(MORPHOLOGY), constraints=[["Primus", "Nonus"], ["Primus", "Sextus"]]
        )
