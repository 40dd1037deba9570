"""Priors. Each is a function that returns a log density, and any can be replaced."""

import dataclasses
import math
from collections.abc import Callable, Mapping

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxphylo.runtime.errors import InputError


@dataclasses.dataclass(frozen=True)
class BranchPrior:
    """Within its bounds, each of these priors depends on the lengths through their total alone."""

    kind: str
    parameters: tuple[float, ...]

    @property
    def spelling(self) -> str:
        return f"{self.kind}:{','.join(f'{p:.15g}' for p in self.parameters)}"

    @property
    def bounds(self) -> tuple[float, ...]:
        return self.parameters if self.kind == "uniform" else (0.0, math.inf)

    def _terms(self, branches: int) -> tuple[float, float, float]:
        """Return c, p and r of the log density c + p log(total) - r total."""
        if self.kind == "exp":
            return branches * math.log(self.parameters[0]), 0, self.parameters[0]
        if self.kind == "uniform":
            return -branches * math.log(self.parameters[1] - self.parameters[0]), 0, 0
        shape, rate = self.parameters
        constant = shape * math.log(rate) - math.lgamma(shape) + math.lgamma(branches)
        return constant, shape - branches, rate

    def coefficients(self, branches: int) -> tuple[float, ...]:
        """Return p and r of `_terms`, and the bounds."""
        return *self._terms(branches)[1:], *self.bounds

    def allows(self, lengths: Array) -> Array:
        return ((lengths > self.bounds[0]) & (lengths < self.bounds[1])).all(axis=-1)

    def log_ratio(self, total: Array, change: Array, branches: int) -> Array:
        """Return the change in log density when the total changes, for allowed lengths."""
        _, power, rate = self._terms(branches)
        return (power * jnp.log1p(change / total) if power else 0) - rate * change

    def log_density(self, lengths: Float[Array, "*trees branches"]) -> Float[Array, "*trees"]:
        constant, power, rate = self._terms(lengths.shape[-1])
        total = lengths.sum(axis=-1)
        return jnp.where(
            self.allows(lengths), constant + power * jnp.log(total) - rate * total, -jnp.inf
        )


def branch_prior(spelling: str | BranchPrior = "gammadir") -> BranchPrior:
    """Return "exp:RATE", "uniform:LOW,HIGH" or "gammadir[:SHAPE,RATE]". Use its `log_density`.

    The last is a gamma on the tree's length (by default of shape 1 and rate 0.1, as in MrBayes)
    with a flat Dirichlet on the branches' shares (Rannala, Zhu & Yang 2012).

    >>> lengths = jax.numpy.full(5, 0.1)
    >>> round(float(jp.branch_prior("exp:10").log_density(lengths)), 2)
    6.51
    """
    if isinstance(spelling, BranchPrior):
        return spelling
    kind, colon, rest = str(spelling).strip().lower().partition(":")
    try:
        values = tuple(map(float, rest.split(","))) if colon else {"gammadir": (1.0, 0.1)}[kind]
    except (KeyError, ValueError):
        values = ()
    counts = {"exp": 1, "uniform": 2, "gammadir": 2}
    usable = len(values) == counts.get(kind) and all(map(math.isfinite, values))
    if usable and (0 <= values[0] < values[1] if kind == "uniform" else min(values) > 0):
        return BranchPrior(kind, values)
    raise InputError(
        f"branch prior {spelling!r}: write exp:RATE (above 0), uniform:LOW,HIGH (0 <= LOW < HIGH), "
        "gammadir, or gammadir:SHAPE,RATE"
    )


LogDensity = Callable[..., Array]
PART_RATES, TREE = "part_rates", "tree"


@dataclasses.dataclass(frozen=True)
class Priors:
    """The prior on lengths, and the functions that a user gave in place of the defaults."""

    lengths: BranchPrior | LogDensity
    replaced: tuple[tuple[str, LogDensity], ...] = ()

    def own(self, name: str) -> LogDensity | None:
        return dict(self.replaced).get(name)

    @property
    def closed_form(self) -> BranchPrior | None:
        """The prior on trees, if it depends on nothing but the total length and some bounds."""
        is_closed = isinstance(self.lengths, BranchPrior) and self.own(TREE) is None
        return self.lengths if is_closed else None  # type: ignore[return-value]

    @property
    def spelling(self) -> str:
        return self.lengths.spelling if isinstance(self.lengths, BranchPrior) else "custom"


def make_priors(
    lengths: str | BranchPrior | LogDensity,
    replaced: Mapping[str, LogDensity] | None,
    names: set[str],
) -> Priors:
    """`names` are the model's free parameters."""
    for name, function in (replaced or {}).items():
        if name not in {*names, TREE}:
            known = ", ".join(sorted({*names, TREE}))
            raise InputError(f"priors has {name!r}, but what can take a prior here is {known}")
        if not callable(function):
            raise InputError(f"priors[{name!r}] must be a function that returns a log density")
    chosen = lengths if callable(lengths) else branch_prior(lengths)
    return Priors(chosen, tuple(sorted((replaced or {}).items())))
