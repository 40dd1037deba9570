"""Small inputs, and ways to vary them."""

import csv
import dataclasses
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import jaxphylo as jp
from jaxphylo.io.matrices import parse_matrix
from jaxphylo.kernels.inputs import Rogues
from jaxphylo.trees.splits import split_keys, topology_keys
from jaxphylo.trees.tree import flatten, on_host

ROOT = Path(__file__).resolve().parents[1]
DNA, TRUE_TREE, MORPHOLOGY = (
    ROOT / "jaxphylo/data" / name
    for name in ("simulated.fasta", "simulated.nwk", "illustrative.nex")
)
BACK_ENDS = ("native", "portable", "cuda-emulated", *["cuda"] * Path("/dev/nvidiactl").exists())
JAXPHYLO = [sys.executable, "-m", "jaxphylo"]

# An unknown flag aborts the process, and later versions have no older emitters.
QUICK_COMPILING = "--xla_backend_optimization_level=0" + (jax.__version_info__ < (0, 11)) * (
    " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    " --xla_llvm_disable_expensive_passes=true"
)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def on_every_back_end(slowly):
    """As the `back_end` fixture does by itself, but some are left to the slow tests."""
    every = [slow(name) if name in slowly else name for name in BACK_ENDS]
    return pytest.mark.parametrize("back_end", every, indirect=True)


def names(count):
    return tuple(f"t{i + 1}" for i in range(count))


def nexus(rows, datatype="standard"):
    """Each row is a string, or a list of cells such as "0" and "-01"."""
    symbols = ' symbols="0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ"' * (datatype == "standard")
    lines = [
        f"t{i + 1} " + "".join(c if len(c) == 1 else f"{{{c}}}" for c in row)
        for i, row in enumerate(rows)
    ]
    return (
        f"#NEXUS\nbegin data; dimensions ntax={len(rows)} nchar={len(rows[0])};\n"
        f"format datatype={datatype}{symbols} gap=- missing=?;\nmatrix\n"
        + "\n".join(lines)
        + "\n;end;\n"
    )


def matrix(rows, datatype="standard"):
    return parse_matrix(nexus(rows, datatype), "test")


def random_cells(seed, taxa, characters, tokens):
    random = np.random.default_rng(seed)
    odds = random.dirichlet(np.full(len(tokens), 0.6), characters)
    return np.array([random.choice(list(tokens), taxa, p=p) for p in odds]).T.tolist()


def all_cells(data):
    return [[data.cell(t, c) for c in range(data.characters)] for t in range(len(data.taxa))]


def random_trees(seed, taxa, count, mean_length=0.1):
    draw = jax.jit(lambda key: jp.random_trees(key, names(taxa), count, mean_length))
    return draw(jax.random.key(seed))


def with_polytomies(trees, seed):
    """Collapse about a third of the inner branches of all but the first tree."""
    flags = np.random.default_rng(seed).random(trees.collapsed.shape) < 0.35
    flags[0] = False
    return dataclasses.replace(trees, collapsed=flags | trees.collapsed)


def table(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def keys_of(trees):
    return topology_keys(split_keys(flatten(on_host(trees)))[:, len(trees.taxa) :])


def all_trees(taxa):
    def insertions(tree, tip):
        yield (tree, tip)
        if isinstance(tree, tuple):
            yield from ((left, tree[1]) for left in insertions(tree[0], tip))
            yield from ((tree[0], right) for right in insertions(tree[1], tip))

    trees = [2]
    for tip in range(3, taxa + 1):
        trees = [new for tree in trees for new in insertions(tree, tip)]
    text = "".join(f"(1,{tree});" for tree in trees)
    return jp.parse_trees(re.sub(r"\d+", r"t\g<0>", text), names(taxa))


def rerooted(tree, random):
    """Return the same unrooted topology as Newick, rooted on a random branch, children shuffled."""
    taxa, joins = len(tree.taxa), np.asarray(tree.children).tolist()
    edges = [(node, child) for node, pair in enumerate(joins[:-1], taxa) for child in pair] + [
        joins[-1]
    ]

    def spell(node, parent):
        around = [a + b - node for a, b in edges if node in (a, b) and parent not in (a, b)]
        below = [spell(child, node) for child in random.permutation(around)]
        return f"({','.join(below)})" if below else tree.taxa[node]

    one, other = edges[random.integers(len(edges))]
    return f"({spell(one, other)},{spell(other, one)});"


def quick(examples):
    """Hypothesis is derandomised, so every run tries the same cases."""
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


def launch(*arguments):
    return subprocess.Popen(
        [*JAXPHYLO, *map(str, arguments)], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def launch_pair(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    return [
        launch(
            *arguments, "--cores", 1, "--coordinator", address, "--processes", 2, "--process-id", i
        )
        for i in (0, 1)
    ]


def output(*processes):
    texts = [process.communicate(timeout=300) for process in processes]
    assert not any(process.returncode for process in processes), texts
    return "".join(line for out, _ in texts for line in out.splitlines(True))


# Two tips and a clade, with places that are tips, clades, and at times within the rogue itself.
ROGUES = Rogues(
    np.array([[1, 1], [2, 3], [4, 4]], np.int32),
    np.array([0.4, 0.7, 1]),
    np.array([[[2, 2], [3, 4]], [[1, 1], [0, 4]], [[1, 2], [3, 3]]], np.int32),
    np.array([[0.7, 0.3], [0.5, 0.5], [0.2, 0.8]]),
)
