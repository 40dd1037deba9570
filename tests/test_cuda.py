"""What only the CUDA back end has. Its answers are tested with the others', through `back_end`."""

import ctypes
import importlib.util
import re
import signal
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.extend.backend
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, matrix, names, random_cells, random_trees

import jaxphylo as jp
from jaxphylo import kernels
from jaxphylo.characters.alphabets import KINDS
from jaxphylo.characters.matrix import plain_matrix
from jaxphylo.cli import runtime
from jaxphylo.kernels.cuda import compiling, launching, loading
from jaxphylo.kernels.cuda import self_test as self_test
from jaxphylo.kernels.cuda.compiling import Variant
from jaxphylo.kernels.cuda.demands import spans_of
from jaxphylo.posterior.problem import Problem
from jaxphylo.runs import settings
from jaxphylo.runs.parallel_chains import ParallelChains
from jaxphylo.runs.starts import starting_chains
from jaxphylo.runtime import native_code
from jaxphylo.runtime.device_choice import Effort
from jaxphylo.runtime.errors import InputWarning

pytestmark = pytest.mark.skipif(not native_code.has_cuda(), reason="the CUDA launcher is not built")
needs_nvrtc = pytest.mark.skipif(not importlib.util.find_spec("cuda"), reason="no cuda-bindings")
DNA, TREES = matrix(random_cells(1, 7, 150, "ACGT"), "dna"), random_trees(1, 7, 6)
MODEL = jp.model("K80{2}+G4{0.5}")


@pytest.fixture(autouse=True)
def emulated(one_back_end, monkeypatch):
    monkeypatch.setenv(native_code.VARIABLE, "cuda-emulated")


def assert_same_as_native(work):
    found = work()
    with native_code.using("native"):
        jax.tree.map(lambda *x: np.testing.assert_allclose(*x, 2e-4, 2e-4), found, work())


@pytest.mark.parametrize("shared_bytes", [256, launching.SHARED_BYTES])
def test_gradients_and_sweeps_with_any_amount_of_shared_memory(monkeypatch, shared_bytes):
    """With 256 bytes, all but the block's header lies in the workspace."""
    monkeypatch.setattr(launching, "SHARED_BYTES", shared_bytes)
    jax.clear_caches()
    tips = jax.random.uniform(jax.random.key(0), (7, 150, 4))

    def work():
        def total(lengths, model, tips):
            return jp.log_likelihood(TREES.with_lengths(lengths), DNA, model, tips=tips).sum()

        init, step = jp.sampler(DNA, MODEL, "local", generations=10)
        gradient = jax.grad(total, (0, 1, 2))(TREES.lengths, MODEL, tips)
        return gradient, step(jax.random.key(1), init(TREES[0]))[0].tree.lengths

    assert_same_as_native(work)


def test_proteins():
    data = matrix(random_cells(2, 7, 30, "ARNDCQEGHILKMFPSTWYVX"), "protein")
    model = jp.model("LG+I{0.1}+G4{0.5}")

    def work():
        init, step = jp.sampler(data, model, "local", generations=10)
        value = jax.value_and_grad(lambda m: jp.log_likelihood(TREES[0], data, m))(model)
        return value, step(jax.random.key(1), init(TREES[0]))[0].log_likelihood

    assert_same_as_native(work)


def test_operands_may_have_any_of_the_batch_axes():
    words = np.arange(3 * 7 * 2, dtype=np.uint32).reshape(3, 7, 2)

    def work():
        over_words = jax.vmap(kernels.default().clade_sums, (None, 0))
        return jax.vmap(over_words, (0, None))(TREES.children, words)

    assert_same_as_native(work)


def test_arrays_that_are_no_tree_score_nan():
    broken = jax.tree.map(jnp.asarray, TREES)
    object.__setattr__(broken, "children", broken.children.at[1, 0, 0].set(99))
    assert np.isnan(jp.log_likelihood(broken, DNA, MODEL)).tolist() == [False, True] + [False] * 4


def test_a_launch_that_the_driver_refuses_is_an_error(monkeypatch):
    monkeypatch.setattr(launching, "SHARED_BYTES", 1 << 16)
    with pytest.raises(jax.errors.JaxRuntimeError, match=r"clade_sums.*CUDA error 1"):
        np.asarray(kernels.default().clade_sums(TREES.children[0], np.ones((7, 5), np.uint32)))


@needs_nvrtc
def test_the_launcher_hands_a_stand_in_driver_what_nvrtc_built(monkeypatch):
    """The device's path, but for XLA's stream. The stand-in runs the kernel's emulated twin."""
    launch, _, twin = loading.emulated(Variant("count_changes", "float32", (), emulated=True))
    pointer, calls = ctypes.c_void_p, []
    signature = ctypes.CFUNCTYPE(ctypes.c_int, pointer, *[ctypes.c_uint] * 7, *[pointer] * 3)

    def load(library, binary, *options):
        calls.append((binary[:4], options))
        library._obj.value = 7

    def get_kernel(handle, library, name):
        calls.append((library.value, name))
        handle._obj.value = 8

    @signature
    def launch_kernel(handle, *rest):
        calls.append((handle, *rest[:7]))
        return ctypes.cast(launch, signature)(ctypes.cast(twin, pointer), *rest)

    driver = SimpleNamespace(
        cuLibraryLoadData=load,
        cuLibraryGetKernel=get_kernel,
        cuLaunchKernel=launch_kernel,
        cuLaunchCooperativeKernel=None,
    )
    monkeypatch.setattr(loading, "driver", lambda: driver)
    monkeypatch.setattr(loading, "architecture", lambda: 90)
    launching.register()
    monkeypatch.setitem(launching._TARGETS, False, launching._TARGETS[True])
    monkeypatch.setenv(native_code.VARIABLE, "cuda")
    data, trees = matrix(random_cells(3, 7, 300, "012-")), random_trees(3, 7, 40)
    assert_same_as_native(lambda: jp.parsimony_score(trees, data))
    assert calls == [
        (b"\x7fELF", (None, None, 0, None, None, 0)),
        (7, b"kernel"),
        (8, 3, 1, 1, 128, 1, 1, launching.SHARED_BYTES),  # 40 trees of 8 lanes
    ]


def assert_no_spills(kernel, architecture):
    variant = Variant(kernel, "float32", (4,))
    log = compiling.for_device(variant, architecture, "--ptxas-options=-v")[1]
    assert set(re.findall(r"(\d+) bytes spill", log)) == {"0"}, (kernel, log)


@needs_nvrtc
@pytest.mark.parametrize(("real", "states"), [("float32", (4,)), ("float64", (20,))])
def test_nvrtc_accepts_every_kernel(real, states):
    """The emulator's compiler accepts some C++ that NVRTC does not."""
    for kernel in compiling.KERNELS:
        log = compiling.for_device(Variant(kernel, real, states), 90, "--fdevice-syntax-only")[1]
        assert "error" not in log, kernel


@needs_nvrtc
@pytest.mark.parametrize("kernel", ["prune", "prune_gradient", "sweep_quartets"])
def test_the_hottest_kernels_compile_without_spills(kernel):
    assert_no_spills(kernel, 90)


@needs_nvrtc
@pytest.mark.slow
@pytest.mark.parametrize("architecture", [75, 80, 90, 120])
def test_every_kernel_compiles_without_spills(architecture):
    for kernel in compiling.KERNELS:
        assert_no_spills(kernel, architecture)


@needs_nvrtc
@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "states"), [("prune", (20,)), ("prune_gradient", (20,)), ("revise", (2, 3, 20))]
)
def test_other_states_compile_in_float64(kernel, states):
    assert compiling.for_device(Variant(kernel, "float64", states), 80)[0].startswith(b"\x7fELF")


@pytest.fixture
def gpu(monkeypatch, tmp_path):
    """An NVIDIA device, as far as the choice of a back end can tell."""
    client = SimpleNamespace(platform_version="PJRT C API\ncuda 13000")
    device = SimpleNamespace(device_kind="Some GPU", client=client, core_count=132)
    device.memory_stats = lambda: {"bytes_limit": 80 << 30}
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    for name in ("devices", "local_devices"):
        monkeypatch.setattr(jax, name, lambda: [device])
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv(native_code.VARIABLE)
    self_test.passes.cache_clear()
    yield device
    self_test.passes.cache_clear()


def with_trial(monkeypatch, code):
    monkeypatch.setattr(self_test, "COMMAND", [sys.executable, "-c", code])
    self_test.passes.cache_clear()


@pytest.mark.parametrize(
    ("code", "fault"),
    [
        ("import os; os.kill(os.getpid(), 11)", f"signal {signal.SIGSEGV.value}"),
        ("raise SystemExit('wrong answer in LOCAL')", "wrong answer in LOCAL"),
    ],
)
def test_a_failed_trial_warns_falls_back_and_is_remembered(gpu, monkeypatch, code, fault):
    for each in (code, "print('passed')"):
        with_trial(monkeypatch, each)
        with pytest.warns(InputWarning, match=fault):
            assert kernels.name() == "portable"
    gpu.device_kind = "Another GPU"
    self_test.passes.cache_clear()
    assert kernels.name() == "cuda"


@pytest.mark.parametrize(
    "code",
    ["", "raise SystemExit('CUDA_ERROR_OUT_OF_MEMORY')", "import os; os.kill(os.getpid(), 9)"],
)
def test_a_failure_that_may_pass_is_tried_again(gpu, monkeypatch, code):
    with_trial(monkeypatch, code)
    with pytest.warns(InputWarning, match="next run tries again"):
        assert kernels.name() == "portable"
    with_trial(monkeypatch, "print('passed')")
    assert kernels.name() == "cuda"


def test_long_alignments_and_a_small_memory_get_fewer_chains(gpu, monkeypatch):
    monkeypatch.setenv(native_code.VARIABLE, "cuda")
    codes = np.random.default_rng(0).integers(0, 4, (100, 20_000), np.uint8)
    long = plain_matrix(names(100), codes, [1, 2, 4, 8], KINDS.index("dna"))
    short = plain_matrix(names(100), codes[:, :2000], [1, 2, 4, 8], KINDS.index("dna"))
    assert [settings.layout(None, None, None, False, d)["chains"] for d in (short, long)] == [
        384,
        16,
    ]
    gpu.memory_stats = lambda: {"bytes_limit": 4 << 30}
    assert settings.layout(None, None, None, False, short)["chains"] == 96


@pytest.mark.parametrize(("taxa", "sites", "stays"), [(27, 900, False), (128, 20_000, True)])
def test_a_command_leaves_the_gpu_for_small_work_and_says_why(
    gpu, monkeypatch, capsys, taxa, sites, stays
):
    cleared = []
    monkeypatch.setattr(jax.extend.backend, "clear_backends", lambda: cleared.append(True))
    monkeypatch.setattr(jax.config, "update", lambda *setting: cleared.append(setting))
    monkeypatch.setattr(runtime, "_may_leave_gpu", True)
    monkeypatch.setattr(kernels, "name", lambda: "cuda")
    monkeypatch.setenv(native_code.VARIABLE, "auto")
    with jp.resources(cores=16):
        runtime.choose_device(lambda: Effort.of_mcmc(taxa, 100.0 * sites, None, None, True))
    assert cleared == ([] if stays else [("jax_platforms", "cpu"), True])
    assert ("GPU is used" if stays else "too small for it") in capsys.readouterr().err


def blocks_of(function, *arguments):
    """Return the blocks of each launch, which is the first size of its last result."""
    launches = re.findall(r"u8\[(\d+),\d+\] = ffi_call", str(jax.make_jaxpr(function)(*arguments)))
    return list(map(int, launches))


def test_one_long_tree_and_four_chains_fill_an_h100(monkeypatch):
    monkeypatch.setenv(native_code.VARIABLE, "cuda")
    codes = np.random.default_rng(0).integers(0, 4, (60, 60_000), np.uint8)
    data, trees = (
        plain_matrix(names(60), codes, [1, 2, 4, 8], KINDS.index("dna")),
        random_trees(1, 60, 4),
    )
    init, step = jp.sampler(data, MODEL, "local", generations=10)
    states, keys = jax.eval_shape(jax.vmap(init), trees), jax.random.split(jax.random.key(0), 4)
    assert max(blocks_of(lambda tree: jp.log_likelihood(tree, data, MODEL), trees[0])) >= 100
    assert max(blocks_of(jax.vmap(step), keys, states)) >= 4 * 99


def test_blocks_that_share_a_tree_give_the_same_answers():
    data, model = matrix(random_cells(4, 12, 2600, "ACGT-N"), "dna"), jp.model("JC69")
    tree = random_trees(2, 12, 1)[0]
    assert spans_of(jp.prepare(data, model).observed.stacks[0].weights.shape[1]) > 1

    def work():
        init, step = jp.sampler(data, model, "local", generations=10)
        total = jax.value_and_grad(lambda t: jp.log_likelihood(tree.with_lengths(t), data, model))
        return total(tree.lengths), step(jax.random.key(1), init(tree))[0].tree.lengths

    assert_same_as_native(work)


@pytest.mark.slow
def test_gpu_check_passes_under_emulation(tmp_path):
    script = [sys.executable, ROOT / "benchmarks/gpu_check.py", "--emulated"]
    subprocess.run([*script, "--out", tmp_path / "log"], check=False)
    log = (tmp_path / "log").read_text()
    assert log.endswith("every check passed\n") and "ok: a whole search" in log, log


def test_a_gpu_gets_as_many_chains_as_it_runs_at_once(gpu):
    assert settings.layout(None, None, None, False) == {"chains": 384, "temperatures": 4, "runs": 4}


@pytest.mark.slow
def test_the_trial_passes_the_emulated_kernels_and_fails_absent_ones():
    assert self_test.run_self_test("cuda-emulated") == ""
    assert self_test.run_self_test("cuda")


def test_a_cycle_on_an_accelerator_is_the_same_and_has_no_loop_of_unknown_length(monkeypatch):
    monkeypatch.setenv(native_code.VARIABLE, "native")
    parallel = ParallelChains(Problem(DNA, jp.model("K80")), "default", np.array([2]), 1)
    start = starting_chains(parallel)
    arguments = parallel.arguments(start, parallel.first_tuning(), 0, parallel.cycle - 2, 1000)
    expected = jax.jit(parallel.spread.function)(*arguments)[0]
    with monkeypatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        patch.setattr(kernels, "name", lambda: "native")
        found = jax.jit(lambda *x: parallel.spread.function(*x))(*arguments)[0]
        patch.setattr(kernels, "name", lambda: "cuda")
        program = str(jax.make_jaxpr(lambda *x: parallel.spread.function(*x))(*arguments))
    jax.tree.map(lambda *x: np.testing.assert_allclose(*x, 1e-4, 1e-4), found, expected)
    assert program.count("while[") == 1  # that over cycles
