"""What an analysis is about: a matrix and a model, with the target that follows from them."""

import dataclasses
import itertools

import jax
import numpy as np

from jaxphylo.characters.alphabets import GAP, MISSING
from jaxphylo.characters.matrix import Data, Matrix, matrix_of
from jaxphylo.dating.applying import applied
from jaxphylo.dating.choice import Dating
from jaxphylo.models.choice import model_for
from jaxphylo.models.model import AnyModel
from jaxphylo.models.priors import BranchPrior, LogDensity
from jaxphylo.models.stacked import stack
from jaxphylo.patterns.screen import guiding_columns, padded_screens, plain_screen
from jaxphylo.patterns.shares import job_of
from jaxphylo.posterior.target import OwnPriors, check_reversible, make_posterior
from jaxphylo.runtime.layout import Job
from jaxphylo.trees.constraints import Constraints, ResolvedConstraints, resolve_constraints


def typical_length(data: Matrix) -> float:
    """Guess a branch's length from how often consecutive taxa differ."""
    masks = np.where(data.masks >= np.uint64(GAP), np.uint64(MISSING), data.masks)
    pairs = itertools.pairwise(masks[row] for row in data.codes[:50])
    return float(max(np.mean([np.mean(one & other == 0) for one, other in pairs]) / 4, 1e-3))


class Problem:
    """A target with the matrix that it came from, as runs and searches need it to choose starts.

    Its arrays are on the host, from where they go to each device.
    """

    def __init__(
        self,
        data: Matrix,
        model: AnyModel,
        branch_prior: str | BranchPrior | LogDensity = "gammadir",
        priors: OwnPriors | None = None,
        constraints: ResolvedConstraints = (),
        prior_only: bool = False,
        dating: Dating | None = None,
    ) -> None:
        target, self.model, self.settled = make_posterior(
            data, model, data.taxa, branch_prior, priors, constraints, prior_only, dating
        )
        check_reversible(self.model)
        self.data, self.constraints, self.stacked = data, constraints, stack(self.model)
        # The target forbids breaking a constraint. This screen only steers starts and moves away
        # from it.
        columns = guiding_columns(data)
        screen = plain_screen(
            columns._replace(weights=columns.weights * (not prior_only)), constraints
        )
        target = dataclasses.replace(target, screen=padded_screens([screen], [data])[0])
        self.target = jax.tree.map(np.asarray, target)

    @classmethod
    def asked(
        cls,
        data: Data,
        model: AnyModel | None,
        branch_prior: str | BranchPrior | LogDensity,
        priors: OwnPriors | None,
        constraints: Constraints,
        dating: Dating | None,
    ) -> "Problem":
        """Take these arguments as a user gives them."""
        data = matrix_of(data)
        model = model_for(data) if model is None else model
        if dating:
            (data, model, dating), constraints = applied(data, model, dating, constraints), ()
        required = resolve_constraints(data.taxa, constraints)
        return cls(data, model, branch_prior, priors, required, dating=dating)

    def job(self, name: str, items: int) -> Job:
        """Return the sizes of work on so many trees, for the planner."""
        return job_of(self.target.observed, self.model, len(self.data.taxa), name, items)
