"""Likelihood search, model choice, supports and tree tests, beside IQ-TREE.

Its runs take hours. BENCHMARK_PEER_RUNS names a folder in which they are kept, and found again, and
BENCHMARK_PEER_SEEDS lowers their number.
"""

import json
import os
import re
import statistics
import tempfile
from pathlib import Path
from typing import Any

import common

common.require("iqtree2", "time")
common.one_core()

import jax  # noqa: E402
import numpy as np  # noqa: E402

import jaxphylo as jp  # noqa: E402

FILES = {
    path.stem.split("x")[0].replace("dna_", ""): path for path in common.SEQUENCES.glob("dna_*.phy")
}
FILES |= {"turtle": common.SEQUENCES / "turtle.fasta", "DS1": common.SEQUENCES / "DS1.fasta"}
FILES |= {"protein": common.SEQUENCES / "prot_M126_27_269.phy"}
MODEL, SEEDS = "GTR+F+G4", (1, 2, 3)
PEER_SEEDS = SEEDS[: int(os.environ.get("BENCHMARK_PEER_SEEDS", 3))]


def iqtree(folder: Path, label: str, name: str, *options: Any) -> tuple[float, str, Path]:
    """Return its CPU seconds, its report, and the prefix of its files."""
    prefix = Path(os.environ.get("BENCHMARK_PEER_RUNS", folder)) / label
    if not (timed := prefix.with_suffix(".time")).exists() or label == "rescored":
        command = [
            "iqtree2",
            "-nt",
            1,
            "-quiet",
            "-redo",
            "-pre",
            prefix,
            "-s",
            FILES[name],
            *options,
        ]
        timed.write_text(str(common.run(command)[0]))
    return (
        sum(map(float, timed.read_text().split())),
        prefix.with_suffix(".iqtree").read_text(),
        prefix,
    )


def ours(folder: Path, name: str, *options: Any) -> tuple[float, dict]:
    with common.empty_cache():
        command = [
            *common.JAXPHYLO,
            "search",
            FILES[name],
            *options,
            "--out",
            folder / "out",
            "--force",
        ]
        return common.run(command)[0], json.loads((folder / "out.json").read_text())


def _rescored(folder: Path, name: str, tree: Path) -> float:
    report = iqtree(folder, "rescored", name, "-m", MODEL, "-te", tree)[1]
    return float(re.findall(r"of the tree: (\S+)", report)[0])


def _search(folder: Path, name: str) -> None:
    own, peer = [], []
    for seed in SEEDS:
        seconds, found = ours(folder, name, "--model", MODEL, "--seed", seed)
        own.append((seconds, _rescored(folder, name, folder / "out.nwk")))
        print(
            f"  {own[-1][1]:.2f} in {seconds:.1f} s; lags {np.round(found['starts'], 1)}",
            flush=True,
        )
    for seed in PEER_SEEDS:
        seconds, _, prefix = iqtree(folder, f"d{name}_{seed}", name, "-m", MODEL, "-seed", seed)
        peer.append((seconds, _rescored(folder, name, prefix.with_suffix(".treefile"))))
    (time, total), (peer_time, peer_total) = (
        [*map(statistics.median, zip(*x, strict=True))] for x in (own, peer)
    )
    print(
        f"{name}: {total:.2f} against {peer_total:.2f} (at most 2 below), in {time:.1f} s against "
        f"{peer_time:.0f} s: {time / peer_time:.3f} (target 0.2)",
        flush=True,
    )


def search_small(folder: Path) -> None:
    for name in ("59", "150"):
        _search(folder, name)


def search_218(folder: Path) -> None:
    _search(folder, "218")


def search_500(folder: Path) -> None:
    _search(folder, "500")


def models(folder: Path) -> None:
    """Ours includes start-up and a quick tree, but not the search that follows."""
    choose = "import sys, jaxphylo.cli.runtime as r; r.start(); import jaxphylo as jp; "
    choose += "print(*jp.choose_model(jp.read_matrix(sys.argv[1])).tables['all'][0])"
    for name in ("turtle", "59", "150", "protein"):
        with common.empty_cache():
            seconds, text = common.run([common.JAXPHYLO[0], "-c", choose, FILES[name]])
        peer_seconds, report, _ = iqtree(folder, f"mf_{name}", name, "-m", "MF", "-seed", 1)
        rows = re.findall(r"^(\S+) +-[\d.]+ .* ([\d.]+) [-+] +\S+$", report, re.MULTILINE)
        (best, least), (model, *_, bic) = rows[0], text.split()
        behind = float(dict(rows).get(model, "nan")) - float(least)
        print(
            f"{name}: {model} ({float(bic):.1f}) against {best} ({least}), {behind:.1f} behind "
            f"there; {seconds:.1f} s against {peer_seconds:.0f} s: {seconds / peer_seconds:.2f}",
            flush=True,
        )


def _labels(path: Path, taxa: tuple[str, ...]) -> dict[frozenset, list[float]]:
    import dendropy

    tree, found = dendropy.Tree.get(path=path, schema="newick", preserve_underscores=True), {}
    for node in tree.internal_nodes(exclude_seed_node=True):
        side = frozenset(leaf.taxon.label for leaf in node.leaf_iter())
        if node.label and node.label.count("/") == 2:
            found[frozenset(taxa) - side if taxa[0] in side else side] = [
                *map(float, node.label.split("/"))
            ]
    return found


def supports(folder: Path) -> None:
    for name in ("59", "DS1", "150"):
        options = ("--model", MODEL, "--seed", 1, "--alrt", 1000, "--abayes", "--ufboot", 1000)
        seconds, _ = ours(folder, name, *options)
        options = ("-m", MODEL, "-seed", 1, "-alrt", 1000, "-abayes", "-bb", 1000, "-keep-ident")
        peer_seconds, _, prefix = iqtree(folder, f"supports_{name}", name, *options)
        taxa = jp.read_matrix(FILES[name]).taxa
        own, peer = (
            _labels(p, taxa) for p in (folder / "out.support.tre", prefix.with_suffix(".treefile"))
        )
        pairs = np.array([(own[split], peer[split]) for split in own.keys() & peer.keys()])
        alike = [np.corrcoef(column.T)[0, 1].round(3) for column in np.moveaxis(pairs, 2, 0)]
        print(
            f"{name}, {len(pairs)} shared splits: SH-aLRT, aBayes and UFBoot correlate at {alike} "
            f"(target 0.95); {seconds:.0f} s against {peer_seconds:.0f} s",
            flush=True,
        )


def many_trees(folder: Path) -> None:
    taxa = jp.read_matrix(FILES["turtle"]).taxa
    for count in (10_000, 100_000):
        jp.write_trees(folder / "trees", jp.random_trees(jax.random.key(0), taxa, count))
        command = [*common.JAXPHYLO, "test", FILES["turtle"], folder / "trees", "--model", MODEL]
        seconds, megabytes = common.seconds_and_megabytes(command)
        print(f"{count:,} trees: {seconds:.0f} s, {megabytes:.0f} MB", flush=True)


with tempfile.TemporaryDirectory() as scratch:
    for part in common.chosen(search_small, search_218, search_500, models, supports, many_trees):
        part(Path(scratch))
