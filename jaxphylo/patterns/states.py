"""Data from an array of states, which may be traced. Each site is a pattern of its own."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxphylo import kernels
from jaxphylo.characters.alphabets import DEFAULT_SYMBOLS, SEQUENCE_STATES
from jaxphylo.characters.codons import codon_frequencies
from jaxphylo.kernels.inputs import ALPHABET_MULTIPLE, Screen
from jaxphylo.models.checks import check_model
from jaxphylo.models.choice import LEAST_FREQUENCY
from jaxphylo.models.model import AnyModel, Model, fixed_states, substitution_of
from jaxphylo.patterns.ascertainment import is_observable
from jaxphylo.patterns.cells import Cells
from jaxphylo.patterns.packing import CHUNK
from jaxphylo.patterns.prepared import Characterwise, DataShape, Observed, Prepared, layout_of
from jaxphylo.patterns.screen import pack_flags
from jaxphylo.patterns.sites import Needs, Patterns, probes_for
from jaxphylo.patterns.treatment import TREATMENTS
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.tree import is_concrete


def states_under(model: Model, given: int | None) -> int:
    """Return the number of states. MK and ORDERED take the `given` one, or 2."""
    if model.site_frequencies:
        raise InputError(
            f"model {model.spelling} has frequencies for the sites of one alignment, so it suits "
            "no other; use the mixture that they came from"
        )
    count = fixed_states(model) or (2 if given is None else given)
    is_possible = substitution_of(model).coding or 2 <= count <= len(DEFAULT_SYMBOLS)
    if given not in (None, count) or not is_possible:
        raise InputError(f"model {model.spelling} cannot have {given} states")
    return count


def _patterns(codes: Array, weights: Array, count: int, needs: Needs) -> Patterns:
    ordered = needs.ordered and count > 2
    probes = probes_for(len(codes), count, ordered, needs)
    codes, first = jnp.hstack([probes.codes.astype(np.uint8), codes]), len(probes.factors)
    used = codes.shape[1]
    spare = kernels.default().padded_sites(used) - used
    codes = jnp.pad(codes, ((0, 0), (0, spare)))
    allowed = probes.allowed[: max(count, probes.codes.max(initial=0) + 1)]
    alphabet = np.pad(allowed.T, ((0, 0), (0, -len(allowed) % ALPHABET_MULTIPLE))).astype(float)
    constant = (
        jnp.asarray(allowed)[codes].all(axis=0).T
        if first
        else (codes[None] == jnp.arange(count, dtype=jnp.uint8)[:, None, None]).all(axis=1)
    )
    spans = np.full(len(codes), len(allowed), np.int32)
    weights = jnp.pad(weights, (first, spare))
    fields = (codes, alphabet, spans, weights, constant, probes.factors, np.int32(used))
    return Patterns(*(jnp.asarray(x)[None] for x in fields), None, ordered, (0,))  # type: ignore[call-arg, arg-type]


def _screen(codes: Array, count: int) -> Screen:
    taxa, sites = codes.shape
    padded = jnp.pad(codes, ((0, 0), (0, -sites % CHUNK)))
    flags = padded[:, None] == jnp.arange(count, dtype=jnp.uint8)[None, :, None]
    planes = pack_flags(flags.reshape(taxa * count, -1))
    tips = (
        planes.reshape(len(planes), taxa, count, -1)
        .swapaxes(0, 1)
        .reshape(taxa, len(planes) * count, -1)
    )
    levels = pack_flags(jnp.ones((1, sites), bool))
    return Screen(tips, jnp.full(len(planes), count, jnp.int32), levels, jnp.ones(1), count)


def _cells(flags: Bool[Array, "taxa states sites"], weights: Array) -> Cells:
    (taxa, count, sites), shown = flags.shape, flags.sum(axis=0)
    bounds = jnp.stack([(shown > 0).sum(axis=0) - 1, taxa - shown.max(axis=0)]).astype(float)
    tips = jnp.packbits(jnp.pad(flags, ((0, 0), (1, 0), (0, 0))), axis=1, bitorder="little")
    return Cells(tips, 1 - jnp.eye(count)[None], jnp.zeros(sites, jnp.int32), weights, bounds, None)


def _frequencies(counts: Array, needs: Needs) -> Float[Array, "states"] | None:
    if needs.coding:
        return codon_frequencies(counts, needs.coding)
    if needs.kind not in SEQUENCE_STATES:
        return None
    shares = jnp.maximum(counts / counts.sum(), LEAST_FREQUENCY)
    return shares / shares.sum()


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _prepared(
    states: Array, taxa: tuple[str, ...], count: int, layout: DataShape, back_end: str
) -> Prepared:
    if states.ndim > 2:
        return jax.vmap(lambda own: _prepared(own, taxa, count, layout, back_end))(states)
    (needs,), codes = layout.needs, jnp.clip(states, 0, count - 1).astype(jnp.uint8)
    weights = counted = jnp.where((states == codes).all(axis=0), 1.0, jnp.nan).astype(float)
    if needs.variable_only:
        if_constant = jnp.nan if needs.kind in SEQUENCE_STATES else 0
        is_kept = is_observable(codes, count, needs.ordered, needs.informative_only)
        counted *= jnp.where(is_kept, 1, if_constant)
    stack = _patterns(codes, counted, count, needs)
    places = stack.probes.shape[1] + jnp.arange(len(weights), dtype=jnp.int32)
    flags = codes[:, None] == jnp.arange(count, dtype=jnp.uint8)[None, :, None]
    return Prepared(
        Observed((stack,), jnp.full(1, len(weights), float)),
        Characterwise(places, counted),
        (_frequencies(flags.sum(axis=(0, 2)).astype(float), needs),),
        _screen(codes, count),
        None if needs.coding else dict.fromkeys(("", *TREATMENTS), _cells(flags, weights)),
        taxa,
        layout,
    )


def prepare_states(
    states: Int[ArrayLike, "*loci taxa sites"],
    taxa: Sequence[str],
    model: AnyModel,
    *,
    state_count: int | None = None,
) -> Prepared:
    """Return data as `prepare` does, from states such as `simulate_states` gives, also in `jit`.

    `state_count` is for MK and ORDERED. It holds for every character, and defaults to 2.
    A traced state that is out of range makes the likelihood NaN. There is none for missing data.

    >>> tree, model = jp.random_trees(jax.random.key(0), list("abcdef"), 1)[0], jp.model("K80{4}")
    >>> def score(key):
    ...     states = jp.simulate_states(key, tree, model, 100)
    ...     return jp.log_likelihood(tree, jp.prepare_states(states, tree.taxa, model), model)
    >>> jax.vmap(score)(jax.random.split(jax.random.key(1), 50)).shape
    (50,)
    """
    if not isinstance(model, Model) or model.dependence is not None:
        raise InputError("prepare_states takes a model without parts or dependent characters")
    check_model(model, batched=True)
    states, taxa = states if isinstance(states, jax.Array) else np.asarray(states), tuple(taxa)
    if states.ndim < 2 or states.shape[-2] != len(taxa) or not states.shape[-1]:
        raise InputError(
            f"`states` must be of shape ({len(taxa)}, sites), a row for each taxon, "
            f"not {states.shape}"
        )
    if not jnp.issubdtype(states.dtype, jnp.integer):
        raise InputError(f"`states` must be whole numbers, not {states.dtype}")
    if len(set(taxa)) < len(taxa):
        raise InputError("`taxa` has a name twice")
    count = states_under(model, state_count)
    if is_concrete(states):
        values = np.asarray(states)
        if (wrong := values[(values < 0) | (values >= count)]).size:
            hint = "" if fixed_states(model) else "; `state_count` sets their number"
            raise InputError(f"`states` holds {wrong[0]}, but they must be 0 to {count - 1}{hint}")
    return _prepared(states, taxa, count, layout_of(model), kernels.name())
