"""A user's function of a key and a tree, as a move of the engine."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxphylo.dating.time_prior import DatedTree
from jaxphylo.mcmc.moves.base import Context, Counter, Move, pytree
from jaxphylo.posterior.state import Outcome, State
from jaxphylo.posterior.turn import Proposal, Turn
from jaxphylo.runtime.arrays import select
from jaxphylo.runtime.errors import InputError, warn
from jaxphylo.trees.half_edges import half_edges_of, shuffle_half_edges
from jaxphylo.trees.time_tree import TimeTree
from jaxphylo.trees.tree import Tree

TreeFunction = Callable[..., tuple[Tree | TimeTree, Array]]
AnyTree = TypeVar("AnyTree", bound=Tree | TimeTree)
_KEY_UNIFORMS = 4  # sixteen bits from each
_TUNING_RANGE = 1e4


def first_tuning(function: Callable) -> float | None:
    """Return where a function's `tuning` starts, or None if it has none that is open."""
    if isinstance(function, functools.partial) and "tuning" in function.keywords:
        return None
    try:
        parameter = inspect.signature(function).parameters.get("tuning")
    except (TypeError, ValueError):
        return None
    if parameter is None or parameter.default is parameter.empty:
        return None if parameter is None else 1.0
    is_size = isinstance(parameter.default, int | float) and parameter.default > 0
    return float(parameter.default) if is_size else None


@pytree()
class OwnMove(Move):
    """A function `(key, tree) -> (tree, log Hastings ratio)`, of a `Tree` or of a `TimeTree`.

    Nothing says how far it reaches, so each proposal is scored whole.
    """

    generations: int
    function: TreeFunction
    name: str
    tunes: bool = False

    def bind(self, context: Context) -> Move:
        is_ours = str(getattr(self.function, "__module__", "")).startswith("jaxphylo.")
        if context.settings and is_ours and "green" not in self.function.__qualname__:
            raise InputError(f"the move {self.name} is for unrooted trees, not for a time tree")
        return dataclasses.replace(self, tunes=context.tunes)

    @property
    def counters(self) -> tuple[Counter, ...]:
        first = first_tuning(self.function) or 1.0
        return (
            Counter.starting_at(
                self.name, first, first / _TUNING_RANGE, first * _TUNING_RANGE**0.5
            ),
        )

    def width(self, taxa: int) -> int:
        return _KEY_UNIFORMS + 1

    def uniforms(self, taxa: int) -> int:
        return taxa - 2 + self.generations * self.width(taxa)

    def _call(self, key: Array, tree: Tree | TimeTree, step: Array) -> object:
        if first_tuning(self.function) is None:
            return self.function(key, tree)
        parameter = inspect.signature(self.function).parameters["tuning"]
        if parameter.default is parameter.empty:
            return self.function(key, tree, tuning=step)
        if self.tunes:
            try:
                return self.function(key, tree, tuning=step)
            except jax.errors.JAXTypeError:
                warn(f"{self.name} needs its tuning as a plain number, so it is not tuned")
        return self.function(key, tree)

    def _checked(self, result: object, old: AnyTree) -> tuple[AnyTree, Array]:
        def form(tree: object) -> object:
            return jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]

        if isinstance(result, tuple | list) and len(result) == 2:
            tree, log_hastings = result
            if form(tree) == form(old) and not jnp.ndim(log_hastings):
                return jax.tree.map(
                    lambda x, like: jnp.asarray(x, like.dtype), tree, old
                ), log_hastings
        raise InputError(
            f"the move {self.name} must return one tree of the same taxa, and its log Hastings "
            "ratio as one number"
        )

    def propose(self, chain: State, turn: Turn, generation: Array, u: Array) -> Proposal:
        target, bits = turn.target, (u[:_KEY_UNIFORMS] * 2**16).astype(jnp.uint32)
        key = jax.random.wrap_key_data(bits[:2] << 16 | bits[2:], impl="threefry2x32")
        old = chain.dates or chain.tree
        assert old is not None
        shown = old.tree if isinstance(old, DatedTree) else old
        tree, log_ratio = self._checked(self._call(key, shown, turn.steps[0]), shown)
        new, is_possible = target.with_tree(old, tree)
        log_ratio += target.log_tree_prior(new) - target.log_tree_prior(old)
        moved = target.state_of(turn.backend, new, chain.model, turn.stacks)
        return Proposal(
            moved._replace(cursor=chain.cursor),
            jnp.where(is_possible, log_ratio, -jnp.inf),
            keeps_constraints=target.keeps_constraints(turn.backend, new.children),
        )

    def sweep(self, chain: State, turn: Turn) -> tuple[State, Outcome]:
        start = turn.with_tree(chain)._replace(partials=())
        moved, outcome = turn.sweep(self.propose, self.rows(turn), start)
        if moved.tree is not None:
            # The tour needs each order of a node's half-edges to be equally likely.
            flips = turn.uniforms[: len(turn.target.taxa) - 2] < 0.5
            edges = shuffle_half_edges(half_edges_of(moved.tree), flips)
            moved = moved._replace(
                edges=select(turn.is_active(self.generations), edges, chain.edges)
            )
        return moved._replace(partials=chain.partials), outcome
