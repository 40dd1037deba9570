"""One chain's generations. Everything here is vmapped over chains, which move in lockstep.

A sweep keeps a cursor, and one partial for each node that faces it. After each proposal the cursor
steps along a tour of the tree. The tour only permutes the cursor's places, and a proposal at a
fixed cursor is reversible, so both preserve the posterior times a uniform cursor.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxphylo.kernels import Kernels, tree_of_wiring
from jaxphylo.kernels.inputs import Screen
from jaxphylo.mcmc import jump, quartet, regraft
from jaxphylo.mcmc.clades import CladeTable
from jaxphylo.mcmc.parameters import multiply
from jaxphylo.mcmc.posterior import Inputs, Posterior, Totals, difference
from jaxphylo.mcmc.schedule import (
    BRANCH,
    KINDS,
    LEARNED,
    LOCAL,
    NNI,
    PARSIMONY_SPR,
    SPR,
    TBR,
    TREE_LENGTH,
    Schedule,
)
from jaxphylo.trees.wiring import Wiring, at, node_of, put, shuffle_slots, turn, wiring_of

_SHARPNESS = (0.25, 2.0)  # the guided regraft draws its trust in parsimony from this range


class Chain(NamedTuple):
    """All that a chain is. Partials follow from it, so they are never stored."""

    wiring: Wiring
    cursor: Int[Array, ""]
    logs: Float[Array, "variables"]
    totals: Totals


class Carry(NamedTuple):
    chain: Chain
    caches: list
    counts: Int[Array, "2 counters"]  # tried, accepted
    stale: Array  # whether the model has changed since the partials were computed


def _choose(accept: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(functools.partial(jnp.where, accept), new, old)


def _count(
    counts: Array, counter: Array | int, accepted: Array, tried: Array | bool = True
) -> Array:
    chosen = (jnp.arange(counts.shape[1]) == counter) & tried
    return counts + jnp.stack([chosen, chosen & accepted])


def draw_shapes(posterior: Posterior, schedule: Schedule) -> dict[str, tuple[int, ...]]:
    """Return the uniform numbers that a cycle takes: by sweep, a row for each generation.

    The last of a row decides acceptance.
    """
    widths = {"quartet": 5, "walk": 6, "guided": 3, "scale": 4, "extra": posterior.taxa + 3}
    widths["learned"] = jump.uniforms_needed(posterior.taxa) + 1
    widths["parameters"] = 2 * len(posterior.parameters.by_part)
    rows = {name: (count, widths[name.split()[0]]) for name, count in schedule.sweeps.items()}
    return {"cursors": (len(rows),), **rows}


class Sweeps:
    """The generations `first` to `last` of one cycle, for one chain."""

    def __init__(
        self,
        k: Kernels,
        posterior: Posterior,
        schedule: Schedule,
        screen: Screen,
        table: CladeTable | None,
        draws: Array,
        beta: Array,
        steps: Array,
    ) -> None:
        self.k, self.posterior, self.schedule, self.screen = k, posterior, schedule, screen
        self.beta, self.steps, self.taxa = beta, steps, posterior.taxa
        self.table = table
        shapes = draw_shapes(posterior, schedule)
        parts = jnp.split(draws, np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1])
        self.draws = {
            name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)
        }

    def run(self, carry: Carry, first: Array, last: Array) -> Carry:
        self.inputs: Inputs = self.posterior.inputs(carry.chain.logs)
        start = 0
        for number, (name, count) in enumerate(self.schedule.sweeps.items()):
            self.start, self.fresh = start, self.draws["cursors"][number]
            self.uniforms = self.draws[name]
            self.begins = (first <= start) & (start < last)
            self.span = (jnp.maximum(first, start), jnp.minimum(last, start + count))
            name, _, index = name.partition(" ")
            carry = self._extra(carry, int(index)) if index else getattr(self, f"_{name}")(carry)
            start += count
        return carry

    def _loop(self, step: Callable[[Array, Any], Any], state: Any) -> Any:
        """`step` gets the generation's place within its sweep."""
        return jax.lax.fori_loop(self.span[0] - self.start, self.span[1] - self.start, step, state)

    def _uniforms(self, i: Array) -> Array:
        return at(self.uniforms, i)

    def _with_cursor(self, carry: Carry, draw: Callable[[Array, Array], Array]) -> Carry:
        chain = carry.chain
        cursor = jnp.where(self.begins, draw(chain.wiring.mate, self.fresh), chain.cursor)
        return carry._replace(chain=chain._replace(cursor=cursor))

    def _accepts(self, i: Array, log_ratio: Array, new: Totals, old: Totals) -> Array:
        gain = difference(new, old).sum()
        return (jnp.log(self._uniforms(i)[-1]) < log_ratio + self.beta * gain) & jnp.isfinite(gain)

    def _prior_ratio(self, new: Wiring, old: Wiring) -> Array:
        prior, change = self.posterior.prior, (new.lengths - old.lengths).sum() / 2
        ratio = prior.log_ratio(old.lengths.sum() / 2, change, self.posterior.branches)
        return jnp.where(prior.allows(new.lengths), ratio, -jnp.inf)

    def _quartet(self, carry: Carry) -> Carry:
        """The same work at every step, whatever the size of the tree."""
        posterior, taxa, prior = self.posterior, self.taxa, self.posterior.prior
        carry = self._with_cursor(carry, quartet.random_inner_branch)
        wiring = carry.chain.wiring
        # Mid-cycle the cursor may belong to a later sweep, and lie on a tip's branch.
        cursor = jnp.where(self.span[0] < self.span[1], carry.chain.cursor, 0)
        caches = [
            self.k.face_cursor(
                *self.inputs[i],
                cache,
                cursor,
                Wiring(wiring.mate, posterior.lengths_for(i, wiring.lengths)),
                carry.stale,
            )
            for i, cache in enumerate(carry.caches)
        ]

        def propose(wiring: Wiring, behind: Array, i: Array) -> tuple[tuple, Array, Array]:
            mate, u = wiring.mate, self._uniforms(i)
            cursor = quartet.next_inner_branch(mate, behind)
            coins = (u[0] * 8).astype(jnp.int32)
            slots = quartet.slots_around(mate, cursor, coins & 1 > 0, coins & 2 > 0)
            once = turn(behind, taxa)
            wanted = jnp.concatenate([slots, jnp.stack([once, turn(once, taxa)])])
            beyond, lengths = at(mate, wanted), at(wiring.lengths, wanted)
            kind, proposal = self._propose_quartet(lengths[:5], beyond[0] < taxa, coins & 4 > 0, u)
            order = jnp.where(proposal.swapped, np.array([0, 3, 2, 1, 4]), np.arange(5))
            ends = jnp.concatenate([at(beyond, order[:4]), cursor[None], beyond[4:], behind[None]])
            pending = (kind, slots, beyond[:5], proposal, (proposal.lengths - lengths[:5]).sum())
            return (
                pending,
                node_of(ends, taxa),
                jnp.append(at(proposal.lengths, order), lengths[5:]),
            )

        def decide(
            pending: tuple, values: list, old: Totals, counts: Array, total: Array, i: Array
        ) -> tuple:
            kind, slots, beyond, proposal, change = pending
            totals = posterior.add_up(values)
            log_ratio = proposal.log_hastings + prior.log_ratio(total, change, posterior.branches)
            accept = self._accepts(i, log_ratio, totals, old) & prior.allows(proposal.lengths)
            kept = (
                jnp.where(accept, totals, old),
                _count(counts, kind, accept),
                jnp.where(accept, total + change, total),
            )
            return quartet.edits(slots, beyond, proposal, accept), slots[4], *kept

        def step(i: Array, state: tuple[Carry, Array]) -> tuple[Carry, Array]:
            (chain, caches, counts, stale), total = state
            pending, nodes, lengths = propose(chain.wiring, chain.cursor, i)
            values, caches = posterior.each_block(
                self.inputs,
                caches,
                lambda s, m, c, adapt, per_site: self.k.quartet(
                    s, m, c, nodes, adapt(lengths), per_site
                ),
            )
            edits, cursor, totals, counts, total = decide(
                pending, values, chain.totals, counts, total, i
            )
            chain = Chain(quartet.apply(chain.wiring, *edits), cursor, chain.logs, totals)
            return Carry(chain, caches, counts, stale), total

        start = Carry(carry.chain, caches, carry.counts, jnp.zeros_like(carry.stale))
        return self._loop(step, (start, wiring.lengths.sum() / 2))[0]

    def _propose_quartet(
        self, lengths: Array, a_is_tip: Array, coin: Array, u: Array
    ) -> tuple[Any, quartet.Proposal]:
        shares = self.schedule.shares[[LOCAL, NNI, BRANCH]]
        edges = (shares.cumsum() / shares.sum()).tolist()
        local = quartet.local(lengths, coin, u[2], u[3], self.steps[LOCAL])
        if edges[0] == 1:
            return LOCAL, local
        is_local, is_nni = u[1] < edges[0], u[1] < edges[1]
        # Tip branches are reached only as neighbours of the cursor, so they go first.
        which = jnp.where(a_is_tip & ~is_nni, 0, 4)
        size = self.steps[BRANCH] * jnp.where(is_nni, u[3] * 0.7, 1)
        other = quartet.branch(lengths, which, u[2], size, is_nni)
        return jnp.where(is_local, LOCAL, jnp.where(is_nni, NNI, BRANCH)), _choose(
            is_local, local, other
        )

    def _regraft(self, carry: Carry, propose: Callable[[Chain, Array], tuple]) -> Carry:
        """`propose` returns the new cursor, the move's kind, and the regraft's result."""

        def decide(
            chain: Chain, proposed: tuple, values: list, counts: Array, i: Array
        ) -> tuple[Chain, Array]:
            cursor, kind, (wiring, log_hastings, moved) = proposed
            totals = self.posterior.add_up(values)
            log_hastings += self._prior_ratio(wiring, chain.wiring)
            accept = moved & self._accepts(i, log_hastings, totals, chain.totals)
            wiring, totals = _choose(accept, (wiring, totals), (chain.wiring, chain.totals))
            return Chain(wiring, cursor, chain.logs, totals), _count(counts, kind, accept, moved)

        def step(i: Array, carry: Carry) -> Carry:
            proposed = cursor, _, (new, _, _) = propose(carry.chain, i)

            def kernel(sites: Any, modes: Any, cache: Any, adapt: Callable, per_site: bool) -> Any:
                trees = (Wiring(w.mate, adapt(w.lengths)) for w in (carry.chain.wiring, new))
                return self.k.revise(sites, modes, cache, cursor, *trees, per_site)

            values, caches = self.posterior.each_block(self.inputs, carry.caches, kernel)
            chain, counts = decide(carry.chain, proposed, values, carry.counts, i)
            return Carry(chain, caches, counts, carry.stale)

        return self._loop(step, self._with_cursor(carry, regraft.random_inner_slot))

    def _walk(self, carry: Carry) -> Carry:
        spr, tbr = self.schedule.shares[[SPR, TBR]].tolist()

        def propose(chain: Chain, i: Array) -> tuple:
            u, cut = self._uniforms(i), regraft.next_inner_slot(chain.wiring.mate, chain.cursor)
            both_ends = u[0] < tbr / (spr + tbr)
            moved = regraft.walk_ends(chain.wiring, cut, u[1:5], both_ends)
            return cut, jnp.where(both_ends, TBR, SPR), moved

        return self._regraft(carry, propose)

    def _guided(self, carry: Carry) -> Carry:
        def choose(wiring: Wiring, cut: Array, costs: tuple[Array, Array], i: Array) -> tuple:
            u, (low, high) = self._uniforms(i), _SHARPNESS
            sharpness = low * (high / low) ** u[1] * jnp.maximum(self.beta, 1e-3)
            return regraft.guided(wiring, cut, *costs, u[0], sharpness)

        def propose(chain: Chain, i: Array) -> tuple:
            cut = regraft.next_inner_slot(chain.wiring.mate, chain.cursor)
            costs = self.k.insertion_costs(self.screen, chain.wiring.mate, cut)
            return cut, PARSIMONY_SPR, choose(chain.wiring, cut, costs, i)

        return self._regraft(carry, propose)

    def _learned(self, carry: Carry) -> Carry:
        def propose(chain: Chain, i: Array) -> tuple:
            assert self.table is not None
            outcome = jump.jump(self.k, self.table, chain.wiring, self.beta, self._uniforms(i)[:-1])
            # With the cursor at rest, stored partials need no turning.
            return jnp.zeros_like(chain.cursor), LEARNED, outcome

        return self._regraft(carry, propose)

    def _anew(
        self, carry: Carry, i: Array, counter: Any, wiring: Wiring, logs: Array, log_ratio: Array
    ) -> Carry:
        """Decide on a proposal that changes every partial."""
        chain = carry.chain
        inputs = self.posterior.inputs(logs) if self.posterior.parameters.speeds else self.inputs
        totals = self.posterior.whole_tree(self.k, inputs, wiring)
        log_ratio += self._prior_ratio(wiring, chain.wiring)
        accept = self._accepts(i, log_ratio, totals, chain.totals)
        chain = _choose(accept, Chain(wiring, chain.cursor, logs, totals), chain)
        return Carry(
            chain, carry.caches, _count(carry.counts, counter, accept), carry.stale | accept
        )

    def _extra(self, carry: Carry, index: int) -> Carry:
        def step(i: Array, carry: Carry) -> Carry:
            bits = (self._uniforms(i)[:4] * 2**16).astype(jnp.uint32)
            key = jax.random.wrap_key_data(bits[:2] << 16 | bits[2:], impl="threefry2x32")
            tree = tree_of_wiring(self.k, carry.chain.wiring, self.posterior.data.taxa)
            tree, log_hastings = self.schedule.extra_moves[index](key, tree)
            # The tour needs each order of a node's slots to be equally likely.
            wiring = shuffle_slots(wiring_of(tree), self._uniforms(i)[4:-1] < 0.5)
            counter = len(KINDS) + self.schedule.variables + index
            return self._anew(carry, i, counter, wiring, carry.chain.logs, log_hastings)

        return self._loop(step, carry)

    def _scale(self, carry: Carry) -> Carry:
        """Each part's rate in turn, then the tree's length; on three taxa, single branches too."""
        speeds = self.posterior.parameters.speeds

        def step(i: Array, carry: Carry) -> Carry:
            (mate, lengths), logs, u = carry.chain.wiring, carry.chain.logs, self._uniforms(i)
            single = (self.taxa == 3) & (u[1] < 0.8)
            counter = jnp.where(
                i < len(speeds),
                len(KINDS) + speeds.start + i,
                jnp.where(single, BRANCH, TREE_LENGTH),
            )
            log_factor = at(self.steps, counter) * quartet.bactrian(u[0])
            tip, slots = (u[2] * 3).astype(jnp.int32), jnp.arange(len(mate))
            scaled = (i >= len(speeds)) & (~single | (slots == tip) | (mate == tip))
            log_ratio = log_factor * scaled.sum() / 2
            if speeds:
                moved, ratio = multiply(
                    at(logs, speeds.start + jnp.minimum(i, len(speeds) - 1)), log_factor
                )
                logs = put(logs, speeds.start + i, moved)
                log_ratio += jnp.where(i < len(speeds), ratio, 0)
            wiring = Wiring(mate, jnp.where(scaled, lengths * jnp.exp(log_factor), lengths))
            return self._anew(carry, i, counter, wiring, logs, log_ratio)

        return self._loop(step, carry)

    def _parameters(self, carry: Carry) -> Carry:
        """Given the tree the parts are independent, so each proposes and accepts on its own."""
        by_part = self.posterior.parameters.by_part
        starts, sizes = np.array([(r.start, len(r)) for r in by_part], np.int32).T

        def step(i: Array, carry: Carry) -> Carry:
            chain, (u_step, u_accept) = carry.chain, self._uniforms(i).reshape(2, -1)
            chosen = jnp.where(sizes > 0, starts + i % np.maximum(sizes, 1), len(chain.logs))
            within = jnp.minimum(chosen, len(chain.logs) - 1)
            log_factor = at(self.steps, len(KINDS) + within) * quartet.bactrian(u_step)
            moved, log_ratio = multiply(at(chain.logs, within), log_factor)
            inputs = self.posterior.inputs(put(chain.logs, chosen, moved))
            totals = self.posterior.whole_tree(self.k, inputs, chain.wiring)
            gain = difference(totals, chain.totals)
            accept = (
                (jnp.log(u_accept) < log_ratio + self.beta * gain)
                & jnp.isfinite(gain)
                & (sizes > 0)
            )
            logs = put(chain.logs, jnp.where(accept, chosen, len(chain.logs)), moved)
            chain = chain._replace(
                logs=logs, totals=jnp.where(accept[:, None], totals, chain.totals)
            )
            outcome = jnp.stack([jnp.asarray(sizes > 0), accept]).astype(jnp.int32)
            counts = carry.counts.at[:, len(KINDS) + within].add(outcome)
            return Carry(chain, carry.caches, counts, carry.stale | accept.any())

        return self._loop(step, carry)
