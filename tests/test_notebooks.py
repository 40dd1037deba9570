"""What a notebook shows, and the conversions to and from other libraries."""

import dataclasses
import io
import subprocess
import sys
from xml.etree import ElementTree

import arviz_stats
import dendropy
import numpy as np
import pandas as pd
import pytest
from Bio import Align, Phylo
from helpers import DNA, MORPHOLOGY, ROOT, all_cells, matrix

import jaxphylo as jp
from jaxphylo.io.trees import newick_lines

convert = jp.convert
ODD = ("a b", "a'(b):", "<i>x_y</i>", "A B", "1")
TEXT = "((a:1,b:2):0.5,(c:3,d:4,e:0):0.25);(a,b,(c,(d,e)));"
LIBRARIES = [
    (convert.to_dendropy, convert.from_dendropy),
    (convert.to_biopython, convert.from_biopython),
]


def odd_trees():
    return dataclasses.replace(jp.parse_trees(TEXT), taxa=ODD)


def shown(value):
    """Return the text, having checked that the markup is whole."""
    return "".join(ElementTree.fromstring(value._repr_html_()).itertext())


def stored_samples():
    return jp.read_samples([ROOT / f"tests/stored/v1.run{i}.t" for i in (1, 2)], burn_in=0)


def test_trees_matrices_models_and_results_show_themselves(tmp_path):
    trees, data = odd_trees(), jp.read_matrix(MORPHOLOGY)
    assert all(name in shown(trees[1]) for name in ODD) and "the first" in shown(trees)
    assert "shape (0,)" in shown(trees[:0])
    assert "3 tips" in shown(jp.dating.TimeTree.of(jp.parse_trees("((a:1,b:1):1,c:2);")[0]))
    assert "10 taxa, 15 characters" in shown(data) and "{01}" in shown(data)
    assert "fixed" in shown(jp.model("K80{4}+G4"))
    assert "Primus" in shown(jp.rogue_taxa(jp.random_trees(np.array([0, 1], "u4"), data.taxa, 2)))
    assert "kappa" in shown(stored_samples())
    options = {"chains": 2, "temperatures": 1, "generations": 400, "moves": "local", "seed": 1}
    run = jp.run_mcmc(matrix(["AC"] * 4, "dna"), jp.model("JC69"), out=tmp_path / "run", **options)
    assert shown(run).strip().startswith("NOT converged") and isinstance(run, dict)


@pytest.mark.parametrize(("there", "back"), LIBRARIES)
def test_trees_come_back_with_their_names_lengths_roots_and_polytomies(there, back):
    trees = odd_trees()
    assert list(newick_lines(back(there(trees)))) == list(newick_lines(trees))
    one = back(there(trees[0]), ODD[::-1])
    assert one.shape == () and one.taxa == ODD[::-1] and one.lengths[4] == 1
    with pytest.raises(jp.InputError, match=r"tree 0.*other"):
        back(there(trees), [*ODD[1:], "other"])


def test_the_other_libraries_see_the_same_trees():
    trees, first = jp.parse_trees(TEXT), TEXT.partition(";")[0] + ";"
    theirs = convert.to_dendropy(trees)
    assert [tree.is_rooted for tree in theirs] == [True, False] and theirs[0].length() == 10.75
    assert convert.to_biopython(trees[0]).distance("a", "d") == 5.75
    read = convert.from_dendropy(dendropy.Tree.get(data=first, schema="newick"))
    np.testing.assert_array_equal(read.lengths, trees[0].lengths)
    assert convert.from_biopython(
        Phylo.parse(io.StringIO(f"{first}\n{first}"), "newick")
    ).shape == (2,)


@pytest.mark.parametrize(("there", "back"), [*LIBRARIES, (convert.to_pandas, convert.from_pandas)])
def test_matrices_come_back_cell_for_cell(there, back):
    dna = dataclasses.replace(matrix(["AC-", "ARG", "T?G", "TCG", "ACG"], "dna"), taxa=ODD)
    for data in (dna, jp.read_matrix(MORPHOLOGY))[: 1 + (back is not convert.from_biopython)]:
        again = back(there(data))
        assert again.taxa == data.taxa and all_cells(again) == all_cells(data)


def test_alignments_and_frames_made_elsewhere_are_read():
    assert all_cells(convert.from_biopython(Align.read(DNA, "fasta"))) == all_cells(
        jp.read_matrix(DNA)
    )
    frame = pd.DataFrame({"tail": [0, 1, None], "fur": [True, False, True]}, ["a", "b", "c"])
    data = convert.from_pandas(frame)
    assert all_cells(data) == [["0", "1"], ["1", "0"], ["?", "1"]] and data.labels[1] == "fur"
    with pytest.raises(jp.InputError, match="set_index"):
        convert.from_pandas(frame.reset_index())


def test_samples_go_to_pandas_and_through_arviz():
    samples = stored_samples()
    kappa, data = samples.parameters["kappa"], convert.to_arviz(samples)
    assert convert.to_pandas(samples).loc[(1, 2), "kappa"] == kappa[1, 2]
    summary = arviz_stats.summary(data, kind="stats", round_to="none")
    assert summary.loc["kappa", "mean"] == pytest.approx(kappa.mean())
    later = convert.from_arviz(data.isel(draw=slice(2, None)))
    np.testing.assert_array_equal(later.parameters["kappa"], kappa[:, 2:])
    assert list(newick_lines(later.trees)) == list(newick_lines(samples.trees[:, 2:]))


@pytest.mark.slow
def test_a_type_checker_sees_the_real_types(tmp_path):
    code = "import jaxphylo as jp\nreveal_type(jp.read_matrix('x'))\njp.moves.nni(1, 2, 3)"
    checker = [
        sys.executable,
        "-m",
        "mypy",
        "--config-file",
        "",
        "--ignore-missing-imports",
        "-c",
        code,
    ]
    text = subprocess.run(checker, capture_output=True, text=True, cwd=ROOT).stdout
    assert "characters.matrix.Matrix" in text and "Too many arguments" in text
