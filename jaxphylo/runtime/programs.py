"""Compiling the long loops quickly, and keeping the result between commands.

JAX's own cache saves compiling but not tracing, which takes seconds here. So a program is also
kept under a digest of its function and arguments, which is derived and never written by hand.
"""

import contextlib
import dataclasses
import functools
import hashlib
import io
import os
import pickle
import platform
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from jaxphylo.runtime import native_code
from jaxphylo.runtime.types import Json, PyTree

folder: Path | None = None  # set by the command line; the library leaves nothing on disk
# A program that is loaded, not traced, finds a back end's kernels only if they are registered.
registrars: dict[str, Callable[[], None]] = {}
_MOST_BYTES, _MOST_RECENT = 1 << 29, 16
_recent: Json = {}  # the programs last used, the latest last
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"
# The loops are hundreds of tiny operations, which XLA's older CPU emitters compile in half the
# time. Around native kernels they also need little optimisation.
_EMITTERS, _LEVEL = "xla_cpu_use_fusion_emitters", "xla_backend_optimization_level"


def _back_end() -> str:
    return native_code.chosen(jax.default_backend())


def _is_known(name: str, value: object) -> bool:
    try:
        jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA drops options: that of JAX 0.12 has no older emitters
        return False
    return True


@functools.cache
def _quick_options(level: int) -> Json:
    options = {_EMITTERS: False, _LEVEL: level}
    return {
        name: value
        for name, value in options.items()
        if name not in os.environ.get("XLA_FLAGS", "") and _is_known(name, value)
    }


def processor() -> str:
    """Describe what compiled code depends on, so that like nodes of a cluster share it."""
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        return platform.node()
    kept = ("model name", "flags", "Features", "CPU implementer", "CPU part")
    return repr(
        [platform.machine(), *(line for line in first.split("\n") if line.startswith(kept))]
    )


@functools.cache
def _source_stamps() -> str:
    paths = (path for path in native_code.PACKAGE.rglob("*") if path.suffix in (".py", ".so"))
    stamps = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in sorted(paths)]
    return hashlib.sha256(repr(stamps).encode()).hexdigest()


def _surroundings() -> tuple:
    variables = sorted(item for item in os.environ.items() if item[0].startswith(("JAX", "XLA")))
    machine = (processor(), jax.devices(), jax.devices()[0].device_kind, _back_end())
    return (
        _source_stamps(),
        variables,
        machine,
        jax.__version__,
        jaxlib.__version__,
        jax.numpy.result_type(float),
    )


class _Pickler(pickle.Pickler):
    """Static values such as a `Substitution` equal only themselves, so a copy would fit nothing.

    Each is stored as its place among `originals`, and comes back as the next caller's own.
    """

    def __init__(self, file: io.BytesIO, originals: list) -> None:
        super().__init__(file)
        self.places = {id(original): place for place, original in enumerate(originals)}

    def persistent_id(self, value: object) -> int | None:
        return self.places.get(id(value))


class _Unpickler(pickle.Unpickler):
    def __init__(self, content: bytes, originals: list) -> None:
        super().__init__(io.BytesIO(content))
        self.originals = originals

    def persistent_load(self, place: int) -> object:
        return self.originals[place]


def _load(
    path: Path, devices: list, arguments: tuple, originals: list
) -> jax.stages.Compiled | None:
    try:
        code, inputs, outputs = _Unpickler(path.read_bytes(), originals).load()
        if inputs != jax.tree.structure((arguments, {})):
            return None
        if register := registrars.get(_back_end()):
            register()
        if b"lapack" in code:  # JAX loads it on first lowering a call
            jax.jit(jax.numpy.linalg.eigh).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
        loaded = serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=devices
        )
        path.touch()
    except Exception:  # absent or damaged, it is compiled again
        return None
    return loaded


def _store(path: Path, compiled: jax.stages.Compiled, originals: list) -> None:
    with contextlib.suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        _Pickler(content := io.BytesIO(), originals).dump(serialize_executable.serialize(compiled))
        keep(path, content.getvalue())


def keep(path: Path, content: bytes) -> None:
    """Write a file of the folder whole, if possible, and drop the oldest beyond its limit."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        partial.write_bytes(content)
        partial.replace(path)
        total = 0
        for kept in sorted(path.parent.iterdir(), key=lambda p: -p.stat().st_mtime):
            if (total := total + kept.stat().st_size) > _MOST_BYTES:
                kept.unlink()


class _OpaqueError(Exception):
    """Code from outside the package, or a closure: nothing says when it has changed."""


def _described(value: Any, originals: list) -> Any:
    """Return plain data that settle what a function, or a static value, does.

    The values within it that are compared by identity are added to `originals`.
    """
    if value is None or isinstance(value, str | bytes | int | float):
        return value
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).digest()
    if isinstance(value, tuple | list):
        return type(value).__name__, *(_described(item, originals) for item in value)
    if isinstance(value, frozenset):
        return sorted(_described(item, originals) for item in value)
    if isinstance(value, dict):
        return _described(tuple(value.items()), originals)
    if isinstance(value, functools.partial):
        return _described((value.func, value.args, value.keywords), originals)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described((value.node_data(), value.children()), originals)
    is_code = isinstance(value, types.FunctionType | type)
    code = value if is_code else type(value)
    if (
        code.__module__.partition(".")[0] in ("jaxphylo", "builtins")
        and "<" not in code.__qualname__
    ):
        if is_code:
            return code.__module__, code.__qualname__
        if dataclasses.is_dataclass(value):
            originals += [value] * (code.__eq__ is object.__eq__)
            fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
            return _described((code, fields), originals)
    raise _OpaqueError


def _digest(originals: list, *values: PyTree) -> str | None:
    try:
        return hashlib.sha256(repr(_described(values, originals)).encode()).hexdigest()
    except _OpaqueError:
        return None


def _remembered(name: str, program: Any) -> Any:
    if len(_recent) == _MOST_RECENT:
        del _recent[next(iter(_recent))]
    return _recent.setdefault(name, program)


class Program:
    """Like `jax.jit(wrap(function))`, where `wrap` depends on nothing but the devices.

    `is_glue` says that native kernels do nearly all the work, if there are any. What lies between
    them is then not optimised, and compiles in a third of the time.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        wrap: Callable[[Callable[..., PyTree]], Callable[..., PyTree]] | None = None,
        devices: list | None = None,
        is_glue: bool = False,
        **options: Any,
    ) -> None:
        self._level = 3 if _back_end() != "native" else 0 if is_glue else 1
        self._originals: list = []
        self._name = _digest(self._originals, function, wrap is None, self._level)
        self._function, self._options = wrap(function) if wrap else function, options
        self._devices = devices or jax.local_devices()[:1]
        self._compiled: dict[Any, Any] = {}

    def _jit(self, function: Callable[..., PyTree]) -> jax.stages.Wrapped:
        quick = _quick_options(self._level) if jax.default_backend() == "cpu" else None
        return jax.jit(function, compiler_options=quick, **self._options)

    @functools.cached_property
    def _jitted(self) -> jax.stages.Wrapped:
        return self._jit(self._function)

    def _compile_afresh(self, arguments: tuple) -> jax.stages.Compiled:
        """What comes out of JAX's cache cannot be stored again, so this stays out of it."""

        def kept_by_name(*arguments: PyTree) -> PyTree:  # JAX's key includes this name
            return self._function(*arguments)

        before = jax.config.values[_THRESHOLD]
        jax.config.update(_THRESHOLD, float("inf"))
        try:
            return self._jit(kept_by_name).lower(*arguments).compile()
        finally:
            jax.config.update(_THRESHOLD, before)

    def _kept(self, form: tuple, arguments: tuple) -> Any:
        originals, place = list(self._originals), (repr(self._devices), repr(_surroundings()))
        name = self._name and _digest(originals, self._name, form, place)
        if name is None or jax.process_count() > 1:
            return self._jitted
        if folder is None:
            return _remembered(name, _recent.pop(name, None) or self._jitted)
        compiled = _recent.pop(path := str(folder / name), None)
        if compiled is None or compiled.in_tree != jax.tree.structure((arguments, {})):
            compiled = _load(folder / name, self._devices, arguments, originals)
        if compiled is None:
            _store(folder / name, compiled := self._compile_afresh(arguments), originals)
        return _remembered(path, compiled)

    def _for(self, arguments: tuple) -> Callable[..., PyTree]:
        leaves, structure = jax.tree.flatten(arguments)
        form = (structure, tuple([(leaf.shape, leaf.dtype.str) for leaf in leaves]))
        if form not in self._compiled:
            self._compiled[form] = self._kept(form, arguments)
        return self._compiled[form]

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self._for(arguments)(*arguments)

    def with_fixed(self, first: PyTree) -> Callable[..., PyTree]:
        """Return it as a function of the other arguments, whose shapes must never change.

        That spares short calls most of their cost, which is in looking at the arguments.
        """
        first, chosen = jax.device_put(first), list[Callable[..., PyTree]]()

        def call(*others: PyTree) -> PyTree:
            chosen[:] = chosen or [self._for((first, *others))]
            return chosen[0](first, *others)

        return call
