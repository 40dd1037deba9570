"""Repeat the study of Brazeau et al. (2019): compare the treatments of gaps on many matrices.

    python examples/brazeau_study.py FOLDER MATRIX...

Each matrix's results go to FOLDER, and those that are there already are reused.
"""

import json
import subprocess
import sys
from collections import Counter
from pathlib import Path

TREATMENTS = ("inapplicable", "missing", "state")
ALL = "+".join(TREATMENTS)


def compare(folder: Path, matrix: Path) -> dict:
    results = folder / f"{matrix.stem}.json"
    if not results.exists():
        options = ["--out", folder / matrix.stem, "--seed", "1", "--ignore-assumptions", "--force"]
        subprocess.run([sys.executable, "-m", "jaxphylo", "compare", matrix, *options], check=True)
    return json.loads(results.read_text())


def report(studies: list[dict]) -> None:
    trees, splits = (
        sum((Counter(s[key]) for s in studies), Counter())
        for key in ("shared_trees", "shared_splits")
    )
    print(
        f"best under all three treatments: {trees[ALL] / trees.total():.1%} of "
        f"{trees.total()} trees"
    )
    for gaps in TREATMENTS:
        own = sum(count for names, count in splits.items() if gaps in names.split("+"))
        print(
            f"strict consensus splits under {gaps} that all three share: "
            f"{splits[ALL] / own:.0%} of {own}"
        )
    patterns = Counter(study["pattern"] for study in studies)
    print("matrices by pattern:", ", ".join(f"{name} {patterns[name]}" for name in "abcd"))
    capped = sum(
        any(search["capped"] for search in study["searches"].values()) for study in studies
    )
    print(f"matrices with more best trees than were kept: {capped}")


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    report([compare(Path(sys.argv[1]), Path(path)) for path in sys.argv[2:]])
