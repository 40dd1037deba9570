"""Dating by least squares, against LSD2's values, a general optimiser, and simulations."""

import csv
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import ROOT, names
from scipy.optimize import minimize

import jaxphylo as jp
from jaxphylo.dating.clock_fit import Dates, Weights, fit_clock, scan_roots
from jaxphylo.dating.contrasts import Levels
from jaxphylo.trees.rooted import rooted_lengths, rooted_on
from jaxphylo.trees.tree import flatten, from_joins

least_squares = jp.dating.least_squares
FIVE = "(((A:0.021,B:0.009):0.025,(C:0.010,D:0.001):0.020):0.012,E:0.016);"
YEARS = dict(zip("ABCDE", (2010, 2008, 2009, 2002, 2001), strict=True))
VIRUSES = [ROOT / f"jaxphylo/data/viruses.{suffix}" for suffix in ("fasta", "nwk")]


def dated_simulation(random, tips, span, population, rate, sites, spread=0.0):
    """Return a coalescent tree with Poisson lengths, its tips' ages, and its root's."""
    ages = random.uniform(0, span, tips)
    ages = (ages - ages.min()).tolist()
    waiting, living, now, joins = sorted(range(tips), key=lambda tip: -ages[tip]), [], 0, []
    while waiting or len(living) > 1:
        pairs = len(living) * (len(living) - 1) / 2
        now += random.exponential(population / pairs) if pairs else np.inf
        if waiting and ages[waiting[-1]] <= now:
            now = ages[waiting[-1]]
            living.append(waiting.pop())
            continue
        joins.append([living.pop(random.integers(len(living))) for _ in range(2)])
        living.append(len(ages))
        ages.append(now)
    joins, durations = np.array(joins, np.int32), np.zeros(len(ages))
    durations[joins] = np.array(ages)[tips:, None] - np.array(ages)[joins]
    rates = rate * random.lognormal(-(spread**2) / 2, spread, len(ages))
    lengths = random.poisson(durations * rates * sites) / sites
    tree = from_joins(joins[None], lengths[None], np.zeros((1, tips - 1), bool), names(tips))[0]
    return tree, dict(zip(names(tips), ages, strict=False)), ages[-1]


def arrays(tree):
    return Levels(np.asarray(tree.children)), rooted_lengths(flatten(tree))[0]


def test_the_command_gives_the_values_of_lsd2(command):
    Path("data").write_text("".join(f">{name}\n{'ACGT' * 250}\n" for name in YEARS))
    Path("dates").write_text("".join(f"{name}\t{year}\n" for name, year in YEARS.items()))
    Path("tree").write_text(FIVE)
    found = command(
        "date", "data", "tree", "--tip-dates", "dates", "--out", "out", "--seed", 1
    ).results()
    figures = [found[name] for name in ("clock_rate", "root_date", "objective")]
    assert figures == pytest.approx([0.00209872, 1990.4570, 0.00546532], rel=3e-6)
    assert [found["regression"][name] for name in ("clock_rate", "r_squared")] == pytest.approx(
        [0.0034, 0.82236], rel=1e-5
    )
    ages = jp.dating.TimeTree.of(jp.read_trees("out.nwk", tuple(YEARS))[0]).ages
    np.testing.assert_allclose(ages[np.array([0, 1, 2, 3, 4, 6])], [0, 2, 1, 8, 9, 8], atol=1e-4)
    assert len(ElementTree.parse("out.svg").findall(".//{*}circle")) == 5


@pytest.mark.parametrize("seed", range(4))
def test_the_solver_finds_the_optimum_with_ranges_of_dates(seed):
    tree, ages, _ = dated_simulation(np.random.default_rng(seed), 9, 10, 5, 0.002, 1000)
    (levels, lengths), typical = arrays(tree), -np.array(list(ages.values()))
    room, weights = np.array([2, 0.3, 5] + [0] * 6), Weights(-1, 0.01)
    found = fit_clock(
        levels, lengths[:, None], Dates(typical - room, typical, typical + room), weights
    )

    def durations(x):
        return x[:16] - x[levels.parents]

    def from_ends(x):
        return np.concatenate(
            [x[:3] - x[-1] * (typical - room)[:3], x[-1] * (typical + room)[:3] - x[:3]]
        )

    expected = minimize(
        lambda x: ((lengths - durations(x)) ** 2 / (lengths + 0.01)).sum(),
        np.append(np.zeros(17), 0.001),
        constraints=[
            *({"type": "ineq", "fun": own} for own in (durations, from_ends)),
            {"type": "eq", "fun": lambda x: x[3:9] - x[-1] * typical[3:]},
        ],
        tol=1e-14,
    )
    assert found.objective[0] == pytest.approx(expected.fun, rel=1e-5)
    assert found.rate[0] == pytest.approx(expected.x[-1], rel=1e-3)


def test_the_scan_of_roots_gives_what_rerooting_does():
    tree, ages, _ = dated_simulation(np.random.default_rng(1), 8, 10, 5, 0.01, 10_000)
    given = -np.array(list(ages.values()))[:, None], np.ones(8, bool), Weights(-1, 0.01)
    scan = scan_roots(*arrays(tree), *given)
    for node, expected in enumerate(scan.objective[:, 0]):
        levels, lengths = arrays(rooted_on(tree, node, 0.5))
        again = scan_roots(levels, lengths, *given).objective[levels.children[-1], 0]
        # The two halves of the old root's branch have a variance each.
        np.testing.assert_allclose(again, expected, rtol=0.1)
    assert scan.objective.argmin() in tree.children[-1]


def test_it_finds_the_root_and_a_wrong_date():
    tree, ages, root = dated_simulation(np.random.default_rng(2), 60, 30, 8, 0.002, 3000)
    wrong = min(ages, key=ages.get)
    found = least_squares(rooted_on(tree, 5, 0.5), ages | {wrong: 29.0}, 3000, reroot=True, seed=1)
    assert found.outliers == [wrong] and found.root_age == pytest.approx(root, rel=0.1)
    assert found.clock_rate_interval[0] < 0.002 < found.clock_rate_interval[1]
    assert not least_squares(tree, ages, 3000, replicates=0).outliers
    at_outgroup = least_squares(tree, ages, 3000, outgroup=["t6"], replicates=0)
    assert 5 in at_outgroup.rooted.children[-1]


def test_dates_without_a_signal_give_a_warning_and_no_number():
    random = np.random.default_rng(3)
    tree, ages, _ = dated_simulation(random, 40, 30, 8, 0.002, 3000)
    shuffles = [
        dict(zip(ages, own, strict=True))
        for own in random.permuted(np.tile(list(ages.values()), (12, 1)), axis=1)
    ]
    with pytest.warns(jp.InputWarning, match="no clock signal"):
        alike = least_squares(tree, dict.fromkeys(ages, 0), 3000, seed=1)
        found = [
            least_squares(tree, own, 3000, reroot=i > 5, replicates=0, seed=i)
            for i, own in enumerate(shuffles)
        ]
    assert alike.tree is alike.clock_rate is alike.root_age is None
    # One shuffle in forty passes by chance.
    assert sum(own.clock_rate is not None for own in found) <= 2


def test_a_tree_in_years_is_refitted(command):
    dates = ["--tip-dates", ROOT / "jaxphylo/data/dates.tsv"]
    done = command("date", *VIRUSES, *dates, "--model", "JC69", "--out", "out", "--seed", 1)
    low, high = done.results()["clock_rate_interval"]
    assert "so its lengths are fitted first" in done.err and 0.0004 < low < 0.001 < high < 0.003
    with open("out.tips.tsv") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert all(row["given_date"] == row["fitted_date"] for row in rows) and len(rows) == 14


@pytest.mark.filterwarnings("ignore::jaxphylo.InputWarning")
def test_it_dates_influenza_as_lsd2_does(shared):
    tree = jp.read_trees(shared / "dated/h3n2_na_500.nwk")[0]
    dates = jp.dating.read_tip_dates(shared / "dated/h3n2_na_500.dates.csv", taxa=tree.taxa)
    found = least_squares(tree, dates, 1407, replicates=0, seed=1)
    assert (found.clock_rate, dates.latest - found.root_age) == (
        pytest.approx(0.0021, rel=1e-3),
        pytest.approx(1963, abs=0.02),
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxphylo.InputWarning")
@pytest.mark.parametrize(
    "case", [(30, 30, 15, 0.001, 1000), (100, 6, 5, 0.003, 1500), (60, 30, 10, 0.002, 10_000, 0.2)]
)
def test_the_intervals_cover_the_truth(case):
    random, covered = np.random.default_rng(1), []
    for seed in range(100):
        tree, ages, root = dated_simulation(random, *case)
        found = least_squares(tree, ages, case[4], reroot=seed % 2 == 1, seed=seed)
        if found.clock_rate:
            pairs = (found.clock_rate_interval, case[3]), (found.root_age_interval, root)
            covered.append([low < truth < high for (low, high), truth in pairs])
    print(case, len(covered), np.mean(covered, axis=0))
    assert len(covered) > 90 and (np.mean(covered, axis=0) >= 0.85).all()
