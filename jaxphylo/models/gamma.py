"""Discrete gamma rates (Yang 1994): the mean rate of each of several equally likely categories.

JAX has no gamma quantile, and its incomplete gamma function compiles slowly and has one derivative
only. So the log rates are interpolated from SciPy's, piecewise in the log shape, to about 1e-13.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

LEAST_SHAPE, MOST_SHAPE, MOST_CATEGORIES = 0.01, 1e6, 32
_PIECES, _DEGREE = 64, 9
_START = float(np.log(LEAST_SHAPE))
_WIDTH = float(np.log(MOST_SHAPE) - _START) / _PIECES


@functools.cache
def _coefficients(categories: int) -> np.ndarray:
    """Return [pieces, powers from the highest, categories] for a position in [-1, 1]."""
    from scipy.special import gammainc, gammaincinv

    nodes = chebyshev.chebpts1(_DEGREE + 1)
    shape = np.exp(_START + _WIDTH * (np.arange(_PIECES)[:, None] + (nodes + 1) / 2))[..., None]
    bounds = gammaincinv(shape, np.arange(categories + 1) / categories)
    rates = categories * np.diff(gammainc(shape + 1, bounds), axis=-1)
    return np.linalg.solve(np.vander(nodes), np.log(rates))


def gamma_rates(shape: Float[Array, ""], categories: int) -> Float[Array, "categories"]:
    """Shapes beyond LEAST_SHAPE and MOST_SHAPE give the rates of those."""
    shape = jnp.where(
        shape < LEAST_SHAPE, LEAST_SHAPE, jnp.where(shape > MOST_SHAPE, MOST_SHAPE, shape)
    )
    position = (jnp.log(shape) - _START) / _WIDTH
    piece = jnp.clip(position.astype(int), 0, _PIECES - 1)
    within = 2 * (position - piece) - 1
    logs, *lower = jnp.asarray(_coefficients(categories), shape.dtype)[piece]
    for coefficient in lower:
        logs = logs * within + coefficient
    rates = jnp.exp(logs)
    return rates / rates.mean()
