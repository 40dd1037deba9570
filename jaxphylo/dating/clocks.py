"""Clocks: the density of the branches' relative rates, and the lengths that follow from them.

As in MrBayes, b is a branch's duration times the clock's rate, and variances are per unit of b.
"""

import math

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.time_tree import TimeTree, if_possible

CLOCKS = ("strict", "igr", "iln", "tk02", "gamma", "brownian")
INDEPENDENT = ("igr", "iln", "gamma")
AUTOCORRELATED = ("tk02", "brownian")


def check_clock(clock: str) -> None:
    if clock not in CLOCKS:
        raise InputError(f"the clock is one of {', '.join(CLOCKS)}, not {clock!r}")


def _log_gamma_peak(shape: Array) -> Array:
    """a log a - a - log Γ(a), whose terms cancel for a large shape."""
    small, large = jnp.minimum(shape, 30), jnp.maximum(shape, 30)
    series = jnp.log(large / (2 * math.pi)) / 2 - (1 - 1 / (30 * large**2)) / (12 * large)
    return jnp.where(shape < 30, small * jnp.log(small) - small - gammaln(small), series)


def gamma_shape(clock: str, b: Array, variance: Array) -> Array:
    return (b if clock == "igr" else 1) / variance


def log_variance(clock: str, b: Array, variance: Array, log_parent: Array) -> Array:
    """That of the log rate, under the lognormal clocks."""
    if clock == "brownian":
        return variance * b
    return jnp.log1p(variance * b * jnp.exp(-2 * log_parent) if clock == "tk02" else variance)


def log_density_of_log(
    clock: str, log_rate: Array, b: Array, variance: Array, log_parent: Array
) -> Array:
    """The density of the logarithm, which stays finite where IGR's rates underflow."""
    if clock in ("igr", "gamma"):
        shape = gamma_shape(clock, b, variance)
        return _log_gamma_peak(shape) + shape * (log_rate - jnp.expm1(log_rate))
    spread = log_variance(clock, b, variance, log_parent)
    offset = log_rate - (log_parent if clock in AUTOCORRELATED else 0) + spread / 2
    return -(offset**2 / spread + jnp.log(2 * math.pi * spread)) / 2


def rate_density(
    clock: str, rate: ArrayLike, b: ArrayLike, variance: ArrayLike, parent_rate: ArrayLike = 1.0
) -> Array:
    """Return the log density of one branch's relative rate.

    | `clock` | The rate is | In MrBayes |
    |---|---|---|
    | "igr" | Gamma, of mean 1 and variance `variance` / b | IGR in 3.2.7a, later WN |
    | "gamma" | Gamma, of mean 1 and that variance | IGR after 3.2.7a |
    | "iln" | Lognormal, of mean 1 and that variance | ILN |
    | "tk02" | Lognormal, of mean `parent_rate` and variance `variance` b | TK02 in 3.2.7a |
    | "brownian" | The same, but that is the variance of its logarithm | TK02 after 3.2.7a |

    >>> round(float(jp.dating.rate_density("igr", 1.2, b=2.0, variance=0.3)), 3)
    -0.283
    """
    check_clock(clock)
    if clock == "strict":
        raise InputError("a strict clock's rates are all 1, and have no density")
    log_rate, given = jnp.log(rate), (jnp.asarray(b), jnp.asarray(variance), jnp.log(parent_rate))
    return log_density_of_log(clock, log_rate, *given) - log_rate


def clock_density(
    clock: str,
    tree: TimeTree,
    rates: Float[ArrayLike, "nodes"],
    clock_rate: ArrayLike,
    variance: ArrayLike,
) -> Array:
    """Add up `rate_density` over a tree. The root and sampled ancestors have no rate.

    >>> tree = jp.dating.TimeTree.of(jp.parse_trees("((a:1,b:1):2,c:3);")[0])
    >>> round(float(jp.dating.clock_density("iln", tree, jax.numpy.ones(5), 0.1, 0.3)), 3)
    -1.131
    """
    b = tree.durations * clock_rate
    rates = jnp.where(b > 0, rates, 1)
    terms = rate_density(clock, rates, jnp.where(b > 0, b, 1), variance, rates[tree.parents])
    return if_possible(tree, jnp.where(b > 0, terms, 0).sum())


def effective_lengths(
    clock: str, tree: TimeTree, rates: Float[ArrayLike, "nodes"], clock_rate: ArrayLike
) -> Float[Array, "nodes"]:
    """Return the expected changes above each node. Autocorrelated rates sit at the nodes.

    >>> tree = jp.dating.TimeTree.of(jp.parse_trees("((a:1,b:1):2,c:3);")[0])
    >>> jp.dating.effective_lengths("iln", tree, jax.numpy.full(5, 2.0), 0.25).tolist()
    [0.5, 0.5, 1.5, 1.0, 0.0]
    """
    check_clock(clock)
    rates = jnp.where(tree.is_root | (clock == "strict"), 1, rates)
    mean = (rates + rates[tree.parents]) / 2 if clock in AUTOCORRELATED else rates
    return tree.durations * clock_rate * mean
