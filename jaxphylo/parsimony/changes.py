"""Synapomorphies: which characters change on each branch, on one tree or on all of several."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxphylo.characters.matrix import Data, in_taxon_order
from jaxphylo.parsimony.ancestral import spell_set
from jaxphylo.parsimony.histories import Group, Histories, applicability, groups_of, merged_flags
from jaxphylo.patterns.treatment import Treated, treat
from jaxphylo.runtime.control import Reporter, silent
from jaxphylo.runtime.errors import InputError, listing, option, warn
from jaxphylo.trees.adjacency import AdjacencyList, tree_of
from jaxphylo.trees.consensus import consensus_adjacency, is_clade, rooted_consensus
from jaxphylo.trees.constraints import find_outgroup
from jaxphylo.trees.rooted import with_root_tip, without_root_tip
from jaxphylo.trees.splits import clade_bits, count_splits, fold_up, members, tip_hashes
from jaxphylo.trees.tree import Tree, concatenate, flatten, on_host

KINDS = ("unambiguous", "acctran", "deltran")
_CELLS_AT_ONCE = 1 << 22
_GAP, _NO_CHANGE = 63, -1  # a change's code is 64 times its first state, plus its second


class Change(NamedTuple):
    """One character's change on the branch that leads to a clade, or to a single taxon."""

    clade: tuple[str, ...]
    character: int
    """It counts from 0."""
    from_state: str
    to_state: str
    kind: str
    """"unambiguous" if every most parsimonious history has it; else "acctran" or "deltran"."""
    event: str
    """A "change" of state, or a "gain" or "loss" of applicability."""
    steps: float
    """Its cost before weighting. Gains and losses have none."""
    always_changes: bool
    """Whether every such history has some change here, though perhaps between other states."""


def rooted_trees(trees: Tree, outgroup: Sequence[int]) -> Tree:
    """Root each tree of a batch between the outgroup and the other taxa."""
    rooted = [rooted_consensus(count_splits(tree), outgroup)[0] for tree in trees]
    if apart := sum(not is_clade(adjacency, outgroup) for adjacency in rooted):
        names = [trees.taxa[tip] for tip in outgroup]
        warn(
            f"the outgroup {listing(names)} is not a clade in {apart} of {len(trees)} trees, which "
            f"are rooted on the largest part of it that forms one with {names[0]}"
        )
    return concatenate(list(map(tree_of, rooted)))


def common_tree(trees: Tree) -> AdjacencyList:
    """Return the clades that all the trees have as they are rooted, without lengths."""
    counts = count_splits(with_root_tip(trees))
    return dataclasses.replace(without_root_tip(*consensus_adjacency(counts, 1))[0], lengths={})


def _codes(trees: Tree, treated: Treated, groups: list[Group]) -> np.ndarray:
    """Return [4, nodes, trees, characters]: each of `KINDS`' changes, and 1 where one must be."""
    rows, taxa, merged = np.arange(len(trees)), len(trees.taxa), merged_flags(trees)
    applicable = applicability(trees, treated)[1]
    merged[-2] = np.asarray(trees.collapsed)[:, -1]  # an unrooted tree's root is its basal fork
    applicable[-1] = np.where(merged[-2, :, None], applicable[-2], applicable[-1])
    parents = np.full(merged.shape, 2 * taxa - 2)
    parents[np.asarray(trees.children).reshape(len(rows), -1).T, rows] = (
        taxa + np.arange(2 * taxa - 2)[:, None] // 2
    )
    # The algorithm breaks ties between histories of applicability, so its gains may be doubtful.
    is_crossing, is_sure = applicable != applicable[parents, rows], np.ones_like(applicable)
    if (gapped := is_crossing.any(axis=(0, 1))).any():
        allowed = np.stack([treated.gaps, treated.states > 0], axis=1)[..., gapped]
        costs = np.broadcast_to((1 - np.eye(2))[..., None], (2, 2, gapped.sum()))
        presence = Histories(trees, allowed, costs, is_sure[..., gapped], merged).branches()
        is_sure[..., gapped] = presence.always_changes & presence.is_settled
    codes = np.full((4, *applicable.shape), _NO_CHANGE, np.int16)
    for group in groups:
        own, found = group.characters, group.histories(trees, applicable, merged).branches()
        for kind, places in ((1, found.acctran), (2, found.deltran)):
            states = np.where(applicable[..., own], group.states[places, range(len(own))], _GAP)
            above = states[parents, rows]
            codes[kind][..., own] = np.where(above == states, _NO_CHANGE, 64 * above + states)
        is_within = applicable[..., own] & ~is_crossing[..., own]
        is_certain = np.where(is_within, found.always_changes, (is_crossing & is_sure)[..., own])
        codes[0][..., own] = np.where(is_certain & found.is_settled, codes[1][..., own], _NO_CHANGE)
        codes[3][..., own] = np.where(is_certain, 1, _NO_CHANGE)
    return codes


def _changes_at(clade: tuple[str, ...], codes: np.ndarray, treated: Treated) -> Iterator[Change]:
    codes[1:3, codes[0] != _NO_CHANGE] = _NO_CHANGE
    for kind, character in np.argwhere(codes[:3] != _NO_CHANGE).tolist():
        ends, steps = divmod(int(codes[kind, character]), 64), 0.0
        event = "gain" if ends[0] == _GAP else "loss" if ends[1] == _GAP else "change"
        if event == "change":
            places = tuple(map(treated.state_list(character).index, ends))
            steps = float(treated.costs(character)[places])
        old, new = (spell_set(treated.data, character, 1 << state) for state in ends)
        is_certain = bool(codes[3, character] == 1)
        yield Change(clade, character, old, new, KINDS[kind], event, steps, is_certain)


def work_of(trees: Tree, treated: Treated) -> int:
    """Return a measure of the time that `common_changes` takes: the pairs of states it weighs."""
    counts = np.bitwise_count(treated.universe[treated.weights > 0]).astype(int)
    return len(trees) * 2 * len(trees.taxa) * int((counts**2).sum())


def common_changes(trees: Tree, treated: Treated, report: Reporter = silent) -> list[Change]:
    """Return the changes that every tree of a batch has, clade by clade from the root."""
    taxa, is_varied = (
        len(trees.taxa),
        (np.bitwise_count(treated.universe) > 1) | treated.gaps.any(0),
    )
    if taxa < 3:
        raise InputError("changes can be placed only on trees of three taxa or more")
    groups = list(groups_of(treated, np.flatnonzero((treated.weights > 0) & is_varied)))
    keys = fold_up(np.asarray(trees.children), tip_hashes(taxa), np.add)
    keys[:, taxa:-1][np.asarray(trees.collapsed)] = 0
    is_directed = any((group.costs != group.costs.swapaxes(0, 1)).any() for group in groups)
    if is_directed and np.asarray(trees.collapsed)[:, -1].any():
        raise InputError(
            "a step matrix here has costs that depend on the direction of change, so the trees "
            f"need a root; give {option('--outgroup')}"
        )
    size = max(_CELLS_AT_ONCE // (2 * taxa * treated.data.characters), 1)
    for first in range(0, len(trees), size):
        report(first, len(trees), "")
        codes = _codes(trees[first : first + size], treated, groups)
        if not first:
            common = codes[:, :, 0].copy()
        for row, own in enumerate(keys[first : first + size]):
            order = own.argsort()
            nodes = order[np.searchsorted(own, keys[0], sorter=order).clip(max=len(own) - 1)]
            is_shared = (own[nodes] == keys[0]) & (keys[0] != 0)
            common[(codes[:, nodes, row] != common) | ~is_shared[:, None]] = _NO_CHANGE
    clades = clade_bits(np.asarray(trees.children[0]))
    return [
        change
        for node in [*reversed(range(taxa, 2 * taxa - 2)), *range(taxa)]
        for change in _changes_at(
            tuple(trees.taxa[tip] for tip in members(clades[node])), common[:, node], treated
        )
    ]


def changes(
    trees: Tree, data: Data, gaps: str | None = None, *, outgroup: Iterable[str] = ()
) -> list[Change]:
    """Return the most parsimonious changes on each branch of a tree, or those common to a batch.

    The trees are rooted on the `outgroup`, or else as they are written. On one tree, the
    unambiguous changes and those of either optimisation (Swofford & Maddison 1987) add up to its
    steps. Under inapplicable data, the applicable nodes are those of Brazeau et al. (2019).

    >>> data = jp.read_matrix("morphology.nex")
    >>> tree = jp.search(data, "missing", seed=1).trees[0]
    >>> found = jp.changes(tree, data, "missing", outgroup=["Primus"])
    >>> steps = sum(change.steps for change in found if change.kind != "deltran")
    >>> bool(steps == jp.parsimony_score(tree, data, "missing"))
    True
    """
    batch = flatten(on_host(trees))
    if tips := find_outgroup(batch.taxa, outgroup):
        batch = rooted_trees(batch, tips)
    return common_changes(batch, treat(in_taxon_order(data, batch.taxa), gaps))
