"""What an analysis is about: a matrix and a model, with the target that follows from them."""

import dataclasses

import jax
import numpy as np

from jaxphylo.characters.alphabets import GAP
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

_TAXA_COMPARED, _SITES_COMPARED = 16, 1000


def typical_length(data: Matrix) -> float:
    """Guess a branch's length as half of the way from a taxon to its nearest other one.

    It looks at evenly spaced taxa and sites. Identical taxa, and those that hardly overlap, are
    passed over.
    """
    masks = np.where(data.masks >= np.uint64(GAP), np.uint64(0), data.masks)
    is_plain = np.bitwise_count(masks) == 1
    codes = data.codes[:, :: -(-data.characters // _SITES_COMPARED)]
    known, nearest = is_plain[codes], []
    for row in range(0, len(codes), -(-len(codes) // _TAXA_COMPARED)):
        shared = np.count_nonzero(both := known & known[row], axis=1)
        apart = np.count_nonzero(both & (codes != codes[row]), axis=1)
        if (counts := (apart > 0) & (4 * shared >= shared[row])).any():
            nearest.append((apart[counts] / shared[counts]).min())
    return float(max(np.mean(nearest or [0]) / 2, 1e-3))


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
        samples_classes: bool = False,
    ) -> None:
        target, self.model, self.settled = make_posterior(
            data,
            model,
            data.taxa,
            branch_prior,
            priors,
            constraints,
            prior_only,
            dating,
            samples_classes=samples_classes,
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
        target, taxa = self.target, len(self.data.taxa)
        return job_of(target.observed, self.model, taxa, name, items, not target.class_spectra)
