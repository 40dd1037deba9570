"""Priors on branch lengths, and the set of priors that a user gave. Each gives a log density."""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxphylo.models import distributions
from jaxphylo.models.branch_terms import term_of
from jaxphylo.runtime.errors import InputError

LogDensity = Callable[..., Array]
PART_RATES, TREE = "part_rates", "tree"
_FITTED_LENGTHS = np.geomspace(1e-12, 1e3, 3000)


class LocalPrior(NamedTuple):
    """A prior whose ratio needs only the changed branches and the tree's length, T.

    Within `bounds` its log density is a constant + `power` log T - `rate` T + a term for each
    branch of length t. That is `curve` times (t², log t, log² t), unless there is an own `term`.
    """

    power: float = 0
    rate: float = 0
    bounds: tuple[float, ...] = (0, math.inf)
    curve: tuple[float, ...] = (0, 0, 0)
    term: LogDensity | None = None

    @property
    def table(self) -> tuple[float, ...] | None:
        """What fused sweeps read. They cannot call an own `term`, which takes the JAX loop."""
        return None if self.term else (self.power, self.rate, *self.bounds, *self.curve)

    def _terms(self, lengths: Array) -> Array:
        if self.term:
            return self.term(lengths)
        log = jnp.log(lengths)
        return self.curve[0] * lengths**2 + (self.curve[1] + self.curve[2] * log) * log

    def log_ratio(
        self, new: Array, old: Array, total: Array, copies: int = 1, used: Array | None = None
    ) -> Array:
        """Return its change from `old` lengths to `new`. Each is listed `copies` times.

        Only those that are `used` count.
        """
        change, has_power = (
            (new - old).sum() / copies,
            isinstance(self.power, jax.Array) or self.power,
        )
        ratio = (self.power * jnp.log1p(change / total) if has_power else 0) - self.rate * change
        if self.term or any(self.curve):
            ratio += (self._terms(new) - self._terms(old)).sum(where=used) / copies
        is_within = ((new > self.bounds[0]) & (new < self.bounds[1])).all(where=used)
        return jnp.where(is_within, ratio, -jnp.inf)


@dataclasses.dataclass(frozen=True)
class BranchPrior:
    """A prior on branch lengths, in expected changes for each site. `branch_prior` makes one."""

    kind: str
    parameters: tuple[float, ...]

    @property
    def spelling(self) -> str:
        return f"{self.kind}:{','.join(f'{p:.15g}' for p in self.parameters)}"

    @property
    def bounds(self) -> tuple[float, ...]:
        return (0.0, math.inf) if self.kind == "gammadir" else self._of_each.bounds

    @property
    def _of_each(self) -> distributions.Distribution:
        return distributions.prior(self.spelling)

    def local(self, branches: int) -> LocalPrior:
        if self.kind == "gammadir":
            return LocalPrior(self.parameters[0] - branches, self.parameters[1])
        low, high, offset, _, linear, square, log, log_squared, _ = self._of_each.row
        return LocalPrior(0, 2 * square * offset - linear, (low, high), (square, log, log_squared))

    def log_density(
        self, lengths: Float[Array, "*trees branches"], *, used: Array | None = None
    ) -> Float[Array, "*trees"]:
        """Return the log density of each tree's lengths, or of those that are flagged as `used`."""
        branches = lengths.shape[-1] if used is None else used.sum(axis=-1)
        total = lengths.sum(axis=-1) if used is None else jnp.where(used, lengths, 0).sum(axis=-1)
        if self.kind == "gammadir":  # equations 3 and 4 of Rannala, Zhu & Yang (2012)
            shape, rate = self.parameters
            log_gamma = math.lgamma if used is None else jax.lax.lgamma
            constant = shape * math.log(rate) - math.lgamma(shape) + log_gamma(1.0 * branches)
            density = constant + (shape - branches) * jnp.log(total) - rate * total
        elif self.kind == "exp":
            density = branches * math.log(rate := self.parameters[0]) - rate * total
        else:
            return jnp.sum(self._of_each(lengths), axis=-1, where=used)
        is_within = jnp.all((lengths > 0) & (lengths < math.inf), axis=-1, where=used)
        return jnp.where(is_within, density, -jnp.inf)


def branch_prior(spelling: str | BranchPrior = "gammadir") -> BranchPrior:
    """Return a prior on branch lengths, such as "exp:10" or "exp(10)". Use its `log_density`.

    "gammadir[:SHAPE,RATE]" is a gamma on the tree's length (by default of shape 1 and rate 0.1, as
    in MrBayes) with a flat Dirichlet on the branches' shares (Rannala, Zhu & Yang 2012). Under
    exp, uniform, gamma, lognormal and normal, as for `dating.prior`, branches are independent.

    >>> lengths = jax.numpy.full(5, 0.1)
    >>> round(float(jp.branch_prior("exp:10").log_density(lengths)), 2)
    6.51
    """
    if isinstance(spelling, BranchPrior):
        return spelling
    try:
        kind, values = distributions.family_and_values(str(spelling))
        if kind == "gammadir":
            values = values or (1.0, 0.1)
            distributions.prior(f"gamma:{','.join(map(str, values))}")
            return BranchPrior(kind, values)
        each = distributions.prior(spelling)
        kind = each.spelling.partition("(")[0].replace("exponential", "exp")
        if not each.is_fixed and kind != "beta":
            return BranchPrior(kind, values)
    except ValueError:
        pass
    raise InputError(
        f"branch prior {spelling!r}: write exp:RATE (above 0), uniform:LOW,HIGH (0 <= LOW < HIGH), "
        "gamma:SHAPE,RATE, lognormal:MEAN_OF_LOG,SD_OF_LOG, normal:MEAN,SD, gammadir, or "
        "gammadir:SHAPE,RATE"
    )


@functools.lru_cache(64)
def _local_form(function: LogDensity, branches: int, precision: np.dtype) -> LocalPrior | None:
    """Recognise a sum over branches; and in its term, an exponential, gamma, lognormal or normal.

    The term must match one of those to rounding, in float64, at lengths from 1e-12 to 1,000.
    """
    if not (term := term_of(function, branches)):
        return None
    lengths, log = _FITTED_LENGTHS, np.log(_FITTED_LENGTHS)
    with jax.ensure_compile_time_eval(), jax.enable_x64():
        precise = term_of(function, branches)
        found = precise and precise(jnp.asarray(lengths))
    if found is None or isinstance(found, jax.core.Tracer) or not np.isfinite(found).all():
        return LocalPrior(term=term)
    scale = 1 + np.abs(values := np.asarray(found))
    basis = np.stack([lengths**0, -lengths, lengths**2, log, log**2], axis=1) / scale[:, None]
    sizes = np.abs(basis).max(axis=0)
    factors = np.linalg.lstsq(basis / sizes, values / scale, rcond=None)[0]
    factors = np.where(np.abs(factors) < 1e-11, 0, factors) / sizes
    if np.abs(basis @ factors - values / scale).max() > 1e-9:
        return LocalPrior(term=term)
    return LocalPrior(rate=float(factors[1]), curve=tuple(factors[2:].tolist()))


@dataclasses.dataclass(frozen=True)
class Priors:
    """The prior on lengths, and the priors that a user gave in place of the defaults."""

    lengths: BranchPrior | LogDensity
    replaced: tuple[tuple[str, LogDensity], ...] = ()

    def own(self, name: str) -> LogDensity | None:
        return dict(self.replaced).get(name)

    def local(self, branches: int) -> LocalPrior | None:
        """Return the prior on unrooted trees, unless its ratio needs the whole tree."""
        if self.own(TREE):
            return None
        if isinstance(self.lengths, BranchPrior):
            return self.lengths.local(branches)
        return _local_form(self.lengths, branches, jnp.result_type(float))


def own_priors(given: Mapping[str, str | LogDensity] | None) -> dict[str, LogDensity]:
    """Return the priors by name, with each spelling, such as "exp(10)", turned into a function."""
    found = {}
    for name, own in (given or {}).items():
        found[name] = distributions.prior(own) if isinstance(own, str) and name != TREE else own
        if not callable(found[name]) or getattr(found[name], "is_fixed", False):
            raise InputError(
                f"priors[{name!r}] must be a function that returns a log density, or a "
                "distribution such as 'exp(10)'"
            )
    return found  # type: ignore[return-value]


def make_priors(
    lengths: str | BranchPrior | LogDensity,
    replaced: Mapping[str, str | LogDensity] | None,
    names: Collection[str],
) -> Priors:
    """Check a user's priors against the `names` of the free parameters."""
    for name in (replaced or {}).keys() - {*names, TREE}:
        known = ", ".join(sorted({*names, TREE}))
        raise InputError(f"priors has {name!r}, but what can take a prior here is {known}")
    chosen = lengths if callable(lengths) else branch_prior(lengths)
    return Priors(chosen, tuple(sorted(own_priors(replaced).items())))
