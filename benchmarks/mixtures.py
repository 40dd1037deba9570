"""Protein mixtures, from an empty cache, on one core, beside IQ-TREE.

Name parts to run just those.
"""

import dataclasses
import gzip
import json
import tempfile
from pathlib import Path

import common

common.require("iqtree2", "time")
common.one_core()

import jax  # noqa: E402
import numpy as np  # noqa: E402

import jaxphylo as jp  # noqa: E402

LARGE, MODEL = common.SHARED / "data/large", "LG+C20+F+G4"
FUNGI = ("Chytrid", "Glomus", "Cryptoco", "Ustilago", "Schizosa", "Candida", "Saccharo", "Neurospo")


def ours(folder: Path, *arguments: object) -> tuple[str, float, dict]:
    """Return the cost in words, the CPU seconds, and P.json."""
    command = [*common.JAXPHYLO, *arguments, "--out", folder / "out", "--force"]
    with common.empty_cache():
        seconds, megabytes = common.seconds_and_megabytes(command)
    return (
        f"{seconds:.1f} s and {megabytes:.0f} MB",
        seconds,
        json.loads((folder / "out.json").read_text()),
    )


def iqtree(folder: Path, *options: object) -> tuple[float, float]:
    """Return its CPU seconds and its log-likelihood."""
    seconds, log = common.run(
        ["iqtree2", "-T", 1, "-seed", 1, "-redo", *options, "--prefix", folder / "iq"]
    )
    return seconds, float(log.partition("BEST SCORE FOUND :")[2].split()[0])


def microsporidia(folder: Path) -> tuple[Path, Path]:
    """Return the alignment, and the tree that one matrix gives."""
    data, tree = folder / "data.fasta", folder / "tree.nwk"
    data.write_bytes(gzip.decompress((LARGE / "microsporidia.fasta.gz").read_bytes()))
    tree.write_text((LARGE / "microsporidia_2trees.nwk").read_text().split("\n")[0])
    return data, tree


def placed(folder: Path) -> str:
    tree = jp.read_trees(folder / "out.nwk")
    clade = frozenset(name for name in tree.taxa if name.startswith((*FUNGI, "Encephalit")))
    is_apart = {clade, frozenset(tree.taxa) - clade}.isdisjoint(jp.split_frequencies(tree))
    return "NOT " * is_apart + "beside the fungi"


def fits(folder: Path) -> None:
    data, tree = microsporidia(folder)
    cost, seconds, found = ours(folder, "fit", data, tree, "--model", MODEL)
    peer, theirs = iqtree(folder, "-s", data, "-te", tree, "-m", MODEL)
    gain = found["log_likelihood"] - theirs
    print(
        f"C20: {cost}, {seconds / peer:.2f} of IQ-TREE's {peer:.0f} s; log-likelihood {gain:+.2f}"
    )
    cost, longer, found = ours(folder, "fit", data, tree, "--model", "LG+C60+F+G4")
    print(f"C60: {cost}, {longer / seconds:.2f} times as long, to {found['log_likelihood']:.2f}")


def search(folder: Path) -> None:
    cost, _, found = ours(folder, "search", microsporidia(folder)[0], "--model", MODEL, "--seed", 1)
    print(f"search: {cost}, to {found['log_likelihood']:.2f}; {placed(folder)}")


def pmsf(folder: Path) -> None:
    data, tree = microsporidia(folder)
    options = ["--model", MODEL, "--guide-tree", tree, "--ufboot", 1000, "--seed", 1]
    cost, seconds, found = ours(folder, "search", data, *options)
    print(
        f"PMSF: {cost}, to {found['log_likelihood']:.2f}; {placed(folder)}",
        flush=True,
    )
    peer, theirs = iqtree(folder, "-s", data, "-m", MODEL, "-ft", tree, "-B", 1000)
    # The programs' frequencies differ a little, so ours is scored again under IQ-TREE's.
    (folder / "theirs").write_bytes((folder / "iq.sitefreq").read_bytes())
    again = iqtree(
        folder, "-s", data, "-m", "LG+G4", "-fs", folder / "theirs", "-te", folder / "out.nwk"
    )[1]
    print(f"  {seconds / peer:.2f} of IQ-TREE's {peer:.0f} s; log-likelihood {again - theirs:+.2f}")


def large(folder: Path) -> None:
    keys = jax.random.split(jax.random.key(1))
    tree = jp.random_trees(keys[0], [f"t{i}" for i in range(68)], 1, 0.1)
    jp.write_trees(folder / "true.nwk", tree)
    data = jp.simulate(keys[1], tree[0], jp.model("LG+C60+G4{0.7}"), 43_615)
    jp.write_matrix(folder / "large.fasta", data)
    cost, _, found = ours(
        folder, "fit", folder / "large.fasta", folder / "true.nwk", "--model", "LG+C60+F+G4"
    )
    print(
        f"68 by 43,615: {cost}; converged: {found['converged']}; "
        f"shape {found['parameters']['alpha']:.3f} for 0.7"
    )


def posterior(folder: Path) -> None:
    data = common.SEQUENCES / "prot_M126_27_269.phy"
    cost, _, found = ours(folder, "mcmc", data, "--model", "LG+C20+G4", "--seed", 1)
    print(f"posterior: {cost}; converged: {found['converged']}")


def profiles(folder: Path) -> None:
    """Each model is fitted to two thirds of the sites, and scored on the rest."""
    path, tree = microsporidia(folder)
    data = jp.read_matrix(path)
    start, folds = (
        jp.read_trees(tree, data.taxa)[0],
        np.random.default_rng(1).permutation(data.characters) % 3,
    )
    seen, unseen = (dataclasses.replace(data, excluded=flags) for flags in (folds == 0, folds > 0))
    found = {
        "C20": jp.fit(start, seen, jp.model("LG+C20+G4")),
        "C20 with fitted weights": jp.fit(start, seen, jp.model("LG+C20+G4", fit_weights=True)),
        "20 fitted profiles": jp.fit_profiles(
            start, seen, "LG+G4", classes=[20], folds=2, seed=1
        ).fit,
    }
    with jax.enable_x64():
        for name, fit in found.items():
            print(f"{name}: {jp.log_likelihood(fit.trees, unseen, fit.model):.1f} when held out")


def long_branches(folder: Path) -> None:
    true = jp.parse_trees("((a:1.2,b:0.05):0.04,c:1.2,d:0.05);")[0]
    rivals = jp.parse_trees("((a,b),c,d); ((a,c),b,d); ((a,d),b,c);", true.taxa)
    wins = {"LG+F+G4": np.zeros(3, int), "LG+C20+G4": np.zeros(3, int)}
    for seed in range(10):
        data = jp.simulate(jax.random.key(seed), true, jp.model("LG+C20+G4{0.7}"), 30_000)
        for spelling, counts in wins.items():
            counts[jp.fit(rivals, data, jp.model(spelling)).log_likelihood.argmax()] += 1
    for spelling, (right, joined, _) in wins.items():
        print(
            f"{spelling}: of 10 alignments, {right} give the true tree "
            f"and {joined} join the long branches"
        )


with tempfile.TemporaryDirectory() as scratch:
    for part in common.chosen(fits, search, pmsf, large, posterior, profiles, long_branches):
        part(Path(scratch))
