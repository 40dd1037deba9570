"""Run as a program: compare the requested back end with the portable one on small cases.

With no arguments it is the trial before a GPU's first use. With one of `KINDS` and a precision, it
tries every kernel on that case.
"""

import dataclasses
import functools
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence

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
_TOLERANCES = {"float32": 1e-4, "float64": 1e-9}  # of the largest value
# Each kind's model and sites. The last has so many that blocks share each tree.
KINDS = {
    "dna": ("K80{2}+G4{0.5}", _SITES),
    "morphology": ("MK+ASC", 150),
    "protein": ("LG+I{0.1}+G4{0.5}", 150),
    "mixture": ("EX2+I{0.1}+G2{0.5}", 150),
    "sitewise": ("LG+G2{0.5}", 150),  # with frequencies for each site
    "long": ("JC69", 6000),
}
_TRIAL = (*((kind, "float32") for kind in KINDS), ("dna", "float64"))
_SWEEPS = ("local", "nni,branch", "curvature", "spr,tbr", "parsimony_spr")
Pairs = Iterator[tuple[str, tuple[PyTree, PyTree]]]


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


def _parsimony() -> Pairs:
    morphology = simulated_data(_TAXA, _SITES)[1]
    trees = jp.random_trees(jax.random.key(1), morphology.taxa, _TREES)
    yield "parsimony", _by_both(lambda: jp.parsimony_score(trees, morphology))
    cells = jp.prepare([morphology], jp.model("MK"))
    yield "step matrices", _by_both(lambda: jp.parsimony_score(trees, cells))


def _likelihoods(kind: str, sweeps: Sequence[str], runs: bool) -> Pairs:
    spelling, sites = KINDS[kind]
    names, model = [f"t{i}" for i in range(_TAXA)], jp.model(spelling)
    trees = jp.random_trees(jax.random.key(1), names, 3 if kind == "long" else _TREES, 0.3)
    states = 3 if kind == "morphology" else None
    data = jp.simulate(jax.random.key(2), trees[1], model, sites, states=states)
    if kind == "sitewise":
        table = np.random.default_rng(1).dirichlet(np.full(20, 5), sites)
        model = jp.model(spelling, site_frequencies=table)

    def total(lengths: jax.Array, model: AnyModel) -> jax.Array:
        return jp.log_likelihood(trees.with_lengths(lengths), data, model).sum()

    def steps(moves: str) -> PyTree:
        init, step = jp.sampler(data, model, moves, generations=10)
        state, _ = step(jax.random.key(2), init(trees[0]))
        return state.log_likelihood, state.tree.lengths, state.tree.children

    def dated_steps() -> PyTree:
        dating, key = (
            jp.dating.Dating("igr", "fossilized", tip_dates={"t1": (1, 2)}),
            jax.random.key(2),
        )
        init, step = jp.sampler(data, model, dating=dating, generations=10)
        state, _ = step(key, init(jp.dating.random_tree(key, names, dating)))
        return state.log_likelihood, state.time_tree

    yield "likelihood", _by_both(lambda: jp.log_likelihood(trees, data, model))
    yield "branch gradient", _by_both(lambda: jax.grad(total)(trees.lengths, model))
    yield "model gradient", _by_both(lambda: jax.grad(total, 1)(trees.lengths, model))
    for moves in sweeps:
        yield f"steps of {moves}", _by_both(functools.partial(steps, moves))
    if len(sweeps) > 1:
        yield "steps of a time tree", _by_both(dated_steps)
    if not runs:
        return
    # Long chains part ways by rounding, so here each sampled tree is scored again.
    with tempfile.TemporaryDirectory() as folder:
        jp.run_mcmc(data, model, out=f"{folder}/run", chains=4, generations=1200, seed=1)
        samples = jp.read_samples([f"{folder}/run.run1.t"])
    with native_code.using("portable"):
        expected = jp.log_likelihood(samples.trees, data, model)
    yield "default moves", (samples.parameters["LnL"].ravel(), expected.ravel())


def _check(pairs: Pairs, kind: str, precision: str) -> None:
    with jax.enable_x64(precision == "float64"):
        for name, pair in pairs:
            for found, expected in zip(*map(jax.tree.leaves, jax.device_get(pair)), strict=True):
                limit = _TOLERANCES[precision] * np.abs(expected).max()
                if not np.abs(found - expected).max() <= limit:
                    sys.exit(f"wrong answer in {name}, for {kind} in {precision}")


def main(arguments: Sequence[str]) -> None:
    cases = [(arguments[0], arguments[1])] if arguments else _TRIAL
    for kind, precision in cases:
        if kind == "morphology":
            _check(_parsimony(), kind, precision)
        runs = (kind, precision) == _TRIAL[0]
        _check(_likelihoods(kind, _SWEEPS if arguments else _SWEEPS[:1], runs), kind, precision)
    print("passed")


if __name__ == "__main__":
    main(sys.argv[1:])
