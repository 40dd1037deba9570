import gc
import json
from pathlib import Path
from typing import NamedTuple

import jax
import pytest
from helpers import BACK_ENDS, QUICK_COMPILING

import jaxphylo
from jaxphylo import cli
from jaxphylo.runtime import native_code, programs, resources

# Compiling is most of the tests' time, so this process does it the quickest way. XLA reads its
# flags once; the commands that tests start, and the long loops, compile as they do for users.
with pytest.MonkeyPatch.context() as patch:
    patch.setenv("XLA_FLAGS", QUICK_COMPILING)
    jax.devices()
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000)

ON_GPU = jax.default_backend() == "gpu"
SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    if not SHARED.exists():
        pytest.skip(f"the reference data in {SHARED} is absent")
    return SHARED / "data"


def _use(request, monkeypatch):
    if request.param != "portable" and not native_code.is_built():
        pytest.skip(native_code.NOT_BUILT)
    if request.param == "cuda-emulated" and not native_code.has_cuda():
        pytest.skip("the CUDA launcher is built on Linux only")
    if request.param.startswith("cuda") and (request.param == "cuda") != ON_GPU:
        pytest.skip(f"JAX runs on the {jax.default_backend()}")
    monkeypatch.setenv(native_code.VARIABLE, request.param)
    return request.param


@pytest.fixture(params=BACK_ENDS)
def back_end(request, monkeypatch):
    return _use(request, monkeypatch)


@pytest.fixture(params=["native", "portable"])
def scanner(request, monkeypatch):
    """Tree files are read by native code, or by Python."""
    return _use(request, monkeypatch)


@pytest.fixture(autouse=True)
def one_back_end(monkeypatch):
    """Tracing both back ends doubles a test's time; test_devices covers the automatic choice."""
    if jax.default_backend() == "cpu" and native_code.requested() == "auto":
        monkeypatch.setenv(native_code.VARIABLE, "native")


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    folder = tmp_path_factory.getbasetemp().parent / "jaxphylo-cache"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(folder))
        jax.config.update("jax_compilation_cache_dir", str(folder / "tests"))
        folder.mkdir(exist_ok=True)
        patch.setattr(programs, "folder", folder / "programs")
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
        yield


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    def results(self, prefix="out"):
        assert self.status == 0, self.err
        return json.loads(Path(prefix + ".json").read_text())

    def rows(self):
        return [line.split("\t") for line in self.out.splitlines()]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run the command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli.runtime, "_started", True)
    monkeypatch.setattr(cli.terminal, "_said", set())
    monkeypatch.setattr(resources, "allowed", resources.allowed)  # a command sets it for good

    def run(*arguments):
        capsys.readouterr()
        status = cli.run(list(map(str, arguments)))
        jax.config.update("jax_enable_x64", False)
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return jaxphylo.read_matrix(tmp_path / "file", **options)

    return read
