"""What MrBayes would hold after some commands."""

import copy
import dataclasses
from typing import NamedTuple

import numpy as np

from jaxphylo.characters.matrix import Matrix
from jaxphylo.mrbayes.options import DEFAULTS, Value
from jaxphylo.runtime.errors import InputError


class Constraint(NamedTuple):
    kind: str  # hard, negative or partial
    inside: list[str]
    outside: list[str]


@dataclasses.dataclass
class State:
    """Reading a setting marks it, so that those which had no bearing can be named."""

    parts: dict[str, np.ndarray]
    settings: list[dict[str, Value]]  # of each part
    links: dict[str, dict[int, tuple[Value, int]]] = dataclasses.field(default_factory=dict)
    chain: dict[str, Value] = dataclasses.field(default_factory=dict)
    constraints: dict[str, Constraint] = dataclasses.field(default_factory=dict)
    calibrations: dict[str, Value] = dataclasses.field(default_factory=dict)
    outgroup: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    missing: dict[str, Value] = dataclasses.field(default_factory=dict)  # by feature
    used: set[str] = dataclasses.field(default_factory=set)
    # Whether to build the model as the earlier release did whose run is to be carried on.
    as_earlier: bool = False

    def get(self, part: int, option: str) -> Value:
        self.used.add(option)
        return self.settings[part].get(option) or DEFAULTS[option]

    def common(self, option: str) -> Value:
        """Return a setting of the tree, which all parts share."""
        first, *others = (self.get(part, option) for part in range(len(self.parts)))
        for other in others:
            if meaning(other) != meaning(first):
                given = first if other == DEFAULTS[option] else other
                self.lacks(f"a different {option} for each part", given)
        return first

    def of_chain(self, option: str) -> Value:
        self.used.add(option)
        return self.chain.get(option) or DEFAULTS[option]

    def link(self, parameter: str, part: int) -> int:
        """Parts may share a parameter if this is the same for both."""
        return self.links.get(parameter, {}).get(part, (None, 0))[1]

    def unlinking(self, parameter: str) -> Value | None:
        """Return the command that keeps the parts from all sharing a parameter."""
        if len({self.link(parameter, part) for part in range(len(self.parts))}) == 1:
            return None
        return max(self.links[parameter].values(), key=lambda pair: pair[1])[0]

    def lacks(self, feature: str, value: Value) -> None:
        self.missing.setdefault(feature, value)

    def refuse_missing(self) -> None:
        causes = [v.error(f"jaxphylo does not support {name}") for name, v in self.missing.items()]
        if causes:
            raise InputError("\n".join(map(str, causes)))


def meaning(value: Value) -> tuple:
    """It is the same for exp(1) and Exponential(1.0)."""

    def read(text: str) -> float | str:
        try:
            return float(text)
        except ValueError:
            return text.lower()

    return (*map(read, (value.name, value.detail, *value.arguments)),)


@dataclasses.dataclass
class Analysis:
    """One `mcmc` command, with what each `sumt` then asks, and the taxa deleted by then."""

    data: Matrix
    whole: Matrix  # with the deleted taxa
    state: State
    source: str
    line: int
    summaries: list[tuple[dict[str, Value], set[str]]] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self.state = copy.deepcopy(self.state)
