"""Many ladders of the engine, advanced in groups on every device, and sampled as they go."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxphylo import kernels
from jaxphylo.kernels import Backend
from jaxphylo.mcmc.coupling import CoupledChains, MetropolisCoupling, RestingCoupling, Span, by_rung
from jaxphylo.mcmc.moves.base import Context, Move
from jaxphylo.mcmc.moves.joint import joint_coordinates
from jaxphylo.mcmc.moves.own import OwnMove
from jaxphylo.mcmc.moves.schedule import AnyMove, as_move, complete_move
from jaxphylo.mcmc.tuning import Tally, Tuning
from jaxphylo.models.columns import column_names, column_values, marked
from jaxphylo.models.priors import BranchPrior
from jaxphylo.patterns.shares import room_for_taxa
from jaxphylo.posterior.problem import Problem
from jaxphylo.posterior.state import State
from jaxphylo.posterior.target import Target
from jaxphylo.runtime import devices
from jaxphylo.runtime.arrays import repeated
from jaxphylo.runtime.layout import plan
from jaxphylo.runtime.types import PyTree
from jaxphylo.trees.half_edges import mean_of_parts
from jaxphylo.trees.padding import resized_edges, without_padding
from jaxphylo.trees.tree import Tree, numbered

# Chains in lockstep on a CPU: enough to share XLA's overhead, few enough for the cache.
_LEAST_PORTABLE_GROUP, _MOST_CPU_GROUP, _CPU_GROUP_BYTES = 8, 64, 1 << 20
_MOST_SAMPLES = 128
_LEAST_LONG, _PATTERNS_FOR_A_TAXON, _MOST_APPROXIMATED = 2000, 20, 1000
# After so many random numbers, a program that is not optimised has lost as long as it takes to
# compile one that is.
_LONG_RUN_DRAWS = 120_000_000
Arrangement = Callable[[list[str]], tuple[list[int], list[str]]]
"""From the columns' names to the places of those that are logged, and their names there."""


class Progress(NamedTuple):
    """What one call did. Leaves have ladders first."""

    trees: Tree  # [ladders, samples], of the coldest chain
    values: Float[np.ndarray, "ladders samples columns"]
    log_likelihoods: Float[np.ndarray, "ladders samples rungs"]
    sampled_points: Float[np.ndarray, "ladders samples coordinates"]
    tally: Tally
    latest: Tree  # [ladders, chains of a ladder]
    points: Float[np.ndarray, "ladders chains coordinates"]  # their `joint_coordinates`
    # The expected changes above each node of `trees`, under each relaxed clock.
    relaxed: Float[np.ndarray, "ladders samples clocks nodes"]

    def pooled_tally(self) -> Tally:
        return Tally(
            self.tally.counts.sum(axis=0, dtype=np.int64), self.tally.swaps.sum(axis=0, dtype=float)
        )


class _Countdown(NamedTuple):
    cycle: Array
    position: Array
    until_sample: Array
    remaining: Array
    every: Array


def _each_chain(function: Callable, chains: State) -> PyTree:
    return jax.vmap(jax.vmap(function))(chains)


def _sample(state: CoupledChains) -> tuple[State, Array]:
    """Return a ladder's coldest chain, and each rung's log-likelihood."""
    coldest, chains = jnp.argmin(state.rungs), state.chains
    by_chain = chains.totals.sum(axis=(1, 2))
    return jax.tree.map(lambda leaf: leaf[coldest], chains), by_rung(state.rungs, by_chain)


def _tree(backend: Backend, target: Target, chain: State) -> Tree:
    """A time tree has the lengths of a strict clock, as in MrBayes. Unlinked ones are averaged."""
    if chain.dates is not None:
        return chain.dates.tree.to_tree(target.taxa, chain.dates.expected)
    edges = mean_of_parts(chain.edges, target.observed.part_sizes)
    return kernels.tree_of_half_edges(backend, edges, target.taxa)


def _describe(backend: Backend, target: Target, chain: State) -> tuple[Tree, Array, Array]:
    tree = _tree(backend, target, chain)
    own, after, relaxed = chain.dates or tree, jnp.zeros(0), jnp.zeros((0, 0))
    before = tree.lengths.sum(where=target.in_use(len(tree.lengths)))
    if target.length_axes:
        own = kernels.tree_of_half_edges(backend, chain.edges, target.taxa)
        before = jnp.append(before, own.lengths.sum(axis=1))
    log_prior = target.log_tree_prior(own)
    if target.time_prior and chain.dates:
        before, after = target.time_prior.column_values(chain.dates)
        if len(chain.dates.logs):
            spelled = functools.partial(chain.dates.tree.to_tree, target.taxa)
            relaxed = jax.vmap(spelled)(target.time_prior.lengths(chain.dates)).node_lengths
    columns, log_jacobian = column_values(chain.model, target.observed.part_sizes)
    log_prior += target.log_model_prior(chain.model) + log_jacobian
    return tree, jnp.hstack([chain.totals.sum(), log_prior, before, columns, after]), relaxed


def _advance_group(
    backend: Backend,
    most_samples: int,
    kept: int | None,
    coupling: MetropolisCoupling,
    target: Target,
    tuning: Tuning,
    countdown: _Countdown,
    group: PyTree,
) -> tuple[CoupledChains, Progress]:
    state, keys, sizes = group
    cycle, backend = coupling.move.generations, target.suited(backend)

    def segment(carry: tuple) -> tuple:
        """Run to the end of the cycle, the next sample or the last generation."""
        _, countdown, state, tally, samples, taken = carry
        length = jnp.minimum(
            jnp.minimum(cycle - countdown.position, countdown.until_sample), countdown.remaining
        )
        is_start = jnp.isnan(state.chains.totals).any()
        span = Span(countdown.cycle, countdown.position, countdown.position + length, is_start)

        def advance(state: CoupledChains, words: Array, size: Array) -> tuple:
            # Threefry gives unrelated streams even for neighbouring keys.
            words += jnp.array([0, countdown.cycle + 1], jnp.uint32)
            key = jax.random.wrap_key_data(words, impl="threefry2x32")
            uniforms = coupling.draw(key, len(target.taxa))
            state, tally, _ = coupling.advance(backend, target, tuning, state, uniforms, span, size)
            return state, tally, _sample(state)

        state, counted, sample = jax.vmap(advance)(state, keys, sizes)
        samples = jax.tree.map(lambda all_, one: all_.at[taken].set(one), samples, sample)
        is_sampled = countdown.until_sample == length
        countdown = _Countdown(
            countdown.cycle + span.last // cycle,
            jnp.remainder(span.last, cycle),
            jnp.where(is_sampled, countdown.every, countdown.until_sample - length),
            countdown.remaining - length,
            countdown.every,
        )
        tally = jax.tree.map(jnp.add, tally, counted)
        return countdown.remaining > 0, countdown, state, tally, samples, taken + is_sampled

    stacks = jax.eval_shape(
        lambda chain: target.given(chain.classes).stacks(chain.model),
        jax.tree.map(lambda x: x[0, 0], state.chains),
    )
    state = state._replace(
        partials=backend.new_partials(stacks, (len(sizes), *coupling.partials_axes), kept)
    )
    any_chain = jax.tree.map(lambda leaf: leaf[:, 0], state.chains)
    samples = repeated((any_chain, jnp.zeros(state.rungs.shape)), most_samples)
    tally = repeated(coupling.blank_tally(), len(sizes))
    # The loop always runs once, so a call for no generations scores and samples the start.
    carry = (True, countdown, state, tally, samples, jnp.int32(0))
    _, _, state, tally, samples, _ = jax.lax.while_loop(lambda carry: carry[0], segment, carry)

    coldest, log_likelihoods = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), samples)
    trees, values, relaxed = _each_chain(functools.partial(_describe, backend, target), coldest)
    chains = state.chains
    latest = _each_chain(functools.partial(_tree, backend, target), chains)
    both = jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis=1), coldest, chains)
    points: list = jnp.split(_each_chain(joint_coordinates, both), [most_samples], axis=1)
    progress = Progress(
        trees, values, log_likelihoods, points[0], tally, latest, points[1], relaxed
    )
    return state._replace(partials=()), progress


def _advance_share(
    group: int,
    most_samples: int,
    kept: int | None,
    backend: Backend,
    items: PyTree,
    *shared: PyTree,
) -> tuple[CoupledChains, Progress]:
    return kernels.map_groups(
        functools.partial(_advance_group, backend, most_samples, kept, *shared), items, group
    )


def _as_they_are(names: list[str]) -> tuple[list[int], list[str]]:
    return list(range(len(names))), names


def _suits_a_quadratic(target: Target) -> bool:
    """Most branches must have many changes. Processes could not add up its slope."""
    patterns, taxa = (
        sum(int(stack.used.sum()) for stack in target.observed.stacks),
        len(target.taxa),
    )
    is_long = patterns >= max(_LEAST_LONG, _PATTERNS_FOR_A_TAXON * taxa)
    return (
        bool(target.time_prior)
        and is_long
        and taxa <= _MOST_APPROXIMATED
        and jax.process_count() == 1
    )


def check_fits(problem: Problem, chains: int) -> None:
    """Refuse, before any work, more chains than the devices' memory holds."""
    devices.check_fits(chains, 4096 + 256 * len(problem.data.taxa), "chains")


class ParallelChains:
    """A chain's random numbers depend on the seed, its ladder and the generation alone.

    `sizes` gives each ladder's chains; shorter ladders are padded with chains that take no part.
    Partials last for one call and one group, so memory does not grow with the number of chains.
    Burn-in may change the default moves' weights if it `reweighs`, and how often the heated chains
    move if it `rests`. If it `pads`, its program serves other numbers of taxa, where that can be.
    A run that `is_long` is worth optimising from the start.
    """

    def __init__(
        self,
        problem: Problem,
        move: AnyMove,
        sizes: np.ndarray,
        seed: int,
        extras: Sequence[Move] = (),
        reweighs: bool = False,
        rests: bool = False,
        arrange: Arrangement | None = None,
        pads: bool = False,
        is_long: bool = False,
        has_fixed_topology: bool = False,
        cycle_unit: int = 100,
    ) -> None:
        self.problem, self.sizes = problem, sizes
        taxa, rungs, ladders = len(problem.data.taxa), int(sizes.max()), len(sizes)
        check_fits(problem, int(sizes.sum()))
        reweighs &= jax.default_backend() == "cpu"  # elsewhere a move costs the most it could take
        time_prior = problem.target.time_prior
        is_plain = isinstance(move, str) and isinstance(problem.target.priors.lengths, BranchPrior)
        pads &= is_plain and not (extras or time_prior or problem.target.priors.replaced)
        pads &= not problem.target.class_spectra
        room = room_for_taxa(problem.target.observed, taxa) if pads else None
        settings = time_prior and time_prior.settings
        approximates = has_fixed_topology and reweighs and _suits_a_quadratic(problem.target)
        self.context = context = Context(
            room or taxa, problem.stacked, True, True, reweighs, settings
        )._replace(
            has_fixed_topology=has_fixed_topology, cycle_unit=cycle_unit, approximates=approximates
        )
        kind = RestingCoupling if rests and rungs > 1 else MetropolisCoupling
        self.coupling = kind(complete_move(as_move(move), context, extras), rungs)
        self.cycle = self.coupling.move.generations
        before, after = time_prior.column_names() if time_prior else (["TL"], [])
        before += [marked("TL", [part]) for part in range(sum(problem.target.length_axes))]
        columns = ["LnL", "LnPr", *before, *column_names(problem.stacked), *after]
        self.column_order, self.columns = (arrange or _as_they_are)(columns)
        states = (np.random.SeedSequence([seed, i]).generate_state(2) for i in range(ladders))
        self.keys = np.array(list(states))

        # Only a user's code can need the names. Without them, a program serves other data too.
        is_own = any(isinstance(leaf, OwnMove) for leaf in self.coupling.move.leaves())
        names = problem.data.taxa if is_own or problem.target.priors.replaced else numbered(taxa)
        at_once, job = (
            math.prod(self.coupling.partials_axes),
            problem.job("ladders of chains", ladders),
        )
        self.layout = layout = plan(job._replace(node_bytes=at_once * job.node_bytes))
        self.target = problem.target.under(layout, names)
        self.target = self.target.padded(room) if room else self.target

        chain_bytes = context.taxa * job.padded_bytes
        least = 1 if kernels.default().KEEPS_PARTIALS else _LEAST_PORTABLE_GROUP
        most = int(np.clip(_CPU_GROUP_BYTES // chain_bytes, least, _MOST_CPU_GROUP)) // at_once
        most = max(
            min(most, layout.at_once) if jax.default_backend() == "cpu" else layout.at_once, 1
        )
        share = -(-ladders // layout.devices)
        self.group = -(-share // -(-share // most))
        self.cache_bytes = share * at_once * job.partials_bytes  # on each device
        self.most_samples = int(
            np.clip((1 << 21) // (ladders * 4 * context.taxa), 1, _MOST_SAMPLES)
        )
        advance = functools.partial(_advance_share, self.group, self.most_samples, layout.kept)
        is_fused = (
            not (is_own or (time_prior and time_prior.functions))
            and problem.target.prior_table is not None
        )
        program = functools.partial(kernels.run, advance)
        self.spread = self._optimised = devices.Spread(program, layout, is_fused)
        if is_fused and kernels.default() is kernels.BACKENDS.get("native"):
            self._optimised = devices.Spread(program, layout)
        cycles = _LONG_RUN_DRAWS // (ladders * self.coupling.move.uniforms(context.taxa))
        self.optimised_from = 0 if is_long else max(cycles, 1) * self.cycle

    def first_tuning(self) -> Tuning:
        return self.coupling.first_tuning(self.target, self.problem.stacked)

    def blank_tally(self) -> Tally:
        counts, swaps = self.coupling.blank_tally()
        return Tally(counts.astype(np.int64), swaps)

    def _resized(self, ladders: CoupledChains, taxa: int) -> CoupledChains:
        chains = ladders.chains
        return ladders._replace(chains=chains._replace(edges=resized_edges(chains.edges, taxa)))

    def arguments(
        self, ladders: CoupledChains, tuning: Tuning, generation: int, count: int, every: int
    ) -> tuple:
        countdown = (*divmod(generation, self.cycle), every - generation % every, count, every)
        items = (self._resized(ladders, self.context.taxa), self.keys, self.sizes.astype(np.int32))
        return items, self.coupling, self.target, tuning, _Countdown(*np.array(countdown, np.int32))

    def advance(
        self, ladders: CoupledChains, tuning: Tuning, generation: int, count: int, every: int
    ) -> tuple[CoupledChains, Progress]:
        """Run `count` generations, sampling at multiples of `every`; at most `most_samples` fit.

        With a count of 0, the one sample is the present state. Rounding differs from generation
        `optimised_from` on, so a call should not cross that.
        """
        spread = self.spread if generation < self.optimised_from else self._optimised
        ladders, progress = spread(*self.arguments(ladders, tuning, generation, count, every))
        taken = (generation + count) // every - generation // every if count else 1
        trees, *numbers = jax.tree.map(lambda leaf: leaf[:, :taken], progress[:4])
        numbers[0] = numbers[0][..., self.column_order]
        taxa = self.problem.data.taxa
        trees, latest = (without_padding(own, taxa) for own in (trees, progress.latest))
        relaxed = progress.relaxed[:, :taken]
        progress = Progress(trees, *numbers, progress.tally, latest, progress.points, relaxed)  # type: ignore[call-arg]
        return self._resized(ladders, len(taxa)), progress
