"""Simulated problems for `bench`, and checks of the kernels against answers found on the host."""

from collections.abc import Callable, Iterator

import jax
import numpy as np
from scipy.linalg import expm

import jaxphylo as jp
from jaxphylo.characters.matrix import Matrix
from jaxphylo.models.model import Model
from jaxphylo.models.process import process_of
from jaxphylo.posterior.problem import Problem
from jaxphylo.runs.parallel_chains import ParallelChains, Progress
from jaxphylo.runs.starts import starting_chains
from jaxphylo.runtime.arrays import AnyArray
from jaxphylo.trees.tree import Tree, node_lengths

GENERATIONS = 1000


def local_chains(data: Matrix, model: Model, chains: int) -> Callable[[], Progress]:
    parallel = ParallelChains(Problem(data, model, "exp:10"), "local", np.ones(chains, int), 0)
    start, tuning = starting_chains(parallel), parallel.first_tuning()
    return lambda: parallel.advance(start, tuning, 0, GENERATIONS, GENERATIONS)[1]


def _host_likelihood(tree: Tree, data: Matrix, model: Model, stretch: float = 1) -> float:
    process, lengths = jax.device_get((process_of(model, 4), node_lengths(tree)))
    times = stretch * np.outer(lengths, process.rates).astype(float)
    matrices = expm(times[..., None, None] * (np.full((4, 4), 1 / 3) - np.eye(4) * 4 / 3))
    partials, logs = list(np.eye(4)[data.codes]), 0.0
    for left, right in np.asarray(tree.children).tolist():
        product = (partials[left] @ matrices[left]) * (partials[right] @ matrices[right])
        largest = product.max(axis=(0, 2))
        partials.append(product / largest[:, None])
        logs += np.log(largest).sum()
    return logs + np.log(partials[-1].mean(axis=(0, 2))).sum()


def _host_parsimony(tree: Tree, data: Matrix) -> float:
    states, (left, right) = jp.ancestral_states(tree, data), np.asarray(tree.children).T
    sets, applicable, taxa = states.second_down, states.applicable, len(data.taxa)
    steps = applicable[left] & applicable[right] & (sets[left] & sets[right] == 0)
    regions = applicable[-1] + (~applicable[taxa:] & (applicable[left] | applicable[right])).sum(
        axis=0
    )
    return float(steps.sum() + np.maximum(regions - 1, 0).sum())


def relative_errors(dna: Matrix, morphology: Matrix, model: Model) -> Iterator[tuple[str, float]]:
    """`model` is JC69 with any rates across sites."""

    def error(found: AnyArray, expected: float) -> float:
        return abs(float(found) - expected) / max(abs(expected), 1)

    tree = jp.random_trees(jax.random.key(1), dna.taxa, 1)[0]
    yield (
        "parsimony",
        error(jp.parsimony_score(tree, morphology), _host_parsimony(tree, morphology)),
    )
    yield (
        "likelihood",
        error(jp.log_likelihood(tree, dna, model), _host_likelihood(tree, dna, model)),
    )
    slope = jax.grad(lambda x: jp.log_likelihood(tree.with_lengths(x * tree.lengths), dna, model))(
        1.0
    )
    near = [_host_likelihood(tree, dna, model, 1 + step * 1e-3) for step in (-2, -1, 1, 2)]
    yield "gradient", error(slope, np.dot(near, [1, -8, 8, -1]) / 12e-3)
    sampled = local_chains(dna, model, 1)()
    yield (
        "LOCAL chain",
        error(sampled.values[0, 0, 0], _host_likelihood(sampled.trees[0, 0], dna, model)),
    )
