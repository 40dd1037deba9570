"""Moves made of moves."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxphylo.mcmc.moves.base import Context, Counter, Move, pytree
from jaxphylo.posterior.state import Outcome, State
from jaxphylo.posterior.turn import Turn
from jaxphylo.runtime.arrays import AnyArray, namespace
from jaxphylo.runtime.varying import vary_like


def _spans(sizes: Sequence[int]) -> list[slice]:
    return [slice(*pair) for pair in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


class _Several(Move):
    moves: tuple[Move, ...]

    def bind(self, context: Context) -> Move:
        return dataclasses.replace(self, moves=tuple(move.bind(context) for move in self.moves))  # type: ignore[type-var]

    def leaves(self) -> list[Move]:
        return [leaf for move in self.moves for leaf in move.leaves()]

    @property
    def counters(self) -> tuple[Counter, ...]:
        return tuple(counter for move in self.moves for counter in move.counters)

    @property
    def counter_spans(self) -> list[slice]:
        return _spans([len(move.counters) for move in self.moves])


@pytree("moves")
class Cycle(_Several):
    """A sweep of each move in turn. Chains in lockstep all make the same kind at each step."""

    moves: tuple[Move, ...]

    @property
    def generations(self) -> int:  # type: ignore[override]
        return sum(move.generations for move in self.moves)

    def resized(self, generations: int) -> Move:
        """Keep the moves' shares: by repeating the cycle, shortening it, or choosing at random."""
        if len(self.moves) == 1:
            return self.moves[0].resized(generations)
        if generations >= self.generations:
            return self if generations == self.generations else Repeat(self, generations)
        sizes = np.array([move.generations for move in self.moves])
        if generations < 2 * len(sizes):
            choice = Mixture(tuple(move.resized(1) for move in self.moves), tuple(sizes.tolist()))
            return choice if generations == 1 else Repeat(choice, generations)
        ends = np.round((sizes - 1).cumsum() * (generations - len(sizes)) / (sizes - 1).sum())
        counts = (1 + np.diff(ends, prepend=0).astype(int)).tolist()
        return Cycle(tuple(move.resized(n) for move, n in zip(self.moves, counts, strict=True)))

    def uniforms(self, taxa: int) -> int:
        return sum(move.uniforms(taxa) for move in self.moves)

    def lengths(self) -> Sequence[int | Array]:
        return [move.generations for move in self.moves]

    def sweep(self, chain: State, turn: Turn) -> tuple[State, Outcome]:
        draws = _spans([move.uniforms(len(turn.target.taxa)) for move in self.moves])
        outcomes: list[Outcome] = []
        start: int | Array = 0
        for move, length, counters, own in zip(
            self.moves, self.lengths(), self.counter_spans, draws, strict=True
        ):
            part = dataclasses.replace(
                turn,
                steps=turn.steps[counters],
                uniforms=turn.uniforms[own],
                first=turn.first - start,
                last=namespace(turn.last, length).minimum(turn.last - start, length),
            )
            chain, outcome = move.sweep(chain, part)
            outcomes.append(outcome)
            start += length
            if move.changes_model and len(outcomes) < len(self.moves):
                turn = turn.with_model(chain.model)
        return chain, jax.tree.map(lambda *pieces: jnp.concatenate(pieces, axis=-1), *outcomes)


class Sweeps(NamedTuple):
    lengths: Int[AnyArray, "moves"]


@pytree("moves", "sweeps")
class TunedCycle(Cycle):
    """Burn-in shares its generations out. A move's own are the most that it can get."""

    sweeps: Sweeps
    usual: tuple[int, ...]  # the lengths without tuning

    @property
    def generations(self) -> int:  # type: ignore[override]
        return sum(self.usual)

    def lengths(self) -> Sequence[int | Array]:
        return namespace(self.sweeps).unstack(self.sweeps.lengths)


@pytree("move")
class Repeat(Move):
    """A move over and over. The last time may be cut short."""

    move: Move
    generations: int

    def bind(self, context: Context) -> Move:
        return self.move.bind(context).resized(self.generations)

    def leaves(self) -> list[Move]:
        return self.move.leaves()

    @property
    def counters(self) -> tuple[Counter, ...]:
        return self.move.counters

    def uniforms(self, taxa: int) -> int:
        return -(-self.generations // self.move.generations) * self.move.uniforms(taxa)

    def sweep(self, chain: State, turn: Turn) -> tuple[State, Outcome]:
        rows = turn.uniforms.reshape(-1, self.move.uniforms(len(turn.target.taxa)))
        starts = self.move.generations * jnp.arange(len(rows), dtype=jnp.int32)
        last = jnp.minimum(turn.last, self.generations)

        def once(chain: State, row: tuple[Array, Array]) -> tuple[State, Outcome]:
            part = dataclasses.replace(
                turn, uniforms=row[0], first=turn.first - row[1], last=last - row[1]
            )
            part = part.with_model(chain.model) if self.changes_model else part
            chain, outcome = self.move.sweep(chain, part)
            return turn.with_tree(chain), outcome

        start = vary_like(turn.with_tree(chain), rows, turn.beta, turn.steps, turn.target)
        chain, outcomes = jax.lax.scan(once, start, (rows, starts))
        traces = (trace.ravel()[: self.generations] for trace in outcomes[1:])
        return chain, Outcome(outcomes.counts.sum(axis=0, dtype=jnp.int32), *traces)


@pytree("moves")
class Mixture(_Several):
    """A sweep of one of the moves, at random. Under `vmap` it pays for all of them."""

    moves: tuple[Move, ...]
    weights: tuple[float, ...]

    @property
    def generations(self) -> int:  # type: ignore[override]
        return max(move.generations for move in self.moves)

    def bind(self, context: Context) -> Move:
        bound = super().bind(context)
        return bound.resized(bound.generations)

    def resized(self, generations: int) -> Move:
        return Mixture(tuple(move.resized(generations) for move in self.moves), self.weights)

    def uniforms(self, taxa: int) -> int:
        return 1 + max(move.uniforms(taxa) for move in self.moves)

    def sweep(self, chain: State, turn: Turn) -> tuple[State, Outcome]:
        def branch(move: Move, counters: slice) -> object:
            def run(chain: State) -> tuple[State, Outcome]:
                own = turn.uniforms[1 : 1 + move.uniforms(len(turn.target.taxa))]
                part = dataclasses.replace(turn, steps=turn.steps[counters], uniforms=own)
                chain, outcome = move.sweep(chain, part)
                counts = jnp.pad(
                    outcome.counts, ((0, 0), (counters.start, len(turn.steps) - counters.stop))
                )
                result = turn.with_tree(chain), outcome._replace(counts=counts)
                return vary_like(result, own, turn.beta, turn.steps, turn.target)

            return run

        edges = np.cumsum(self.weights)[:-1] / sum(self.weights)
        chosen = (turn.uniforms[0] >= edges).sum(dtype=jnp.int32)
        return jax.lax.switch(chosen, list(map(branch, self.moves, self.counter_spans)), chain)  # type: ignore[arg-type]
