"""Checkpoints: a NumPy archive of the chains, with a JSON header. No pickle.

Parameters and step sizes are stored by name, so they outlast a change in how moves are laid out.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxphylo.dating.time_prior import Dates
from jaxphylo.io.checkpoints import Archive, read_archive, unless_damaged, write_archive
from jaxphylo.mcmc.coupling import Rungs
from jaxphylo.mcmc.split_weights import Aim
from jaxphylo.mcmc.tuning import Tally, Tuning
from jaxphylo.models.model import free_parameters
from jaxphylo.models.stacked import StackedModel
from jaxphylo.posterior.history import Seen
from jaxphylo.posterior.state import Chain
from jaxphylo.runs.migration import from_version_1
from jaxphylo.runs.move_schedule import Effort
from jaxphylo.runs.parallel_chains import Fleet
from jaxphylo.runs.settings import READING_RULES
from jaxphylo.runtime.types import Json
from jaxphylo.trees.half_edges import Wiring

FORMAT_VERSION = 2
SUFFIX = ".ckpt"
_HEADER_FIELDS = ("settings", "tuned_by", "learned_from", "generation", "file_sizes")
# The stored names of each record's fields, in their order. Renaming a field changes none of them.
_TREE = ("mate", "lengths")
_TUNING, _TALLY = ("betas", "steps"), ("counts", "swaps")
_DATES = ("dated_children", "dated_ages", "dated_logs", "dated_values")
_HISTORY = tuple(
    f"seen_{name}" for name in ("children", "lengths", "betas", "generations", "points", "ladders")
)
_SPLIT_WEIGHTS = ("aim_keys", "aim_weights")
_SCHEDULE = ("factors", "parameter_factor", "heat_every", "is_climbing", "costs")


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


def is_of_earlier_rules(stored: Archive) -> bool:
    """Whether a release began the run that read some inputs otherwise; see `READING_RULES`."""
    return not READING_RULES.keys() <= stored.header["settings"].keys()


def _named_parameters(model: StackedModel) -> Iterator[tuple[str, Any]]:
    for group, members in zip(model.groups, model.members, strict=True):
        for name in (parameter.name for parameter in free_parameters(group)):
            for row, part in enumerate(members):
                yield f"part{part + 1}.{name}", group.parameters[name][:, :, row]
    if model.rates is not None:
        yield "part_rates", model.rates


def packed(state: Checkpoint, fleet: Fleet) -> tuple[Json, dict[str, np.ndarray]]:
    """Return the header and the arrays from which `restore` makes the same state."""
    values = (
        state.settings,
        state.tuned_by,
        state.learned_from,
        state.generation,
        state.file_sizes,
    )
    header = dict(zip(_HEADER_FIELDS, values, strict=True)) | {
        "format_version": FORMAT_VERSION,
        "counters": [counter.name for counter in fleet.ladder.move.counters],
        "cycle": fleet.cycle,
        "effort": dict(zip(_SCHEDULE, dataclasses.astuple(state.effort), strict=True)),
    }
    chains, rungs, _ = state.ladders
    records: dict[tuple[str, ...], tuple] = {
        ("cursor", "totals", "rungs"): (chains.cursor, chains.totals, rungs),
        _TREE: chains.wiring,
        _TUNING: state.tuning,
        _TALLY: state.tally,
        _HISTORY: state.seen,
        _SPLIT_WEIGHTS: state.aim,
        **({_DATES: chains.dates} if chains.dates else {}),
    }
    arrays = {
        key: x for keys, record in records.items() for key, x in zip(keys, record, strict=True)
    }
    return header, arrays | dict(_named_parameters(chains.model))


def save(path: str, state: Checkpoint, fleet: Fleet) -> None:
    write_archive(path, FORMAT_VERSION, *packed(state, fleet))


def read(path: str) -> Archive:
    stored = read_archive(path, FORMAT_VERSION)
    with unless_damaged(path):
        stored.header.update({name: stored.header[name] for name in _HEADER_FIELDS})
    return stored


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
    dates = fleet.problem.settled and Dates(*(arrays[key] for key in _DATES))
    if header["cycle"] != fleet.cycle and not dates:
        # It may resume within any sweep, and an inner branch suits all.
        cursor = (taxa + np.argmax(mate[..., taxa:] >= taxa, axis=-1)).astype(np.int32)
    model = _model(arrays, fleet.problem.stacked)
    chains = Chain(Wiring(mate, arrays["lengths"]), cursor, model, arrays["totals"], dates=dates)
    settings, tuned_by, learned_from, generation, sizes = (header[key] for key in _HEADER_FIELDS)
    usual = dict(zip(_SCHEDULE, dataclasses.astuple(Effort()), strict=True))
    return Checkpoint(
        settings,
        Rungs(chains, arrays["rungs"]),
        Tuning(arrays["betas"], steps),
        Tally(counts, arrays["swaps"]),
        tuned_by,
        Seen(*(arrays[key] for key in _HISTORY)),
        learned_from,
        generation,
        sizes,
        Effort(*(usual | header["effort"]).values()),
        Aim(*(arrays[key] for key in _SPLIT_WEIGHTS)),
    )


def restore(stored: Archive, fleet: Fleet) -> Checkpoint:
    """Return the stored state, laid out for the moves that this release makes."""
    with unless_damaged(stored.path):
        return _restore(stored.header, stored.arrays, fleet)
