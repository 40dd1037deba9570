"""Splits that a tree must have, among all taxa or among those of a backbone."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxphylo.runtime.arrays import AnyArray
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.names import find_taxa
from jaxphylo.trees.splits import count_splits, smaller_side
from jaxphylo.trees.tree import Tree


class Constraint(NamedTuple):
    """Some branch must part these two sets of taxa. Any others may lie on either side."""

    inside: tuple[int, ...]
    outside: tuple[int, ...]

    @classmethod
    def of(cls, inside: Iterable[int], among: Iterable[int]) -> "Constraint":
        inside = set(inside)
        return cls(tuple(sorted(inside)), tuple(sorted(set(among) - inside)))

    @property
    def taxa(self) -> frozenset[int]:
        return frozenset(self.inside + self.outside)


ResolvedConstraints = tuple[Constraint, ...]
Constraints = Sequence[Iterable[str] | Tree | Constraint] | Tree


def find_outgroup(taxa: Sequence[str], names: Iterable[str]) -> tuple[int, ...]:
    tips = find_taxa(taxa, names, "the outgroup")
    if len(tips) == len(taxa):
        raise InputError("the outgroup holds every taxon")
    return tips


def _conflict(one: Constraint, other: Constraint) -> bool:
    return all(set(side) & set(theirs) for side in one for theirs in other)


def _constraints_of_tree(taxa: Sequence[str], tree: Tree) -> list[Constraint]:
    counts, tips = count_splits(tree), find_taxa(taxa, tree.taxa, "the constraint tree")
    if counts.trees != 1 or not counts.frequencies() or len(tips) != len(tree.taxa):
        raise InputError("a constraint tree must be one tree, with at least one inner branch")
    sides = (set(smaller_side(counts.sides[key], tree.taxa)) for key in counts.frequencies())
    insides = ({t for t, name in zip(tips, tree.taxa, strict=True) if name in s} for s in sides)
    return [Constraint.of(inside, tips) for inside in insides]


def resolve_constraints(taxa: Sequence[str], constraints: Constraints) -> ResolvedConstraints:
    """A list of names must be one side of a split. A tree's splits must hold among its own taxa."""
    required: list[tuple[int, Constraint]] = []
    for number, given in enumerate(
        [constraints] if isinstance(constraints, Tree) else constraints, 1
    ):
        if isinstance(given, Tree):
            required += [(number, constraint) for constraint in _constraints_of_tree(taxa, given)]
            continue
        if isinstance(given, Constraint):
            required.append((number, given))
            continue
        group = find_taxa(taxa, given, f"constraint {number}")
        if not 1 < len(group) < len(taxa) - 1:
            raise InputError(
                f"constraint {number} holds in every tree: it needs two taxa inside and two outside"
            )
        required.append((number, Constraint.of(group, range(len(taxa)))))
    if len({constraint.taxa for _, constraint in required} - {frozenset(range(len(taxa)))}) > 1:
        raise InputError("constraint trees that leave taxa out must all have the same taxa")
    for (i, one), (j, other) in itertools.combinations(required, 2):
        if i != j and _conflict(one, other):
            raise InputError(f"constraints {i} and {j} contradict each other")
    return tuple(constraint for _, constraint in required)


def backbone_of(constraints: ResolvedConstraints, taxa: int) -> frozenset[int]:
    """Return the taxa that every constraint speaks of."""
    return min(
        (constraint.taxa for constraint in constraints), key=len, default=frozenset(range(taxa))
    )


def free_taxa(constraints: ResolvedConstraints, taxa: int) -> np.ndarray:
    """Flag the taxa outside the backbone.

    Added last, each has a place that keeps every constraint.
    """
    return ~np.isin(np.arange(taxa), list(backbone_of(constraints, taxa)))


def sides(constraints: ResolvedConstraints, taxa: int) -> np.ndarray:
    """Return [taxa, constraints, 2]: whether a taxon is on each of a constraint's two sides."""
    table = np.zeros((taxa, len(constraints), 2), bool)
    for column, constraint in enumerate(constraints):
        table[list(constraint.inside), column, 0] = table[list(constraint.outside), column, 1] = (
            True
        )
    return table


def is_separating(counts: AnyArray) -> Any:
    """Flag [nodes, constraints] each node whose branch keeps a constraint.

    `counts` [nodes, constraints, 2] are the sums of `sides` below each node, the root last.
    """
    whole, none = counts == counts[-1:], counts == 0
    return (whole[..., 0] & none[..., 1]) | (whole[..., 1] & none[..., 0])


def _log_resolutions(constraints: Iterable[Constraint], tips: frozenset[int]) -> float:
    """Count the binary trees on some taxa. A node with d neighbours resolves in (2d - 5)!! ways."""
    first = min(tips)
    clades = {tips & frozenset(r.outside if first in r.inside else r.inside) for r in constraints}
    total, loose = 0.0, [frozenset([tip]) for tip in tips - {first}]
    for clade in (*sorted(filter(None, clades), key=len), tips):
        outside = [part for part in loose if not part <= clade]
        total += sum(math.log(2 * n - 5) for n in range(3, len(loose) - len(outside) + 2))
        loose = [*outside, clade]
    return total


def log_topologies(taxa: int, constraints: ResolvedConstraints = ()) -> float:
    """Return the log of the number of unrooted binary trees that keep the constraints.

    Among the trees with the whole clades, each arrangement of the backbone is equally common.
    """
    clades, backbone = (
        [r for r in constraints if len(r.taxa) == taxa],
        backbone_of(constraints, taxa),
    )
    share = _log_resolutions(constraints, backbone) - _log_resolutions(clades, backbone)
    return _log_resolutions(clades, frozenset(range(taxa))) + share
