"""RELL (Kishino et al. 1990): resampling the sites' log-likelihoods, without fitting again."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxphylo import kernels
from jaxphylo.likelihood.pipeline import pattern_logs
from jaxphylo.models.stacked import StackedModel
from jaxphylo.patterns.prepared import Observed
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.tree import Tree


class Patterns(NamedTuple):
    """The site patterns that count, and draws of them. Each part is resampled within itself."""

    places: np.ndarray  # among all stacks' sites
    weights: np.ndarray
    parts: np.ndarray

    @classmethod
    def of(cls, observed: Observed) -> "Patterns":
        if any(stack.embedded is not None for stack in observed.stacks):
            raise InputError("sites are not resampled under +ED, where they depend on each other")
        weights = np.concatenate([np.ravel(stack.weights) for stack in observed.stacks])
        parts = np.concatenate([np.repeat(s.parts, s.weights.shape[1]) for s in observed.stacks])
        places = np.flatnonzero(weights > 0)
        return cls(places, weights[places].astype(float), parts[places])

    def draw(self, random: np.random.Generator, replicates: int, scale: float = 1) -> np.ndarray:
        """Return [patterns, replicates] of weights, which add up to `scale` times the data's."""
        counts = np.zeros((len(self.weights), replicates), np.float32)
        for part in np.unique(self.parts):
            own = self.weights[self.parts == part]
            sites = max(round(scale * own.sum()), 1)
            drawn = random.multinomial(sites, own / own.sum(), replicates)
            counts[self.parts == part] = drawn.T * (scale * own.sum() / sites)
        return counts


def logs_at(
    trees: Tree, observed: Observed, model: StackedModel, places: Array | None = None
) -> Array:
    """Return [trees, patterns] of log-likelihoods, by default for all with the padding."""
    group = kernels.group_size(64 * sum(stack.tips.size for stack in observed.stacks), 1)
    one: Callable = functools.partial(pattern_logs, observed=observed, model=model, autodiff=False)
    return kernels.map_in_groups(
        lambda tree: one(tree)[... if places is None else places], trees, group
    )


def product(logs: Array, counts: Array) -> Array:
    """Return the matrix product of sites' log-likelihoods and their counts, in full precision."""
    return jax.numpy.matmul(logs, counts, precision="highest")
