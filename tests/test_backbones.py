"""Constraints on some of the taxa, and outgroups in a search."""

from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import all_trees, keys_of, matrix, names, nexus, random_cells, random_trees
from test_moves import LEAST_P, draws, make_chains, topology_p

import jaxphylo as jp
from jaxphylo.trees.constraints import log_topologies, resolve_constraints
from jaxphylo.trees.splits import clade_bits

BACKBONE = "((t1,t3),t5,(t2,t6));"


def keeps(tree, constraints):
    clades = clade_bits(np.asarray(tree.children))
    sides = [[sum(1 << tip for tip in side) for side in constraint] for constraint in constraints]
    return all(any(clade & (a | b) in (a, b) for clade in clades) for a, b in sides)


@pytest.mark.parametrize("clades", [[], [["t4", "t7"]], [["t1", "t4"], ["t1", "t3", "t4", "t7"]]])
@pytest.mark.parametrize("backbone", [BACKBONE, "((t1,t3),t5,t2,t6);"])
def test_the_allowed_topologies_are_counted(backbone, clades):
    constraints = resolve_constraints(names(7), [jp.parse_trees(backbone), *clades])
    count = sum(keeps(tree, constraints) for tree in jax.device_get(all_trees(7)))
    assert log_topologies(7, constraints) == pytest.approx(np.log(count))


def test_the_prior_is_uniform_over_the_trees_that_keep_a_backbone():
    constraints = resolve_constraints(names(6), jp.parse_trees(BACKBONE))
    data = matrix(["A"] * 6, "dna")
    trees, _ = draws(
        make_chains(data, "local,spr", "exp:10", prior_only=True, constraints=constraints), 200
    )
    allowed = np.array([keeps(tree, constraints) for tree in jax.device_get(all_trees(6))])
    assert np.isin(keys_of(trees), keys_of(all_trees(6))[allowed]).all()
    assert topology_p(trees, allowed / allowed.sum()) > LEAST_P


def test_a_search_finds_the_best_trees_that_keep_a_backbone_and_roots_them(command):
    rows = random_cells(1, 7, 25, "012")
    Path("data").write_text(nexus(rows))
    Path("backbone").write_text(BACKBONE)
    options = ["--constraint-tree", "backbone", "--constraint", "t4,t6", "--outgroup", "t6,t4"]
    outcome = command("search", "data", *options, "--seed", 1, "--out", "out")
    constraints = resolve_constraints(names(7), [jp.parse_trees(BACKBONE), ["t4", "t6"]])
    allowed = all_trees(7)[np.array([keeps(t, constraints) for t in jax.device_get(all_trees(7))])]
    scores = np.asarray(jp.parsimony_score(allowed, matrix(rows)))
    assert outcome.results()["best_score"] == scores.min()
    found = keys_of(jp.read_trees("out.nwk", names(7)))
    assert set(found) == set(keys_of(allowed[scores == scores.min()]))
    assert "free to go anywhere: t4, t7" in outcome.err
    for suffix in ("nwk", "strict.tre"):
        assert Path(f"out.{suffix}").read_text().startswith(("(t6,t4,", "((t4,t6),"))


@pytest.mark.slow
def test_sectors_keep_a_backbone():
    data, backbone = matrix(random_cells(2, 110, 40, "01")), random_trees(2, 60, 1)
    found = jp.search(data, constraints=[backbone], max_seconds=20, max_trees=5, seed=1)
    constraints = resolve_constraints(data.taxa, backbone)
    assert all(keeps(tree, constraints) for tree in jax.device_get(found.trees))


def test_a_backbone_that_contradicts_a_clade_is_refused():
    with pytest.raises(jp.InputError, match="constraints 1 and 2 contradict"):
        resolve_constraints(names(7), [jp.parse_trees(BACKBONE), ["t1", "t2", "t4"]])
