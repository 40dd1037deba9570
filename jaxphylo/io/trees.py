"""Reading and writing files of trees."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxphylo.io.newick import format_newick
from jaxphylo.io.nexus_writer import taxa_block, trees_block_start
from jaxphylo.io.source import PathLike, read_blocks, source_name
from jaxphylo.io.tokens import quote_for_newick
from jaxphylo.io.tree_stream import TreeStream
from jaxphylo.runtime.errors import InputError, warn
from jaxphylo.trees.adjacency import adjacency_of
from jaxphylo.trees.tree import Tree, concatenate, flatten, on_device, on_host


def stream_trees(
    path: PathLike, taxa: Sequence[str] | None, lengths: str = "keep", **options: Any
) -> TreeStream:
    return TreeStream(read_blocks(path), source_name(path), taxa, lengths, **options)


def _read_all(stream: TreeStream) -> Tree:
    trees = concatenate(list(stream))
    if len(set(stream.weights)) > 1:
        warn(f"{stream.source}: its trees have weights, which only read_samples returns")
    return on_device(trees)


def in_chunks(batches: Iterable[Tree], size: int) -> Iterator[Tree]:
    """Regroup batches. If they end in an error, the trees before it still come first."""
    held: list[Tree] = []
    count = 0
    try:
        for batch in batches:
            while count + len(batch) >= size:
                head, batch = batch[: size - count], batch[size - count :]
                chunk, held, count = concatenate([*held, head]) if held else head, [], 0
                yield chunk
            if len(batch):
                held.append(batch)
                count += len(batch)
    except InputError:
        if held:
            yield concatenate(held)
        raise
    if held:
        yield concatenate(held)


def iter_trees(
    path: PathLike,
    taxa: Sequence[str] | None = None,
    *,
    chunk_size: int = 4096,
    lengths: bool = True,
    prune: bool = False,
) -> Iterator[Tree]:
    """Yield a file's trees `chunk_size` at a time, in bounded memory. See `read_trees`.

    >>> [len(chunk) for chunk in jp.iter_trees("trees.nwk", chunk_size=1000)]
    [1]
    """
    if chunk_size < 1:
        raise InputError(f"chunk_size must be at least 1, not {chunk_size}")
    stream = stream_trees(path, taxa, "keep" if lengths else "ignore", prune=prune)
    return map(on_device, in_chunks(stream, chunk_size))


def read_trees(
    path: PathLike, taxa: Sequence[str] | None = None, *, lengths: bool = True, prune: bool = False
) -> Tree:
    """Read every tree of a Newick, NHX, NEXUS, TNT, PAML or RevBayes file, as one batch.

    Each tree must have exactly `taxa`, which default to those of the first. Absent branch lengths
    are NaN, and negative ones are an error; `lengths=False` passes over them all. `prune` cuts off
    any other taxa.

    >>> data = jp.read_matrix("dna.fasta")
    >>> jp.read_trees("trees.nwk", data.taxa).lengths.shape
    (1, 17)
    """
    kept = "keep" if lengths else "ignore"
    return _read_all(stream_trees(path, taxa, kept, prune=prune, headings=True))


def parse_trees(text: str, taxa: Sequence[str] | None = None) -> Tree:
    """Like `read_trees`, from a string.

    >>> jp.parse_trees("(a,b,(c,d)); (a,c,(b,d));").shape
    (2,)
    """
    return _read_all(TreeStream(iter([text.encode()]), "the text", taxa, headings=True))


def newick_lines(trees: Tree, names: Sequence[str] | None = None) -> Iterator[str]:
    names = names or [quote_for_newick(name) for name in trees.taxa]
    digits = ".9g" if trees.lengths.dtype == np.float32 else ""
    return (format_newick(adjacency_of(tree), names, digits) for tree in flatten(on_host(trees)))


def write_trees(path: PathLike, trees: Tree, *, format: str = "newick") -> None:
    """Write "newick", one tree to a line, or "nexus".

    >>> jp.write_trees("out.nwk", jp.parse_trees("((a:1,b:2):3,c:4);"))
    >>> len(jp.read_trees("out.nwk"))
    1
    """
    if format not in ("newick", "nexus"):
        raise InputError(f"trees are written as 'newick' or 'nexus', not {format!r}")
    with open(path, "w", encoding="utf-8", newline="\n") as file:
        if format == "newick":
            file.writelines(line + "\n" for line in newick_lines(trees))
            return
        file.write("#NEXUS\n" + taxa_block(trees.taxa) + trees_block_start(trees.taxa))
        numbers = [str(i + 1) for i in range(len(trees.taxa))]
        for i, line in enumerate(newick_lines(trees, numbers), 1):
            file.write(f"   tree tree_{i} = {line}\n")
        file.write("end;\n")
