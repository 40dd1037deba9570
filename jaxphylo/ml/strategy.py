"""Which steps a likelihood search tries, and in what order. This runs on the host.

A round heats and cools one small region after another, and keeps each result only if it is no
worse. Regions are nearly independent, so their gains add up, as those of whole trees would not.
"""

import heapq
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from jaxphylo.ml.ascent import CEILINGS, INTERCHANGE, LENGTH, REGRAFT
from jaxphylo.ml.climbing import Climb
from jaxphylo.trees.half_edges import HalfEdges, taxa_of

REGION_NODES = 20
_HEAT, _COOLING = (1.5, 10.0), np.array([1, 0.5, 0.2, 0, 0])
_TIE = 0.02  # a region's result may be worse by this much, since its surroundings are not refitted
_LEAST_STEP, _LEAST_PASS, _MOST_REVISITS = 0.005, 0.5, 8
# What a visit to a node does: the kind of each step, at which of its half-edges, and its choice.
_KINDS = np.array([REGRAFT, REGRAFT, REGRAFT, INTERCHANGE, INTERCHANGE, LENGTH, LENGTH])
_SLOTS, _CHOICES = np.array([1, 2, 0, 0, 0, 1, 2]), np.array([0, 0, 0, 0, 1, 1, 0.8])

Plan = Generator[tuple[Climb, np.ndarray], Climb, Climb]
"""It yields a tree with orders, is sent the tree after them, and returns the last tree."""


class Work(NamedTuple):
    """What is done to one tree, in this order."""

    edges: HalfEdges | None  # None starts from a parsimony tree
    name: tuple[int, ...]  # it picks the random numbers
    rough_passes: int = 0  # over the lengths, where those are far off
    regions: int = 0
    passes: int = 1  # over the whole tree; they end early once one gains little
    pass_heat: float = 0
    fine_passes: int = 10  # over the lengths, at the end
    is_random: bool = False  # whether a new tree's taxa are added at random places


def total_of(climb: Climb) -> float:
    return float(climb.totals.sum(dtype=float))


def unscored(edges: HalfEdges, parts: int) -> Climb:
    ceilings = np.full((len(edges.mate), CEILINGS), np.inf, edges.lengths.dtype)
    return Climb(edges, np.full((parts, 2), np.nan, edges.lengths.dtype), ceilings)  # type: ignore[arg-type]


def _forgetful(climb: Climb) -> Climb:
    return climb._replace(ceilings=np.full_like(climb.ceilings, np.inf))  # type: ignore[arg-type]


def _around(half_edges: np.ndarray, taxa: int) -> np.ndarray:
    """Return each inner half-edge with the next two of its node."""
    own = half_edges[:, None] - taxa
    return taxa + own - own % 3 + (own + np.arange(3)) % 3


def upward_half_edges(mate: np.ndarray, root: int, within: set[int] | None = None) -> np.ndarray:
    """Return the half-edges by which nodes face the `root` half-edge's branch, in postorder.

    The nodes are all those behind that half-edge, or those `within` a connected set.
    """
    taxa, mates, found, waiting = (len(mate) + 6) // 4, mate.tolist(), [], [root]
    while waiting:
        own = waiting.pop()
        node, side = divmod(own - taxa, 3)
        if node >= 0 and (within is None or node in within):
            found.append(own)
            waiting += mates[own - side + (side + 1) % 3], mates[own - side + (side + 2) % 3]
    return np.array(found[::-1])


def visits(
    upward: np.ndarray, taxa: int, heats: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Return the orders [steps, 4] that visit these nodes once at each temperature."""
    choices, luck = random.random((2, len(heats), len(upward), len(_KINDS)))
    orders = np.empty((*luck.shape, 4))
    orders[..., 0], orders[..., 1] = _around(upward, taxa)[:, _SLOTS], _KINDS
    orders[..., 2] = np.where(_KINDS == REGRAFT, choices, _CHOICES)
    orders[..., 3] = np.where(
        _KINDS == LENGTH, np.exp(_LEAST_STEP), (1 - luck) ** heats[:, None, None]
    )
    return orders.reshape(-1, 4)


def region(edges: HalfEdges, random: np.random.Generator) -> np.ndarray:
    """Return the upward half-edges of the nodes nearest to a random one, by their branches."""
    mate, taxa = np.asarray(edges.mate), taxa_of(edges.mate)
    centre, nearest = int(random.integers(taxa - 2)), set[int]()
    waiting = [(0.0, centre)]
    while waiting and len(nearest) < REGION_NODES:
        distance, node = heapq.heappop(waiting)
        nearest.add(node)
        for own in range(taxa + 3 * node, taxa + 3 * node + 3):
            if (beyond := int(mate[own] - taxa) // 3) >= 0 and beyond not in nearest:
                step = (edges.lengths[own].mean() + 1e-4) ** 0.5 * (0.2 + random.random())
                heapq.heappush(waiting, (distance + float(step), beyond))
    root = taxa + 3 * centre
    sides = (upward_half_edges(mate, int(end), nearest) for end in (mate[root], root))
    return np.concatenate(list(sides)).astype(int)


def _all_nodes(climb: Climb) -> np.ndarray:
    return upward_half_edges(mate := np.asarray(climb.edges.mate), int(mate[0]))


def fit_lengths(climb: Climb, tolerance: float, most_passes: int) -> Plan:
    """Each pass is followed by a damped one, against overshooting, where a branch gained much."""
    if not most_passes:
        return climb
    branches = np.append(_around(_all_nodes(climb), taxa_of(climb.edges.mate))[:, 1:], 0)
    rows = [(0, LENGTH, share, np.exp(tolerance / len(branches))) for share in (1, 0.6)]
    orders = np.repeat(rows, len(branches), axis=0)
    orders[:, 0] = np.tile(branches, 2)
    for _ in range(most_passes):
        before, climb = total_of(climb), (yield _forgetful(climb), orders)
        if not total_of(climb) - before > tolerance:
            break
    return climb


def anneal(climb: Climb, random: np.random.Generator) -> Plan:
    heats = _HEAT[0] * (_HEAT[1] / _HEAT[0]) ** random.random() * _COOLING
    new = yield climb, visits(region(climb.edges, random), taxa_of(climb.edges.mate), heats, random)
    return new if total_of(new) - total_of(climb) > -_TIE else climb


def whole_pass(climb: Climb, heat: float, random: np.random.Generator) -> Plan:
    """Visit every node. A climb then returns to those near its changes, until it gains little."""
    for _ in range(1 if heat else _MOST_REVISITS):
        orders = visits(_all_nodes(climb), taxa_of(climb.edges.mate), np.array([heat]), random)
        before, climb = total_of(climb), (yield climb, orders)
        if not total_of(climb) - before > _LEAST_PASS:
            break
    return climb


def plan_of(work: Work, climb: Climb, random: np.random.Generator) -> Plan:
    """Return the plan of some work, on a tree that has yet to be scored."""
    if work.rough_passes != 1:  # a single pass need not know what it gained
        climb = yield climb, np.zeros((0, 4))
    if work.rough_passes:
        climb = _forgetful((yield from fit_lengths(climb, 1.0, work.rough_passes)))
    for _ in range(work.regions):
        climb = yield from anneal(climb, random)
    for _ in range(work.passes):
        before = total_of(climb)
        climb = _forgetful((yield from whole_pass(climb, work.pass_heat, random)))
        if not total_of(climb) - before > _LEAST_PASS:
            break
    return (yield from fit_lengths(climb, 0.01, work.fine_passes * (not work.pass_heat)))
