"""A distribution over unrooted topologies: a subsplit Bayesian network (Zhang & Matsen 2018).

Trees are rooted on the first taxon. A subsplit divides a clade in two, and its probability depends
on the subsplit above it. A *choice* is one subsplit of one clade under one parent. A *group* holds
the choices for that clade and parent, whose probabilities sum to 1.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, UInt32

from jaxphylo import kernels
from jaxphylo.kernels import Backend
from jaxphylo.posterior.clade_table import tip_keys
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.half_edges import half_edges_of
from jaxphylo.trees.tree import Tree, any_polytomy, flatten, has_polytomy, unrooted

_ODD = np.array([0x9E3779B1, 0x85EBCA77], np.uint32)  # they mix three clades' keys into one
_TREES_AT_ONCE = 256


def _choices(backend: Backend, tree: Tree, order: Array) -> tuple[Array, Array, Array]:
    """Return the keys of each inner node's choice and group, and its two children.

    `order` numbers the tree's tips as the distribution does. The node below the root comes last.
    """
    taxa, root = len(order), jnp.argmin(order).astype(jnp.int32)
    children, _ = backend.postorder(half_edges_of(tree).mate, root)
    clades = backend.clade_sums(children, jnp.asarray(tip_keys(taxa))[order, :2])
    parents = taxa + jnp.argsort(children.ravel())[taxa:] // 2
    halves = clades[children[:-1]]
    is_turned = halves[:, :1, 0] > halves[:, 1:, 0]
    groups = clades[taxa:-1] + _ODD[0] * clades[parents]
    choices = groups + _ODD[1] * jnp.where(is_turned, halves[:, 1], halves[:, 0])
    return choices, groups, children[:-1]


@jax.jit
def _choices_of(trees: Tree, order: Array) -> tuple[Array, Array, Array]:
    def of_all(backend: Backend, trees: Tree, order: Array) -> tuple[Array, Array, Array]:
        return kernels.map_trees(
            functools.partial(_choices, backend, order=order), trees, _TREES_AT_ONCE
        )

    return kernels.run(of_all, trees, order)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class TreeDistribution:
    """A distribution over unrooted topologies. Make one `from_trees`.

    It also gives a probability to trees that it never saw, if it saw each of their subsplits under
    the same parent. It is a pytree whose only float leaf is `logits`. `sample` and `log_prob` work
    under `jit` and `vmap`, and `log_prob` has gradients by the logits.

    >>> trees = jp.parse_trees("((a,b),c,(d,e)); ((a,b),c,(d,e)); ((a,c),b,(d,e));")
    >>> q = jp.TreeDistribution.from_trees(trees)
    >>> [round(p, 3) for p in jax.numpy.exp(q.log_prob(trees)).tolist()]
    [0.667, 0.667, 0.333]
    >>> q.sample(jax.random.key(1), 10).shape
    (10,)
    """

    logits: Float[Array, "choices"]  # a group's are adjacent, and count relative to each other
    groups: Int[Array, "choices"]
    halves: Int[Array, "choices 2"]  # a tip's number, or the number of taxa plus a group's
    top: Int[Array, ""]  # the group of all taxa but the first
    keys: UInt32[Array, "choices 2"]  # in order of their first word
    places: Int[Array, "choices"]  # the choice that each key stands for
    taxa: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def from_trees(cls, trees: Tree, weights: ArrayLike | None = None) -> "TreeDistribution":
        """Return the frequencies of the subsplits in these resolved trees, each of some weight."""
        trees = flatten(trees)
        shares = np.ones(len(trees)) if weights is None else np.asarray(weights, float).ravel()
        if len(trees.taxa) < 3 or not len(trees) or any_polytomy(trees):
            raise InputError("a tree distribution needs trees of three taxa or more, all resolved")
        if len(shares) != len(trees) or not ((shares > 0) & (shares < np.inf)).all():
            raise InputError(f"{len(trees)} trees need as many weights, each above 0")
        taxa, order = len(trees.taxa), np.arange(len(trees.taxa))
        keys, group_keys, children = map(np.array, _choices_of(trees, order))
        groups = np.unique(group_keys.view(np.uint64).ravel(), return_inverse=True)[1]
        _, first, choices = np.unique(keys.view(np.uint64).ravel(), True, True)
        nodes = np.hstack([np.tile(order, (len(trees), 1)), taxa + groups.reshape(len(trees), -1)])
        halves = nodes[np.arange(len(trees))[:, None, None], children].reshape(-1, 2)
        counts = np.bincount(choices, np.repeat(shares, taxa - 2))
        by_group = np.argsort(groups[first], kind="stable")
        first, keys = first[by_group], keys.reshape(-1, 2)[first[by_group]]
        places = np.argsort(keys[:, 0], kind="stable")
        arrays = (
            np.log(counts[by_group]),
            groups[first],
            halves[first],
            groups[taxa - 3],
            keys[places],
            places,
        )
        return cls(*map(jnp.asarray, arrays), taxa=trees.taxa)  # type: ignore[misc, arg-type]

    def replace(self, *, logits: ArrayLike) -> "TreeDistribution":
        """Return the distribution with other logits."""
        if jnp.shape(logits) != self.logits.shape:
            raise InputError(f"this distribution has {self.logits.size} logits")
        return dataclasses.replace(self, logits=jnp.asarray(logits))

    def _log_probabilities(self) -> Float[Array, "choices"]:
        count, fixed = len(self.groups), jax.lax.stop_gradient(self.logits)
        logs = self.logits - jax.ops.segment_max(fixed, self.groups, count)[self.groups]
        return logs - jnp.log(jax.ops.segment_sum(jnp.exp(logs), self.groups, count)[self.groups])

    def log_prob(self, trees: Tree) -> Float[Array, "*trees"]:
        """Return each topology's log probability. It is -inf where a choice is unknown."""
        if sorted(trees.taxa) != sorted(self.taxa):
            raise InputError("the trees' taxa are not those of the distribution")
        numbers = {name: number for number, name in enumerate(self.taxa)}
        keys = _choices_of(trees, np.array([numbers[name] for name in trees.taxa]))[0]
        first = jnp.searchsorted(self.keys[:, 0], keys[..., 0])
        # Of very many keys, a few share their first word.
        nearby = jnp.minimum(jnp.stack([first, first + 1, first + 2]), len(self.keys) - 1)
        is_match = (self.keys[nearby] == keys[None]).all(axis=-1)
        place = self.places[jnp.where(is_match, nearby, 0).max(axis=0)]
        total = jnp.where(is_match.any(axis=0), self._log_probabilities()[place], -jnp.inf).sum(
            axis=-1
        )
        return jnp.where(has_polytomy(trees), -jnp.inf, total)

    @functools.partial(jax.jit, static_argnums=2)
    def sample(self, key: Array, count: int) -> Tree:
        """Return a batch of `count` topologies. Their lengths are NaN: see `Tree.with_lengths`."""
        taxa, size = len(self.taxa), len(self.groups)

        def add_within_groups(one: tuple[Array, Array], other: tuple[Array, Array]) -> tuple:
            return other[0], other[1] + jnp.where(one[0] == other[0], one[1], 0)

        chances = jnp.exp(self._log_probabilities())
        running = jax.lax.associative_scan(add_within_groups, (self.groups, chances))[1]
        starts = jnp.searchsorted(self.groups, jnp.arange(size + 1))

        def divide(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, Array]:
            """Draw a node's subsplit by bisection, and number its inner children below the last."""
            (groups, lowest), (join, u) = carry, row
            low, high = starts[groups[join]], starts[groups[join] + 1] - 1
            for _ in range(size.bit_length()):
                middle = (low + high) // 2
                is_above = (running[middle] <= u) & (low < high)
                low, high = jnp.where(is_above, middle + 1, low), jnp.where(is_above, high, middle)
            halves = self.halves[low]
            joins = jnp.where(halves >= taxa, lowest - jnp.cumsum(halves >= taxa), taxa)
            groups = groups.at[joins].set(halves - taxa, mode="drop")
            return (groups, jnp.minimum(joins.min(), lowest)), jnp.where(
                halves >= taxa, taxa + joins, halves
            )

        def topology(u: Array) -> Array:
            start = (jnp.full(taxa - 2, self.top), jnp.asarray(taxa - 3, int))
            children = jax.lax.scan(divide, start, (jnp.arange(taxa - 2), u), reverse=True)[1]
            return jnp.vstack([children, jnp.array([[0, 2 * taxa - 3]])]).astype(jnp.int32)

        children = jax.vmap(topology)(jax.random.uniform(key, (count, taxa - 2)))
        return unrooted(children, jnp.full((count, 2 * taxa - 3), jnp.nan), self.taxa)
