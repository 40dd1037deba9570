"""A species tree's quartet score, and each branch's support, length and gene concordance."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from jaxphylo.species.quartets import Groups, Quartets, groups_of
from jaxphylo.trees.adjacency import AdjacencyList

Arms = Bool[np.ndarray, "arms individuals"]
"""The groups that meet at a node."""
_YULE_RATE = 0.5  # of the prior on a branch's length, as in ASTRAL
_SETS_AT_ONCE = 256


class Branch(NamedTuple):
    """The groups around the inner branch above a `node`. A polytomy has more than two at an end."""

    node: int
    below: Arms
    above: Arms

    @property
    def is_binary(self) -> bool:
        return len(self.below) == len(self.above) == 2


class Layout(NamedTuple):
    """A tree as groups of individuals. A species of several is a polytomy (Rabiee et al. 2019)."""

    nodes: list[Arms]
    branches: list[Branch]

    @classmethod
    def of(cls, tree: AdjacencyList, species: np.ndarray) -> "Layout":
        """`species` is the tip of each individual. The tree's root has three or more children."""
        order, arms = list(tree.preorder()), dict[int, Arms]()
        for node in reversed(order):
            if node in tree.children:
                arms[node] = np.array([arms[child].any(axis=0) for child in tree.children[node]])
            else:
                arms[node] = np.equal.outer(
                    np.flatnonzero(species == node), np.arange(len(species))
                )
        whole = {n: np.vstack([own, ~own.any(axis=0)]) for n, own in arms.items() if len(own) > 1}
        whole[tree.root] = arms[tree.root]
        branches = [
            Branch(child, arms[child], np.delete(whole[node], place, axis=0))
            for node in order
            for place, child in enumerate(tree.children.get(node, ()))
            if child in whole
        ]
        return cls(list(whole.values()), branches)


def _pairs(arms: Arms) -> tuple[Arms, Arms]:
    """Return pairs of groups that together hold each pair of individuals from two arms once."""
    return arms[1:], np.logical_or.accumulate(arms[:-1])


def shared_quartets(quartets: Quartets, layout: Layout) -> Float[np.ndarray, "genes"]:
    """Return how many quartets each gene resolves as the tree does."""
    sets = [
        groups_of(arm, arm, *_pairs(np.delete(arms, place, axis=0)))
        for arms in layout.nodes
        for place, arm in enumerate(arms)
        if arm.sum() > 1
    ]
    if not sets:  # a star
        return np.zeros(len(quartets.weights))
    counts = (own[:, 0].sum(axis=1, dtype=float) for _, own in quartets.pieces(np.vstack(sets)))
    # The pair in one arm is counted in both orders, and the quartet at both ends of its path.
    return sum(counts, np.zeros(len(quartets.weights))) / 4


def _around(branch: Branch) -> Groups:
    (a, b), (c, d) = _pairs(branch.below), _pairs(branch.above)
    return groups_of(a[:, None], b[:, None], c, d).reshape(-1, a.shape[1])


def _by_gene(quartets: Quartets, branches: list[Branch], presence: np.ndarray) -> Iterator[tuple]:
    """Yield each branch's counts [genes, 3], and how many quartets each gene has around it."""
    present, done = presence.astype(np.float32), 0
    while done < len(branches):
        sets: list[Groups] = []
        while done < len(branches) and sum(map(len, sets)) < _SETS_AT_ONCE:
            sets, done = [*sets, _around(branches[done])], done + 1
        groups, firsts = np.vstack(sets), np.cumsum([0, *map(len, sets[:-1])])
        sizes = [present @ (groups & bit > 0).T.astype(np.float32) for bit in (1, 2, 4, 8)]
        figures = quartets.by_gene(groups), np.prod(sizes, axis=0, dtype=float)
        yield from zip(
            *(np.moveaxis(np.add.reduceat(x, firsts, -1), -1, 0) for x in figures), strict=True
        )


def local_posterior(votes: np.ndarray) -> float:
    """Return the chance of the first of a branch's three shapes (Sayyari & Mirarab 2016).

    `votes` are the numbers of genes for each, which may be fractions.
    """
    a, b = votes + 1, votes.sum() - votes + 2 * _YULE_RATE
    with np.errstate(divide="ignore"):
        logs = votes * math.log(2) + special.betaln(a, b) + np.log(special.betainc(b, a, 2 / 3))
    return float(special.softmax(logs)[0])


def coalescent_length(votes: np.ndarray) -> float:
    """Return the most probable length, in coalescent units: generations over the gene copies."""
    return max(0.0, -math.log(1.5 * (1 - votes[0] / (votes.sum() + 2 * _YULE_RATE))))


class Votes(NamedTuple):
    """What the genes say of one branch. The shapes are its own, AC|BD and AD|BC."""

    quartets: Float[np.ndarray, "3"]
    """Each gene's share of its quartets around the branch, added up. As in ASTRAL-III, those that
    it leaves unresolved are in no share."""
    genes: Float[np.ndarray, "3"]
    """The genes that have each split, on their own taxa."""
    decisive: float
    """The genes with taxa in two groups at each end."""


def votes_of(quartets: Quartets, branches: list[Branch], presence: np.ndarray) -> Iterator[Votes]:
    """A gene has a split exactly if all its quartets around the branch have that shape."""
    weights = quartets.weights
    for branch, (counts, every) in zip(
        branches, _by_gene(quartets, branches, presence), strict=True
    ):
        shares = weights @ (counts / np.maximum(every, 1)[:, None])
        genes = (weights * (every > 0)) @ (counts == every[:, None])
        if not branch.is_binary:  # a polytomy has many rivals, which are pooled
            shares[1:], genes[1:] = shares[1:].mean(), math.nan
        yield Votes(shares, genes, float(weights @ (every > 0)))
