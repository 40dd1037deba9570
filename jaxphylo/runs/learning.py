"""A run's burn-in on its own, for those who then drive the chains themselves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxphylo.characters.matrix import Data
from jaxphylo.dating.choice import Dating
from jaxphylo.mcmc.moves.combinators import Cycle
from jaxphylo.mcmc.moves.learned import Learned
from jaxphylo.models.model import AnyModel
from jaxphylo.models.priors import BranchPrior, LogDensity
from jaxphylo.models.sharing import refuse_unlinked
from jaxphylo.models.stacked import labels_of, unstack
from jaxphylo.posterior.problem import Problem
from jaxphylo.posterior.target import OwnPriors
from jaxphylo.runs.burn_in import BurnIn, first_state
from jaxphylo.runs.parallel_chains import ParallelChains
from jaxphylo.runs.settings import heating_is_tuned, ladder_sizes, layout, sampling_interval
from jaxphylo.runtime.control import Timer, check_positive
from jaxphylo.runtime.errors import InputError, option, warn
from jaxphylo.trees.constraints import Constraints
from jaxphylo.trees.half_edges import HalfEdges, trees_of
from jaxphylo.trees.time_tree import TimeTree
from jaxphylo.trees.tree import Tree, on_device


class Tuned(NamedTuple):
    """What `burn_in` learned, in so many `generations`."""

    move: Learned
    """For `sampler`, with the same data, priors and dating. It is unheated."""
    trees: Tree | TimeTree
    """A batch: where each unheated chain ended."""
    model: AnyModel
    """That of the first of those chains."""
    parameters: dict[str, Array]
    """Those of a dating, with a row for each tree."""
    generations: int


def burn_in(
    key: Array,
    data: Data,
    model: AnyModel | None = None,
    *,
    branch_prior: str | BranchPrior | LogDensity = "gammadir",
    priors: OwnPriors | None = None,
    constraints: Constraints = (),
    dating: Dating | None = None,
    chains: int | None = None,
    temperatures: int | None = None,
    generations: int | None = None,
    max_seconds: float | None = None,
) -> Tuned:
    """Do the burn-in of `jaxphylo mcmc`, and return the move that it learns, for `sampler`.

    The move holds the clades that the chains saw, each kind of proposal's share and step size, and
    a joint proposal for the parameters. Burn-in lasts as long as the command's, unless its
    `generations` are given. It runs on the host, so not under `jit`.

    >>> data = jp.read_matrix("dna.fasta")
    >>> tuned = jp.burn_in(jax.random.key(1), data, jp.model("K80"), generations=2000)
    >>> init, step = jp.sampler(data, jp.model("K80"), tuned.move, estimate=True)
    >>> states = jax.vmap(init, (0, None))(tuned.trees, tuned.model)
    >>> states.log_likelihood.shape == tuned.trees.shape
    True
    """
    check_positive(chains=chains, temperatures=temperatures, generations=generations)
    timer, seed = Timer(max_seconds), int(jax.random.bits(key, (), jnp.uint32))
    problem = Problem.asked(data, model, branch_prior, priors, constraints, dating)
    refuse_unlinked(problem.model, "`burn_in`")
    if len(taxa := problem.data.taxa) < (3 if dating else 4):
        raise InputError(f"{problem.data.source} has {len(taxa)} taxa, too few for a burn-in")
    shape = layout(chains, temperatures, None, False, problem.data)
    rests = heating_is_tuned(chains, temperatures)
    sizes = ladder_sizes(shape["chains"], shape["temperatures"])
    parallel = ParallelChains(problem, "default", sizes, seed, reweighs=True, rests=rests)
    settings = {
        "generations": generations and 4 * max(generations, parallel.cycle),
        "moves": "default",
    }
    state = first_state(parallel, settings)
    rounds = BurnIn(parallel, state, sampling_interval(settings, parallel.cycle), not generations)
    while state.generation < state.tuned_by:
        rounds.advance(state.tuned_by)
        if timer.tick() > timer.remaining and state.generation < state.tuned_by:
            warn(
                f"{option('--max-seconds')} cut the burn-in short, at generation {state.generation}"
            )
            rounds.cut_short()

    cycle, is_unheated = parallel.coupling.move, np.asarray(state.ladders.rungs) == 0
    assert isinstance(cycle, Cycle)
    move = Learned.of(cycle, state.tuning.steps[0].tolist(), parallel.context)
    last = jax.tree.map(lambda leaf: leaf[is_unheated], state.ladders.chains)
    first_model = jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), last.model)
    fitted = unstack(first_model, labels_of(problem.model))
    if problem.settled:
        dates = jax.tree.map(jnp.asarray, last.dates)
        parameters = jax.vmap(problem.settled.time_prior.settings.parameters)(dates)
        return Tuned(move, dates.tree, fitted, parameters, state.generation)
    trees = on_device(trees_of(list(map(HalfEdges, *last.edges)), taxa))
    return Tuned(move, trees, fitted, {}, state.generation)
