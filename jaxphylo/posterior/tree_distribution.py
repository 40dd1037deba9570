"""A distribution over unrooted topologies: a subsplit Bayesian network (Zhang & Matsen 2018).

A subsplit divides a clade in two. A rooted tree's probability is that of the split at its root,
times that of each other subsplit given its clade and the clade's sister. An unrooted tree's is the
sum over its rootings. A *choice* is one subsplit of one clade beside one sister, and has a logit.
A *group* holds the choices for that clade and sister, whose probabilities sum to 1.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from jaxphylo import kernels
from jaxphylo.posterior.clade_table import tip_keys
from jaxphylo.posterior.subsplits import TREES_AT_ONCE, Clades, Keys, counted_choices, hash_table
from jaxphylo.runtime.errors import InputError
from jaxphylo.runtime.threefry import unrolled
from jaxphylo.trees.tree import Tree, any_polytomy, flatten, has_polytomy, unrooted


def _path_sums(values: Float[Array, "nodes 2"], parents: Array) -> Array:
    """Add up the values from each node to the root. Each round reaches twice as far."""
    values, above = jnp.pad(values, ((0, 1), (0, 0))), jnp.append(parents, len(parents))
    for _ in range((len(parents) // 2).bit_length()):
        values, above = values + values[above], above[above]
    return values[:-1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class TreeDistribution:
    """A subsplit Bayesian network over unrooted topologies (Zhang & Matsen 2018).

    Make one `from_trees`. It also gives a probability to trees that it never saw, if it saw their
    parts. It is a pytree whose only float leaf is `logits`. Its methods work under `jit` and
    `vmap`, and `log_prob` has derivatives by the logits.

    >>> trees = jp.parse_trees("((a,b),c,(d,e)); ((a,b),c,(d,e)); ((a,c),b,(d,e));")
    >>> q = jp.TreeDistribution.from_trees(trees)
    >>> [round(p, 3) for p in jax.numpy.exp(q.log_prob(trees)).tolist()]
    [0.667, 0.667, 0.333]
    >>> q.split_count, q.split_indices(q.sample(jax.random.key(1), 10)).shape
    (8, (10, 7))
    """

    logits: Float[Array, "choices"]  # a group's are adjacent, and the splits at the root are first
    groups: Int[Array, "choices"]
    starts: Int[Array, "groups_and_one"]
    halves: Int[Array, "choices 2"]  # a tip's number, or the number of taxa plus a group's
    keys: UInt32[Array, "slots 2"]  # a hash table, in which a key lies at or soon after its bucket
    places: Int[Array, "slots"]  # the choice that each key stands for
    taxa: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    split_count: int = dataclasses.field(metadata={"static": True})
    """The number of distinct splits that it knows, those of the tips included."""
    widest_group: int = dataclasses.field(metadata={"static": True})
    probes: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def from_trees(cls, trees: Tree, weights: ArrayLike | None = None) -> "TreeDistribution":
        """Return the frequencies of the subsplits in all rootings of these resolved trees."""
        trees = flatten(trees)
        shares = np.ones(len(trees)) if weights is None else np.asarray(weights, float).ravel()
        if len(trees.taxa) < 3 or not len(trees) or any_polytomy(trees):
            raise InputError("a tree distribution needs trees of three taxa or more, all resolved")
        if len(shares) != len(trees) or not ((shares > 0) & (shares < np.inf)).all():
            raise InputError(f"{len(trees)} trees need as many weights, each above 0")
        keys, counts, groups, below, tips = counted_choices(trees, shares)
        # Counted from the root's key, that group comes first.
        root = tip_keys(len(trees.taxa))[:, :2].sum(axis=0, dtype=np.uint32).view(np.uint64)
        order = np.argsort(groups - root, kind="stable")
        known, starts, groups = np.unique((groups - root)[order], True, True)
        halves = np.where(tips < 0, len(trees.taxa) + np.searchsorted(known, below - root), tips)
        counts, words = counts[order], keys[order].view(np.uint32).reshape(-1, 2)
        logits, starts = (
            np.log(counts / np.bincount(groups, counts)[groups]),
            np.append(starts, len(keys)),
        )
        *table, probes = hash_table(words)
        arrays = map(jnp.asarray, (logits, groups, starts, halves[order], *table))
        widest = int(np.diff(starts[1:]).max())
        return cls(*arrays, trees.taxa, int(starts[1]), widest, probes)  # type: ignore[call-arg, arg-type]

    def replace(self, *, logits: ArrayLike) -> "TreeDistribution":
        """Return the distribution with other logits."""
        if jnp.shape(logits) != self.logits.shape:
            raise InputError(
                f"`logits` must be of shape {self.logits.shape}, not {jnp.shape(logits)}"
            )
        return dataclasses.replace(self, logits=jnp.asarray(logits))

    def _log_probabilities(self) -> Float[Array, "choices"]:
        count, fixed = len(self.starts) - 1, jax.lax.stop_gradient(self.logits)
        largest = jax.ops.segment_max(fixed, self.groups, count, indices_are_sorted=True)
        logs = self.logits - largest[self.groups]
        sums = jax.ops.segment_sum(jnp.exp(logs), self.groups, count, indices_are_sorted=True)
        return logs - jnp.log(sums)[self.groups]

    def _find(self, keys: Keys) -> Array:
        """Return the choices' places among the logits, or -1."""
        first, found = keys[..., 0] % (len(self.keys) - self.probes), jnp.int32(-1)
        for slot in (first + i for i in range(self.probes)):
            is_match = (self.keys[slot, 0] == keys[..., 0]) & (self.keys[slot, 1] == keys[..., 1])
            found = jnp.where(is_match, slot.astype(jnp.int32), found)
        return jnp.where(found < 0, -1, self.places[found])

    def _each(self, function: Callable[[Clades], Array], trees: Tree) -> Array:
        if not isinstance(trees, Tree) or sorted(trees.taxa) != sorted(self.taxa):
            raise InputError("`trees` must be a Tree on the taxa of the distribution")
        numbers = {name: number for number, name in enumerate(self.taxa)}
        tips = tip_keys(len(numbers))[[numbers[name] for name in trees.taxa]]
        return kernels.map_trees(
            lambda tree: function(Clades.of(tree.children, jnp.asarray(tips))), trees, TREES_AT_ONCE
        )

    @jax.jit
    def log_prob(self, trees: Tree) -> Float[Array, "*trees"]:
        """Return each topology's log probability. It is -inf outside the support."""
        table = self._log_probabilities()

        def looked_up(keys: Keys, counts: Bool[ArrayLike, "..."]) -> Float[Array, "... 2"]:
            """Impossible terms are counted apart, so that they can be taken out of a sum again."""
            places = self._find(keys)
            is_possible = (places >= 0) & (table[places] != -jnp.inf)
            return jnp.stack(
                [jnp.where(counts & is_possible, table[places], 0), counts & ~is_possible], -1
            )

        def of_tree(clades: Clades) -> Array:
            splits, beside_root, of_halves = clades.terms()
            ends = jnp.add(*jnp.split(looked_up(beside_root, clades.sizes > 1), 2))
            down, up = jnp.split(
                looked_up(of_halves, clades.sizes[clades.halves] > 1).sum(axis=1), 2
            )
            # Moving the root down to a node's branch turns its parent around.
            is_top = clades.parents[:, None] == len(down)
            turns = _path_sums(jnp.where(is_top, 0, up - down[clades.parents]), clades.parents)
            logs, impossible = (
                looked_up(splits, True) + (ends + turns)[:-1] + down.sum(axis=0, keepdims=True)
            ).T
            is_known = (impossible == 0).any()
            total = jax.nn.logsumexp(jnp.where((impossible == 0) | ~is_known, logs, -jnp.inf))
            return jnp.where(is_known, total, -jnp.inf)

        return jnp.where(has_polytomy(trees), -jnp.inf, self._each(of_tree, trees))

    @jax.jit
    def split_indices(self, trees: Tree) -> Int[Array, "*trees branches"]:
        """Return the split of each branch of `Tree.lengths`, as a number below `split_count`.

        A split has one number in every tree, so it can index parameters. An unknown one has -1.
        """
        return self._each(lambda clades: self._find(clades.terms()[0]), trees)

    @jax.jit
    def subsplit_indices(self, trees: Tree) -> Int[Array, "*trees branches 2"]:
        """Number each branch's split together with the way that the clade at each end divides.

        These are the primary subsplit pairs of Zhang & Matsen (2019). The numbers run from
        `split_count` up to that of the logits. A tip's end, or an unknown pair, has -1.
        """

        def of_tree(clades: Clades) -> Array:
            places = jnp.where(clades.sizes > 1, self._find(clades.terms()[1]), -1)
            return places.reshape(2, -1).T[:-1]

        return self._each(of_tree, trees)

    @functools.partial(jax.jit, static_argnums=2)
    def sample(self, key: Array, count: int) -> Tree:
        """Return a batch of `count` topologies. Their lengths are NaN: see `Tree.with_lengths`."""
        taxa = len(self.taxa)
        logits = jnp.pad(jax.lax.stop_gradient(self.logits), (0, self.widest_group))

        def draw(own: Array, u: Array) -> Array:
            ends = jnp.cumsum(jnp.exp(own - own.max()))
            return jnp.minimum((ends <= u * ends[-1]).sum(), (ends < ends[-1]).sum())

        def numbered_below(carry: tuple[Array, Array], choice: Array) -> tuple[tuple, Array]:
            """Give a node's inner children the highest numbers that are free."""
            (groups, lowest), halves = carry, self.halves[choice]
            is_inner = halves >= taxa
            joins = jnp.where(is_inner, lowest - jnp.stack([1, 1 + is_inner[0]]), taxa)
            groups = groups.at[joins].set(halves - taxa, mode="drop")
            return (groups, jnp.minimum(joins.min(), lowest)), jnp.where(
                is_inner, taxa + joins, halves
            )

        def divide(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, Array]:
            start, end = jax.lax.dynamic_slice(self.starts, (carry[0][row[0]],), (2,))
            own = jax.lax.dynamic_slice(logits, (start,), (self.widest_group,))
            own = jnp.where(jnp.arange(self.widest_group) < end - start, own, -jnp.inf)
            return numbered_below(carry, start + draw(own, row[1]))

        def topology(u: Array) -> Array:
            nothing = jnp.zeros(taxa - 2, self.halves.dtype), jnp.asarray(taxa - 2, int)
            carry, top = numbered_below(nothing, draw(logits[: self.split_count], u[-1]))
            children = jax.lax.scan(divide, carry, (jnp.arange(taxa - 2), u[:-1]), reverse=True)[1]
            return jnp.vstack([children, top]).astype(jnp.int32)

        uniforms = jax.random.uniform(unrolled(key), (count, taxa - 1))
        children = kernels.map_in_groups(topology, uniforms, TREES_AT_ONCE)
        return unrooted(children, jnp.full((count, 2 * taxa - 3), jnp.nan), self.taxa)
