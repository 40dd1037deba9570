"""The choices that define a parsimony score, and how steps become that score."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxphylo.characters.alphabets import GAP, MISSING
from jaxphylo.characters.hierarchy import hierarchy_of
from jaxphylo.characters.matrix import Matrix, cells, state_flags
from jaxphylo.parsimony import profiles
from jaxphylo.patterns.blocks import block_stacks, step_values
from jaxphylo.patterns.bounds import score_bounds
from jaxphylo.patterns.treatment import ON_HIERARCHY, UNORDERED, Treated, check_treatment, treat
from jaxphylo.runtime import caching
from jaxphylo.runtime.errors import InputError, listing, warn

_MOST_EXTRAPOLATION = 5  # TNT's limit


class Scoring(NamedTuple):
    """As the arguments of `parsimony_score`."""

    gaps: str | None = None
    concavity: float | None = None
    extended: float | None = None
    profile: bool = False
    alpha: float | None = None

    def checked(self, own_concavity: float | None) -> "Scoring":
        """Return it with the matrix's own concavity, unless one is given."""
        check_treatment(self.gaps)
        concavity = own_concavity if self.concavity is None else self.concavity
        if concavity is not None and not 0 < concavity < np.inf:
            raise InputError(f"the concavity must be a number above 0, not {concavity}")
        if self.extended is not None and (concavity is None or not 0 <= self.extended <= 1):
            raise InputError("extended implied weights need a concavity, and a ratio from 0 to 1")
        if self.alpha is not None and (self.gaps != "hsj" or not 0 <= self.alpha <= 1):
            raise InputError("alpha is for gaps as 'hsj', and lies from 0 to 1")
        if self.gaps in ON_HIERARCHY and concavity is not None:
            raise InputError(f"{self.gaps} scores whole blocks, so it takes no implied weights")
        if self.profile and (concavity is not None or self.gaps not in (None, "missing")):
            raise InputError("profile parsimony takes gaps as missing, and no implied weights")
        return self._replace(concavity=concavity, gaps="missing" if self.profile else self.gaps)


def _for_profiles(plain: Treated) -> Treated:
    """Ambiguous cells, and states seen only once, become unknown."""
    source, active = plain.data.source, plain.weights > 0
    if (others := np.flatnonzero(active & (plain.types != UNORDERED))).size:
        numbers = listing([str(i + 1) for i in others])
        raise InputError(
            f"{source}: profile parsimony needs unordered characters, unlike {numbers}"
        )
    single = np.where(np.bitwise_count(plain.states) == 1, plain.states, np.uint64(0))
    bits = np.arange(int(plain.universe.max()).bit_length(), dtype=np.uint64)
    counts = sum(state_flags(row, bits) * 1 for row in single) * active[:, None]
    kept = ((counts > 1) * np.uint64(1) << bits).sum(axis=1, dtype=np.uint64)
    shown = [tuple(sorted(row[row > 1].tolist())) for row in counts]
    if sampled := [str(i + 1) for i, own in enumerate(shown) if not profiles.is_exact(own)]:
        warn(f"{source}: the profile of character {listing(sampled)} is estimated by sampling")
    tables = {own: profiles.lost_bits(own, len(single)) for own in set(shown)}
    universe = np.maximum(kept, np.uint64(1))
    states = np.where(single & kept != 0, single, universe)
    costs = np.stack([tables[own] for own in shown])
    return dataclasses.replace(plain, states=states, universe=universe, profiles=costs)


@caching.for_each_precision
def treated_for(data: Matrix, scoring: Scoring) -> Treated:
    """The scoring must have been checked."""
    if scoring.gaps in ON_HIERARCHY:
        alpha = None if scoring.gaps == "xform" else 1 if scoring.alpha is None else scoring.alpha
        values, blocks = step_values(hierarchy_of(data), alpha), block_stacks(data, alpha)
        return dataclasses.replace(treat(data, "missing"), blocks=blocks, block_steps=values)
    plain = treat(data, scoring.gaps)
    if scoring.profile:
        return _for_profiles(plain)
    if scoring.concavity is None:
        return plain
    # Goloboff (2014): unseen cells would have shown homoplasy too, in this ratio.
    unseen = np.isin(cells(data), np.array([GAP, MISSING], np.uint64)).sum(axis=0)
    factors = 1 + (scoring.extended or 0) * unseen / np.maximum(len(data.taxa) - unseen, 1)
    own = scoring.concavity / np.minimum(factors, _MOST_EXTRAPOLATION)
    return dataclasses.replace(plain, implied=np.stack([own, (1 + own) / (1 + scoring.concavity)]))


def implied_costs(lengths: Array, least: ArrayLike, concavity: ArrayLike) -> Array:
    """Homoplasy h costs h / (h + k) (Goloboff 1993)."""
    homoplasy = jnp.maximum(lengths - least, 0)
    return jnp.where(homoplasy == jnp.inf, 1, homoplasy / (homoplasy + concavity))


def costs_of(lengths: Array, treated: Treated) -> Array:
    """Return what each character's steps and extra regions cost, before its weight."""
    if treated.implied is not None:
        concavities, scales = treated.implied
        return scales * implied_costs(lengths, score_bounds(treated)[0], concavities)
    if treated.profiles is None:
        return lengths
    found = jnp.asarray(treated.profiles)[np.arange(len(lengths)), lengths.astype(int)]
    return jnp.where(jnp.isnan(lengths), jnp.nan, found)
