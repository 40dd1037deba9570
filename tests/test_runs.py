"""Whole Bayesian runs: their files, their verdicts, and carrying on after a break."""

import errno
import signal
import subprocess
import time
from pathlib import Path
from unittest import mock

import dendropy
import jax
import numpy as np
import pytest
import scipy.signal
from helpers import DNA, JAXPHYLO, TRUE_TREE, table

import jaxphylo as jp
from jaxphylo.io.samples import SampleWriter
from jaxphylo.kernels import portable
from jaxphylo.mcmc.split_weights import SplitWeights
from jaxphylo.posterior import clade_learning
from jaxphylo.posterior.clade_table import tip_keys
from jaxphylo.posterior.history import History
from jaxphylo.runs import burn_in, driver, move_schedule, thinning
from jaxphylo.summaries import diagnostics
from jaxphylo.summaries.autocorrelation import effective_size, r_hat
from jaxphylo.trees.half_edges import half_edges_of

RUN = ["mcmc", DNA, "--model", "K80", "--chains", 4, "--seed", 1, "--no-report"]


def samples(prefix):
    found = {
        path.name.removeprefix(prefix): path.read_bytes() for path in Path().glob(f"{prefix}.run*")
    }
    assert len(found) == 4
    return found


def test_the_demo(command):
    outcome = command("demo", "--out", "demo")
    found = outcome.results("demo.mcmc")
    assert (found["converged"], found["stopped_by"]) == (True, "convergence")
    assert "7 of the true tree's 7 clades" in outcome.out
    assert found["parameters"]["kappa"]["lower"] < 4 < found["parameters"]["kappa"]["upper"]
    page = Path("demo.mcmc.html").read_text()
    assert page.count("<svg") == 3
    assert "src=" not in page

    paths = sorted(Path().glob("demo.mcmc.run*.t"))
    again = command("summarize", *paths, "--out", "again").results("again")
    assert again["mean_split_deviation"] == found["mean_split_deviation"]
    assert Path("again.con.tre").read_text() == Path("demo.mcmc.con.tre").read_text()
    assert len(dendropy.Tree.get(path="again.con.tre", schema="nexus").leaf_nodes()) == 10
    drawn = jp.read_samples(paths)
    assert drawn.trees.shape == drawn.parameters["TL"].shape
    np.testing.assert_allclose(drawn.trees.lengths.sum(axis=-1), drawn.parameters["TL"], rtol=1e-5)


def test_files_are_mrbayes_and_survive_a_full_disk(command, monkeypatch):
    arguments = [*RUN, "--generations", 6000, "--sample-every", 70]
    outcome = command(*arguments, "--out", "whole")
    assert not outcome.results("whole")["converged"]
    assert "NOT converged" in outcome.out
    identity, header, *rows = Path("whole.run1.p").read_text().splitlines()
    assert (identity, header) == ("[ID: 1]", "Gen\tLnL\tLnPr\tTL\tkappa")
    assert [int(row.split()[0]) for row in rows] == list(range(0, 6001, 70))
    assert [t.label for t in dendropy.TreeList.get(path="whole.run1.t", schema="nexus")][
        -1
    ] == "gen.5950"

    def fill_up(self, texts, append=SampleWriter._append):
        if self.rows > 30:
            append(self, [texts[0][:50]])
            raise OSError(errno.ENOSPC, "No space left on device", str(self.paths[0]))
        append(self, texts)

    with monkeypatch.context() as patch:
        patch.setattr(SampleWriter, "_append", fill_up)
        patch.setattr("jaxphylo.runtime.loop.CHECKPOINT_SECONDS", 0)
        patch.setattr(driver, "_CALL_SECONDS", 0)
        assert "cut.run1.t: No space left" in command(*arguments, "--out", "cut").err
    assert "other model" in command(*arguments, "--out", "cut", "--resume", "--model", "JC69").err
    assert "other data" in command(*arguments, "--out", "cut", "--resume", "--exclude", 1).err
    assert command(*arguments, "--out", "cut", "--resume").status == 0
    assert samples("cut") == samples("whole")


OPEN_RUN = ["mcmc", DNA, "--model", "K80", "--runs", 2, "--seed", 1, "--no-report"]


@pytest.mark.slow
def test_a_run_far_from_converged_tunes_again_and_resumes_within_that(command, monkeypatch):
    monkeypatch.setattr(burn_in, "LEAST_GENERATIONS", 1)
    monkeypatch.setattr(driver, "growth_needed", lambda *_: 10)
    monkeypatch.setattr(driver, "_CALL_SECONDS", 0)
    check, advance, tunings = driver.Driver._check, driver.Driver._advance, []

    def end_after_two_tunings(self):
        tunings.append(self.state.tuned_by)
        assert self.state.generation >= 4 * self.state.tuned_by
        if len(tunings) == 1:
            check(self)
            assert self.agreement == ", tuning again"
        return len(tunings) == 2

    def break_off(self, wanted):
        result = advance(self, wanted)
        if tunings and self.state.generation < self.state.tuned_by:
            self.timer._signal.set()
        return result

    monkeypatch.setattr(driver.Driver, "_check", end_after_two_tunings)
    assert " s more" in command(*OPEN_RUN, "--out", "whole").err
    assert tunings[-1] > 4 * tunings[0]
    tunings.clear()
    with monkeypatch.context() as patch:
        patch.setattr(driver.Driver, "_advance", break_off)
        assert command(*OPEN_RUN, "--out", "cut").status == 130
    monkeypatch.setattr(driver, "_CALL_SECONDS", 0.5)
    assert command(*OPEN_RUN, "--out", "cut", "--resume").status == 0
    assert samples("cut") == samples("whole")


@pytest.mark.parametrize("given", [[], ["--temperatures", 4, "--moves", "nni,curvature,learned"]])
def test_the_schedule_is_tuned_unless_it_is_given(command, given):
    found = command(*OPEN_RUN, *given, "--generations", 40_000, "--out", "out").results()
    schedule = found["schedule"]
    assert len(found["likelihood_powers"]) == 4
    if given:
        assert schedule == {"heat_every": 1, "sweeps": {}}
    else:  # these data have one clear tree
        assert schedule["heat_every"] == move_schedule.SELDOM
        assert sum(schedule["sweeps"].values()) == found["settings"]["sample_every"]
        assert schedule["sweeps"]["spr+tbr"] < 9


def test_jumps_are_aimed_at_the_split_that_changes_slowly(tmp_path):
    """Of two independent choices, that between (1, 2) and (2, 3) lasts for 100 samples."""
    random, taxa = np.random.default_rng(1), tuple(f"t{i}" for i in range(7))
    slow_clades, fast_clades = ("((t1,t2),t3)", "(t1,(t2,t3))"), ("((t4,t5),t6)", "(t4,(t5,t6))")
    (tmp_path / "trees").write_text(
        "".join(f"(t0,{a},{b});" for a in slow_clades for b in fast_clades)
    )
    chosen = 2 * (np.arange(1000) // 100 % 2) + random.integers(2, size=1000)
    trees = jax.tree.map(np.asarray, jp.read_trees(tmp_path / "trees", taxa))
    children = jax.vmap(lambda t: portable.postorder(half_edges_of(t).mate, 0)[0])(
        jax.device_put(trees)
    )
    ones, points = np.ones(1000), random.normal(size=(1000, 1))
    lengths, ladders = random.random((1000, 11)), np.zeros(1000, int)
    history = History(
        np.asarray(children)[chosen], lengths, ones, 1 + np.arange(1000), points, ladders
    )
    mixing = move_schedule.Mixing.of(history.take(slice(500)).draws_after(0), 1)
    table = clade_learning.learn(
        history, SplitWeights.nowhere().updated(mixing.keys, mixing.variances).between_subsplits
    )
    plain, aimed = np.sort(table.weights[:, table.weights[0] > 0])
    assert plain[-1] < 1.3 * plain[0]
    assert aimed[2] > 50 * aimed[1]
    slowest = table.halves[table.weights[1].argmax()].sum(axis=0, dtype=np.uint32)
    np.testing.assert_array_equal(slowest, tip_keys(7)[1:4, :2].sum(axis=0, dtype=np.uint32))


@pytest.mark.parametrize("shape", [(4, 500), (2, 9), (3, 64), (1, 101)])
@pytest.mark.parametrize("memory", [-0.6, 0, 0.9, 1])
def test_ess_and_r_hat_are_arvizs(shape, memory):
    from arviz_stats.base import array_stats

    noise = np.random.default_rng(1).normal(size=shape)
    series = scipy.signal.lfilter([1], [1, -memory], noise).round(1)
    assert effective_size(series) == pytest.approx(array_stats.ess(series))
    assert effective_size(series, False) == pytest.approx(array_stats.ess(series, method="mean"))
    assert len(series) == 1 or r_hat(series) == pytest.approx(array_stats.rhat(series))


def test_resuming_after_ctrl_c_and_kill(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments = [*JAXPHYLO, *map(str, RUN), "--generations", "60000", "--out"]
    subprocess.run([*arguments, "whole"], check=True, capture_output=True)
    for stop, status, size in ((signal.SIGINT, 130, 50_000), (signal.SIGKILL, -9, 150_000)):
        with subprocess.Popen(
            [*arguments, "cut", "--resume"], stderr=subprocess.DEVNULL
        ) as process:
            while process.poll() is None and not (
                Path("cut.run1.t").exists() and Path("cut.run1.t").stat().st_size > size
            ):
                time.sleep(0.01)
            process.send_signal(stop)
        assert process.returncode == status
    subprocess.run([*arguments, "cut", "--resume"], check=True, capture_output=True)
    assert samples("cut") == samples("whole")


def test_morphology_and_genes_run_as_one_analysis(command):
    rows = [
        f"t{i} {row}"
        for i, row in enumerate(["010ACGTA", "021ACGTT", "1-2ACCTT", "110TCCTA", "101TCCAA"])
    ]
    header = (
        "#NEXUS\nbegin data; dimensions ntax=5 nchar=8; format "
        "datatype=mixed(standard:1-3,dna:4-8);\nmatrix\n"
    )
    Path("data").write_text(header + "\n".join(rows) + ";end;")
    options = [
        "--model",
        "dna=K80,standard=MK+ASC",
        "--outgroup",
        "t3,t0",
        "--generations",
        2000,
        "--no-report",
    ]
    outcome = command("mcmc", "data", "--out", "out", "--seed", 1, *options)
    means = {name: row["mean"] for name, row in outcome.results()["parameters"].items()}
    assert (5 * means["m{1}"] + 3 * means["m{2}"]) / 8 == pytest.approx(1)
    assert "a gap is missing data" in outcome.err
    assert (table("out.splits.tsv")[0]["split"], table("out.splits.tsv")[0]["frequency"]) == (
        "t0,t3",
        "1",
    )


def test_the_verdict_catches_disagreement_and_stuck_chains():
    random = np.random.default_rng(1)

    def problems(shares, values):
        splits = np.where(
            random.random((4, 5000, 1)) < np.array(shares)[:, None, None], 5, 9
        ).astype(np.uint64)
        return " ".join(
            diagnostics.diagnose(diagnostics.Draws(splits, values, ["TL"], np.arange(4)))[
                "problems"
            ]
        )

    noise = random.normal(size=(4, 5000, 1))
    assert not problems([0.5] * 4, noise)
    assert "split standard error" in problems([0.5, 0.5, 0.5, 0.6], noise)
    assert "never changed" in problems([0.5] * 4, noise * 0)
    assert "ESS of TL" in problems([0.5] * 4, noise.cumsum(axis=1))


def test_summarize_reads_mrbayes_and_beast(shared, command):
    found = command("summarize", shared / "mrbayes_output/ex.run1.t", "--out", "out").results()
    assert "LnL" in found["parameters"]
    path = shared / "wild/beast2_posterior.trees"
    assert (
        command("summarize", path, "--out", "beast", "--burn-in", 0).results("beast")[
            "trees_summarized"
        ]
        == 11
    )
    trees = dendropy.TreeList.get(
        path=path, schema="nexus", rooting="force-unrooted", preserve_underscores=True
    )
    for row in table("beast.splits.tsv"):
        labels = [name.strip("'") for name in row["split"].split(",")]
        assert float(row["frequency"]) == pytest.approx(
            trees.frequency_of_bipartition(labels=labels)
        )


def test_the_library_runs_an_analysis(tmp_path):
    data = jp.read_matrix(DNA)
    found = jp.run_mcmc(
        data, jp.model("K80"), out=tmp_path / "run", chains=4, seed=1, generations=6000
    )
    assert found["generations"] == 6000
    assert (
        jp.robinson_foulds(
            *(jp.read_trees(p, data.taxa) for p in (tmp_path / "run.con.tre", TRUE_TREE))
        )
        <= 2
    )


def test_long_runs_are_thinned_evenly_even_if_a_crash_interrupts_that(command, monkeypatch):
    arguments = [*RUN, "--generations", 6000, "--out"]
    command(*arguments, "dense").results("dense")
    monkeypatch.setattr(thinning, "most_times", lambda *_: 16)
    assert "thinned to a sample every 400" in command(*arguments, "thin").err
    dense, thin = (Path(f"{name}.run1.p").read_text().splitlines() for name in ("dense", "thin"))
    assert thin == dense[:2] + dense[2::4]
    for name, step in (("early", (thinning, "note_thinning")), ("late", (driver, "take_thinned"))):
        with monkeypatch.context() as patch:
            patch.setattr(*step, mock.Mock(side_effect=OSError(errno.ENOSPC, "full")))
            assert command(*arguments, name).status
        command(*arguments, name, "--resume").results(name)
        assert samples(name) == samples("thin")


def test_chains_begin_at_their_starting_tree(command):
    outcome = command(*RUN, "--generations", 100, "--start-tree", TRUE_TREE, "--out", "out")
    assert "start from the same tree" in outcome.err
    first = jp.read_trees("out.run2.t")[0]
    assert jp.robinson_foulds(first, jp.read_trees(TRUE_TREE, first.taxa)[0]) == 0


def test_a_looser_split_error_stops_sooner_and_says_so(command):
    common = [
        "mcmc",
        DNA,
        "--model",
        "JC69",
        "--exclude",
        "61-500",
        "--seed",
        1,
        "--out",
        "out",
        "--no-report",
    ]
    done = command(*common, "--split-error", 0.05)
    loose = done.results()
    assert loose["converged"] and "allowed to be 0.05" in done.out
    assert 0.012 < loose["split_standard_error"] < loose["limits"]["split_standard_error"] == 0.05
    strict = command(*common, "--resume", "--split-error", 0.012).results()
    assert strict["converged"] and strict["split_standard_error"] < 0.012
    assert loose["generations"] < strict["generations"] >= strict["usual_limits_met_at"]
    assert strict["usual"]["psrf"] == pytest.approx(1, abs=0.02) and strict["usual"]["ess"] > 100
