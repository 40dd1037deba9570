"""The move of a time tree: a fixed schedule of proposals, along a tour of its nodes."""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxphylo.dating import clocks
from jaxphylo.dating.time_prior import TREE_PRIORS, DatedTree, TimeTreeSettings
from jaxphylo.kernels.inputs import DatedInputs
from jaxphylo.mcmc.moves.base import Counter, Move, pytree
from jaxphylo.mcmc.moves.dated_proposals import KINDS, SHARED, DatedProposal, Proposer
from jaxphylo.posterior.state import Outcome, State
from jaxphylo.posterior.turn import Proposal, Turn
from jaxphylo.runtime.arrays import AnyArray, select
from jaxphylo.trees.half_edges import HalfEdges, at
from jaxphylo.trees.time_tree import next_in_tour

# Those that score the whole tree are made about this often in a tour, whatever its size.
_WHOLE_TREE_ROUNDS = 3


class Entry(NamedTuple):
    kind: str
    name: str
    place: int = 0  # of a value or a clock
    holds_rates: bool = False


def _visits(settings: TimeTreeSettings) -> Iterator[list[Entry]]:
    """Yield what is proposed at each node in turn."""
    is_independent = settings.clock in clocks.INDEPENDENT
    for visit in itertools.count():
        entries = [Entry("age", "age")]
        if is_independent:
            entries.append(Entry("age", "age_with_lengths", holds_rates=True))
        if settings.relaxed_clocks:
            clock = 1 + visit % settings.clocks
            kinds = ("rate", "fresh_rate", "shift")[: 2 + is_independent]
            entries += [Entry(kind, kind, clock) for kind in kinds]
        entries += [Entry(kind, kind) for kind in ("exchange", "near", "near")]
        entries.append(Entry("level", "level") if visit % 2 else Entry("far", "far"))
        if is_independent or visit % 3 == 0:
            entries += [Entry("stretch", "stretch_clade"), *entries[:is_independent]]
        yield entries


def _global_entries(settings: TimeTreeSettings) -> tuple[list[Entry], list[Entry]]:
    """Return those that leave the likelihood alone, and those that change all of it."""
    is_independent, has_rate = settings.clock in clocks.INDEPENDENT, 0 in settings.free
    values = [Entry("value", settings.names[i], i) for i in settings.free]
    stretches = [
        Entry("stretch", "stretch", 1),
        *[Entry("stretch", "stretch_and_rate", 2)] * has_rate,
    ]
    spreads = [
        Entry("spread", f"{settings.names[i]}_with_rates", i)
        for i in settings.free
        if 0 < i <= settings.relaxed_clocks
    ]
    if not is_independent:
        return values[has_rate:], [*values[:has_rate], *stretches, *stretches[1:], *spreads]
    scaling = (values if has_rate else stretches)[0]
    scaling = scaling._replace(name=f"{scaling.name}_with_lengths", holds_rates=True)
    return [*values, *stretches, *stretches[1:]], [scaling, *spreads]


@functools.cache
def _schedule(settings: TimeTreeSettings, tips: int) -> tuple[tuple[Entry, bool], ...]:
    """Return a tour's entries, each with whether the cursor steps first."""
    (cheap, costly), nodes = map(itertools.cycle, _global_entries(settings)), 2 * tips - 1
    count = _WHOLE_TREE_ROUNDS * len(_global_entries(settings)[1])
    rows = []
    for visit, entries in zip(range(nodes), _visits(settings), strict=False):
        due = (visit + 1) * count // nodes - visit * count // nodes
        entries = [*entries, *itertools.islice(cheap, 2), *itertools.islice(costly, due)]
        rows += [(entry, not i) for i, entry in enumerate(entries)]
    return tuple(rows)


@pytree()
class DatedSteps(Move):
    """The cursor's step only permutes the nodes, and at a fixed node a proposal is reversible."""

    generations: int
    settings: TimeTreeSettings
    tips: int
    reach = "path"

    @classmethod
    def of(cls, settings: TimeTreeSettings, tips: int) -> "DatedSteps":
        return cls(len(_schedule(settings, tips)), settings, tips)

    def _names(self) -> list[str]:
        return list(dict.fromkeys(entry.name for entry, _ in _schedule(self.settings, self.tips)))

    @property
    def counters(self) -> tuple[Counter, ...]:
        first = (0.1 if "stretch" in name or "with" in name else 0.5 for name in self._names())
        return tuple(
            map(functools.partial(Counter.starting_at, least=1e-4, most=4), self._names(), first)
        )

    def width(self, taxa: int) -> int:
        return SHARED + 2 * self.settings.relaxed_clocks + 1

    def uniforms(self, taxa: int) -> int:
        return super().uniforms(taxa) + (self.generations < len(self.table()))

    def table(self) -> np.ndarray:
        """Return a tour's rows: kind, counter, index, and whether it holds rates and steps."""
        names = self._names()
        rows = [
            (KINDS.index(entry.kind), names.index(entry.name), *entry[2:], steps)
            for entry, steps in _schedule(self.settings, self.tips)
        ]
        return np.array(rows, np.int32)

    def _propose(self, proposer: Proposer, kind: Array, holds_rates: Array) -> DatedProposal:
        used = {entry.kind for entry, _ in _schedule(self.settings, self.tips)}
        branches = [getattr(proposer, name if name in used else "value") for name in KINDS]
        (dates, log_hastings, moved), old = jax.lax.switch(kind, branches), proposer.dates
        if proposer.is_independent:
            change = jnp.log(
                jnp.where(holds_rates & (old.expected > 0), dates.expected / old.expected, 1)
            )
            dates = dates._replace(logs=dates.logs + change[None])
        same = (dates.tree.ancestors == old.tree.ancestors).all() | (kind >= KINDS.index("near"))
        return DatedProposal(dates, jnp.where(same & moved, log_hastings, -jnp.inf), moved)

    def _rows_of_table(self, turn: Turn) -> AnyArray:
        """A sweep that is shorter than the tour starts anywhere in it, so nothing is left out."""
        table = self.table()
        if self.generations >= len(table):
            return np.resize(table, (self.generations, 5))
        first = (turn.uniforms[1] * len(table)).astype(jnp.int32)
        return jnp.asarray(table)[(first + jnp.arange(self.generations)) % len(table)]

    def propose(self, chain: State, turn: Turn, generation: Array, u: Array) -> Proposal:
        prior, old = turn.target.time_prior, chain.dates
        assert prior is not None and old is not None and chain.log_prior is not None
        row = at(jnp.asarray(self._rows_of_table(turn)), generation)
        kind, counter, index, holds_rates, steps = row
        node = jnp.where(steps, next_in_tour(old.tree, chain.cursor), chain.cursor)
        weight = turn.target.weight * turn.beta
        proposer = Proposer(prior, old, node, index, turn.steps[counter], weight, u)
        new, log_ratio, moved = self._propose(proposer, kind, holds_rates > 0)
        new = select(log_ratio > -jnp.inf, new, old)
        log_prior = prior.log_prior(new)
        log_ratio = jnp.where(
            log_ratio > -jnp.inf, log_ratio + (log_prior - chain.log_prior), -jnp.inf
        )
        state = turn.target.state_of(turn.backend, new, chain.model, turn.stacks)
        return Proposal(state._replace(cursor=node, log_prior=log_prior), log_ratio, counter, moved)

    def sweep(self, chain: State, turn: Turn) -> tuple[State, Outcome]:
        time_prior, settings, dates = turn.target.time_prior, self.settings, chain.dates
        assert time_prior is not None and dates is not None
        anywhere = (turn.uniforms[0] * (2 * self.tips - 1)).astype(jnp.int32)
        chain = chain._replace(cursor=jnp.where(turn.begins(), anywhere, chain.cursor))
        if (fused := turn.backend.fused_dating()) is None or time_prior.functions:
            start = chain._replace(partials=(), log_prior=time_prior.log_prior(dates))
            moved, outcome = turn.sweep(self.propose, self.rows(turn), start)
            return moved._replace(partials=chain.partials, log_prior=None), outcome
        codes = (clocks.CLOCKS.index(settings.clock), TREE_PRIORS.index(settings.tree_prior))
        flags = (
            settings.diversified,
            settings.all_are_tips,
            settings.has_origin,
            settings.conditioned,
        )
        inputs: tuple = (
            *dates,
            *chain.edges,
            chain.cursor,
            chain.totals,
            self.rows(turn),
            jnp.array([turn.first, turn.last], jnp.int32),
            jnp.stack([turn.beta, turn.target.weight * turn.beta]),
            turn.steps,
            self._rows_of_table(turn),
            np.array([*codes, *flags, settings.has_ancestors, *time_prior.stack_clocks], np.int32),
            np.array([settings.sampled, settings.removal, settings.copies, *settings.shifts]),
            np.array(settings.epochs, np.int32).reshape(-1, 3),
            *jax.tree.leaves(time_prior),
        )
        found, partials = fused(DatedInputs(*inputs), turn.stacks, chain.partials)
        edges, dates = HalfEdges(*found[4:6]), DatedTree(*found[:4])
        return State(edges, found[6], chain.model, found[7], partials, None, dates), Outcome(
            *found[8:]
        )
