"""What an analysis is about: a matrix and a model, with the target that follows from them."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxphylo.characters.matrix import Matrix
from jaxphylo.dating.choice import Dating, settle
from jaxphylo.models.model import AnyModel, submodels
from jaxphylo.models.priors import BranchPrior, LogDensity
from jaxphylo.models.stacked import stack
from jaxphylo.patterns.prepared import bind
from jaxphylo.patterns.screen import padded_screens, plain_screen, screen_columns
from jaxphylo.patterns.treatment import treat
from jaxphylo.posterior.target import check_reversible, make_target
from jaxphylo.trees.constraints import ResolvedConstraints


def typical_length(data: Matrix) -> float:
    """Guess a branch's length from how often consecutive taxa differ."""
    masks = treat(data, "missing").states[:50]
    return float(max((masks[1:] & masks[:-1] == 0).mean() / 4, 1e-3))


class Problem:
    """Its arrays are on the host, from where they go to each device."""

    def __init__(
        self,
        data: Matrix,
        model: AnyModel,
        branch_prior: str | BranchPrior | LogDensity = "gammadir",
        priors: Mapping[str, LogDensity] | None = None,
        constraints: ResolvedConstraints = (),
        prior_only: bool = False,
        dating: Dating | None = None,
    ) -> None:
        prepared, self.model = bind(data, model, data.taxa)
        check_reversible(self.model)
        self.data, self.constraints, self.stacked = data, constraints, stack(self.model)
        # The target forbids breaking a constraint. This screen only steers starts and moves away
        # from it.
        columns = screen_columns(treat(data, "missing"))
        screen = plain_screen(
            columns._replace(weights=columns.weights * (not prior_only)), constraints
        )
        target = make_target(prepared, self.model, branch_prior, priors, constraints, prior_only)
        target = dataclasses.replace(target, screen=padded_screens([screen], [data])[0])
        self.settled = None
        if dating:
            clocks = [role.clock for role in self.stacked.roles]
            self.settled = settle(dating, data.taxa, clocks)
            of_stacks = tuple(clocks[stack.parts[0]] for stack in target.observed.stacks)
            time_prior = dataclasses.replace(self.settled.time_prior, stack_clocks=of_stacks)
            target = dataclasses.replace(target, time_prior=time_prior)
        self.target = jax.tree.map(np.asarray, target)

    @property
    def partials_bytes(self) -> int:
        """Roughly what one chain's partials take."""
        parts, values = submodels(self.model), 64
        for patterns in self.target.observed.stacks:
            values += (
                parts[patterns.parts[0]].categories * (patterns.states + 1) * patterns.weights.size
            )
        return len(self.data.taxa) * values * jnp.dtype(jnp.result_type(float)).itemsize
