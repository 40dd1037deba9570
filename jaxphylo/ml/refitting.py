"""The branch lengths from which a tree is dated, which must be changes for each site."""

import dataclasses

import numpy as np

from jaxphylo.characters.alphabets import GAP, MISSING
from jaxphylo.characters.matrix import Matrix, active_weights
from jaxphylo.likelihood.fitting import fit
from jaxphylo.models.model import AnyModel
from jaxphylo.runtime.errors import warn
from jaxphylo.trees.tree import Tree, on_host

_MOST_EXCESS = 20  # of a tree's length over its parsimony score, if both count changes


def why_refit(tree: Tree, data: Matrix) -> str:
    """Return why a tree's lengths cannot be these data's changes for each site, or else ""."""
    lengths, weights = np.asarray(tree.lengths), active_weights(data)
    if not (lengths >= 0).all():
        return "lacks some lengths, or has negative ones"
    # Fitch's pass in NumPy takes less time than a kernel takes to compile.
    masks = np.where(data.masks >= np.uint64(GAP), np.uint64(MISSING), data.masks)
    sets, changes = dict(enumerate(masks[row] for row in data.codes)), 0.0
    for node, pair in enumerate(np.asarray(tree.children).tolist(), len(sets)):
        one, other = map(sets.pop, pair)
        sets[node] = np.where(is_new := one & other == 0, one | other, one & other)
        changes += weights @ is_new / weights.sum()
    if lengths.sum() > _MOST_EXCESS * max(changes, 0.05):
        return f"is {lengths.sum():.4g} long, far above the data's {changes:.3g} changes a site"
    return ""


def with_fitted_lengths(tree: Tree, data: Matrix, model: AnyModel) -> Tree:
    """Return the tree with the likeliest lengths. Its own may be in any unit, so are no start.

    A reversible model cannot tell where on its branch the root lies, so `root_share` is NaN.
    """
    fitted = fit(tree.with_lengths(np.nan), data, model)
    if not fitted.converged:
        warn("the fit of the branch lengths did not converge")
    return dataclasses.replace(on_host(fitted.trees), root_share=np.array(np.nan))  # type: ignore[arg-type]
