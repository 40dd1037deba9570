"""What each cell allows under a gap treatment, and what each change costs."""

import dataclasses

import numpy as np

from jaxphylo.characters.alphabets import GAP, KINDS, MISSING, SEQUENCE_STATES, STANDARD
from jaxphylo.characters.matrix import Matrix, active_weights, cells, observed_states, set_bits
from jaxphylo.patterns.blocks import BlockStack
from jaxphylo.runtime import caching
from jaxphylo.runtime.errors import InputError

TREATMENTS = ("inapplicable", "missing", "state")
ON_HIERARCHY = ("xform", "hsj")
GAP_STATE = 62  # the bit of the gap where it is a state like any other
UNORDERED, ORDERED, STEPS = range(3)


@dataclasses.dataclass(frozen=True, eq=False)
class Treated:
    """A matrix as parsimony sees it under one treatment of gaps (Brazeau et al. 2019)."""

    states: np.ndarray  # [taxa, characters]: masks of the applicable states that a tip allows
    gaps: np.ndarray  # [taxa, characters]: whether it may be inapplicable
    splittable: np.ndarray  # whether a character can have more than one region
    universe: np.ndarray  # the mask of each character's states
    types: np.ndarray
    weights: np.ndarray
    data: Matrix
    name: str | None
    # `treated_for` sets these.
    blocks: tuple[BlockStack, ...] = ()
    block_steps: dict[int, float] = dataclasses.field(default_factory=dict)  # by each member
    implied: np.ndarray | None = None  # each character's concavity, and a factor for its cost
    profiles: np.ndarray | None = None  # [characters, steps]

    @property
    def is_linear(self) -> bool:
        return self.implied is None and self.profiles is None

    @property
    def alone(self) -> np.ndarray:
        """Flag the characters that count, and not as part of a block."""
        return (self.weights > 0) & ~np.isin(np.arange(len(self.weights)), list(self.block_steps))

    def state_list(self, character: int | np.integer) -> list[int]:
        return set_bits(self.universe[character])

    def costs(self, character: int | np.integer) -> np.ndarray:
        """Return the step matrix over `state_list`. To or from the gap as a state costs 1."""
        states = np.array(self.state_list(character))
        costs, real = 1 - np.eye(len(states)), states[states != GAP_STATE]
        if character in self.data.step_matrices:
            costs[: len(real), : len(real)] = self.data.step_matrices[int(character)][
                np.ix_(real, real)
            ]
        elif self.data.ordered[character]:
            costs[: len(real), : len(real)] = np.abs(real[:, None] - real)
        return costs


def check_treatment(gaps: str | None) -> None:
    """Refuse an unknown treatment of gaps."""
    if gaps is not None and gaps not in (known := TREATMENTS + ON_HIERARCHY):
        raise InputError(f"gaps must be one of {', '.join(map(repr, known))}, not {gaps!r}")


def treatment_of(data: Matrix, gaps: str | None) -> str | None:
    """Return the treatment's name, or None if it differs between data types."""
    check_treatment(gaps)
    standard = data.kinds == KINDS.index(STANDARD)
    return gaps or ("inapplicable" if standard.all() else None if standard.any() else "missing")


def _filled(masks: np.ndarray) -> np.ndarray:
    """Set every bit between each mask's lowest and highest."""
    below_top = masks.copy()
    for shift in (1, 2, 4, 8, 16, 32):
        below_top |= below_top >> np.uint64(shift)
    return below_top & ~((masks & (~masks + np.uint64(1))) - np.uint64(1))


@caching.for_each_precision
def treat(data: Matrix, gaps: str | None) -> Treated:
    """Return the matrix with its gaps taken as missing, as a state, or as inapplicable."""
    if treatment_of(data, gaps) in ON_HIERARCHY:
        raise InputError(f"gaps as {gaps!r} are for scores and searches only")
    table, standard = cells(data), data.kinds == KINDS.index(STANDARD)
    unknown = table == np.uint64(MISSING)
    has_gap = (table >= np.uint64(GAP)) & ~unknown
    # N and X name every state, which says nothing about which states occur.
    everything = np.array([(1 << len(SEQUENCE_STATES.get(k, ""))) - 1 for k in KINDS], np.uint64)
    universe = observed_states(np.where(table == everything[data.kinds], np.uint64(0), table))
    universe = np.maximum(np.where(data.ordered, _filled(universe), universe), np.uint64(1))
    types = np.where(data.ordered & (np.bitwise_count(universe) > 2), ORDERED, UNORDERED)
    for character, costs in data.step_matrices.items():
        universe[character], types[character] = (1 << len(costs)) - 1, STEPS

    inapplicable = standard if gaps is None else np.full(data.characters, gaps == "inapplicable")
    states = table & universe
    if gaps == "state":
        extra = np.where(has_gap.any(axis=0), np.uint64(1 << GAP_STATE), np.uint64(0))
        states |= np.where(has_gap | unknown, extra, np.uint64(0))
        universe = universe | extra
        types[(types == ORDERED) & (extra > 0)] = STEPS
    else:
        states = np.where(has_gap & ~inapplicable, universe, states)
    # Binary thresholds cannot express a cell such as {02} of an ordered character.
    ordered = np.flatnonzero(types == ORDERED)
    types[ordered[(_filled(states[:, ordered]) != states[:, ordered]).any(axis=0)]] = STEPS
    splittable = inapplicable & (has_gap.sum(axis=0) > 2)
    may_be_gap = (has_gap | unknown) & inapplicable
    return Treated(
        states, may_be_gap, splittable, universe, types, active_weights(data), data, gaps
    )
