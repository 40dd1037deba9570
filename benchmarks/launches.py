"""Kernel launches in programs compiled for an absent H100. It exits 1 on a miss.

It needs jax-cuda13-plugin and jax-cuda13-pjrt at JAX's version, and the CUDA toolkit's ptxas.
"""

import os
import sys
from collections.abc import Iterator
from typing import Any
from unittest import mock

import common

common.require("ptxas")
os.environ.update(JAXPHYLO_BACKEND="cuda", JAX_PLATFORMS="cpu")
sys.path.append(str(common.SHARED / "tools"))

import jax  # noqa: E402
import numpy as np  # noqa: E402
from gpu_launches import launches  # noqa: E402

import jaxphylo as jp  # noqa: E402
from jaxphylo.models.choice import model_for  # noqa: E402
from jaxphylo.posterior.problem import Problem  # noqa: E402
from jaxphylo.runs.parallel_chains import ParallelChains  # noqa: E402
from jaxphylo.runs.starts import starting_chains  # noqa: E402
from jaxphylo.runtime import native_code  # noqa: E402

KEY, BATCH = jax.random.key(0), 1024
Row = tuple[str, float, int]  # the work, its launches and their limit


def count(function: Any, *arguments: Any) -> int:
    found = launches(function, *arguments)
    assert not found.open_loops, "it waits for the host"
    return found.count


def by_likelihood(data: jp.Matrix, model: Any, trees: jp.Tree) -> Iterator[Row]:
    def total(lengths: jax.Array, trees: jp.Tree) -> jax.Array:
        return jp.log_likelihood(trees.with_lengths(lengths), data, model).sum()

    def local(keys: jax.Array, trees: jp.Tree) -> Any:
        init, step = jp.sampler(data, model, "local", generations=500)
        return jax.vmap(step)(keys, jax.vmap(init)(trees))

    yield "likelihoods", count(lambda t: jp.log_likelihood(t, data, model), trees), 20
    yield "their gradient", count(jax.grad(total), trees.lengths, trees), 40
    yield "500 LOCAL generations", count(local, jax.random.split(KEY, BATCH), trees), 100


def default_generation(data: jp.Matrix, model: Any) -> Row:
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        parallel = ParallelChains(Problem(data, model), "default", np.full(16, 4), 1)
    with native_code.using("native"):
        start = starting_chains(parallel)
    arguments = parallel.arguments(
        start, parallel.first_tuning(), 0, parallel.cycle, parallel.cycle
    )
    found = launches(parallel.spread.function, *arguments)
    assert len(found.open_loops) == 1, "only the loop over cycles may wait for the host"
    return "a default generation", found.count / parallel.cycle, 10


def rows_of(name: str) -> Iterator[Row]:
    data = jp.read_matrix(common.SHARED / "data" / name)
    model, trees = model_for(data), jp.random_trees(KEY, data.taxa, BATCH)
    yield "parsimony", count(lambda t: jp.parsimony_score(t, data), trees), 20
    yield from by_likelihood(data, model, trees)
    yield default_generation(data, model)


FILES = ("sequences/DS1.fasta", "sequences/dna_218x2294.phy", "morphology/matrices/Zhu2013.nex")
misses = 0
for file in sys.argv[1:] or FILES:
    for work, launched, limit in rows_of(file):
        print(f"{file}, {work}: {launched:.3g} launches (limit {limit})", flush=True)
        misses += launched > limit
sys.exit(bool(misses))
