"""Mixtures as IQ-TREE spells them: LG+C20+F, LG4X, MIX{JC,HKY} and LG+FMIX{a,b}."""

import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxphylo.characters.alphabets import SEQUENCE_STATES
from jaxphylo.models.mixtures import COUNTED, FITTED, SiteClass
from jaxphylo.models.model import Model, substitution_of
from jaxphylo.models.model_files import FREQUENCY, MODEL, Definitions, published_definitions
from jaxphylo.models.substitutions import Substitution, empirical
from jaxphylo.models.terms import FIT_WEIGHTS, fields_of, split_outside_braces
from jaxphylo.runtime.errors import InputError, error_at, shorten

_KEYWORDS = {"F": COUNTED, "FC": COUNTED, "EMPIRICAL": COUNTED, "FO": FITTED, "OPTIMIZE": FITTED}
_RATES = re.compile(r"(?i)[+*]([GR])(\d*)M?(\{.*\})*")
_MOST_DEPTH, _MOST_FITTED = 20, 999
_named_matrix = functools.cache(empirical)


class Profile(NamedTuple):
    """The frequencies of one class."""

    frequencies: tuple[float, ...] | str
    rate: float = 1.0
    weight: float | None = None


class Resolved(NamedTuple):
    """A spelling's classes, and its terms for the variation of rates."""

    classes: list[SiteClass]
    others: list[str]  # each with its + or *
    holds_weights: bool


def _product(one: float | None, other: float | None) -> float | None:
    return (
        None if one is None and other is None else (one is None or one) * (other is None or other)
    )


def _listed(term: str, name: str) -> list[tuple[str, float, float | None]] | None:
    """Return the name, rate and weight of each item, if the term is NAME{...}."""
    if not (found := re.fullmatch(rf"(?i){name}\{{(.*)\}}", term)):
        return None
    items = []
    for item in fields_of(found[1], ","):
        text, *numbers = fields_of(item, ":")
        try:
            values = list(map(float, numbers))
        except ValueError:
            values = [math.nan]
        if not text or len(values) > 2 or not all(0 <= value < math.inf for value in values):
            raise InputError(f"write {shorten(item)} as name:rate:weight, with no negative number")
        items.append((text, (*values, 1.0)[0], (*values, None, None)[1]))
    return items


def _with_shares(groups: list[tuple[list, float, float | None]]) -> list:
    """Join the classes of a list's items. If only some have weights, the rest get 1/n."""
    joined, has_weights = [], any(weight is not None for _, _, weight in groups)
    for own, rate, weight in groups:
        share = (1 / len(groups) if weight is None else weight) if has_weights else None
        for one in own:
            within = 1 / len(own) if one.weight is None and has_weights else one.weight
            joined.append(one._replace(rate=one.rate * rate, weight=_product(share, within)))
    return joined


class Resolver:
    """`plain` parses a spelling that is no mixture, given any further substitutions."""

    def __init__(
        self, own: Definitions, plain: Callable[[str, Sequence[Substitution]], Model]
    ) -> None:
        self.own, self.known, self.plain = own, published_definitions() | own, plain
        self.uses_own = False

    def _value(self, kind: str, name: str) -> tuple[float, ...] | str | None:
        self.uses_own |= (key := (kind, name.upper())) in self.own
        return self.known[key].value if key in self.known else None

    def is_needed(self, spelling: str) -> bool:
        first, *others = (term.strip() for term in split_outside_braces(spelling.upper(), "+*"))
        if first.startswith("MIX{") or (MODEL, first) in self.known:
            return True
        names = [term[1:].strip() for term in others]
        return any(
            re.fullmatch(rf"FMIX\{{.*|F\d+|{FIT_WEIGHTS}", name, re.DOTALL)
            or {(FREQUENCY, name), (FREQUENCY, name.removeprefix("F"))} & self.known.keys()
            for name in names
        )

    def profiles(self, term: str, depth: int) -> list[Profile] | None:
        """Return the profiles that a term names, or None if it is about something else."""
        if depth > _MOST_DEPTH:
            raise InputError(f"{shorten(term)} is defined by itself")
        value = self._value(FREQUENCY, term) or self._value(FREQUENCY, re.sub("^[Ff]", "", term))
        if value is not None:
            return self._needed(value, depth + 1) if isinstance(value, str) else [Profile(value)]
        if items := _listed(term, "FMIX"):
            return _with_shares([(self._needed(text, depth + 1), *rest) for text, *rest in items])  # type: ignore[misc]
        if found := re.fullmatch(r"(?i)F(\d+)", term):
            if not 2 <= int(found[1]) <= _MOST_FITTED:
                raise InputError(f"+{term} must fit 2 to {_MOST_FITTED} profiles")
            return [Profile(FITTED)] * int(found[1])
        return [Profile(_KEYWORDS[term.upper()])] if term.upper() in _KEYWORDS else None

    def _needed(self, term: str, depth: int) -> list[Profile]:
        if re.fullmatch(r"(?i)F\{.*\}", term):
            base = "F81+" if len(re.split("[,/]", term)) == 4 else "LG+"
            return [Profile(tuple(np.asarray(self.plain(base + term, ()).frequencies).tolist()))]
        if (found := self.profiles(term, depth)) is None:
            raise InputError(f"no frequency is named {shorten(term)}")
        return found

    def _one_class(self, first: str, modifiers: str) -> SiteClass:
        value = self._value(MODEL, first)
        own = [_named_matrix(self.known[MODEL, first.upper()].name, value)] if value else []
        model = self.plain(first + modifiers, own)
        matrix = substitution_of(model)
        if matrix.datatype not in SEQUENCE_STATES or matrix.coding:
            raise InputError(f"mixtures are of DNA or amino acids, and {first} is for neither")
        values = [
            np.ravel(model.parameters[p.name]) for p in matrix.parameters if p.name in model.fixed
        ]
        held = tuple(np.concatenate(values).tolist()) if values else None
        given = None if model.frequencies is None else tuple(model.frequencies.tolist())
        return SiteClass(matrix, first, held, COUNTED if model.counted_frequencies else given)

    def _base(self, first: str, modifiers: str, depth: int) -> Resolved:
        if items := _listed(first, "MIX"):
            groups = []
            for text, rate, weight in items:
                classes, others, _ = self.resolve(text + modifiers, depth + 1, implies_gamma=False)
                if others:
                    raise InputError(f"{others[0]} must stand after the braces of MIX, not in them")
                groups.append((classes, rate, weight))
            classes = _with_shares(groups)
            return Resolved(classes, [], any(own.weight is not None for own in classes))
        return Resolved([self._one_class(first, modifiers)], [], False)

    def resolve(self, spelling: str, depth: int = 0, implies_gamma: bool = True) -> Resolved:
        if depth > _MOST_DEPTH:
            raise InputError(f"{shorten(spelling)} is defined by itself")
        first, *terms = split_outside_braces(spelling.strip(), "+*")
        first, terms = first.strip(), ["".join(term.split()) for term in terms]
        if first.upper().startswith("MIX"):
            first = "".join(first.split())
        if isinstance(value := self._value(MODEL, first), str):  # its terms go before ours
            head, *earlier = split_outside_braces(value, "+*")
            merged = head + "".join(_overruled(earlier, terms))
            return self.resolve(merged, depth + 1, implies_gamma)
        given = [term for term in terms if re.fullmatch(r"(?i)\+F([QE]|U?\{.*\})", term)]
        found = {t: self.profiles(t[1:], depth) for t in terms if t not in given}
        others = [term for term in terms if term not in given and found[term] is None]
        classes, _, holds = self._base(first, "".join(given), depth)
        if lists := sorted(filter(None, map(found.get, terms)), key=len):
            if (
                given
                or len(lists) > 2
                or (len(lists) == 2 and not len(lists[0]) == 1 < len(lists[1]))
            ):
                raise InputError("+F is given twice")
            profiles = [own for one in lists for own in one]
            holds |= any(own.weight is not None for own in profiles)
            holds &= len(lists) == 1  # an added class has no weight to hold
            classes = _crossed(classes, profiles)
        has_series = any(re.fullmatch(r"(?i)\+C[1-6]0", term) for term in terms)
        if implies_gamma and has_series and not any(map(_RATES.fullmatch, others)):
            others.append("+G4")
        kept = [term for term in others if term[1:].upper() != FIT_WEIGHTS]
        return Resolved(classes, kept, holds and kept == others)

    def check(self, path: str) -> None:
        """Refuse a file with any fault, whether or not the model uses that line."""
        for (kind, _), (name, value, line) in self.own.items():
            try:
                if isinstance(value, str):
                    self._needed(value, 0) if kind == FREQUENCY else self.resolve(value)
            except InputError as error:
                raise error_at(path, line, f"{kind} {name}: {error}") from None
        self.uses_own = False


def _overruled(earlier: list[str], later: list[str]) -> list[str]:
    """A user's +G or +R replaces that of a named model, and stays paired if that was."""
    old, new = (next(filter(_RATES.fullmatch, terms), None) for terms in (earlier, later))
    if not (old and new):
        return earlier + later
    return [t for t in earlier if t != old] + [old[0] + t[1:] if t == new else t for t in later]


def _crossed(classes: list[SiteClass], profiles: list[Profile]) -> list[SiteClass]:
    """Give each matrix each profile."""
    states = classes[0].matrix.state_count
    for frequencies, _, _ in profiles:
        if isinstance(frequencies, tuple) and len(frequencies) != states:
            raise InputError(
                f"its profiles have {len(frequencies)} states, "
                f"and {classes[0].spelling} has {states}"
            )
    has_weights = any(own.weight is not None for own in profiles)
    return [
        own._replace(
            frequencies=frequencies,
            rate=own.rate * rate,
            weight=_product(
                own.weight, 1 / len(profiles) if has_weights and weight is None else weight
            ),
        )
        for own in classes
        for frequencies, rate, weight in profiles
    ]
