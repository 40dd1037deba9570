"""`fit`, which takes small problems as one batch, and large ones a tree at a time."""

import jax
import numpy as np

from jaxphylo.characters.matrix import Data
from jaxphylo.likelihood.fit import Fit, describe_fit, fit_arrays
from jaxphylo.likelihood.one_fit import OneFit
from jaxphylo.models.checks import batch_shape
from jaxphylo.models.model import AnyModel, submodels
from jaxphylo.models.sharing import UNLINKED, refuse_unlinked, sharing_of
from jaxphylo.patterns.prepared import Prepared, bind
from jaxphylo.patterns.shares import job_of
from jaxphylo.runtime import defaults
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.tree import Tree, flatten, on_host

_MANY_PARTS = 8
_LARGE_COST = 2e7  # multiply-adds for a likelihood, beside which a call from the host is free


def goes_tree_by_tree(data: Prepared, model: AnyModel) -> bool:
    """Whether `OneFit` suits these data better than a batch in one program does."""
    if data.shape or batch_shape(model):
        refuse_unlinked(model, "a fit of a batch of loci or of models")
        return False
    job = job_of(data.observed, model, len(data.taxa), "fits", 1)
    is_large = job.nodes * job.node_cost > _LARGE_COST or len(submodels(model)) > _MANY_PARTS
    return is_large or job.classes > 1 or sharing_of(model) == UNLINKED


def fit(trees: Tree, data: Data, model: AnyModel, *, max_steps: int = defaults.FIT_STEPS) -> Fit:
    """Fit each tree's branch lengths, and its own copy of the model's free parameters.

    The trees' lengths, if they have any, are the starting point. A batch of loci or of parameters
    broadcasts with the trees. The work is done in float64 whatever JAX's setting, so this is not
    for use under `jit`. Check `converged`.

    >>> data = jp.read_matrix("dna.fasta")
    >>> tree = jp.read_trees("trees.nwk", data.taxa)[0]
    >>> found = jp.fit(tree, data, jp.model("K80"))
    >>> round(float(found.model.rates[0]), 1), bool(found.converged)
    (3.7, True)
    """
    if max_steps < 1:
        raise InputError(f"max_steps must be at least 1, not {max_steps}")
    with jax.enable_x64():
        prepared, bound = bind(data, model, trees.taxa, batched=True)
        if goes_tree_by_tree(prepared, bound) and 0 not in trees.shape:
            fitter = OneFit(prepared, bound, trees.taxa)
            each = (fitter(tree, most_steps=max_steps) for tree in flatten(on_host(trees)))
            result = jax.tree.map(
                lambda *own: np.stack(own).reshape(trees.shape + np.shape(own[0])), *each
            )
        else:
            arrays = jax.tree.map(np.asarray, fit_arrays(trees, prepared, bound, max_steps))
            result = describe_fit(prepared, bound, arrays)
    return result._replace(trees=jax.device_put(result.trees), model=jax.device_put(result.model))
