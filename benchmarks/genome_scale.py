"""Hundreds of loci, thousands of taxa, and one tree on two cores and in two processes.

Times are wall times from an empty cache. BENCHMARK_RELEASE names a built checkout of an earlier
release, for the parts that compare with it.
"""

import gzip
import json
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import common

common.require("iqtree2", "time", "taskset")
MODEL = "GTR+F+G4"
LONG = "large/dna_128x29198.phy.gz"
TURTLES = ("loci/turtle_248.fasta.gz", common.SHARED / "data/loci/turtle_248.nex")
# The value and the gradient of good trees, which differ as a posterior's do. It prints seconds.
WHOLE_TREES = """
import sys, time, jax, jaxphylo as jp
data = jp.read_matrix(sys.argv[1])
trees, model = jp.read_trees(sys.argv[2], data.taxa), jp.model("GTR+F+G4{0.5}", data)
total = lambda lengths: jp.log_likelihood(trees.with_lengths(lengths), data, model).sum()
for function in map(jax.jit, (total, jax.grad(total))):
    function(trees.lengths).block_until_ready()
    began = time.process_time()
    for _ in range(3):
        function(trees.lengths).block_until_ready()
    print((time.process_time() - began) / 3 / len(trees))
"""


class Job:
    """A command that starts at once, on some cores and with an empty cache."""

    def __init__(
        self, command: Sequence[Any], cores: int = 1, first: int = 0, root: str = ""
    ) -> None:
        self.folder = tempfile.TemporaryDirectory()
        self.usage, self.log = (Path(self.folder.name, name) for name in ("usage", "log"))
        places = ",".join(map(str, common.CORES[first : first + cores]))
        wrapped = ["time", "-f", "%e %M", "-o", self.usage, "taskset", "-c", places, *command]
        checkout = root or str(Path(__file__).resolve().parents[1])
        variables = os.environ | {"XDG_CACHE_HOME": self.folder.name, "PYTHONPATH": checkout}
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                list(map(str, wrapped)), env=variables, stdout=log, stderr=log, cwd=self.folder.name
            )

    def end(self) -> "Ended":
        if self.process.wait():
            sys.exit(self.log.read_text()[-3000:])
        seconds, kilobytes = map(float, self.usage.read_text().split())
        return Ended(seconds, kilobytes / 1024, self.log.read_text())


class Ended(NamedTuple):
    seconds: float
    megabytes: float
    log: str

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s and {self.megabytes:.0f} MB"


def ours(folder: Path, *arguments: Any, out: str = "out", **placing: Any) -> Job:
    return Job([*common.JAXPHYLO, *arguments, "--out", folder / out, "--force"], **placing)


def results(folder: Path, out: str = "out") -> dict:
    return json.loads((folder / f"{out}.json").read_text())


def unpacked(folder: Path, name: str) -> Path:
    source = common.SHARED / "data" / name
    if source.suffix != ".gz":
        return source
    (path := folder / source.stem).write_bytes(gzip.decompress(source.read_bytes()))
    return path


def release() -> str:
    return os.environ.get("BENCHMARK_RELEASE") or sys.exit("set BENCHMARK_RELEASE")


def simulated(folder: Path, taxa: int, sites: int, mean_length: float = 0.05) -> Path:
    options = ["--taxa", taxa, "--sites", sites, "--mean-length", mean_length, "--seed", 1]
    ours(folder, "simulate", "--model", "HKY{3}+G4{0.7}", *options, out="simulated").end()
    return folder / "simulated.fasta"


def iqtree(folder: Path, *options: Any) -> tuple[Ended, float]:
    command = ["iqtree2", "-nt", 1, "-seed", 1, "-quiet", "-redo", "-pre", folder / "iq", *options]
    ended = Job(command).end()
    return ended, float(re.findall(r"of the tree: (\S+)", (folder / "iq.iqtree").read_text())[0])


def fast(folder: Path) -> None:
    cases = [("sequences/dna_500x1398.phy", None), ("large/dna_2000.phy.gz", None), (LONG, None)]
    for name, parts in [*cases, TURTLES]:
        path, model = unpacked(folder, name), ["--model", MODEL]
        options = [*model, *["--partition", parts] * bool(parts), "--seed", 1]
        own = ours(folder, "search", path, "--fast", *options).end()
        options = ["-s", path, "-m", MODEL, *["-p", parts] * bool(parts)]
        peer, _ = iqtree(folder, *options, "-fast")
        trees = (folder / "out.nwk", (folder / "iq.treefile").rename(folder / "iq.nwk"))
        mine, theirs = (iqtree(folder, *options, "-te", tree)[1] for tree in trees)
        print(
            f"{path.stem}: {own} against {peer}, {own.seconds / peer.seconds:.2f} of its time "
            f"(target 0.2); rescored, our tree is {mine - theirs:+.1f} better",
            flush=True,
        )


def full(folder: Path) -> None:
    for name, model in ((LONG, MODEL), ("large/prot_140.phy.gz", "LG+G4")):
        for seed in (1, 2):
            search, found = ["search", unpacked(folder, name), "--model", model, "--seed", seed], []
            for root in ("", release()):
                ended = ours(folder, *search, root=root).end()
                found.append(f"{results(folder)['log_likelihood']:.2f} in {ended}")
            print(f"{name}, seed {seed}: {found[0]}; the release {found[1]}", flush=True)


def whole_trees(folder: Path) -> None:
    for name in ("dna_150x1269.phy", "dna_500x1398.phy", "h3n2_980x1762.fasta"):
        path, options = common.SEQUENCES / name, ["--model", MODEL, "--seed", 1, "--no-report"]
        ours(folder, "search", path, "--fast", *options, out="best").end()
        options += ["--start-tree", folder / "best.nwk", "--chains", 1, "--generations", 100_000]
        ours(folder, "mcmc", path, *options, "--sample-every", 1000).end()
        command = [sys.executable, "-c", WHOLE_TREES, path, folder / "out.run1.t"]
        own, earlier = (Job(command, root=root).end().log.split()[-2:] for root in ("", release()))
        for work, mine, theirs in zip(("value", "gradient"), own, earlier, strict=True):
            ratio = float(theirs) / float(mine)
            print(f"{name}, {work}: {1e6 * float(mine):.0f} us, {ratio:.1f}x (target 2.5)")


def many_parts(folder: Path) -> None:
    path, seconds = unpacked(folder, TURTLES[0]), []
    sites = len("".join(path.read_text().split(">")[1].split("\n")[1:]))
    for count in (20, 320):
        ends = [sites * i // count for i in range(count + 1)]
        lines = (f"DNA, p{i} = {ends[i] + 1}-{ends[i + 1]}\n" for i in range(count))
        (folder / "parts").write_text("".join(lines))
        options = ["--partition", folder / "parts", "--model", "GTR+G4", "--seed", 1, "--chains", 2]
        ended = ours(folder, "mcmc", path, *options, "--generations", 6000, "--no-report").end()
        seconds.append(results(folder)["sampling_seconds"])
        print(f"{count} parts: {seconds[-1]:.1f} s of sampling; {ended} in all", flush=True)
    print(f"320 parts cost {seconds[1] / seconds[0]:.2f} times as much (target 2)")


def turtles(folder: Path) -> None:
    import jaxphylo as jp

    path, options = unpacked(folder, TURTLES[0]), ["--model", "GTR+G4", "--max-seconds", 2400]
    ranges = re.findall(r"(?i)charset\s+\S+\s*=\s*([^;]+);", TURTLES[1].read_text())
    commands = "".join(f"charset p{i} = {own};\n" for i, own in enumerate(ranges))
    commands += f"partition p={len(ranges)}:{','.join(f'p{i}' for i in range(len(ranges)))};"
    commands += "set partition=p; lset applyto=(all) nst=6 rates=gamma; prset applyto=(all) "
    commands += "ratepr=variable; unlink statefreq=(all) revmat=(all) shape=(all);"
    short, long = (
        common.mrbayes(folder, jp.read_matrix(path), f"{commands} mcmc ngen={count};")[0]
        for count in (1000, 9000)
    )
    print(f"MrBayes' million generations would take {125 * (long - short):.0f} s", flush=True)
    ended = ours(folder, "mcmc", path, "--partition", TURTLES[1], *options, "--seed", 1).end()
    print(
        ended.log[-700:],
        f"{ended}: {ended.seconds / 125 / (long - short):.3f} of that (target 0.1)",
    )


def _one_tree(folder: Path) -> dict[str, list]:
    given = [unpacked(folder, LONG), "--model", MODEL, "--seed", 1, "--no-report"]
    return {
        "chain": ["mcmc", *given, "--chains", 1, "--generations", 50_000],
        "search": ["search", *given],
    }


def two_cores(folder: Path) -> None:
    for name, command in _one_tree(folder).items():
        one, two = (ours(folder, *command, cores=cores).end().seconds for cores in (1, 2))
        pair = [ours(folder, *command, first=i, out=f"out{i}") for i in (0, 1)]
        apart = sum(one / job.end().seconds for job in pair)
        print(
            f"one {name}: {one:.1f} s on one core and {two:.1f} s on two, {one / two:.2f}x "
            f"(target 1.7); two separate runs give {apart:.2f}x",
            flush=True,
        )


def two_processes(folder: Path) -> None:
    for name, command in _one_tree(folder).items():
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            cluster = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", 2]
        alone = ours(folder, *command, out="one").end()
        pair = [ours(folder, *command, *cluster, "--process-id", i, first=i) for i in (0, 1)]
        first, second = (job.end() for job in pair)
        suffix = ".run1.t" if name == "chain" else ".nwk"
        is_same = len({(folder / (out + suffix)).read_bytes() for out in ("one", "out")}) == 1
        sizes = [re.findall(r"partials take (\S+)", ended.log)[0] for ended in (alone, first)]
        print(
            f"one {name}: {alone} alone; {first} and {second} in two processes. Partials take "
            f"{' and '.join(sizes)}. The results are {'the same' if is_same else 'not the same'}",
            flush=True,
        )


def memory(folder: Path) -> None:
    fit = ["fit", simulated(folder, 200, 10**6), folder / "simulated.nwk", "--model", "HKY+G4"]
    for limit in ([], ["--memory", "2G"]):
        print(f"fit {' '.join(limit)}: {ours(folder, *fit, *limit).end()}", flush=True)


def many_taxa(folder: Path) -> None:
    path = simulated(folder, 10_000, 1000)
    job, began = ours(folder, "search", path, "--model", MODEL, "--fast"), time.monotonic()
    while job.process.poll() is None and "a starting tree has" not in job.log.read_text():
        time.sleep(0.05)
    print(f"progress after {time.monotonic() - began:.1f} s (target 5); {job.end()} (target 300 s)")


def small_data(folder: Path) -> None:
    """Whole commands of a fixed amount of work, beside the release."""
    ds1, whales = common.SEQUENCES / "DS1.fasta", common.SEQUENCES / "whales.fasta"
    seeded, canids = ["--seed", 1], common.SHARED / "data/dated/canids_mrbayes.nex"
    commands = {
        "start-up": ["mcmc", common.SEQUENCES / "DS4.fasta", "--generations", 100, *seeded],
        "LOCAL": [
            "mcmc",
            ds1,
            *common.REFERENCE_MODEL,
            "--moves",
            "local",
            "--generations",
            300_000,
            *seeded,
        ],
        "whales": ["mcmc", whales, "--generations", 30_000, *seeded],
        "dated": ["run", canids, "--generations", 200_000, *seeded],
        "likelihood search": [
            "search",
            common.SEQUENCES / "dna_59x6951.phy",
            "--model",
            MODEL,
            *seeded,
        ],
        "parsimony search": ["search", canids.with_name("canids.nex"), *seeded],
        "fit": ["fit", common.SEQUENCES / "turtle.fasta", common.SEQUENCES / "turtle_4trees.nwk"],
    }
    for name, command in commands.items():
        own, earlier = (
            lambda root=root, command=command: ours(folder, *command, root=root).end().seconds
            for root in ("", release())
        )
        common.compare(name, own, earlier, "1", rounds=3)


PARTS = (fast, full, whole_trees, many_parts, turtles, two_cores, two_processes, memory, many_taxa)
with tempfile.TemporaryDirectory() as scratch:
    for part in common.chosen(*PARTS, small_data):
        part(Path(scratch))
