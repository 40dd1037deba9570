"""Priors of one number, or of some shares, as MrBayes names them."""

import dataclasses
import math
import re
from collections.abc import Sequence
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxphylo.runtime.errors import InputError, shorten

Row = Float[Array, "*rows 9"]
"""Bounds, an offset, and the factors of 1, y, y², log y, log² y and log(1 - y) in a log density,
where y is the value less the offset. One formula then serves all families, in any kernel."""

_OF_RATES = {
    "fixed": "VALUE",
    "uniform": "LOW,HIGH",
    "exponential": "RATE",
    "gamma": "SHAPE,RATE",
    "lognormal": "MEAN_OF_LOG,SD_OF_LOG",
    "normal": "MEAN,SD",
    "beta": "A,B",
}
_OF_AGES = {
    "fixed": "AGE",
    "uniform": "LOW,HIGH",
    "offsetexponential": "LOW,MEAN",
    "truncatednormal": "LOW,MEAN,SD",
    "lognormal": "MEAN,SD",
    "offsetlognormal": "LOW,MEAN,SD",
    "gamma": "MEAN,SD",
    "offsetgamma": "LOW,MEAN,SD",
}
_SPELLING = re.compile(r"([a-z]+)(?:\(([^()]*)\)|:([^()]*))?")


def family_and_values(spelling: str) -> tuple[str, tuple[float, ...]]:
    """Split "gamma(2,20)" or "gamma:2,20". Anything else raises ValueError."""
    if not (found := _SPELLING.fullmatch("".join(spelling.lower().split()))):
        raise ValueError(spelling)
    text = found[3] if found[2] is None else found[2]
    return found[1], () if text is None else tuple(map(float, text.split(",")))


def log_density_of(row: Row, value: Array) -> Array:
    low, high, offset, *factors = jnp.unstack(row, axis=-1)
    is_fixed, inside = low == high, (value > low) & (value < high)
    y = jnp.where(inside, value - offset, 0.5)
    log = jnp.log(jnp.where(y > 0, y, 1))
    terms: tuple = (1, y, y * y, log, log * log, jnp.log1p(-jnp.where(y < 1, y, 0)))
    total = sum(factor * term for factor, term in zip(factors, terms, strict=True))
    return jnp.where(inside | (is_fixed & (value == low)), total, -jnp.inf)


@dataclasses.dataclass(frozen=True)
class Distribution:
    """Make one with `prior` or `age_prior`. Call it for a log density; a fixed value has 0."""

    spelling: str
    row: tuple[float, ...]
    typical: float

    @property
    def bounds(self) -> tuple[float, ...]:
        return self.row[:2]

    @property
    def is_fixed(self) -> bool:
        return self.row[0] == self.row[1]

    def __call__(self, value: ArrayLike) -> Array:
        value = jnp.asarray(value, float)
        return log_density_of(jnp.broadcast_to(jnp.array(self.row), (*value.shape, 9)), value)


def flat(high: float, typical: float) -> Distribution:
    """Return what stands in the kernels' table for a prior that is a user's function."""
    return Distribution("custom", (0, high, *[0] * 7), typical)


def _gamma(shape: float, rate: float, low: float = 0) -> tuple[tuple[float, ...], float]:
    constant = shape * math.log(rate) - math.lgamma(shape)
    return (low, math.inf, low, constant, -rate, 0, shape - 1, 0, 0), low + shape / rate


def _lognormal(centre: float, spread: float, low: float = 0) -> tuple[tuple[float, ...], float]:
    precision = spread**-2
    constant = -math.log(spread * math.sqrt(2 * math.pi)) - precision * centre**2 / 2
    row = (low, math.inf, low, constant, 0, 0, precision * centre - 1, -precision / 2, 0)
    return row, low + math.exp(centre)


def _normal(mean: float, spread: float, low: float = 0) -> tuple[tuple[float, ...], float]:
    kept = math.erfc((low - mean) / spread / math.sqrt(2)) / 2
    constant = -math.log(spread * math.sqrt(2 * math.pi) * kept)
    median = mean - spread * NormalDist().inv_cdf(kept / 2)
    return (low, math.inf, mean, constant, 0, -(spread**-2) / 2, 0, 0, 0), median


def _row(
    family: str, values: list[float], of_ages: bool, is_signed: bool
) -> tuple[tuple[float, ...], float]:
    """Impossible values raise ValueError or ZeroDivisionError."""
    first, last = values[0], values[-1]
    signed = ("lognormal", "normal", *("fixed", "uniform") * is_signed)
    if first < 0 and (of_ages or family not in signed):
        raise ValueError
    if family == "fixed" or (family == "uniform" and first == last):
        return (first, first, *[0] * 7), first
    if family == "uniform":
        return (first, last, 0, -math.log(last - first), *[0] * 5), (first + last) / 2
    if last <= 0:
        raise ValueError
    if family == "beta":
        constant = math.lgamma(first + last) - math.lgamma(first) - math.lgamma(last)
        return (0, 1, 0, constant, 0, 0, first - 1, 0, last - 1), first / (first + last)
    if family == "exponential":
        return _gamma(1, first)
    if is_signed and family == "normal":
        return _normal(first, last, -math.inf)
    if not of_ages:
        return {"gamma": _gamma, "lognormal": _lognormal, "normal": _normal}[family](first, last)
    if family == "offsetexponential":
        return _gamma(1, 1 / (last - first), first)
    low, mean, spread = [0, *values][-3:]
    if family == "truncatednormal":
        return _normal(mean, spread, low)
    if family.endswith("gamma"):
        return _gamma(((mean - low) / spread) ** 2, (mean - low) / spread**2, low)
    variance = math.log1p((spread / (mean - low)) ** 2)
    return _lognormal(math.log(mean - low) - variance / 2, math.sqrt(variance), low)


def _parse(given: object, of_ages: bool, is_signed: bool = False) -> Distribution:
    if isinstance(given, Distribution):
        return given
    if isinstance(given, Sequence) and not isinstance(given, str):
        given = f"uniform({','.join(map(str, given))})"
    text, families = "".join(str(given).lower().split()), _OF_AGES if of_ages else _OF_RATES
    found = _SPELLING.fullmatch(text if re.search("[(:]", text) else f"fixed({text})")
    fitting = [name for name in families if found and name.startswith(found[1])]
    if not found or len(fitting) != 1:
        known = ", ".join(f"{name}({arguments})" for name, arguments in families.items())
        raise InputError(f"the prior {shorten(str(given))} is not one of {known}")
    family = fitting[0]
    try:
        values = list(family_and_values(found[0])[1])
        if len(values) != families[family].count(",") + 1 or not np.isfinite(values).all():
            raise ValueError
        row, typical = _row(family, values, of_ages, is_signed)
    except (ValueError, ZeroDivisionError, OverflowError):
        raise InputError(
            f"the prior {shorten(str(given))} is impossible; write {family}({families[family]})"
        ) from None
    spelling = f"{family}({','.join(f'{value:.12g}' for value in values)})"
    return Distribution(spelling, tuple(map(float, row)), typical)


def prior(spelling: str | float | Sequence[float] | Distribution) -> Distribution:
    """Return the prior of a rate, such as "lognormal(-7,0.5)", "exp(10)" or "exp:10".

    There are fixed(VALUE), uniform(LOW,HIGH), exponential(RATE), gamma(SHAPE,RATE), beta(A,B),
    lognormal(MEAN_OF_LOG,SD_OF_LOG), and normal(MEAN,SD), cut off at 0. A number is fixed, and a
    pair uniform.

    >>> jp.dating.prior("exp(10)").spelling
    'exponential(10)'
    """
    return _parse(spelling, False)


def signed_prior(spelling: str | float | Sequence[float] | Distribution) -> Distribution:
    """Like `prior`, for a number that may be negative. A normal distribution is then whole."""
    return _parse(spelling, False, True)


def age_prior(spelling: str | float | Sequence[float] | Distribution) -> Distribution:
    """Return the prior of an age. As in MrBayes, these go by the age's own mean and spread.

    There are fixed(AGE), uniform(LOW,HIGH), offsetexponential(LOW,MEAN), lognormal(MEAN,SD),
    gamma(MEAN,SD), and offsetlognormal, offsetgamma and truncatednormal of (LOW,MEAN,SD).

    >>> jp.dating.age_prior("offsetexp(38,45)").bounds
    (38.0, inf)
    """
    return _parse(spelling, True)


@dataclasses.dataclass(frozen=True)
class Dirichlet:
    """A log density of shares. Ratios, which have one value fewer, are to a further one of 1."""

    weights: tuple[float, ...]

    def __call__(self, value: Array) -> Array:
        constant: ArrayLike = math.lgamma(sum(self.weights)) - sum(map(math.lgamma, self.weights))
        if value.size < len(self.weights):
            constant -= len(self.weights) * jnp.log1p(value.sum())
            value = jnp.append(value, 1)
        return constant + ((np.array(self.weights) - 1) * jnp.log(value / value.sum())).sum()


@dataclasses.dataclass(frozen=True)
class LengthsByKind:
    """MrBayes' priors on branch lengths that treat inner branches apart (Zhang et al. 2012).

    "gammadir" and "invgamdir" take the shape and rate (or scale) of the total, the Dirichlet's
    weight for a tip's branch, and an inner branch's ratio to that. "twoexp" takes the inner
    branches' rate, and the tips'.
    """

    kind: str
    parameters: tuple[float, ...]

    def __call__(self, lengths: Array) -> Array:
        is_tip, total = np.arange(len(lengths)) < (len(lengths) + 3) // 2, lengths.sum()
        if self.kind == "twoexp":
            rates = np.where(is_tip, *self.parameters[::-1])
            return (np.log(rates) - rates * lengths).sum()
        shape, rate, weight, ratio = self.parameters
        log_total = math.log(rate) + jnp.log(total) * (1 if self.kind == "gammadir" else -1)
        shares = Dirichlet(tuple(np.where(is_tip, weight, weight * ratio).tolist()))(lengths)
        gamma = shape * log_total - jnp.exp(log_total) - math.lgamma(shape)
        return gamma + shares - len(lengths) * jnp.log(total)
