"""`ml_search`, and the kind of search that suits a model."""

import contextlib
import os
from collections.abc import Iterable

import jax
import numpy as np

from jaxphylo.characters.matrix import Data, matrix_of
from jaxphylo.io.files import locked
from jaxphylo.io.source import PathLike
from jaxphylo.ml.mixture_search import MixtureSearch
from jaxphylo.ml.search import MLResult, Search
from jaxphylo.models import choice
from jaxphylo.models.model import AnyModel, submodels
from jaxphylo.models.pmsf import is_profile_mixture
from jaxphylo.runtime import defaults
from jaxphylo.runtime.control import Timer, silent
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.consensus import consensus
from jaxphylo.trees.constraints import (
    Constraints,
    find_outgroup,
    resolve_constraints,
)
from jaxphylo.trees.tree import Tree, flatten, on_device, on_host


def search_for(model: AnyModel) -> type[Search]:
    """Return the class that searches under this model."""
    return MixtureSearch if any(map(is_profile_mixture, submodels(model))) else Search


def ml_search(
    data: Data,
    model: AnyModel | None = None,
    *,
    constraints: Constraints = (),
    outgroup: Iterable[str] = (),
    hits: int = defaults.ML_HITS,
    starts: int = defaults.ML_STARTS,
    max_seconds: float | None = None,
    seed: int | None = None,
    checkpoint: PathLike | None = None,
    fast: bool = False,
    start_tree: Tree | None = None,
) -> MLResult:
    """Find the tree of greatest likelihood, and fit the model on it.

    It stops once `hits` independent starts are within 1 of the best log-likelihood, after `starts`
    of them, at `max_seconds`, or on Ctrl-C. Constraints and `outgroup` are as for `search`.
    Progress is kept in the file `checkpoint`, from which a later call carries on.

    With `fast` it makes one quick climb, as IQ-TREE's `-fast` does. `start_tree` is one tree or a
    batch, from which the first starts begin; the others begin from parsimony trees.

    Under a mixture of amino-acid profiles, the starts climb under PMSF, and `hits` and `starts`
    describe that. The mixture itself then judges their trees, and gives the log-likelihood.

    >>> data = jp.read_matrix("dna.fasta")
    >>> tree = jp.read_trees("trees.nwk", data.taxa)[0]
    >>> found = jp.ml_search(data, jp.model("K80"), seed=1)
    >>> round(found.log_likelihood), int(jp.robinson_foulds(found.tree, tree))
    (-2606, 0)
    """
    if fast and (hits, starts) != (defaults.ML_HITS, defaults.ML_STARTS):
        raise InputError("a fast search makes one climb, so it takes no hits or starts")
    timer, data, outgroup = Timer(max_seconds), matrix_of(data), list(outgroup)
    find_outgroup(data.taxa, outgroup)
    chosen, required = model or choice.model_for(data), resolve_constraints(data.taxa, constraints)
    with contextlib.nullcontext() if checkpoint is None else locked(os.fspath(checkpoint)):
        most, resume = 1 if fast else starts, bool(checkpoint)
        search = search_for(chosen)(
            data, chosen, required, seed, checkpoint, resume, most, start_tree
        )
        found = search.run(hits, fast, timer, silent)
    each = flatten(found.tree)
    rooted = (on_host(consensus(each[i : i + 1], outgroup=outgroup)) for i in range(len(each)))
    tree = jax.tree.map(lambda *x: np.stack(x).reshape(found.tree.shape + x[0].shape), *rooted)
    return found._replace(tree=on_device(tree), model=jax.device_put(found.model))
