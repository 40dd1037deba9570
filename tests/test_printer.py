"""The native printer, against Python's own formatting."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxphylo as jp
from jaxphylo.io import printer
from jaxphylo.runtime import native_code


def awkward_numbers():
    random = np.random.default_rng(0)
    powers = 10.0 ** np.arange(-30, 31)
    ties = (random.integers(10**6, 10**7, (200, 1)) + 0.5) * powers
    edges = np.concatenate([ties.ravel(), powers, 9.9999995 * powers, 2.0 ** np.arange(-99, 99)])
    any_bits = random.integers(0, 2**63, 20_000).view(float)
    usual = np.exp(random.normal(0, 15, 20_000))
    special = [0, np.inf, np.nan, 5e-324, np.finfo(float).max]
    near = [np.nextafter(edges, 0), edges, np.nextafter(edges, np.inf)]
    numbers = np.concatenate([*near, any_bits, usual, usual.astype(np.float32), special])
    return np.column_stack([numbers, -numbers])


def test_numbers_are_spelled_as_python_spells_them(scanner):
    values = awkward_numbers()
    wanted = [f"{7 + 10**9 * i}\t{a:.6e}\t{b:.6e}" for i, (a, b) in enumerate(values.tolist())]
    assert printer.numbered_rows(values, 7, 10**9).splitlines() == wanted
    whole = np.array([[0, -3], [10**14, 12]])
    assert printer.numbered_rows(whole, 1, spelling="%d") == f"1\t0\t-3\n2\t{10**14}\t12\n"
    assert printer.as_printed(np.array([[1 / 3], [-np.inf]])).tolist() == [[0.3333333], [-np.inf]]


def some_trees(taxa):
    names = [str(tip + 1) for tip in range(taxa)]
    trees = jp.random_trees(jax.random.key(taxa), names, 20)
    return dataclasses.replace(jax.device_get(trees), root_share=np.full(20, 0.25))


@pytest.mark.parametrize("rooted", [False, True])
@pytest.mark.parametrize("taxa", [3, 4, 120])
def test_trees_are_spelled_as_the_twin_does_and_read_back(taxa, rooted):
    trees = some_trees(taxa)
    texts = printer.numbered_newicks(trees, rooted)
    with native_code.using("portable"):
        assert texts == printer.numbered_newicks(trees, rooted)
    read = jp.parse_trees("\n".join(texts), trees.taxa)
    np.testing.assert_allclose(np.sort(read.lengths), np.sort(trees.lengths), rtol=2e-6)


@pytest.mark.parametrize("child", [-1, 6, 99])
def test_arrays_that_hold_no_tree_are_refused(scanner, child):
    trees = some_trees(6)
    children = trees.children.copy()
    children[:, 0] = child
    with pytest.raises((ValueError, KeyError)):
        printer.numbered_newicks(dataclasses.replace(trees, children=children))
