"""Model names, spelled as IQ-TREE spells them."""

import dataclasses
import functools
import math
import os
import re
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxphylo.characters.alphabets import SEQUENCE_STATES, STANDARD
from jaxphylo.characters.codons import CODES, Coding
from jaxphylo.models import codon
from jaxphylo.models.dialects import in_our_spelling, names_a_model
from jaxphylo.models.gamma import MOST_CATEGORIES
from jaxphylo.models.interpolation import LEAST_SHAPE, MOST_SHAPE
from jaxphylo.models.mixture_spelling import Resolved, Resolver
from jaxphylo.models.mixtures import COUNTED, WEIGHTS, mixture_of
from jaxphylo.models.model import FIELDS, Dependence, Model
from jaxphylo.models.model_files import MODEL, read_definitions
from jaxphylo.models.parameters import GAIN_AND_LOSS, free_rates
from jaxphylo.models.pmsf import with_site_frequencies
from jaxphylo.models.protein import read_paml
from jaxphylo.models.site_frequencies import read_site_frequencies
from jaxphylo.models.substitutions import (
    ALIASES,
    DNA_FAMILIES,
    SUBSTITUTIONS,
    Substitution,
    empirical,
)
from jaxphylo.models.terms import MODEL_FILE, SITE_FREQUENCIES, file_term, without_files
from jaxphylo.runtime.arrays import AnyArray
from jaxphylo.runtime.errors import InputError, warn
from jaxphylo.runtime.types import Json
from jaxphylo.trees.tree import is_concrete

MOST_COMBINATIONS = 64  # the most states that the kernels take
_UNEQUAL_TWINS = {names[0]: names[1] for names in DNA_FAMILIES if "TPM" not in names[0]}
_TERM = re.compile(r"([A-Z][A-Z0-9_.]*)(?:\{([^{}]*)\})?")


Term = tuple[str, list[float] | None]


def _array(values: ArrayLike) -> AnyArray:
    return jnp.asarray(np.asarray(values, float))


class _Speller:
    def __init__(self, spelling: str) -> None:
        self.spelling, self.substitution = spelling, SUBSTITUTIONS["custom"]
        self.fields: Json = {"spelling": "".join(spelling.split())}
        self.fixed: set[str] = set()
        self.seen: set[str] = set()

    def error(self, cause: str) -> InputError:
        return InputError(f"model {self.spelling!r}: {cause}")

    def terms(self, spelling: str) -> list[Term]:
        terms = []
        for text in re.split(r"\+(?![^{]*\})", "".join(spelling.split()).upper()):
            if not (term := _TERM.fullmatch(text)):
                raise self.error(
                    f"cannot read {text!r}; write it like GTR+F+I+G4 or JC69+G4{{0.5}}"
                )
            try:
                values = None if term[2] is None else [float(v) for v in re.split("[,/]", term[2])]
            except ValueError:
                values = [math.nan]
            if not all(0 <= value < math.inf for value in values or ()):
                raise self.error(f"the braces of {term[1]} must hold numbers, none negative")
            terms.append((term[1], values))
        return terms

    def set(self, name: str, values: list[float] | None, default: Any, term: str) -> None:
        if values is not None:
            if len(values) != np.size(default):
                raise self.error(f"{term} takes {np.size(default)} values, not {len(values)}")
            self.fixed.add(name)
            default = np.reshape(values, np.shape(default))
        home = self.fields if name in FIELDS else self.fields.setdefault("others", {})
        home[name] = _array(default)

    def base(self, name: str, values: list[float] | None, own: Sequence[Substitution]) -> None:
        known = {s.name.upper(): s for s in (*SUBSTITUTIONS.values(), *own) if s.name != "custom"}
        if (found := known.get(name) or known.get(ALIASES.get(name, ""))) is None:
            raise self.error(
                f"{name} is neither a model nor a file; the models are "
                f"{', '.join([*(s.name for s in known.values()), 'GY', 'MG', 'MGK'])}, "
                "and mixtures such as LG+C20, LG4X and MIX{JC,HKY}"
            )
        self.substitution = found
        self.fields.update(family=found.name, counted_frequencies=found.counted_frequencies)
        self.fields["substitution"] = found if found in own else None
        if values and min(values) == 0 and (found.coding or found not in own):
            raise self.error("rates must be above 0")
        if found.name == "MIXED" and values and found not in own:
            raise self.error("MIXED samples its rates; to hold them, write GTR{...}")
        if found.name in ("GTR", "SYM") and values and len(values) == 6:
            values = [value / values[5] for value in values[:5]]
        sizes = [math.prod(parameter.shape) for parameter in found.parameters]
        if values and len(values) != sum(sizes):
            raise self.error(f"{name} takes {sum(sizes)} values, not {len(values)}")
        for parameter, size in zip(found.parameters, sizes, strict=True):
            self.set(parameter.name, values and values[:size], parameter.start, name)
            values = values and values[size:]

    def frequencies(self, name: str, values: list[float] | None) -> None:
        kind = self.substitution.datatype
        if kind == STANDARD and name == "FQ":
            return
        if kind not in SEQUENCE_STATES or (values and name != "F"):
            raise self.error(f"+{name} does not apply here")
        states, family = self.substitution.state_count, self.fields["family"]
        if family in _UNEQUAL_TWINS and name != "FQ":
            warn(
                f"model {self.spelling!r} has unequal frequencies, as {_UNEQUAL_TWINS[family]} "
                f"does; IQ-TREE 2.0.7 ignores +{name} there, and keeps them equal"
            )
        self.fields["counted_frequencies"] = name != "FQ" and not values
        if name != "FO":
            self.fixed.add("frequencies")
        if values and (min(values) == 0 or abs(sum(values) - 1) > 0.01):
            raise self.error("frequencies must be above 0 and sum to 1")
        if values or name == "FQ":
            self.set("frequencies", values, np.full(states, 1 / states), "+F")

    def dirichlet(self, categories: int, values: list[float] | None) -> None:
        if self.fields["family"] not in ("MK", "ORDERED") or self.fields["substitution"]:
            raise self.error("+FDIR is for MK and ORDERED")
        if not 2 <= categories <= MOST_CATEGORIES:
            raise self.error(f"+FDIR takes 2 to {MOST_CATEGORIES} categories")
        if values and not LEAST_SHAPE <= values[0] <= MOST_SHAPE:
            raise self.error(f"the shape of +FDIR must lie from {LEAST_SHAPE} to {MOST_SHAPE:g}")
        self.fields["beta_categories"] = categories
        self.set("dirichlet_shape", values, 1.0, "+FDIR")

    def lognormal(self, categories: int, values: list[float] | None) -> None:
        if not 2 <= categories <= MOST_CATEGORIES:
            raise self.error(f"+LN takes 2 to {MOST_CATEGORIES} categories")
        if values and not values[0]:
            raise self.error("the variance of +LN must be above 0")
        self.fields["categories"] = categories
        self.set("log_variance", values, 1.0, "+LN")

    def free_rates(self, categories: int, values: list[float] | None) -> None:
        if not 2 <= categories <= MOST_CATEGORIES:
            raise self.error(f"+R takes 2 to {MOST_CATEGORIES} categories")
        if (
            values
            and len(values) == 2 * categories
            and (abs(sum(values[::2]) - 1) > 0.01 or not max(values[1::2]))
        ):
            raise self.error("+R takes each category's weight and rate, and the weights sum to 1")
        self.fields["categories"] = categories
        self.set(
            "free_rates", values and values[::2] + values[1::2], free_rates(categories).start, "+R"
        )

    def dependence(self, term: re.Match, values: list[float] | None) -> None:
        estimated, neomorphic, most = (
            bool(term[1]),
            bool(term[2]),
            int(term[3] or MOST_COMBINATIONS),
        )
        if self.fields["family"] not in ("MK", "ORDERED") or self.fields["substitution"]:
            raise self.error("+ED is for MK and ORDERED")
        if not 3 <= most <= MOST_COMBINATIONS:
            raise self.error(f"+ED takes 3 to {MOST_COMBINATIONS} combinations")
        if values and (estimated or min(values) == 0):
            raise self.error("braces after +ED fix its gain and loss, above 0; +EDO estimates them")
        if has_rates := bool(estimated or neomorphic or values):
            self.set(GAIN_AND_LOSS.name, None if estimated else values or [1, 1], [1, 1], "+ED")
        self.fields["dependence"] = Dependence(most, has_rates, neomorphic)

    def modifier(self, name: str, values: list[float] | None) -> None:
        if name[0] in self.seen:
            raise self.error(f"+{name[0]} is given twice")
        self.seen.add(name[0])
        is_codon = self.substitution.coding is not None
        if name in ("F", "FO", "FQ") or (is_codon and name in ("F1X4", "F3X4")):
            self.frequencies(name, values)
        elif is_codon and name.startswith("CODON"):
            pass  # `_codon_model` has read it
        elif re.fullmatch(r"R\d{0,3}", name):
            self.free_rates(int(name[1:] or 4), values)
        elif re.fullmatch(r"LN\d{0,3}", name):
            self.lognormal(int(name[2:] or 4), values)
        elif re.fullmatch(r"FDIR\d{0,3}", name):
            self.dirichlet(int(name[4:] or 5), values)
        elif name == "I":
            if values and values[0] >= 1:
                raise self.error("the invariable share must be below 1")
            self.set("invariable", values, 0.1, "+I")
        elif re.fullmatch(r"G\d{0,3}", name):
            self.fields["categories"] = categories = int(name[1:] or 4)
            if not 2 <= categories <= MOST_CATEGORIES:
                raise self.error(f"+G takes 2 to {MOST_CATEGORIES} categories")
            if values and not LEAST_SHAPE <= values[0] <= MOST_SHAPE:
                raise self.error(f"the gamma shape must lie from {LEAST_SHAPE} to {MOST_SHAPE:g}")
            self.set("gamma_shape", values, 1.0, "+G")
        elif term := re.fullmatch(r"ED(O?)(N?)(\d{0,3})", name):
            self.dependence(term, values)
        elif name in ("ASC", "ASC_INF") and values is None:
            self.fields.update(variable_only=True, informative_only=name != "ASC")
        else:
            raise self.error(
                f"+{name} is unknown; there are +F, +FO, +FQ, +FDIR, +I, +G, +R, +LN, +ASC, "
                "+ASC_INF and +ED, and profiles such as +C20"
            )
        if len({"G", "R", "L"} & self.seen) > 1:
            raise self.error("+G, +R and +LN are different ways for rates to vary; choose one")
        if "E" in self.seen and {"beta_categories", "informative_only"} & {
            name for name, value in self.fields.items() if isinstance(value, int) and value
        }:
            raise self.error("+ED cannot go with +FDIR or +ASC_INF")
        if {"A", "I"} <= self.seen:
            raise self.error("+ASC says that no site is constant, which contradicts +I")

    def finish(self, modifiers: list[Term]) -> Model:
        for term in modifiers:
            self.modifier(*term)
        return Model(**self.fields, fixed=frozenset(self.fixed))


def _codon_model(speller: _Speller, name: str, modifiers: list[Term]) -> Substitution:
    """As in IQ-TREE, GY counts codons by default, and MG the bases at each position."""
    names = [modifier for modifier, _ in modifiers]
    code = next((n.removeprefix("CODON") or "1" for n in names if n.startswith("CODON")), "1")
    if not code.isdigit() or int(code) not in CODES:
        raise speller.error(f"the genetic codes are +CODON{', '.join(map(str, CODES))}")
    given = next((term for term in modifiers if term[0].startswith("F")), None)
    if name != "GY" and given and given[0] in ("F", "FO"):
        raise speller.error("MG goes by the frequencies of bases: +F3X4, +F1X4 or +FQ")
    if not given:
        modifiers.append(given := ("F" if name == "GY" else "F3X4", None))
    counted = given[0] if given[0] in ("F1X4", "F3X4") else "F"
    return codon.codon_substitution(name, Coding(int(code), counted))


_from_table = functools.cache(functools.partial(empirical, "PAML"))


def _plain_model(spelling: str, substitutions: Sequence[Substitution]) -> Model:
    names = {name.upper() for name in (*SUBSTITUTIONS, *ALIASES, *(s.name for s in substitutions))}
    start = re.split("[+{]", spelling.strip())[0]
    is_own = start.upper() in {s.name.upper() for s in substitutions}
    if not is_own and (start.upper() in names or not os.path.isfile(start)):
        spelling = in_our_spelling(spelling)
    speller, (first, plus, rest) = _Speller(spelling), spelling.strip().partition("+")
    if first.upper() not in {*names, *codon.NAMES} and os.path.isfile(first):
        speller.fields["spelling"] = first + plus + "".join(rest.split())
        substitutions, spelling = [_from_table(read_paml(first))], "PAML" + plus + rest
    elif (start := first.partition("{")[0]).upper() not in {*names, *codon.NAMES} and names_a_model(
        start
    ):
        raise speller.error(f"jaxphylo does not have the model {start}")
    elif "{" not in first and first.upper() not in names and re.search(r"[./\\]", first):
        raise speller.error(f"there is no file {first!r}")
    (name, values), *modifiers = speller.terms(spelling)
    if name in codon.NAMES and name not in names:
        name = codon.NAMES[name]
        substitutions = [_codon_model(speller, name, modifiers)]
    speller.base(name, values, substitutions)
    return speller.finish(modifiers)


def _resolved_model(spelling: str, resolved: Resolved) -> Model:
    """Errors name the whole spelling, and not what a name in it stands for."""
    classes, others, holds_weights = resolved
    paired = [term for term in others if term[0] == "*"]
    speller, first = _Speller(spelling), classes[0]
    if paired and not re.match(r"(?i)\*[GR]", paired[-1]):
        raise speller.error(f"{paired[-1]} is unknown; only *G and *R pair rates with classes")
    if len({own.matrix.datatype for own in classes}) > 1:
        raise speller.error("its classes are for different types of data")
    if len(classes) > 1:
        if not any(own.rate and own.weight != 0 for own in classes):
            raise speller.error("some class must have a rate and a weight above 0")
        substitution = mixture_of(tuple(classes), bool(paired))
        speller.base(substitution.name, None, [substitution])
        speller.fixed |= {"frequencies"} if substitution.counted_frequencies else set()
        speller.fixed |= {WEIGHTS} if holds_weights and not paired else set()
    else:
        is_ours = SUBSTITUTIONS.get(first.matrix.name) is first.matrix
        speller.base(
            first.matrix.name.upper(),
            list(first.held or ()) or None,
            [first.matrix] * (not is_ours),
        )
        if isinstance(first.frequencies, tuple):
            speller.frequencies("F", list(first.frequencies))
        elif first.frequencies:
            speller.frequencies("F" if first.frequencies == COUNTED else "FO", None)
    rest = in_our_spelling("LG" + "".join("+" + term[1:] for term in others))
    model = speller.finish(speller.terms(rest)[1:])
    if paired and model.categories != len(classes):
        raise speller.error(f"{paired[-1]} needs a category for each of its {len(classes)} classes")
    return model


def _with_names_resolved(spelling: str, path: str | None, own: Sequence[Substitution]) -> Model:
    def plain(text: str, more: Sequence[Substitution]) -> Model:
        return _plain_model(text, [*own, *more])

    resolver = Resolver(read_definitions(path) if path else {}, plain)
    resolver.check(path or "")
    is_own = re.split("[+{]", spelling.strip())[0].upper() in {s.name.upper() for s in own}
    if is_own and not resolver.is_needed(re.sub("^[^+]*", "LG", spelling)):
        return plain(spelling, ())
    if not resolver.is_needed(spelling):
        return plain(spelling, ())
    if is_own:  # a user's model goes before a published one of its name
        resolver.known.pop((MODEL, re.split("[+{]", spelling.strip())[0].upper()), None)
    try:
        resolved = resolver.resolve(spelling)
    except InputError as error:
        cause = re.sub(r"^model '.*?': ", "", str(error))
        raise InputError(f"model {spelling!r}: {cause}") from None
    model = _resolved_model(spelling, resolved)
    shown = spelling.strip() if resolved.classes[0].matrix.name == "PAML" else model.spelling
    return dataclasses.replace(
        model, spelling=shown + (file_term(MODEL_FILE, path) if path and resolver.uses_own else "")
    )


def parse_model(spelling: str, substitutions: Sequence[Substitution] = ()) -> Model:
    rest, files = without_files(spelling)
    model = _with_names_resolved(rest, files.get(MODEL_FILE), substitutions)
    if path := files.get(SITE_FREQUENCIES):
        return with_site_frequencies(model, read_site_frequencies(path), path)
    return model


def custom_model(rate_matrix: ArrayLike, frequencies: ArrayLike, modifiers: str = "") -> Model:
    """Return a model with your own rate matrix, which need not be reversible.

    `rate_matrix[i, j]` is the rate from state i to j. It is not rescaled, and its diagonal is set
    so that rows sum to zero. `frequencies` hold at the root. `modifiers` are such as "+I+G4".

    >>> data = jp.read_matrix("dna.fasta")
    >>> tree = jp.read_trees("trees.nwk", data.taxa)[0]
    >>> model = jp.custom_model(jax.numpy.ones((4, 4)) / 3, [0.25] * 4)  # this is JC69
    >>> round(float(jp.log_likelihood(tree, data, model)))
    -2691
    """
    matrix, root = jnp.asarray(rate_matrix, float), jnp.asarray(frequencies, float)
    if root.ndim != 1 or matrix.shape != 2 * root.shape or len(root) < 2:
        raise InputError(f"a rate matrix of shape {matrix.shape} needs a frequency for each row")
    if is_concrete(matrix, root) and not (
        (np.asarray(matrix)[~np.eye(len(root), dtype=bool)] >= 0).all() and np.min(root) >= 0
    ):
        raise InputError("rates off the diagonal, and frequencies, cannot be negative")
    speller = _Speller("custom" + modifiers)
    speller.fields.update(family="custom", rate_matrix=matrix, frequencies=root)
    return speller.finish(speller.terms(speller.spelling)[1:])
