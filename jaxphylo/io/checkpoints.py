"""The archive in which all long work keeps its checkpoint, and the checks on resuming from one.

It is a NumPy archive of named arrays, with a JSON header that holds a `format_version` and the
work's settings. Nothing is pickled, so opening one runs no code.
"""

import contextlib
import hashlib
import json
import zipfile
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxphylo.io.files import replacing
from jaxphylo.models.model import AnyModel, submodels
from jaxphylo.models.model_files import read_definitions
from jaxphylo.models.process import process_of
from jaxphylo.models.terms import MODEL_FILE, file_of, named_spellings
from jaxphylo.runtime import devices
from jaxphylo.runtime.errors import InputError
from jaxphylo.runtime.types import Json


class Archive(NamedTuple):
    """A checkpoint as it was read from `path`."""

    path: str
    header: Json
    arrays: dict[str, np.ndarray]


def write_archive(path: str, version: int, header: Json, arrays: Mapping[str, ArrayLike]) -> None:
    """Replace the file in one step, so that a crash leaves the earlier checkpoint whole."""
    if devices.is_leader():
        text = json.dumps(header | {"format_version": version})
        with replacing(path) as file:
            np.savez(file, header=text, **jax.device_get(dict(arrays)))


@contextlib.contextmanager
def unless_damaged(path: str) -> Iterator[None]:
    """Blame the checkpoint for whatever is missing or misshapen as it is unpacked."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, KeyError, IndexError, EOFError, TypeError, zipfile.BadZipFile):
        raise InputError(
            f"cannot resume: {path} is damaged, or is not a jaxphylo checkpoint of this kind"
        ) from None


def read_archive(path: str, newest_version: int) -> Archive:
    """Open a checkpoint of any format version up to `newest_version`."""
    with unless_damaged(path), open(path, "rb") as file, np.load(file) as archive:
        header = json.loads(str(archive["header"]))
        if (version := header["format_version"]) > newest_version:
            raise InputError(f"{path} has format version {version}; upgrade jaxphylo to read it")
        return Archive(path, header | {"settings": header["settings"]}, dict(archive))


def without_names(spelling: str) -> list[str]:
    """The parts' names have no bearing on a model, and its digest holds their characters."""
    return [text for _, text in named_spellings(spelling)]


def merged(asked: Json, stored: Json, path: str) -> Json:
    """A resumed run takes what was left unsaid from its checkpoint, and refuses any change."""
    for name, value in asked.items():
        if name == "model" and without_names(value or "") == without_names(stored[name] or ""):
            continue
        if name == "lengths" and name not in stored:  # an earlier release offered no choice
            stored[name] = "proportional" if not stored.get("commands") else value
        if value is not None and value != stored.get(name):
            is_long = name in (
                "data",
                "parameters",
                "dating",
                "commands",
                "starting_trees",
                "fixed_tree",
            )
            detail = "" if is_long else f" ({stored.get(name)!r}, not {value!r})"
            raise InputError(
                f"cannot resume: {path} was made with other {name.replace('_', ' ')}{detail}"
            )
    stored |= dict.fromkeys(asked.keys() - stored.keys())  # an earlier release had fewer settings
    return stored


def model_digest(model: AnyModel) -> str:
    """Return a hash of a model's starting values and of its parts' characters."""
    leaves = [np.asarray(leaf, float).round(5).tolist() for leaf in jax.tree.leaves(model)]
    for part in submodels(model):  # these may come from files, which may have changed
        if part.family == "PAML":
            leaves.append(np.asarray(process_of(part, 20).rate_matrix[0], float).round(4).tolist())
    for part in submodels(model):
        if part.site_frequencies:
            leaves.append(part.site_frequencies.digest)
        if path := file_of(part.spelling, MODEL_FILE):
            leaves.append([own.value for own in read_definitions(path).values()])
    return hashlib.sha256(repr((leaves, getattr(model, "characters", None))).encode()).hexdigest()
