"""The time to the verdict under default settings, from an empty cache, on one core.

Name cases to run just those. BENCHMARK_RELEASE names a built checkout of an earlier release, to run
beside this one. BENCHMARK_ROUNDS sets the number of seeds, and BENCHMARK_SECONDS a time limit.
"""

import gzip
import itertools
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import common

common.require("mb", "time")
common.one_core()

import dendropy  # noqa: E402
import mrbayes_files  # noqa: E402

import jaxphylo as jp  # noqa: E402

SEEDS = range(1, 1 + int(os.environ.get("BENCHMARK_ROUNDS", 3)))
RELEASE = os.environ.get("BENCHMARK_RELEASE")
MOST_DIFFERENCE = 0.06  # in any split, between invocations that both converged
GTR, MK = "lset nst=6 rates=gamma;", "lset coding=variable rates=gamma;"
DATED, UNITS = common.SHARED / "data/dated", {"s": 1, "min": 60, "h": 3600, "days": 86_400}
FORECAST = re.compile(r"([\d,]+) (\w+) to ([\d,]+) (\w+) more")


class Case(NamedTuple):
    path: Path
    model: str = ""  # the same for MrBayes, to time its million generations
    options: tuple = ()
    limit: int = 7200  # seconds
    is_script: bool = False


CASES = {
    "primates": Case(common.SHARED / "data/wild/primates.fasta", GTR),
    "whales": Case(common.SEQUENCES / "whales.fasta", GTR),
    "cynmix": Case(common.SEQUENCES / "cynmix.nex", common.CYNMIX_MODEL),
    "Zhu2013": Case(common.MORPHOLOGY / "matrices/Zhu2013.nex", MK),
    "150": Case(common.SEQUENCES / "dna_150x1269.phy", GTR),
    "218": Case(common.SEQUENCES / "dna_218x2294.phy", GTR),
    "980": Case(common.SEQUENCES / "h3n2_980x1762.fasta", limit=600),
    "canids": Case(DATED / "canids_mrbayes.nex", is_script=True),
    "homo_dated": Case(DATED / "homo_dated.nex", is_script=True),
    "homo_nonclock": Case(DATED / "homo_nonclock.nex", is_script=True),
    "hymfossil": Case(mrbayes_files.EXAMPLES / "hymfossil.nex", limit=3600, is_script=True),
    "hymfossil_nonclock": Case(DATED / "hymfossil.nex", limit=3600, is_script=True),
    "skygrid": Case(
        DATED / "h3n2_na_500.fasta.gz",
        options=("--tip-dates", DATED / "h3n2_na_500.dates.csv", "--tree-prior", "skygrid"),
        limit=1200,
    ),
    "980_dated": Case(
        common.SEQUENCES / "h3n2_980x1762.fasta",
        options=(
            *("--tip-dates", DATED / "h3n2_980_dates.tsv", "--fixed-tree", DATED / "h3n2_980.nwk"),
            *("--tree-prior", "coalescent", "--population", "lognormal(1,1.5)"),
            *("--clock-rate", "lognormal(-2,2)"),
        ),
    ),
}


def million(folder: Path, path: Path, model: str) -> float:
    """Return MrBayes' CPU seconds for a million generations, from two short runs."""
    data, trial = jp.read_matrix(path), 6000
    short, long = (
        common.mrbayes(folder, data, f"set seed=1 swapseed=1; {model} mcmc ngen={count};")[0]
        for count in (1000, 1000 + trial)
    )
    return (long - short) * 1e6 / trial


def ready(folder: Path, case: Case) -> Path:
    """Return the file, unpacked, and with an `mcmc` command that no `ngen` ends early."""
    text = case.path.read_bytes()
    text = gzip.decompress(text) if case.path.suffix == ".gz" else text
    if case.is_script:
        text = re.sub(rb"ngen=\d+", b"ngen=2000000000", text).replace(b"[exe hym.ckp;]", b"mcmc;")
        text = text.replace(b"exe homo_matrix.nex", b"exe " + bytes(DATED / "homo_matrix.nex"))
    (path := folder / case.path.name.removesuffix(".gz")).write_bytes(text)
    return path


def timed(command: list, folder: Path, root: str) -> tuple[float, list[bool]]:
    """Return the CPU seconds, and whether each forecast held the time that was left."""
    wrapped, forecasts = ["time", "-f", "%U %S", "-o", folder / "time", *command], []
    with common.empty_cache():
        variables = os.environ | {"PYTHONPATH": root}
        pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen(map(str, wrapped), cwd=folder, env=variables, **pipes) as job:
            lines = [(time.monotonic(), line) for line in job.stderr]
    if job.returncode:
        sys.exit("".join(line for _, line in lines[-20:]))
    for when, line in lines:
        if found := FORECAST.search(line):
            low, high = (int(found[i].replace(",", "")) * UNITS[found[i + 1]] for i in (1, 3))
            forecasts.append(low - UNITS[found[2]] <= lines[-1][0] - when <= high)
    return sum(map(float, (folder / "time").read_text().split())), forecasts


def analyse(folder: Path, case: Case, seed: int, root: str) -> tuple[float, dict]:
    """Return the CPU seconds, and the splits' frequencies if it converged."""
    limit = os.environ.get("BENCHMARK_SECONDS", case.limit)
    options = [*case.options, "--seed", seed, "--max-seconds", limit, "--out", "out", "--force"]
    command = [*common.JAXPHYLO, "run" if case.is_script else "mcmc", ready(folder, case), *options]
    seconds, forecasts = timed(command, folder, root)
    found = json.loads((folder / "out.json").read_text())
    rows = {name: row for name, row in found["parameters"].items() if row["ess"]}
    print(
        f"  seed {seed}{', release' * (root == RELEASE)}: {seconds:.1f} s, "
        f"{'NOT ' * (not found['converged'])}converged; split error "
        f"{found['split_standard_error']:.3f}, ASDSF {found['mean_split_deviation']:.3f}, "
        f"least ESS "
        f"{min(row['ess'] for row in rows.values()):.0f}"
        + f"; {sum(forecasts)} of {len(forecasts)} forecasts held"
        * found["converged"],
        flush=True,
    )
    if case.is_script or case.options:
        means = (f"{n} {r['mean']:.4g} ± {r['sd'] / r['ess'] ** 0.5:.1g}" for n, r in rows.items())
        print("    " + ", ".join(own for own in means if "(" not in own), flush=True)
    splits = common.table(folder / "out.splits.tsv") if found["converged"] else []
    return seconds, {row["split"]: float(row["frequency"]) for row in splits}


def compare_with_published(path: Path, tables: list[dict]) -> None:
    """The published errors are from its four runs, and ours at most the verdict's limit."""
    tree = dendropy.Tree.get(path=path, schema="nexus", preserve_underscores=True)
    everyone, rows = frozenset(leaf.taxon.label for leaf in tree.leaf_nodes()), []
    ours = [{frozenset(split.split(",")): x for split, x in own.items()} for own in tables]
    for node in tree.internal_nodes(exclude_seed_node=True):
        clade, notes = frozenset(leaf.taxon.label for leaf in node.leaf_nodes()), node.annotations
        theirs, error = float(notes["prob"].value), float(notes["prob_stddev"].value) / 2
        other = None if tree.is_rooted else everyone - clade
        mean = statistics.mean(own.get(clade, own.get(other, 0)) for own in ours)
        apart = abs(mean - theirs) / (error**2 + 0.012**2 / len(ours)) ** 0.5
        rows.append((apart, abs(mean - theirs), mean, theirs, sorted(clade)))
    print(f"  {len(rows)} published clades are at most {max(r[1] for r in rows):.3f} from ours")
    for apart, _, mean, theirs, clade in sorted(rows, reverse=True)[:3]:
        print(f"    {apart:.1f} errors: {mean:.3f} against {theirs:.3f}, {' '.join(clade)[:150]}")


def measure(folder: Path, case: Case) -> None:
    ours, theirs, tables = [], [], []
    for seed in SEEDS:
        seconds, splits = analyse(folder, case, seed, str(Path(__file__).resolve().parents[1]))
        ours.append(seconds)
        tables += [splits] * bool(splits)
        theirs += [analyse(folder, case, seed, RELEASE)[0]] if RELEASE and not case.options else []
    median = statistics.median(ours)
    if theirs:
        print(
            f"  {median:.1f} s, which is {median / statistics.median(theirs):.3f} of the release's"
        )
    if case.model:
        peer = million(folder, case.path, case.model)
        print(f"  {median:.1f} s, which is {median / peer:.3f} of MrBayes' million ({peer:.0f} s)")
    gaps = [
        max(abs(one.get(split, 0) - other.get(split, 0)) for split in one | other)
        for one, other in itertools.combinations(tables, 2)
    ]
    if gaps:
        print(f"  seeds differ by at most {max(gaps):.3f} in a split (limit {MOST_DIFFERENCE})")
    if tables and (published := case.path.with_suffix(".con.tre")).exists():
        compare_with_published(published, tables)


if unknown := set(sys.argv[1:]) - set(CASES):
    sys.exit(f"{', '.join(unknown)}: the cases are {', '.join(CASES)}")
for name in sys.argv[1:] or CASES:
    print(name, flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        measure(Path(scratch), CASES[name])
