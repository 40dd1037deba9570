"""What the benchmarks share: the data, one core, CPU time, and a table of ratios."""

import compileall
import contextlib
import csv
import json
import os
import re
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

SHARED = Path(__file__).resolve().parents[2] / "shared"
SEQUENCES, MORPHOLOGY = SHARED / "data/sequences", SHARED / "data/morphology"
JAXPHYLO = [sys.executable, "-m", "jaxphylo"]
REFERENCE_MODEL = ["--model", "JC69", "--branch-prior", "exp:10"]
CYNMIX_MODEL = (  # for MrBayes, as ours is by default
    "charset m=1-166; charset a=167-1244; charset b=1245-1611; charset c=1612-2092; "
    "charset d=2093-3246; partition p=5:m,a,b,c,d; set partition=p; lset applyto=(1) rates=gamma; "
    "lset applyto=(2,3,4,5) nst=6 rates=gamma; unlink statefreq=(all) revmat=(all) shape=(all); "
    "prset applyto=(all) ratepr=variable;"
)
CORES = sorted(os.sched_getaffinity(0))


def require(*programs: str) -> None:
    if not SHARED.exists():
        sys.exit(f"the benchmarks need the data in {SHARED}")
    if absent := [program for program in programs if not shutil.which(program)]:
        sys.exit(f"install {', '.join(absent)}; docs/development.md names the packages")
    compileall.compile_dir(Path(__file__).parents[1] / "jaxphylo", quiet=1)  # as an install does


def one_core() -> None:
    """Call before JAX starts. Child processes inherit the limit."""
    os.sched_setaffinity(0, CORES[:1])


@contextlib.contextmanager
def empty_cache() -> Iterator[None]:
    """Commands that start in here compile as a first run does."""
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, XDG_CACHE_HOME=cache):
        yield


def run(command: Sequence[Any], **options: Any) -> tuple[float, str]:
    """Return a command's CPU seconds and its standard output."""

    def used() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = used()
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    if done.returncode:
        sys.exit(f"{command[0]} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return used() - before, done.stdout


def cpu_seconds(function: Callable[[], Any]) -> float:
    import jax

    start = time.process_time()
    jax.block_until_ready(function())
    return time.process_time() - start


def compare(
    name: str,
    ours: Callable[[], float],
    peer: Callable[[], float],
    target: str,
    rounds: int = int(os.environ.get("BENCHMARK_ROUNDS", 5)),
) -> None:
    """Alternate two measures of seconds per item, and print the median of their ratios."""
    pairs = [(ours(), peer()) for _ in range(rounds)]
    mine, theirs = (1e6 * statistics.median(side) for side in zip(*pairs, strict=True))
    ratios = sorted(b / a for a, b in pairs)
    print(
        f"{name}: {mine:.4g} us against {theirs:.4g} us, {statistics.median(ratios):.2f}x "
        f"({ratios[0]:.2f} to {ratios[-1]:.2f}; target {target})",
        flush=True,
    )


def mrbayes(folder: Path, data: Any, commands: str) -> tuple[float, str]:
    """Run MrBayes at its fastest setting. Its files start with `folder / "mb"`."""
    import dataclasses

    import jaxphylo as jp
    from jaxphylo.io.tokens import quote

    taxa = tuple(re.sub(r"\W", "_", name) for name in data.taxa)  # it takes no quoted names
    plain = dataclasses.replace(data, taxa=taxa, partitions={}, charsets={})
    jp.write_matrix(folder / "mb", plain)
    settings = "set autoclose=yes nowarn=yes usebeagle=yes beaglescaling=dynamic beaglesse=yes;"
    with open(folder / "mb", "a") as file:
        file.write(f"begin mrbayes;\n{settings}\n{commands}\nend;\n")
    outcome = run(["mb", "mb"], cwd=folder, stdin=subprocess.DEVNULL)
    for path in folder.glob("mb*.t"):  # give the translate table its names back
        text = path.read_text()
        for simple, name in zip(taxa, data.taxa, strict=True):
            if simple != name:
                text = re.sub(rf" {simple}(?=[,;])", lambda _, name=name: f" {quote(name)}", text)
        path.write_text(text)
    return outcome


def mcmc(folder: Path, file: str, *options: Any) -> tuple[float, dict]:
    """Run `jaxphylo mcmc` into `folder`, and return its CPU seconds and results."""
    seconds, _ = run(
        [*JAXPHYLO, "mcmc", SEQUENCES / file, *options, "--out", folder / "out", "--force"]
    )
    return seconds, json.loads((folder / "out.json").read_text())


def split_error(name: str, paths: Iterable[Path]) -> float:
    tool = SHARED / "tools/split_error.py"
    return float(run([sys.executable, tool, SEQUENCES / f"{name}.splits.tsv", *paths])[1])


def first_part(path: Path, share: float) -> Path:
    """A run's first samples are what a shorter run would have given."""
    head, *trees = re.split(r"(?=   tree gen)", path.read_text())
    part = path.with_suffix(".part")
    part.write_text(head + "".join(trees[: int(share * len(trees))]))
    return part


def table(path: Path) -> list[dict[str, str]]:
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def seconds_and_megabytes(command: Sequence[Any]) -> tuple[float, float]:
    """Return a command's CPU time and peak memory."""
    with tempfile.NamedTemporaryFile("r") as file:
        seconds, _ = run(["time", "-f", "%M", "-o", file.name, *command])
        return seconds, int(file.read()) / 1024


def chosen(*parts: Callable[[Path], None]) -> list[Callable[[Path], None]]:
    """Return the parts of a benchmark that the command line names, or all."""
    by_name = {part.__name__: part for part in parts}
    if set(sys.argv[1:]) - set(by_name):
        sys.exit(f"the parts are {', '.join(by_name)}")
    return [by_name[name] for name in sys.argv[1:] or by_name]
