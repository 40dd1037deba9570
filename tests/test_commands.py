import gzip
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import typer
from helpers import DNA, JAXPHYLO, MORPHOLOGY, TRUE_TREE, table

import jaxphylo as jp
from jaxphylo import cli
from jaxphylo.runtime import native_code

TREE = (
    "(Primus,Secundus,(Tertius,((Quartus,(Quintus,Sextus)),(Septimus,(Octavus,(Nonus,"
    "Decimus))))));\n"
)


def test_help_and_import_leave_jax_alone():
    script = (
        "import sys, jaxphylo.cli as c; c.run(['mcmc', '--help']); assert 'jax' not in sys.modules"
    )
    assert (
        "--generations"
        in subprocess.run(
            [sys.executable, "-c", script], check=True, capture_output=True, text=True
        ).stdout
    )
    script = (
        "import jax; v = dict(jax.config.values); from jaxphylo import *; print(v.items() "
        "<= jax.config.values.items())"
    )
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
        == "True\n"
    )


def test_score_prints_a_row_for_each_tree_with_the_value_last(command):
    Path("trees").write_text(TREE * 2)
    data = jp.read_matrix(MORPHOLOGY)
    expected = jp.parsimony_details(
        jp.parse_trees(TREE, data.taxa)[0], data.assume(weights=[2] * 2 + [1] * 13)
    )
    outcome = command(
        "score", MORPHOLOGY, "trees", "--weight", "2:1-2", "--details", "--per-character"
    )
    header, _, row = outcome.rows()
    assert (header[:3], header[-1], row[0]) == (["tree", "steps", "extra_regions"], "score", "2")
    assert list(map(float, row[5:])) == [*expected.scores.tolist(), expected.scores.sum()]
    assert "weight 2: 1-2" in outcome.err


def test_score_gives_site_log_likelihoods(command, x64):
    data = jp.read_matrix(DNA)
    expected = float(
        jp.log_likelihood(jp.read_trees(TRUE_TREE, data.taxa), data, jp.model("JC69"))[0]
    )
    _, row = command("score", DNA, TRUE_TREE, "--model", "JC69", "--per-character").rows()
    assert float(row[-1]) == pytest.approx(expected, abs=1e-8)
    assert sum(map(float, row[1:-1])) == pytest.approx(expected, abs=1e-7)


def test_score_streams_gzip_from_standard_input_up_to_a_bad_tree():
    text = gzip.compress((TREE * 70_000 + TREE.replace("Quintus", "Quintius")).encode())
    done = subprocess.run([*JAXPHYLO, "score", MORPHOLOGY, "-"], input=text, capture_output=True)
    rows = done.stdout.decode().splitlines()
    assert (done.returncode, len(rows), rows[-1]) == (1, 70_001, "70000\t" + rows[1].split()[1])
    assert b"standard input, line 70001: tree 70001: " in done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["info", "absent"], "absent: No such file"),
        (["mcmc", "three", "--out", "o"], "at least four"),
        (["mcmc", DNA, "--out", "o", "--model", "LG"], "is for protein data"),
        (["mcmc", DNA, "--out", "o", "--chains", "0"], "--chains must be above 0"),
        (["mcmc", DNA, "--out", "o", "--branch-prior", "exp:-1"], "branch prior"),
        (["mcmc", DNA, "--out", "o", "--moves", "hop"], "moves 'hop'"),
        (["mcmc", DNA, "--out", "o", "--outgroup", "t11"], "unknown taxa 't11'"),
        (["mcmc", DNA, "--out", "old"], "--force"),
        (["search", DNA, "--out", "old"], "--force"),
        (["score", MORPHOLOGY, TRUE_TREE], "unknown taxa"),
        (["score", "three", "negative", "--model", "JC69"], "negative branch length"),
        (["score", "three", "bare", "--model", "JC69"], "needs a length"),
        (["score", DNA, TRUE_TREE, "--model", "JC69", "--gaps", "state"], "is for parsimony"),
        (["score", DNA, TRUE_TREE, "--exclude", "501"], "from 1 to 500"),
        (["fit", "three", "old.nwk", "--out", "old", "--force"], "is an input"),
    ],
)
def test_bad_input_gets_one_clear_message(command, arguments, message):
    files = {
        "three": ">a\nACGT\n>b\nACGA\n>c\nACGA\n",
        "negative": "(a:1,b:-1,c:1);",
        "bare": "(a,b,c);",
    }
    for name, text in (files | {"old.json": "{}", "old.nwk": "(a,b,c);"}).items():
        Path(name).write_text(text)
    outcome = command(*arguments)
    assert (outcome.status, outcome.out, outcome.err.count("error:")) == (1, "", 1)
    assert message in outcome.err
    assert Path("old.json").read_text() == "{}"


def test_info(command):
    found = json.loads(command("info", MORPHOLOGY, "--json").out)
    assert [found[key] for key in ("taxa", "characters", "gap_cells", "missing_cells")] == [
        10,
        15,
        27,
        1,
    ]
    assert json.loads(command("info", TRUE_TREE, "--json").out)["trees"] == 1
    assert "ordered: 5" in command("info", MORPHOLOGY, "--ordered", "5").out


def test_simulate_then_fit(command):
    command(
        "simulate", "--taxa", 6, "--sites", 4000, "--model", "K80{5}", "--seed", 1, "--out", "sim"
    )
    found = command("fit", "sim.fasta", "sim.nwk", "--model", "K80", "--out", "out").results()
    assert (found["converged"], found["format_version"], found["free_parameters"]) == (True, 1, 10)
    assert found["parameters"]["kappa"] == pytest.approx(5, rel=0.15)
    spelling = f"K80{{{found['parameters']['kappa']}}}"
    scored = command("score", "sim.fasta", "out.nwk", "--model", spelling).rows()
    assert float(scored[1][-1]) == pytest.approx(found["log_likelihood"], abs=1e-6)


def test_search_writes_trees_of_its_exact_score(command):
    found = command(
        "search",
        MORPHOLOGY,
        "--out",
        "out",
        "--seed",
        1,
        "--constraint",
        "Primus,Nonus",
        "--jackknife",
        8,
    ).results()
    assert {row[-1] for row in command("score", MORPHOLOGY, "out.nwk").rows()[1:]} == {
        f"{found['best_score']:g}"
    }
    assert {"split": "Primus,Nonus", "best_trees": "1", "jackknife": "1"} in table(
        "out.support.tsv"
    )
    assert jp.split_frequencies(jp.read_trees("out.strict.tre"))


def test_a_users_text_stays_text(command):
    def renamed(text):
        return (
            text.replace("Primus", "'<script>&'")
            .replace("Quintus", "'=cmd()'")
            .replace("tail colour", "</text>")
        )

    Path("data").write_text(renamed(MORPHOLOGY.read_text()))
    Path("tree").write_text(renamed(TREE))
    assert "only 1 tree\n" in command("ancestral", "data", "tree", "--tree", 2, "--out", "out").err
    command("ancestral", "data", "tree", "--out", "out", "--character", "2", "--passes").results()
    texts = list(ElementTree.parse("out.character2.svg").getroot().itertext())
    assert "<script>&" in texts
    assert any("Regions (colours): 1" in text for text in texts)
    rows = {row["taxon"]: row for row in table("out.states.tsv")}
    assert rows["'=cmd()"]["character_2"] == "-"
    found = command("compare", "data", "--out", "both", "--seed", 1).results("both")
    assert (
        found["best_scores"]["missing"]
        <= found["best_scores"]["inapplicable"]
        < found["best_scores"]["state"]
    )
    page = Path("both.html").read_text()
    assert "&lt;script&gt;" in page
    assert page.count("<script") == page.count("</script>") == 4  # three trees' data, and our code


def test_ancestral_probabilities_and_recoding(command):
    Path("tree").write_text(TREE.replace(",", ":0.1,").replace(")", ":0.1)"))
    outcome = command(
        "ancestral", MORPHOLOGY, "tree", "--model", "MK+ASC", "--out", "out", "--character", 5
    )
    assert "a gap is missing data" in outcome.err
    shares = [[float(row[f"p_{s}"]) for s in "012"] for row in table("out.states.tsv")]
    np.testing.assert_allclose(np.sum(shares, axis=1), np.ones(18 * 15), atol=1e-5)
    assert (
        command("recode", MORPHOLOGY, "--characters", 6, "--out", "new").results("new")[
            "cells_changed"
        ]
        == 6
    )
    assert jp.read_matrix("new.nex").cell(0, 5) == "0"


def test_bench_checks_then_times_every_back_end(command, monkeypatch):
    monkeypatch.delenv(native_code.VARIABLE, raising=False)
    present = ["native"] * native_code.is_built() + ["portable"]
    outcome = command("bench", "--taxa", 5, "--sites", 20, "--batch", 1, "--seconds", 0)
    assert (outcome.status, outcome.err.count("ok: ")) == (0, 4 * len(present))
    assert [row[-1] for row in outcome.rows()] == ["back_end", *present]


@pytest.mark.parametrize("name", cli.COMMANDS)
def test_help_explains_every_option_and_gives_an_example_that_parses(command, name):
    own = typer.main.get_command(cli.app).commands[name]
    line = re.search(rf"(?m)^  jaxphylo {name} (.*)", command(name, "--help").out)[1]
    assert own.make_context(name, shlex.split(line)).params
    assert [p.name for p in own.params if not (p.help or "").endswith(".")] == []
