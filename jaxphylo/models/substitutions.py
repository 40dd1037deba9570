"""Reversible substitution models: the type for a new one, and those that are built in."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxphylo.characters.alphabets import DNA, KINDS, PROTEIN, SEQUENCE_STATES, STANDARD
from jaxphylo.characters.codons import Coding, sense_codons
from jaxphylo.models import tied_rates
from jaxphylo.models.parameters import Parameter
from jaxphylo.models.protein import process_of_table, published
from jaxphylo.runtime.errors import InputError

_RESERVED = {"gamma_shape", "invariable", "rate_matrix", "part_rates", "tree"}


def _equal_rates() -> tuple[None, None]:
    return None, None


def exchange_matrix(exchange: ArrayLike | None, states: int) -> Array:
    """Take a matrix, or its upper triangle row by row. The diagonal has no meaning."""
    if exchange is None:
        return jnp.ones((states, states))
    upper, rows = jnp.asarray(exchange, float), np.triu_indices(states, 1)
    upper = upper[rows] if upper.shape == (states, states) else upper
    if upper.shape != rows[0].shape:
        raise InputError(f"exchangeabilities of shape {upper.shape} do not fit {states} states")
    index = np.zeros((states, states), int)
    index[rows] = np.arange(len(upper))
    return upper[index + index.T]


class Mixture(NamedTuple):
    """What a mixture of ours has besides its processes."""

    rates: tuple[float, ...]  # of its classes
    is_paired: bool  # whether class k goes with rate category k alone, and not with each
    matrix: "Substitution | None"  # if all classes share one, and it has no parameters
    matrix_spelling: str


@dataclasses.dataclass(frozen=True, eq=False)
class Substitution:
    """A reversible substitution model. Give it to `model` as one of its `substitutions`.

    `process(**parameters)` returns the exchangeabilities (a symmetric matrix, or its upper triangle
    row by row) and the frequencies. Either may be None for equal ones. Both are normalised
    afterwards, so that a unit of branch length is one expected change. A negative value, or a
    matrix that is not symmetric, makes the likelihood NaN.

    For a mixture, give either of them a first axis with a row for each of the rate categories that
    +G or +R sets, as in LG4M and LG4X (Le et al. 2012). Each category is normalised on its own.

    `datatype` is "dna", "protein" or "standard". For the last, `states` gives their number, unless
    the process suits any. With `counted_frequencies`, those of the data are a further parameter, as
    under HKY. Like ours, the model takes +F, +I, +G and +ASC, and braces that fix its parameters.

    >>> def by_gc(gc):
    ...     return None, jax.numpy.array([1 - gc, gc, gc, 1 - gc]) / 2
    >>> own = jp.Substitution("GC", "dna", by_gc, [jp.Parameter("gc", 0.5, "unit_interval")])
    >>> list(jp.model("GC+G4", substitutions=[own]).parameters)
    ['gc', 'gamma_shape']
    """

    name: str
    datatype: str | None
    process: Callable[..., tuple[ArrayLike | None, ArrayLike | None]] = _equal_rates
    parameters: Sequence[Parameter] = ()
    counted_frequencies: bool = False
    states: int = 0
    ordered: bool = False  # whether every character moves only between neighbouring states
    coding: Coding | None = None  # of our codon models, whose process also takes the frequencies
    mixture: Mixture | None = None  # likewise, and their process returns a row for each class

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_.]*", self.name):
            raise InputError(f"a model's name is letters and digits, which {self.name!r} is not")
        if self.datatype not in (*KINDS, None):
            raise InputError(f"model {self.name}: datatype must be one of {', '.join(KINDS)}")
        if self.counted_frequencies and self.datatype not in SEQUENCE_STATES:
            raise InputError(f"model {self.name}: only sequences have counted frequencies")
        if not all(isinstance(parameter, Parameter) for parameter in self.parameters):
            raise InputError(f"model {self.name}: parameters must be a list of Parameter")
        names = [parameter.name for parameter in self.parameters]
        if taken := [name for name in names if name in _RESERVED or names.count(name) > 1]:
            raise InputError(f"model {self.name}: the parameter name {taken[0]!r} is taken")

    @property
    def state_count(self) -> int:
        if self.coding:
            return len(sense_codons(self.coding.code))
        return len(SEQUENCE_STATES.get(self.datatype or "", "")) or self.states

    @functools.cached_property
    def is_paired(self) -> bool:
        """Whether each rate category has a process of its own."""
        if self.mixture or self.coding:
            return bool(self.mixture and self.mixture.is_paired)
        starts = {
            p.name: jax.ShapeDtypeStruct(p.shape, jnp.result_type(float)) for p in self.parameters
        }
        found = jax.eval_shape(lambda own: self.process(**own), starts)
        exchange, frequencies = (list(getattr(x, "shape", ())) for x in (*found, None, None)[:2])
        is_matrix = len(exchange) > 1 and exchange[-1] == exchange[-2] == (
            self.state_count or exchange[-1]
        )
        return len(frequencies) > 1 or len(exchange) > 1 + is_matrix

    @property
    def is_symmetric(self) -> bool:
        """Whether it treats all states alike."""
        return self.process is _equal_rates and not self.counted_frequencies


def _by_pairs(pairs: tuple[int, ...], rates: Array) -> tuple[Array, None]:
    """`pairs` say which rate each of AC, AG, AT, CG, CT and GT takes; -1 is the reference of 1."""
    return jnp.append(rates, 1)[np.array(pairs)], None


def _with_ties(rates: Array) -> tuple[Array, None]:
    return jnp.append(tied_rates.tied(rates)[0], 1), None


def _as_shares(rates: Array) -> tuple[Array, Array]:
    total = rates.sum() + 1
    return jnp.append(rates, 1) / total, (len(rates) + 1) * jnp.log(total)


def _dna(name: str, pairs: tuple[int, ...], rates: Parameter, counted: bool) -> Substitution:
    return Substitution(name, DNA, functools.partial(_by_pairs, pairs), [rates], counted)


def empirical(name: str, numbers: Sequence[Any]) -> Substitution:
    return Substitution(name, PROTEIN, functools.partial(process_of_table, tuple(numbers)))


_KAPPA = Parameter("rates", [2.0], "ratios", labels=["kappa"])
_KAPPAS = Parameter("rates", [2.0, 2.0], "ratios", labels=["kappa(A<->G)", "kappa(C<->T)"])
_SIX_LABELS = [f"r({a}<->{b})" for a, b in ("AC", "AG", "AT", "CG", "CT", "GT")]
_FIVE_RATES = Parameter(
    "rates", [1.0] * 5, "ratios", None, _SIX_LABELS, _as_shares, lambda six: six[:5] / six[5]
)
SUBMODEL = "gtrsubmodel"
_TIED_RATES = Parameter(
    "rates",
    [1.0] * 5,
    "tied_ratios",
    labels=[*_SIX_LABELS, SUBMODEL, "k_revmat"],
    to_columns=tied_rates.to_columns,
    from_columns=tied_rates.from_columns,
)

# The names with equal and with unequal frequencies, and the rate that each pair of bases takes.
DNA_FAMILIES = {
    ("JC69", "F81"): (-1,) * 6,
    ("K80", "HKY"): (-1, 0, -1, -1, 0, -1),
    ("TNe", "TN93"): (-1, 0, -1, -1, 1, -1),
    ("K81", "K81u"): (-1, 0, 1, 1, 0, -1),
    ("TPM2", "TPM2u"): (0, 1, 0, -1, 1, -1),
    ("TPM3", "TPM3u"): (0, 1, -1, 0, 1, -1),
    ("TIMe", "TIM"): (-1, 0, 1, 1, 2, -1),
    ("TIM2e", "TIM2"): (0, 1, 0, -1, 2, -1),
    ("TIM3e", "TIM3"): (0, 1, -1, 0, 2, -1),
    ("TVMe", "TVM"): (0, 1, 2, 3, 1, -1),
    ("SYM", "GTR"): (0, 1, 2, 3, 4, -1),
}


def _dna_models() -> Iterator[Substitution]:
    usual = {"K80": _KAPPA, "TNe": _KAPPAS, "SYM": _FIVE_RATES}
    for names, pairs in DNA_FAMILIES.items():
        firsts = [pairs.index(rate) for rate in range(max(pairs) + 1)]
        labels = [f"{_SIX_LABELS[first]}/{_SIX_LABELS[-1]}" for first in firsts]
        rates = usual.get(names[0]) or Parameter(
            "rates", [1.0] * len(firsts), "ratios", labels=labels
        )
        for name, counted in zip(names, (False, True), strict=True):
            yield (
                _dna(name, pairs, rates, counted)
                if firsts
                else Substitution(name, DNA, counted_frequencies=counted)
            )


SUBSTITUTIONS = {
    substitution.name: substitution
    for substitution in (
        *_dna_models(),
        Substitution("MIXED", DNA, _with_ties, [_TIED_RATES], True),
        Substitution("Poisson", PROTEIN),
        *(empirical(name, numbers) for name, numbers in published().items()),
        Substitution("MK", STANDARD),
        Substitution("ORDERED", STANDARD, ordered=True),
        Substitution("custom", None),
    )
}
ALIASES = {"JC": "JC69", "K2P": "K80", "HKY85": "HKY", "TN": "TN93", "TRN": "TN93", "K3P": "K81"}
ALIASES |= {
    "K3PU": "K81U",
    "TPM1": "K81",
    "TPM1U": "K81U",
    "TIM1": "TIM",
    "TIM1E": "TIME",
    "REV": "GTR",
}
