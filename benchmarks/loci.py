"""Locus trees, species trees and merged partitions, from an empty cache, on one core.

Name parts to run just those. BENCHMARK_LOCI sets the larger number of simulated loci.
"""

import dataclasses
import gzip
import itertools
import json
import os
import re
import sys
import tempfile
import time
from pathlib import Path

import common

common.require("iqtree2", "time")
common.one_core()

import jax  # noqa: E402
import numpy as np  # noqa: E402

import jaxphylo as jp  # noqa: E402
from jaxphylo.characters.matrix import has_data, with_characters  # noqa: E402
from jaxphylo.trees.tree import numbered  # noqa: E402

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from coalescent import gene_trees, yule_tree  # noqa: E402

DATA, MODEL = common.SHARED / "data/loci", "GTR+F+G4"


def ours(folder: Path, *arguments: object) -> tuple[str, float, dict]:
    """Return the cost in words, the CPU seconds, and P.json."""
    command = [*common.JAXPHYLO, *arguments, "--seed", 1, "--out", folder / "out", "--force"]
    with common.empty_cache():
        seconds, megabytes = common.seconds_and_megabytes(command)
    found = json.loads((folder / "out.json").read_text())
    return f"{seconds:.1f} s and {megabytes:.0f} MB", seconds, found


def iqtree(folder: Path, name: str, *options: object) -> tuple[float, str]:
    """Return its CPU seconds, and what it printed and reported."""
    (path := folder / "data.fasta").write_bytes(
        gzip.decompress((DATA / f"{name}.fasta.gz").read_bytes())
    )
    seconds, log = common.run(
        ["iqtree2", "-T", 1, "-seed", 1, "-s", path, "-redo", *options, "--prefix", folder / "iq"]
    )
    return seconds, log + (folder / "iq.iqtree").read_text()


def turtles(name: str) -> list:
    return [DATA / f"{name}.fasta.gz", "--partition", DATA / f"{name}.nex"]


def trees(folder: Path) -> None:
    for name in ("turtle_29", "turtle_248"):
        cost, seconds, _ = ours(folder, "loci", *turtles(name), "--model", MODEL)
        peer, log = iqtree(folder, name, "-S", DATA / f"{name}.nex", "-m", MODEL)
        theirs = dict(re.findall(r"Partition (\S+) / Iterations: \d+ / LogL: (\S+)", log))
        rows = common.table(folder / "out.loci.tsv")
        gains = [float(row["log_likelihood"]) - float(theirs[row["locus"]]) for row in rows]
        print(
            f"{name}: {cost}, {seconds / peer:.2f} of IQ-TREE's time; "
            f"log-likelihood {sum(gains):+.1f}, and at worst {min(gains):+.2f}"
        )


def posterior(folder: Path) -> None:
    cost, _, found = ours(folder, "loci", *turtles("turtle_248"), "--model", MODEL, "--posterior")
    print(f"posteriors: {cost}; {len(found['unconverged'])} of {found['trees']} have not converged")
    data, gaps = jp.read_matrix(DATA / "turtle_248.fasta.gz", partition=DATA / "turtle_248.nex"), []
    splits = common.table(folder / "out.splits.tsv")
    for name, columns in itertools.islice(data.partitions[data.partition].items(), 0, None, 25):
        alone = with_characters(data, columns, name)
        alone = alone.without(np.array(data.taxa)[~has_data(data, columns)].tolist())
        jp.run_mcmc(alone, jp.model(MODEL, alone), out=folder / "one", seed=2, force=True)
        one = {
            row["split"]: float(row["frequency"]) for row in common.table(folder / "one.splits.tsv")
        }
        many = {row["split"]: float(row["frequency"]) for row in splits if row["locus"] == name}
        gaps.append(max(abs(one.get(split, 0) - many.get(split, 0)) for split in one | many))
    print(
        f"  on {len(gaps)} loci, splits are within {max(gaps):.3f} of those of `mcmc` (target 0.05)"
    )


def many(folder: Path) -> None:
    most, random = int(os.environ.get("BENCHMARK_LOCI", 5000)), np.random.default_rng(1)
    texts, model = (
        gene_trees(yule_tree(50, random), most, random, 0.01),
        jp.model("HKY{4}+G4{0.7}+F{0.3,0.2,0.2,0.3}"),
    )
    for number, tree in enumerate(jp.parse_trees("".join(texts), numbered(50))):
        data = jp.simulate(jax.random.key(number), tree, model, int(random.integers(200, 600)))
        data = dataclasses.replace(data, taxa=tuple(f"t{name}" for name in data.taxa))
        for name in ["all", *["tenth"] * (number < most // 10)]:
            (folder / name).mkdir(exist_ok=True)
            jp.write_matrix(folder / name / f"locus{number}.fasta", data, format="fasta")
    walls = []
    for name, cores in (("tenth", 1), ("all", 1), ("all", 2)):
        os.sched_setaffinity(0, common.CORES[:cores])
        began, (cost, _, found) = (
            time.monotonic(),
            ours(folder, "loci", folder / name, "--model", MODEL),
        )
        walls.append(time.monotonic() - began)
        print(
            f"{found['loci']} loci on {cores} cores: {walls[-1]:.1f} s of wall time; {cost}",
            flush=True,
        )
    print(
        f"  ten times the loci take {walls[1] / walls[0]:.1f} times as long; "
        f"two cores gain {walls[1] / walls[2]:.2f}"
    )
    common.one_core()


def species(folder: Path) -> None:
    for name, best in (("mammals", 25_526_915), ("plants", 339_023_690)):
        cost, _, found = ours(folder, "species", DATA / f"{name}_424.nwk.gz")
        print(f"{name}: {cost}; the score less ASTRAL-IV's is {found['quartet_score'] - best}")


def large(folder: Path) -> None:
    true = yule_tree(500, random := np.random.default_rng(1))
    (folder / "genes.nwk").write_text("\n".join(gene_trees(true, 1000, random)))
    jp.write_trees(folder / "true.nwk", true)
    given = ours(folder, "species", folder / "genes.nwk", "--tree", folder / "true.nwk")[2]
    cost, _, found = ours(folder, "species", folder / "genes.nwk")
    apart = jp.robinson_foulds(true, jp.read_trees(folder / "out.nwk", true.taxa)[0])
    print(
        f"500 taxa: {cost}; {found['quartet_score'] - given['quartet_score']:+,} quartets from the "
        f"true tree, which has {given['normalised_score']:.3f} of them and is {apart} splits away"
    )


def merge(folder: Path) -> None:
    cost, seconds, found = ours(
        folder, "search", *turtles("turtle_29"), "--model", "auto", "--merge"
    )
    peer, log = iqtree(folder, "turtle_29", "-p", DATA / "turtle_29.nex", "-m", "MF+MERGE")
    theirs = float(re.findall(r"\(BIC\) score: (\S+)", log)[-1])
    print(
        f"merging: {cost}, {seconds / peer:.2f} of IQ-TREE's time; BIC {found['bic'] - theirs:+.1f}"
    )


with tempfile.TemporaryDirectory() as scratch:
    for part in common.chosen(trees, posterior, many, species, large, merge):
        part(Path(scratch))
