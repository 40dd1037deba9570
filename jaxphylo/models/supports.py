"""The sets in which parameters lie: each with its test, its transform and its default prior."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxphylo.models import tied_rates
from jaxphylo.runtime.arrays import AnyArray


class Transform(NamedTuple):
    """`constrain(x)` returns the value and log |d value / dx|; `unconstrain` is its inverse.

    >>> jp.transforms.simplex.constrain(jax.numpy.zeros(3))[0].tolist()
    [0.25, 0.25, 0.25, 0.25]
    """

    constrain: Callable[[Array], tuple[Array, Array]]
    unconstrain: Callable[[Array], Array]


def _to_simplex(x: Array) -> tuple[Array, Array]:
    logs = jax.nn.log_softmax(jnp.append(x, 0))
    return jnp.exp(logs), logs.sum()


def _off_diagonal(matrix: AnyArray) -> AnyArray:
    rows, columns = np.nonzero(~np.eye(matrix.shape[-1], dtype=bool))
    return matrix[..., rows, columns]


def _to_rate_matrix(x: Array) -> tuple[Array, Array]:
    states = int(np.ceil(np.sqrt(len(x))))
    matrix = jnp.zeros((states, states)).at[~np.eye(states, dtype=bool)].set(jnp.exp(x))
    return matrix - jnp.diag(matrix.sum(axis=1)), x.sum()


def _to_categories(x: Array) -> tuple[Array, Array]:
    """Rates are the running sums of a second simplex, so they ascend; then they are scaled."""
    (weights, first), (increments, second) = _to_simplex(x[0]), _to_simplex(x[1])
    rates = jnp.cumsum(increments)
    return jnp.stack([weights, rates / (weights * rates).sum()]), first + second


def _from_categories(value: Array) -> Array:
    weights, rates = value[:, jnp.argsort(value[1])]
    shares = jnp.stack([weights, jnp.maximum(jnp.diff(rates, prepend=0), 1e-12)])
    return jnp.log(shares[:, :-1] / shares[:, -1:])


def _to_paired(x: Array) -> tuple[Array, Array]:
    (weights, first), (rates, second) = _to_simplex(x[0]), _to_simplex(x[1])
    return jnp.stack([weights, rates / (weights * rates).sum()]), first + second


def _log_ratios(shares: Array) -> Array:
    logs = jnp.log(jnp.maximum(shares, 1e-30))
    return logs[..., :-1] - logs[..., -1:]


def _to_profiles(x: Array) -> tuple[Array, Array]:
    rows, terms = jax.vmap(_to_simplex)(x)
    return rows, terms.sum()


def _mirrored(roots: Array) -> Array:
    """Reflect so that equal roots and the last axis change places."""
    size = roots.shape[-1]
    normal = np.full(size, size**-0.5) - np.eye(size)[-1]
    normal = np.broadcast_to(normal / np.linalg.norm(normal), roots.shape).astype(roots.dtype)
    return roots - 2 * normal * (normal * roots).sum(axis=-1, keepdims=True)


def _by_roots(least: float) -> Transform:
    """For fitting shares that may reach their `least`, which on a scale of logs is never reached.

    As squares of a point on a sphere, they are about equally curved in every direction.
    """

    def constrain(x: Array) -> tuple[Array, Array]:
        squares = _mirrored(jnp.concatenate([x, jnp.ones_like(x[..., :1])], axis=-1)) ** 2
        shares = squares / squares.sum(axis=-1, keepdims=True)
        return least + (1 - least * shares.shape[-1]) * shares, jnp.zeros((), x.dtype)

    def unconstrain(shares: Array) -> Array:
        shares = shares / shares.sum(axis=-1, keepdims=True)
        roots = _mirrored(jnp.sqrt(jnp.maximum(shares - least, 1e-7)))  # a root of 0 has no slope
        return roots[..., :-1] / roots[..., -1:]

    return Transform(constrain, unconstrain)


positive = Transform(lambda x: (jnp.exp(x), jnp.sum(x)), jnp.log)
"""For branch lengths, rates and shapes."""
unit_interval = Transform(
    lambda x: (jax.nn.sigmoid(x), jnp.sum(jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x))),
    lambda share: jnp.log(share) - jnp.log1p(-share),
)
"""For shares."""
simplex = Transform(_to_simplex, lambda shares: jnp.log(shares[:-1] / shares[-1]))
"""For k frequencies, from k - 1 numbers. The Jacobian is that of the first k - 1."""


class Support(NamedTuple):
    transform: Transform
    holds: Callable[[Any], Any]  # for NumPy or JAX, with any batch axes
    wanted: str
    log_prior: Callable[[Array], ArrayLike]
    free_shape: Callable[[tuple[int, ...]], tuple[int, ...]] = tuple
    # Whether the free numbers are all relative to one more, which a move must be able to change.
    has_reference: bool = False
    for_fitting: Transform | None = None  # if another suits that better; it gives no Jacobian


def _are_amounts(values: AnyArray) -> AnyArray:
    return (values >= 0) & (values < np.inf)


def _flat_ratios(ratios: Array) -> Array:
    """With their reference of 1 and then normalised, the ratios are flat Dirichlet."""
    return math.lgamma(ratios.size + 1) - (ratios.size + 1) * jnp.log1p(ratios.sum())


LEAST_FREQUENCY = 1e-4
SUPPORTS = {
    "positive": Support(positive, lambda x: x > 0, "above 0", lambda x: -x.sum()),
    "unit_interval": Support(
        unit_interval, lambda x: (x >= 0) & (x < 1), "at least 0 and below 1", lambda x: 0.0
    ),
    "real": Support(
        Transform(lambda x: (x, jnp.zeros((), x.dtype)), jnp.asarray),
        lambda x: abs(x) < np.inf,
        "finite",
        lambda x: -(x**2 + math.log(2 * math.pi)).sum() / 2,
    ),
    "simplex": Support(
        simplex,
        lambda x: _are_amounts(x).all(axis=-1) & (x.sum(axis=-1) > 0),
        "finite, none negative, and not all 0",
        lambda shares: math.lgamma(len(shares)),
        lambda shape: (shape[0] - 1,),
        has_reference=True,
    ),
    "ratios": Support(
        positive, _are_amounts, "finite, and none negative", _flat_ratios, has_reference=True
    ),
    # Its density is that of the two simplexes, each of which is flat by default.
    "categories": Support(
        Transform(_to_categories, _from_categories),
        lambda x: _are_amounts(x).all(axis=(-2, -1)) & (x.prod(axis=-2).sum(axis=-1) > 0),
        "weights and rates, finite, none negative, and not all 0",
        lambda x: 2 * math.lgamma(x.shape[-1]),
        lambda shape: (2, shape[-1] - 1),
    ),
    "rate_matrix": Support(
        Transform(_to_rate_matrix, lambda matrix: jnp.log(_off_diagonal(matrix))),
        lambda matrix: _are_amounts(_off_diagonal(matrix)),
        "finite and not negative off its diagonal",
        lambda matrix: -_off_diagonal(matrix).sum(),
        lambda shape: (shape[0] * (shape[0] - 1),),
    ),
}
SUPPORTS |= {
    "weights": SUPPORTS["simplex"]._replace(
        transform=Transform(_to_simplex, _log_ratios), for_fitting=_by_roots(1e-10)
    ),
    # A fit has no prior to prefer ties, so it seeks GTR's own rates.
    "tied_ratios": SUPPORTS["ratios"]._replace(
        holds=lambda x: (x > 0) & (x < np.inf),
        wanted="finite and above 0",
        log_prior=tied_rates.TiedPrior(),
        for_fitting=Transform(
            lambda x: (tied_rates.untied(jnp.exp(x)), jnp.zeros((), x.dtype)),
            lambda ratios: jnp.log(tied_rates.tied(ratios)[0]),
        ),
    ),
    "paired_categories": SUPPORTS["categories"]._replace(
        transform=Transform(_to_paired, _log_ratios)
    ),
    "profiles": Support(
        Transform(_to_profiles, _log_ratios),
        lambda x: ((x > 0) & (x < np.inf)).all(axis=(-2, -1)),
        "finite and above 0",
        lambda rows: len(rows) * math.lgamma(rows.shape[1]),
        lambda shape: (shape[0], shape[1] - 1),
        for_fitting=_by_roots(LEAST_FREQUENCY),
    ),
}
