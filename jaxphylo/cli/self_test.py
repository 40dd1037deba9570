"""Run as a program: compare the requested back end with the portable one on small cases."""

import dataclasses
import sys
import tempfile
from collections.abc import Callable, Iterator

import jax
import numpy as np

import jaxphylo as jp
from jaxphylo.characters.alphabets import GAP
from jaxphylo.characters.matrix import Matrix
from jaxphylo.models.model import AnyModel
from jaxphylo.runtime import native_code
from jaxphylo.runtime.types import PyTree

_CHARACTERS = 250
_TAXA, _SITES, _TREES = 12, 400, 40  # more sites than a block has threads
_TOLERANCE = 1e-4  # of the largest value


def simulated_data(taxa: int, sites: int) -> tuple[Matrix, Matrix]:
    """Return DNA, and three-state characters with a fourth state read as a gap."""
    keys = jax.random.split(jax.random.key(0), 3)
    tree = jp.random_trees(keys[0], [f"t{i}" for i in range(taxa)], 1)[0]
    shapes = jp.simulate(keys[1], tree, jp.model("MK"), _CHARACTERS, states=4)
    gapped = dataclasses.replace(shapes, masks=np.array([1, 2, 4, GAP], np.uint64))
    return jp.simulate(keys[2], tree, jp.model("JC69"), sites), gapped


def _by_both(work: Callable[[], object]) -> tuple[PyTree, PyTree]:
    found = work()
    with native_code.using("portable"):
        return found, work()


def _pairs() -> Iterator[tuple[str, tuple[PyTree, PyTree]]]:
    dna, morphology = simulated_data(_TAXA, _SITES)
    trees, model = jp.random_trees(jax.random.key(1), dna.taxa, _TREES), jp.model("K80{2}+G4{0.5}")

    def total(lengths: jax.Array, model: AnyModel) -> jax.Array:
        return jp.log_likelihood(trees.with_lengths(lengths), dna, model).sum()

    def local_steps() -> PyTree:
        init, step = jp.sampler(dna, model, "local", generations=10)
        state, _ = step(jax.random.key(2), init(trees[0]))
        return state.log_likelihood, state.tree.lengths

    yield "parsimony", _by_both(lambda: jp.parsimony_score(trees, morphology))
    cells = jp.prepare([morphology], jp.model("MK"))
    yield "step matrices", _by_both(lambda: jp.parsimony_score(trees, cells))
    yield "likelihood", _by_both(lambda: jp.log_likelihood(trees, dna, model))
    yield "branch gradient", _by_both(lambda: jax.grad(total)(trees.lengths, model))
    yield "model gradient", _by_both(lambda: jax.grad(total, 1)(trees.lengths, model))
    yield "LOCAL", _by_both(local_steps)

    # Long chains part ways by rounding, so here each sampled tree is scored again.
    with tempfile.TemporaryDirectory() as folder:
        jp.run_mcmc(dna, model, out=f"{folder}/run", chains=4, generations=1200, seed=1)
        samples = jp.read_samples([f"{folder}/run.run1.t"])
    with native_code.using("portable"):
        expected = jp.log_likelihood(samples.trees, dna, model)
    yield "default moves", (samples.parameters["LnL"].ravel(), expected.ravel())


def main() -> None:
    for name, pair in _pairs():
        for found, expected in zip(*map(jax.tree.leaves, jax.device_get(pair)), strict=True):
            if not np.abs(found - expected).max() <= _TOLERANCE * np.abs(expected).max():
                sys.exit(f"wrong answer in {name}")
    print("passed")


if __name__ == "__main__":
    main()
