"""A user's function of a key and a tree, as a move of the engine."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxphylo.mcmc.moves.base import Context, Counter, Move, pytree
from jaxphylo.posterior.state import Outcome, State, Turn, gains
from jaxphylo.runtime.arrays import select
from jaxphylo.runtime.errors import InputError, warn
from jaxphylo.trees.half_edges import half_edges_of, shuffle_half_edges
from jaxphylo.trees.tree import Tree

TreeFunction = Callable[..., tuple[Tree, Array]]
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
    """Nothing says how far the function reaches, so each proposal is scored whole."""

    generations: int
    function: TreeFunction
    name: str
    tunes: bool = False

    def bind(self, context: Context) -> Move:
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

    def _propose(self, key: Array, tree: Tree, step: Array) -> tuple[Tree, Array]:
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

    def _checked(self, result: Any, old: Tree) -> tuple[Tree, Array]:
        pair: Any = result if isinstance(result, tuple | list) and len(result) == 2 else (0, 0)
        tree, log_ratio = pair
        is_like = isinstance(tree, Tree) and (tree.taxa, tree.shape) == (old.taxa, ())
        if not is_like or jnp.ndim(log_ratio):
            raise InputError(
                f"the move {self.name} must return one tree of the same taxa, and its log Hastings "
                "ratio as one number"
            )
        return tree, log_ratio

    def sweep(self, chain: State, turn: Turn) -> tuple[State, Outcome]:
        target, stacks = turn.target, turn.stacks

        def step(i: Array, u: Array, state: tuple) -> tuple:
            old_tree, old, outcome = state
            bits = (u[:_KEY_UNIFORMS] * 2**16).astype(jnp.uint32)
            key = jax.random.wrap_key_data(bits[:2] << 16 | bits[2:], impl="threefry2x32")
            tree, log_ratio = self._checked(self._propose(key, old_tree, turn.steps[0]), old_tree)
            tree = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), tree, old_tree)
            totals = turn.backend.whole_tree(stacks, half_edges_of(tree), chain.model.parts)
            log_ratio += target.log_tree_prior(tree) - target.log_tree_prior(old_tree)
            log_ratio = turn.with_likelihood(log_ratio, gains(totals, old).sum())
            log_ratio = jnp.where((tree.lengths >= 0).all(), log_ratio, -jnp.inf)
            accept = (jnp.log(u[-1]) < log_ratio) & target.keeps_constraints(
                turn.backend, tree.children
            )
            kept = select(accept, (tree, totals), (old_tree, old))
            return *kept, outcome.noting(i, 0, accept, log_ratio)

        start = (turn.with_tree(chain).tree, chain.totals, self.blank())
        tree, totals, outcome = turn.loop(step, self.rows(turn), start)
        # The tour needs each order of a node's half-edges to be equally likely.
        edges = shuffle_half_edges(half_edges_of(tree), turn.uniforms[: len(target.taxa) - 2] < 0.5)
        edges = select(turn.is_active(self.generations), edges, chain.edges)
        return chain._replace(edges=edges, totals=totals, tree=tree), outcome
