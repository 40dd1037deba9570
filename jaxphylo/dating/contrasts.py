"""Least squares of branch lengths against time, by independent contrasts (Felsenstein 1985).

A node's *position* is its date times the clock's rate. A branch should be as long as the difference
of its ends' positions, with some variance. Everything below a node then says where it lies, as a
linear function of the rate. All arrays have a last axis of problems that are solved together.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_TINY = 1e-300


class Belief(NamedTuple):
    """What some tips say of a node's position: offset + rate * date, with a variance.

    Their squared residuals add up to constant + 2 * linear * rate + square * rate ** 2.
    """

    offset: np.ndarray
    date: np.ndarray
    variance: np.ndarray
    constant: np.ndarray
    linear: np.ndarray
    square: np.ndarray

    @classmethod
    def of(cls, offset: np.ndarray | float, date: np.ndarray, variance: np.ndarray) -> "Belief":
        """Return that of one observation."""
        return cls(np.asarray(offset), date, variance, *np.zeros(3))

    def earlier(self, length: np.ndarray, variance: np.ndarray) -> "Belief":
        """Return what they say of the node one branch nearer to the root."""
        return Belief(self.offset - length, self.date, self.variance + variance, *self[3:])

    def joined(self, other: "Belief") -> "Belief":
        weight = 1 / (self.variance + other.variance)
        offsets, dates = self.offset - other.offset, self.date - other.date
        pull = self.variance * weight
        return Belief(
            self.offset - pull * offsets,
            self.date - pull * dates,
            pull * other.variance,
            self.constant + other.constant + weight * offsets**2,
            self.linear + other.linear + weight * offsets * dates,
            self.square + other.square + weight * dates**2,
        )

    @property
    def rate(self) -> np.ndarray:
        """The best one. It may be negative."""
        return -self.linear / (self.square + _TINY)

    def squares_at(self, rate: np.ndarray) -> np.ndarray:
        return self.constant + rate * (2 * self.linear + rate * self.square)


class Levels:
    """A rooted tree's joins in groups, each of which needs only those before it."""

    def __init__(self, children: Int[np.ndarray, "joins 2"]) -> None:
        self.children, self.tips = children, len(children) + 1
        heights = [0] * self.tips
        for one, other in children.tolist():
            heights.append(1 + max(heights[one], heights[other]))
        order = np.argsort(heights[self.tips :], kind="stable")
        groups = np.split(order, np.cumsum(np.bincount(heights[self.tips :]))[1:-1])
        self.groups = [(self.tips + joins, *children[joins].T) for joins in groups]
        self.parents = self.tips + np.argsort(children.ravel()) // 2

    def below(
        self,
        at_tips: Belief,
        lengths: Float[np.ndarray, "branches problems"],
        variances: Float[np.ndarray, "branches problems"],
    ) -> Float[np.ndarray, "fields nodes problems"]:
        """Return the `Belief` of each node's own tips."""
        table = np.empty((6, 2 * self.tips - 1, max(at_tips.date.shape[1], lengths.shape[1])))
        for row, field in zip(table, at_tips, strict=True):
            row[: self.tips] = field
        for nodes, *sides in self.groups:
            one, other = (Belief(*table[:, x]).earlier(lengths[x], variances[x]) for x in sides)
            table[:, nodes] = one.joined(other)
        return table

    def beyond(self, below: np.ndarray, lengths: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Return what all other tips say of each node's parent, were the root on its branch.

        The root's two branches count as one, so there it is the other one's far end.
        """
        table, (_, *ends) = np.zeros_like(below), self.groups[-1]
        table[:, ends[0]], table[:, ends[1]] = below[:, ends[1]], below[:, ends[0]]
        whole = [x.copy() for x in (lengths, variances)]
        for x in whole:
            x[ends[0]] = x[ends[1]] = x[ends[0]] + x[ends[1]]
        for nodes, *sides in reversed(self.groups[:-1]):
            above = Belief(*table[:, nodes]).earlier(whole[0][nodes], whole[1][nodes])
            for own, x in (sides, sides[::-1]):
                table[:, own] = above.joined(Belief(*below[:, x]).earlier(lengths[x], variances[x]))
        return table

    def positions(
        self, below: np.ndarray, rate: np.ndarray, lengths: np.ndarray, variances: np.ndarray
    ) -> tuple[Float[np.ndarray, "nodes problems"], Float[np.ndarray, "branches problems"]]:
        """Return the best positions, and each branch's residual over its variance."""
        wanted = below[0] + rate * below[1]
        found, tensions = wanted.copy(), np.zeros_like(wanted[:-1])
        for nodes, *sides in reversed(self.groups):
            for x in sides:
                tensions[x] = (wanted[x] - lengths[x] - found[nodes]) / (below[2, x] + variances[x])
                found[x] = wanted[x] - tensions[x] * below[2, x]
        return found, tensions
