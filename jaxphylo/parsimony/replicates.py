"""Running many search replicates side by side, on every device."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxphylo import kernels
from jaxphylo.kernels import Backend
from jaxphylo.parsimony.climb import (
    NO_VARIANT,
    TAXA_FOR_SECTORS,
    Criterion,
    Phase,
    Replicate,
    Variant,
)
from jaxphylo.runtime import devices
from jaxphylo.runtime.types import PyTree

CLIMB = Phase(1, 0, 2)
# A round on a large tree: the parsimony ratchet (Nixon 1999), drift, then sectors (Goloboff 1999).
WITH_SECTORS = (Phase(0.75, 0, 0.7), Phase(1, 0.45, 1.5), Phase(1, 0.3, 1.5), Phase(1, 0, 1, 2))
# A smaller tree does better with drift alone, from hot to cold.
COOLING = (*(Phase(1, drift, 1.4) for drift in (1.3, 0.9, 0.6, 0.35)), Phase(1, 0, 1))
_PATIENCE = {WITH_SECTORS: 24, COOLING: 8}
_PER_CPU_DEVICE, _PER_ACCELERATOR = 4, 64


def _advance_one(criterion: Criterion, k: Backend, phases: Phase, item: PyTree) -> Replicate:
    state, words, is_fresh, variant = item
    key = jax.random.wrap_key_data(words, impl="threefry2x32")

    def start() -> Replicate:
        mate = criterion.start(k, key, variant)
        return Replicate(mate, mate, jnp.full_like(state.best_score, jnp.inf))

    def run(state: Replicate, row: tuple[Array, Phase]) -> tuple[Replicate, None]:
        return criterion.run_phase(k, state, jax.random.fold_in(key, row[0]), variant, row[1]), None

    state = jax.lax.cond(is_fresh, start, lambda: state)
    return jax.lax.scan(run, state, (jnp.arange(jnp.size(phases.kept)), phases))[0]


def _advance_share(criterion: Criterion, k: Backend, items: PyTree, phases: Phase) -> Replicate:
    """A CPU takes them one at a time, and so can skip what one does not need."""
    group = 1 if jax.default_backend() == "cpu" else _PER_ACCELERATOR
    return kernels.map_in_groups(
        functools.partial(_advance_one, criterion, k, phases), items, group
    )


class Replicates:
    """A replicate's random numbers depend on the seed, its number and its round alone."""

    def __init__(self, criterion: Criterion, seed: int) -> None:
        self.criterion, self.seed = criterion, seed
        self.round = WITH_SECTORS if len(criterion.treated.states) >= TAXA_FOR_SECTORS else COOLING
        self.patience = _PATIENCE[self.round]  # rounds without a better tree that end one, at first
        share = functools.partial(_advance_share, criterion)
        self.spread = devices.Spread(functools.partial(kernels.run, share))
        each = _PER_CPU_DEVICE if jax.default_backend() == "cpu" else _PER_ACCELERATOR
        self.count = each * self.spread.count
        self.numbers, self.rounds = np.arange(self.count), np.zeros(self.count, int)
        mates = np.zeros((self.count, 4 * len(criterion.treated.states) - 6), np.int32)
        self.state: Any = Replicate(mates, mates, np.full(self.count, np.inf))  # type: ignore[arg-type]

    def restart(self, finished: np.ndarray, mates: np.ndarray | None = None) -> None:
        """They start from random additions, unless trees are given for all."""
        self.numbers[finished] = self.numbers.max() + 1 + np.arange(finished.sum())
        self.rounds[finished] = mates is not None
        if mates is not None:
            self.state = Replicate(mates, mates, np.full(self.count, np.inf))  # type: ignore[arg-type]

    def arguments(self, phases: tuple[Phase, ...], variants: Variant | None) -> tuple:
        pairs = zip(self.numbers.tolist(), self.rounds.tolist(), strict=True)
        words = np.array(
            [np.random.SeedSequence([self.seed, *pair]).generate_state(2) for pair in pairs]
        )
        variants = variants or jax.tree.map(lambda x: np.tile(x, (self.count, 1)), NO_VARIANT)
        # Padding to one length keeps to one compiled program.
        table = np.array([*phases, *[Phase(1, 0, 0)] * (len(self.round) - len(phases))], float)
        return (self.state, words, self.rounds == 0, variants), Phase(*table.T)

    def advance(self, phases: tuple[Phase, ...] = (), variants: Variant | None = None) -> None:
        self.state = self.spread(*self.arguments(phases or self.round, variants))
        self.rounds += 1
