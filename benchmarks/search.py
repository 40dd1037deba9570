"""Tree search on the 30 published matrices, and beside phangorn's pratchet."""

import json
import tempfile
from pathlib import Path

import common

common.require("Rscript")
common.one_core()

import numpy as np  # noqa: E402
import phangorn  # noqa: E402

import jaxphylo as jp  # noqa: E402

MATRICES = common.table(common.MORPHOLOGY / "matrices.tsv")
PRATCHET = """
set.seed(1)
seconds <- system.time(tree <- pratchet(data, trace = 0))
cat(seconds[[1]] + seconds[[2]], min(fitch(tree, data)))
"""


def path_of(row: dict[str, str]) -> Path:
    return common.MORPHOLOGY / f"matrices/{row['matrix']}.nex"


def search(folder: Path, path: Path, gaps: str, *options: object) -> tuple[float, dict]:
    arguments = ["search", path, "--gaps", gaps, "--ignore-assumptions", "--seed", 1, *options]
    seconds, _ = common.run([*common.JAXPHYLO, *arguments, "--out", folder / "out", "--force"])
    return seconds, json.loads((folder / "out.json").read_text())


def defaults(folder: Path) -> None:
    for gaps in ("inapplicable", "missing", "state"):
        reached = 0
        for row in MATRICES:
            seconds, found = search(folder, path_of(row), gaps)
            known = int(row[f"best_{gaps}"])
            reached += found["best_score"] <= known
            print(
                f"  {row['matrix']}: {found['best_score']:g} against {known}, "
                f"{found['hits']} hits, {seconds:.0f} s",
                flush=True,
            )
        print(f"{gaps}: {reached} of {len(MATRICES)}", flush=True)


def ten_seconds(folder: Path) -> None:
    """Each command starts from an empty cache."""
    for seed in range(1, 6):
        missed, times = [], []
        for row in MATRICES:
            with common.empty_cache():
                options = ("--max-seconds", 10, "--seed", seed)
                seconds, found = search(folder, path_of(row), "inapplicable", *options)
            missed += [row["matrix"]] * (found["best_score"] > int(row["best_inapplicable"]))
            times.append((found["seconds_to_best"], found["search_seconds"], seconds))
        medians, longest = np.median(times, axis=0).round(2), np.max(times, axis=0).round(2)
        print(
            f"seed {seed}: missed {missed or 'none'}. Seconds to the best score, to the last hit, "
            f"and for the command: medians {medians}, longest {longest}",
            flush=True,
        )


def pratchet(folder: Path) -> None:
    """We get a fifth of pratchet's CPU time."""
    from jaxphylo.runtime import programs

    programs.folder = folder / "programs"
    largest = sorted(MATRICES, key=lambda row: -int(row["taxa"]))[:5]
    for path in (*map(path_of, largest), common.SEQUENCES / "dna_218x2294.phy"):
        data = jp.read_matrix(path)
        seconds, score = phangorn.run(folder, data, PRATCHET)
        jp.search(data, "missing", max_seconds=max(seconds / 5, 10), seed=0)  # compiles
        found = []
        used = common.cpu_seconds(
            lambda d=data, s=seconds, f=found: f.append(
                jp.search(d, "missing", max_seconds=s / 5, seed=1)
            )
        )
        print(
            f"{path.stem}: {found[0].score:g} in {used:.2f} s against {score:g} in {seconds:.2f} s",
            flush=True,
        )


with tempfile.TemporaryDirectory() as scratch:
    for part in common.chosen(ten_seconds, pratchet, defaults):
        part(Path(scratch))
