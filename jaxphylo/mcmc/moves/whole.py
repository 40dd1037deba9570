"""Moves that change every partial: the tree's length, and the model's parameters."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxphylo.mcmc.moves.base import Counter, Move, pytree
from jaxphylo.mcmc.moves.part_rates import PartRateSteps
from jaxphylo.mcmc.moves.quartet import bactrian
from jaxphylo.models.columns import marked
from jaxphylo.models.free import directions, part_from_free, part_to_free
from jaxphylo.models.model import Model
from jaxphylo.models.stacked import StackedModel
from jaxphylo.posterior.state import Outcome, State, gains
from jaxphylo.posterior.target import Target
from jaxphylo.posterior.turn import Proposal, Turn, metropolis_hastings
from jaxphylo.runtime.arrays import AnyArray, over_rows, select
from jaxphylo.trees.half_edges import HalfEdges, at


def _offset(turn: Turn, count: int) -> Array:
    """A sweep starts anywhere in its round, so that a short one still reaches everything."""
    return (turn.uniforms[0] * count).astype(jnp.int32)


@pytree()
class Stretches(Move):
    """Multiply every branch. Three taxa have no quartet, so there it multiplies single ones too."""

    generations: int

    @property
    def counters(self) -> tuple[Counter, ...]:
        return Counter("tree_length", 1), Counter("branch", 1, 0.3)

    def width(self, taxa: int) -> int:
        return 4

    def propose(self, chain: State, turn: Turn, generation: Array, u: Array) -> Proposal:
        mate, lengths = chain.edges
        single = (u[1] < 0.8) if len(turn.target.taxa) == 3 else np.False_
        log_factor = jnp.where(single, turn.steps[1], turn.steps[0]) * bactrian(u[0])
        tip = (u[2] * 3).astype(jnp.int32)
        scaled = ~single | (jnp.arange(len(mate)) == tip) | (mate == tip)
        edges = HalfEdges(mate, jnp.where(scaled, lengths * jnp.exp(log_factor), lengths))
        count = jnp.where(single, 1, turn.target.branches)
        log_ratio = log_factor * count + turn.log_prior_ratio(edges, chain.edges)
        return Proposal(chain._replace(edges=edges, totals=turn.totals(edges)), log_ratio, single)


def part_at(target: Target, part: Model, here: Array, there: Array) -> tuple[Model, Array]:
    """Return a part's model at other free coordinates, and the log ratio of their densities."""

    def at_point(point: Array) -> tuple[Model, Array]:
        moved, log_jacobian = part_from_free(part, point)
        return moved, target.log_part_prior(moved) + log_jacobian

    both, log_densities = jax.vmap(at_point)(jnp.stack([here, there]))
    return jax.tree.map(lambda leaf: leaf[1], both), log_densities[1] - log_densities[0]


@pytree()
class ParameterSteps(Move):
    """Step each part's parameters along one direction after another, in their free coordinates.

    Given the tree the parts are independent, so each proposes and accepts on its own. A generation
    counts as accepted if any does, and has the largest of their ratios. Of parts that share
    parameters one proposes, at random, and all of them decide.
    """

    generations: int
    names: tuple[str, ...]  # by group, then part, then direction
    parts: int
    circles: tuple[tuple[int, ...], ...] = ()  # the parts with free parameters, where any share
    reach = "model"

    @classmethod
    def of(cls, model: StackedModel) -> "ParameterSteps":
        names = tuple(
            marked(name, [part]) if model.parts > 1 else name
            for group, members in zip(model.groups, model.members, strict=True)
            for part in members
            for name, _ in directions(group)
        )
        most, labels = max(len(directions(group)) for group in model.groups), model.circles()
        if len(set(labels)) == model.parts:
            return cls(most, names, model.parts)
        pairs = zip(model.groups, model.members, strict=True)
        free = sorted(part for group, members in pairs if directions(group) for part in members)
        circles = (tuple(part for part in free if labels[part] == label) for label in set(labels))
        kept = tuple(filter(None, circles))
        return cls(most * max(map(len, kept)), names, model.parts, kept)

    def _proposers(self, u: Array) -> Array:
        chosen = [at(jnp.array(own), (u * len(own)).astype(jnp.int32)) for own in self.circles]
        return jnp.isin(jnp.arange(self.parts), jnp.stack(chosen))

    @property
    def counters(self) -> tuple[Counter, ...]:
        return tuple(Counter(name).for_one_of(self.parts) for name in self.names)

    def width(self, taxa: int) -> int:
        return 2 * self.parts + bool(self.circles)

    def sweep(self, chain: State, turn: Turn) -> tuple[State, Outcome]:
        members = list(map(np.array, chain.model.members))
        axes = [np.array([axis for _, axis in directions(group)]) for group in chain.model.groups]
        ends = np.cumsum([len(own) * len(parts) for own, parts in zip(axes, members, strict=True)])
        steps = jnp.split(turn.steps, ends[:-1])
        moving = [number for number, own in enumerate(axes) if len(own)]
        together = np.equal.outer(*[chain.model.circles()] * 2)

        def shifted(part: Model, step: Array) -> tuple[Model, Array]:
            here = part_to_free(part)
            return part_at(turn.target, part, here, here + step)

        def step(i: Array, u: Array, state: tuple) -> tuple:
            model, old, outcome = state
            groups, log_ratios, chosen = list(model.groups), jnp.full(self.parts, -jnp.inf), {}
            for g in moving:
                chosen[g] = (i + _offset(turn, len(axes[g]))) % len(axes[g])
                sizes = at(steps[g].reshape(-1, len(axes[g])).T, chosen[g]) * bactrian(
                    u[members[g]]
                )
                shifts = sizes[:, None] * at(jnp.asarray(axes[g]), chosen[g])[None]
                groups[g], ratios = over_rows(shifted, groups[g], shifts)
                log_ratios = ratios if len(groups) == 1 else log_ratios.at[members[g]].set(ratios)
            proposes: AnyArray = np.ones(self.parts, bool)
            if self.circles:
                proposes = self._proposers(u[self.parts])
                for g in moving:
                    groups[g] = select(proposes[members[g]], groups[g], model.groups[g])
            stacks = turn.target.stacks(dataclasses.replace(model, groups=tuple(groups)))
            totals = turn.totals(chain.edges, stacks)
            gain = gains(totals, old)
            if self.circles:
                gain = jnp.where(together, gain[None], 0).sum(axis=1)
                log_ratios = jnp.where(proposes, log_ratios, -jnp.inf)
            accept, log_ratios = metropolis_hastings(log_ratios, gain, turn.beta, u[-self.parts :])
            tried: list[Array] = []
            for g in moving:
                groups[g] = select(accept[members[g]], groups[g], model.groups[g])
                is_chosen = (jnp.arange(len(axes[g])) == chosen[g])[None]
                flags = is_chosen & proposes[members[g], None], accept[members[g], None]
                tried.append(jnp.stack(jnp.broadcast_arrays(*flags)).reshape(2, -1))
            if self.circles:
                accept = (together & accept[None]).any(axis=1)
            outcome = outcome.noting(i, *jnp.concatenate(tried, axis=1), log_ratios.max())
            return (
                dataclasses.replace(model, groups=tuple(groups)),
                select(accept, totals, old),
                outcome,
            )

        start = (chain.model, chain.totals, self.blank())
        model, totals, outcome = turn.loop(step, self.rows(turn), start, is_short=True)
        partials = turn.backend.forget(chain.partials, outcome.accepted.any())
        return chain._replace(model=model, totals=totals, partials=partials), outcome


def parameter_moves(model: StackedModel) -> list[Move]:
    moves = [PartRateSteps.of(model), ParameterSteps.of(model)]
    return [move for move in moves if move.generations]
