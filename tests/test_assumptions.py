"""Weights, types and commands in NEXUS and TNT files: applied, or warned of, and never misread."""

import numpy as np
import pytest
from helpers import all_cells
from test_matrix_files import data_block

import jaxphylo as jp

XREAD = "xread 4 3\na 0102\nb 1?10\nc 1100\n;\n"


def with_block(name, commands):
    after = f"begin {name};\n{commands}\nend;"
    return data_block("", "a 0102\nb 1?10\nc 1100", "ntax=3 nchar=4", after)


def chosen(flags):
    return np.flatnonzero(flags).tolist()


@pytest.mark.parametrize(
    ("commands", "weights", "ordered"),
    [
        ("ccode +[/1 0 +[/0.5 3;", [1, 1, 1, 0.5], [0, 3]),
        ("cc /1.5 1.2 * + 0;", [1, 1.5, 1.5, 1], [0]),
        ("cc /.25 .;", [0.25] * 4, []),
        ("cc +/2.;", [2] * 4, [0, 1, 2, 3]),
        ("cc + 1 . 2;", [1] * 4, [1, 2]),
        ("cc + 2 .;", [1] * 4, [2, 3]),
        ("xgroup =0 (head) 0.1 =1 3; cc + {head} /3 {1};", [1, 1, 1, 3], [0, 1, 3]),
    ],
)
def test_tnt_codes(read, commands, weights, ordered):
    data = read(XREAD + commands)
    assert (data.weights.tolist(), chosen(data.ordered)) == (weights, ordered)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (XREAD + "cc =2 0;", "line 6: the extra steps of ccode =2"),
        ("piwe=3;\n" + XREAD, "line 1: piwe=3 is not applied; `apply_commands=True`"),
        (XREAD + "costs 0 = 0>1 2;", "no 'ccode \\(' turns them on"),
        (with_block("mrbayes", "excl 1;"), "line 11: 'exclude 1' is not applied"),
        (with_block("mrbayes", "ct ord: 4;"), "'ctype ord: 4' is not applied"),
        (with_block("mrbayes", "set autoclose=yes part=p;"), "part=p' is not applied"),
        (with_block("mrbayes", "unl shape=(all); sump;"), "are not applied: unlink$"),
        (
            with_block("sets", "charset x = 3-9;"),
            "line 11: '9' is neither .* CHARSET is passed over",
        ),
        (with_block("assumptions", "typeset ordered: ;"), "TYPESET is passed over"),
        (with_block("assumptions", "usertype u = 2 0 1 . 1;"), "USERTYPE is passed over"),
    ],
)
def test_what_has_no_effect_is_warned_of(read, text, warning):
    with pytest.warns(jp.InputWarning, match=warning):
        data = read(text)
    assert not (data.ordered.any() or data.excluded.any() or data.partition or data.concavity)


def test_commands_apply_on_request(read, tmp_path):
    commands = "charse x=1-2; part p=2: x, 3 4; set part=p; excl x; incl 2; ct ord: 4; del c;"
    (tmp_path / "other.nex").write_text(with_block("notes", ""))
    for text in (
        with_block("mrbayes", commands),
        f"#NEXUS\nbegin mrbayes; execute other.nex; {commands} end;",
    ):
        data = read(text, apply_commands=True)
        assert (chosen(data.excluded), chosen(data.ordered), data.taxa) == ([0], [3], ("a", "b"))
        assert jp.model("MK", data).names == ("x", "3_4")


def test_piwe_turns_on_implied_weights(read):
    text, tree = "xread 1 4 a 0 b 1 c 0 d 1;", jp.parse_trees("((a,b),c,d);")[0]
    assert jp.parsimony_score(tree, read("piwe=4;\n" + text, apply_commands=True)) == pytest.approx(
        0.2
    )


@pytest.mark.parametrize("commands", ["costs 0 = {};", "smatrix =0 (via) {}; smatrix +via 0;"])
def test_costs_may_lead_through_a_state_that_no_taxon_has(read, commands):
    constraints = commands.format("0/1 9 0/2 1 1/2 1.5")
    data = read(f"xread 1 4 a 0 b 0 c 1 d 1; {constraints} cc (0;")
    assert jp.parsimony_score(jp.parse_trees("((a,b),c,d);")[0], data) == 3.5


def test_a_cost_may_be_infinite(read):
    assert read(XREAD + "costs 0 = 1>0 i; cc (0;").step_matrices[0].tolist() == [
        [0, 1],
        [np.inf, 0],
    ]


def test_codon_positions_name_sets(read):
    text = with_block("codons", "codonposset * c = 1: 1 4, 2: 2, 3: 3;")
    assert chosen(read(text + "begin assumptions; exset * e = pos1; end;").excluded) == [0, 3]


def test_a_broken_assumption_in_force_stops_only_what_would_use_it(read):
    for command, cause in (("typeset * t = dollo: 1;", "dollo"), ("exset * e = 9;", "'9'")):
        with pytest.raises(jp.InputError, match=f"line 11: .*{cause}.*`assumptions=False`"):
            read(with_block("assumptions", command))
        assert read(with_block("assumptions", command), assumptions=False).characters == 4
    assert read(with_block("assumptions", "typeset * t = dollo: 1;"), exclude=[0]).excluded[0]


@pytest.mark.parametrize(
    "text",
    [
        data_block(
            "datatype=mixed(continuous:1,standard:2-3)", "a 1.25 01\nb 3 10", "ntax=2 nchar=3"
        ),
        "nstates cont;\nxread 3 2\n&[cont]\na 1.2-1.5\nb 3\n&[num]\na 01\nb 10\n;",
    ],
)
def test_continuous_characters_must_be_excluded(read, text):
    with pytest.raises(jp.InputError, match=r"continuous .* `exclude` character 1"):
        read(text)
    assert all_cells(read(text, exclude=[0])) == [list("?01"), list("?10")]


def test_extra_symbols_beside_dna_are_standard_characters(read):
    with pytest.warns(jp.InputWarning, match="2 characters that use SYMBOLS 01"):
        data = read(data_block('datatype=dna symbols="01"', "a AC01\nb AG?0"))
    assert jp.model(data=data).names == ("dna", "standard")
