"""The model types."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxphylo.characters.codons import sense_codons
from jaxphylo.models import parameters as declared
from jaxphylo.models.dirichlet import classes_for
from jaxphylo.models.parameters import Parameter
from jaxphylo.models.site_frequencies import SiteFrequencies
from jaxphylo.models.substitutions import SUBSTITUTIONS, Substitution
from jaxphylo.runtime.display import shown_in_notebooks
from jaxphylo.runtime.errors import InputError
from jaxphylo.runtime.types import Json

FIELDS = ("rates", "frequencies", "gamma_shape", "invariable", "rate_matrix")


class Dependence(NamedTuple):
    """How a model follows a hierarchy of characters."""

    most: int  # combinations of states that are treated exactly
    has_rates: bool = False  # whether gain and loss are parameters, and not Mk's rate
    neomorphic: bool = False  # whether a nested controller arises absent
    is_open: bool = False  # whether `most` was left unsaid, so that a run of chains may lower it


class Role(NamedTuple):
    """How a part stands to the others and to its priors, in a run of chains."""

    priors: tuple[tuple[str, Any], ...] = ()  # log densities, by parameter
    follows: tuple[tuple[str, int], ...] = ()  # fixed parameters that take another part's value
    rate_varies: bool = True
    clock: int = 0
    # Whether +ASC conditions every character as if it were binary, as MrBayes 3.2.7a does.
    binary_ascertainment: bool = False
    rate_is_held: bool = False  # at its present value; all parts say the same
    has_own_lengths: bool = False  # all parts say the same


def _static(default: Any = dataclasses.MISSING) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


@shown_in_notebooks
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A substitution model: a pytree whose leaves are its parameters. Make one with `model`.

    A parameter that the model lacks is None. So are frequencies that are yet to be counted from
    the data. `fixed` names those that `fit` and MCMC hold still; all have gradients.

    >>> model = jp.model("K80+G4{0.5}").replace(rates=[3.0])
    >>> sorted(model.parameters), sorted(model.fixed)
    (['gamma_shape', 'rates'], ['gamma_shape'])
    """

    rates: Float[Array, "rates"] | None = None
    frequencies: Float[Array, "states"] | None = None
    gamma_shape: Float[Array, ""] | None = None
    invariable: Float[Array, ""] | None = None
    rate_matrix: Float[Array, "states states"] | None = None
    family: str = _static("JC69")
    categories: int = _static(1)
    counted_frequencies: bool = _static(False)
    variable_only: bool = _static(False)
    fixed: frozenset[str] = _static(frozenset())
    spelling: str = _static("JC69")
    others: dict[str, Array] = dataclasses.field(default_factory=dict)  # of a user's substitution
    # A user's; ours go by `family`.
    substitution: Substitution | None = dataclasses.field(default=None, metadata={"static": True})
    dependence: Dependence | None = dataclasses.field(default=None, metadata={"static": True})
    role: Role = dataclasses.field(default=Role(), metadata={"static": True})
    site_frequencies: SiteFrequencies | None = dataclasses.field(
        default=None, metadata={"static": True}
    )
    informative_only: bool = _static(False)  # which implies `variable_only`
    beta_categories: int = _static(0)  # if frequencies differ among characters

    @property
    def parameters(self) -> dict[str, Array]:
        """Every parameter that the model has, by name."""
        fields = {name: getattr(self, name) for name in FIELDS}
        others = dict(sorted(self.others.items()))
        return others | {name: value for name, value in fields.items() if value is not None}

    def replace(self, **parameters: Any) -> "Model":
        """Return a copy with other values for some parameters.

        GTR takes five `rates`, relative to that of G and T, or all six.
        """
        for name in parameters.keys() & {*FIELDS, *self.others}:
            if isinstance(parameters[name], list | tuple):
                parameters[name] = jnp.asarray(parameters[name], float)
        if self.family in ("GTR", "SYM") and np.shape(parameters.get("rates", 0))[-1:] == (6,):
            parameters["rates"] = parameters["rates"][..., :5] / parameters["rates"][..., 5:]
        others = {name: parameters.pop(name, value) for name, value in self.others.items()}
        changes: Json = {"others": others} | parameters
        return dataclasses.replace(self, **changes)


@shown_in_notebooks
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class PartitionedModel:
    r"""A model and a relative rate for each part of a matrix; the parts share the tree.

    The rates are scaled to average 1 over the characters.

    >>> with open("parts.txt", "w") as file:
    ...     print("DNA, left = 1-200", "DNA, right = 201-500", sep="\n", file=file)
    >>> data = jp.read_matrix("dna.fasta")
    >>> jp.model("left=K80,right=HKY+G4", data, partition="parts.txt").names
    ('left', 'right')
    """

    models: tuple[Model, ...]
    rates: Float[Array, "parts"]
    names: tuple[str, ...] = _static()
    characters: tuple[tuple[int, ...], ...] = _static()

    @property
    def spelling(self) -> str:
        return ",".join(f"{n}={m.spelling}" for n, m in zip(self.names, self.models, strict=True))


AnyModel = Model | PartitionedModel


def submodels(model: AnyModel) -> tuple[Model, ...]:
    return model.models if isinstance(model, PartitionedModel) else (model,)


def with_submodels(model: AnyModel, models: list[Model]) -> AnyModel:
    if isinstance(model, PartitionedModel):
        return dataclasses.replace(model, models=tuple(models))
    return models[0]


def substitution_of(model: Model) -> Substitution:
    return model.substitution or SUBSTITUTIONS[model.family]


def class_count(model: Model, states: int) -> int:
    """Return the number of classes of one of our mixtures, and otherwise 1."""
    if model.beta_categories:
        return classes_for(states, model.beta_categories)
    mixture = substitution_of(model).mixture
    return len(mixture.rates) if mixture else 1


def category_count(model: Model, states: int) -> int:
    """Return the number of terms in the likelihood of a site with so many states."""
    mixture = substitution_of(model).mixture
    return model.categories * (1 if mixture and mixture.is_paired else class_count(model, states))


def has_site_frequencies(model: AnyModel) -> bool:
    return any(part.site_frequencies for part in submodels(model))


def fixed_states(model: Model) -> int:
    """Return the number of states, or 0 where each character has its own."""
    if model.rate_matrix is not None and np.ndim(model.rate_matrix):
        return np.shape(model.rate_matrix)[-1]
    return substitution_of(model).state_count


def declarations(model: Model) -> dict[str, Parameter]:
    """Declare each of `model.parameters`. Fitting, sampling, checks and logs all read this."""
    substitution = substitution_of(model)
    states = fixed_states(model) or (*np.shape(model.parameters.get("frequencies", 0)), 0)[-2:][0]
    codons = tuple(sense_codons(substitution.coding.code)) if substitution.coding else ()
    known = {"frequencies": declared.frequencies(substitution.datatype, states, codons)}
    if not substitution.parameters:
        known["rate_matrix"] = declared.rate_matrix(states)
    if model.categories > 1 and "free_rates" in model.others:
        is_paired = bool(model.substitution and model.substitution.is_paired)
        known["free_rates"] = declared.free_rates(model.categories, is_paired)
    elif model.categories > 1 and "log_variance" in model.others:
        known["log_variance"] = declared.LOG_VARIANCE
    elif model.categories > 1:
        known["gamma_shape"] = declared.GAMMA_SHAPE
    if model.beta_categories:
        known["dirichlet_shape"] = declared.DIRICHLET_SHAPE
    if not model.variable_only:
        known["invariable"] = declared.INVARIABLE
    has_rates = model.dependence and model.dependence.has_rates
    for parameter in (*substitution.parameters, *[declared.GAIN_AND_LOSS] * bool(has_rates)):
        if parameter.name not in model.parameters:
            raise InputError(f"model {model.spelling} needs its {parameter.name}")
        known[parameter.name] = parameter
    for name in model.parameters.keys() - known.keys():
        hint = "; spell it with +G" * (name == "gamma_shape")
        raise InputError(f"model {model.spelling} takes no {name}{hint}")
    return {name: known[name] for name in model.parameters}


def free_parameters(model: Model) -> list[Parameter]:
    return [p for name, p in declarations(model).items() if name not in model.fixed]
