"""Parsimony scores of trees."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxphylo import kernels
from jaxphylo.characters.matrix import Data, Matrix, in_taxon_order, matrix_of, taxon_order
from jaxphylo.kernels import Backend
from jaxphylo.parsimony.scoring import Scoring, costs_of, implied_costs, treated_for
from jaxphylo.patterns.bounds import score_bounds
from jaxphylo.patterns.cells import Cells
from jaxphylo.patterns.packing import Packed, pack, to_words, weight_levels
from jaxphylo.patterns.prepared import Prepared
from jaxphylo.patterns.treatment import ON_HIERARCHY, Treated
from jaxphylo.runtime import native_code
from jaxphylo.runtime.display import shown_in_notebooks
from jaxphylo.runtime.types import PyTree
from jaxphylo.trees.tree import Tree, any_polytomy, has_polytomy, merged_nodes

MOST_LEVELS = 8  # beyond this many weights, unpacking each character is the cheaper way


@shown_in_notebooks
class ParsimonyDetails(NamedTuple):
    """A tree's score, character by character in the file's order. Excluded ones are 0."""

    scores: Float[Array, "*trees characters"]
    """Weighted, so that they sum to `parsimony_score`."""
    steps: Float[Array, "*trees characters"]
    extra_regions: Float[Array, "*trees characters"]
    least: Float[Array, "characters"]
    """The least and the most that steps and extra regions can add up to on any tree."""
    most: Float[Array, "characters"]
    consistency_index: Float[Array, "*trees"]
    retention_index: Float[Array, "*trees"]


def _less_one(counter: Array) -> Array:
    """Subtract 1 from each binary counter [digits, ...] that is not 0."""
    borrow, digits = functools.reduce(jnp.bitwise_or, counter), []
    for digit in counter:
        digits.append(digit ^ borrow)
        borrow &= ~digit
    return jnp.stack(digits)


def _counters(k: Backend, children: Array, packed: Packed) -> Array:
    assert packed.planes is not None
    steps, regions = k.count_changes(children, packed.planes)
    return jnp.stack([steps, _less_one(regions) & to_words(packed.leads)[None]])


def _flags(children: Array, collapsed: Array | None) -> Array:
    return jnp.zeros(len(children) - 1, bool) if collapsed is None else collapsed


def _stepped(k: Backend, children: Array, packed: Packed, collapsed: Array | None = None) -> Array:
    assert packed.stepped is not None
    steps, regions = k.sankoff(children, packed.stepped, _flags(children, collapsed))
    return jnp.stack([steps, jnp.maximum(regions - 1, 0)])


def character_counts(
    k: Backend, children: Array, treated: Treated, collapsed: Array | None = None
) -> Float[Array, "2 characters"]:
    """Return each character's steps and extra regions. A block's cost counts as its top's steps."""
    packed, counts = pack(treated, collapsed is not None), jnp.zeros((2, len(treated.weights)))
    if packed.planes is not None:
        counters = _counters(k, children, packed)
        bits = counters[..., None] >> np.arange(32, dtype=np.uint32).reshape(1, 1, 1, 1, 32) & 1
        columns = functools.reduce(jnp.add, (bits[:, d] << d for d in range(bits.shape[1])))
        columns = columns.reshape(2, -1)[:, : len(packed.characters)].astype(float)
        if packed.leads.all():
            place = np.full(len(treated.weights), len(packed.characters))
            place[packed.characters] = np.arange(len(packed.characters))
            counts = jnp.pad(columns, ((0, 0), (0, 1)))[:, place]
        else:
            counts = counts.at[:, packed.characters].add(columns)
    if packed.stepped is not None:
        stepped = _stepped(k, children, packed, collapsed)
        counts = counts.at[:, packed.stepped_characters].set(stepped)
    for blocks, tops in treated.blocks:
        cost = functools.partial(k.block_cost, children, collapsed=_flags(children, collapsed))
        counts = counts.at[0, tops].set(jax.vmap(cost)(blocks))
    return counts


def character_scores(counts: Array, treated: Treated) -> Array:
    return costs_of(counts.sum(axis=0), treated) * treated.weights


def tree_score(
    k: Backend, children: Array, treated: Treated, collapsed: Array | None = None
) -> Array:
    packed = pack(treated)
    values, levels = weight_levels(treated.weights[packed.characters])
    is_plain = treated.is_linear and not treated.blocks and collapsed is None
    if not is_plain or len(values) > MOST_LEVELS or packed.planes is None:
        return character_scores(character_counts(k, children, treated, collapsed), treated).sum()
    masks = to_words(np.stack([levels, levels & packed.leads], axis=1))
    total = (k.total_changes(children, packed.planes, masks).astype(float) * values).sum()
    if packed.stepped is not None:
        weights = treated.weights[packed.stepped_characters]
        total += (_stepped(k, children, packed).sum(axis=0) * weights).sum()
    return total


def score_trees(
    treated: Treated, details: bool, polytomies: bool, trees: Tree
) -> Array | ParsimonyDetails:
    group = kernels.group_size(8 * treated.states.size, portable_cpu=1)
    if kernels.name() != "portable" and not (polytomies or treated.blocks):
        group = 1 << 30  # they keep little for a tree but the result

    def one(k: Backend, tree: Tree) -> PyTree:
        collapsed, unfit = (merged_nodes(tree), False) if polytomies else (None, has_polytomy(tree))
        if not details:
            return jnp.where(unfit, jnp.nan, tree_score(k, tree.children, treated, collapsed))
        counts = jnp.where(unfit, jnp.nan, character_counts(k, tree.children, treated, collapsed))
        length = (counts.sum(axis=0) * treated.weights * treated.alone).sum()
        return character_scores(counts, treated), *counts, length

    found = kernels.run(lambda k, t: kernels.map_trees(functools.partial(one, k), t, group), trees)
    return _details(found, score_bounds(treated), treated.weights) if details else found


@functools.partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _score(
    trees: Tree, data: Matrix, scoring: Scoring, details: bool, polytomies: bool, back_end: str
) -> Array | ParsimonyDetails:
    return score_trees(treated_for(data, scoring), details, polytomies, trees)


def _details(found: tuple, bounds: Any, weights: Any) -> ParsimonyDetails:
    scores, steps, regions, length = found
    shortest, longest = (jnp.asarray((bound * weights).sum()) for bound in bounds)
    consistency = jnp.where(length == 0, 1, shortest / length)
    retention = jnp.where(
        longest > shortest, (longest - length) / (longest - shortest), 1 + 0 * length
    )
    least, most = map(jnp.asarray, bounds)
    return ParsimonyDetails(scores, steps, regions, least, most, consistency, retention)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _score_cells(
    trees: Tree, cells: Cells, concavity: float | None, details: bool, back_end: str
) -> Array | ParsimonyDetails:
    """The batch shapes of the trees and the loci broadcast."""

    def score(k: Backend, trees: Tree, cells: Cells, places: tuple) -> PyTree:
        tree, own = (
            jax.tree.map(lambda leaf, at=at: leaf[at], x)
            for x, at in zip((trees, cells), places, strict=True)
        )
        counts = own.counts(k, tree.children, merged_nodes(tree))
        lengths = counts.sum(axis=0)
        costs = lengths if concavity is None else implied_costs(lengths, own.bounds[0], concavity)
        scores, length = costs * own.weights, (lengths * own.weights).sum()
        found = (scores, *counts, length)
        return _details(found, own.bounds, own.weights) if details else scores.sum()

    shapes = (trees.shape, cells.weights.shape[:-1])
    if not (batch := np.broadcast_shapes(*shapes)):
        return kernels.run(score, trees, cells, ((), ()))
    places = tuple(
        tuple(np.broadcast_to(index, batch).ravel() for index in np.indices(shape))
        for shape in shapes
    )
    cell_bytes = 8 * len(trees.taxa) * cells.costs.shape[-1] * cells.weights.shape[-1]
    group = kernels.group_size(cell_bytes, portable_cpu=1)
    found = kernels.run(
        lambda k, *x: kernels.map_in_groups(functools.partial(score, k, *x), places, group),
        trees,
        cells,
    )
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), found)


def _checked_score(
    trees: Tree, data: Data, scoring: Scoring, polytomies: bool, details: bool
) -> Array | ParsimonyDetails:
    is_plain = (
        scoring == Scoring(scoring.gaps, scoring.concavity) and scoring.gaps not in ON_HIERARCHY
    )
    if is_plain and isinstance(data, Prepared) and data.cells and (data.shape or not data.matrices):
        concavity = scoring.checked(data.cells[""].concavity).concavity
        cells, rows = data.cells[scoring.gaps or ""], np.array(taxon_order(data, trees.taxa))
        cells = dataclasses.replace(cells, tips=cells.tips[..., rows, :, :])
        return _score_cells(trees, cells, concavity, details, native_code.requested())
    scoring, data = scoring.checked(matrix_of(data).concavity), in_taxon_order(data, trees.taxa)
    polytomies = polytomies or any_polytomy(trees)
    return _score(trees, data, scoring, details, polytomies, native_code.requested())


def parsimony_score(
    trees: Tree,
    data: Data,
    gaps: str | None = None,
    *,
    concavity: float | None = None,
    extended: float | None = None,
    profile: bool = False,
    alpha: float | None = None,
    polytomies: bool = False,
) -> Float[Array, "*trees"]:
    """Return each tree's score, under the matrix's weights, exclusions and character types.

    `gaps` is "inapplicable" (Brazeau et al. 2019), "missing" or "state"; the default is the first
    for standard characters and the second for sequences. On a matrix `with_hierarchy` it may be
    "xform", or "hsj", whose `alpha` is 1 unless given. Lower is better.

    `concavity` turns on implied weights, and `extended` corrects them for missing cells: it is the
    ratio of their homoplasy to the others', usually 0.5. `profile` turns on profile parsimony.

    Polytomies are hard. They take slower code, so traced trees get it only if `polytomies` is set,
    and otherwise score NaN.

    >>> data = jp.read_matrix("morphology.nex")
    >>> tree = jp.parse_trees(
    ...     "(Primus,Secundus,(Tertius,((Quartus,(Quintus,Sextus)),"
    ...     "(Septimus,(Octavus,(Nonus,Decimus))))));", data.taxa)[0]
    >>> [float(jp.parsimony_score(tree, data, gaps)) for gaps in ("inapplicable", "missing")]
    [24.0, 24.0]
    """
    scoring = Scoring(gaps, concavity, extended, profile, alpha)
    return _checked_score(trees, data, scoring, polytomies, False)  # type: ignore[return-value]


def parsimony_details(
    trees: Tree,
    data: Data,
    gaps: str | None = None,
    *,
    concavity: float | None = None,
    extended: float | None = None,
    profile: bool = False,
    alpha: float | None = None,
    polytomies: bool = False,
) -> ParsimonyDetails:
    """Return `parsimony_score` broken down by character, with the ensemble indices.

    A hierarchy's block counts as the steps of its first controller, and is left out of the indices.

    >>> data = jp.read_matrix("morphology.nex")
    >>> tree = jp.parse_trees(
    ...     "(Primus,Secundus,(Tertius,((Quartus,(Quintus,Sextus)),"
    ...     "(Septimus,(Octavus,(Nonus,Decimus))))));", data.taxa)[0]
    >>> found = jp.parsimony_details(tree, data)
    >>> float(found.steps[1]), float(found.extra_regions[1])  # of the tail's colour
    (2.0, 0.0)
    """
    scoring = Scoring(gaps, concavity, extended, profile, alpha)
    return _checked_score(trees, data, scoring, polytomies, True)  # type: ignore[return-value]
