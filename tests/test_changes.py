"""Synapomorphies, against a listing of every most parsimonious history; and GC values."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    MORPHOLOGY,
    matrix,
    nexus,
    random_cells,
    random_trees,
    slow,
    table,
    with_polytomies,
)
from parsimony_oracle import edges_of, ordered, problem, unordered

import jaxphylo as jp
from jaxphylo.trees.splits import clade_bits, members

pytestmark = pytest.mark.filterwarnings("ignore::jaxphylo.InputWarning")


def best_labellings(edges, allowed, cost):
    every = [dict(zip(allowed, own, strict=True)) for own in itertools.product(*allowed.values())]
    costs = [sum(cost(labels[a], labels[b]) for a, b in edges) for labels in every]
    return [labels for labels, total in zip(every, costs, strict=True) if total == min(costs)]


def histories(tree, cells, gaps, cost):
    """Return each best history as a set of (clade, from, to), and the doubtful gains and losses."""
    joins, taxa = np.asarray(tree.children).tolist(), len(cells)
    merged = (taxa + np.flatnonzero(tree.collapsed)).tolist()
    states = sorted(set("".join(cells)) - set("?-")) or ["0"]
    states = (
        list(map(str, range(int(states[0]), int(states[-1]) + 1))) if cost is ordered else states
    )
    clades = [tuple(tree.taxa[t] for t in members(bits)) for bits in clade_bits(np.array(joins))]
    edges = edges_of(joins, merged)

    def changes_of(labels):
        ends = ((clades[b], labels.get(a, "-"), labels.get(b, "-")) for a, b in edges)
        return frozenset(own for own in ends if own[1] != own[2])

    found = list(
        map(changes_of, best_labellings(*problem(joins, cells, gaps, states, merged), cost))
    )
    if gaps != "inapplicable":
        return found, lambda change: True
    allowed = {node: "-+" for edge in edges for node in edge}
    allowed |= {t: {"-+"[s != "-"] for s in cell} for t, cell in enumerate(cells) if cell != "?"}
    sure = frozenset.intersection(*map(changes_of, best_labellings(edges, allowed, unordered)))
    return found, lambda c: "-" not in c[1:] or (c[0], *("-+"[s != "-"] for s in c[1:])) in sure


@pytest.mark.parametrize("cost", [unordered, ordered])
@pytest.mark.parametrize("gaps", ["missing", "inapplicable", slow("state")])
def test_changes_are_those_of_every_most_parsimonious_history(gaps, cost):
    rows = random_cells(3, 6, 25, [*"0122--?", "12"])
    data = matrix(rows).assume(ordered=range(25 * (cost is ordered)))
    trees = with_polytomies(random_trees(5, 6, 3), 1)
    seen = set()
    for tree in [*trees[1:], *jp.parse_trees("((t1,(t4,t2)),((t3,t6),t5));", data.taxa)]:
        found = jp.changes(tree, data, gaps)
        for i, cells in enumerate(zip(*rows, strict=True)):
            best, is_sure = histories(tree, cells, gaps, cost)
            own = {
                kind: {
                    (c.clade, c.from_state, c.to_state)
                    for c in found
                    if (c.character, c.kind) == (i, kind)
                }
                for kind in ("unambiguous", "acctran", "deltran")
            }
            assert own["unambiguous"] == set(filter(is_sure, frozenset.intersection(*best)))
            assert {
                frozenset(own["unambiguous"] | own[kind]) for kind in ("acctran", "deltran")
            } <= set(best)
            always = set.intersection(*({change[0] for change in each} for each in best))
            for change in found:
                if change.character == i and change.event == "change":
                    assert change.always_changes == (change.clade in always)
        seen |= {(change.kind, change.event) for change in found}
    assert len(seen) >= (7 if gaps == "inapplicable" else 3)


def test_acctran_prefers_a_reversal_and_deltran_a_parallel_gain():
    data = matrix(["0", "0", "1", "1", "0"])
    tree = jp.parse_trees("(t1,t2,(t3,(t4,t5)));", data.taxa)[0]
    found = jp.changes(tree, data, outgroup=["t1"])
    assert {(c.kind, "".join(c.clade), c.from_state + c.to_state) for c in found} == {
        ("acctran", "t3t4t5", "01"),
        ("acctran", "t5", "10"),
        ("deltran", "t3", "01"),
        ("deltran", "t4", "01"),
    }


def test_common_changes_are_those_that_every_tree_has():
    data, trees = (
        matrix(random_cells(1, 5, 60, "012-")),
        random_trees(2, 5, 12)[np.array([0, 0, 3])],
    )

    def history(trees, kinds):
        return {c[:4] for c in jp.changes(trees, data, outgroup=["t1"]) if c.kind in kinds}

    for kinds in (["unambiguous"], ["unambiguous", "acctran"], ["unambiguous", "deltran"]):
        assert history(trees, kinds) == set.intersection(*(history(one, kinds) for one in trees))
    assert set() < history(trees, ["unambiguous"]) < history(trees[0], ["unambiguous"])


def test_changes_add_up_to_the_length_on_the_published_matrices(shared):
    paths = sorted((shared / "morphology/matrices").glob("*.nex"))
    for path in paths:
        data = jp.read_matrix(path)
        tree = jp.read_trees(next((shared / "morphology/trees").glob(path.stem + ".*")), data.taxa)[
            0
        ]
        row = next(
            r for r in table(shared / "morphology/tree_scores.tsv") if path.stem in r.values()
        )
        found = jp.changes(tree, data, "missing")
        for kind in ("acctran", "deltran"):
            assert sum(c.steps for c in found if c.kind in ("unambiguous", kind)) == float(
                row["missing"]
            )
    assert len(paths) == 30


def test_the_command_names_characters_and_states_and_tells_gains_apart(command):
    labels = "charstatelabels 1 tail / absent present, 2 '=colour' / red blue;\nmatrix"
    Path("in.nex").write_text(nexus(["0-", "0-", "10", "10", "11", "11"]).replace("matrix", labels))
    Path("in.nwk").write_text("(t6,t5,(t4,(t3,(t2,t1))));")
    outcome = command("changes", "in.nex", "in.nwk", "--outgroup", "t1", "--out", "out")
    assert outcome.results()["changes"] == {"unambiguous": 3, "acctran": 0, "deltran": 0}
    columns = ("clade", "name", "from_name", "to", "to_name", "event", "steps")
    assert [[row[c] for c in columns] for row in table("out.changes.tsv")] == [
        ["t3,t4,t5,t6", "tail", "absent", "1", "present", "change", "1"],
        ["t3,t4,t5,t6", "'=colour", "", "0", "red", "gain", "0"],
        ["t5,t6", "'=colour", "red", "1", "blue", "change", "1"],
    ]
    assert table("out.changes.tsv")[2]["node"] in Path("out.nwk").read_text()
    assert "only 1 tree" in command("changes", "in.nex", "in.nwk", "--tree", 2, "--out", "x").err


def test_directed_costs_need_a_root():
    data = matrix(["0", "0", "1", "1"]).assume(step_matrices={0: [[0, 3], [1, 0]]})
    tree = jp.parse_trees("(t1,t2,(t3,t4));", data.taxa)[0]
    with pytest.raises(jp.InputError, match="need a root"):
        jp.changes(tree, data)
    assert [c.from_state + c.to_state for c in jp.changes(tree, data, outgroup=["t3"])] == ["10"]


def test_symmetric_resampling_gives_gc_values(command):
    """Two characters say ab|cd and one ac|bd. Each has weight 0, 1 or 2, and ties are random."""
    data, chances, wins = matrix(["000", "001", "110", "111"]), (0.33, 0.34, 0.33), np.zeros(3)
    for a, b, c in itertools.product(range(3), repeat=3):
        best = np.array([a + b, c, 0]) == max(a + b, c)
        wins += chances[a] * chances[b] * chances[c] * best / best.sum()
    values = jp.gc_values(jp.resample(data, method="symmetric", replicates=800, seed=1))
    assert values[frozenset({"t3", "t4"})] == pytest.approx(wins[0] - wins[1], abs=0.08)
    assert values[frozenset({"t2", "t4"})] == -values[frozenset({"t3", "t4"})]

    outcome = command("search", MORPHOLOGY, "--symmetric", 20, "--seed", 1, "--out", "out")
    assert outcome.results()["symmetric_replicates"] == 20
    rows = [row for row in table("out.support.tsv") if float(row["best_trees"]) == 1]
    assert all(
        f"){round(100 * float(r['GC']))}" in Path("out.support.tre").read_text() for r in rows
    )
    assert rows and "Improvements to resampling" in Path("out.html").read_text("utf-8")
