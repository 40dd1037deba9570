"""The declaration of a parameter, and those that any model may have."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike

from jaxphylo.characters.alphabets import PROTEIN, SEQUENCE_STATES
from jaxphylo.models.supports import SUPPORTS, Support
from jaxphylo.runtime.errors import InputError

_AMINO_ACIDS = "Ala Arg Asn Asp Cys Gln Glu Gly His Ile Leu Lys Met Phe Pro Ser Thr Trp Tyr Val"


@dataclasses.dataclass(frozen=True, eq=False)
class Parameter:
    """One parameter of a substitution model. `start` is its first value, and gives its shape.

    | `support` | Values | Default prior |
    |---|---|---|
    | "positive" | Above 0 | Exponential, of mean 1 |
    | "unit_interval" | From 0 to 1 | Uniform |
    | "simplex" | Shares that sum to 1 | Flat Dirichlet |
    | "ratios" | Relative to a further one of 1 | Flat Dirichlet, once all are normalised |
    | "real" | Any | Standard normal |

    `log_prior(value)` replaces the default. `labels` name its columns in sample files.

    >>> jp.Parameter("gc", 0.5, "unit_interval").support
    'unit_interval'
    """

    name: str
    start: Any
    support: str = "positive"
    log_prior: Callable[[Array], Array] | None = None
    labels: Sequence[str] = ()
    # For columns that differ from the value: returns them, and log |d value / d columns|.
    to_columns: Callable[[Array], tuple[Array, ArrayLike]] | None = None
    from_columns: Callable[[Array], Array] | None = None  # its inverse

    def __post_init__(self) -> None:
        if self.support not in SUPPORTS:
            known = ", ".join(SUPPORTS)
            raise InputError(f"parameter {self.name}: the support must be one of {known}")
        if self.labels and not self.to_columns and len(self.labels) != np.size(self.start):
            raise InputError(f"parameter {self.name} needs {np.size(self.start)} labels")

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.start)

    @property
    def domain(self) -> Support:
        return SUPPORTS[self.support]

    @property
    def free_size(self) -> int:
        return math.prod(self.domain.free_shape(self.shape))

    @property
    def columns(self) -> list[str]:
        places = (",".join(str(i + 1) for i in index) for index in np.ndindex(self.shape))
        return list(self.labels) or [f"{self.name}({at})" if at else self.name for at in places]


GAMMA_SHAPE = Parameter("gamma_shape", 1.0, labels=["alpha"])
LOG_VARIANCE = Parameter("log_variance", 1.0, labels=["sigma"])  # of lognormal rates
DIRICHLET_SHAPE = Parameter("dirichlet_shape", 1.0, labels=["alpha_symdir"])
INVARIABLE = Parameter("invariable", 0.1, "unit_interval", labels=["pinvar"])
GAIN_AND_LOSS = Parameter("gain_and_loss", [1.0, 1.0], labels=["gain", "loss"])


@functools.cache
def free_rates(categories: int, is_paired: bool = False) -> Parameter:
    """Each category's weight, and then its rate. Those paired with processes are not sorted."""
    labels = [f"{kind}({i + 1})" for kind in ("weight", "rate") for i in range(categories)]
    rates = (np.arange(categories) + 0.5) ** 2
    start = np.stack([np.full(categories, 1 / categories), rates / rates.mean()])
    return Parameter(
        "free_rates", start, "paired_categories" if is_paired else "categories", labels=labels
    )


@functools.cache
def frequencies(datatype: str | None, states: int, codons: tuple[str, ...] = ()) -> Parameter:
    symbols = codons or SEQUENCE_STATES.get(datatype or "") or range(states)
    labels = [f"pi({s})" for s in (_AMINO_ACIDS.split() if datatype == PROTEIN else symbols)]
    return Parameter("frequencies", np.ones(len(labels)), "simplex", labels=labels)


@functools.cache
def rate_matrix(states: int) -> Parameter:
    return Parameter("rate_matrix", np.ones((states, states)), "rate_matrix")


@functools.cache
def part_rates(parts: int) -> Parameter:
    return Parameter("part_rates", np.ones(parts), "simplex")
