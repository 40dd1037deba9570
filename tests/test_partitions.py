"""Partition files, and models as other programs spell them."""

import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import DNA, TRUE_TREE, matrix, quick, random_cells
from hypothesis import given
from hypothesis import strategies as st

import jaxphylo as jp
from jaxphylo.models.model import submodels

DATA = {
    "dna": matrix(random_cells(1, 4, 36, "ACG"), "dna"),
    "protein": matrix(random_cells(1, 4, 36, "ARNDCQEGHI"), "protein"),
}
# Their spelling, and ours.
BASES = {
    "dna": {
        **{"GTR": "GTR", "hky": "HKY", "TrN": "TN93", "TRNEF": "TNe", "TN93ef": "TNe"},
        **{"K81uf": "K81u", "TPM1uf": "K81u", "TPM2uf": "TPM2u", "TIM1ef": "TIMe", "TIMEF": "TIMe"},
        **{"TIM3uf": "TIM3", "TVMef": "TVMe", "K3Pu": "K81u", "TIM2e": "TIM2e", "SYM": "SYM"},
    },
    "protein": {
        **{"mtREV": "mtREV", "DAYHOFF": "Dayhoff", "JTT-DCMUT": "JTTDCMut", "BLOSUM62": "Blosum62"},
        **{"VT": "VT", "FLU": "FLU", "cpREV": "cpREV", "HIVB": "HIVb", "LG": "LG"},
    },
}
SUFFIXES = {
    **{"": "", "+G": "+G4", "+G4m": "+G4", "+I+G4": "+I+G4", "+IO+G8m+B": "+I+G8", "+X": "+FO"},
    **{"+FC+R3": "+F+R3", "+FE": "+FQ", "+G+F": "+G4+F", "+I+I+R2": "+I+R2"},
    "+IU{0.2}+G4m{0.7}": "+I{0.2}+G4{0.7}",
    "+R2{0.5/2}{0.75/0.25}": "+R2{0.75,0.5,0.25,2}",
}


def model_in(text, data, spelling=None):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "parts")).write_bytes(text.encode())
        return jp.model(spelling, data, partition=path)


def meaning(model):
    values = {name: np.round(value, 5).tolist() for name, value in model.parameters.items()}
    return model.family, model.categories, model.fixed, model.variable_only, values


@st.composite
def partition_files(draw):
    kind, count = draw(st.sampled_from(list(DATA))), draw(st.integers(2, 3))
    pairs = st.tuples(*(st.sampled_from(list(own.items())) for own in (BASES[kind], SUFFIXES)))
    theirs, ours = zip(
        *(map("".join, zip(*draw(pairs), strict=True)) for _ in range(count)), strict=True
    )
    by_codon, is_nexus = draw(st.booleans()), draw(st.booleans())
    step = "\\" if is_nexus else draw(st.sampled_from("\\/"))
    lists = [
        f"{i + 1}-36{step}3" if by_codon else f"{12 * i + 1} - {12 * i + 12}" for i in range(count)
    ]
    sites = [range(i, 36, 3) if by_codon else range(12 * i, 12 * i + 12) for i in range(count)]
    names = [
        draw(st.sampled_from(["Subset{}", "gene_{}.fasta", "p{}"])).format(i) for i in range(count)
    ]
    if is_nexus:
        prefix = draw(st.sampled_from(["", "DNA, " if kind == "dna" else "AA, "]))
        lines = [f"charset {name} = {prefix}{own};" for name, own in zip(names, lists, strict=True)]
        entries = map(
            draw(st.sampled_from([":", ": ", " : "])).join, zip(theirs, names, strict=True)
        )
        lines = [
            "#nexus",
            "begin sets;",
            *lines,
            f"charpartition best = {', '.join(entries)};",
            "end;",
        ]
    else:
        lines = [f"{m}, {name} = {own}" for m, name, own in zip(theirs, names, lists, strict=True)]
    text = draw(st.sampled_from(["\n", "\r\n"])).join(lines)
    return kind, text, ours, tuple(names), tuple(map(tuple, sites))


@pytest.mark.filterwarnings("ignore::jaxphylo.InputWarning")
@quick(300)
@given(partition_files())
def test_a_generated_partition_file_gives_each_part_its_sites_and_model(case):
    kind, text, ours, names, sites = case
    found = model_in(text, DATA[kind])
    rows = "".join(
        f"{o}, {n} = {' '.join(str(i + 1) for i in s)}\n"
        for o, n, s in zip(ours, names, sites, strict=True)
    )
    assert (found.names, found.characters) == (names, sites)
    assert list(map(meaning, found.models)) == list(map(meaning, model_in(rows, DATA[kind]).models))
    assert [part.family for part in found.models] == [own.partition("+")[0] for own in ours]


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("HKY{1/3}+FU{0.1/0.2/0.3/0.4}", "HKY{3}+F{0.1,0.2,0.3,0.4}"),
        ("TN93{2/4/2/2/6/2}", "TN93{2,3}"),
        ("TPM2uf{1/4/2}", "TPM2u{0.5,2}"),
        ("WAGF", "WAG+F"),
        ("LG+FU+G4", "LG+G4"),
        ("MULTI3_MK+ASC_LEWIS", "MK+ASC"),
    ],
)
def test_other_programs_spellings_mean_ours(theirs, ours):
    assert meaning(jp.model(theirs)) == meaning(jp.model(ours))


def nexus_sets(labels):
    return f"#nexus\nbegin sets; charset a=1-18; charset b=19-36; charpartition p={labels}; end;"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (nexus_sets("UL3:a, LG:b"), "part a.*does not have the model UL3"),
        (nexus_sets("NQ.pfam+G4:a, LG:b"), "part a.*does not have the model NQ.pfam"),
        (nexus_sets("Mine:a, LG:b"), "part a.*MINE is neither"),
        ("LG+GA, a = 1-36", "medians"),
        ("LG, a = 1-20\nLG, b = 20-36", "character 20 is in 2 parts.*'a', 'b'"),
        ("AUTO, a = 1-18\nLG, b = 19-36", "'auto' is for"),
    ],
)
def test_a_model_that_cannot_apply_is_refused_and_not_replaced(text, cause):
    with pytest.raises(jp.InputError, match=cause):
        model_in(text, DATA["protein"])


def test_genes_that_are_called_as_models_are_stay_names():
    text = "#nexus\nbegin sets; charpartition p = gag:1-9, pol:10-18, rev:19-27, LG1:28-36; end;"
    with pytest.warns(jp.InputWarning, match="names, and not for models"):
        assert model_in(text, DATA["dna"]).names == ("gag", "pol", "rev", "LG1")


def test_a_set_of_codons_gives_its_genetic_code():
    text = "#nexus\nbegin sets; charset a = CODON, 1-18; charset b = CODON5, 19-36; end;"
    with warnings.catch_warnings(action="error"):
        parts = submodels(model_in(text, DATA["dna"], "GY"))
    assert [part.substitution.coding.code for part in parts] == [1, 5]
    with pytest.warns(jp.InputWarning, match="single nucleotides"):
        model_in(text, DATA["dna"], "HKY")


@pytest.mark.parametrize("text", ["JC, a = 1-9\nJC, b = 19-30", "JC, a = 1-9, 19-30"])
def test_sites_in_no_part_are_left_out_with_a_note(text):
    data = DATA["dna"]
    tree = jp.random_trees(jax.random.key(1), data.taxa, 1)[0]
    with pytest.warns(jp.InputWarning, match="15 of the characters are in no part"):
        model = model_in(text, data)
    kept = data.assume(excluded=[*range(9, 18), *range(30, 36)])
    expected = float(jp.log_likelihood(tree, kept, jp.model("JC")))
    assert jp.log_likelihood(tree, data, model) == pytest.approx(expected, rel=1e-6)


def test_a_files_models_apply_without_the_option(command):
    Path("parts").write_text("K80{2}, a = 1-200\nJC, b = 201-500\n")
    outcome = command("score", DNA, TRUE_TREE, "--partition", "parts")
    assert "model: a=K80{2},b=JC (from parts)" in outcome.err
    assert outcome.rows()[0] == ["tree", "log_likelihood"]
    Path("parts").write_text("DNA, a = 1-500\n")
    assert "needs --model" in command("search", DNA, "--partition", "parts", "--out", "out").err
    Path("parts").write_text("AUTO, a = 1-200\nJC, b = 201-500\n")
    outcome = command("fit", DNA, TRUE_TREE, "--partition", "parts", "--out", "out")
    assert outcome.status == 0 and "BIC" in outcome.err and ",b=JC (from parts)" in outcome.err


def test_partitionfinders_whole_report_gives_its_scheme():
    sections = [
        "Best partitioning scheme\nScheme lnL : -4960.67\nNexus formatted character sets",
        nexus_sets("Group1:a, Group2:b").removeprefix("#nexus"),
        "Nexus formatted character sets for IQtree\nWarning: it's the best model found",
        nexus_sets("TRN+G:a, HKY+I+X:b"),
        "RaxML-style partition definitions\nDNA, a = 1-18\nbegin mrbayes; lset nst=6; end;",
    ]
    found = model_in("\n".join(sections), DATA["dna"])
    assert [part.family for part in found.models] == ["TN93", "HKY"]
