"""Settling a run's settings: what was asked, what a checkpoint holds, and the defaults."""

import math

import jax
import numpy as np

from jaxphylo import kernels
from jaxphylo.characters.matrix import Matrix
from jaxphylo.kernels.cuda.demands import spans_of
from jaxphylo.patterns.shares import rough_sizes
from jaxphylo.runtime.errors import InputError, option
from jaxphylo.runtime.layout import spare_bytes
from jaxphylo.runtime.types import Json

DEFAULT_RUNGS, DEFAULT_RUNS = 4, 4
# Runs without this setting were begun by a release that misread some tip dates and MrBayes files.
# They carry on as they began, since samples of two posteriors must not be mixed.
READING_RULES = {"reading_rules": 2}
_ACCELERATOR_CHAINS, _CHAINS_PER_MULTIPROCESSOR = 256, 3


def _accelerator_chains(data: Matrix | None) -> int:
    """Return as many as a GPU runs at once and holds: with more, each generation takes longer.

    A long alignment's chains take many blocks each, so few of them fill the device.
    """
    cores, step = getattr(jax.devices()[0], "core_count", 0), DEFAULT_RUNGS * DEFAULT_RUNS
    chains = _CHAINS_PER_MULTIPROCESSOR * cores or _ACCELERATOR_CHAINS
    if data is not None:
        patterns, node_cost = rough_sizes(data)
        # A node's bytes are fewer than its multiply-adds, even in float64.
        room = int(spare_bytes() // (2 * node_cost * len(data.taxa)))
        chains = min(chains // spans_of(kernels.default().padded_sites(patterns)), room)
    return max(chains // step, 1) * step


def layout(
    chains: int | None,
    rungs: int | None,
    runs: int | None,
    local_only: bool,
    data: Matrix | None = None,
) -> dict[str, int]:
    """Return the number of chains, the most in a ladder, and the number of independent runs."""
    if local_only and rungs not in (None, 1):
        raise InputError(
            f"{option('--moves local')} is unheated; for LOCAL with heating write "
            f"{option('--moves local:1')}"
        )
    most = rungs or (1 if local_only else DEFAULT_RUNGS)
    if chains is None:
        per_device = most if jax.default_backend() == "cpu" else _accelerator_chains(data)
        least = max(runs or DEFAULT_RUNS, 8 // most)
        chains = most * max(least, per_device * jax.device_count() // most)
    if rungs is None:
        most = max(min(most, chains // (runs or 2)), 1)
    ladders = -(-chains // most)
    if most > chains or (runs or 1) > ladders:
        raise InputError(
            f"{chains} chains cannot make {runs or 1} runs of {most} temperatures; give more"
            " chains, or fewer runs or temperatures"
        )
    default_runs = (
        DEFAULT_RUNS
        if ladders % DEFAULT_RUNS == 0 or ladders > 8
        else min(ladders, 2 + ladders % 2)
    )
    return {"chains": chains, "temperatures": most, "runs": runs or default_runs}


def sampling_interval(settings: Json, cycle: int) -> int:
    """LOCAL alone moves so little in a cycle that writing each would cost a tenth of the time."""
    interval = 100 * -(-cycle // 100)
    is_long = (settings["generations"] or math.inf) >= 20_000
    return interval * (-(-500 // interval) if settings["moves"] == "local" and is_long else 1)


def ladder_sizes(chains: int, most: int) -> np.ndarray:
    """Return how many chains each ladder gets, when none may have more than `most`."""
    return even_parts(chains, -(-chains // most))


def even_parts(count: int, parts: int) -> np.ndarray:
    """Return the sizes of so many parts of `count`, which differ by 1 at most."""
    return count // parts + (np.arange(parts) < count % parts)


def heating_is_tuned(chains: int | None, temperatures: int | None) -> bool:
    """Chains that were asked for are all kept moving, and an accelerator moves them at no cost."""
    return not (chains or temperatures) and jax.default_backend() == "cpu"
