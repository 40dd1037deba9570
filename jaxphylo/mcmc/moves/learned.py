"""The moves of a run as its burn-in left them, frozen for use in any sampler."""

import dataclasses

import jax

from jaxphylo.mcmc.moves.base import Context, Counter, Move, pytree
from jaxphylo.mcmc.moves.combinators import Cycle
from jaxphylo.posterior.state import Outcome, State
from jaxphylo.posterior.turn import Turn
from jaxphylo.runtime.errors import InputError


@pytree("move")
class WithSteps(Move):
    """A move whose step sizes start at `steps`, one for each of its counters."""

    move: Move
    steps: tuple[float, ...]

    @property
    def generations(self) -> int:  # type: ignore[override]
        return self.move.generations

    @property
    def counters(self) -> tuple[Counter, ...]:
        pairs = zip(self.move.counters, self.steps, strict=True)
        return tuple(
            Counter.starting_at(own.name, step, own.least, own.most) for own, step in pairs
        )

    def resized(self, generations: int) -> Move:
        return WithSteps(self.move.resized(generations), self.steps)

    def leaves(self) -> list[Move]:
        return self.move.leaves()

    def uniforms(self, taxa: int) -> int:
        return self.move.uniforms(taxa)

    def sweep(self, chain: State, turn: Turn) -> tuple[State, Outcome]:
        return self.move.sweep(chain, turn)


def _suits(context: Context) -> tuple:
    return context.taxa, jax.tree.structure(context.model), context.settings


@pytree("moves")
class Learned(Cycle):
    """A cycle with the shares, step sizes, clades and joint proposal that a burn-in found."""

    suits: tuple  # the number of taxa, the kind of model and the dating

    @classmethod
    def of(cls, cycle: Cycle, steps: list[float], context: Context) -> "Learned":
        moves = zip(cycle.moves, cycle.lengths(), cycle.counter_spans, strict=True)
        frozen = (WithSteps(move.resized(int(n)), tuple(steps[own])) for move, n, own in moves if n)
        return cls(tuple(frozen), _suits(context))

    def bind(self, context: Context) -> Move:
        if self.suits != _suits(context):
            raise InputError(
                "this move was learned for other taxa, another model or another dating"
            )
        kept = (move for move in self.moves if context.estimates or not move.changes_model)
        return dataclasses.replace(self, moves=tuple(kept))
