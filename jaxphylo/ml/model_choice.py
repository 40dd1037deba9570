"""Choosing a model by BIC, among ModelFinder's candidates (Kalyaanamoorthy et al. 2017).

The rates' variation and the matrix are nearly independent choices. So each is settled under the
best of the other, and then the close ones are tried together.
"""

import contextlib
import dataclasses
import itertools
import math
from typing import NamedTuple

import jax
import numpy as np

from jaxphylo.characters.alphabets import DNA, PROTEIN, STANDARD
from jaxphylo.characters.matrix import Data, Matrix, in_taxon_order, kind_of, matrix_of
from jaxphylo.io.partitions import with_partition
from jaxphylo.io.source import PathLike
from jaxphylo.likelihood.one_fit import OneFit
from jaxphylo.ml.candidates import (
    MOST_FREE_RATES,
    PAIRS,
    Candidate,
    Fitter,
    Values,
    with_categories,
)
from jaxphylo.ml.climbs import Climbs
from jaxphylo.models import choice
from jaxphylo.models.model import AnyModel, with_submodels
from jaxphylo.models.protein import published
from jaxphylo.models.spelling import parse_model
from jaxphylo.models.substitutions import DNA_FAMILIES
from jaxphylo.patterns.prepared import coarse_padding
from jaxphylo.runtime.control import Reporter, silent
from jaxphylo.runtime.display import shown_in_notebooks
from jaxphylo.runtime.errors import InputError, option, warn
from jaxphylo.trees.tree import Tree, on_host

_MATRICES = {  # each model comes before those that are nested in it
    DNA: [name for equal, unequal in reversed(DNA_FAMILIES) for name in (f"{unequal}+F", equal)],
    PROTEIN: [name + own for name in dict.fromkeys(["LG", *published()]) for own in ("", "+F")],
    STANDARD: ["MK+ASC"],
}
_CLOSE, _FAR = 10, 100  # in BIC
_MIXTURE_SITES, _MIXTURE_STEPS = 1000, 10
_STEPS, _SCREENING_STEPS, _SCREENING_GAIN = 300, 4, 0.004  # the last is a share of the total


class Row(NamedTuple):
    """One candidate model, as it was fitted. Lower AIC and BIC are better."""

    model: str
    log_likelihood: float
    parameters: int
    aic: float
    bic: float


@shown_in_notebooks
class ModelChoice(NamedTuple):
    """What `choose_model` found."""

    model: AnyModel
    """The best by BIC for each part, with its parameters still to be fitted."""
    tables: dict[str, list[Row]]
    """By part, the candidates that were fitted, the best first. The others could not be near it."""


def _is_nested(inner: str, outer: str) -> bool:
    pairs = [PAIRS.get(name.partition("+")[0]) for name in (inner, outer)]
    if pairs[0] is None or pairs[1] is None or ("+F" in inner) != ("+F" in outer):
        return False
    return len(set(zip(*pairs, strict=True))) == len(set(pairs[1]))


class _Table:
    def __init__(self, fitter: Fitter, report: Reporter) -> None:
        self.fitter, self.report, self.fits = (
            fitter,
            report,
            dict[Candidate, tuple[Values, float]](),
        )

    def row(self, candidate: Candidate, total: float) -> Row:
        count = self.fitter.parameters(candidate)
        bic = count * math.log(self.fitter.sites) - 2 * total
        return Row("".join(candidate), total, count, 2 * count - 2 * total, bic)

    def bic(self, candidate: Candidate) -> float:
        return self.row(candidate, self.fits[candidate][1]).bic

    def best(self) -> Candidate:
        return min(self.fits, key=self.bic)

    def fit(self, candidate: Candidate, start: Values) -> Values:
        self.report(len(self.fits), None, "".join(candidate))
        values, total = self.fitter.fit(candidate, start, _STEPS)
        self.fits[candidate] = values, total if math.isfinite(total) else -math.inf
        return values

    def vary_rates(self, matrix: str) -> None:
        first = self.fit(Candidate(matrix, "+G4"), self.fitter.start)
        self.fit(Candidate(matrix, ""), first)
        if "ASC" not in matrix:
            self.fit(Candidate(matrix, "+I"), first)
            self.fit(Candidate(matrix, "+I+G4"), first._replace(shape=first.shape + 0.4))
        fewer = None
        for count in range(2, MOST_FREE_RATES + 1):
            fewer = self.fit(
                own := Candidate(matrix, f"+R{count}"), with_categories(first, count, fewer)
            )
            if count > 2 and self.bic(own) > self.bic(Candidate(matrix, f"+R{count - 1}")):
                break

    def may_be_close(self, candidate: Candidate, start: Values) -> bool:
        """A model fits no better than one that it is nested in. Others get a few steps to show."""
        bounds = [
            total
            for other, (_, total) in self.fits.items()
            if other.rates == candidate.rates and _is_nested(candidate.matrix, other.matrix)
        ]
        if self.fitter.kind == PROTEIN:
            total = self.fitter.fit(candidate, start, _SCREENING_STEPS)[1]
            bounds = [total + _SCREENING_GAIN * abs(total)]
        return (
            self.row(candidate, min(bounds, default=math.inf)).bic <= self.bic(self.best()) + _CLOSE
        )

    def fill(self) -> list[Row]:
        top, *others = _MATRICES[self.fitter.kind]
        self.vary_rates(top)
        leader = self.best()
        for candidate in (leader._replace(matrix=matrix) for matrix in others):
            if self.may_be_close(candidate, start := self.fits[leader][0]):
                self.fit(candidate, start)
        # A protein matrix can change which variation is best, so the winner's is tried afresh.
        if self.fitter.kind == PROTEIN and (top := self.best().matrix) != leader.matrix:
            self.vary_rates(top)
        leader, fits = self.best(), dict(self.fits)
        matrices = [
            c for c in fits if c.rates == leader.rates and self.bic(c) <= self.bic(leader) + _CLOSE
        ]
        least = min(self.bic(c) for c in fits if c.matrix == top)
        rates = [c for c in fits if c.matrix == top and self.bic(c) <= least + _CLOSE]
        for one, other in itertools.product(matrices, rates):
            if (candidate := Candidate(one.matrix, other.rates)) not in self.fits:
                self.fit(candidate, fits[other][0]._replace(rates=fits[one][0].rates))
        return [self.row(c, self.fits[c][1]) for c in sorted(self.fits, key=self.bic)]


def _advise_on_mixture(
    data: Matrix, tree: Tree, sites: np.ndarray, matrix: str, report: Reporter
) -> None:
    """Warn if ten profiles do far better than none. Short fits to some of the sites show that."""
    sample = sites[:: -(-len(sites) // _MIXTURE_SITES)]
    own = dataclasses.replace(data, excluded=~np.isin(np.arange(data.characters), sample))
    report(0, None, "trying a mixture")
    plain, mixed = (
        OneFit(own, parse_model(f"{matrix}{terms}+G4"), tree.taxa)(tree, None, _MIXTURE_STEPS, 1.0)
        for terms in ("+F", "+C10+F")
    )
    if (gain := float(plain.bic - mixed.bic)) > _FAR:
        warn(
            f"a mixture would fit far better: on {len(sample):,} sites, {mixed.model.spelling} "
            f"lowers the BIC of {plain.model.spelling} by about {gain:,.0f}. One matrix may join "
            f"long branches; try {option('--model')} {matrix}+C20+F+G4"
        )


def choose(
    data: Matrix, spelling: str | None, tree: Tree | None, report: Reporter, advises: bool = True
) -> ModelChoice:
    """Choose for each part that is spelled "auto". Until then it has its type's default."""
    model, chosen = choice.model_with_defaults(data, spelling)
    if tree is None:
        report(0, None, "compiling")
        tree = Climbs(data, model, (), 0, 1).fit_model().trees
    data, tree, parts, tables = in_taxon_order(data, tree.taxa), on_host(tree), [], {}
    names, proteins = getattr(model, "names", ("all",)), dict[str, list[np.ndarray]]()
    for name, is_open, (part, characters) in zip(
        names, chosen, choice.parts_of(model), strict=True
    ):
        if is_open:
            columns = choice.used_characters(data, characters)
            own = dataclasses.replace(data, excluded=~np.isin(np.arange(data.characters), columns))
            kind = kind_of(data, columns[0])
            with (
                jax.enable_x64(),
                coarse_padding() if sum(chosen) > 1 else contextlib.nullcontext(),
            ):
                tables[name] = _Table(Fitter(own, tree, kind, _MATRICES[kind][0]), report).fill()
            part = parse_model(tables[name][0].model)
            if kind == PROTEIN:
                proteins.setdefault(part.family, []).append(columns)
        parts.append(part)
    if proteins and advises:
        usual = max(proteins, key=lambda matrix: sum(map(len, proteins[matrix])))
        sites = np.concatenate([own for each in proteins.values() for own in each])
        _advise_on_mixture(data, tree, sites, usual, report)
    return ModelChoice(choice.bound_to(data, with_submodels(model, parts)), tables)


def choose_model(
    data: Data, tree: Tree | None = None, *, partition: PathLike | None = None
) -> ModelChoice:
    """Fit candidate models to each part, on this topology or on that of a quick search.

    For DNA they are IQ-TREE's 22, and for protein the published matrices with and without +F. Each
    may have +I, +G4, both, or free rates. Morphology keeps MK+ASC, and only its rates are chosen.
    Mixtures are no candidates, but it warns if one would fit proteins far better.

    >>> data = jp.read_matrix("dna.fasta")
    >>> tree = jp.read_trees("trees.nwk", data.taxa)[0]
    >>> jp.choose_model(data, tree).model.spelling
    'HKY+F'
    """
    if tree is not None and tree.shape:
        raise InputError("choose_model takes one tree, such as trees[0]")
    return choose(with_partition(matrix_of(data), partition), choice.AUTO, tree, silent)
