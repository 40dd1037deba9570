"""Time trees: one file run by both programs, and intervals on simulated data.

BENCHMARK_PEER_RUNS names a folder in which MrBayes' runs are kept, and found again.
"""

import os
import subprocess
import tempfile
import warnings
from pathlib import Path

import common

common.require("mb")
common.one_core()

import jax  # noqa: E402
import mrbayes_files  # noqa: E402
import numpy as np  # noqa: E402
from agreement import agree  # noqa: E402

import jaxphylo as jp  # noqa: E402
from jaxphylo.summaries.sample_files import SampleFiles  # noqa: E402
from jaxphylo.summaries.summary import summary_of  # noqa: E402
from jaxphylo.trees.tree import numbered  # noqa: E402

SEED = int(os.environ.get("BENCHMARK_SEED", 1))


def _beside_mrbayes(folder: Path, name: str, *options: object) -> None:
    home = Path(os.environ.get("BENCHMARK_PEER_RUNS", folder)) / name
    if not (timed := home / "time").exists():
        home.mkdir(exist_ok=True)
        path = mrbayes_files.write(name, home)
        timed.write_text(str(common.run(["mb", path.name], cwd=home, stdin=subprocess.DEVNULL)[0]))
    command = ["run", home / f"{name}.nex", "--out", folder / name, "--seed", SEED, *options]
    with common.empty_cache():
        seconds, verdict = common.run([*common.JAXPHYLO, *command])
    times = seconds, sum(map(float, timed.read_text().split()))
    print(f"{name}: {times[0]:.0f} s against {times[1]:.0f} s. {verdict.splitlines()[0]}")
    is_dated = name != "primates"
    both = [
        summary_of(SampleFiles(sorted(place.glob(f"{name}.*run*.t")), rooted=is_dated))
        for place in (folder, home)
    ]
    print("  agreed" if agree(*both) else "  DID NOT AGREE")
    rates = []
    for summary, taken in zip(both, times, strict=True):
        sizes = {"topology": summary.diagnostics["topology_ess"]} | {
            column: row["ess"]
            for column, row in summary.diagnostics["parameters"].items()
            if row["ess"] and column.startswith(("root_age", "clockrate", "igrvar", "tk02var"))
        }
        print("  ESS: " + ", ".join(f"{column} {size:.0f}" for column, size in sizes.items()))
        rates.append(min(sizes.values()) / taken)
    print(f"  the worst for each CPU second: {rates[0] / rates[1]:.1f}x", flush=True)


def _case(name: str, *options: object) -> object:
    def part(folder: Path) -> None:
        _beside_mrbayes(folder, name, *options)

    part.__name__ = name
    return part


def _fossil_tree(random: np.random.Generator) -> tuple[dict, jp.dating.TimeTree] | None:
    """Draw from the prior, forwards in time. None stands for any but 6 living and 4 fossils."""
    truth = {
        "origin": random.uniform(3, 5),
        "net_speciation": random.gamma(4, 0.1),
        "relative_extinction": random.beta(2, 3),
        "relative_fossilization": random.beta(3, 3),
    }
    origin, net, turnover, found = truth.values()
    birth = net / (1 - turnover)
    rates = np.array([1, turnover, turnover * found / (1 - found)]) * birth
    tips: list[float] = []

    def grow(age: float) -> tuple | None:
        """Return (age, tip) or (age, left, right) for what a lineage leaves sampled."""
        if len(tips) > 10:
            return None
        age = max(age - random.exponential(1 / rates.sum()), 0)
        event = random.choice(3, p=rates / rates.sum()) if age else None
        if event == 1:
            return None
        if event == 0:
            one = grow(age)
        else:
            tips.append(age)
            one = (age, len(tips) - 1)
        other = grow(age) if age else None
        return (age, one, other) if one and other else one or other

    root = grow(origin)
    if len(tips) != 10 or tips.count(0) != 6:
        return None
    ages, children = list(tips), []

    def number(node: tuple) -> int:
        if len(node) == 2:
            return node[1]
        children.append([number(node[1]), number(node[2])])
        ages.append(node[0])
        return len(ages) - 1

    number(root)
    return truth, jp.dating.TimeTree(np.array(children), np.array(ages))


def calibration(folder: Path, replicates: int = 200) -> None:
    """How often a 95% interval holds the truth, with fossils, sampled ancestors and IGR."""
    random, taxa, hits = np.random.default_rng(1), numbered(10), []
    while len(hits) < replicates:
        if not (drawn := _fossil_tree(random)):
            continue
        truth, tree = drawn
        truth |= {"clockrate": random.lognormal(-2.5, 0.5), "igrvar": random.gamma(2, 0.01)}
        expected = np.asarray(tree.durations) * truth["clockrate"]
        lengths = random.gamma(expected / truth["igrvar"], truth["igrvar"])
        key, model = jax.random.key(len(hits)), jp.model("JC69")
        data = jp.simulate(key, tree.to_tree(taxa, lengths), model, 200)
        dating = jp.dating.Dating(
            *("igr", "fossilized"),
            tip_dates=dict(zip(taxa, tree.ages.tolist(), strict=False)),
            **{"origin": (3, 5), "conditioned": False, "diversification": "gamma(4,10)"},
            **{"turnover": "beta(2,3)", "fossilization": "beta(3,3)"},
            **{"clock_rate": "lognormal(-2.5,0.5)", "variance": "gamma(2,100)"},
        )
        options = {"chains": 2, "temperatures": 1, "generations": 100_000, "sample_every": 200}
        with warnings.catch_warnings(action="ignore"):
            found = jp.run_mcmc(
                data, model, out=folder / "c", dating=dating, seed=len(hits), force=True, **options
            )["parameters"]
        truth["root_age"] = tree.ages.max()
        # A root that is a sampled ancestor has exactly that fossil's age, but for rounding.
        hits.append(
            [
                found[n]["lower"] - 1e-5 <= true <= found[n]["upper"] + 1e-5
                for n, true in truth.items()
            ]
        )
    print(", ".join(f"{n} {c:.2f}" for n, c in zip(truth, np.mean(hits, axis=0), strict=True)))


cases = [_case(name) for name in (*mrbayes_files.BEARS, "dengue", "primates")]
cases.append(_case("hymfossil", "--generations", 1_500_000))
with tempfile.TemporaryDirectory() as scratch:
    for part in common.chosen(*cases, calibration):
        part(Path(scratch))
