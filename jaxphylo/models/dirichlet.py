"""Frequencies that differ among characters, by a symmetric Dirichlet distribution (Lewis 2001).

A character's likelihood is averaged over classes of frequencies. Binary characters take the medians
of equally likely categories of the beta distribution, as in MrBayes. With more states, it samples
each character's frequencies, and here they are integrated out by Gauss-Jacobi quadrature.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxphylo.models.interpolation import interpolated
from jaxphylo.runtime.errors import InputError

# By the number of states: the quadrature's points for each halving of the states, in preorder.
_POINTS = {
    3: (6, 6),
    4: (6, 4, 4),
    5: (4, 3, 3, 3),
    6: (4, 3, 2, 3, 2),
    7: (3, 3, 2, 3, 2, 2),
    8: (3, 3, 2, 2, 3, 2, 2),
    9: (3, *[2] * 7),
    10: (2,) * 9,
}
_LEAST_FREQUENCY = 1e-6  # the rate of leaving a state grows without bound as it gets rarer


def _beta_medians(shape: np.ndarray, categories: int) -> np.ndarray:
    from scipy.special import betaincinv

    logs = np.log(betaincinv(shape, shape, (np.arange(categories) + 0.5) / categories))
    return np.concatenate([logs, logs[..., ::-1], 0 * logs], axis=-1)


def _gauss_jacobi(a: np.ndarray, b: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights for Beta(a, b), by the method of Golub & Welsch (1969)."""
    n, total = np.arange(points - 1), a + b
    # The canonical moments of the beta distribution give its three-term recurrence.
    odd = (a + np.arange(points)) / (total + 2 * np.arange(points))
    even = (n + 1) / (total + 2 * n + 1)
    down = even * (1 - odd[..., :-1])
    up = odd * (1 - np.concatenate([0 * a, even], axis=-1))
    matrix = np.zeros((*up.shape, points))
    matrix[..., range(points), range(points)] = up + np.concatenate([0 * a, down], axis=-1)
    matrix[..., n + 1, n] = np.sqrt(up[..., :-1] * down)
    nodes, vectors = np.linalg.eigh(matrix)
    return nodes, vectors[..., 0, :] ** 2


def _halvings(first: int, end: int) -> list[tuple[int, int, int]]:
    middle = (first + end) // 2
    is_one = end - first == 1
    return (
        [] if is_one else [(first, middle, end), *_halvings(first, middle), *_halvings(middle, end)]
    )


def _quadrature(shape: np.ndarray, states: int) -> np.ndarray:
    """Under a Dirichlet, each halving of the states has an independent beta distribution."""
    choices = np.array(list(itertools.product(*map(range, _POINTS[states])))).T
    logs = np.zeros((*shape.shape[:-1], states + 1, choices.shape[1]))
    rules = zip(_halvings(0, states), _POINTS[states], choices, strict=True)
    for (first, middle, end), points, chosen in rules:
        nodes, weights = _gauss_jacobi((middle - first) * shape, (end - middle) * shape, points)
        logs[..., first:middle, :] += np.log(nodes[..., None, chosen])
        logs[..., middle:end, :] += np.log1p(-nodes[..., None, chosen])
        logs[..., states, :] += np.log(weights[..., chosen])
    return logs.reshape(*shape.shape[:-1], -1)


def classes_for(states: int, beta_categories: int) -> int:
    """Return how many classes of frequencies a character with so many states gets."""
    if states > max(_POINTS):
        raise InputError(f"+FDIR takes characters of at most {max(_POINTS)} states, not {states}")
    return beta_categories if states == 2 else int(np.prod(_POINTS[states]))


def frequency_classes(
    shape: Float[Array, ""], states: int, beta_categories: int
) -> tuple[Float[Array, "classes states"], Float[Array, "classes"]]:
    """Return each class's frequencies and weight. `shape` is the Dirichlet's for each state."""
    rule = (_beta_medians, beta_categories) if states == 2 else (_quadrature, states)
    logs = interpolated(rule[0], shape, rule[1]).reshape(-1, classes_for(states, beta_categories))
    return jnp.maximum(jnp.exp(logs[:-1].T), _LEAST_FREQUENCY), jax.nn.softmax(logs[-1])
