"""A command's result files, and its P.json."""

import collections
import dataclasses
import json
import math
import platform
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

import jaxphylo
from jaxphylo import kernels
from jaxphylo.cli import runtime
from jaxphylo.cli.options import Output
from jaxphylo.cli.terminal import say
from jaxphylo.io.files import claim, locked, write_text
from jaxphylo.io.spelling import table_row
from jaxphylo.io.stored_models import FORMAT_VERSION
from jaxphylo.runtime import devices
from jaxphylo.runtime.errors import listing
from jaxphylo.runtime.types import Json

MODELS, PARTS, SCHEME = ".models.tsv", ".parts.nwk", ".scheme.nex"


def plain(value: object) -> Any:
    """Return JSON's own types. It has no NaN or infinity, so those become null."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def settings_of(arguments: Json) -> Json:
    """Flatten a command's arguments, as `locals()` gives them on its first line."""
    settings: Json = {}
    for name, value in arguments.items():
        settings |= vars(value) if dataclasses.is_dataclass(value) else {name: value}
    return settings


def model_table(tables: Json) -> Iterator[str]:
    """Spell the candidates of --model auto."""
    yield table_row(["part", *next(iter(tables.values()))[0]._fields])
    yield from (table_row([part, *row]) for part, rows in tables.items() for row in rows)


def record(command: str, settings: Json, results: Json) -> str:
    versions = {
        "jaxphylo": jaxphylo.__version__,
        "jax": jax.__version__,
        "jaxlib": jaxlib.__version__,
    }
    whole = {"format_version": FORMAT_VERSION, "command": command, **results}
    whole |= {
        "seed": results.get("seed"),
        "settings": settings | results.get("settings", {}),
        "versions": versions | {"python": platform.python_version()},
        "device": jax.devices()[0].device_kind,
        "device_count": jax.device_count(),
        "backend": kernels.name(),
    }
    return json.dumps(plain(whole), indent=1) + "\n"


def hold(prefix: str) -> None:
    """Keep other runs from these results until the command ends."""
    runtime.held.enter_context(locked(prefix))


class Results:
    """Claims the files at once, so that a clash shows before any work. Only the leader writes."""

    def __init__(
        self, output: Output, patterns: Sequence[str], inputs: Sequence[str | None] = ()
    ) -> None:
        hold(output.out)
        self.prefix, self.written = output.out, list[str]()
        self.replaced = claim(
            output.out, (".json", *patterns), output.force, list(filter(None, inputs))
        )
        devices.wait_for_all()

    def write(self, suffix: str, pieces: Iterable[str]) -> None:
        if devices.is_leader():
            write_text(self.prefix + suffix, pieces)
            self.written.append(self.prefix + suffix)
        else:
            collections.deque(pieces, maxlen=0)  # making them may take every process

    def keep(self, suffixes: Sequence[str]) -> list[str]:
        """Spare these earlier results, which `finish` would remove. Return those that exist."""
        kept = [p for suffix in suffixes if (p := Path(self.prefix + suffix)) in self.replaced]
        self.replaced = [path for path in self.replaced if path not in kept]
        return list(map(str, kept))

    def write_models(self, tables: Json) -> None:
        if tables:
            self.write(MODELS, model_table(tables))

    def finish(self, command: str, settings: Json, results: Json) -> None:
        self.write(".json", record(command, settings, results))
        for stale in (
            set(self.replaced) - set(map(Path, self.written)) if devices.is_leader() else ()
        ):
            stale.unlink(missing_ok=True)
        say(f"wrote {listing(list(dict.fromkeys(self.written)))}")


def show(text: str) -> None:
    """Print a result."""
    if devices.is_leader():
        print(text, flush=True)
