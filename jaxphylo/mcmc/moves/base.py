"""What every move is: a pytree that turns uniform numbers into generations of a chain."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxphylo.dating.time_prior import TimeTreeSettings
from jaxphylo.kernels.inputs import Totals
from jaxphylo.kernels.protocol import Partials
from jaxphylo.models.stacked import StackedModel
from jaxphylo.posterior.state import Outcome, State
from jaxphylo.posterior.turn import Proposal, Turn
from jaxphylo.runtime.types import PyTree
from jaxphylo.trees.half_edges import HalfEdges

Reach = Literal["quartet", "path", "tree", "model"]
Kernel = TypeVar("Kernel")
Class = TypeVar("Class", bound=type)


@dataclass_transform(frozen_default=True)
def pytree(*data_fields: str) -> Callable[[Class], Class]:
    """Make a frozen dataclass whose other fields are static."""

    def register(cls: type) -> Any:
        cls = dataclasses.dataclass(frozen=True, eq=False)(cls)
        static = [f.name for f in dataclasses.fields(cls) if f.name not in data_fields]
        return jax.tree_util.register_dataclass(cls, list(data_fields), static)

    return register


class Counter(NamedTuple):
    """One kind of proposal. Its acceptances are counted, and tune its step size."""

    name: str
    # The first step is this many posterior spreads, and at most `largest_first`.
    spreads: float = 6.0
    largest_first: float = 1.0
    least: float = 1e-5
    most: float = 4.0

    @classmethod
    def starting_at(cls, name: str, step: float, least: float, most: float) -> "Counter":
        return cls(name, math.inf, step, least, most)

    def for_one_of(self, parts: int) -> "Counter":
        """One part has less of the data, and so a wider posterior."""
        return self._replace(spreads=self.spreads * math.sqrt(parts))


class Context(NamedTuple):
    """What a move may need to know before it is run."""

    taxa: int
    model: StackedModel
    learns: bool = False  # whether a burn-in will supply the learned clades
    tunes: bool = False
    reweighs: bool = False  # whether it may also change the default moves' weights
    settings: TimeTreeSettings | None = None  # of a time tree
    estimates: bool = True  # whether the model's parameters may change
    has_fixed_topology: bool = False
    approximates: bool = False  # whether a burn-in will supply a quadratic for its likelihood
    cycle_unit: int = 100  # the generations in a cycle of named moves, for each 28 taxa


class Move:
    """A Markov kernel that keeps the tempered posterior. Cycles and mixtures of moves are moves."""

    generations: int
    reach: ClassVar[Reach] = "tree"

    @property
    def changes_model(self) -> bool:
        return any(leaf.reach == "model" for leaf in self.leaves())

    @property
    def stores_partials(self) -> bool:
        return any(leaf.reach in ("quartet", "path") for leaf in self.leaves())

    def bind(self, context: Context) -> "Move":
        """Return the move for these taxa and this model."""
        return self

    def resized(self, generations: int) -> "Move":
        return dataclasses.replace(self, generations=generations)  # type: ignore[type-var]

    def leaves(self) -> list["Move"]:
        return [self]

    @property
    def counters(self) -> tuple[Counter, ...]:
        raise NotImplementedError

    def width(self, taxa: int) -> int:
        """Return how many uniform numbers a generation takes."""
        raise NotImplementedError

    def uniforms(self, taxa: int) -> int:
        """Those before the generations' rows are for the start of the sweep."""
        return 1 + self.generations * self.width(taxa)

    def propose(self, chain: State, turn: Turn, generation: Array, u: Array) -> Proposal:
        """Return a scored proposal, made from a generation's uniform numbers but the last."""
        raise NotImplementedError

    def sweep(self, chain: State, turn: Turn) -> tuple[State, Outcome]:
        """Make the turn's generations. By default each is a proposal that scores the whole tree."""
        start, partials = chain._replace(partials=(), tree=None), chain.partials
        moved, outcome = turn.sweep(self.propose, self.rows(turn), start, is_short=True)
        if self.reach == "model":
            partials = turn.backend.forget(partials, outcome.accepted.any())
        return moved._replace(partials=partials), outcome

    def rows(self, turn: Turn) -> Array:
        return turn.rows(self.generations, self.width(len(turn.target.taxa)))

    def blank(self) -> Outcome:
        return Outcome.blank(len(self.counters), self.generations)


class CursorMove(Move):
    """A move made at a cursor, which steps along a tour of the tree after each proposal.

    The tour only permutes the cursor's places, and a proposal at a fixed cursor is reversible, so
    both keep the posterior times a uniform cursor. A back end may make the whole sweep in one call.
    """

    kernel: ClassVar[str]

    def settings(self) -> tuple[float, ...]:
        return ()

    def own_arrays(self, turn: Turn) -> PyTree:
        """Return what only this move's kernel reads."""
        return ()

    def step_by_step(self, chain: State, turn: Turn) -> tuple[State, Outcome]:
        """The sweep in JAX, which defines what the back end's kernel must do."""
        raise NotImplementedError

    def sweep(self, chain: State, turn: Turn) -> tuple[State, Outcome]:
        prior, kernel = turn.target.prior_table, turn.backend.fused_sweep(self.kernel)
        if prior is None or kernel is None:
            return self.step_by_step(chain._replace(tree=None), turn)
        return turn.fused(
            kernel, self.rows(turn), chain, prior, self.settings(), self.own_arrays(turn)
        )


class Rearrangement(NamedTuple):
    """An edit of an unrooted tree near the cursor, before it is scored."""

    cursor: Array
    counter: ArrayLike
    edges: HalfEdges
    log_hastings: Array
    moved: Array

    def scored(self, chain: State, turn: Turn, totals: Totals, partials: Partials) -> Proposal:
        log_ratio = self.log_hastings + turn.log_prior_ratio(self.edges, chain.edges)
        new = State(self.edges, self.cursor, chain.model, totals, partials)
        return Proposal(
            new, log_ratio, self.counter, self.moved, turn.keeps_constraints(self.edges.mate)
        )


class PathMove(CursorMove):
    """A move that rejoins a few half-edges, so that only the partials on their paths change."""

    reach = "path"

    def rearrange(self, chain: State, turn: Turn, u: Array) -> Rearrangement:
        raise NotImplementedError

    def propose(self, chain: State, turn: Turn, generation: Array, u: Array) -> Proposal:
        new = self.rearrange(chain, turn, u)
        found = turn.backend.revise(
            turn.stacks, chain.partials, new.cursor, chain.edges, new.edges, len(chain.totals)
        )
        return new.scored(chain, turn, *found)

    def first_cursor(self, turn: Turn) -> ArrayLike:
        return random_inner_half_edge(len(turn.target.taxa), turn.uniforms[0])

    def step_by_step(self, chain: State, turn: Turn) -> tuple[State, Outcome]:
        cursor = jnp.where(turn.begins(), self.first_cursor(turn), chain.cursor)
        start = chain._replace(cursor=cursor, model=None)  # type: ignore[arg-type]
        moved, outcome = turn.sweep(self.propose, self.rows(turn), start)
        return moved._replace(model=chain.model), outcome


def random_inner_half_edge(taxa: int, u: Array) -> Array:
    count = 3 * taxa - 6
    return taxa + jnp.minimum(u * count, count - 1).astype(jnp.int32)


def taught(move: Kernel, lesson: tuple) -> Kernel:
    """Give what burn-in has learned, such as a clade table, to each move that holds its like."""

    def is_alike(node: object) -> bool:
        return isinstance(node, type(lesson))

    return jax.tree.map(lambda node: lesson if is_alike(node) else node, move, is_leaf=is_alike)
