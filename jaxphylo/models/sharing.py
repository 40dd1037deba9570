"""How the parts of a partitioned model share branch lengths (Chernomor et al. 2016).

They are "proportional" where each part stretches the tree by a rate of its own, "linked" where all
have the same lengths, and "unlinked" where each part has its own length for every branch.
"""

import dataclasses

import jax.numpy as jnp

from jaxphylo.models.model import AnyModel, PartitionedModel, submodels
from jaxphylo.runtime.errors import InputError, option

PROPORTIONAL, LINKED, UNLINKED = SHARINGS = ("proportional", "linked", "unlinked")


def sharing_of(model: AnyModel) -> str:
    """Return one of SHARINGS."""
    roles = [part.role for part in submodels(model)]
    if roles[0].has_own_lengths:
        return UNLINKED
    return PROPORTIONAL if len(roles) == 1 or any(role.rate_varies for role in roles) else LINKED


def with_sharing(model: AnyModel, sharing: str | None) -> AnyModel:
    """Return the model with parts that share lengths in this way. None leaves it as it is."""
    if sharing not in (None, *SHARINGS):
        raise InputError(f"lengths are 'proportional', 'linked' or 'unlinked', not {sharing!r}")
    if sharing in (None, sharing_of(model)):
        return model
    if not isinstance(model, PartitionedModel) or len(model.models) == 1:
        raise InputError(
            f"{option('--lengths')} {sharing} is for several parts; give a {option('--partition')}"
        )
    if model.models[0].role.rate_is_held:
        raise InputError(f"the stored model has {sharing_of(model)} lengths, not {sharing} ones")
    changes = {"rate_varies": sharing == PROPORTIONAL, "has_own_lengths": sharing == UNLINKED}
    parts = tuple(dataclasses.replace(m, role=m.role._replace(**changes)) for m in model.models)  # type: ignore[arg-type]
    return dataclasses.replace(model, models=parts, rates=jnp.ones_like(model.rates))


def refuse_unlinked(model: AnyModel, what: str) -> None:
    """Stop work that knows only one length for each branch."""
    if sharing_of(model) == UNLINKED:
        raise InputError(
            f"{what} cannot take unlinked branch lengths; use proportional or linked ones"
        )
