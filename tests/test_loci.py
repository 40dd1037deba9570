"""Folders, joined files and partition files; taxa and parts without data."""

import dataclasses
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import all_cells, matrix, table
from test_matrix_files import data_block

import jaxphylo as jp

FOUR = ">a\nACGTAC\n>b\nACGTAT\n>c\nATGTCC\n>d\nATGACC\n"


def test_a_folder_and_a_table_are_joined_by_name(tmp_path):
    (genes := tmp_path / "genes").mkdir()
    (genes / "gene10.fa").write_text(">a_a\nAC\n>b\nAG\n")
    (genes / "gene2.phy").write_text("2 3\nc TTT\nb TTA\n")
    (genes / "README").write_text("one, two\nthree, four\n")
    (genes / "best.nwk").write_text("(a,b,c);")
    (tmp_path / "shapes.csv").write_text("taxon,wing\nc,0\na a,1\nb,1\n")
    with pytest.warns(jp.InputWarning) as caught:
        data = jp.read_matrix(genes, join=[tmp_path / "shapes.csv"])
    said = " ".join(str(warning.message) for warning in caught)
    assert re.search(
        r"no matrix: README, best.nwk.*gene2.phy lacks 'a_a'.*gene10.fa lacks 'c'", said
    )
    assert data.taxa == ("c", "b", "a_a")
    assert list(map("".join, all_cells(data))) == ["TTT??0", "TTAAG1", "???AC1"]
    assert jp.model("dna=JC69", data).spelling == "gene2=JC69,gene10=JC69,shapes=MK+ASC+G4"
    assert jp.model("dna=JC69", data, partition="types").names == ("dna", "standard")
    (genes / "other.fa").write_text(">x\nA\n>y\nC\n")
    with pytest.raises(jp.InputError, match=r"other\.fa shares no taxon"):
        jp.read_matrix(genes)
    with pytest.raises(jp.InputError, match="given twice"):
        jp.read_matrix(genes / "other.fa", join=[genes / "other.fa"])


def test_blocks_are_joined_with_their_assumptions(read):
    typed = "begin assumptions; typeset * t = ord: 2; end;"
    text = data_block("datatype=dna", "a ACGT\nb ACGA") + data_block(
        "", "b 0201\na 1010", after=typed
    )
    for block in ("1,2", "all", [1, 2]):
        data = read(text, block=block)
        assert list(map("".join, all_cells(data))) == ["ACGT1010", "ACGA0201"]
        assert np.flatnonzero(data.ordered).tolist() == [5]


SETS = "#nexus\nbegin sets; charset x = {}; charset y = {};\n{} end;"


@pytest.mark.parametrize(
    ("text", "spelling"),
    [
        ("DNA, x = 1-6\\2\n\nDNA, y = 2, 4, 6 # rest\n", "x=GTR+G4,y=GTR+G4"),
        (
            "HKY{2}+F{0.1,0.2,0.3,0.4}, x=1-6/2\r\nJC+G, y=2-6/2",
            "x=HKY{2}+F{0.1,0.2,0.3,0.4},y=JC+G",
        ),
        (SETS.format("DNA, 1-.\\2", "file: 2 4 6", ""), "x=GTR+G4,y=GTR+G4"),
        (SETS.format("1 3 5", "2 4 6", "charpartition p = HKY:x, HKY:y;"), "x=HKY,y=HKY"),
        (SETS.format("1 3 5", "2 4 6", "charpartition p = K80{2}:x{1.2}, JC:y;"), "x=K80{2},y=JC"),
    ],
)
def test_partition_files(read, tmp_path, text, spelling):
    (path := tmp_path / "parts").write_text(text)
    for model in (
        jp.model(data=read(FOUR), partition=path),
        jp.model(data=read(FOUR, partition=path)),
    ):
        assert (model.spelling, model.characters) == (spelling, ((0, 2, 4), (1, 3, 5)))


def test_a_bad_partition_file_names_its_line(read, tmp_path):
    (path := tmp_path / "parts").write_text("DNA, x = 1-3\nDNA, y = 4-7\n")
    with pytest.raises(jp.InputError, match="parts, line 2: '7' is neither"):
        read(FOUR, partition=path)


def test_taxa_and_parts_without_data_are_named(read):
    with pytest.warns(jp.InputWarning, match="no data for 'e', 'f'"):
        read(FOUR + ">e\nNNN--?\n>f\n------\n")
    parts = {"p": {"one": np.arange(2), "two": np.arange(2, 4)}}
    data = dataclasses.replace(matrix(["AC--", "AG-N", "TC??"], "dna"), partitions=parts)
    with pytest.warns(jp.InputWarning, match="part 'two' has data for fewer than two"):
        jp.model("JC69", data, partition="p")


def test_taxa_are_dropped_from_the_matrix_and_the_trees(command):
    Path("data").write_text(FOUR)
    Path("trees").write_text("((a:1,b:2):3,c:4);\n((a:1,b:2):1,(c:3,d:1):3);\n")
    assert "--drop-taxa" in command("score", "data", "trees").err
    outcome = command("score", "data", "trees", "--drop-taxa", "d", "--model", "JC69")
    assert "the data type is dna (guessed" in outcome.err
    assert float(outcome.rows()[1][1]) == pytest.approx(float(outcome.rows()[2][1]))


@pytest.mark.slow
def test_cynmix_from_a_folder_of_loci_and_a_matrix(shared, command):
    single = shared / "sequences/cynmix.nex"
    whole, random = jp.read_matrix(single), np.random.default_rng(1)
    Path("genes").mkdir()
    for name, members in whole.charsets.items():
        rows = random.permutation(len(whole.taxa))
        locus = dataclasses.replace(
            whole,
            taxa=tuple(whole.taxa[row] for row in rows),
            codes=whole.codes[rows][:, members],
            charsets={},
            partitions={},
            **{f: getattr(whole, f)[members] for f in ("kinds", "weights", "ordered", "excluded")},
        )
        if name == "morphology":
            jp.write_matrix("morphology.nex", locus)
        else:
            jp.write_matrix(f"genes/{name}.fasta", locus, format="fasta")
    joined = ["genes", "--with", "morphology.nex"]
    model = ["--model", "dna=HKY{3}+F+G4{0.5},standard=MK+ASC"]
    options = ["--generations", 200, "--chains", 2, "--seed", 1, "--no-report", "--out", "out"]
    found = command("mcmc", *joined, *model, *options).results()
    assert found["settings"]["model"].count("=") == 5
    one, other = (
        np.array(command("score", *data, "out.run1.t", *model).rows()[1:], float)
        for data in (joined, [single])
    )
    np.testing.assert_allclose(one, other, rtol=1e-12)
    # The sampler's own value too, at its last part rates, from the single file.
    Path("last").write_text(Path("out.run1.p").read_text().split("\n", 1)[1])
    row, names = table("last")[-1], ["28S", "COI", "EF1a", "LWRh", "morphology"]
    parts = jp.model(model[1], whole)
    rates = np.array([float(row[f"m{{{names.index(name) + 1}}}"]) for name in parts.names])
    with jax.enable_x64():
        tree = jp.read_trees("out.run1.t", whole.taxa)[-1]
        expected = float(jp.log_likelihood(tree, whole, dataclasses.replace(parts, rates=rates)))
    assert float(row["LnL"]) == pytest.approx(expected, abs=0.05)
