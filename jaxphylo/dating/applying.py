"""Fitting a dating to a run's matrix, model, constraints and outgroup."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TypeVar

from jaxphylo.characters.matrix import Data, Matrix, matrix_of, with_taxa
from jaxphylo.dating.choice import Clade, Dating, shift_lists
from jaxphylo.io.tip_dates import LIKELY_YEARS, TipDates, refuse_misspelt, warn_of_unknown
from jaxphylo.models.distributions import age_prior
from jaxphylo.models.model import AnyModel, submodels, with_submodels
from jaxphylo.runtime.errors import InputError, listing, warn
from jaxphylo.runtime.types import PyTree
from jaxphylo.trees.constraints import Constraints, find_outgroup
from jaxphylo.trees.names import NameIndex, find_taxa
from jaxphylo.trees.rooted import with_root_tip
from jaxphylo.trees.splits import count_splits, smaller_side
from jaxphylo.trees.tree import Tree, on_host

AnyData = TypeVar("AnyData", bound=Data)


def dated_taxa(
    taxa: tuple[str, ...], dating: Dating, of_taxa: str
) -> tuple[tuple[str, ...], Dating]:
    """Return the taxa of the tree, and a dating that dates them all. `of_taxa` names their file.

    A fossil with no characters still informs the tree prior, so it is added. Among calendar dates,
    a taxon without one gets a wide range. Among ages it is extant.
    """
    index, given = NameIndex(taxa), dating.tip_dates
    source = given.source if isinstance(given, TipDates) else "the list of tip dates"
    dated = {tip for name in given if (tip := index.find(name)) is not None}
    added = [name for name in given if index.find(name) is None]
    undated = [name for tip, name in enumerate(taxa) if tip not in dated]
    if added and not dated:
        raise InputError(f"no tip date fits {of_taxa}: {index.mismatch(added, ())}")
    refuse_misspelt(source, list(given), index)
    if added:
        names = index.mismatch(added, dated).replace("missing taxa", "taxa without a date:")
        warn(f"dated, but not in the matrix, so added with no characters: {names}")
    if isinstance(given, TipDates) and undated:
        if given.latest is None:
            warn(f"{source} has no row for these taxa, so they are extant: {listing(undated)}")
        else:
            warn_of_unknown(given, undated)
            ages = given | dict.fromkeys(undated, given.unknown)
            dating = dataclasses.replace(dating, tip_dates=ages)
    return (*taxa, *added), dating


def warn_of_years_as_ages(dating: Dating) -> None:
    """Only tips take calendar dates, but it is natural to write a calibration's as years too."""
    if not isinstance(tips := dating.tip_dates, TipDates) or tips.latest is None:
        return
    ages = {f"the age of {listing(list(c.taxa), 4)}": c.age for c in dating.clades}
    ages |= {"the root's age": dating.root_age, "the origin": dating.origin}
    given = [(what, age_prior(age).typical) for what, age in ages.items() if age is not None]
    for what, age in [*given, *(("a shift", age) for own in shift_lists(dating) for age in own)]:
        if LIKELY_YEARS.low < age <= tips.latest:
            warn(
                f"{what}, about {age:.6g}, counts years back from {tips.latest:.7g}. If it is "
                f"meant for a calendar year, write it as an age, about {tips.latest - age:.4g}"
            )


def with_clocks(model: AnyModel, dating: Dating) -> AnyModel:
    parts = submodels(model)
    if not dating.clock_by_part or any(part.role.clock for part in parts):
        return model
    if len(parts) == 1:
        raise InputError("a clock for each part needs a model with several parts")
    roles = (part.role._replace(clock=number) for number, part in enumerate(parts))
    changed = [dataclasses.replace(p, role=role) for p, role in zip(parts, roles, strict=True)]
    return with_submodels(model, changed)


def _clades(taxa: tuple[str, ...], given: PyTree) -> Iterator[Clade]:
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


def applied(
    data: AnyData,
    model: AnyModel,
    dating: Dating,
    constraints: Constraints = (),
    outgroup: Sequence[str] = (),
) -> tuple[AnyData | Matrix, AnyModel, Dating]:
    """Return the data with any further fossils, the model with its clocks, and the whole dating.

    Constraints and the outgroup become clades of the dating.
    """
    warn_of_years_as_ages(dating)
    taxa, dating = dated_taxa(data.taxa, dating, getattr(data, "source", "the data"))
    dating = with_clades(dating, taxa, constraints, outgroup)
    whole = data if taxa == data.taxa else with_taxa(matrix_of(data), taxa)
    return whole, with_clocks(model, dating), dating
