"""How far a likelihood search has come, and its checkpoint: a NumPy archive with a JSON header."""

import dataclasses
import os
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from jaxphylo.characters.matrix import Matrix, fingerprint
from jaxphylo.io.checkpoints import (
    merged,
    model_digest,
    read_archive,
    unless_damaged,
    write_archive,
)
from jaxphylo.io.source import PathLike
from jaxphylo.models.model import AnyModel, PartitionedModel, submodels, with_submodels
from jaxphylo.models.sharing import sharing_of
from jaxphylo.posterior.starting_trees import digest_of
from jaxphylo.runtime.types import Json
from jaxphylo.trees.constraints import ResolvedConstraints
from jaxphylo.trees.half_edges import HalfEdges

FORMAT_VERSION = 1
SUFFIX = ".search.ckpt"


class Start(NamedTuple):
    """One independent start of a search: its best tree so far, and when that last improved."""

    edges: HalfEdges
    log_likelihood: float
    rounds: int
    last_gain: int  # the round
    at_last_gain: float


@dataclasses.dataclass
class Progress:
    """A search's starts and bootstrap trees so far. Without a `path` nothing is saved."""

    path: PathLike | None
    settings: Json
    model: AnyModel | None = None  # once it has been fitted
    starts: list[Start] = dataclasses.field(default_factory=list)
    bootstraps: list[HalfEdges] = dataclasses.field(default_factory=list)
    guide: HalfEdges | None = None  # under a profile mixture, the tree on which it was fitted

    def save(self) -> None:
        """Write the checkpoint, once the model has been fitted."""
        if self.path is None or self.model is None:
            return
        header = {"settings": self.settings, "starts": [start[1:] for start in self.starts]}
        graphs = [*(start.edges for start in self.starts), *self.bootstraps]
        arrays: Json = {
            "mate": [w.mate for w in graphs],
            "lengths": [w.lengths for w in graphs],
        }
        if self.guide:
            arrays |= {"guide.mate": self.guide.mate, "guide.lengths": self.guide.lengths}
        for number, part in enumerate(submodels(self.model), 1):
            arrays |= {f"part{number}.{name}": value for name, value in part.parameters.items()}
        if isinstance(self.model, PartitionedModel):
            arrays["part_rates"] = self.model.rates
        write_archive(os.fspath(self.path), FORMAT_VERSION, header, arrays)


def settings_of(
    data: Matrix,
    model: AnyModel,
    constraints: ResolvedConstraints,
    seed: int | None,
    given: Sequence[HalfEdges],
) -> Json:
    """Return all that must be the same when a search resumes."""
    return {
        "data": fingerprint(data),
        "model": model.spelling,
        "parameters": model_digest(model),
        "constraints": [list(map(list, constraint)) for constraint in constraints],
        "seed": seed,
        "lengths": sharing_of(model),
        "starting_trees": digest_of(given),
    }


def read_progress(path: PathLike | None, asked: Json, model: AnyModel) -> Progress | None:
    """Return None if there is no such file."""
    if path is None or not os.path.exists(path):
        return None
    _, header, arrays = read_archive(os.fspath(path), FORMAT_VERSION)
    with unless_damaged(os.fspath(path)):
        settings = merged(asked, header["settings"], os.fspath(path))
        parts = [
            part.replace(**{name: arrays[f"part{number}.{name}"] for name in part.parameters})
            for number, part in enumerate(submodels(model), 1)
        ]
        fitted = with_submodels(model, parts)
        if isinstance(fitted, PartitionedModel):
            fitted = dataclasses.replace(fitted, rates=jnp.asarray(arrays["part_rates"]))
        graphs = list(map(HalfEdges, arrays["mate"], arrays["lengths"]))
        starts = [
            Start(edges, *rest) for edges, rest in zip(graphs, header["starts"], strict=False)
        ]
        guide: list = [arrays[name] for name in ("guide.mate", "guide.lengths") if name in arrays]
    own = HalfEdges(*guide) if guide else None
    return Progress(path, settings, fitted, starts, graphs[len(starts) :], own)
