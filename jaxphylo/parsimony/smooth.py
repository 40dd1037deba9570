"""A smooth relaxation of parsimony."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxphylo import kernels
from jaxphylo.characters.alphabets import GAP, MISSING
from jaxphylo.characters.matrix import (
    Data,
    cells,
    in_taxon_order,
    state_flags,
    taxon_order,
)
from jaxphylo.patterns.treatment import GAP_STATE, Treated, treat
from jaxphylo.runtime.errors import InputError
from jaxphylo.runtime.varying import vary_like
from jaxphylo.trees.tree import Tree, any_polytomy, has_polytomy, is_concrete

_FORBIDDEN = 1e6  # stands for an infinite cost, whose gradient would be NaN


def _tables(treated: Treated, states: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Return tips [taxa, characters, states] and costs [characters, states, states]."""
    named = int(np.bitwise_or.reduce(treated.universe))
    gap = [GAP_STATE] * (named >> GAP_STATE)
    needed = (named & (1 << GAP_STATE) - 1).bit_length() + len(gap)
    if states is not None and states < needed:
        raise InputError(f"{treated.data.source} has {needed} states, not {states}")
    bits = [*range((states or needed) - len(gap)), *gap]
    table = cells(treated.data)
    unknown = table >= np.uint64(MISSING if gap else GAP)
    # A cell allows the states that it names even if no other taxon has them: costs may favour one.
    tips = state_flags(treated.states | table & np.uint64((1 << GAP_STATE) - 1), bits)
    tips |= unknown[..., None]
    costs = np.tile(1 - np.eye(len(bits)), (len(treated.types), 1, 1))
    for character in np.flatnonzero(treated.types):
        own = [bits.index(state) for state in treated.state_list(character)]
        costs[character] = _FORBIDDEN
        costs[character][np.ix_(own, own)] = treated.costs(character)
    return tips.astype(float), costs


def smooth_parsimony(
    trees: Tree,
    data: Data,
    temperature: ArrayLike,
    gaps: str = "missing",
    *,
    costs: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    tips: ArrayLike | None = None,
) -> Float[Array, "*trees"]:
    """Return Sankoff's score with each minimum softened to -T log(sum(exp(-x / T))).

    It tends to the exact score as the temperature T falls to 0, and is differentiable in T and in:
    `costs` [states, states] or [characters, states, states], from ancestor to descendant, which
    replace the matrix's own; `weights` [characters], which multiply its own; and `tips`
    [taxa, characters, states], the probability of each state, which replace its cells. A tip's
    cost is the expectation over its states, so soft tips keep their gradient at any temperature.

    `gaps` is "missing" or "state" (the last state). Costs given here see the root as a node.

    >>> data = jp.read_matrix("dna.fasta")
    >>> tree = jp.read_trees("trees.nwk", data.taxa)[0]
    >>> round(float(jp.smooth_parsimony(tree, data, 1e-3))), int(jp.parsimony_score(tree, data))
    (434, 434)
    """
    if gaps not in ("missing", "state"):
        raise InputError(f"smooth parsimony treats gaps as 'missing' or 'state', not {gaps!r}")
    if is_concrete(temperature) and not np.all(np.asarray(temperature) > 0):
        raise InputError(f"the temperature must be above 0, not {temperature}")
    if any_polytomy(trees):
        raise InputError("smooth parsimony takes fully resolved trees, and one has a polytomy")
    taxa, heat = len(trees.taxa), jnp.asarray(temperature, float)
    treated = treat(in_taxon_order(data, trees.taxa), gaps)
    given = next((jnp.shape(array)[-1] for array in (costs, tips) if array is not None), None)
    allowed, own_costs = _tables(treated, given)
    rooted = (own_costs != own_costs.swapaxes(1, 2)).any(axis=(1, 2)) | (costs is not None)
    steps = jnp.asarray(own_costs if costs is None else costs, float)
    for name, array, shapes in (
        ("costs", costs, (own_costs.shape, own_costs.shape[1:])),
        ("weights", weights, (own_costs.shape[:1],)),
        ("tips", tips, (allowed.shape,)),
    ):
        if array is not None and jnp.shape(array) not in shapes:
            raise InputError(f"{name} must have shape {shapes[-1]}, not {jnp.shape(array)}")
    steps = jnp.broadcast_to(jnp.minimum(steps, _FORBIDDEN), own_costs.shape)
    scale = jnp.asarray(treated.weights) * (1 if weights is None else jnp.asarray(weights))

    def soft_minimum(values: Array) -> Array:
        return -heat * jax.nn.logsumexp(-values / heat, axis=-1)

    def send(below: Array) -> Array:
        return soft_minimum(steps + below[:, None, :])

    if tips is None:
        from_tips = jax.vmap(send)(_FORBIDDEN * (1 - jnp.asarray(allowed)))
    else:
        shares = jnp.asarray(tips, float)[np.array(taxon_order(data, trees.taxa))]
        from_tips = (steps[None] * shares[:, :, None, :]).sum(axis=-1)

    def score(tree: Tree) -> Array:
        def join(sent: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
            node, pair = row
            below = sent[pair].sum(axis=0)
            passes = (node == 2 * taxa - 2) | ((node == 2 * taxa - 3) & ~rooted[:, None])
            return sent.at[node].set(jnp.where(passes, below, send(below))), None

        start = vary_like(jnp.concatenate([from_tips, jnp.zeros_like(from_tips[1:])]), tree)
        sent, _ = jax.lax.scan(join, start, (taxa + jnp.arange(taxa - 1), tree.children))
        unusable = has_polytomy(tree) | ~(heat > 0).all()
        return jnp.where(unusable, jnp.nan, (scale * soft_minimum(sent[-1])).sum())

    return kernels.map_trees(score, trees, kernels.group_size(8 * allowed.size, portable_cpu=1))
