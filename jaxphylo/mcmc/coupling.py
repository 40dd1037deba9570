"""The engine: a ladder of chains at falling powers of the likelihood, whose steps may be tuned."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from jaxphylo.kernels import Backend
from jaxphylo.kernels.protocol import Partials
from jaxphylo.mcmc import tuning as adaptation
from jaxphylo.mcmc.moves.base import Move, pytree
from jaxphylo.mcmc.moves.schedule import AnyMove, as_move
from jaxphylo.mcmc.tuning import Tally, Tuning
from jaxphylo.models.free import free_size
from jaxphylo.models.stacked import StackedModel
from jaxphylo.posterior.site_classes import draw_classes
from jaxphylo.posterior.state import Outcome, State, gains
from jaxphylo.posterior.target import Target
from jaxphylo.posterior.turn import Turn
from jaxphylo.runtime.arrays import AnyArray, over_rows_keeping, repeated, select
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.half_edges import at, set_row


class CoupledChains(NamedTuple):
    """Chains swap rungs, not states. Leaves have the ladder's chains in front."""

    chains: State
    rungs: Int[Array, "chains"]  # 0 is the posterior itself
    partials: Partials = ()  # the chains' own, with `MetropolisCoupling.partials_axes` in front


class Span(NamedTuple):
    """Which generations of which cycle to make."""

    cycle: AnyArray
    first: Array | int
    last: Array | int
    is_start: ArrayLike = False  # whether chains whose totals are NaN are to be scored first


def by_rung(rungs: Array, values: Array) -> Array:
    """Put the chains' values in order of temperature, the unheated chain's first."""
    if len(rungs) == 1:
        return values
    return values[jnp.argmax(rungs[None] == jnp.arange(len(rungs))[:, None], axis=1)]


def _uniforms(key: Array, shape: tuple[int, ...]) -> Array:
    if jnp.result_type(float) == jnp.float64:
        return jax.random.uniform(key, shape)
    # `uniform` spends a block of 64 random bits on each number; a new key keeps all of them.
    count = math.prod(shape)
    words = jax.random.key_data(jax.random.split(key, -(-count // 2))).ravel()[:count]
    return (words >> 9).astype(float).reshape(shape) * 2.0**-23


def _scored(chain: State, turn: Turn) -> Array:
    totals = turn.totals(chain.edges)
    return jnp.where(jnp.isnan(chain.totals).any(), totals, chain.totals)


def _sweep_given_classes(
    move: Move, chain: State, turn: Turn, u: Array, cycle: AnyArray
) -> tuple[State, Outcome]:
    """Move an unheated chain given its sites' classes, and then draw those afresh.

    The chain's totals stay those of the whole mixture. It waits if it has no classes yet.
    """
    assert chain.classes is not None
    is_new = chain.classes[0] < 0
    given = dataclasses.replace(turn, last=jnp.where(is_new, turn.first, turn.last))
    partials = turn.backend.forget(chain.partials, jnp.array(True))
    start = chain._replace(totals=turn.totals(chain.edges), partials=partials, classes=None)
    moved, outcome = move.sweep(start, given)

    key = jax.random.key((u * 2**23).astype(jnp.uint32), impl="threefry2x32")
    key = jax.random.fold_in(jax.random.fold_in(key, cycle), turn.last)
    classes, totals = draw_classes(
        key, turn.tree_of(moved.edges), turn.target.observed, moved.model
    )
    classes = jnp.where(is_new | (turn.first < turn.last), classes, chain.classes)
    return moved._replace(totals=totals, classes=classes), outcome


def _swap(
    u: Array, state: CoupledChains, betas: Array, size: ArrayLike, parity: ArrayLike
) -> tuple[Array, Array]:
    """Even and odd pairs take turns, so states sweep along the ladder (Syed et al. 2022)."""
    rungs, totals = state.rungs, by_rung(state.rungs, state.chains.totals)
    pairs = jnp.arange(len(rungs) - 1)
    gain = (betas[:-1] - betas[1:]) * gains(totals[1:], totals[:-1]).sum(axis=1)
    tried = (pairs % 2 == parity) & (pairs + 1 < size)
    chance = jnp.where(tried, jnp.exp(jnp.minimum(gain, 0)), 0)
    swapped = (u[:-1] < chance).astype(rungs.dtype)
    shift = jnp.pad(swapped, (0, 1)) - jnp.pad(swapped, (1, 0))
    return rungs + shift[rungs], jnp.stack([tried.astype(chance.dtype), chance])


@pytree("move")
class MetropolisCoupling:
    """A move on a ladder of Metropolis-coupled chains (Geyer 1991), or on one chain alone.

    Each chain samples the prior times the likelihood to its own power, beta. After each cycle of
    the move, neighbours may swap their powers. Only the chain at a power of 1 is sampled.
    """

    move: Move
    temperatures: int = 1
    betas: tuple[float, ...] | None = None  # if given, they are never tuned
    tuned_steps: int = 0

    @property
    def partials_axes(self) -> tuple[int, ...]:
        return (self.temperatures,) * (self.temperatures > 1)

    def draw(self, key: Array, taxa: int) -> Array:
        """All of a cycle's random numbers come from one draw, because each is slow to compile."""
        return _uniforms(key, (self.temperatures, 1 + self.move.uniforms(taxa)))

    def first_tuning(
        self, target: Target, model: StackedModel, beta: Array | None = None
    ) -> Tuning:
        """Guess the powers and step sizes.

        The sizes suit a likelihood to the further power `beta`.
        """
        lengths = target.branches * math.prod(target.length_axes)
        spaced = adaptation.first_betas(self.temperatures, lengths + free_size(model))
        betas = np.array(self.betas) if self.betas else spaced
        weight = target.weight if beta is None else target.weight * beta
        return Tuning(betas, adaptation.first_steps(self.move.counters, weight, betas))

    def blank_tally(self) -> Tally:
        counts: ArrayLike = np.zeros((self.temperatures, 2, len(self.move.counters)), np.int32)
        return Tally(counts, np.zeros((2, self.temperatures - 1)))

    def adapt(self, tuning: Tuning, tally: Tally) -> Tuning:
        """Return the tuning after a round in which this was tallied."""
        steps = adaptation.tuned_steps(self.move.counters, tuning.steps, tally.counts)
        is_fixed = self.betas or self.temperatures == 1
        return Tuning(
            tuning.betas if is_fixed else adaptation.tuned_betas(tuning.betas, tally.swaps), steps
        )

    def move_chain(
        self,
        backend: Backend,
        target: Target,
        span: Span,
        partials: Partials,
        chain: State,
        u: Array,
        tuning: Tuning,
    ) -> tuple[tuple[State, Outcome], Partials]:
        """`tuning` is that of the chain's rung. The first of `u` is for a swap or the classes."""
        target = target.given(chain.classes)
        stacks = target.stacks(chain.model)
        turn = Turn(backend, target, stacks, *tuning, u[1:], span.first, span.last)
        if span.is_start is not False and chain.classes is None:
            totals = jax.lax.cond(span.is_start, lambda: _scored(chain, turn), lambda: chain.totals)
            chain = chain._replace(totals=totals)
        chain = chain._replace(partials=partials)
        if chain.classes is None:
            moved, outcome = self.move.sweep(chain, turn)
        else:
            moved, outcome = _sweep_given_classes(self.move, chain, turn, u[0], span.cycle)
        moved = moved._replace(tree=None) if chain.tree is None else turn.with_tree(moved)
        return (moved._replace(partials=()), outcome), moved.partials

    def advance(
        self,
        backend: Backend,
        target: Target,
        tuning: Tuning,
        state: CoupledChains,
        drawn: Array,
        span: Span,
        size: ArrayLike = math.inf,
    ) -> tuple[CoupledChains, Tally, Outcome | None]:
        """Move every chain; if the cycle ends, swap neighbours among the first `size` rungs."""
        own = tuning if self.temperatures == 1 else Tuning(*(x[state.rungs] for x in tuning))
        move_chain = functools.partial(self.move_chain, backend, target, span)
        (chains, outcomes), partials = over_rows_keeping(
            move_chain, state.partials, state.chains, drawn, own
        )
        counts, swaps = by_rung(state.rungs, outcomes.counts), jnp.zeros((2, 0))
        state = CoupledChains(chains, state.rungs, partials)
        if self.temperatures > 1:
            size = jnp.where(span.last == self.move.generations, size, 0)
            rungs, swaps = _swap(drawn[:, 0], state, tuning.betas, size, span.cycle % 2)
            state = state._replace(rungs=rungs)
        return state, Tally(counts, swaps), outcomes


class Heating(NamedTuple):
    """How often the heated chains of a `RestingCoupling` move."""

    every: (
        AnyArray | np.int32 | int
    )  # heated chains move, and chains swap, in one of so many cycles


@pytree("move", "heating")
class RestingCoupling(MetropolisCoupling):
    """Its heated chains rest for most cycles. Its chains move in turn, and share their partials."""

    heating: Heating = Heating(np.int32(1))

    @property
    def partials_axes(self) -> tuple[int, ...]:
        return ()

    def draw(self, key: Array, taxa: int) -> Array:
        """Only the chains that move draw their numbers."""
        return key

    def advance(
        self,
        backend: Backend,
        target: Target,
        tuning: Tuning,
        state: CoupledChains,
        drawn: Array,
        span: Span,
        size: ArrayLike = math.inf,
    ) -> tuple[CoupledChains, Tally, None]:
        heated_cycles, rest = jnp.divmod(span.cycle, self.heating.every)
        is_heated, count = (rest == 0) | span.is_start, self.temperatures

        def take_turn(rung: Array, carry: tuple) -> tuple:
            chains, partials, counts, coins = carry
            words = jax.random.key_data(drawn) + jnp.stack([rung, 0]).astype(jnp.uint32)
            key = jax.random.wrap_key_data(words, impl="threefry2x32")
            u = _uniforms(key, (1 + self.move.uniforms(len(target.taxa)),))
            chain = jax.tree.map(lambda x: at(x, jnp.argmax(state.rungs == rung)), chains)
            own = Tuning(*(at(values, rung) for values in tuning))
            (chain, outcome), partials = self.move_chain(
                backend, target, span, partials, chain, u, own
            )
            chains = select(state.rungs == rung, repeated(chain, count), chains)
            counts, coins = set_row(counts, rung, outcome.counts), set_row(coins, rung, u[0])
            return chains, backend.forget(partials, is_heated), counts, coins

        start = (state.chains, state.partials, self.blank_tally().counts, jnp.zeros(count))
        moving = jnp.where(is_heated, count, 1).astype(jnp.int32)
        chains, partials, counts, coins = jax.lax.fori_loop(0, moving, take_turn, start)
        state = CoupledChains(chains, state.rungs, partials)
        size = jnp.where(is_heated & (span.last == self.move.generations), size, 0)
        rungs, swaps = _swap(coins, state, tuning.betas, size, heated_cycles % 2)
        return state._replace(rungs=rungs), Tally(counts, swaps), None


def as_coupling(kernel: AnyMove | MetropolisCoupling) -> MetropolisCoupling:
    """Return a kernel as it is, and a move as a kernel of one unheated chain."""
    return kernel if isinstance(kernel, MetropolisCoupling) else MetropolisCoupling(as_move(kernel))


def tempered(
    kernel: AnyMove | MetropolisCoupling, temperatures: int | Sequence[float] = 4
) -> MetropolisCoupling:
    """Return a kernel that runs a move on a ladder of heated chains, which swap after each step.

    `temperatures` is their number, or else the powers of the likelihood, falling from 1. The
    state's `tree`, `model` and `log_likelihood` are those of the unheated chain.

    >>> data = jp.read_matrix("dna.fasta")
    >>> tree = jp.read_trees("trees.nwk", data.taxa)[0]
    >>> init, step = jp.sampler(data, jp.model("JC69"), jp.tempered("local", [1, 0.7, 0.4]))
    >>> init(tree).tree.shape  # that of the unheated chain
    ()
    """
    if isinstance(temperatures, int | np.integer):
        if temperatures < 1:
            raise InputError(f"a ladder needs at least one temperature, not {temperatures}")
        return dataclasses.replace(as_coupling(kernel), temperatures=int(temperatures), betas=None)
    betas = tuple(map(float, temperatures))
    if betas[:1] != (1,) or not (np.diff(betas) < 0).all() or betas[-1] < 0:
        raise InputError(
            f"the powers of the likelihood must fall from 1 to no less than 0: {betas}"
        )
    return dataclasses.replace(as_coupling(kernel), temperatures=len(betas), betas=betas)


def adapted(kernel: AnyMove | MetropolisCoupling, steps: int) -> MetropolisCoupling:
    """Return a kernel that tunes its step sizes and temperatures during its first `steps` steps.

    Drop those as burn-in. Afterwards the tuning is frozen, so the samples are exact.

    >>> data = jp.read_matrix("dna.fasta")
    >>> tree = jp.read_trees("trees.nwk", data.taxa)[0]
    >>> init, step = jp.sampler(data, jp.model("JC69"), jp.adapted("local", steps=50))
    >>> state, _ = jax.jit(step)(jax.random.key(1), init(tree))
    >>> state.tree.shape
    ()
    """
    if steps < 1:
        raise InputError(f"adaptation needs at least one step, not {steps}")
    return dataclasses.replace(as_coupling(kernel), tuned_steps=int(steps))
