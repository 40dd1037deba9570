"""What stands between a run and convergence, how far off that is, and what to try."""

import itertools
import math
import re
from collections import Counter

import numpy as np

from jaxphylo.runtime.errors import listing, option
from jaxphylo.runtime.types import Json
from jaxphylo.summaries.diagnostics import LEAST_ESS, LEAST_TIMES, LIMITS, Draws, split_errors
from jaxphylo.trees.splits import SplitCounts, smaller_side

_MOST_NAMED, _MOST_COMPARED, _MOST_WANDERERS = 5, 60, 3
_UNITS = ((86_400, "days"), (3600, "h"), (60, "min"), (1, "s"))
_OF_A_PARAMETER = re.compile(r"(the ESS|R-hat) of (.*) is (\S+), ((?:below|above) .*)")
_FROZEN = "a chain never changed "
_SPREADS_BEHIND = 2  # by which a run's mean log-likelihood lies below the best, if it lags


def growth_needed(figures: Json, times: int) -> float:
    """Return how many times as long a run must be, if its errors fall as the root of its length."""
    errors = ("split_standard_error", "mean_split_deviation")
    limits = figures.get("limits", LIMITS)
    factors = [(figures.get(name, 0) / limits[name]) ** 2 for name in errors]
    rows = figures.get("parameters", {}).values()
    sizes = (figures.get("topology_ess"), *(row["ess"] for row in rows))
    factors += [LEAST_ESS / size for size in sizes if size]
    factors += [(row["rhat"] - 1) / (LIMITS["rhat"] - 1) for row in rows if row["rhat"]]
    return max(1, LEAST_TIMES / times, *filter(math.isfinite, factors))


def duration(seconds: float) -> str:
    """Spell a time in the largest unit of which it has two, rounded up."""
    size, unit = next(pair for pair in _UNITS if seconds >= 2 * pair[0] or pair[0] == 1)
    return f"{math.ceil(seconds / size):,} {unit}"


def said_once(problems: list[str]) -> list[str]:
    """Join the problems that many parameters share into one sentence each, the worst first."""
    others, alike = [], dict[tuple[str, str], list[tuple[str, str]]]()
    for problem in problems:
        if found := _OF_A_PARAMETER.fullmatch(problem):
            alike.setdefault((found[1], found[4]), []).append((found[2], found[3]))
        elif problem.startswith(_FROZEN):
            alike.setdefault((_FROZEN, ""), []).append((problem.removeprefix(_FROZEN), "0"))
        else:
            others.append(problem)
    for (figure, limit), rows in alike.items():
        rows.sort(key=lambda row: float(row[1]), reverse=limit.startswith("above"))
        names = listing([f"{name} ({value})" if limit else name for name, value in rows])
        others.append(f"{figure} is {limit} for {names}" if limit else figure + names)
    return others


def _wandering_taxa(sides: list[int], by_run: np.ndarray, taxa: tuple[str, ...]) -> list[str]:
    """If two splits differ by a few taxa, and a run has one in place of the other, those moved."""
    excess, scores = by_run - by_run.mean(axis=0), Counter[str]()
    for one, other in itertools.combinations(range(len(sides)), 2):
        moved = smaller_side(sides[one] ^ sides[other], taxa)
        if len(moved) <= _MOST_WANDERERS and (trade := -excess[:, one] @ excess[:, other]) > 0:
            scores.update(dict.fromkeys(moved, trade / len(moved) ** 2))
    top = max(scores.values(), default=0)
    return [name for name, score in scores.most_common(_MOST_NAMED) if score > top / 3]


def _slow_parameters(figures: Json) -> list[str]:
    needs = {
        name: growth_needed({"parameters": {name: row}}, LEAST_TIMES)
        for name, row in figures["parameters"].items()
    }
    return sorted((n for n in needs if needs[n] > 1), key=lambda n: -needs[n])[:_MOST_NAMED]


def _lagging_runs(draws: Draws) -> list[int]:
    if "LnL" not in draws.columns or draws.values.shape[1] < LEAST_TIMES:
        return []
    series = draws.values[..., draws.columns.index("LnL")]
    by_run = [series[draws.runs == run] for run in np.unique(draws.runs)]
    best = max(by_run, key=np.mean)
    floor = best.mean() - _SPREADS_BEHIND * best.std()
    return [number for number, own in enumerate(by_run, 1) if own.mean() < floor]


def find_blame(draws: Draws, counts: SplitCounts, figures: Json) -> Json:
    """Return the splits, taxa, parameters and runs that miss their limits by most."""
    keys, errors, by_run = split_errors(draws)
    worst = np.argsort(-errors, kind="stable")[:_MOST_COMPARED]
    worst = worst[errors[worst] > figures["limits"]["split_standard_error"]]
    sides = [counts.sides[key] for key in keys[worst].tolist()]
    splits = [
        {
            "taxa": smaller_side(side, counts.taxa),
            "standard_error": float(errors[place]),
            "frequencies": by_run[:, place].tolist(),
        }
        for side, place in zip(sides[:_MOST_NAMED], worst, strict=False)
    ]
    return {
        "splits": splits,
        "taxa": _wandering_taxa(sides, by_run[:, worst], counts.taxa),
        "parameters": _slow_parameters(figures),
        "lagging_runs": _lagging_runs(draws),
        "growth_needed": growth_needed(figures, draws.values.shape[1]),
    }


def advise(blame: Json, runs: int, seconds: float | None = None) -> list[str]:
    """`seconds` is how long the run has taken, if that is known."""
    if runs < 2:
        return ["Make at least two independent runs, and compare them."]
    advice = []
    if lagging := blame["lagging_runs"]:
        advice.append(
            f"Run {', '.join(map(str, lagging))} lies below the best in log-likelihood, still "
            f"climbing or on a lower peak. If it stays there, start again with more "
            f"{option('--temperatures')}."
        )
    growth = float(f"{max(blame['growth_needed'], 1.5):.2g}")
    more = f", which is {duration((growth - 1) * seconds)} more" if seconds else ""
    advice.append(
        f"Run at least {growth:,.10g} times as long{more}. To carry on, add {option('--resume')}, "
        f"and raise any {option('--generations')} or {option('--max-seconds')}."
    )
    if blame["taxa"]:
        advice.append(
            f"The runs disagree most on where to put {', '.join(blame['taxa'])}. If that lasts, "
            f"look for missing or misaligned data there; {option('--drop-taxa')} leaves a "
            f"taxon out."
        )
    if blame["parameters"]:
        advice.append(f"These mix slowest: {', '.join(blame['parameters'])}.")
    if any(name.startswith("pinvar") for name in blame["parameters"]):
        advice[-1] += " +I and +G explain the same sites, so a model without +I may mix better."
    return advice
