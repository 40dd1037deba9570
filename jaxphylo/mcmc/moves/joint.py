"""A move of all the model's parameters and the tree's length at once, by a distribution from
burn-in.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from jaxphylo.mcmc.moves.base import Counter, Move, pytree
from jaxphylo.models.free import from_free, to_free
from jaxphylo.models.process import exact_einsum
from jaxphylo.models.stacked import StackedModel
from jaxphylo.posterior.state import State
from jaxphylo.posterior.turn import Proposal, Turn
from jaxphylo.runtime.arrays import AnyArray
from jaxphylo.trees.half_edges import HalfEdges

_FREEDOM = 8  # of the t distribution, whose heavy tails keep a chain from sticking far out
_LEAST_BETA = 0.01


class MultivariateT(NamedTuple):
    """The posterior's rough shape, in the coordinates of `joint_coordinates`."""

    centre: Float[AnyArray, "coordinates"]
    root: Float[AnyArray, "coordinates coordinates"]  # of the covariance
    inverse_root: Float[AnyArray, "coordinates coordinates"]

    @classmethod
    def blank(cls, size: int) -> "MultivariateT":
        return cls(np.zeros(size), np.eye(size), np.eye(size))

    @classmethod
    def fitted(cls, points: np.ndarray, betas: np.ndarray) -> "MultivariateT":
        """Heated chains count too: their spread is wider by the root of their temperature."""
        centre = np.average(points, axis=0, weights=betas)
        offsets = (points - centre) * np.sqrt(betas)[:, None]
        spread = offsets.T @ offsets / len(points)
        # Too few points overstate the correlations.
        spread += np.diag(spread.diagonal() * (len(spread) / len(points)) ** 2 + 1e-10)
        root = np.linalg.cholesky(spread)
        return cls(centre, root, np.linalg.inv(root))


def joint_coordinates(chain: State) -> Float[Array, "coordinates"]:
    """Return the logarithm of the tree's length, then the model's free coordinates."""
    return jnp.append(jnp.log(chain.edges.lengths.sum() / 2), to_free(chain.model))


@pytree("distribution")
class JointDraws(Move):
    """A Crank-Nicolson step that keeps a t distribution, by first drawing that mixture's scale.

    At a step size of 1 it is an independent draw. Where the distribution fits badly, tuning shrinks
    it to a random walk along the distribution's axes. A time tree's length is no part of its
    distribution.
    """

    generations: int
    distribution: MultivariateT
    reach = "model"

    @property
    def counters(self) -> tuple[Counter, ...]:
        return (Counter.starting_at("joint", 0.3, 1e-3, 1.0),)

    def width(self, taxa: int) -> int:
        return 2 * len(self.distribution.centre) + _FREEDOM + 1

    def propose(self, chain: State, turn: Turn, generation: Array, u: Array) -> Proposal:
        target, distribution, size = turn.target, self.distribution, len(self.distribution.centre)
        sharpness, stride = jnp.sqrt(jnp.maximum(turn.beta, _LEAST_BETA)), turn.steps[0]
        stretches = int(target.time_prior is None)

        def standardised(point: Array) -> Array:
            return (
                exact_einsum("ij,j->i", distribution.inverse_root, point - distribution.centre)
                * sharpness
            )

        def at_point(point: Array, z: Array) -> tuple[StackedModel, Array]:
            """Also return the log of the model's prior and Jacobians, over the t density."""
            model, log_jacobian = from_free(chain.model, point[stretches:])
            log_distribution = -(_FREEDOM + size) / 2 * jnp.log1p((z**2).sum() / _FREEDOM)
            log_prior = target.log_model_prior(model) + target.log_rates_jacobian(model)
            log_jacobian += stretches * target.branches * point[0]
            return model, log_prior + log_jacobian - log_distribution

        here, normals = joint_coordinates(chain)[-size:], ndtri(u[:-1] + 2.0**-24 * (u[:-1] == 0))
        z = standardised(here)
        scale = jnp.sqrt((_FREEDOM + (z**2).sum()) / (normals[size:] ** 2).sum())
        moved = jnp.sqrt(1 - stride**2) * z + stride * scale * normals[:size]
        there = distribution.centre + exact_einsum("ij,j->i", distribution.root, moved) / sharpness
        models, logs = jax.vmap(at_point)(jnp.stack([here, there]), jnp.stack([z, moved]))
        model = jax.tree.map(lambda leaf: leaf[1], models)
        edges, log_ratio = chain.edges, logs[1] - logs[0]
        if stretches:
            edges = HalfEdges(edges.mate, edges.lengths * jnp.exp(there[0] - here[0]))
            log_ratio += turn.log_prior_ratio(edges, chain.edges)
        totals = turn.totals(edges, target.stacks(model))
        return Proposal(chain._replace(edges=edges, model=model, totals=totals), log_ratio)
