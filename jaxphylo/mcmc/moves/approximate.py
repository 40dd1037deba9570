"""Many proposals on a fixed time tree for the price of one likelihood.

They are made under a quadratic approximation of the log-likelihood (dos Reis & Yang 2011), and the
true one then accepts or rejects them all. That is delayed acceptance, so the result is exact
(Christen & Fox 2005). The proposals must be reversible together, so each is chosen at random.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxphylo.dating.time_prior import DatedTree
from jaxphylo.kernels.inputs import Quadratic
from jaxphylo.mcmc.moves.base import Counter, Move, pytree
from jaxphylo.mcmc.moves.dated import PROPOSALS, DatedSteps
from jaxphylo.mcmc.moves.dated_schedule import Schedule
from jaxphylo.mcmc.rogue_learning import no_rogues
from jaxphylo.models.process import exact_einsum
from jaxphylo.models.stacked import StackedModel
from jaxphylo.posterior.state import Outcome, State, gains
from jaxphylo.posterior.target import Target
from jaxphylo.posterior.turn import Proposal, Turn, metropolis_hastings
from jaxphylo.runtime.arrays import select
from jaxphylo.runtime.varying import vary_like

APPROXIMATION = "approximation"
_ROWS = 1000  # of the table from which the proposals are drawn


def _roots(target: Target, dates: DatedTree) -> Float[Array, "clocks nodes"]:
    """Return the coordinates of a `Quadratic`."""
    assert target.time_prior is not None
    lengths, (one, other) = (
        target.time_prior.lengths(dates),
        dates.children[dates.tree.root - dates.tree.tips],
    )
    return jnp.sqrt(lengths.at[:, one].add(lengths[:, other]).at[:, other].set(0))


def _slope(target: Target, dates: DatedTree, model: StackedModel, roots: Array) -> Array:
    return jax.grad(lambda own: target.dated_log_likelihood(dates.tree, own**2, model))(roots)


def _value(quadratic: Quadratic, target: Target, dates: DatedTree) -> Array:
    steps = _roots(target, dates) - quadratic.centre
    return (
        steps * (quadratic.slope - exact_einsum("cij,cj->ci", quadratic.curvature, steps) / 2)
    ).sum()


def fitted_quadratic(target: Target, chains: State) -> Quadratic:
    """Return that around some chains' mean lengths. Its curvature is over about one deviation."""
    assert chains.dates is not None
    centre = np.mean(jax.vmap(functools.partial(_roots, target))(chains.dates), axis=0)
    first = jax.tree.map(lambda leaf: leaf[0], chains)
    slope = functools.partial(jax.jit(_slope), jax.device_put(target), first.dates, first.model)
    step, middle = 0.5 * float(target.weight) ** -0.5, np.asarray(slope(centre))
    rows = [middle - np.asarray(slope(centre + step * own)) for own in np.eye(centre.shape[1])]
    curvature = np.stack(rows, axis=1) / step
    return Quadratic(centre, 0 * centre, (curvature + curvature.swapaxes(1, 2)) / 2)


@pytree("inner", "quadratic")
class ApproximateSteps(Move):
    """Its own step size is the share of the sweep that goes between two true likelihoods.

    It does nothing until burn-in has given it a quadratic.
    """

    generations: int
    inner: DatedSteps
    quadratic: Quadratic
    reach = "tree"

    @classmethod
    def of(cls, schedule: Schedule, generations: int) -> "ApproximateSteps":
        shape = (schedule.settings.clocks, 2 * schedule.tips - 1)
        blank = Quadratic(np.zeros(shape), np.zeros(shape), np.zeros((*shape, shape[1])))
        return cls(
            generations, DatedSteps(1, schedule, schedule.at_random(_ROWS), no_rogues()), blank
        )

    @property
    def counters(self) -> tuple[Counter, ...]:
        return Counter.starting_at(APPROXIMATION, 0.1, 0.01, 1), *self.inner.counters

    def width(self, taxa: int) -> int:
        """Each proposal has one more number, for its row. So has the generation, for the test."""
        return self.inner.width(taxa) + PROPOSALS + 1

    def _wander(self, chain: State, turn: Turn, quadratic: Quadratic) -> tuple[State, Outcome]:
        """Make the turn's proposals under the quadratic."""
        rows, target = (
            self.rows(turn)[:, :-1].reshape(PROPOSALS * self.generations, -1),
            turn.target,
        )
        if found := self.inner.fused(chain, turn, rows, [], quadratic):
            return found
        assert target.time_prior is not None and chain.dates is not None

        def totals(dates: DatedTree | None) -> Array:
            assert dates is not None
            return jnp.stack([0.0, _value(quadratic, target, dates)])[None]

        def propose(old: State, turn: Turn, _: Array, u: Array) -> Proposal:
            new = self.inner.unscored(old, turn, (u[-2] * _ROWS).astype(jnp.int32), u)
            return new._replace(state=new.state._replace(totals=totals(new.state.dates)))

        log_prior = target.time_prior.log_prior(chain.dates)
        start = chain._replace(totals=totals(chain.dates), log_prior=log_prior)
        moved, outcome = turn.sweep(propose, rows, start)
        assert moved.dates is not None
        return chain._replace(
            dates=moved.dates, edges=target.time_prior.edges(moved.dates)
        ), outcome

    def sweep(self, chain: State, turn: Turn) -> tuple[State, Outcome]:
        assert chain.dates is not None
        target, centre = turn.target, jnp.asarray(self.quadratic.centre, float)
        length = jnp.ceil(turn.steps[0] * self.generations).astype(jnp.int32)
        last = jnp.where(centre.any(), jnp.minimum(turn.last, self.generations), 0)
        first = jnp.maximum(turn.first, 0).astype(jnp.int32)
        # The slope follows the model's parameters, which the tree's length depends on.
        slope = jax.lax.cond(
            first < last, _slope, lambda *x: 0 * x[-1], target, chain.dates, chain.model, centre
        )
        quadratic = Quadratic(centre, slope, jnp.asarray(self.quadratic.curvature, float))

        def block(carry: tuple[Array, State, Outcome]) -> tuple[Array, State, Outcome]:
            begin, old, outcome = carry
            end = jnp.minimum(begin + length, last)
            own: dict = {
                "first": PROPOSALS * begin,
                "last": PROPOSALS * end,
                "steps": turn.steps[1:],
            }
            new, inner = self._wander(old, dataclasses.replace(turn, **own), quadratic)
            new = new._replace(totals=turn.totals(new.edges))
            after, before = (_value(quadratic, target, state.dates) for state in (new, old))  # type: ignore[arg-type]
            gain = gains(new.totals, old.totals).sum() - (after - before)
            accepted, log_ratio = metropolis_hastings(
                0.0, gain, turn.beta, self.rows(turn)[begin, -1]
            )
            outcome = outcome._replace(counts=outcome.counts.at[:, 1:].add(inner.counts))
            return end, select(accepted, new, old), outcome.noting(end - 1, 0, accepted, log_ratio)

        start = vary_like((first, chain._replace(partials=()), self.blank()), turn.uniforms, slope)
        _, moved, outcome = jax.lax.while_loop(lambda carry: carry[0] < last, block, start)
        return moved._replace(partials=chain.partials), outcome
