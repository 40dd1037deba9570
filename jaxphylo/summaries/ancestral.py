"""Ancestral states averaged over sampled trees and parameters (Huelsenbeck & Bollback 2001)."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxphylo.characters.matrix import Data, Matrix, matrix_of
from jaxphylo.io.source import PathLike
from jaxphylo.likelihood.ancestral import ancestral_probabilities
from jaxphylo.models.choice import bound_to, parts_of
from jaxphylo.models.columns import column_names, with_columns
from jaxphylo.models.model import AnyModel, PartitionedModel, submodels, with_submodels
from jaxphylo.models.sharing import refuse_unlinked
from jaxphylo.models.stacked import stack
from jaxphylo.runtime import defaults
from jaxphylo.runtime.control import Reporter, check_positive, silent
from jaxphylo.runtime.errors import InputError, listing, option, warn
from jaxphylo.summaries.diagnostics import share_of
from jaxphylo.summaries.sample_files import SampleFiles
from jaxphylo.trees.adjacency import AdjacencyList, clades_of
from jaxphylo.trees.consensus import consensus_adjacency
from jaxphylo.trees.constraints import find_outgroup
from jaxphylo.trees.names import find_taxa
from jaxphylo.trees.rooted import with_root_tip, without_root_tip
from jaxphylo.trees.splits import count_splits, fold_up
from jaxphylo.trees.tree import Tree, flatten

_CELLS_AT_ONCE = 1 << 21


class AncestralPosterior(NamedTuple):
    """Each field but the last has a row for each clade."""

    clades: list[tuple[str, ...]]
    support: Float[np.ndarray, "clades"]
    """The share of the trees in which those taxa form a clade."""
    probabilities: Float[np.ndarray, "clades characters states"]
    """Of each state at the clade's most recent common ancestor, as `ancestral_probabilities`."""
    samples: int


class Sampled(NamedTuple):
    """Trees in expected changes, with a batch for each clock, and their parameters' columns."""

    trees: list[Tree]
    is_rooted: bool
    columns: dict[str, np.ndarray]


def read_sampled(paths: Sequence[PathLike], burn_in: float | None, most: int) -> Sampled:
    """Return about `most` samples, evenly spread over the runs after their burn-in."""
    check_positive(samples=most)
    files = SampleFiles(paths, burn_in)
    if files.weights:
        raise InputError(f"{paths[0]}: its trees have weights; give the samples themselves")
    first, times = share_of(min(files.times), files.burn_in), min(files.times)
    kept = np.linspace(first, times - 1, -(-most // sum(files.chains)))
    chosen = files.choose(np.unique(kept.astype(int)))
    is_rooted, files.rooted = files.rooted, False
    trees = [flatten(own) for own in files.relaxed(chosen) or [files.select(chosen)]]
    names, values = files.parameters(chosen) or ([], np.zeros((0, 0, 0)))
    columns = {name: values[..., i].ravel() for i, name in enumerate(names)}
    is_relaxed = any(name.partition("{")[0].endswith("var") for name in names)
    if is_relaxed and not (files.relaxed_clocks() and np.asarray(trees[0].lengths).any(1).all()):
        raise InputError(
            f"{paths[0]} lacks its relaxed clock's rates, which earlier releases did not write; "
            "run the analysis again"
        )
    is_rooted |= not np.asarray(trees[0].collapsed)[0, -1]
    return Sampled(trees, is_rooted, columns)


def _model_at(model: AnyModel, values: dict[str, jax.Array]) -> AnyModel:
    """`values` are one sample's, under our own columns' names."""
    if not isinstance(model, PartitionedModel):
        return with_columns(model, values.__getitem__)  # type: ignore[arg-type]
    by_part = [dict[str, jax.Array]() for _ in model.models]
    for column, value in values.items():
        name, _, marks = column.partition("{")
        by_part[int(marks.removesuffix("}").split(",")[0]) - 1][name] = value
    parts = [with_columns(m, own.__getitem__) for m, own in zip(model.models, by_part, strict=True)]  # type: ignore[arg-type]
    rates = jnp.stack([own.get("m", rate) for own, rate in zip(by_part, model.rates, strict=True)])
    return dataclasses.replace(with_submodels(model, parts), rates=rates)


def _ancestors(
    trees: Tree, members: np.ndarray, outside: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return [trees, clades] of the most recent common ancestors, and whether those hold no others.

    `members` is [taxa, clades]. An unrooted tree is seen from the tip that is `outside`.
    """
    children, taxa, sizes = np.asarray(trees.children), len(trees.taxa), members.sum(axis=0)
    tips = np.column_stack([members, np.ones(taxa), np.arange(taxa) == outside]).astype(np.int32)
    below = fold_up(children, tips, np.add)
    nodes = np.tile(np.arange(2 * taxa - 1), (len(children), 1))
    if outside is not None:  # a branch whose lower side has that tip leads to its parent instead
        parents = nodes.copy()
        np.put_along_axis(parents, children.reshape(len(nodes), -1), taxa + nodes[:1, :-1] // 2, 1)
        is_turned = below[..., -1] > 0
        below = np.where(is_turned[..., None], tips.sum(axis=0) - below, below)
        nodes = np.where(is_turned, parents, nodes)
    totals = np.where(below[..., :-2] == sizes, below[..., -2:-1], taxa + 1)
    return np.take_along_axis(nodes, totals.argmin(axis=1), 1), totals.min(axis=1) == sizes


def consensus_of(sampled: Sampled, outgroup: Sequence[int]) -> AdjacencyList:
    """Return the majority-rule consensus. That of unrooted trees hangs from the outgroup."""
    if sampled.is_rooted:
        counts = count_splits(with_root_tip(sampled.trees[0]))
        return without_root_tip(*consensus_adjacency(counts))[0]
    return consensus_adjacency(count_splits(sampled.trees[0]), 0.5, outgroup[:1] or (0,))[0]


def consensus_clades(tree: AdjacencyList, is_rooted: bool) -> dict[int, tuple[str, ...]]:
    """Return each inner node's clade. The base of an unrooted tree is that of the ingroup."""
    clades = clades_of(tree)
    outside = () if is_rooted else clades[tree.children[tree.root][0]]
    inner = (node for node in tree.preorder() if node in tree.children)
    return {node: tuple(name for name in clades[node] if name not in outside) for node in inner}


def average_states(
    sampled: Sampled,
    data: Matrix,
    model: AnyModel,
    clades: Sequence[Iterable[str]],
    outgroup: Sequence[int],
    in_every_tree: bool,
    rename: Callable[[list[str]], tuple[list[int], list[str]]] | None = None,
    report: Reporter = silent,
) -> AncestralPosterior:
    """A clade counts `in_every_tree`, by its common ancestor, or else in the trees that have it.

    `rename` gives the places of our columns in the files, and their names there.
    """
    refuse_unlinked(model, "ancestral states, since the samples hold only their mean lengths,")
    taxa, model = sampled.trees[0].taxa, bound_to(data, model)
    members = np.zeros((len(taxa), len(clades)), bool)
    for number, clade in enumerate(clades):
        members[find_taxa(taxa, clade, "a clade"), number] = True
    outside = None if sampled.is_rooted else (*outgroup, 0)[0]
    if outside is not None and members[outside].any():
        raise InputError(
            f"a clade holds {taxa[outside]}, on which these unrooted trees are rooted; "
            f"{option('--outgroup')} chooses another taxon"
        )
    ours = column_names(stack(model))
    places, names = rename(["LnL", *ours]) if rename else (range(1, len(ours) + 1), ours)
    theirs = {ours[place - 1]: name for place, name in zip(places, names, strict=True) if place}
    if lacking := [name for name in theirs.values() if name not in sampled.columns]:
        raise InputError(
            f"the samples are not of model {model.spelling}: they lack {listing(lacking)}"
        )
    clocks = np.zeros(data.characters, int)
    for number, (part, characters) in enumerate(parts_of(model)):
        is_by_part = len(sampled.trees) == len(submodels(model))
        clocks[list(characters or ())] = part.role.clock if rename or not is_by_part else number

    count, sums = len(sampled.trees[0]), 0
    size = min(max(_CELLS_AT_ONCE // (len(taxa) * (data.characters + len(clades))), 1), count)
    models_of, held, used = jax.jit(jax.vmap(functools.partial(_model_at, model))), 0, 0
    for first in range(0, count, size):
        report(first, count, "")
        rows = np.minimum(np.arange(first, first + size), count - 1)  # one shape compiles once
        values = {name: sampled.columns[own][rows] for name, own in theirs.items()}
        models = models_of(values) if values else model
        nodes, is_clade = _ancestors(sampled.trees[0][rows], members, outside)
        is_new = (np.arange(first, first + size) < count)[:, None]
        weights = is_new & (is_clade | in_every_tree)
        for clock, trees in enumerate(sampled.trees):
            found = np.asarray(ancestral_probabilities(trees[rows], data, models))
            found = np.take_along_axis(found, nodes[..., None, None], 1)
            is_own = (clocks == clock) | (len(sampled.trees) == 1)
            sums = sums + np.einsum("tc,tcis,i->cis", weights, found, 1.0 * is_own)
        held, used = held + (is_clade & is_new).sum(axis=0), used + weights.sum(axis=0)
    named = [tuple(taxa[tip] for tip in np.flatnonzero(own)) for own in members.T]
    if in_every_tree and (loose := np.flatnonzero(np.less(held, count / 2))).size:
        warn(
            f"clade {listing([str(i + 1) for i in loose])} is in under half of the trees; its "
            "states are those of its taxa's most recent common ancestor in each"
        )
    return AncestralPosterior(
        named, np.divide(held, count), sums / np.reshape(used, (-1, 1, 1)), count
    )


def ancestral_posterior(
    paths: Sequence[PathLike],
    data: Data,
    model: AnyModel,
    *,
    clades: Sequence[Iterable[str]] | None = None,
    outgroup: Iterable[str] = (),
    burn_in: float | None = None,
    samples: int = defaults.ANCESTRAL_SAMPLES,
) -> AncestralPosterior:
    """Return the states of ancestors, averaged over about `samples` trees and their parameters.

    `paths` are a tree file for each run, and `model` is the one that the runs had. By default each
    clade of the majority-rule consensus is averaged over the trees that have it. Given `clades`
    stand for their taxa's most recent common ancestor in every tree. Unrooted trees are rooted on
    the first taxon of the `outgroup`, or else on the first of all.

    >>> data, model = jp.read_matrix("morphology.nex"), jp.model("MK+ASC")
    >>> _ = jp.run_mcmc(data, model, out="mk", generations=2000, seed=1)
    >>> found = jp.ancestral_posterior(["mk.run1.t"], data, model, clades=[data.taxa[1:]])
    >>> found.probabilities.shape[:2], float(found.support[0])
    ((1, 15), 1.0)
    """
    paths = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    sampled = read_sampled(paths, burn_in, samples)
    tips = find_outgroup(sampled.trees[0].taxa, outgroup)
    if tips and sampled.is_rooted:
        raise InputError(f"time trees keep their roots, so they take no {option('--outgroup')}")
    wanted = clades or list(
        consensus_clades(consensus_of(sampled, tips), sampled.is_rooted).values()
    )
    return average_states(sampled, matrix_of(data), model, wanted, tips, bool(clades))
