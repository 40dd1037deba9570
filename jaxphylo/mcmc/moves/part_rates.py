"""The move of the parts' rates. One pass over the data scores a proposal for every part."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxphylo.kernels.inputs import Stack
from jaxphylo.mcmc.moves.base import Counter, Move, pytree
from jaxphylo.mcmc.moves.quartet import bactrian
from jaxphylo.models.priors import PART_RATES
from jaxphylo.models.stacked import StackedModel
from jaxphylo.posterior.state import Outcome, State, gains
from jaxphylo.posterior.turn import Turn, metropolis_hastings
from jaxphylo.runtime.arrays import select

_MOST_GENERATIONS = 6


def sped_up(stacks: list[Stack], factors: Float[Array, "parts"]) -> list[Stack]:
    """Multiply each part's rate, which spares finding its eigenvectors again."""
    return [
        s._replace(
            spectrum=s.spectrum._replace(decay=s.spectrum.decay * factors[s.part, None, None])
        )
        for s in stacks
    ]


@pytree()
class PartRateSteps(Move):
    """Pair the parts at random, and move some of the change from one of each pair to the other.

    No other part's rate changes, so each pair is accepted on its own. A generation counts as
    accepted if any pair is, and has the largest of their ratios.
    """

    generations: int
    parts: int  # those that vary
    reach = "model"

    @classmethod
    def of(cls, model: StackedModel) -> "PartRateSteps":
        return cls(min(len(model.varying), _MOST_GENERATIONS), len(model.varying))

    @property
    def counters(self) -> tuple[Counter, ...]:
        return (Counter(PART_RATES).for_one_of(self.parts),) * self.parts

    def width(self, taxa: int) -> int:
        return self.parts + 2 * (self.parts // 2)

    def _decide(
        self, turn: Turn, pairs: Int[Array, "pairs 2"], old: Array, new: Array, *ratios: Array
    ) -> tuple[Bool[Array, "pairs"], Float[Array, "pairs"]]:
        """`old` and `new` are all shares; `ratios` are the pairs' Jacobians, gains and luck."""
        if not turn.target.priors.own(PART_RATES):  # the default is flat
            return metropolis_hastings(ratios[0], ratios[1], turn.beta, ratios[2])

        def one(shares: Array, row: tuple) -> tuple:
            pair, log_jacobian, gain, u = row
            moved, log_prior = shares.at[pair].set(new[pair]), turn.target.log_shares_prior
            log_ratio = log_jacobian + log_prior(moved) - log_prior(shares)
            verdict = metropolis_hastings(log_ratio, gain, turn.beta, u)
            return jnp.where(verdict[0], moved, shares), verdict

        return jax.lax.scan(one, old, (pairs, *ratios))[1]

    def sweep(self, chain: State, turn: Turn) -> tuple[State, Outcome]:
        target, sizes, count = turn.target, turn.target.observed.part_sizes, self.parts // 2
        speeds = chain.model.speeds(sizes)

        def with_shares(shares: Array) -> StackedModel:
            rates = shares / chain.model.of_varying(sizes)
            return dataclasses.replace(
                chain.model, rates=chain.model.among_all(rates / rates.mean())
            )

        def step(i: Array, u: Array, state: tuple) -> tuple:
            old, old_totals, outcome = state
            order = jnp.argsort(u[: self.parts])
            pairs, places = order[: 2 * count].reshape(count, 2), jnp.argsort(order)

            def by_part(by_member: Array) -> Array:
                """An odd part out gets 0."""
                flat = jnp.broadcast_to(by_member, pairs.shape).ravel()
                return jnp.pad(flat, (0, self.parts % 2))[places]

            half = bactrian(u[self.parts : -count]) * jnp.hypot(*turn.steps[pairs].T) / 2
            tilted = old[pairs] * jnp.exp(jnp.stack([half, -half], axis=1))
            moved = tilted * (old[pairs].sum(axis=1) / tilted.sum(axis=1))[:, None]
            is_paired = places < 2 * count
            new = jnp.where(is_paired, by_part(moved), old)
            faster = with_shares(new).speeds(sizes) / speeds
            totals = turn.totals(chain.edges, sped_up(turn.stacks, faster))
            gain = chain.model.of_varying(gains(totals, old_totals))[pairs].sum(axis=1)
            log_jacobian = jnp.log(moved / old[pairs]).sum(axis=1)
            accepted, log_ratios = self._decide(
                turn, pairs, old, new, log_jacobian, gain, u[-count:]
            )
            is_new = by_part(accepted[:, None])
            among_all = jnp.zeros(len(sizes), bool).at[chain.model.varying].set(is_new)
            outcome = outcome.noting(i, is_paired, is_new, log_ratios.max())
            return jnp.where(is_new, new, old), select(among_all, totals, old_totals), outcome

        start = (target.shares_of_change(chain.model), chain.totals, self.blank())
        shares, totals, outcome = turn.loop(step, self.rows(turn), start, is_short=True)
        has_moved = outcome.accepted.any()
        rates = jnp.where(has_moved, with_shares(shares).rates, chain.model.rates)  # type: ignore[arg-type]
        model = dataclasses.replace(chain.model, rates=rates)
        partials = turn.backend.forget(chain.partials, has_moved)
        return chain._replace(model=model, totals=totals, partials=partials), outcome
