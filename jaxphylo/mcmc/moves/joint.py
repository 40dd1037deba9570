"""Moves of many parameters at once, by distributions that burn-in learns."""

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

FREEDOM = 8  # of the t distribution, whose heavy tails keep a chain from sticking far out
_LEAST_BETA = 0.01


class MultivariateT(NamedTuple):
    """The posterior's rough shape, in the coordinates of `joint_coordinates`."""

    centre: Float[AnyArray, "*parts coordinates"]
    root: Float[AnyArray, "*parts coordinates coordinates"]  # of the covariance; lower triangular
    inverse_root: Float[AnyArray, "*parts coordinates coordinates"]

    @classmethod
    def blank(cls, *shape: int) -> "MultivariateT":
        identity = np.tile(np.eye(shape[-1]), (*shape[:-1], 1, 1))
        return cls(np.zeros(shape), identity, identity)

    @classmethod
    def fitted(cls, points: np.ndarray, betas: np.ndarray) -> "MultivariateT":
        """Heated chains count too: their spread is wider by the root of their temperature."""
        centre = np.average(points, axis=0, weights=betas)
        offsets = np.moveaxis(points - centre, 0, -1) * np.sqrt(betas)
        spread, size = offsets @ offsets.swapaxes(-1, -2) / len(points), points.shape[-1]
        # Too few points overstate the correlations.
        root = np.linalg.cholesky(
            spread + np.eye(size) * (spread * (size / len(points)) ** 2 + 1e-10)
        )
        return cls(centre, root, np.linalg.inv(root))

    def step(self, here: Array, u: Array, stride: Array, beta: Array) -> tuple[Array, Array]:
        """Return a point, and the log Hastings ratio. `u` has `FREEDOM` more numbers than `here`.

        It is a Crank-Nicolson step that keeps the distribution, by first drawing the scale of which
        a t is a mixture. At a `stride` of 1 it is an independent draw.
        """
        size, sharpness = len(here), jnp.sqrt(jnp.maximum(beta, _LEAST_BETA))
        normals = ndtri(u + 2.0**-24 * (u == 0))
        z = exact_einsum("ij,j->i", self.inverse_root, here - self.centre) * sharpness
        scale = jnp.sqrt((FREEDOM + (z**2).sum()) / (normals[size:] ** 2).sum())
        moved = jnp.sqrt(1 - stride**2) * z + stride * scale * normals[:size]
        there = exact_einsum("ij,j->i", self.root, moved) / sharpness + self.centre
        logs = [jnp.log1p((own**2).sum() / FREEDOM) for own in (z, moved)]
        return there, (FREEDOM + size) / 2 * (logs[1] - logs[0])


def joint_coordinates(chain: State) -> Float[Array, "coordinates"]:
    """Return the logarithm of the tree's length, then the model's free coordinates."""
    return jnp.append(jnp.log(chain.edges.lengths.sum() / 2), to_free(chain.model))


@pytree("distribution")
class JointDraws(Move):
    """A step of all the coordinates, by their t distribution.

    Where that fits badly, tuning shrinks the step to a random walk along its axes. A time tree's
    length is no part of its distribution.
    """

    generations: int
    distribution: MultivariateT
    reach = "model"

    @property
    def counters(self) -> tuple[Counter, ...]:
        return (Counter.starting_at("joint", 0.3, 1e-3, 1.0),)

    def width(self, taxa: int) -> int:
        return 2 * len(self.distribution.centre) + FREEDOM + 1

    def lesson(
        self, points: np.ndarray, betas: np.ndarray, part_sizes: np.ndarray
    ) -> MultivariateT:
        """Return the distribution that some chains' `joint_coordinates` suggest."""
        return MultivariateT.fitted(points[:, -len(self.distribution.centre) :], betas)

    def propose(self, chain: State, turn: Turn, generation: Array, u: Array) -> Proposal:
        target, stretches = turn.target, int(turn.target.time_prior is None)

        def at_point(point: Array) -> tuple[StackedModel, Array]:
            """Also return the log of the model's prior and Jacobians."""
            model, log_jacobian = from_free(chain.model, point[stretches:])
            log_prior = target.log_model_prior(model) + target.log_rates_jacobian(model)
            return model, log_prior + log_jacobian + stretches * target.branches * point[0]

        here = joint_coordinates(chain)[-len(self.distribution.centre) :]
        there, log_hastings = self.distribution.step(here, u[:-1], turn.steps[0], turn.beta)
        models, logs = jax.vmap(at_point)(jnp.stack([here, there]))
        model = jax.tree.map(lambda leaf: leaf[1], models)
        edges, log_ratio = chain.edges, logs[1] - logs[0] + log_hastings
        if stretches:
            edges = HalfEdges(edges.mate, edges.lengths * jnp.exp(there[0] - here[0]))
            log_ratio += turn.log_prior_ratio(edges, chain.edges)
        totals = turn.totals(edges, target.stacks(model))
        return Proposal(chain._replace(edges=edges, model=model, totals=totals), log_ratio)
