"""Profiles that are fitted to the data, as many as cross-validation over the sites supports."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxphylo.characters.matrix import Data, Matrix, active_weights, in_taxon_order, kind_of
from jaxphylo.likelihood.fit import Fit
from jaxphylo.likelihood.one_fit import OneFit
from jaxphylo.models.choice import DEFAULTS, bound_to
from jaxphylo.models.mixtures import WEIGHTS
from jaxphylo.models.model import Model, fixed_states, substitution_of
from jaxphylo.models.process import process_of
from jaxphylo.models.spelling import parse_model
from jaxphylo.runtime import defaults
from jaxphylo.runtime.control import Reporter, choose_seed, silent
from jaxphylo.runtime.errors import InputError, warn
from jaxphylo.trees.tree import Tree

NAME = "FITTED"
# A fit stops once a step gains this little for each site. The last gains would only fit noise.
_TOLERANCE, _MOST_STEPS = 3e-4, 200


class Profiles(NamedTuple):
    """What `fit_profiles` found."""

    fit: Fit
    """Of all the sites, under the best number of classes. Its model holds the `profiles`."""
    held_out: dict[int, float]
    """By the number of classes, the summed log-likelihood of the held-out sites."""
    seed: int

    def nexus_lines(self) -> Iterator[str]:
        """Spell a file of models, in which the mixture of these profiles is named FITTED."""
        model = self.fit.model
        assert isinstance(model, Model)
        with jax.enable_x64():
            table = np.asarray(process_of(model, fixed_states(model)).frequencies)
        yield "#NEXUS\nbegin models;\n"
        for number, row in enumerate(table, 1):
            yield f"frequency {NAME}{number} = {' '.join(f'{x:.8f}' for x in row)};\n"
        weights = enumerate(np.asarray(model.others[WEIGHTS]), 1)
        listed = ",".join(f"{NAME}{number}:1:{weight:.10f}" for number, weight in weights)
        yield f"frequency {NAME} = FMIX{{{listed}}};\nend;\n"


def _only(data: Matrix, sites: np.ndarray) -> Matrix:
    return dataclasses.replace(data, excluded=~np.isin(np.arange(data.characters), sites))


def find_profiles(
    tree: Tree,
    data: Data,
    spelling: str | None,
    classes: Sequence[int],
    folds: int,
    seed: int | None,
    report: Reporter,
) -> Profiles:
    if tree.shape:
        raise InputError("profiles are fitted on one tree, such as trees[0]")
    matrix, seed, fits = in_taxon_order(data, tree.taxa), choose_seed(seed), itertools.count()
    sites = np.random.default_rng(seed).permutation(np.flatnonzero(active_weights(matrix) > 0))
    if not 2 <= folds <= len(sites) or min(classes, default=0) < 2:
        raise InputError(
            "fitting profiles takes 2 or more classes, and from 2 folds to as many as there"
            " are sites"
        )
    spelling = spelling or DEFAULTS[kind_of(matrix, sites[0])]
    if substitution_of(base := parse_model(spelling)).mixture or base.site_frequencies:
        raise InputError(f"the profiles are added to a plain model such as LG+G4, not {spelling}")

    def fitted(count: int, own: np.ndarray, start: Tree) -> Fit:
        def watch(total: float) -> bool:
            report(number, None, f"{count} classes, at {total:.2f}")
            return True

        part, number = _only(matrix, own), next(fits)
        model = bound_to(part, parse_model(f"{spelling}+F{count}"))
        return OneFit(part, model, tree.taxa)(
            start, None, _MOST_STEPS, _TOLERANCE * len(own), watch
        )

    def held_out(count: int, own: np.ndarray) -> float:
        found = fitted(count, np.setdiff1d(sites, own), tree)
        score = OneFit(_only(matrix, own), found.model, tree.taxa)
        return float(score(found.trees, most_steps=1, lengths="held").log_likelihood)

    totals, best = dict[int, float](), -math.inf
    for count in sorted(set(classes)):
        totals[count] = sum(held_out(count, own) for own in np.array_split(sites, folds))
        if totals[count] < best:
            break
        best = totals[count]
    chosen = max(totals, key=totals.__getitem__)
    if chosen == max(classes) and len(totals) > 1:
        warn(f"the most classes that were tried, {chosen}, did best, so more may do better")
    return Profiles(fitted(chosen, sites, tree), totals, seed)


def fit_profiles(
    tree: Tree,
    data: Data,
    model: str | None = None,
    *,
    classes: Sequence[int] = defaults.PROFILE_CLASSES,
    folds: int = defaults.PROFILE_FOLDS,
    seed: int | None = None,
) -> Profiles:
    """Fit a mixture's profiles to these sequences, on one topology, by their gradients.

    `model` spells the matrix and the rates, such as "LG+G4". The sites are dealt into `folds`, and
    each fold is scored under a fit to the others. The numbers of `classes` are tried in rising
    order, until that score falls.

    >>> data = jp.read_matrix("dna.fasta")
    >>> tree = jp.read_trees("trees.nwk", data.taxa)[0]
    >>> found = jp.fit_profiles(tree, data, "F81", classes=[2], folds=2, seed=1)
    >>> found.fit.model.parameters["profiles"].shape
    (2, 4)
    """
    return find_profiles(tree, data, model, classes, folds, seed, silent)
