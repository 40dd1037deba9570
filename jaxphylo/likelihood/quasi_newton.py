"""L-BFGS on the host, for a likelihood whose parts have parameters of their own.

SciPy's takes as long to import as many fits take to run, and would need several times the steps on
hundreds of parts, since it cannot be told that each part's parameters belong together.
"""

import collections
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxphylo.likelihood.fit import CALM_STEPS
from jaxphylo.runtime.types import PyTree

_MEMORY = 20


class Point(NamedTuple):
    """The loss at a place, and whatever else was `found` there."""

    place: np.ndarray
    loss: float
    gradient: np.ndarray
    found: PyTree


class InverseHessian:
    """An estimate from the latest steps, on top of a small dense one for each block of coordinates.

    `blocks` [blocks, size] lists them, and is padded with -1. All others share one curvature.
    """

    def __init__(self, blocks: np.ndarray) -> None:
        self.blocks, self.scale = blocks, 1.0
        self.dense = np.tile(np.eye(blocks.shape[1]), (len(blocks), 1, 1))
        self.history: collections.deque = collections.deque(maxlen=_MEMORY)

    def _by_block(self, vector: np.ndarray) -> np.ndarray:
        return np.append(vector, 0)[self.blocks]

    def learn(self, step: np.ndarray, change: np.ndarray) -> None:
        """Take in a step and its change of gradient (Nocedal & Wright 2006, 6.17 and 7.20)."""
        if not step @ change > 0:
            return
        self.history.append((step, change))
        others = np.ones(len(step) + 1, bool)
        others[self.blocks] = False
        others = others[:-1]
        if (product := step[others] @ change[others]) > 0:
            self.scale = product / (change[others] @ change[others])
        s, y = self._by_block(step), self._by_block(change)
        products = (s * y).sum(axis=1)
        # Steps of the other coordinates blur a block's change, so only a clear curvature counts.
        is_clear = products > 0.1 * np.linalg.norm(s, axis=1) * np.linalg.norm(y, axis=1)
        s, y, weights = s[is_clear], y[is_clear], 1 / products[is_clear, None, None]
        left = np.eye(s.shape[1]) - weights * s[:, :, None] * y[:, None]
        learned = left @ self.dense[is_clear] @ left.swapaxes(1, 2)
        self.dense[is_clear] = learned + weights * s[:, :, None] * s[:, None]

    def times(self, gradient: np.ndarray) -> np.ndarray:
        """Return Newton's step, by the two loops of Nocedal & Wright's algorithm 7.4."""
        weights = []
        for step, change in reversed(self.history):
            weights.append(step @ gradient / (step @ change))
            gradient = gradient - weights[-1] * change
        direction = np.append(gradient * self.scale, 0)
        direction[self.blocks] = (self.dense @ self._by_block(gradient)[..., None])[..., 0]
        direction = direction[:-1]
        for (step, change), weight in zip(self.history, reversed(weights), strict=True):
            direction = direction + (weight - change @ direction / (step @ change)) * step
        return direction


def minimise(
    evaluate: Callable[[np.ndarray], Point],
    start: np.ndarray,
    inverse: InverseHessian,
    reach: np.ndarray,
    tolerance: float,
    may_go_on: Callable[[int, float], bool],
) -> tuple[Point, bool, int]:
    """Return the best point, whether it converged, and the evaluations used.

    No step moves a coordinate by more than its `reach`.
    """
    best, steps, calm, size = evaluate(start), 1, 0, 1.0
    while calm < CALM_STEPS and size > 1e-12 and np.isfinite(best.loss):
        if not may_go_on(steps, best.loss):
            break
        whole = inverse.times(best.gradient)
        step = whole.clip(-reach, reach)
        if not best.gradient @ step > 0:
            step = whole / np.abs(whole / reach).max(initial=1)
        new, steps, hope = evaluate(best.place - size * step), steps + 1, best.gradient @ step
        if not (new.loss <= best.loss - 1e-4 * size * hope and np.isfinite(new.gradient).all()):
            calm, size = calm + (hope < tolerance), size / 4
            continue
        inverse.learn(size * step, best.gradient - new.gradient)
        calm = (calm + 1) * (max(hope, best.loss - new.loss) < tolerance)
        best, size = new, 1.0
    return best, calm >= CALM_STEPS, steps
