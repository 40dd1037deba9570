"""Morphological settings, nst=mixed and ancestral states: one file run by MrBayes and by us.

BENCHMARK_PEER_RUNS names a folder in which MrBayes' runs are kept, and found again.
"""

import dataclasses
import os
import re
import subprocess
import tempfile
import warnings
from pathlib import Path

import common

common.require("mb")
common.one_core()

import numpy as np  # noqa: E402
from agreement import agree  # noqa: E402
from mrbayes_files import EXAMPLES  # noqa: E402

import jaxphylo as jp  # noqa: E402
from jaxphylo.characters.matrix import count_states, with_characters  # noqa: E402
from jaxphylo.summaries.autocorrelation import effective_size  # noqa: E402
from jaxphylo.summaries.sample_files import SampleFiles  # noqa: E402
from jaxphylo.summaries.summary import Summary, summary_of  # noqa: E402

TAXA = 12
warnings.simplefilter("ignore", jp.InputWarning)


def _morphology() -> jp.Matrix:
    """The first taxa of Asher et al.'s mammals, without characters that are equal or constant."""
    data = jp.read_matrix(common.MORPHOLOGY / "matrices/Asher2005.nex")
    data = data.without(data.taxa[TAXA:])
    cells = [[data.cell(t, c) for t in range(TAXA)] for c in range(data.characters)]
    firsts = {tuple(own): c for c, own in reversed(list(enumerate(cells)))}
    kept = [
        c
        for own, c in firsts.items()
        if max(map(len, own)) == 1
        and len(set(own) - set("?-")) == count_states(data, np.array([c]))[0]
    ]
    return with_characters(data, np.sort(kept), data.source)


def _both(
    folder: Path, name: str, data: jp.Matrix, commands: str, generations: int
) -> list[Summary]:
    home = Path(os.environ.get("BENCHMARK_PEER_RUNS", folder)) / name
    home.mkdir(exist_ok=True)
    jp.write_matrix(
        path := home / f"{name}.nex", dataclasses.replace(data, charsets={}, partitions={})
    )
    chain = f"mcmc ngen={generations} nruns=2 nchains=1 samplefreq=100 printfreq=100000;"
    block = f"begin mrbayes; set autoclose=yes nowarn=yes; {commands} {chain} end;"
    path.write_text(path.read_text() + block.replace(";", ";\n"))
    if not (timed := home / "time").exists():
        timed.write_text(str(common.run(["mb", path.name], cwd=home, stdin=subprocess.DEVNULL)[0]))
    path.write_text(re.sub(r"report .*", "", path.read_text()))
    with common.empty_cache():
        seconds, _ = common.run(
            [*common.JAXPHYLO, "run", path, "--out", folder / name, "--seed", 1]
        )
    print(f"{name}: {seconds:.0f} s against {float(timed.read_text()):.0f} s")
    return [summary_of(SampleFiles(sorted(own.glob(f"{name}.*run*.t")))) for own in (folder, home)]


def _compare(both: list[Summary], *left_out: str) -> None:
    for summary in both:
        rows = summary.diagnostics["parameters"]
        summary.diagnostics["parameters"] = {
            n: r for n, r in rows.items() if not n.startswith(left_out)
        }
    print("  agreed" if agree(*both) else "  DID NOT AGREE", flush=True)


def informative(folder: Path) -> None:
    _compare(_both(folder, "informative", _morphology(), "lset coding=informative;", 300_000))


def lognormal(folder: Path) -> None:
    _compare(_both(folder, "lognormal", _morphology(), "lset rates=lnorm;", 300_000))


def symdir(folder: Path) -> None:
    """MrBayes' likelihood is that given its sampled frequencies, so it is not compared."""
    commands = "prset symdirihyperpr=exp(1);"
    _compare(_both(folder, "symdir", _morphology(), commands, 600_000), "LnL", "pi")


def mixed(folder: Path) -> None:
    data = jp.read_matrix(EXAMPLES / "primates.nex")
    both = _both(folder, "mixed", data, "lset nst=mixed rates=gamma;", 400_000)
    _compare(both)
    codes = [own.draws.column("gtrsubmodel") for own in both]
    for code in sorted(np.unique(codes[1]), key=lambda code: -(codes[1] == code).sum())[:5]:
        print(
            f"  {code:.0f}: {(codes[0] == code).mean():.3f} against {(codes[1] == code).mean():.3f}"
        )


def ancestral(folder: Path) -> None:
    data = _morphology()
    clade = data.taxa[4:8]
    commands = f"lset rates=gamma; constraint c={' '.join(clade)}; prset topologypr=constraints(c);"
    theirs = _both(folder, "ancestral", data, commands + "report ancstates=yes;", 200_000)[1].draws
    path = Path(os.environ.get("BENCHMARK_PEER_RUNS", folder)) / "ancestral/ancestral.nex"
    options = ["--samples", folder / "ancestral", "--clade", ",".join(clade), "--max-samples", 4000]
    common.run([*common.JAXPHYLO, "ancestral", path, *options, "--out", folder / "states"])
    ours, gaps, scores = common.table(folder / "states.states.tsv"), [], []
    for row in ours:
        series = theirs.values[..., theirs.columns.index(f"p(0){{{row['character']}@c}}")]
        # Our side is taken to have an error as large as theirs.
        error = series.std() * np.sqrt(2 / effective_size(series, of_ranks=False))
        gaps.append(abs(series.mean() - float(row["p_0"])))
        scores.append(gaps[-1] / error)
    print(
        f"  {len(ours)} characters: within {max(gaps):.4f}, and {max(scores):.1f} standard errors"
    )


with tempfile.TemporaryDirectory() as scratch:
    for part in common.chosen(informative, lognormal, symdir, mixed, ancestral):
        part(Path(scratch))
