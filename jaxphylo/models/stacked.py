"""A model as programs take it: parts of one kind share a `Model`, with an axis of parts."""

import dataclasses
import functools
from collections.abc import Hashable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxphylo.models.model import AnyModel, Model, PartitionedModel, Role, fixed_states, submodels
from jaxphylo.models.site_frequencies import SiteFrequencies
from jaxphylo.trees.tree import is_concrete

Members = tuple[tuple[int, ...], ...]


class Labels(NamedTuple):
    """What a model says that has no bearing on its arithmetic."""

    spellings: tuple[str, ...]
    names: tuple[str, ...]
    characters: tuple[tuple[int, ...], ...]
    site_frequencies: tuple[SiteFrequencies | None, ...]  # which programs get with the data


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class StackedModel:
    groups: tuple[Model, ...]
    rates: Float[Array, "parts"] | None
    members: Members = dataclasses.field(metadata={"static": True})  # each group's parts

    @property
    def parts(self) -> int:
        return sum(map(len, self.members))

    @property
    def length_axes(self) -> tuple[int, ...]:
        """The shape of one branch's lengths: (parts,) if they are unlinked, and otherwise ()."""
        return (self.parts,) * self.groups[0].role.has_own_lengths

    def of_parts(self, parts: tuple[int, ...]) -> Model:
        """Return the stacked model of some parts of one group."""
        pairs = zip(self.groups, self.members, strict=True)
        group, members = next(pair for pair in pairs if parts[0] in pair[1])
        rows = np.searchsorted(members, parts)
        return group if parts == members else jax.tree.map(lambda leaf: leaf[rows], group)

    @property
    def roles(self) -> list[Role]:
        pairs = zip(self.groups, self.members, strict=True)
        by_part = {part: group.role for group, members in pairs for part in members}
        return [by_part[part] for part in range(self.parts)]

    @functools.cached_property
    def scaled(self) -> np.ndarray:
        """The parts that have rates of their own. The others' are 1."""
        parts = np.flatnonzero([role.rate_varies for role in self.roles])
        return parts if len(parts) > 1 and self.rates is not None else parts[:0]

    @property
    def varying(self) -> np.ndarray:
        """The parts whose rates are free."""
        return self.scaled[:0] if self.groups[0].role.rate_is_held else self.scaled

    def of_varying(self, values: Array) -> Array:
        return values if len(self.scaled) == self.parts else values[self.scaled]

    def among_all(self, varying: Array) -> Array:
        is_whole = len(varying) == self.parts
        return varying if is_whole else jnp.ones(self.parts).at[self.scaled].set(varying)

    def speeds(self, sizes: Float[Array, "parts"]) -> Float[Array, "parts"]:
        """Return each part's rate, scaled to average 1 over the characters."""
        if self.rates is None or not len(self.scaled):
            return jnp.ones(self.parts)
        rates, sizes = self.of_varying(self.rates), self.of_varying(sizes)
        return self.among_all(rates * sizes.sum() / (rates * sizes).sum())

    def linked(self) -> "StackedModel":
        """Copy each shared parameter to the parts that follow it."""
        groups = []
        for group in self.groups:
            values = {
                name: jnp.broadcast_to(
                    self.of_parts((leader,)).parameters[name], group.parameters[name].shape
                )
                for name, leader in group.role.follows
            }
            groups.append(group.replace(**values) if values else group)
        return dataclasses.replace(self, groups=tuple(groups))

    def circles(self) -> np.ndarray:
        """Label the parts, alike where shared parameters connect them."""
        labels = np.arange(self.parts)
        for part, role in enumerate(self.roles):
            for _, leader in role.follows:
                labels[labels == labels[part]] = labels[leader]
        return labels


def group_members(model: AnyModel) -> Members:
    groups: dict[Hashable, list[int]] = {}
    for number, part in enumerate(submodels(model)):
        names = {*part.parameters, *["frequencies"] * part.counted_frequencies}
        kind = (
            part.family,
            part.substitution,
            part.categories,
            part.variable_only,
            part.informative_only,
            part.beta_categories,
            part.fixed,
            part.site_frequencies,
        )
        states = fixed_states(part) or np.shape(part.parameters.get("frequencies", 0))[-1:]
        key = (kind, part.role, part.dependence, part.counted_frequencies, frozenset(names), states)
        groups.setdefault(key, []).append(number)
    return tuple(map(tuple, groups.values()))


def stack(model: AnyModel, axis: int = 0) -> StackedModel:
    """`axis` is the number of batch axes that every parameter has."""
    xp: ModuleType = np if is_concrete(model) else jnp
    dtype, members = jnp.result_type(float), group_members(model)
    parts = [
        dataclasses.replace(part, spelling=part.family, site_frequencies=None)
        for part in submodels(model)
    ]

    def stacked(*leaves: ArrayLike) -> Array:
        return xp.stack([xp.asarray(leaf, dtype) for leaf in leaves], axis)

    groups = tuple(jax.tree.map(stacked, *(parts[i] for i in group)) for group in members)
    rates = xp.asarray(model.rates, dtype) if isinstance(model, PartitionedModel) else None
    return StackedModel(groups, rates, members)


def labels_of(model: AnyModel) -> Labels:
    spellings = tuple(part.spelling for part in submodels(model))
    by_site = tuple(part.site_frequencies for part in submodels(model))
    return Labels(spellings, getattr(model, "names", ()), getattr(model, "characters", ()), by_site)


def unstack(model: StackedModel, labels: Labels, axis: int = 0) -> AnyModel:
    parts = {}
    for group, members in zip(model.groups, model.members, strict=True):
        for row, number in enumerate(members):
            index = (*[slice(None)] * axis, row)
            part = jax.tree.map(lambda leaf, index=index: leaf[index], group)
            parts[number] = dataclasses.replace(
                part,
                spelling=labels.spellings[number],
                site_frequencies=labels.site_frequencies[number],
            )
    if model.rates is None:
        return parts[0]
    models = tuple(parts[number] for number in sorted(parts))
    return PartitionedModel(models, model.rates, labels.names, labels.characters)
