"""PMSF (Wang et al. 2018): each site takes its posterior mean frequencies under a mixture."""

from collections.abc import Callable

import numpy as np

from jaxphylo.characters.matrix import Data
from jaxphylo.likelihood.fit import Fit
from jaxphylo.likelihood.one_fit import OneFit
from jaxphylo.likelihood.site_posteriors import site_posteriors
from jaxphylo.models.choice import parts_of
from jaxphylo.models.model import AnyModel, submodels
from jaxphylo.models.pmsf import in_place_of_classes, is_profile_mixture
from jaxphylo.models.site_frequencies import SiteFrequencies
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.tree import Tree

GUIDE_TOLERANCE = 0.05  # of the log-likelihood; a closer fit hardly changes the frequencies


def guided_frequencies(tree: Tree, data: Data, model: AnyModel) -> SiteFrequencies:
    """Return the frequencies of the sites that are under a profile mixture."""
    found = site_posteriors(tree, data, model).frequencies[:, :20]
    table = np.full_like(found, np.nan)
    for part, characters in parts_of(model):
        if is_profile_mixture(part):
            rows = np.s_[:] if characters is None else np.array(characters)
            table[rows] = np.where(found[rows].any(axis=1, keepdims=True), found[rows], np.nan)
    return SiteFrequencies.of(table)


def check_has_profiles(model: AnyModel) -> None:
    if not any(map(is_profile_mixture, submodels(model))):
        raise InputError(
            "a guide tree needs a mixture of amino-acid profiles, such as LG+C20+F+G4, "
            f"and not {model.spelling}"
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
    return in_place_of_classes(guide.model, guided_frequencies(guide.trees, data, guide.model))
