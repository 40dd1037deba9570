"""From the names of moves and their weights to a cycle of sweeps, each of one kind."""

import math
from collections.abc import Sequence

import numpy as np

from jaxphylo.mcmc.moves.approximate import ApproximateSteps
from jaxphylo.mcmc.moves.base import Context, Move, pytree
from jaxphylo.mcmc.moves.combinators import Cycle, Sweeps, TunedCycle
from jaxphylo.mcmc.moves.curvature import Curvature
from jaxphylo.mcmc.moves.dated import PROPOSALS, DatedSteps
from jaxphylo.mcmc.moves.dated_schedule import Schedule
from jaxphylo.mcmc.moves.joint import JointDraws, MultivariateT
from jaxphylo.mcmc.moves.jump import Jumps
from jaxphylo.mcmc.moves.learned import Learned
from jaxphylo.mcmc.moves.own import OwnMove, TreeFunction
from jaxphylo.mcmc.moves.part_draws import PartDraws
from jaxphylo.mcmc.moves.part_rates import PartRateSteps
from jaxphylo.mcmc.moves.quartet import Quartets
from jaxphylo.mcmc.moves.regraft import GuidedRegrafts, Walks
from jaxphylo.mcmc.moves.rogue_regraft import RogueRegrafts
from jaxphylo.mcmc.moves.unlinked import FittedInterchanges, PartLengths, PartStretches
from jaxphylo.mcmc.moves.whole import ParameterSteps, Stretches, parameter_moves
from jaxphylo.mcmc.rogue_learning import no_rogues
from jaxphylo.models.free import free_size
from jaxphylo.posterior.clade_table import empty_table
from jaxphylo.runtime.errors import InputError

AnyMove = str | TreeFunction | Move
KINDS = (
    *("local", "nni", "branch", "curvature", "spr", "tbr", "parsimony_spr"),
    *("learned", "aimed", "rogue_spr", "tree_length"),
)
DEFAULT_MOVES = (
    "local:0.3,nni:1.5,branch:1.2,curvature:1.5,spr:0.4,tbr:0.4,parsimony_spr:1.2,learned:2.2,"
    "aimed:1.2,rogue_spr:1,tree_length:0.02"
)
# For ladders that reach the prior. Nothing learned of the posterior helps there, and most of the
# likelihood's variance comes from branch lengths.
UNLEARNED_MOVES = "local:0.5,nni:1.5,branch:7,spr:0.1,tbr:0.1,parsimony_spr:0.3,tree_length:0.1"
_GENERATIONS_PER_TAXON, _TOURS, _APPROXIMATE_TOURS = 3.5, 2, 10
_LENGTH_KINDS = ("branch", "curvature", "tree_length")
_JOINT_DRAWS, _PART_DRAWS, _MOST_JOINT_COORDINATES, _MOST_DATED_COORDINATES = 4, 8, 80, 20
# How many times its usual length a move may get from tuning.
_ROOMS = dict.fromkeys((Curvature, JointDraws, ParameterSteps, PartRateSteps), 3) | {
    RogueRegrafts: 8,
    DatedSteps: 100,
}
_LONE_SWEEP = 500  # a sweep starts by turning every partial, so one that is alone runs longer


def parse_moves(spelling: str) -> dict[str, float]:
    """Return the share of each of KINDS, from "default" or a list such as "nni:2,branch"."""
    weights = dict.fromkeys(KINDS, 0.0)
    for entry in (DEFAULT_MOVES if spelling == "default" else spelling).lower().split(","):
        name, colon, text = entry.strip().partition(":")
        try:
            weight = float(text) if colon else 1.0
        except ValueError:
            weight = math.nan
        if name not in KINDS or not 0 < weight < math.inf or weights[name]:
            raise InputError(
                f"moves {spelling!r}: write 'default', or a list such as nni:2,branch that names "
                f"each of {', '.join(KINDS)} at most once, with a weight above 0"
            )
        weights[name] = weight
    return {name: weight / math.fsum(weights.values()) for name, weight in weights.items()}


def check_complete(spelling: str, has_fixed_topology: bool = False) -> None:
    """Refuse moves that could not reach every tree, or that would leave a fixed topology."""
    named = {name for name, share in parse_moves(spelling).items() if share}
    if has_fixed_topology:
        if spelling != "default" and not {"tree_length"} < named | {"tree_length"} <= {
            *_LENGTH_KINDS
        }:
            raise InputError(
                f"moves {spelling!r}: a fixed tree takes branch or curvature, and tree_length"
            )
    elif not (
        named & {"local", "branch", "curvature"}
        and named & {"local", "nni", "spr", "tbr", "parsimony_spr"}
    ):
        raise InputError(
            f"moves {spelling!r} would leave the topology or the lengths fixed: "
            "use local, or branch with a move of the topology"
        )


def _with_joint_draws(estimating: Sequence[Move], context: Context) -> list[Move]:
    """The walks stay, in a smaller part, for the tails and peaks that the distribution misses."""
    model, coordinates = context.model, free_size(context.model) + (not context.settings)
    rates, others = (
        [move for move in estimating if isinstance(move, PartRateSteps) == wanted]
        for wanted in (True, False)
    )
    rates_halved, walks = (
        [m.resized(-(-m.generations // 2)) for m in own] for own in (rates, others)
    )
    # A time tree's length is not among them, so its parts have little to do with each other.
    is_apart = context.settings and model.parts > 1 and coordinates > _MOST_DATED_COORDINATES
    if coordinates <= _MOST_JOINT_COORDINATES and not (model.length_axes or is_apart):
        return [*rates_halved, *walks, JointDraws(_JOINT_DRAWS, MultivariateT.blank(coordinates))]
    if not others or len(set(model.circles())) < model.parts:
        return list(estimating)
    draws = PartDraws.of(_PART_DRAWS, model, not context.settings and not model.length_axes)
    return [*(move.resized(1) if draws.with_rates else move for move in rates), *walks, draws]


def _dated_cycle(context: Context, extras: Sequence[Move], estimating: Sequence[Move]) -> Cycle:
    """Some tours fill the cycle up to a multiple of 100 generations, so that a sample ends it."""
    assert context.settings
    if estimating and context.learns:
        estimating = _with_joint_draws(estimating, context)
    schedule = Schedule(context.settings, context.taxa, context.has_fixed_topology)
    count = -(
        -(_APPROXIMATE_TOURS if context.approximates else _TOURS) * schedule.tour // PROPOSALS
    )
    count += -(count + sum(move.generations for move in (*extras, *estimating))) % 100
    steps: list[Move] = [DatedSteps.of(schedule, count)]
    if context.approximates:
        exact = -(-count // _ROOMS[DatedSteps])
        steps = [ApproximateSteps.of(schedule, count - exact), steps[0].resized(exact)]
    cycle = Cycle((*steps, *extras, *estimating))
    return _with_room(cycle) if context.reweighs and (estimating or context.approximates) else cycle


def _unlinked_cycle(context: Context, estimating: Sequence[Move]) -> Cycle:
    """A cycle draws every length about once, and is a multiple of 100 generations."""
    parts, taxa = context.model.parts, context.taxa
    if estimating and context.learns:
        estimating = _with_joint_draws(estimating, context)
    others: list[Move] = [
        FittedInterchanges(taxa, parts),
        Walks(taxa // 3, 0.5),
        GuidedRegrafts(taxa // 2),
    ]
    others = [*others * (not context.has_fixed_topology), PartStretches(2, parts), *estimating]
    count = 2 * taxa + -(2 * taxa + sum(move.generations for move in others)) % 100
    return Cycle((PartLengths(count, parts), *others))


def _named_cycle(
    spelling: str, context: Context, extras: Sequence[Move] = (), estimating: Sequence[Move] = ()
) -> Cycle:
    if context.settings:
        if spelling != "default":
            raise InputError(f"a time tree's only named moves are 'default', not {spelling!r}")
        return _dated_cycle(context, extras, estimating)
    if context.model.length_axes:
        return _unlinked_cycle(context, estimating)
    shares, taxa = parse_moves(spelling), context.taxa
    learns = bool(shares["learned"] or shares["aimed"] or shares["rogue_spr"])
    if learns and not context.learns and spelling != "default":
        raise InputError("the learned moves need the burn-in of run_mcmc, or `burn_in`")
    if context.has_fixed_topology:
        total = sum(shares[kind] for kind in _LENGTH_KINDS)
        shares = {kind: own / total * (kind in _LENGTH_KINDS) for kind, own in shares.items()}
    if taxa < 3:
        raise InputError(f"named moves need at least three taxa, not {taxa}")
    if taxa == 3:
        return Cycle((Stretches(20), *extras, *estimating))
    length = context.cycle_unit * math.ceil(_GENERATIONS_PER_TAXON * taxa / 100)

    def generations(*kinds: str) -> int:
        return math.ceil(length * sum(shares[kind] for kind in kinds))

    if estimating and learns and context.learns:
        estimating = _with_joint_draws(estimating, context)
    # Moves that score the whole tree cost as much as a sweep of the others, so they are few.
    others = [
        Curvature(generations("curvature")),
        Walks(generations("spr", "tbr"), shares["tbr"] / (shares["spr"] + shares["tbr"] or 1)),
        GuidedRegrafts(generations("parsimony_spr")),
        *(
            Jumps(generations(kind), empty_table(taxa), taxa, kind == "aimed")
            for kind in ("learned", "aimed") * context.learns
        ),
        RogueRegrafts(generations("rogue_spr") * context.learns, no_rogues()),
        *extras,
        Stretches(generations("tree_length")),
        *estimating,
    ]
    nearby, taken = tuple(shares[kind] for kind in KINDS[:3]), sum(m.generations for m in others)
    count = max(length - taken, math.ceil(length * sum(nearby) / 4) if taken else _LONE_SWEEP)
    count += -(count + taken) % context.cycle_unit * learns  # so that a sample ends each cycle
    moves = (Quartets(count * any(nearby), nearby), *others)
    cycle = Cycle(tuple(move for move in moves if move.generations))
    return _with_room(cycle) if context.reweighs and spelling == "default" else cycle


def _with_room(cycle: Cycle) -> TunedCycle:
    """The first move takes whatever generations the others leave."""
    usual = tuple(move.generations for move in cycle.moves)
    rooms = (
        next((n for kind, n in _ROOMS.items() if isinstance(m, kind)), 0) for m in cycle.moves[1:]
    )
    others = (
        m.resized(n * m.generations) if n else m
        for m, n in zip(cycle.moves[1:], rooms, strict=True)
    )
    moves = (cycle.moves[0].resized(cycle.generations), *others)
    return TunedCycle(moves, Sweeps(np.array(usual, np.int32)), usual)


@pytree()
class Named(Move):
    """It stands in until the taxa and the model are known."""

    spelling: str

    def bind(self, context: Context) -> Move:
        if self.spelling != "parameters":
            return _named_cycle(self.spelling, context)
        if not (moves := parameter_moves(context.model)):
            raise InputError("the model has no free parameters to move")
        return Cycle(tuple(moves))


def as_move(move: AnyMove, name: str | None = None) -> Move:
    if not hasattr(move, "__wrapped__"):  # `functools.wraps` copies the attribute
        move = getattr(move, "as_move", move)
    if isinstance(move, Move):
        return move
    if isinstance(move, str):
        return Named(move)
    if not callable(move):
        raise InputError(
            f"a move is a name, a function, a cycle or a mixture, not {type(move).__name__}; "
            "tempered and adapted go outermost in `sampler`, and run_mcmc does both itself"
        )
    return OwnMove(1, move, name or str(getattr(move, "__name__", "own_move")))


def complete_move(move: Move, context: Context, extras: Sequence[Move] = ()) -> Move:
    """Bind a move, and follow it with the extra ones and, to estimate, those of the parameters."""
    if context.model.length_axes and (extras or getattr(move, "spelling", "") != "default"):
        raise InputError("unlinked branch lengths take only the default moves")
    extras = [extra.bind(context) for extra in extras]
    estimating = (
        parameter_moves(context.model)
        if context.estimates and not isinstance(move, Learned)
        else []
    )
    if isinstance(move, Named) and move.spelling != "parameters":
        return _named_cycle(move.spelling, context, extras, estimating)
    bound = move.bind(context)
    if context.taxa < 4 and not context.settings and bound.stores_partials:
        raise InputError("this move takes a tree of at least four taxa")
    return Cycle((bound, *extras, *estimating)) if extras or estimating else bound
