"""Checkpoints: a NumPy archive of the chains, with a JSON header. No pickle.

Parameters and step sizes are stored by name, so they outlast a change in how moves are laid out.
"""

import dataclasses
import json
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxphylo.analysis.aim import Aim
from jaxphylo.analysis.effort import Effort
from jaxphylo.analysis.fleet import Fleet
from jaxphylo.analysis.migration import from_version_1
from jaxphylo.analysis.seen import Seen
from jaxphylo.analysis.settings import READING_RULES
from jaxphylo.dating.timing import Dates
from jaxphylo.io.files import replacing
from jaxphylo.mcmc.chain import Chain
from jaxphylo.mcmc.ladder import Rungs
from jaxphylo.mcmc.tuning import Tally, Tuning
from jaxphylo.models.model import free_parameters
from jaxphylo.models.stacked import StackedModel
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.wiring import Wiring

FORMAT_VERSION = 2
SUFFIX = ".ckpt"
_HEADER_FIELDS = ("settings", "tuned_by", "learned_from", "generation", "file_sizes")


@dataclasses.dataclass
class Checkpoint:
    settings: dict[str, Any]
    ladders: Rungs
    tuning: Tuning
    tally: Tally  # since tuning ended; until then, since the last round
    tuned_by: int  # the generation at which tuning ends
    seen: Seen
    learned_from: int = 0  # the clade table follows from this many of the trees seen
    generation: int = 0
    file_sizes: list[list[int]] = dataclasses.field(default_factory=list)
    effort: Effort = dataclasses.field(default_factory=Effort)
    aim: Aim = dataclasses.field(default_factory=Aim.nowhere)


class Stored(NamedTuple):
    path: str
    header: dict[str, Any]
    arrays: dict[str, Any]

    @property
    def is_of_earlier_rules(self) -> bool:
        return not READING_RULES.keys() <= self.header["settings"].keys()


def _named_parameters(model: StackedModel) -> Iterator[tuple[str, Any]]:
    for group, members in zip(model.groups, model.members, strict=True):
        for name in (parameter.name for parameter in free_parameters(group)):
            for row, part in enumerate(members):
                yield f"part{part + 1}.{name}", group.parameters[name][:, :, row]
    if model.rates is not None:
        yield "part_rates", model.rates


def save(path: str, state: Checkpoint, fleet: Fleet) -> None:
    header = {name: getattr(state, name) for name in _HEADER_FIELDS}
    counters = [counter.name for counter in fleet.ladder.move.counters]
    header |= {"format_version": FORMAT_VERSION, "counters": counters, "cycle": fleet.cycle}
    header["effort"] = dataclasses.asdict(state.effort)
    chains, rungs, _ = state.ladders
    arrays: dict[str, Any] = {"cursor": chains.cursor, "totals": chains.totals, "rungs": rungs}
    arrays |= chains.wiring._asdict() | state.tuning._asdict() | state.tally._asdict()
    if chains.dates is not None:
        arrays |= {f"dated_{name}": array for name, array in chains.dates._asdict().items()}
    arrays |= dict(_named_parameters(chains.model))
    arrays |= {f"seen_{name}": array for name, array in state.seen._asdict().items()}
    arrays |= {f"aim_{name}": array for name, array in state.aim._asdict().items()}
    with replacing(path) as file:
        np.savez(file, header=json.dumps(header), **arrays)


def _damaged(path: str) -> InputError:
    return InputError(f"{path} is damaged, or is not a jaxphylo checkpoint")


def read(path: str) -> Stored:
    try:
        with open(path, "rb") as file, np.load(file) as archive:
            header = json.loads(str(archive["header"]))
            if (version := header["format_version"]) <= FORMAT_VERSION:
                header |= {name: header[name] for name in _HEADER_FIELDS}
                return Stored(path, header, dict(archive))
    except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
        raise _damaged(path) from None
    raise InputError(f"{path} has format version {version}; upgrade jaxphylo to read it")


def _model(arrays: dict[str, Any], like: StackedModel) -> StackedModel:
    shape, groups = arrays["rungs"].shape, []
    for group, members in zip(like.groups, like.members, strict=True):
        values = {name: np.broadcast_to(x, shape + x.shape) for name, x in group.parameters.items()}
        for name in (parameter.name for parameter in free_parameters(group)):
            rows = [arrays[f"part{part + 1}.{name}"] for part in members]
            values[name] = np.stack(rows, axis=2).astype(values[name].dtype)
        groups.append(group.replace(**values))
    rates = None if like.rates is None else arrays["part_rates"].astype(like.rates.dtype)
    return dataclasses.replace(like, groups=tuple(groups), rates=rates)


def _restore(header: dict[str, Any], arrays: dict[str, Any], fleet: Fleet) -> Checkpoint:
    if header["format_version"] == 1:
        header, arrays = from_version_1(header, arrays, fleet.problem)
    places = defaultdict(list)
    for place, name in enumerate(header["counters"]):
        places[name].append(place)
    steps, counts = fleet.first_tuning().steps, fleet.blank_tally().counts
    for new, counter in enumerate(fleet.ladder.move.counters):
        if places[counter.name]:
            old = places[counter.name].pop(0)
            steps[:, new], counts[..., new] = arrays["steps"][:, old], arrays["counts"][..., old]
    mate, cursor, taxa = arrays["mate"], arrays["cursor"], len(fleet.problem.data.taxa)
    dates = fleet.problem.settled and Dates(*(arrays[f"dated_{name}"] for name in Dates._fields))
    if header["cycle"] != fleet.cycle and not dates:
        # It may resume within any sweep, and an inner branch suits all.
        cursor = (taxa + np.argmax(mate[..., taxa:] >= taxa, axis=-1)).astype(np.int32)
    model = _model(arrays, fleet.problem.stacked)
    chains = Chain(Wiring(mate, arrays["lengths"]), cursor, model, arrays["totals"], dates=dates)
    return Checkpoint(
        ladders=Rungs(chains, arrays["rungs"]),
        tuning=Tuning(arrays["betas"], steps),
        tally=Tally(counts, arrays["swaps"]),
        seen=Seen(*(arrays[f"seen_{name}"] for name in Seen._fields)),
        effort=Effort(**header["effort"]),
        aim=Aim(*(arrays[f"aim_{name}"] for name in Aim._fields)),
        **{name: header[name] for name in _HEADER_FIELDS},
    )


def restore(stored: Stored, fleet: Fleet) -> Checkpoint:
    try:
        return _restore(stored.header, stored.arrays, fleet)
    except (ValueError, KeyError, IndexError, TypeError):
        raise _damaged(stored.path) from None
