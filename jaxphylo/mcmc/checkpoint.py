"""Checkpoints: a NumPy archive of the chains, with a JSON header. No pickle."""

import dataclasses
import json
import zipfile
from typing import Any

import numpy as np

from jaxphylo.errors import InputError
from jaxphylo.io.files import replacing
from jaxphylo.mcmc.clades import Seen
from jaxphylo.mcmc.engine import Ladders, Tuning
from jaxphylo.mcmc.sweeps import Chain
from jaxphylo.trees.wiring import Wiring

FORMAT_VERSION = 1
SUFFIX = ".ckpt"


@dataclasses.dataclass
class Checkpoint:
    settings: dict[str, Any]
    ladders: Ladders
    tuning: Tuning
    # Since tuning ended; until then, since the last round.
    counts: np.ndarray
    swaps: np.ndarray
    tuned_by: int  # the generation at which tuning ends
    seen: Seen
    learned_from: int = 0  # the clade table follows from this many of the trees seen
    generation: int = 0
    file_sizes: list[list[int]] = dataclasses.field(default_factory=list)


_HEADER_FIELDS = ("settings", "tuned_by", "learned_from", "generation", "file_sizes")


def save(path: str, state: Checkpoint) -> None:
    header = {"format_version": FORMAT_VERSION} | {
        name: getattr(state, name) for name in _HEADER_FIELDS
    }
    (wiring, cursor, logs, totals), rungs = state.ladders
    arrays: dict[str, Any] = {"cursor": cursor, "logs": logs, "totals": totals, "rungs": rungs}
    arrays |= {**wiring._asdict(), "counts": state.counts, "swaps": state.swaps}
    arrays |= {"betas": state.tuning.betas, "steps": state.tuning.steps}
    arrays |= {f"seen_{name}": array for name, array in state.seen._asdict().items()}
    with replacing(path) as file:
        np.savez(file, header=json.dumps(header), **arrays)


def load(path: str) -> Checkpoint:
    try:
        with open(path, "rb") as file, np.load(file) as stored:
            header = json.loads(str(stored["header"]))
            version = header["format_version"]
            if version <= FORMAT_VERSION:
                wiring = Wiring(stored["mate"], stored["lengths"])
                chains = Chain(wiring, stored["cursor"], stored["logs"], stored["totals"])
                return Checkpoint(
                    ladders=Ladders(chains, stored["rungs"]),
                    tuning=Tuning(stored["betas"], stored["steps"]),
                    counts=stored["counts"],
                    swaps=stored["swaps"],
                    seen=Seen(*(stored[f"seen_{name}"] for name in Seen._fields)),
                    **{name: header[name] for name in _HEADER_FIELDS},
                )
    except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
        raise InputError(f"{path} is damaged, or is not a jaxphylo checkpoint") from None
    raise InputError(f"{path} has format version {version}; upgrade jaxphylo to read it")
