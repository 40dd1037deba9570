import json
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import (
    DNA,
    MORPHOLOGY,
    QUICK_COMPILING,
    launch,
    launch_pair,
    matrix,
    on_every_back_end,
    output,
    random_cells,
    random_trees,
    slow,
)

import jaxphylo as jp
from jaxphylo.cli import cluster
from jaxphylo.parsimony.replicates import WITH_SECTORS, Replicates
from jaxphylo.parsimony.scoring import Scoring
from jaxphylo.parsimony.search import make_criterion
from jaxphylo.posterior.problem import Problem
from jaxphylo.runs.parallel_chains import ParallelChains
from jaxphylo.runs.starts import starting_chains
from jaxphylo.runtime import native_code


@pytest.mark.parametrize("criterion", [["--model", "HKY+G4"], slow(["--gaps", "inapplicable"])])
def test_scores_are_the_same_on_any_devices_and_processes(tmp_path, criterion):
    jp.write_trees(tmp_path / "trees", random_trees(1, 10, 13))
    arguments = ["score", DNA, tmp_path / "trees", *criterion]
    found = [output(launch(*arguments, "--cores", cores)) for cores in (1, 2, 8)]
    assert found[0].count("\n") == 14
    assert found == [output(*launch_pair(*arguments))] * 3


def test_a_lost_process_ends_the_job_and_resuming_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments = [
        "mcmc",
        DNA,
        "--model",
        "JC69",
        "--moves",
        "local",
        "--chains",
        7,
        "--runs",
        2,
        "--seed",
        1,
    ]
    arguments += ["--generations", 40_000, "--sample-every", 100, "--no-report", "--out"]
    leader, other = launch_pair(*arguments, "cut")
    while leader.poll() is None and not (
        Path("cut.run1.t").exists() and Path("cut.run1.t").stat().st_size > 50_000
    ):
        time.sleep(0.01)
    other.kill()
    other.communicate()
    assert "error: another process of this job was lost" in leader.communicate(timeout=120)[1]
    assert leader.returncode == 1
    output(
        launch(*arguments, "cut", "--resume", "--cores", 8),
        launch(*arguments, "whole", "--cores", 1),
    )
    cut, whole = (json.loads(Path(f"{name}.json").read_text()) for name in ("cut", "whole"))
    assert cut["trees_summarized"] == whole["trees_summarized"] == 1203 + 903
    one, two = cut["parameters"]["TL"], whole["parameters"]["TL"]
    assert one["mean"] == pytest.approx(two["mean"], abs=6 * one["sd"] / np.sqrt(one["ess"]))


def test_an_absent_gpu_is_a_clear_error():
    if jax.default_backend() != "cpu":
        pytest.skip("this machine has an accelerator")
    process = launch("bench", "--device", "gpu")
    assert "JAX finds no GPU" in process.communicate()[1]


def test_too_many_chains_are_refused_with_the_number_that_fits(command):
    assert "at most" in command("mcmc", DNA, "--chains", 10**9, "--out", "out").err


def programs():
    dna, shapes = jp.read_matrix(DNA), jp.read_matrix(MORPHOLOGY)
    trees, model = jp.random_trees(jax.random.key(1), dna.taxa, 3), jp.model("GTR+G4", dna)
    yield "likelihood", lambda m: jp.log_likelihood(trees, dna, m), (model,)
    yield (
        "gradient",
        jax.grad(lambda m, b: jp.log_likelihood(trees.with_lengths(b), dna, m).sum(), (0, 1)),
        (model, trees.lengths),
    )
    yield (
        "parsimony",
        lambda t: jp.parsimony_score(t, shapes),
        (jp.random_trees(jax.random.key(1), shapes.taxa, 3),),
    )
    large = matrix(random_cells(1, 105, 6, "01-"))  # enough taxa for sectors
    replicates = Replicates(make_criterion(large, Scoring()), 1)
    items, *shared = replicates.arguments(WITH_SECTORS, None)
    yield "search", replicates.spread.function, (items, *shared)
    for name, dating in {"unrooted": None, "dated": jp.dating.Dating("igr")}.items():
        parallel = ParallelChains(
            Problem(dna, model, dating=dating), "default", np.array([2, 2]), 1
        )
        arguments = parallel.arguments(
            starting_chains(parallel), parallel.first_tuning(), 0, 100, 100
        )
        yield name, parallel.spread.function, arguments
    init, step = jp.sampler(dna, model, "nni,branch,spr", generations=20)
    yield "sampler", lambda key, tree: step(key, init(tree)), (jax.random.key(1), trees[0])


def test_everything_lowers_for_cuda_without_the_host(monkeypatch):
    import re

    monkeypatch.delenv(native_code.VARIABLE, raising=False)
    for name, function, arguments in programs():
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
        targets = set(re.findall(r"custom_call @([\w.]+)", text))
        assert all(target.startswith(("cusolver_", "mhlo.topk")) for target in targets), (
            name,
            targets,
        )
        assert not re.search("callback|infeed|outfeed|lapack", re.sub(r"#loc.*", "", text)), name
        assert all(
            "HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line
        ), name


@on_every_back_end(slowly=["portable", "cuda-emulated"])
def test_the_library_works_under_shard_map(back_end):
    """A process fixes its number of devices at its start, so this takes another."""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "XLA_FLAGS": QUICK_COMPILING}
    script = Path(__file__).with_name("under_shard_map.py")
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert done.stdout == "the same on 4 devices\n", done.stderr


@pytest.mark.parametrize(
    ("variables", "visible", "gpus"),
    [
        ("OMPI_COMM_WORLD_LOCAL_RANK=0 OMPI_COMM_WORLD_LOCAL_SIZE=1", 4, [0, 1, 2, 3]),
        ("MPI_LOCALRANKID=1 MPI_LOCALNRANKS=2", 8, [4, 5, 6, 7]),
        ("SLURM_LOCALID=1 SLURM_NODEID=2 SLURM_STEP_TASKS_PER_NODE=4(x2),2", 4, [2, 3]),
        ("SLURM_LOCALID=3 SLURM_NODEID=0 SLURM_STEP_TASKS_PER_NODE=4", 1, [0]),
        (
            "SLURM_LOCALID=1 SLURM_NODEID=0 SLURM_STEP_TASKS_PER_NODE=2 SLURM_GPUS_ON_NODE=4",
            2,
            [0, 1],
        ),
        ("MPI_LOCALRANKID=0 MPI_LOCALNRANKS=1 JAX_LOCAL_DEVICE_IDS=2", 4, None),
    ],
)
def test_a_machines_gpus_are_shared_among_its_processes(variables, visible, gpus):
    assert cluster.own_gpus(dict(pair.split("=") for pair in variables.split()), visible) == gpus


def test_a_coordinator_given_by_name_listens_on_every_interface():
    given = ["node17:9000", "127.0.0.1:9000", "[::1]:9000", "localhost:9000"]
    assert list(map(cluster.bind_address, given)) == [None, *given[1:]]


def test_like_machines_share_compiled_programs(monkeypatch):
    from jaxphylo.runtime.programs import processor

    if not Path("/proc/cpuinfo").exists():
        pytest.skip("the processor is not described here")
    before = processor()
    monkeypatch.setattr("platform.node", lambda: "another-node")
    assert processor() == before


def test_the_library_searches_and_samples_when_no_back_end_is_named(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXPHYLO_BACKEND", raising=False)
    data, model = jp.read_matrix(DNA), jp.model("JC69")
    best = jp.ml_search(data, model, fast=True, seed=1)
    assert best.log_likelihood == pytest.approx(float(jp.log_likelihood(best.tree, data, model)))
    assert jp.run_mcmc(data, model, out=tmp_path / "run", generations=200, seed=1)["generations"]
