"""Checkpoints: a NumPy archive of the chains, with a JSON header. No pickle.

Parameters and step sizes are stored by name, so they outlast a change in how moves are laid out.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from jaxtyping import Array

from jaxphylo.dating.time_prior import DatedTree
from jaxphylo.io.checkpoints import Archive, read_archive, unless_damaged, write_archive
from jaxphylo.kernels.inputs import Quadratic
from jaxphylo.mcmc.coupling import CoupledChains
from jaxphylo.mcmc.split_weights import SplitWeights
from jaxphylo.mcmc.tuning import Tally, Tuning
from jaxphylo.models.model import free_parameters
from jaxphylo.models.stacked import StackedModel
from jaxphylo.posterior.history import History
from jaxphylo.posterior.site_classes import unknown_classes
from jaxphylo.posterior.state import State
from jaxphylo.runs.migration import from_version_1
from jaxphylo.runs.move_schedule import MoveSchedule
from jaxphylo.runs.parallel_chains import ParallelChains
from jaxphylo.runs.settings import READING_RULES
from jaxphylo.runtime.arrays import AnyArray
from jaxphylo.runtime.types import Json
from jaxphylo.trees.half_edges import HalfEdges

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
_QUADRATIC = ("quadratic_centre", "quadratic_slope", "quadratic_curvature")
_SCHEDULE = ("factors", "parameter_factor", "heat_every", "is_climbing", "costs")


@dataclasses.dataclass
class Checkpoint:
    """All that a run needs to carry on as if it had never stopped."""

    settings: Json
    ladders: CoupledChains
    tuning: Tuning
    tally: Tally  # since tuning ended; until then, since the last round
    tuned_by: int  # the generation at which tuning ends
    history: History
    learned_from: int = 0  # the clade table follows from this many of the trees seen
    generation: int = 0
    file_sizes: list[list[int]] = dataclasses.field(default_factory=list)
    schedule: MoveSchedule = dataclasses.field(default_factory=MoveSchedule)
    split_weights: SplitWeights = dataclasses.field(default_factory=SplitWeights.nowhere)
    quadratic: Quadratic | None = None


def is_of_earlier_rules(stored: Archive) -> bool:
    """Whether a release began the run that read some inputs otherwise; see `READING_RULES`."""
    return not READING_RULES.keys() <= stored.header["settings"].keys()


def _named_parameters(model: StackedModel) -> Iterator[tuple[str, Array]]:
    for group, members in zip(model.groups, model.members, strict=True):
        for name in (parameter.name for parameter in free_parameters(group)):
            for row, part in enumerate(members):
                yield f"part{part + 1}.{name}", group.parameters[name][:, :, row]
    if model.rates is not None:
        yield "part_rates", model.rates


def packed(state: Checkpoint, parallel: ParallelChains) -> tuple[Json, dict[str, AnyArray]]:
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
        "counters": [counter.name for counter in parallel.coupling.move.counters],
        "cycle": parallel.cycle,
        "effort": dict(zip(_SCHEDULE, dataclasses.astuple(state.schedule), strict=True)),
    }
    chains, rungs, _ = state.ladders
    records: dict[tuple[str, ...], tuple] = {
        ("cursor", "totals", "rungs"): (chains.cursor, chains.totals, rungs),
        _TREE: chains.edges,
        _TUNING: state.tuning,
        _TALLY: state.tally,
        _HISTORY: state.history,
        _SPLIT_WEIGHTS: state.split_weights,
        **({_DATES: chains.dates} if chains.dates else {}),
        **({("site_classes",): (chains.classes,)} if chains.classes is not None else {}),
        **({_QUADRATIC: state.quadratic} if state.quadratic else {}),
    }
    arrays = {
        key: x for keys, record in records.items() for key, x in zip(keys, record, strict=True)
    }
    return header, arrays | dict(_named_parameters(chains.model))


def save(path: str, state: Checkpoint, parallel: ParallelChains) -> None:
    """Write the run's state, in place of any earlier one."""
    write_archive(path, FORMAT_VERSION, *packed(state, parallel))


def read(path: str) -> Archive:
    """Open a run's checkpoint, of this release or of any earlier one."""
    stored = read_archive(path, FORMAT_VERSION)
    with unless_damaged(path):
        stored.header.update({name: stored.header[name] for name in _HEADER_FIELDS})
    return stored


def _model(arrays: Json, like: StackedModel) -> StackedModel:
    shape, groups = arrays["rungs"].shape, []
    for group, members in zip(like.groups, like.members, strict=True):
        values = {name: np.broadcast_to(x, shape + x.shape) for name, x in group.parameters.items()}
        for name in (parameter.name for parameter in free_parameters(group)):
            rows = [arrays[f"part{part + 1}.{name}"] for part in members]
            values[name] = np.stack(rows, axis=2).astype(values[name].dtype)
        groups.append(group.replace(**values))
    rates = None if like.rates is None else arrays["part_rates"].astype(like.rates.dtype)
    return dataclasses.replace(like, groups=tuple(groups), rates=rates)


def _restore(header: Json, arrays: Json, parallel: ParallelChains) -> Checkpoint:
    if header["format_version"] == 1:
        header, arrays = from_version_1(header, arrays, parallel.problem)
    places = defaultdict(list)
    for place, name in enumerate(header["counters"]):
        places[name].append(place)
    steps, counts = parallel.first_tuning().steps, parallel.blank_tally().counts
    for new, counter in enumerate(parallel.coupling.move.counters):
        if places[counter.name]:
            old = places[counter.name].pop(0)
            steps[:, new], counts[..., new] = arrays["steps"][:, old], arrays["counts"][..., old]
    mate, cursor, taxa = arrays["mate"], arrays["cursor"], len(parallel.problem.data.taxa)
    dates = parallel.problem.settled and DatedTree(*(arrays[key] for key in _DATES))
    classes, is_changed = None, header["cycle"] != parallel.cycle
    if parallel.target.class_spectra:
        classes = unknown_classes(parallel.target.observed, cursor.shape)
        if np.shape(arrays.get("site_classes", 0)) == classes.shape:
            classes = arrays["site_classes"]
        else:  # another back end pads the sites otherwise
            is_changed = True
    if is_changed and not dates:
        # It may resume within any sweep, and an inner branch suits all.
        cursor = (taxa + np.argmax(mate[..., taxa:] >= taxa, axis=-1)).astype(np.int32)
    model = _model(arrays, parallel.problem.stacked)
    edges = HalfEdges(mate, arrays["lengths"])
    chains = State(edges, cursor, model, arrays["totals"], dates=dates, classes=classes)
    settings, tuned_by, learned_from, generation, sizes = (header[key] for key in _HEADER_FIELDS)
    usual = dict(zip(_SCHEDULE, dataclasses.astuple(MoveSchedule()), strict=True))
    return Checkpoint(
        settings,
        CoupledChains(chains, arrays["rungs"]),
        Tuning(arrays["betas"], steps),
        Tally(counts, arrays["swaps"]),
        tuned_by,
        History(*(arrays[key] for key in _HISTORY)),
        learned_from,
        generation,
        sizes,
        MoveSchedule(*(usual | header["effort"]).values()),
        SplitWeights(*(arrays[key] for key in _SPLIT_WEIGHTS)),
        Quadratic(*(arrays[key] for key in _QUADRATIC)) if _QUADRATIC[0] in arrays else None,
    )


def restore(stored: Archive, parallel: ParallelChains) -> Checkpoint:
    """Return the stored state, laid out for the moves that this release makes."""
    with unless_damaged(stored.path):
        return _restore(stored.header, stored.arrays, parallel)
