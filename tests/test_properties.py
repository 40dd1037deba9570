"""What must hold of any input. Hypothesis is derandomised, so every run tries the same cases."""

import dataclasses
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import all_cells, matrix, quick, random_trees, rerooted
from hypothesis import given
from hypothesis import strategies as st
from test_assumptions import XREAD, with_block
from test_matrix_files import SEQUENCES, STANDARD
from test_tree_files import LAYOUTS, NEXUS, QUIRKS

import jaxphylo as jp
from jaxphylo.io.trees import newick_lines
from jaxphylo.trees.names import name_key

pytestmark = pytest.mark.filterwarnings("ignore::jaxphylo.runtime.errors.InputWarning")


LETTERS = st.characters(categories=["L", "N", "P", "S"], include_characters=" '_[](),;:\"")
NAMES = st.text(LETTERS, min_size=1, max_size=8).filter(str.strip)
CELLS = {
    "standard": ["0", "1", "2", "-", "?", "01", "-2"],
    "dna": [*"ACGTRN-?"],
    "protein": [*"ARWBX-"],
}


def taxa(count):
    return st.lists(NAMES, min_size=count, max_size=count, unique_by=name_key).map(tuple)


def rows(cells, count, width):
    return st.lists(
        st.lists(st.sampled_from(cells), min_size=width, max_size=width),
        min_size=count,
        max_size=count,
    )


@st.composite
def matrices(draw):
    kind = draw(st.sampled_from(list(CELLS)))
    count = draw(st.integers(2, 5))
    width = draw(st.integers(1, 6))
    data = matrix(draw(rows(CELLS[kind], count, width)), kind)
    some = st.sets(st.integers(0, width - 1))
    weights = draw(st.lists(st.floats(0, 1e6), min_size=width, max_size=width))
    data = data.assume(weights=weights, ordered=draw(some), excluded=draw(some))
    return dataclasses.replace(data, taxa=draw(taxa(count)))


@quick(150)
@given(matrices())
def test_a_matrix_is_read_as_it_was_written(data):
    with tempfile.TemporaryDirectory() as folder:
        jp.write_matrix(path := Path(folder, "file"), data)
        back = jp.read_matrix(path)
    assert (back.taxa, all_cells(back)) == (data.taxa, all_cells(data))
    for field in ("kinds", "weights", "ordered", "excluded"):
        np.testing.assert_array_equal(getattr(back, field), getattr(data, field))


@quick(100)
@given(
    taxa(6),
    st.integers(0, 19),
    st.lists(st.floats(2**-100, 2**100, width=32), min_size=9, max_size=9),
    st.sampled_from(["newick", "nexus"]),
)
def test_a_tree_is_read_as_it_was_written(names, index, lengths, form):
    trees = dataclasses.replace(TREES[[index, 0]].with_lengths(np.array(lengths)), taxa=names)
    with tempfile.TemporaryDirectory() as folder:
        jp.write_trees(path := Path(folder, "file"), trees, format=form)
        assert list(newick_lines(jp.read_trees(path, names))) == list(newick_lines(trees))


TREES = random_trees(1, 6, 20)
PIECES = [*"[](){}';,:=\n\t -?.*/\\&#>!\"09aé\0", "", "99999999999", "end;", "1e999"]
FILES = [
    *STANDARD.values(),
    *SEQUENCES.values(),
    *LAYOUTS.values(),
    *QUIRKS.values(),
    NEXUS + "tree STATE_1 = [&W 1/2] ((1,2),3,4);\nend;",
    "piwe=3;"
    + XREAD
    + "xg =0 (g) 0.1; cc +/.5 {g} ( 2; sm =0 (s) 0>1 i; sm +s 2; costs 3 = 0/[12] 2;",
    "xread 3 2\n&[cont]\na 1.5\nb 3\n&[num]\na 01\nb 10\n;",
    with_block(
        "mrbayes", "charset x=1-2; partition p=2:x,3-.; set part=p; excl x; ctype ord:4; del 1;"
    ),
    with_block("sets", "charset x=DNA,1-2; charpartition p=JC{1}:x{2},JC:3 4; codonposset c=1:1;"),
    with_block(
        "assumptions", "usertype u = 2 01 . 2 1 .; typeset * t = u: 1; wtset * w = 2: 1-.\\2;"
    ),
]


@quick(3000)
@given(
    st.sampled_from(FILES),
    st.lists(
        st.tuples(st.integers(0, 10**4), st.integers(0, 4), st.sampled_from(PIECES)), max_size=3
    ),
    st.booleans(),
)
def test_a_mutated_file_is_read_or_refused_with_its_name(text, edits, apply_commands):
    for place, removed, piece in edits:
        at = place % (len(text) + 1)
        text = text[:at] + piece + text[at + removed :]
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(action="error", category=RuntimeWarning),
    ):
        (path := Path(folder, "mutant")).write_bytes(text.encode())
        for size in (
            lambda: jp.read_matrix(path, apply_commands=apply_commands).characters,
            lambda: len(jp.read_trees(path)),
        ):
            try:
                assert size() > 0
            except jp.InputError as error:
                assert "mutant" in str(error)


@quick(5)
@given(
    rows(CELLS["standard"], 6, 7),
    st.integers(0, 19),
    st.permutations(range(6)),
    st.permutations(range(7)),
)
def test_scores_ignore_the_root_and_the_order_of_taxa_and_characters(cells, index, order, columns):
    data = matrix(cells).assume(ordered=[0])
    shuffled = matrix([[cells[row][column] for column in columns] for row in order])
    shuffled = dataclasses.replace(shuffled, taxa=tuple(data.taxa[row] for row in order))
    shuffled = shuffled.assume(ordered=[columns.index(0)])
    random, found = np.random.default_rng(index), []
    for each in (data, shuffled):
        trees = jp.parse_trees("".join(rerooted(TREES[index], random) for _ in range(4)), each.taxa)
        trees = trees.with_lengths(0.2)
        parsimony = [jp.parsimony_score(trees, each, gaps) for gaps in ("inapplicable", "state")]
        found.append([*parsimony, jp.log_likelihood(trees, each, jp.model("MK+G4"))])
    found = np.array(found)
    np.testing.assert_allclose(
        found, np.broadcast_to(found[:1, :, :1], found.shape), rtol=1e-5, atol=1e-5
    )
