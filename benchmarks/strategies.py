"""What drift and sectors add to the ratchet: the best score for equal CPU time, over seeds."""

import statistics
import time
from pathlib import Path

import common

common.require()
common.one_core()

import numpy as np  # noqa: E402

import jaxphylo as jp  # noqa: E402
from jaxphylo.parsimony.climb import Criterion, Phase  # noqa: E402
from jaxphylo.parsimony.replicates import CLIMB, COOLING, WITH_SECTORS, Replicates  # noqa: E402
from jaxphylo.parsimony.scoring import Scoring  # noqa: E402
from jaxphylo.parsimony.search import make_criterion  # noqa: E402

STRATEGIES = {
    "ratchet": (WITH_SECTORS[0], Phase(1, 0, 1.5)),
    "with drift and sectors": WITH_SECTORS,
    "drift that cools": COOLING,
}


def best_scores(criterion: Criterion, phases: tuple, seconds: float, seeds: int) -> list[float]:
    replicates, found = Replicates(criterion, 0), []
    replicates.round = COOLING  # the longest, to which the others are padded
    replicates.advance((CLIMB,))  # compiles
    for replicates.seed in range(seeds):
        replicates.restart(np.ones(replicates.count, bool))
        deadline = time.process_time() + seconds
        replicates.advance((CLIMB,))
        while time.process_time() < deadline:
            best = replicates.state.best_score.min()
            replicates.advance(phases)
        found.append(float(best))
    return found


def compare(path: Path, seconds: float, seeds: int) -> None:
    criterion = make_criterion(jp.read_matrix(path), Scoring("missing"))
    for name, phases in STRATEGIES.items():
        scores = best_scores(criterion, phases, seconds, seeds)
        error = statistics.stdev(scores) / len(scores) ** 0.5
        print(f"{path.stem}, {name}: {statistics.mean(scores):.2f} ± {error:.2f}", flush=True)


for matrix in ("Aguado2009", "Zhu2013"):  # too small for sectors
    compare(common.MORPHOLOGY / f"matrices/{matrix}.nex", 0.1, 50)
compare(common.SEQUENCES / "dna_218x2294.phy", 12, 5)
