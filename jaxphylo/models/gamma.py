"""Rates among sites, in equally likely categories: from a gamma distribution, or a lognormal."""

from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxphylo.models.interpolation import interpolated

MOST_CATEGORIES = 32


def _log_means(shape: np.ndarray, categories: int) -> np.ndarray:
    from scipy.special import gammainc, gammaincinv

    bounds = gammaincinv(shape, np.arange(categories + 1) / categories)
    return np.log(categories * np.diff(gammainc(shape + 1, bounds), axis=-1))


def gamma_rates(shape: Float[Array, ""], categories: int) -> Float[Array, "categories"]:
    """Return the mean rate of each category (Yang 1994), to about 1e-13.

    JAX has no gamma quantile, and its incomplete gamma function compiles slowly and has one
    derivative only, so the rates are interpolated.
    """
    rates = jnp.exp(interpolated(_log_means, shape, categories))
    return rates / rates.mean()


def lognormal_rates(variance: Float[Array, ""], categories: int) -> Float[Array, "categories"]:
    """Return each category's median, scaled to average 1, as MrBayes does.

    `variance` is that of the logarithm of the rate.
    """
    medians = [NormalDist().inv_cdf((i + 0.5) / categories) for i in range(categories)]
    return categories * jax.nn.softmax(jnp.sqrt(variance) * jnp.array(medians, variance.dtype))
