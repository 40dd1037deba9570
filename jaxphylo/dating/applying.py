"""Fitting a dating to a run's matrix, model, constraints and outgroup."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

from jaxphylo.characters.matrix import Matrix, with_taxa
from jaxphylo.dating.choice import Clade, Dating
from jaxphylo.models.model import AnyModel, submodels, with_submodels
from jaxphylo.runtime.errors import InputError, warn
from jaxphylo.trees.constraints import Constraints, find_outgroup
from jaxphylo.trees.names import NameIndex, find_taxa
from jaxphylo.trees.rooted import with_root_tip
from jaxphylo.trees.splits import count_splits, smaller_side
from jaxphylo.trees.tree import Tree, on_host


def with_dated_taxa(data: Matrix, dating: Dating) -> Matrix:
    """A fossil with no characters still informs the tree prior."""
    index = NameIndex(data.taxa)
    added = [name for name in dating.tip_dates if index.find(name) is None]
    if added and len(added) == len(dating.tip_dates):
        raise InputError(f"no tip date fits {data.source}: {index.mismatch(added, ())}")
    if added:
        dated = (tip for name in dating.tip_dates if (tip := index.find(name)) is not None)
        undated = index.mismatch(added, dated).replace("missing taxa", "taxa without a date:")
        warn(f"dated, but not in the matrix, so added with no characters: {undated}")
    return with_taxa(data, (*data.taxa, *added))


def with_clocks(model: AnyModel, dating: Dating) -> AnyModel:
    parts = submodels(model)
    if not dating.clock_by_part or any(part.role.clock for part in parts):
        return model
    if len(parts) == 1:
        raise InputError("a clock for each part needs a model with several parts")
    roles = (part.role._replace(clock=number) for number, part in enumerate(parts))
    changed = [dataclasses.replace(p, role=role) for p, role in zip(parts, roles, strict=True)]
    return with_submodels(model, changed)


def _clades(taxa: tuple[str, ...], given: Any) -> Iterator[Clade]:
    if not isinstance(given, Tree):
        yield Clade(given)
        return
    counts, tips = (
        count_splits(with_root_tip(on_host(given))),
        find_taxa(taxa, given.taxa, "a tree"),
    )
    free = [name for tip, name in enumerate(taxa) if tip not in tips]
    for key in counts.frequencies():
        yield Clade(smaller_side(counts.sides[key], counts.taxa), free=free)


def with_clades(
    dating: Dating, taxa: tuple[str, ...], constraints: Constraints, outgroup: Sequence[str]
) -> Dating:
    """A constraint tree is rooted as it is written. The root parts an outgroup from the rest."""
    given = [constraints] if isinstance(constraints, Tree) else constraints
    clades = [clade for each in given for clade in _clades(taxa, each)]
    if tips := find_outgroup(taxa, outgroup):
        sides = ([n for i, n in enumerate(taxa) if (i in tips) == side] for side in (False, True))
        clades += [Clade(side) for side in sides if len(side) > 1]
    return dataclasses.replace(dating, clades=(*dating.clades, *clades))
