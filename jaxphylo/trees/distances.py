"""Distances between sets of unrooted trees."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import sparse

from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.gene_trees import AnyTrees, GeneTrees, TaxonList, first_places
from jaxphylo.trees.splits import fold_up, split_keys, tip_hashes
from jaxphylo.trees.tree import Tree, flatten, has_polytomy, on_host


def _batches(one: AnyTrees, other: AnyTrees | None) -> tuple[list[Tree], list[Tree], tuple]:
    """Return each side as batches on the host, and the shape of the distances."""

    def listed(trees: AnyTrees) -> tuple[list[Tree], tuple[int, ...]]:
        batches = [flatten(on_host(own)) for own in ([trees] if isinstance(trees, Tree) else trees)]
        return batches, trees.shape if isinstance(trees, Tree) else (sum(map(len, batches)),)

    first = listed(one)
    second = first if other is None else listed(other)
    return first[0], second[0], first[1] + second[1]


def _on_shared_taxa(one: list[Tree], other: list[Tree]) -> np.ndarray:
    """A split's key on some taxa is the sum of their hashes on one side, or on the other."""
    genes, count = GeneTrees.of([*one, *other]), sum(map(len, one))
    presence, most = genes.presence, len(genes.taxa)
    tips, spans = np.full((len(genes), most), -1), np.zeros((2, len(genes), most), int)
    for row, gene in enumerate(genes.genes):
        firsts = first_places(gene.taxon)[inner := gene.is_inner_branch]
        tips[row, : gene.sizes[0]] = gene.tips
        spans[:, row, : len(firsts)] = firsts, firsts + gene.sizes[inner]
    # The low bits count the taxa.
    hashes = np.append(tip_hashes(most) << np.uint64(16) | np.uint64(1), np.uint64(0))

    def keys(rows: np.ndarray, partners: np.ndarray) -> np.ndarray:
        own = hashes[tips[rows]] * np.take_along_axis(presence[partners], tips[rows], axis=1)
        before = np.pad(own.cumsum(axis=1), ((0, 0), (1, 0)))
        start, end = (np.take_along_axis(before, side, axis=1) for side in spans[:, rows])
        sides = np.stack([end - start, before[:, -1:] - (end - start)])
        return sides.min(axis=0) * (sides & np.uint64(0xFFFF) > 1).all(axis=0)

    def distinct(keys: np.ndarray) -> np.ndarray:
        return np.count_nonzero(np.diff(np.sort(keys), prepend=np.uint64(0)), axis=1)

    others, found = np.arange(count, len(genes)), []
    for rows in (np.full(len(others), row) for row in range(count)):
        pair = keys(rows, others), keys(others, rows)
        found.append(2 * distinct(np.hstack(pair)) - distinct(pair[0]) - distinct(pair[1]))
    return np.array(found)


def robinson_foulds(trees: AnyTrees, others: AnyTrees | None = None) -> np.ndarray:
    """Return the splits in just one of each pair: [*trees, *others], by default itself.

    Each side is a batch, a list or `GeneTrees`. Two trees are compared on the taxa that they share.

    >>> trees = jp.parse_trees("((a,b),c,(d,e)); ((a,c),b,(d,e));")
    >>> jp.robinson_foulds(trees).tolist()
    [[0, 2], [2, 0]]
    """
    one, other, shape = _batches(trees, others)
    if len(taxa := {batch.taxa for batch in (*one, *other)}) != 1:
        return _on_shared_taxa(one, other).reshape(shape)
    keys = np.concatenate([*map(split_keys, (*one, *other))])[:, len(taxa.pop()) :]
    count = sum(map(len, one))
    rows, branches = np.nonzero(keys)
    unique, columns = np.unique(keys[rows, branches], return_inverse=True)
    has = sparse.csr_array((np.ones(len(rows), int), (rows, columns)), (len(keys), len(unique)))
    sizes, shared = has.sum(axis=1), (has[:count] @ has[count:].T).toarray()
    return (sizes[:count, None] + sizes[count:] - 2 * shared).reshape(shape)


def _clades(batches: list[Tree], taxa: TaxonList) -> tuple[np.ndarray, np.ndarray]:
    """Return the taxa of each fork's two children [trees, 2, forks, taxa], and of each tree."""
    clades, present, count = [], [], len(taxa.names)
    for trees in batches:
        children, tips = (
            np.asarray(trees.children),
            np.eye(count, dtype=bool)[taxa.numbers(trees.taxa)],
        )
        below = fold_up(children, tips, np.logical_or)
        forks = below[np.arange(len(trees))[:, None, None], children[:, :-1].swapaxes(1, 2)]
        clades.append(np.pad(forks, ((0, 0), (0, 0), (0, count - len(tips)), (0, 0))))
        present.append(below[:, -1])
    return np.concatenate(clades), np.concatenate(present)


def _different_quartets(first: tuple[Array, Array], second: tuple[Array, Array]) -> Array:
    """A quartet ab|cd shows at two forks, such as that with a, b and {c, d} on its three sides.

    So it is enough to know how the three sides of each pair of forks overlap (Bryant et al. 2000).
    """
    both = first[1] & second[1]
    one, other, taxa = first[0] & both[None, None], second[0] & both[None, None], both.sum()
    common = jnp.einsum(
        "iut,jvt->ijuv", one.astype("float32"), other.astype("float32"), precision="highest"
    )
    rows, columns = one.sum(axis=-1)[:, :, None], other.sum(axis=-1)[:, None, :]
    m = [[*(row := common[i].astype(float)), rows[i] - row[0] - row[1]] for i in range(2)]
    m.append([columns[j] - m[0][j] - m[1][j] for j in range(2)])
    m[2].append(taxa - rows[0] - rows[1] - m[2][0] - m[2][1])
    terms = (
        m[i][j]
        * (m[i][j] - 1)
        * (m[i - 1][j - 1] * m[i - 2][j - 2] + m[i - 1][j - 2] * m[i - 2][j - 1])
        for i in range(3)
        for j in range(3)
    )
    return taxa * (taxa - 1) * (taxa - 2) * (taxa - 3) // 24 - (jnp.sum(sum(terms)) / 4).astype(int)


@jax.jit
def _all_pairs(one: tuple[Array, Array], others: tuple[Array, Array]) -> Array:
    return jax.lax.map(lambda a: jax.lax.map(lambda b: _different_quartets(a, b), others), one)


def quartet_distances(trees: AnyTrees, others: AnyTrees | None = None) -> np.ndarray:
    """Return the number of quartets that each pair of resolved trees resolves differently.

    The arguments are as for `robinson_foulds`, so only quartets of shared taxa count.

    >>> trees = jp.parse_trees("((a,b),c,(d,e)); ((a,c),b,(d,e));")
    >>> jp.quartet_distances(trees).tolist()
    [[0, 2], [2, 0]]
    """
    one, other, shape = _batches(trees, others)
    if any(has_polytomy(batch).any() for batch in (*one, *other)):
        raise InputError("quartet distances need fully resolved trees")
    taxa = TaxonList(name for batch in (*one, *other) for name in batch.taxa)
    with jax.enable_x64():  # the counts pass float32's whole numbers at about 140 taxa
        return np.array(_all_pairs(_clades(one, taxa), _clades(other, taxa))).reshape(shape)
