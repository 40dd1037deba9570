"""The move of a time tree: a table of proposals, made along a tour of its nodes."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxphylo.dating import clocks
from jaxphylo.dating.time_prior import TREE_PRIORS, DatedTree
from jaxphylo.kernels.inputs import DatedInputs, Quadratic, Rogues, Screen, Stack
from jaxphylo.mcmc.moves.base import Counter, Move, pytree
from jaxphylo.mcmc.moves.dated_proposals import AIM, SHARED, DatedProposal
from jaxphylo.mcmc.moves.dated_regrafts import REGRAFTS, Regrafter
from jaxphylo.mcmc.moves.dated_schedule import (
    AT_ROGUE,
    KINDS,
    STEP_ON,
    RandomTable,
    Schedule,
    Table,
)
from jaxphylo.mcmc.moves.rogue_places import common_ancestors
from jaxphylo.mcmc.rogue_learning import no_rogues
from jaxphylo.patterns.screen import blank_screen
from jaxphylo.posterior.state import Outcome, State
from jaxphylo.posterior.turn import Proposal, Turn
from jaxphylo.runtime.arrays import select
from jaxphylo.trees.half_edges import HalfEdges, at
from jaxphylo.trees.time_tree import TimeTree, next_in_tour

# Many of them need no likelihood, so a generation is this many proposals.
PROPOSALS = 2
# In log units. A new topology whose prior and parsimony score are worse by more is likely to be
# turned down before its likelihood is computed (Christen & Fox 2005).
_TOLERANCE = 3.0
_MOST_LEVELS = 6


def _node_for(tree: TimeTree, rogues: Rogues, row: Array, cursor: Array, u: Array) -> Array:
    """A proposal keeps its node's subtree, so the way from a rogue up to it is the same back."""
    where, climbs = row[-1], row[0] != KINDS.index("learned")
    pair = at(jnp.asarray(rogues.rogues), jnp.maximum(where - AT_ROGUE, 0))
    node = common_ancestors(tree.parents, pair)
    for level in range(_MOST_LEVELS):
        node = jnp.where(climbs & (u < 0.5 ** (level + 1)), tree.parents[node], node)
    anywhere = jnp.minimum(u * len(tree.ages), len(tree.ages) - 1).astype(jnp.int32)
    high, code = tree.root, (u * 32).astype(jnp.int32)
    for level in range(3):
        below = tree.children[high - tree.tips, code >> (2 + level) & 1]
        high = jnp.where((level < code % 4) & (high >= tree.tips), below, high)
    return jnp.stack([cursor, cursor, anywhere, high, node])[jnp.minimum(where, AT_ROGUE)]


def _screen(turn: Turn) -> Screen:
    return turn.target.screen or blank_screen(len(turn.target.taxa))


@pytree("table", "rogues")
class DatedSteps(Move):
    """The cursor's step only permutes the nodes, and at a fixed node a proposal is reversible.

    A generation counts as accepted if any of its proposals is, and has the largest of their ratios.
    """

    generations: int
    schedule: Schedule
    table: Table | RandomTable
    rogues: Rogues
    reach = "path"

    @classmethod
    def of(cls, schedule: Schedule, generations: int) -> "DatedSteps":
        return cls(generations, schedule, schedule.table(PROPOSALS * generations), no_rogues())

    @property
    def counters(self) -> tuple[Counter, ...]:
        names = self.schedule.names
        first = (0.1 if "stretch" in name or "with" in name else 0.5 for name in names)
        return tuple(map(functools.partial(Counter.starting_at, least=1e-4, most=4), names, first))

    def width(self, taxa: int) -> int:
        return PROPOSALS * (SHARED + 2 * self.schedule.settings.relaxed_clocks + 1)

    def uniforms(self, taxa: int) -> int:
        return super().uniforms(taxa) + 1

    def _drawn(self, proposer: Regrafter, kind: Array, holds_rates: Array) -> DatedProposal:
        used = {entry.kind for entries in self.schedule.entries for entry in entries}
        names = [name if name in used else "value" for name in KINDS[: -len(REGRAFTS)]]
        names.append("regraft" if used & set(REGRAFTS) else "value")
        branches = [getattr(proposer, name) for name in names]
        found, old = jax.lax.switch(jnp.minimum(kind, len(names) - 1), branches), proposer.dates
        dates = found.dates
        if proposer.is_independent:
            change = jnp.log(
                jnp.where(holds_rates & (old.expected > 0), dates.expected / old.expected, 1)
            )
            dates = dates._replace(logs=dates.logs + change[None])
        same = (dates.tree.ancestors == old.tree.ancestors).all() | (kind >= KINDS.index("slide"))
        log_hastings = jnp.where(same & found.moved, found.log_hastings, -jnp.inf)
        return found._replace(dates=dates, log_hastings=log_hastings)

    def unscored(self, chain: State, turn: Turn, place: Array, u: Array) -> Proposal:
        """Return the proposal of a row of the table, with the old edges and totals."""
        prior, old = turn.target.time_prior, chain.dates
        assert prior is not None and old is not None and chain.log_prior is not None
        kind, counter, index, holds_rates, where = row = at(jnp.asarray(self.table.rows), place)
        cursor = jnp.where(where == STEP_ON, next_in_tour(old.tree, chain.cursor), chain.cursor)
        node, mate = _node_for(old.tree, self.rogues, row, cursor, u[AIM]), chain.edges.mate
        proposer = Regrafter(
            *(prior, old, node, index, turn.steps[counter], turn.target.weight * turn.beta, u),
            *(kind - KINDS.index(REGRAFTS[0]), turn.beta, mate, self.rogues),
            lambda cut: turn.backend.insertion_costs(_screen(turn), mate, cut)[0].astype(u.dtype),
        )
        new, log_ratio, moved, guess = self._drawn(proposer, kind, holds_rates > 0)
        new = select(log_ratio > -jnp.inf, new, old)
        log_prior = prior.log_prior(new)
        log_ratio = jnp.where(
            log_ratio > -jnp.inf, log_ratio + (log_prior - chain.log_prior), -jnp.inf
        )
        guess = jnp.where(kind >= KINDS.index("exchange"), guess + log_ratio, 0)
        passes = (log_ratio > -jnp.inf) & (jnp.log(u[-1]) < guess + _TOLERANCE)
        log_ratio = jnp.where(passes, log_ratio - jnp.maximum(guess - _TOLERANCE, 0), -jnp.inf)
        state = chain._replace(cursor=cursor, dates=new, log_prior=log_prior)
        return Proposal(state, log_ratio, counter, moved)

    def _start(self, turn: Turn) -> Array:
        """A sweep starts anywhere in the table, so that a short one leaves nothing out."""
        return (turn.uniforms[1] * len(self.table.rows)).astype(jnp.int32)

    def propose(self, chain: State, turn: Turn, generation: Array, u: Array) -> Proposal:
        """Here `generation` counts proposals."""
        place = (self._start(turn) + generation) % len(self.table.rows)
        found = self.unscored(chain, turn, place, u)
        assert found.state.dates is not None
        scored = turn.target.state_of(turn.backend, found.state.dates, chain.model, turn.stacks)
        return found._replace(state=found.state._replace(edges=scored.edges, totals=scored.totals))

    def fused(
        self,
        chain: State,
        turn: Turn,
        rows: Array,
        stacks: list[Stack],
        quadratic: Quadratic | None = None,
    ) -> tuple[State, Outcome] | None:
        """Make the turn's proposals in one call of the back end, if it can.

        With a `quadratic` in place of the stacks, it takes the table's rows at random.
        """
        prior, settings = turn.target.time_prior, self.schedule.settings
        assert prior is not None and prior.groups is not None and chain.dates is not None
        if (kernel := turn.backend.fused_dating()) is None or prior.functions:
            return None
        codes = (
            *(clocks.CLOCKS.index(settings.clock), TREE_PRIORS.index(settings.tree_prior)),
            *(settings.diversified, settings.all_are_tips, settings.has_origin),
            *(settings.conditioned, settings.has_ancestors, settings.first_population),
        )
        inputs: tuple = (
            *(*chain.dates, *chain.edges, chain.cursor, chain.totals, rows),
            jnp.array([turn.first, turn.last, -1 if quadratic else self._start(turn)], jnp.int32),
            jnp.stack([turn.beta, turn.target.weight * turn.beta]),
            turn.steps,
            self.table.rows,
            np.array([*codes, *prior.stack_groups], np.int32),
            np.array([settings.sampled, settings.removal, settings.copies, *settings.shifts]),
            np.array(settings.epochs, np.int32).reshape(-1, 3),
            prior.groups[: len(prior.groups) * bool(stacks)],
            *(quadratic or [np.zeros(0)] * 3),
            *(*self.rogues, prior.age_rows, prior.value_rows, prior.sides, prior.kinds),
        )
        partials = chain.partials if stacks else []
        found, partials = kernel(DatedInputs(*inputs), _screen(turn), stacks, partials)
        edges, dates = HalfEdges(*found[4:6]), DatedTree(*found[:4])
        partials = partials if stacks else chain.partials
        state = State(edges, found[6], chain.model, found[7], partials, None, dates)
        return state, Outcome(*found[8:])

    def sweep(self, chain: State, turn: Turn) -> tuple[State, Outcome]:
        prior, dates = turn.target.time_prior, chain.dates
        assert prior is not None and dates is not None
        anywhere = (turn.uniforms[0] * len(dates.ages)).astype(jnp.int32)
        chain = chain._replace(cursor=jnp.where(turn.begins(), anywhere, chain.cursor))
        rows = self.rows(turn).reshape(PROPOSALS * self.generations, -1)
        turn = dataclasses.replace(turn, first=PROPOSALS * turn.first, last=PROPOSALS * turn.last)
        if not (found := self.fused(chain, turn, rows, turn.stacks)):
            log_prior = prior.log_prior(dates)
            moved, outcome = turn.sweep(
                self.propose, rows, chain._replace(partials=(), log_prior=log_prior)
            )
            found = moved._replace(partials=chain.partials, log_prior=None), outcome
        counts, *traces = found[1]
        return found[0], Outcome(counts, *(own.reshape(-1, PROPOSALS).max(1) for own in traces))
