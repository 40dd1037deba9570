"""Smooth functions of a distribution's shape that JAX lacks, interpolated from SciPy's values.

Each piece of the range of the log shape has a polynomial, so any derivative can be taken.
"""

import functools
from collections.abc import Callable, Hashable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

LEAST_SHAPE, MOST_SHAPE = 0.01, 1e6
_PIECES, _DEGREE = 64, 9
_START = float(np.log(LEAST_SHAPE))
_WIDTH = float(np.log(MOST_SHAPE) - _START) / _PIECES
Function = Callable[..., np.ndarray]


@functools.cache
def _coefficients(function: Function, *settings: Hashable) -> np.ndarray:
    """Return [pieces, powers from the highest, values] for a position in [-1, 1]."""
    nodes = chebyshev.chebpts1(_DEGREE + 1)
    shapes = np.exp(_START + _WIDTH * (np.arange(_PIECES)[:, None] + (nodes + 1) / 2))
    return np.linalg.solve(np.vander(nodes), function(shapes[..., None], *settings))


def interpolated(
    function: Function, shape: Float[Array, ""], *settings: Hashable
) -> Float[Array, "values"]:
    """Return `function(shape, *settings)`. It must take shapes [..., 1] and give [..., values].

    A shape beyond LEAST_SHAPE or MOST_SHAPE gives the values of that.
    """
    shape = jnp.where(
        shape < LEAST_SHAPE, LEAST_SHAPE, jnp.where(shape > MOST_SHAPE, MOST_SHAPE, shape)
    )
    position = (jnp.log(shape) - _START) / _WIDTH
    piece = jnp.clip(position.astype(int), 0, _PIECES - 1)
    within = 2 * (position - piece) - 1
    values, *lower = jnp.asarray(_coefficients(function, *settings), shape.dtype)[piece]
    for coefficient in lower:
        values = values * within + coefficient
    return values
