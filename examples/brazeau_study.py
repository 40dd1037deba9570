"""Repeat the study of Brazeau et al. (2019): compare the treatments of gaps on many matrices.

    python examples/brazeau_study.py FOLDER MATRIX...

Each matrix's results go to FOLDER, and those that are there already are reused.
"""

import json
import subprocess
import sys
from collections import Counter
from pathlib import Path
from statistics import mean

TREATMENTS = ("inapplicable", "missing", "state")
ALL = "+".join(TREATMENTS)


def compare(folder: Path, matrix: Path) -> dict:
    results = folder / f"{matrix.stem}.json"
    if not results.exists():
        options = ["--out", folder / matrix.stem, "--seed", "1", "--ignore-assumptions", "--force"]
        subprocess.run([sys.executable, "-m", "jaxphylo", "compare", matrix, *options], check=True)
    return json.loads(results.read_text())


def splits_under(study: dict, *treatments: str) -> int:
    counts = study["shared_splits"].items()
    return sum(count for names, count in counts if set(treatments) <= set(names.split("+")))


def report(studies: list[dict]) -> None:
    trees = sum((Counter(study["shared_trees"]) for study in studies), Counter())
    print(
        f"best under all three treatments: {trees[ALL] / trees.total():.1%} of "
        f"{trees.total()} trees"
    )
    for others in (["missing"], ["state"], ["missing", "state"]):
        shares = [
            (splits_under(study, "inapplicable", *others), splits_under(study, "inapplicable"))
            for study in studies
        ]
        shared, own = map(sum, zip(*shares, strict=True))
        print(
            f"inapplicable's strict consensus splits that hold under {' and '.join(others)} too: "
            f"{shared / own:.0%} of {own}, or {mean(a / b for a, b in shares if b):.0%} on average"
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
