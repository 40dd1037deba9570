"""The subsplits in all rootings of a tree, as 64-bit keys. tree_distribution.py has the terms."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, UInt32

from jaxphylo import kernels
from jaxphylo.posterior.clade_table import tip_keys
from jaxphylo.trees.tree import Tree, numbered

_ODD = np.array([0x9E3779B1, 0x85EBCA77], np.uint32)  # they mix three clades' keys into one
TREES_AT_ONCE, _BUCKETS_FOR_A_KEY = 256, 4
Keys = UInt32[Array, "... 2"]


class Clades(NamedTuple):
    """The clades on both sides of each branch: those below the nodes, and then those above.

    The root's two children share one branch, so each is also the clade above the other.
    """

    keys: UInt32[Array, "clades 2"]
    sizes: Int[Array, "clades"]
    halves: Int[Array, "clades 2"]  # a tip's are itself
    parents: Int[Array, "nodes"]

    @classmethod
    def of(cls, children: Array, tips: Array) -> "Clades":
        below = kernels.run(lambda k, *own: k.clade_sums(*own), children, tips)
        taxa, nodes = len(tips), jnp.arange(2 * len(tips) - 2, dtype=jnp.int32)
        places = jnp.zeros_like(nodes).at[children.ravel()].set(nodes, unique_indices=True)
        parents, sisters = taxa + places // 2, children.ravel()[places ^ 1]
        down = jnp.vstack([jnp.tile(nodes[:taxa, None], 2), children[:-1]])
        up = jnp.stack([sisters, len(nodes) + parents], axis=1)
        up = jnp.where(parents[:, None] == len(nodes), down[sisters], up)
        sums = jnp.vstack([below[:-1], below[-1:] - below[:-1]])
        return cls(sums[:, :2], sums[:, 2].astype(jnp.int32), jnp.vstack([down, up]), parents)

    def choices(self, clades: Array, sisters: Keys) -> Keys:
        """Return the keys of these clades' subsplits beside those sisters."""
        halves = self.keys[self.halves[clades]]
        return _choice(_group(self.keys[clades], sisters), halves[..., 0, :], halves[..., 1, :])

    def terms(self) -> tuple[Keys, Keys, Keys]:
        """Return the keys of all choices that a rooting can make.

        They are each branch's split; each clade's subsplit if the root is on its branch; and the
        subsplits of each clade's two halves.
        """
        below, above = jnp.split(self.keys, 2)
        splits = _choice(_group(below + above, 0 * below), below, above)[:-1]
        beside_root = self.choices(jnp.arange(len(self.keys)), jnp.vstack([above, below]))
        return splits, beside_root, self.choices(self.halves, self.keys[self.halves[:, ::-1]])


def _group(clade: Keys, sister: Keys) -> Keys:
    return clade + _ODD[0] * sister


def _choice(group: Keys, one: Keys, other: Keys) -> Keys:
    return group + _ODD[1] * jnp.where(one[..., :1] < other[..., :1], one, other)


def _seen(tree: Tree) -> tuple[Array, ...]:
    """Return each term's key, group and share of the rootings, and the groups or tips below it."""
    taxa = len(tree.taxa)
    clades = Clades.of(tree.children, jnp.asarray(tip_keys(taxa)))
    keys, sizes, halves = clades[:3]
    every = jnp.arange(len(keys))
    branches, opposite = every[: 2 * taxa - 3], jnp.roll(every, len(keys) // 2)
    counts = every % (2 * taxa - 2) < len(branches)  # the root's branch is there twice
    groups = (
        _group(keys[branches] + keys[opposite[branches]], 0 * keys[branches]),
        _group(keys, keys[opposite]),
        _group(keys[halves], keys[halves[:, ::-1]]),
    )
    rootings = (
        jnp.ones(len(branches), int),
        counts * (sizes > 1),
        (counts * (2 * (taxa - sizes) - 1))[:, None] * (sizes[halves] > 1),
    )
    pairs = jnp.vstack(
        [jnp.stack([branches, opposite[branches]], axis=1), halves, halves[halves.ravel()]]
    )
    tips = jnp.where(sizes[pairs] == 1, halves[pairs, 0], -1)
    flat = (jnp.vstack([x.reshape(-1, 2) for x in own]) for own in (clades.terms(), groups))
    return (
        *flat,
        jnp.concatenate([x.ravel() for x in rootings]),
        _group(keys[pairs], keys[pairs[:, ::-1]]),
        tips,
    )


@jax.jit
def _all_seen(trees: Tree) -> tuple[Array, ...]:
    return jax.vmap(_seen)(trees)


def _merged(keys: np.ndarray, counts: np.ndarray, *others: np.ndarray) -> tuple[np.ndarray, ...]:
    """Keep one row for each key, with the sum of its counts."""
    keys, first, places = np.unique(keys, return_index=True, return_inverse=True)
    return keys, np.bincount(places, counts), *(column[first] for column in others)


def counted_choices(trees: Tree, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the distinct choices' keys, counts and groups, and the groups or tips below them."""
    trees = dataclasses.replace(jax.device_get(trees), taxa=numbered(len(trees.taxa)))
    size, pieces = min(len(trees), TREES_AT_ONCE), []
    for start in range(0, len(trees), size):
        rows = np.arange(start, start + size)
        keys, groups, rootings, below, tips = map(np.array, _all_seen(trees[rows % len(trees)]))
        counts = rootings * np.where(rows < len(trees), weights[rows % len(trees)], 0)[:, None]
        keys, groups, below = (x.view(np.uint64)[..., 0] for x in (keys, groups, below))
        pieces.append(_merged(*(x[counts > 0] for x in (keys, counts, groups, below, tips))))
    return _merged(*map(np.concatenate, zip(*pieces, strict=True)))


def hash_table(words: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Return each slot's key and its place in `words`, and the most slots that a search tries."""
    size = _BUCKETS_FOR_A_KEY * len(words) + 1
    order = np.argsort(words[:, 0] % size, kind="stable")
    buckets, ranks = (words[order, 0] % size).astype(int), np.arange(len(words))
    slots = np.maximum.accumulate(buckets - ranks) + ranks
    probes = int((slots - buckets).max()) + 1
    keys, places = np.zeros((size + probes, 2), np.uint32), np.full(size + probes, -1)
    keys[slots], places[slots] = words[order], order
    return keys, places, probes
