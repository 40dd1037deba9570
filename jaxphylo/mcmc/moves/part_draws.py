"""Draws of each part's own parameters, for data with many parts."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxphylo.mcmc.moves.base import Counter, pytree
from jaxphylo.mcmc.moves.joint import FREEDOM, JointDraws, MultivariateT
from jaxphylo.mcmc.moves.part_rates import sped_up
from jaxphylo.mcmc.moves.whole import part_at
from jaxphylo.models.free import part_size, part_to_free
from jaxphylo.models.model import Model, free_parameters
from jaxphylo.models.priors import PART_RATES
from jaxphylo.models.stacked import StackedModel
from jaxphylo.posterior.state import Outcome, State, gains
from jaxphylo.posterior.turn import Turn, metropolis_hastings
from jaxphylo.runtime.arrays import AnyArray, namespace, over_rows, select
from jaxphylo.trees.half_edges import HalfEdges

Blocks = tuple[tuple[int, bool], ...]
"""For each of a part's parameters: its free coordinates, and whether they are logs of ratios."""


def _blocks(part: Model) -> Blocks:
    return tuple((p.free_size, p.domain.has_reference) for p in free_parameters(part))


def _pieces(values: AnyArray, blocks: Blocks) -> list[tuple[AnyArray, bool]]:
    spans = itertools.pairwise(np.cumsum([0, *(size for size, _ in blocks)]))
    return [(values[..., a:b], block[1]) for (a, b), block in zip(spans, blocks, strict=True)]


def _cube_roots(free: AnyArray, blocks: Blocks) -> AnyArray:
    """Turn logs of ratios into shares of their cube roots.

    A rate that few changes inform is about gamma distributed. Its log has a long tail, in which a
    chain would stick, but its cube root is nearly normal (Wilson & Hilferty 1931).
    """
    xp, found = namespace(free), []
    for piece, is_ratio in _pieces(free, blocks):
        roots = xp.exp(piece / 3)
        found.append(roots / (1 + roots.sum(axis=-1, keepdims=True)) if is_ratio else piece)
    return xp.concatenate(found, axis=-1)


def _from_cube_roots(point: Array, blocks: Blocks) -> tuple[Array, Array]:
    """Also return the log-Jacobian, but for a constant. It is not finite outside the simplex."""
    found, log_jacobian = [], jnp.zeros(())
    for piece, is_ratio in _pieces(point, blocks):
        logs = jnp.log(jnp.append(piece, 1 - piece.sum()))
        found.append(3 * (logs[:-1] - logs[-1]) if is_ratio else piece)
        log_jacobian -= logs.sum() if is_ratio else 0
    return jnp.concatenate(found), log_jacobian


@pytree("distribution")
class PartDraws(JointDraws):
    """A step of each part's own parameters by a distribution of its own, accepted part by part.

    With many parts, one step of them all would seldom be accepted, and cost their number squared.
    `with_rates`, a part's first coordinate is the log of its own tree length: the tree's, times its
    rate. Then the tree is stretched so that the other parts' lengths stay as they are.
    """

    groups: tuple[tuple[Blocks, tuple[int, ...]], ...]  # with their parts, if they have parameters
    with_rates: bool

    @classmethod
    def of(cls, generations: int, model: StackedModel, may_stretch: bool) -> "PartDraws":
        pairs = zip(model.groups, model.members, strict=True)
        groups = tuple((_blocks(group), own) for group, own in pairs if part_size(group))
        count = sum(len(own) for _, own in groups)
        with_rates = may_stretch and count == len(model.varying) == model.parts
        blank = MultivariateT.blank(count, with_rates + max(map(part_size, model.groups)))
        return cls(generations, blank, groups, with_rates)

    @property
    def parts(self) -> np.ndarray:
        return np.concatenate([own for _, own in self.groups])

    @property
    def counters(self) -> tuple[Counter, ...]:
        return super().counters * len(self.parts)

    def width(self, taxa: int) -> int:
        return len(self.parts) * (2 * self.distribution.centre.shape[1] + FREEDOM + 1)

    def lesson(
        self, points: np.ndarray, betas: np.ndarray, part_sizes: np.ndarray
    ) -> MultivariateT:
        by_part, row, start = np.zeros((len(points), *self.distribution.centre.shape)), 0, 1
        for blocks, own in self.groups:
            size = sum(count for count, _ in blocks)
            free = points[:, start : (start := start + size * len(own))].reshape(-1, len(own), size)
            by_part[:, row : (row := row + len(own)), self.with_rates :][..., :size] = _cube_roots(
                free, blocks
            )
        if self.with_rates:
            amounts = np.exp(np.pad(points[:, start:], ((0, 0), (0, 1)))) * part_sizes
            logs = points[:, :1] + np.log(amounts / amounts.sum(axis=1, keepdims=True))
            by_part[..., 0] = logs[:, self.parts]
        return MultivariateT.fitted(by_part, betas)

    def _drawn(self, turn: Turn, part: Model, row: tuple) -> tuple[Model, Array, Array]:
        """Return a part's proposal, the log of the factor for its rate, and its log ratio."""
        (own, u, stride, log_length), blocks, first = row, _blocks(part), int(self.with_rates)
        free = part_to_free(part)
        here = jnp.append(log_length[None][:first], _cube_roots(free, blocks))
        size = len(here)
        own = MultivariateT(own.centre[:size], *(matrix[:size, :size] for matrix in own[1:]))
        there, log_hastings = own.step(here, u[: 2 * size + FREEDOM], stride, turn.beta)
        (_, before), (new, after) = (_from_cube_roots(x[first:], blocks) for x in (here, there))
        is_inside, change = jnp.isfinite(after), first * (there[0] - here[0])
        moved, log_ratio = part_at(turn.target, part, free, jnp.where(is_inside, new, free))
        log_ratio += log_hastings + after - before + change
        return moved, change, jnp.where(is_inside, log_ratio, -jnp.inf)

    def _decide(
        self, turn: Turn, edges: HalfEdges, old: Array, new: Array, *ratios: Array
    ) -> tuple[Bool[Array, "parts"], Float[Array, "parts"]]:
        """`old` and `new` are the parts' lengths over the tree's; `ratios` are as for acceptance.

        Only the priors tie the parts together, so they are taken in turn.
        """
        if not self.with_rates:
            return metropolis_hastings(ratios[0], ratios[1], turn.beta, ratios[2])
        target, order = turn.target, np.argsort(self.parts)

        def log_density(stretch: Array) -> Array:
            stretched = HalfEdges(edges.mate, edges.lengths * stretch)
            return turn.log_prior_ratio(stretched, edges) + (target.branches - len(old)) * jnp.log(
                stretch
            )

        def one(carry: tuple, row: tuple) -> tuple:
            (amounts, stretch, before), (i, change, log_ratio, gain, u) = carry, row
            after, moved = log_density(stretch + change), amounts
            if target.priors.own(PART_RATES):
                moved = amounts.at[i].add(change)
                logs = [target.log_shares_prior(x[order] / x.sum()) for x in (amounts, moved)]
                log_ratio += logs[1] - logs[0]
            verdict = metropolis_hastings(log_ratio + after - before, gain, turn.beta, u)
            return select(verdict[0], (moved, stretch + change, after), carry), verdict

        start = (old, old.sum(), log_density(old.sum()))
        return jax.lax.scan(one, start, (jnp.arange(len(old)), new - old, *ratios))[1]

    def sweep(self, chain: State, turn: Turn) -> tuple[State, Outcome]:
        moving = [number for number, group in enumerate(chain.model.groups) if part_size(group)]
        parts, ends = self.parts, np.cumsum([0, *(len(own) for _, own in self.groups)])
        spans = list(itertools.starmap(slice, itertools.pairwise(ends)))
        shares = (
            turn.target.shares_of_change(chain.model)[parts]
            if self.with_rates
            else jnp.ones(len(parts))
        )
        length = chain.edges.lengths.sum() / 2

        def step(i: Array, u: Array, state: tuple) -> tuple:
            (model, factors, old, outcome), u = state, u.reshape(len(parts), -1)
            groups, found = list(model.groups), []
            rows = (self.distribution, u, turn.steps, jnp.log(length * shares * factors[parts]))
            for number, span in zip(moving, spans, strict=True):
                own = jax.tree.map(lambda x, span=span: x[span], rows)
                groups[number], *others = over_rows(
                    lambda *x: self._drawn(turn, *x), groups[number], own
                )
                found.append(others)
            changes, log_ratios = map(jnp.concatenate, zip(*found, strict=True))
            faster = factors.at[parts].multiply(jnp.exp(changes))
            stacks = turn.target.stacks(dataclasses.replace(model, groups=tuple(groups)))
            totals = turn.totals(chain.edges, sped_up(stacks, faster))
            amounts, gain = (
                (shares * x[parts] for x in (factors, faster)),
                gains(totals, old)[parts],
            )
            accepted, log_ratios = self._decide(
                turn, chain.edges, *amounts, log_ratios, gain, u[:, -1]
            )
            is_new = jnp.zeros(model.parts, bool).at[parts].set(accepted)
            for number, span in zip(moving, spans, strict=True):
                groups[number] = select(accepted[span], groups[number], model.groups[number])
            outcome = outcome.noting(i, jnp.ones(len(parts), bool), accepted, log_ratios.max())
            model = dataclasses.replace(model, groups=tuple(groups))
            return model, *select(is_new, (faster, totals), (factors, old)), outcome

        start = (chain.model, jnp.ones(chain.model.parts), chain.totals, self.blank())
        model, factors, totals, outcome = turn.loop(step, self.rows(turn), start, is_short=True)
        edges, has_moved = chain.edges, outcome.accepted.any()
        if self.with_rates:
            assert model.rates is not None
            rates, stretch = model.rates * factors, (shares * factors[parts]).sum()
            rates, stretch = select(
                has_moved, (rates / rates.mean(), stretch), (model.rates, jnp.ones(()))
            )
            model, edges = (
                dataclasses.replace(model, rates=rates),
                HalfEdges(edges.mate, edges.lengths * stretch),
            )
        partials = turn.backend.forget(chain.partials, has_moved)
        return chain._replace(edges=edges, model=model, totals=totals, partials=partials), outcome
