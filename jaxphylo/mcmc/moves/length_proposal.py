"""A proposal for a branch's length: a normal distribution for its cube root, which is nearly a
gamma distribution.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array

_WIDENING = 1.1  # a proposal should have heavier tails than its target


class LengthProposal(NamedTuple):
    centre: Array
    width: Array

    @classmethod
    def of_gamma(cls, mean: Array, scale: Array) -> "LengthProposal":
        """As Wilson & Hilferty (1931) approximate it."""
        variance, root = scale / mean / 9, mean ** (1 / 3)
        return cls(root * (1 - variance), _WIDENING * root * jnp.sqrt(variance))

    def draw_root(self, u: Array) -> Array:
        """The root may be negative, which the move must reject."""
        return self.centre + self.width * ndtri(jnp.maximum(u, 1e-9))

    def standardised(self, root: Array) -> Array:
        return (root - self.centre) / self.width

    def log_density(self, root: Array) -> Array:
        """Return that of the length with this cube root, up to a constant."""
        return -(self.standardised(root) ** 2) / 2 - jnp.log(self.width * root**2)
