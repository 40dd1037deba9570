"""What a user says of a dating: its clock, its tree prior, its dates and its clades."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxphylo.dating.clocks import check_clock
from jaxphylo.dating.time_prior import (
    COALESCENTS,
    TREE_PRIORS,
)
from jaxphylo.models.distributions import Distribution
from jaxphylo.models.parameters import Parameter
from jaxphylo.runtime.errors import InputError

Prior = str | float | Sequence[float] | Distribution
_MOST_POINTS = 500
# Which tree priors take each setting.
TAKEN_BY = {
    **dict.fromkeys(("diversification", "turnover", "sampled", "diversified"), TREE_PRIORS[1:3]),
    **dict.fromkeys(("fossilization", "shifts", "ancestors", "removal"), ("fossilized",)),
    **dict.fromkeys(("origin", "conditioned"), ("fossilized",)),
    **dict.fromkeys(("population", "copies"), COALESCENTS),
    **dict.fromkeys(("grid_points", "grid_end", "grid_precision"), ("skygrid",)),
    "growth": ("exponential",),
}


class Clade(NamedTuple):
    """Taxa that must form a clade, perhaps with a prior on its age.

    Taxa that are `free` may fall inside it or outside. A `forbidden` clade must not occur.

    >>> crown = jp.dating.Clade(["cat", "dog"], age="offsetexp(38,45)")
    >>> len(jp.dating.Dating(clades=[crown]).clades)
    1
    """

    taxa: Iterable[str]
    age: Prior | None = None
    free: Iterable[str] = ()
    forbidden: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Dating:
    """The clock, the tree prior and the calibrations of a time tree.

    Ages take an `age_prior`, and all else a `prior`. Where one is None, docs/dating.md gives the
    default, and a run records it. A tip with no age is extant, unless the others have calendar
    dates: then its date is estimated.

    | Argument | Meaning |
    |---|---|
    | `clock` | "strict", or a relaxed clock of `rate_density` |
    | `tree_prior` | "uniform", "birth-death", "fossilized", or one of the next row |
    | | "coalescent", of a constant population; "exponential"; "skygrid" |
    | `tip_dates` | Ages by taxon, as from `read_tip_dates`. Taxa that the data lack are added. |
    | `clades`, `root_age` | Constraints and calibrations |
    | `clock_rate`, `variance` | Changes for a unit of time, and a relaxed clock's variance |
    | `clock_by_part` | Whether each part has branch rates and a variance of its own |
    | `diversification`, `turnover`, `fossilization` | λ - μ, μ / λ and ψ / (μ + ψ) |
    | `shifts` | Ages at which those three change; or a list of ages for each of them |
    | `sampled`, `diversified` | The share of extant species that is sampled, and how |
    | `ancestors` | Whether fossils may be ancestors; if not, it is MrBayes' `fossiltip` |
    | `removal`, `origin`, `conditioned` | As for `fossilized_birth_death` |
    | `population`, `copies` | Two lineages meet after a mean time of their product |
    | `growth` | The rate at which an exponential population has grown to its present size |
    | `grid_points`, `grid_end` | A skygrid changes at so many even steps, up to that age |
    | `grid_precision` | One over the variance of a change in its logarithm |
    | `parameters` | Further `Parameter`s, for a tree prior of your own: see `log_posterior` |

    >>> dating = jp.dating.Dating("iln", "fossilized", tip_dates={"Parictis": (33.9, 37.2)})
    >>> dating.ancestors
    True
    """

    clock: str = "strict"
    tree_prior: str = "uniform"
    _: dataclasses.KW_ONLY
    tip_dates: Mapping[str, Prior] = dataclasses.field(default_factory=dict)
    clades: Sequence[Clade] = ()
    root_age: Prior | None = None
    clock_rate: Prior | None = None
    variance: Prior | None = None
    clock_by_part: bool = False
    diversification: Prior | None = None
    turnover: Prior | None = None
    fossilization: Prior | None = None
    shifts: Sequence[float] | Sequence[Sequence[float]] = ()
    sampled: float = 1.0
    diversified: bool = False
    ancestors: bool = True
    removal: float = 0.0
    origin: Prior | None = None
    conditioned: bool = True
    population: Prior | None = None
    copies: float = 1.0
    growth: Prior | None = None
    grid_points: int | None = None
    grid_end: float | None = None
    grid_precision: Prior | None = None
    parameters: Sequence[Parameter] = ()

    def __post_init__(self) -> None:
        check_clock(self.clock)
        if self.tree_prior not in TREE_PRIORS:
            known = ", ".join(TREE_PRIORS)
            raise InputError(f"the tree prior is one of {known}, not {self.tree_prior!r}")
        for field in dataclasses.fields(self):
            priors, value = TAKEN_BY.get(field.name, TREE_PRIORS), getattr(self, field.name)
            if self.tree_prior not in priors and (value or None) != (field.default or None):
                raise InputError(f"{field.name} needs the tree prior {' or '.join(priors)}")
        if self.clock == "strict" and (self.variance is not None or self.clock_by_part):
            raise InputError("a strict clock has no variance, nor branch rates for each part")
        needs_extant = self.diversified or self.tree_prior != "fossilized"
        if not 0 <= self.sampled <= 1 or (needs_extant and not self.sampled):
            raise InputError(f"the share that is sampled cannot be {self.sampled}")
        if not 0 <= self.removal <= 1 or (self.removal and not self.ancestors):
            raise InputError(
                "removal is a probability from 0 to 1, and needs sampled ancestors to be allowed"
            )
        if self.grid_points is not None and self.grid_points not in range(1, _MOST_POINTS + 1):
            raise InputError(f"a skygrid has 1 to {_MOST_POINTS} points, not {self.grid_points}")
        if self.grid_end is not None and not 0 < self.grid_end < math.inf:
            raise InputError(f"a skygrid must end at an age above 0, not {self.grid_end}")
        if not self.copies > 0:
            raise InputError(f"copies must be above 0, not {self.copies}")


def shift_lists(dating: Dating) -> list[list[float]]:
    given: Any = dating.shifts
    lists = [sorted(own) for own in (given if len(given) and np.ndim(given[0]) else [given] * 3)]
    if len(lists) != 3 or not all((np.diff([0, *own, math.inf]) > 0).all() for own in lists):
        raise InputError(
            "the shifts must be distinct ages above 0, or a list of such ages for each of "
            "diversification, turnover and fossilization"
        )
    return lists
