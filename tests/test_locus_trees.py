"""A tree or a posterior for each locus, and merging the parts of a partition."""

import json
import re
import shutil
import signal
import subprocess
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import ROOT, launch, launch_pair, output, random_trees, table

import jaxphylo as jp
from jaxphylo.characters.matrix import with_taxa
from jaxphylo.runtime import workers

pytestmark = pytest.mark.filterwarnings("ignore::jaxphylo.InputWarning")
MODEL = ("--model", "K80")


def write_loci(folder, count, sites=150):
    """Locus i lacks the last i % 3 of eight taxa, though its file has gaps for them."""
    Path(folder).mkdir()
    tree, model = random_trees(1, 8, 1)[0], jp.model("K80{3}")
    for number in range(count):
        data = jp.simulate(jax.random.key(number), tree, model, sites)
        data = with_taxa(data.without(data.taxa[8 - number % 3 :]), data.taxa)
        jp.write_matrix(Path(folder, f"gene{number}.fa"), data, format="fasta")


def alone(number):
    data = jp.read_matrix(f"loci/gene{number}.fa")
    return data.without(data.taxa[8 - number % 3 :])


def test_each_locus_has_its_own_taxa_and_bad_ones_are_skipped(command):
    write_loci("loci", 3)
    Path("loci/three.fa").write_text(">a\nAC\n>b\nAG\n>c\nCC\n>d\n-N\n")
    Path("loci/constant.fa").write_text(">a\nAC\n>b\nAY\n>c\nA-\n>d\nAC\n")
    Path("loci/broken.fa").write_text(">a\nACGT\n>b\nAC\n")
    Path("loci/empty.fa").touch()
    shutil.copy("loci/gene1.fa", "loci/gene1 copy.fa")
    outcome = command(
        "loci", "loci", *MODEL, "--alrt", 100, "--ufboot", 50, "--seed", 1, "--out", "out"
    )
    skipped = outcome.results()["skipped"]
    assert "four taxa" in skipped.pop("three") and "no variable site" in skipped.pop("constant")
    assert (
        all(f"loci/{name}.fa" in skipped.pop(name) for name in ("broken", "empty")) and not skipped
    )
    rows, trees = (
        [row for row in table("out.loci.tsv") if row["tree"] != "NA"],
        jp.read_gene_trees("out.nwk"),
    )
    for number, (row, tree) in enumerate(zip(rows, trees, strict=True)):
        best = jp.ml_search(alone(number), jp.model("K80"), seed=2)
        assert (row["locus"], int(row["taxa"]), len(tree.taxa)) == (
            f"gene{number}",
            *[8 - number] * 2,
        )
        assert [float(row[n]) for n in ("log_likelihood", "bic")] == pytest.approx(
            [best.log_likelihood, best.bic], abs=0.05
        )
    assert len(re.findall(r"\)\d+/\d+:", Path("out.nwk").read_text())) == 5 + 4 + 3

    assert (
        "names and figures" in command("species", "out.nwk", "--collapse", 10, "--out", "tree").err
    )
    assert [row["locus"] for row in table("tree.genes.tsv")] == ["gene0", "gene1", "gene2"]


def test_resuming_does_only_what_is_new_or_changed(command):
    write_loci("loci", 3)
    assert command("loci", "loci", *MODEL, "--seed", 1, "--out", "whole").status == 0
    Path("loci/gene2.fa").rename("later.fa")
    text = Path("loci/gene1.fa").read_text()
    Path("loci/gene1.fa").write_text(text.replace("A", "G"))
    assert command("loci", "loci", *MODEL, "--seed", 1, "--out", "out").results()["trees"] == 2
    Path("later.fa").rename("loci/gene2.fa")
    Path("loci/gene1.fa").write_text(text)
    with open("out.loci.ckpt", "a") as file:
        file.write('{"digest": "cut short by a cra')
    assert (
        "other model" in command("loci", "loci", "--model", "JC69", "--resume", "--out", "out").err
    )
    assert command("loci", "loci", "--resume", "--out", "out").results()["trees"] == 3
    done = [
        json.loads(line)["row"]["locus"]
        for line in Path("out.loci.ckpt").read_text().splitlines()[1:]
    ]
    assert sorted(done) == ["gene0", "gene1", "gene1", "gene2"]
    assert all(
        Path("out" + end).read_text() == Path("whole" + end).read_text()
        for end in (".nwk", ".loci.tsv")
    )


def test_a_stored_journal_still_resumes(command):
    shutil.copytree(ROOT / "tests/stored/loci-v1", "stored")
    before = Path("stored/out.loci.ckpt").read_bytes()
    assert (
        command("loci", "stored/loci", "--resume", "--out", "stored/out").results("stored/out")[
            "trees"
        ]
        == 2
    )
    assert Path("stored/out.loci.ckpt").read_bytes() == before


def test_workers_give_what_one_process_does(tmp_path, monkeypatch):
    write_loci(tmp_path / "loci", 4)
    monkeypatch.setattr(workers, "_LEAST_JOBS", 1)
    found = []
    for cores in (1, 2):
        with jp.resources(cores=cores):
            assert workers._count(4) == 2 * (cores - 1)
            found.append(jp.locus_trees(tmp_path / "loci", "K80", seed=1).table)
    assert found[0] == found[1]


@pytest.mark.slow
def test_hosts_share_the_loci_and_ctrl_c_loses_none(command):
    write_loci("loci", 300)
    arguments = ("loci", "loci", *MODEL, "--seed", 1)
    job = launch(*arguments, "--out", "out")
    while not Path("out.loci.ckpt").exists() or Path("out.loci.ckpt").stat().st_size < 5000:
        assert job.poll() is None
        time.sleep(0.05)
    job.send_signal(signal.SIGINT)
    assert job.wait(30) == 130 and "not done yet" in Path("out.loci.tsv").read_text()
    output(
        launch(*arguments, "--resume", "--out", "out"), *launch_pair(*arguments, "--out", "pair")
    )
    assert Path("out.nwk").read_text() == Path("pair.nwk").read_text()


def test_a_locus_has_the_posterior_that_it_has_alone(command):
    write_loci("loci", 3, sites=60)
    assert command("loci", "loci", *MODEL, "--posterior", "--seed", 1, "--out", "out").results()[
        "converged"
    ]
    assert [row["converged"] for row in table("out.loci.tsv")] == ["true"] * 3
    jp.run_mcmc(alone(2), jp.model("K80"), out="one", seed=1)
    expected = {row["split"]: float(row["frequency"]) for row in table("one.splits.tsv")}
    found = {
        r["split"]: float(r["frequency"]) for r in table("out.splits.tsv") if r["locus"] == "gene2"
    }
    assert max(abs(found.get(split, 0) - own) for split, own in expected.items()) < 0.05
    assert any(0.1 < own < 0.9 for own in found.values())
    samples = jp.read_gene_trees("out.samples.nwk")
    assert np.bincount(samples.loci, samples.weights) == pytest.approx([1, 1, 1])
    assert command("species", "out.samples.nwk", "--out", "tree").results("tree")["loci"] == 3


def test_each_part_gets_its_own_model(command):
    tree = random_trees(2, 6, 1)[0]
    for name, model in {"even": "JC69", "skewed": "HKY{8}+F{0.5,0.1,0.1,0.3}"}.items():
        jp.write_matrix(
            f"{name}.fa", jp.simulate(jax.random.key(1), tree, jp.model(model), 500), format="fasta"
        )
    data = jp.read_matrix("even.fa", join=["skewed.fa"])
    found = jp.locus_trees(data, "auto", seed=1, drop_taxa=["t6"])
    assert [(row["model"], row["taxa"]) for row in found.table] == [("JC69", 5), ("HKY+F", 5)]
    assert found.trees.names == ["even", "skewed"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--model GTX", "GTX"),
        ("--model gene9=JC69", "there is no locus gene9"),
        ("--model LG", "every locus was skipped"),
        ("--posterior --ufboot 100", "--ufboot cannot go with --posterior"),
        ("--split-error 0.02", "--split-error needs --posterior"),
        ("absent.fa", "absent.fa: No such file"),
    ],
)
def test_what_would_fail_for_every_locus_is_refused(command, options, cause):
    write_loci("loci", 1)
    outcome = command("loci", "loci", *options.split(), "--out", "out")
    assert outcome.status == 1 and cause in outcome.err


@pytest.fixture
def two_kinds(command):
    """Parts 1, 3 and 5 are slow and even, and the others fast and skewed."""
    tree, models = random_trees(3, 6, 1)[0], ["K80{8}", "K80{1}"]
    Path("loci").mkdir()
    for number in range(6):
        own = tree.with_lengths(tree.lengths * (3 - 2 * (number % 2)))
        data = jp.simulate(jax.random.key(number), own, jp.model(models[number % 2]), 300)
        jp.write_matrix(f"loci/p{number}.fa", data, format="fasta")
    jp.write_trees("tree.nwk", tree)
    jp.write_matrix("all.fa", jp.read_matrix("loci"), format="fasta")
    return {"subset1": ["p0", "p2", "p4"], "subset2": ["p1", "p3", "p5"]}


def test_parts_merge_as_they_were_simulated_and_iqtree_reads_the_scheme(command, two_kinds):
    found = command("fit", "loci", "tree.nwk", *MODEL, "--merge", "--out", "out").results()
    assert found["subsets"] == two_kinds
    again = command("fit", "all.fa", "tree.nwk", "--partition", "out.scheme.nex", "--out", "again")
    assert again.results("again")["bic"] == pytest.approx(found["bic"], abs=0.01)
    if shutil.which("iqtree2"):
        peer = "iqtree2 -s all.fa -p out.scheme.nex -te tree.nwk -T 1 --prefix iq"
        subprocess.run(peer.split(), check=True, capture_output=True)
        theirs = re.search(r"\(BIC\) score: (\S+)", Path("iq.iqtree").read_text())[1]
        assert float(theirs) == pytest.approx(found["bic"], abs=0.2)
    assert (
        "is for several parts" in command("fit", "all.fa", "tree.nwk", "--merge", "--out", "x").err
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        "search loci --model auto",
        "search loci --model K80 --lengths unlinked",
        "search loci --model K80 --lengths linked",
        "mcmc loci --model K80 --generations 400",
    ],
)
def test_merged_work_resumes_with_its_scheme(command, two_kinds, arguments):
    first = command(*arguments.split(), "--merge", "--seed", 1, "--out", "out").results()
    scheme = Path("out.scheme.nex").read_text()
    assert first["subsets"] == two_kinds and first["bic"] > 0
    outcome = command(*arguments.split(), "--merge", "--resume", "--out", "out")
    assert outcome.results()["settings"]["model"] == first["settings"]["model"]
    assert "merging" not in outcome.err and Path("out.scheme.nex").read_text() == scheme


@pytest.mark.slow
def test_the_turtles_are_as_likely_and_merge_as_well_as_in_iqtree(shared):
    data = jp.read_matrix(
        shared / "loci/turtle_29.fasta.gz", partition=shared / "loci/turtle_29.nex"
    )
    found = jp.locus_trees(data, "GTR+F+G4", seed=1).table
    for row, theirs in zip(found, table(shared / "loci/turtle_29.loci.tsv"), strict=True):
        assert row["taxa"] == int(theirs["taxa"])
        assert row["log_likelihood"] > float(theirs["log_likelihood"]) - 1
    assert jp.merge_parts(data, "GTR+F+G4").bic < 232409.27
