"""PMSF (Wang et al. 2018): each site takes its posterior mean frequencies under a profile mixture."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxphylo.characters.alphabets import PROTEIN
from jaxphylo.characters.matrix import Data
from jaxphylo.likelihood.fit import Fit
from jaxphylo.likelihood.one_fit import OneFit
from jaxphylo.likelihood.site_posteriors import site_posteriors
from jaxphylo.models.choice import parts_of
from jaxphylo.models.model import AnyModel, Model, submodels, substitution_of, with_submodels
from jaxphylo.models.site_frequencies import SiteFrequencies
from jaxphylo.models.spelling import with_site_frequencies
from jaxphylo.models.substitutions import SUBSTITUTIONS
from jaxphylo.models.terms import MODEL_FILE, file_of, file_term
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.tree import Tree

GUIDE_TOLERANCE = 0.05  # of the log-likelihood; a closer fit hardly changes the frequencies
_OF_RATES = ("gamma_shape", "invariable", "free_rates")


def is_profile_mixture(part: Model) -> bool:
    """Whether its classes are of amino acids, and differ in their frequencies but not in their matrix."""
    own = substitution_of(part)
    return bool(own.mixture and own.mixture.matrix and own.datatype == PROTEIN and not part.variable_only)


def _rates_spelling(part: Model) -> str:
    text, values = "", part.parameters
    terms = ("+I", f"+G{part.categories}", f"+R{part.categories}")
    for name, term in zip(("invariable", "gamma_shape", "free_rates"), terms, strict=True):
        if name in values:
            numbers = ",".join(f"{x:.7g}" for x in np.ravel(values[name], order="F"))
            text += term + f"{{{numbers}}}" * (name in part.fixed)
    return text


def without_classes(part: Model) -> Model:
    """Return a profile mixture's matrix alone, with the same variation of rates."""
    mixture = substitution_of(part).mixture
    assert mixture and mixture.matrix
    is_ours, path = SUBSTITUTIONS.get(mixture.matrix.name) is mixture.matrix, file_of(part.spelling, MODEL_FILE)
    return dataclasses.replace(
        part,
        family=mixture.matrix.name,
        substitution=None if is_ours else mixture.matrix,
        frequencies=None,
        counted_frequencies=False,
        others={name: value for name, value in part.others.items() if name in _OF_RATES},
        fixed=part.fixed & frozenset(_OF_RATES),
        spelling=mixture.matrix_spelling
        + _rates_spelling(part)
        + (file_term(MODEL_FILE, path) if path and not is_ours else ""),
    )


def guided_frequencies(guide: Fit, data: Data) -> SiteFrequencies:
    """Return the frequencies of the sites that are under a profile mixture."""
    found = site_posteriors(guide.trees, data, guide.model).frequencies[:, :20]
    table = np.full_like(found, np.nan)
    for part, characters in parts_of(guide.model):
        if is_profile_mixture(part):
            rows = np.s_[:] if characters is None else np.array(characters)
            table[rows] = np.where(found[rows].any(axis=1, keepdims=True), found[rows], np.nan)
    return SiteFrequencies.of(table)


def in_place_of_classes(model: AnyModel, given: SiteFrequencies, path: str | None = None) -> AnyModel:
    """Replace each profile mixture by these frequencies. `path` is their file, if they have one."""
    parts = [
        with_site_frequencies(without_classes(part), given, path) if is_profile_mixture(part) else part
        for part in submodels(model)
    ]
    return with_submodels(model, parts)


def check_has_profiles(model: AnyModel) -> None:
    if not any(map(is_profile_mixture, submodels(model))):
        raise InputError(
            f"a guide tree needs a mixture of amino-acid profiles, such as LG+C20+F+G4, and not {model.spelling}"
        )


def fit_guide(
    tree: Tree, data: Data, model: AnyModel, watch: Callable[[float], bool] = lambda _: True
) -> Fit:
    check_has_profiles(model)
    if tree.shape:
        raise InputError("the guide tree must be one tree, such as trees[0]")
    return OneFit(data, model, tree.taxa)(tree, tolerance=GUIDE_TOLERANCE, watch=watch)


def pmsf(guide_tree: Tree, data: Data, model: AnyModel) -> AnyModel:
    """Fit a profile mixture on a guide tree, and return a model with frequencies for each site.

    That model is many times faster than the mixture, and suits these data alone. Its frequencies
    come from the data, so its likelihood must not be compared with other models'.

    >>> tree = jp.random_trees(jax.random.key(0), list("abcdef"), 1)[0]
    >>> data = jp.simulate(jax.random.key(1), tree, jp.model("LG+C10+G4"), 50)
    >>> jp.pmsf(tree, data, jp.model("LG+C10+G4")).spelling
    'LG+G4+SSF'
    """
    guide = fit_guide(guide_tree, data, model)
    return in_place_of_classes(guide.model, guided_frequencies(guide, data))
