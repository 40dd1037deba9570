"""Which move each generation makes. Generations repeat in a cycle of sweeps, each of one kind."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from jaxphylo.errors import InputError
from jaxphylo.mcmc.moves import Move
from jaxphylo.mcmc.posterior import Posterior

# Step sizes and acceptance counts are indexed by these, then by variable, then by the user's move.
KINDS = ("local", "nni", "branch", "spr", "tbr", "parsimony_spr", "learned", "tree_length")
LOCAL, NNI, BRANCH, SPR, TBR, PARSIMONY_SPR, LEARNED, TREE_LENGTH = range(len(KINDS))
DEFAULT_MOVES = (
    "local:0.25,nni:1.5,branch:3,spr:0.2,tbr:0.2,parsimony_spr:0.6,learned:1.5,tree_length:0.02"
)
# For ladders that reach the prior. Nothing learned of the posterior helps there, and most of the
# likelihood's variance comes from branch lengths.
UNLEARNED_MOVES = "local:0.5,nni:1.5,branch:7,spr:0.1,tbr:0.1,parsimony_spr:0.3,tree_length:0.1"
_GENERATIONS_PER_TAXON = 3.5
_LONE_SWEEP = 500  # a sweep starts by turning every partial, so one that is alone runs longer


def parse_moves(spelling: str) -> np.ndarray:
    """Return the share of each of KINDS, from "default" or a list such as "nni:2,branch"."""
    weights = np.zeros(len(KINDS))
    for entry in (DEFAULT_MOVES if spelling == "default" else spelling).lower().split(","):
        name, colon, text = entry.strip().partition(":")
        try:
            weight = float(text) if colon else 1.0
        except ValueError:
            weight = math.nan
        if name not in KINDS or not 0 < weight < math.inf or weights[KINDS.index(name)]:
            raise InputError(
                f"moves {spelling!r}: write 'default', or a list such as nni:2,branch that names "
                f"each of {', '.join(KINDS)} at most once, with a weight above 0"
            )
        weights[KINDS.index(name)] = weight
    if (
        not weights[[LOCAL, BRANCH]].any()
        or not weights[[LOCAL, NNI, SPR, TBR, PARSIMONY_SPR]].any()
    ):
        raise InputError(
            f"moves {spelling!r} would leave the topology or the lengths fixed: "
            "use local, or branch with a move of the topology"
        )
    return weights / weights.sum()


@dataclasses.dataclass(frozen=True, eq=False)
class Schedule:
    shares: np.ndarray
    sweeps: dict[str, int]  # generations by sweep, in order
    extra_moves: Sequence[Move]
    variables: int

    @property
    def cycle(self) -> int:
        return sum(self.sweeps.values())

    @property
    def counters(self) -> int:
        return len(KINDS) + self.variables + len(self.extra_moves)


def make_schedule(posterior: Posterior, moves: str, extra_moves: Sequence[Move] = ()) -> Schedule:
    shares, parameters, taxa = parse_moves(moves), posterior.parameters, posterior.taxa
    cycle = 100 * math.ceil(_GENERATIONS_PER_TAXON * taxa / 100)
    # Moves that score the whole tree cost as much as a sweep of the others, so they are few.
    sweeps = {
        "quartet": 0,
        "walk": math.ceil(cycle * shares[[SPR, TBR]].sum()),
        "guided": math.ceil(cycle * shares[PARSIMONY_SPR]),
        "learned": math.ceil(cycle * shares[LEARNED]),
        **{f"extra {i}": 4 for i in range(len(extra_moves))},
        "scale": math.ceil(cycle * shares[TREE_LENGTH]) + len(parameters.speeds),
        "parameters": max(map(len, parameters.by_part)),
    }
    if taxa == 3:
        sweeps = {"scale": 20 + len(parameters.speeds), "parameters": sweeps["parameters"]}
    else:
        least = math.ceil(cycle * shares[[LOCAL, NNI, BRANCH]].sum() / 2)
        others = sum(sweeps.values())
        sweeps["quartet"] = max(cycle - others, least if others else _LONE_SWEEP)
    sweeps = {name: count for name, count in sweeps.items() if count}
    return Schedule(shares, sweeps, tuple(extra_moves), len(parameters.start))
