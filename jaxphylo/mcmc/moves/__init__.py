"""Moves, and the combinators that make moves of moves.

Wherever a move is asked for, it may be:

- a name or a list with weights, as `--moves` takes them, or "parameters";
- a function `(key, tree) -> (tree, log Hastings ratio)`, like those here. If it has an argument
  called `tuning`, that is its step size, and is tuned like ours;
- the result of `cycle` or `mixture`.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxphylo.mcmc.moves.base import Move
from jaxphylo.mcmc.moves.combinators import Cycle, Mixture, Repeat
from jaxphylo.mcmc.moves.functions import (
    branch_length,
    green,
    local,
    nni,
    parsimony_spr,
    spr,
    tbr,
    tree_length,
)
from jaxphylo.mcmc.moves.schedule import AnyMove, as_move
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.tree import Tree

__all__ = [
    "branch_length",
    "cycle",
    "green",
    "local",
    "mixture",
    "nni",
    "parsimony_spr",
    "spr",
    "tbr",
    "tree_length",
]


def cycle(moves: Sequence[AnyMove], generations: Sequence[int] | None = None) -> Move:
    """Return a move that makes each of `moves` in turn, for so many generations each.

    By default a function is tried once, and named moves run for a cycle of their own.

    >>> data = jp.read_matrix("dna.fasta")
    >>> tree = jp.read_trees("trees.nwk", data.taxa)[0]
    >>> move = jp.moves.cycle(["nni,branch", jp.moves.tree_length], [50, 2])
    >>> init, step = jp.sampler(data, jp.model("JC69"), move)
    >>> jax.jit(step)(jax.random.key(1), init(tree))[1].accepted.shape
    (52,)
    """
    counts = [None] * len(moves) if generations is None else generations
    if (
        isinstance(moves, str)
        or not moves
        or len(counts) != len(moves)
        or any(n is not None and n < 1 for n in counts)
    ):
        raise InputError("a cycle needs a list of moves, and for each at least one generation")
    pairs = zip(map(as_move, moves), counts, strict=True)
    return Cycle(tuple(move if n is None else Repeat(move, int(n)) for move, n in pairs))


def mixture(moves: Sequence[AnyMove], weights: Sequence[float] | None = None) -> Any:
    """Return a move that makes one of `moves` at random. Under vmap it pays for all of them.

    A mixture of functions is also such a function.

    >>> tree = jp.random_trees(jax.random.key(0), list("abcdef"), 1)[0]
    >>> move = jp.moves.mixture([jp.moves.nni, jp.moves.branch_length], [1, 3])
    >>> jax.jit(move)(jax.random.key(1), tree)[0].lengths.shape
    (9,)
    """
    odds = np.ones(len(moves)) if weights is None else np.array(weights, float)
    if odds.shape != (len(moves),) or not (odds >= 0).all() or not 0 < odds.sum() < np.inf:
        raise InputError("a mixture needs one weight for each move, none negative and not all 0")
    mixed = Mixture(tuple(map(as_move, moves)), tuple(odds.tolist()))
    functions = [move for move in moves if callable(move)]
    if len(functions) < len(moves):
        return mixed

    def function(key: Array, tree: Tree) -> tuple[Tree, Array]:
        choice, key = jax.random.split(key)
        chosen = jax.random.choice(choice, len(moves), p=odds / odds.sum())
        return jax.lax.switch(chosen, functions, key, tree)

    function.as_move = mixed  # type: ignore[attr-defined]
    return function
