"""Merging the parts of a partition while that lowers BIC, as PartitionFinder does (Lanfear 2012).

Fitting every pair would take the square of the parts. Instead each subset's fitted model scores all
parts in one pass, which predicts what any merge would lose, and only the likely ones are fitted.
The same scores show which parts would rather be in another subset, and those then move.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxphylo.characters.alphabets import DNA, PROTEIN
from jaxphylo.characters.matrix import (
    Data,
    Matrix,
    active_weights,
    in_taxon_order,
    kind_of,
    matrix_of,
    with_characters,
)
from jaxphylo.io.partitions import with_partition
from jaxphylo.io.source import PathLike
from jaxphylo.io.stored_models import is_stored_model
from jaxphylo.likelihood.fit import Fit
from jaxphylo.likelihood.one_fit import OneFit
from jaxphylo.likelihood.score import site_log_likelihoods
from jaxphylo.ml.climbs import Climbs
from jaxphylo.ml.model_choice import Row, choose
from jaxphylo.models import choice
from jaxphylo.models.model import AnyModel, Model
from jaxphylo.models.sharing import LINKED, UNLINKED, sharing_of, with_sharing
from jaxphylo.models.spelling import parse_model
from jaxphylo.patterns.prepared import coarse_padding
from jaxphylo.runtime.control import Reporter, silent
from jaxphylo.runtime.errors import InputError, option
from jaxphylo.trees.tree import Tree, on_host

PARTITION = "the merged scheme"
_WHILE_MERGING = {
    DNA: "GTR+F+I+G4",
    PROTEIN: "LG+F+G4",
}  # for parts whose model is yet to be chosen
_TOLERANCE, _MOST_STEPS, _MOST_ROUNDS = 0.02, 200, 10
_DOUBT = 1.5  # a merge is fitted unless its predicted loss is this many times too great


class _Subset(NamedTuple):
    parts: tuple[int, ...]
    fit: Fit

    @property
    def total(self) -> float:
        return float(self.fit.log_likelihood)


class _Merger:
    """For parts of one kind of data under one model, on one tree. Use it under x64."""

    def __init__(
        self, data: Matrix, columns: list[np.ndarray], tree: Tree, sharing: str, watch: Callable
    ) -> None:
        self.data, self.columns, self.tree, self.watch = data, columns, tree, watch
        self.lengths = {LINKED: "held", UNLINKED: "fitted"}.get(sharing, "scaled")
        self.log_sites, every = math.log(active_weights(data).sum()), np.concatenate(columns)
        self._all = with_characters(data, np.sort(every), data.source)
        self._owners = np.repeat(np.arange(len(columns)), list(map(len, columns)))[every.argsort()]
        self._fits, self._scores = dict[tuple, _Subset](), dict[tuple, np.ndarray]()

    def fitted(self, parts: Sequence[int], model: Model, tree: Tree) -> _Subset:
        if (key := tuple(sorted(parts))) not in self._fits:
            columns = np.sort(np.concatenate([self.columns[part] for part in key]))
            own = with_characters(self.data, columns, self.data.source)
            is_counted = model.counted_frequencies and "frequencies" in model.fixed
            fitter = OneFit(own, model.replace(frequencies=None) if is_counted else model, own.taxa)
            found = fitter(tree, None, _MOST_STEPS, _TOLERANCE, lengths=self.lengths)
            self._fits[key] = _Subset(key, found)
            self.watch()
        return self._fits[key]

    def _like(self, parts: Sequence[int], start: _Subset) -> _Subset:
        return self.fitted(parts, start.fit.model, start.fit.trees)  # type: ignore[arg-type]

    def _scores_of(self, subsets: list[_Subset]) -> np.ndarray:
        """Return each part's log-likelihood [subsets, parts] under each subset's fitted model."""
        for parts, found in subsets:
            if parts not in self._scores:
                sites = site_log_likelihoods(found.trees, self._all, found.model)
                self._scores[parts] = np.nan_to_num(np.bincount(self._owners, sites), nan=-1e300)
        return np.array([self._scores[own.parts] for own in subsets])

    def cost(self, subset: _Subset) -> float:
        """Return the log-likelihood that a subset's parameters must gain to lower BIC."""
        shared = len(self.tree.lengths) - int(np.sum(self.tree.collapsed[:-1]))
        own = {"held": 0, "scaled": 1, "fitted": shared}[self.lengths]
        return (int(subset.fit.parameters) - shared + own) * self.log_sites / 2

    def worth(self, subsets: list[_Subset]) -> float:
        return sum(own.total - self.cost(own) for own in subsets)

    def _predicted_losses(self, subsets: list[_Subset]) -> np.ndarray:
        """Two parabolas that lose a and b at each other's peaks lose ab / (a + b) at their best."""
        scores = self._scores_of(subsets)
        under = np.array([scores[:, own.parts].sum(axis=1) for own in subsets])
        lost = np.maximum(under.diagonal()[:, None] - under, 1e-9)
        losses = 1 / (1 / lost + 1 / lost.T)
        return np.where(np.tri(len(subsets), dtype=bool), np.inf, losses)

    def _merged_once(self, subsets: list[_Subset], most_loss: float) -> list[_Subset] | None:
        """Merge the pair that loses least, unless it loses more than `most_loss`."""
        losses, joined = self._predicted_losses(subsets), dict[tuple, _Subset]()
        while losses.min() < _DOUBT * most_loss:
            pair = divmod(losses.argmin(), len(subsets))
            one, other = subsets[pair[0]], subsets[pair[1]]
            if pair in joined:
                return [own for own in subsets if own.parts not in (one.parts, other.parts)] + [
                    joined[pair]
                ]
            joined[pair] = self._like(
                one.parts + other.parts, min(one, other, key=lambda x: x.total)
            )
            loss = one.total + other.total - joined[pair].total
            losses[pair] = loss if loss < most_loss else np.inf
        return None

    def _regrouped(self, subsets: list[_Subset]) -> list[_Subset]:
        """Move each part to the subset that scores it best, as k-means does, while that gains."""
        for _ in range(_MOST_ROUNDS):
            homes = self._scores_of(subsets).argmax(axis=0)
            new = [
                self._like(np.flatnonzero(homes == i).tolist(), subsets[i])
                for i in np.unique(homes)
            ]
            if not self.worth(new) > self.worth(subsets) + _TOLERANCE:
                break
            subsets = new
        return subsets

    def run(self, model: Model) -> tuple[list[_Subset], float]:
        """Return the best subsets, and by how much they lower BIC."""
        subsets = [self.fitted([part], model, self.tree) for part in range(len(self.columns))]
        before, cost = self.worth(subsets), self.cost(subsets[0])
        while fewer := self._merged_once(subsets, cost):
            subsets = fewer
        subsets = self._regrouped(subsets)
        # A merge that does not pay may yet do so once parts have moved.
        while fewer := self._merged_once(subsets, math.inf):
            if not self.worth(fewer := self._regrouped(fewer)) > self.worth(subsets):
                break
            subsets = fewer
        return subsets, 2 * (self.worth(subsets) - before)


def _with_parts(data: Matrix, parts: dict[str, np.ndarray], models: Sequence[str]) -> Matrix:
    return dataclasses.replace(
        data,
        partition=PARTITION,
        partitions={**data.partitions, PARTITION: parts},
        part_models={**data.part_models, PARTITION: dict(zip(parts, models, strict=True))},
    )


class Merged(NamedTuple):
    """The matrix with the merged scheme in force, as if from a file that names its models."""

    data: Matrix
    subsets: dict[str, list[str]]  # the parts that each holds
    tree: Tree  # on which they were compared
    gain: float  # in BIC


def merge(
    data: Matrix, spelling: str | None, lengths: str | None, tree: Tree | None, report: Reporter
) -> Merged:
    """Only parts with the same kind of data and the same model merge. "auto" stays to be chosen."""
    if is_stored_model(spelling):
        raise InputError(
            f"{option('--merge')} fits each subset afresh, so it takes no stored model"
        )
    model, are_open = choice.model_with_defaults(data, spelling)
    if len(names := getattr(model, "names", ())) < 2:
        raise InputError(
            f"{option('--merge')} is for several parts; give a {option('--partition')}"
        )
    sharing, groups = sharing_of(with_sharing(model, lengths)), dict[tuple, list[int]]()
    columns = [choice.used_characters(data, own) for _, own in choice.parts_of(model)]
    for number, (part, _) in enumerate(choice.parts_of(model)):
        if part.dependence:
            raise InputError(
                f"{option('--merge')} cannot take +ED, whose characters depend on each other"
            )
        if part.site_frequencies:
            raise InputError(
                f"{option('--merge')} compares models by BIC, which site frequencies do not have"
            )
        kind, own = kind_of(data, columns[number][0]), part.spelling
        keys = (_WHILE_MERGING.get(kind, own), choice.AUTO) if are_open[number] else (own, own)
        groups.setdefault((*keys, kind), []).append(number)

    def joined(parts: Sequence[int]) -> np.ndarray:
        return np.sort(np.concatenate([columns[part] for part in parts]))

    report(0, None, "compiling")
    by_group = {str(i): joined(parts) for i, parts in enumerate(groups.values())}
    whole = _with_parts(data, by_group, [key[0] for key in groups])
    rough = with_sharing(
        choice.model_for(whole), LINKED if sharing == LINKED and len(groups) > 1 else None
    )
    found, gain, fits = list[tuple[list[int], str]](), 0.0, itertools.count(1)
    with coarse_padding():
        if tree is None:
            tree = Climbs(whole, rough, (), 0, 1).fit_model().trees
        else:
            tree = OneFit(whole, rough, tree.taxa)(tree).trees
        ordered = in_taxon_order(data, tree.taxa)
        with jax.enable_x64():
            for (used, final, _), parts in groups.items():
                sets = [columns[part] for part in parts]
                merger = _Merger(
                    ordered,
                    sets,
                    on_host(tree),
                    sharing,
                    lambda: report(next(fits), None, "merging"),
                )
                subsets, lowered = merger.run(parse_model(used))
                found += [([parts[i] for i in subset.parts], final) for subset in subsets]
                gain += lowered
    found.sort()
    members = {f"subset{i}": parts for i, (parts, _) in enumerate(found, 1)}
    scheme = {name: joined(parts) for name, parts in members.items()}
    named = {name: [names[part] for part in parts] for name, parts in members.items()}
    return Merged(_with_parts(data, scheme, [final for _, final in found]), named, tree, gain)


class Scheme(NamedTuple):
    """What `merge_parts` found."""

    model: AnyModel
    """It has a part for each subset, and its parameters are fitted."""
    subsets: dict[str, list[str]]
    """The names of the parts that each subset holds."""
    bic: float
    """On the tree that was given, or on that of a quick search."""
    tables: dict[str, list[Row]]
    """The candidates of each subset whose model was chosen."""


def merge_parts(
    data: Data,
    model: str | None = choice.AUTO,
    tree: Tree | None = None,
    *,
    partition: PathLike | None = None,
    lengths: str | None = None,
) -> Scheme:
    r"""Merge the parts that fit well under one set of parameters, while that lowers BIC.

    `model` is spelled. Under "auto" each subset's model is then chosen, as by `choose_model`.

    >>> with open("halves.txt", "w") as file:
    ...     print("DNA, left = 1-250", "DNA, right = 251-500", sep="\n", file=file)
    >>> data = jp.read_matrix("dna.fasta", partition="halves.txt")
    >>> jp.merge_parts(data, "K80", jp.read_trees("trees.nwk", data.taxa)[0]).subsets
    {'subset1': ['left', 'right']}
    """
    if tree is not None and tree.shape:
        raise InputError("merge_parts takes one tree, such as trees[0]")
    found = merge(with_partition(matrix_of(data), partition), model, lengths, tree, silent)
    chosen, tables = choose(found.data, None, found.tree, silent)
    chosen = with_sharing(chosen, lengths if len(found.subsets) > 1 else None)
    fitted = OneFit(found.data, chosen, found.tree.taxa)(found.tree)
    return Scheme(jax.device_put(fitted.model), found.subsets, float(fitted.bic), tables)
