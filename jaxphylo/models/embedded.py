"""Embedded dependency (Tarasov 2019, 2023): Mk on the combinations of a hierarchy's states.

One character changes at a time. Any that the change enables start from their own frequencies, and
any that it disables are forgotten.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxphylo.characters.combinations import INAPPLICABLE, Member, Shape, combinations
from jaxphylo.runtime.arrays import namespace

PLAIN, PRESENT, ABSENT = range(3)  # the kinds of states; only a controller has the last two


class Structure(NamedTuple):
    """What makes a rate matrix once the rates of gain and loss are known."""

    kinds: Float[Array, "states members 3"]  # flags, with none where a member is inapplicable
    counts: Float[Array, "members 3"]  # of each member's states
    changes: Float[Array, "members states states"]  # the Mk rate, where that member changes


class Solved(NamedTuple):
    """A process without parameters. States and modes may be padded with zeros."""

    rate_matrix: Float[Array, "states states"]
    frequencies: Float[Array, "states"]
    values: Float[Array, "modes"]
    projectors: Float[Array, "modes states states"]


def _mk_rates(member: Member) -> np.ndarray:
    apart = np.abs(np.subtract.outer(*[np.arange(member.states)] * 2))
    allowed = apart == 1 if member.ordered else apart > 0
    return allowed * member.states / allowed.sum()


@functools.cache
def structure_of(shape: Shape) -> Structure:
    table = combinations(shape)
    applies = table != INAPPLICABLE
    differs = (table[:, None] != table[None]) & applies[:, None] & applies[None]
    kinds, counts, changes = [], [], []
    for place, (member, column) in enumerate(zip(shape, table.T, strict=True)):
        is_present = member.present >> np.arange(member.states) & 1
        own = np.eye(3)[np.where(is_present, PRESENT, ABSENT if member.present else PLAIN)]
        kinds.append(own[column] * applies[:, place, None])
        counts.append(own.sum(axis=0))
        alone = differs[..., place] & (differs.sum(axis=-1) == 1)
        changes.append(_mk_rates(member)[np.ix_(column, column)] * alone)
    return Structure(np.stack(kinds, axis=1), np.stack(counts), np.stack(changes))  # type: ignore[arg-type]


def rates_and_frequencies(
    structure: Structure, gain_and_loss: ArrayLike, neomorphic: bool
) -> tuple:
    """Return the rates off the diagonal, and the frequencies at the root.

    A controller's rates are Mk's, times the gain towards a state that enables, or else the loss.
    It starts from the stationary frequencies of that; if `neomorphic`, it starts absent, and all
    combinations are equally likely at the root.
    """
    xp, (kinds, counts, changes) = namespace(structure, gain_and_loss), structure
    speeds, applies = xp.append(1.0, gain_and_loss), kinds.sum(axis=-1) > 0
    odds = xp.tile(speeds, (len(counts), 1))
    if neomorphic:
        odds = xp.where((counts[:, ABSENT, None] > 0) & (np.arange(3) == PRESENT)[None], 0, odds)
    totals = xp.where(counts.any(axis=-1), (counts * odds).sum(axis=-1), 1)
    shares = xp.where(applies, (kinds * odds[None]).sum(axis=-1) / totals[None], 1)
    arrivals = xp.where(applies[:, None], 1, shares[None]).prod(axis=-1)
    rates = (changes * (kinds * speeds[None, None]).sum(axis=-1).T[:, None]).sum(axis=0) * arrivals
    return rates, xp.ones(len(kinds)) / len(kinds) if neomorphic else shares.prod(axis=-1)


@functools.cache
def solved(shape: Shape) -> Solved:
    """Equal eigenvalues share a projector, which makes few modes for many states."""
    rates, frequencies = rates_and_frequencies(structure_of(shape), np.ones(2), False)
    matrix, root = rates - np.diag(rates.sum(axis=1)), np.sqrt(frequencies)
    values, vectors = np.linalg.eigh(root[:, None] * matrix / root)
    modes = np.split(np.arange(len(values) - 1), np.flatnonzero(np.diff(values[:-1]) > 1e-9) + 1)
    projectors = [vectors[:, own] @ vectors[:, own].T * root / root[:, None] for own in modes]
    fields: tuple = (np.array([values[own].mean() for own in modes]), np.stack(projectors))
    return Solved(matrix, frequencies, *fields)
