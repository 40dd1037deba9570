"""Averaging over the 203 ways to tie GTR's six rates together (Huelsenbeck et al. 2004).

MrBayes jumps between those submodels. Here one vector of ratios stands for a submodel and its rates
together: each gap between the sorted log rates is shortened by `TIE`, and rates whose gap closes
are tied. The likelihood is continuous in that vector, so ordinary moves cross between submodels.
Its prior spreads each submodel's density evenly over the vectors that give the same rates.
"""

import dataclasses
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

TIE = 0.25
# A digit for each rate names its group. As in MrBayes' files, a submodel goes by its place here.
SUBMODELS = [
    int("".join(map(str, digits)))
    for digits in itertools.product(*(range(1, most + 1) for most in range(1, 7)))
    if all(digit <= max(digits[:place], default=0) + 1 for place, digit in enumerate(digits))
]
Ratios = Float[Array, "5"]


def _gaps(logs: Array) -> tuple[Array, Int[Array, "6"]]:
    """Return the gap below each of the sorted logs, and each log's rank."""
    order = jnp.argsort(logs)
    return jnp.diff(logs[order], prepend=logs[order[:1]]), jnp.argsort(order)


def _regapped(gaps: Array, ranks: Array) -> Ratios:
    logs = jnp.cumsum(gaps)[ranks]
    return jnp.exp(logs[:-1] - logs[-1])


def tied(ratios: Ratios) -> tuple[Ratios, Int[Array, "6"]]:
    """Return the rates that a vector stands for, relative to the last, and each one's group."""
    gaps, ranks = _gaps(jnp.append(jnp.log(ratios), 0))
    return _regapped(jnp.where(gaps > TIE, gaps - TIE, 0), ranks), jnp.cumsum(gaps > TIE)[ranks]


def untied(rates: Ratios) -> Ratios:
    """Return a vector that stands for these rates, and only just ties none of them."""
    gaps, ranks = _gaps(jnp.append(jnp.log(rates), 0))
    return _regapped(gaps + TIE * (1 + 2e-5), ranks)


def _groups(ratios: Ratios) -> tuple[Array, Array, Array, Array]:
    """Return each rate's share, its group's size, whether it is the group's first, and the log of
    the volume that stands for these rates, in the logs of the ratios.
    """
    rates, groups = tied(ratios)
    together, rates = groups[:, None] == groups[None], jnp.append(rates, 1)
    sizes, is_first = together.sum(axis=1).astype(rates.dtype), together.argmax(1) == np.arange(6)
    volume = jnp.sum(gammaln(sizes + 1) + (sizes - 1) * math.log(TIE), where=is_first)
    return rates / rates.sum(), sizes, is_first, volume


@dataclasses.dataclass(frozen=True)
class TiedPrior:
    """Submodels are equally likely. A group of n rates has weight n `alpha` in a Dirichlet."""

    alpha: float = 1.0

    def __call__(self, ratios: Ratios) -> Array:
        shares, sizes, is_first, volume = _groups(ratios)
        terms = sizes * self.alpha * jnp.log(sizes * shares) - gammaln(sizes * self.alpha)
        constant = math.lgamma(6 * self.alpha) - math.log(len(SUBMODELS))
        return constant + terms.sum(where=is_first) - volume - jnp.log(ratios).sum()


def to_columns(ratios: Ratios) -> tuple[Array, Array]:
    """Return the six shares, the place of the submodel, and its number of rates.

    Also return what turns the log density of the vector into that of the groups' shares.
    """
    shares, sizes, is_first, volume = _groups(ratios)
    groups = tied(ratios)[1]
    digits = jnp.cumsum(is_first)[(groups[:, None] == groups[None]).argmax(axis=1)]
    place = (np.array(SUBMODELS) < (digits * 10 ** np.arange(5, -1, -1)).sum()).sum()
    submodel = jnp.stack([place, is_first.sum()])
    term = volume + jnp.log(ratios).sum() - jnp.log(sizes * shares).sum(where=is_first)
    return jnp.concatenate([shares, submodel.astype(shares.dtype)]), term


def from_columns(columns: Array) -> Ratios:
    return untied(columns[:5] / columns[5])
