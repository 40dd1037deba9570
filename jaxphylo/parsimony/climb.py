"""One search replicate, in JAX: a random-addition start, then rounds of perturbing and climbing.

A step cuts one branch and ranks every TBR reconnection with the Fitch screen. Where the screen is
not the criterion itself, the best candidate is then scored exactly.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxphylo.kernels import Backend, keeps_constraints
from jaxphylo.kernels.inputs import Climb, Screen
from jaxphylo.parsimony.score import MOST_LEVELS, character_counts, character_scores, tree_score
from jaxphylo.parsimony.scoring import costs_of
from jaxphylo.parsimony.sectors import SECTOR_TIPS, choose_sector, solve_sector
from jaxphylo.patterns.bounds import score_bounds
from jaxphylo.patterns.packing import pack, weight_levels
from jaxphylo.patterns.screen import (
    WEIGHT_BITS,
    ScreenColumns,
    add_taxa,
    make_screen,
    pack_flags,
    screen_columns,
    weight_grid,
)
from jaxphylo.patterns.treatment import Treated
from jaxphylo.trees.constraints import ResolvedConstraints, free_taxa, sides
from jaxphylo.trees.half_edges import at, branch_half_edges, reconnect, taxa_of

# Where a step is then scored exactly: by how many steps the screen may think too badly of it, and
# the most by which noise favours each of its ends, so that runners-up get their turn.
_SLACK, _NOISE = 1.0, 3.0
_STARTS_PER_SECTOR = 3
TAXA_FOR_SECTORS = 3 * SECTOR_TIPS  # below this, drift on the whole tree does as well


class Replicate(NamedTuple):
    mate: Int[Array, "half_edges"]
    best_mate: Int[Array, "half_edges"]
    best_score: Float[Array, ""]


class Phase(NamedTuple):
    """A pass cuts every branch once."""

    kept: float  # the share of characters that the ratchet keeps; 1 is the real criterion
    drift: float  # the mean number of steps by which a worse tree is still accepted
    passes: float
    sectors: float = 0  # how often sectors cover a large tree, before the passes


class Variant(NamedTuple):
    """What sets one replicate's problem apart. An array is empty where that does not apply."""

    repeats: Float[Array, "characters"]  # whole numbers that multiply the weights
    forbidden: Bool[Array, "taxa"]  # a side of a split that the tree must not have


NO_VARIANT = Variant(np.zeros(0), np.zeros(0, bool))  # type: ignore[arg-type]


@dataclasses.dataclass(eq=False)
class Criterion:
    treated: Treated
    constraints: ResolvedConstraints
    most_repeats: int = 0

    @functools.cached_property
    def columns(self) -> ScreenColumns:
        return screen_columns(self.treated)

    @functools.cached_property
    def grid(self) -> tuple[float, int, bool]:
        weights = np.outer(self.columns.weights, np.arange(1, max(self.most_repeats, 1) + 1))
        return weight_grid(weights.ravel())

    @property
    def screen_is_exact(self) -> bool:
        return self.columns.is_exact and self.grid[2] and self.treated.is_linear

    def score(self, k: Backend, mate: Array, variant: Variant = NO_VARIANT) -> Array:
        """It is infinite if a constraint is broken, which the screen only makes unlikely."""
        children = k.postorder(mate, jnp.int32(0))[0]
        if self.most_repeats:
            counts = character_counts(k, children, self.treated)
            score = (character_scores(counts, self.treated) * variant.repeats).sum()
        else:
            score = tree_score(k, children, self.treated)
        return jnp.where(self.allows(k, mate, variant) & ~jnp.isnan(score), score, jnp.inf)

    def allows(self, k: Backend, mate: Array, variant: Variant) -> Array | bool:
        if not self.constraints and not variant.forbidden.size:
            return True
        children = k.postorder(mate, jnp.int32(0))[0]
        allowed = keeps_constraints(
            k, children, jnp.asarray(sides(self.constraints, taxa_of(mate)), jnp.uint32)
        )
        if not variant.forbidden.size:
            return allowed
        split = jnp.stack([variant.forbidden, ~variant.forbidden], axis=1)[:, None]
        return allowed & ~keeps_constraints(k, children, split.astype(jnp.uint32))

    def screen(
        self,
        k: Backend,
        mate: Array | None,
        variant: Variant = NO_VARIANT,
        kept: Array | bool = True,
    ) -> tuple[Screen, Array]:
        """Return the screen, and the typical cost of one step on it."""
        characters, (unit, bits, _) = self.columns.characters, self.grid
        weights = jnp.asarray(self.columns.weights)
        if self.most_repeats:
            weights *= variant.repeats[characters]
        if not self.treated.is_linear and mate is not None:
            # What one more step would cost each character on this tree.
            counts = character_counts(k, k.postorder(mate, jnp.int32(0))[0], self.treated)
            lengths = jnp.maximum(counts.sum(axis=0), score_bounds(self.treated)[0])
            weights *= (costs_of(lengths + 1, self.treated) - costs_of(lengths, self.treated))[
                characters
            ]
            unit, bits = jnp.maximum(weights.max(), 1e-30) / (2**WEIGHT_BITS - 1), WEIGHT_BITS
        typical = jnp.maximum(weights.sum(), unit) / jnp.maximum((weights > 0).sum(), 1)
        multiples = jnp.round(weights / unit) * kept
        return make_screen(self.columns, multiples, unit, bits, self.constraints), typical

    def start(self, k: Backend, key: Array, variant: Variant) -> Array:
        taxa = len(self.treated.states)
        u = jax.random.uniform(key, (5 * taxa - 6,))
        screen, _ = self.screen(k, None, variant)
        order = jnp.argsort(u[:taxa] + free_taxa(self.constraints, taxa))
        return add_taxa(k, screen, order, u[taxa:] * screen.values[-1] / 2)

    def search_sectors(
        self, k: Backend, mate: Array, key: Array, variant: Variant, count: Array
    ) -> Array:
        screen, _ = self.screen(k, mate, variant)

        def visit(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            keys = jax.random.split(jax.random.fold_in(key, number), 1 + _STARTS_PER_SECTOR)
            sector = choose_sector(k, screen, state[0], keys[0], SECTOR_TIPS)

            def start(state: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
                mate, score = state
                rebuilt = solve_sector(k, sector, mate, key)
                exact = self.score(k, rebuilt, variant)
                return (jnp.where(exact <= score, rebuilt, mate), jnp.minimum(exact, score)), None

            return jax.lax.scan(start, state, keys[1:])[0]

        return jax.lax.fori_loop(0, count, visit, (mate, self.score(k, mate, variant)))[0]

    def run_phase(
        self, k: Backend, state: Replicate, key: Array, variant: Variant, phase: Phase
    ) -> Replicate:
        if (taxa := taxa_of(state.mate)) >= TAXA_FOR_SECTORS:
            key, own = jax.random.split(key)
            count = jnp.ceil(phase.sectors * taxa / SECTOR_TIPS).astype(int)
            state = state._replace(mate=self.search_sectors(k, state.mate, own, variant, count))
        half_edges = len(state.mate)
        branches, columns = half_edges // 2, len(self.columns.weights)
        u = jax.random.uniform(key, (2 * half_edges + 2 * branches + columns,))
        noise, shifts, luck, draws = jnp.split(u, np.cumsum([2 * half_edges, branches, branches]))
        screen, typical = self.screen(k, state.mate, variant, draws < phase.kept)
        checked = (phase.kept == 1) & (not self.screen_is_exact)
        spread = jnp.where(
            checked, _NOISE * typical, screen.values[-1] / 4
        )  # that only breaks ties
        climb = Climb(
            jnp.roll(branch_half_edges(state.mate), (shifts[0] * branches).astype(int)),
            (-phase.drift * typical * jnp.log1p(-luck)).astype(jnp.float32),
            (shifts * half_edges).astype(int),
            (-spread * noise).astype(jnp.float32),
            jnp.where(checked, _SLACK * typical, 0).astype(jnp.float32),
            jnp.asarray(checked),
            jnp.asarray(phase.passes * branches).astype(int),
            state.mate,
        )
        mate = self.climb(k, climb, screen, variant)
        score = self.score(k, mate, variant)
        better = score <= state.best_score
        return Replicate(
            mate, jnp.where(better, mate, state.best_mate), jnp.minimum(score, state.best_score)
        )

    def climb(self, k: Backend, climb: Climb, screen: Screen, variant: Variant) -> Array:
        """A back end's fused steps know only bit planes with a few weights, and no constraints."""
        packed, fused = pack(self.treated), k.fused_climb()
        values, levels = weight_levels(self.treated.weights[packed.characters])
        is_plain = self.treated.is_linear and not self.treated.blocks and packed.stepped is None
        is_free = not self.constraints and not variant.forbidden.size
        if not (fused and is_plain and is_free and packed.planes and len(values) <= MOST_LEVELS):
            return self.step_by_step(k, climb, screen, variant)
        if self.most_repeats:
            bits = np.arange(self.most_repeats.bit_length())
            digits = variant.repeats[packed.characters].astype(int)[None] >> bits[:, None] & 1
            levels = (levels[:, None] & (digits[None] > 0)).reshape(-1, levels.shape[1])
            values = np.outer(values, 2.0**bits).ravel()
        masks = [
            pack_flags(flags).swapaxes(0, 1) for flags in (levels, levels & packed.leads[None])
        ]
        return fused(climb, screen, packed.planes, jnp.stack(masks, axis=1), jnp.asarray(values))

    def step_by_step(self, k: Backend, climb: Climb, screen: Screen, variant: Variant) -> Array:
        half_edges, branches = len(climb.mate), len(climb.cuts)

        def step(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            mate, score = state
            cut = at(climb.cuts, i % branches)
            allowance = at(climb.allowances, (7 * i + i // branches) % branches)
            offset = at(climb.offsets, (i + i // branches) % branches)
            handicap = jax.lax.dynamic_slice(climb.handicaps, (offset,), (half_edges,))
            limit = allowance + climb.slack
            changes, targets = k.best_reconnections(screen, mate, cut, handicap, limit, 1, True)
            moved = reconnect(mate, cut, targets[0])
            moved = jnp.where(self.allows(k, moved, variant) | (score == jnp.inf), moved, mate)
            if self.screen_is_exact:
                return moved, score
            is_due = climb.checked & (changes[0] < jnp.inf)
            exact = jax.lax.cond(is_due, lambda: self.score(k, moved, variant), lambda: score)
            accept = exact <= score + allowance
            return jnp.where(accept, moved, mate), jnp.where(accept, exact, score)

        start = (climb.mate, self.score(k, climb.mate, variant))
        return jax.lax.fori_loop(0, climb.steps, step, start)[0]
