"""Where a run's work goes: how often each move is made, and how often the heated chains move.

Work is counted in chains and generations, never by the clock, so a seed still fixes the samples.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxphylo.mcmc.coupling import Heating, MetropolisCoupling
from jaxphylo.mcmc.moves.approximate import APPROXIMATION, ApproximateSteps
from jaxphylo.mcmc.moves.base import Move, taught
from jaxphylo.mcmc.moves.combinators import Sweeps, TunedCycle
from jaxphylo.mcmc.moves.curvature import Curvature
from jaxphylo.mcmc.moves.dated import DatedSteps
from jaxphylo.mcmc.moves.dated_schedule import REGRAFT_NAMES
from jaxphylo.mcmc.moves.joint import JointDraws
from jaxphylo.mcmc.moves.jump import Jumps
from jaxphylo.mcmc.moves.part_draws import PartDraws
from jaxphylo.mcmc.moves.part_rates import PartRateSteps
from jaxphylo.mcmc.moves.regraft import GuidedRegrafts, Walks
from jaxphylo.mcmc.moves.rogue_regraft import RogueRegrafts
from jaxphylo.mcmc.tuning import Tally, Tuning
from jaxphylo.runtime.types import Json
from jaxphylo.summaries.diagnostics import LEAST_ESS, LIMITS, Draws, split_frequencies_by_batch

OFTEN, SELDOM = 2, 24  # cycles for each one in which the heated chains move
LEAST_TIMES = 10
_NARROW_LADDER = 0.8  # the power of the likelihood in its hottest chain
_BATCHES = 5
_WORST_SPLITS = 8  # whose mean variance judges a round: the largest alone is too noisy
_ROUNDS_COMPARED, _FEW_PARAMETERS = 4, 100
_WANTED_ESS = 2 * LEAST_ESS  # which R-hat needs
_SLOWEST_PARAMETER = 20  # cycles for an effective sample
_USEFUL_RATE = 0.03  # of acceptance, below which a move loses weight
_USEFUL_ROGUE_RATE = 0.1  # higher, since a rogue goes far and so costs more
_KEEPING_UP = 0.6  # the part of the near regrafts' rate of acceptance that others must reach
_USEFUL_JOINT_GAIN = 0.1  # the part of a fresh draw that one proposal makes
_LEAST_FACTOR, _LEAST_PARAMETER_FACTOR, _MOST_FACTOR = 0.25, 0.05, 3.0
_LEAST_FIRST_SHARE = 0.15
_USEFUL_BLOCK = 0.005  # the part of a sweep that one true likelihood lets pass
AIMED = "rogues"  # among the factors, the share of the proposals that go to rogues
_MOST_AIMED = 0.8
_FULL_LAG = 4  # by how many times more the worst splits must vary, for that to be reached
_ROGUE_FACTOR = 6  # from that share to the weight of an unrooted tree's move


class Mixing(NamedTuple):
    """How well some evenly spaced samples mix. Variances are of the means of all of them."""

    keys: np.ndarray
    variances: np.ndarray  # of the splits' frequencies, as they would be with no thinning
    least_ess: float  # of the parameters
    slowest: float  # the cycles that such an effective sample takes, beyond what thinning explains
    split_error: float = LIMITS["split_standard_error"]  # at which the run will stop

    @classmethod
    def of(cls, draws: Draws, cycles_apart: float, split_error: float | None = None) -> "Mixing":
        keys, batches = split_frequencies_by_batch(draws)
        batches, count = np.concatenate(batches), draws.values[..., 0].size
        shares, skipped = batches.mean(axis=0), max(1 - 1 / cycles_apart, 0)
        variances = batches.var(axis=0, ddof=1) / len(batches)
        variances = np.maximum(variances - skipped * shares * (1 - shares) / count, 0)
        pieces = np.array_split(draws.values.astype(float), _BATCHES, axis=1)
        means = np.concatenate([piece.mean(axis=1) for piece in pieces])
        ratios = means.var(axis=0, ddof=1) / np.maximum(draws.values.var(axis=(0, 1)), 1e-30)
        # Among thousands of noisy estimates, the worst few are mostly noise.
        ess = len(means) / max(np.sort(ratios)[-1 - len(ratios) // _FEW_PARAMETERS], 1e-30)
        wanted = split_error or LIMITS["split_standard_error"]
        return cls(keys, variances, ess, (count / ess - 2.5) * cycles_apart, wanted)

    @property
    def splits_need(self) -> float:
        """How many times as many samples the verdict needs."""
        return float(self.variances.max(initial=0) / self.split_error**2)

    @property
    def parameters_need(self) -> float:
        return _WANTED_ESS / self.least_ess


@dataclasses.dataclass
class MoveSchedule:
    """Factors multiply the usual weights, and go by the name of a move's first counter."""

    factors: dict[str, float] = dataclasses.field(default_factory=dict)
    parameter_factor: float = _MOST_FACTOR
    heat_every: int = 1
    is_climbing: bool = True
    # For the last rounds: `heat_every`, and the worst splits' variance times the work done.
    costs: list[list[float]] = dataclasses.field(default_factory=list)

    def _factor(self, move: Move) -> float:
        if self.is_climbing and isinstance(move, Jumps | JointDraws):
            return _LEAST_FACTOR
        if isinstance(move, Curvature):  # parameters mix no faster than the lengths let them
            return max(1.5 * self.parameter_factor, 1)
        if isinstance(move, DatedSteps):  # beside an approximation, which may be of no use
            return 1 if self.factors.get(APPROXIMATION, 0) > _USEFUL_BLOCK else math.inf
        if isinstance(move, RogueRegrafts):
            return _ROGUE_FACTOR * self.factors.get(AIMED, 0) * self.factors.get("rogue_spr", 1)
        name = move.counters[0].name
        if move.reach == "model":
            return self.factors.get(name, _MOST_FACTOR) * min(self.parameter_factor, 1)
        yielding = math.sqrt(max(self.parameter_factor, 1)) if move.reach == "path" else 1
        return self.factors.get(name, 1.0) / yielding

    def applied_to(self, coupling: MetropolisCoupling) -> MetropolisCoupling:
        coupling, cycle = (
            taught(coupling, Heating(np.array(self.heat_every, np.int32))),
            coupling.move,
        )
        if not isinstance(cycle, TunedCycle):
            return coupling
        pairs = zip(cycle.moves[1:], cycle.usual[1:], strict=True)
        wanted = np.array([min(self._factor(m) * usual, m.generations) for m, usual in pairs])
        spare = (1 - _LEAST_FIRST_SHARE) * cycle.generations - len(wanted)
        is_fixed = np.array([m.reach == "tree" for m in cycle.moves[1:]])
        shrinking = min((spare - wanted[is_fixed].sum()) / wanted[~is_fixed].sum(), 1)
        lengths = np.maximum(np.ceil(wanted * np.where(is_fixed, 1, shrinking)), 1)
        lengths = np.append(cycle.generations - lengths.sum(), lengths).astype(np.int32)
        return taught(coupling, Sweeps(lengths))

    def weigh_moves(self, coupling: MetropolisCoupling, tuning: Tuning, tally: Tally) -> None:
        """A move that is seldom accepted loses weight, as do walks that the joint distribution
        outdoes.
        """
        if any(isinstance(move, DatedSteps) for move in coupling.move.leaves()):
            self._weigh_dated([counter.name for counter in coupling.move.counters], tally.counts[0])
        if not isinstance(cycle := coupling.move, TunedCycle):
            return
        # A rare jump between peaks is worth its cost, unless many parts leave no such peaks.
        is_by_part = any(isinstance(move, PartDraws) for move in cycle.moves)
        joint_gain, may_lose = 0.0, (Walks, GuidedRegrafts, *[Jumps] * is_by_part)
        for move, own, usual in zip(cycle.moves, cycle.counter_spans, cycle.usual, strict=True):
            (tried, accepted), name = tally.counts[0, :, own].sum(axis=1), move.counters[0].name
            rate = (accepted + 1) / (tried + 1 / _USEFUL_RATE)
            if isinstance(move, may_lose):
                self.factors[name] = float(
                    np.clip(math.sqrt(rate / _USEFUL_RATE), _LEAST_FACTOR, 1)
                )
            elif isinstance(move, RogueRegrafts) and self.factors.get(AIMED):
                self.factors[name] = float(np.clip(rate / _USEFUL_ROGUE_RATE, 0.1, 1))
            elif isinstance(move, ApproximateSteps):
                blocks, passed = tally.counts[0, :, own.start]
                self.factors[name] = float(passed / max(blocks, 1) * tuning.steps[0, own.start])
            elif isinstance(move, JointDraws):
                # One fresh draw a cycle is enough, but the slowest of many parts needs more.
                joint_gain = rate * float(np.mean(tuning.steps[0, own] ** 2))
                wanted = 1 + math.log10(len(move.counters))
                self.factors[name] = float(np.clip(wanted / joint_gain / usual, 0.5, _MOST_FACTOR))
        lacks_rates = any(isinstance(m, PartDraws) and not m.with_rates for m in cycle.moves)
        for move in cycle.moves:
            if isinstance(move, PartRateSteps) and lacks_rates:
                self.factors[move.counters[0].name] = _MOST_FACTOR
            elif move.reach == "model" and not isinstance(move, JointDraws):
                is_outdone = joint_gain > _USEFUL_JOINT_GAIN and not self.is_climbing
                self.factors[move.counters[0].name] = _LEAST_FACTOR if is_outdone else _MOST_FACTOR

    def _weigh_dated(self, names: list[str], counts: np.ndarray) -> None:
        """A regraft must keep up with the near ones. Where fresh ages serve, no walk is needed."""
        rates = dict(zip(names, (counts[1] + 1) / (counts[0] + 1 / _USEFUL_RATE), strict=True))
        for name in filter(rates.__contains__, REGRAFT_NAMES):
            self.factors[name] = float(np.clip(rates[name] / rates["near"] / _KEEPING_UP, 0.15, 1))
        if self.factors.get(AIMED) and "guided" in rates:  # learned places must beat parsimony's
            advantage = rates["rogue_spr"] / rates["guided"]
            self.factors["rogue_spr"] = float(np.clip(advantage - 0.8, 0.15, 1.25))
        share = float(np.clip(1.5 * rates["fresh_age"], 0.1, 0.8))
        self.factors |= {"fresh_age": 1.4 * share, "age": 1.4 * (1 - share)}

    def balance(self, mixing: Mixing, is_dated: bool) -> None:
        """Let the parameters reach their limits a little before the splits reach theirs."""
        behind = mixing.parameters_need / max(mixing.splits_need, 1e-9)
        change = np.clip(math.sqrt(max(behind, mixing.slowest / _SLOWEST_PARAMETER)), 0.6, 2)
        least = 0.5 if is_dated else _LEAST_PARAMETER_FACTOR  # a time tree's cycle is far longer
        self.parameter_factor = float(np.clip(self.parameter_factor * change, least, _MOST_FACTOR))

    def aim(self, mixing: Mixing, taxa: int) -> None:
        """The further a few splits lag behind the others and the parameters, the more they get."""
        ranked = np.sort(mixing.variances)[::-1]
        if ranked.any():
            others = max(
                ranked[: 2 * taxa].sum() / taxa / 2,
                mixing.parameters_need * mixing.split_error**2 / 2,
            )
            lag = ranked[:_WORST_SPLITS].mean() / others
            share = _MOST_AIMED * float(np.clip((lag - 1) / _FULL_LAG, 0, 1))
            self.factors[AIMED] = (share + self.factors.get(AIMED, share)) / 2

    def note_round(self, mixing: Mixing, cycles: float, temperatures: int) -> None:
        work = cycles * (1 + (temperatures - 1) / self.heat_every)
        worst = np.sort(mixing.variances)[-_WORST_SPLITS:].mean() if len(mixing.keys) else 0.0
        worst += 2 * mixing.split_error**2  # below this, only the work matters
        self.costs = [*self.costs, [self.heat_every, float(worst * work)]][-_ROUNDS_COMPARED:]

    def choose_heating(self, is_final: bool, hottest: float, splits_need: float) -> None:
        """Rounds try both in turn. In the end, heating stays frequent only if that clearly paid.

        Thousands of parameters leave a ladder so narrow that it finds no new peak. Once the splits
        are settled, such a ladder is not worth a trial.
        """
        if hottest > _NARROW_LADDER and splits_need < 1:
            self.heat_every = SELDOM
            return
        often, seldom = ([c for e, c in self.costs if e == every] for every in (OFTEN, SELDOM))
        if not is_final:  # while heating loses, a trial in one round of four is enough
            is_losing = (
                often
                and seldom
                and len(often + seldom) == _ROUNDS_COMPARED
                and min(often) > np.mean(seldom)
            )
            rests = self.heat_every == OFTEN or (is_losing and self.costs[0][0] != OFTEN)
            self.heat_every = SELDOM if rests else OFTEN
            return
        pays = not (often and seldom) or 1.5 * np.mean(often) < np.mean(seldom)
        self.heat_every = OFTEN if pays else SELDOM


def describe(coupling: MetropolisCoupling) -> Json:
    """Return the schedule, for a run's results."""
    cycle: Any = coupling.move
    moves, lengths = (
        (cycle.moves, cycle.sweeps.lengths) if isinstance(cycle, TunedCycle) else ((), ())
    )
    names = ("+".join(dict.fromkeys(c.name.partition("{")[0] for c in m.counters)) for m in moves)
    heating = getattr(coupling, "heating", Heating(1))
    return {
        "heat_every": int(heating.every),
        "sweeps": dict(zip(names, map(int, lengths), strict=True)),
    }
