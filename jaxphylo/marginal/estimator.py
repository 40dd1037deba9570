"""What the two estimators of the marginal likelihood share: chains, an estimate, a checkpoint."""

import math
from typing import ClassVar

import numpy as np

from jaxphylo.io.checkpoints import Archive, unless_damaged, write_archive
from jaxphylo.runs import checkpoint
from jaxphylo.runs.burn_in import first_state
from jaxphylo.runs.parallel_chains import ParallelChains
from jaxphylo.runtime.control import Reporter, Timer
from jaxphylo.runtime.loop import Steps
from jaxphylo.runtime.types import Json

FORMAT_VERSION = 1
SUFFIX = ".evidence.ckpt"


class Estimator:
    """All that a subclass needs to carry on lies in `state`, `numbers` and `arrays`.

    `numbers` has the log marginal likelihood so far as "value", and its standard "error". Each of
    `arrays` is a list of arrays of one shape.
    """

    method: ClassVar[str]

    def __init__(
        self,
        parallel: ParallelChains,
        settings: Json,
        stored: Archive | None,
        least_tuning: int = 0,
    ) -> None:
        self.parallel = parallel
        self.numbers: Json = {"value": math.nan, "error": math.inf}
        self.arrays: dict[str, list[np.ndarray]] = {}
        if not stored:
            self.state = first_state(parallel, settings, least_tuning)
            return
        with unless_damaged(stored.path):
            self.numbers = stored.header["numbers"]
            self.arrays = {
                name: list(stored.arrays[f"own_{name}"]) for name in stored.header["arrays"]
            }
            self.state = checkpoint.restore(
                stored._replace(header=stored.header["chains"]), parallel
            )

    @property
    def status(self) -> str:
        value, error = self.numbers["value"], self.numbers["error"]
        return "burn-in" if math.isnan(value) else f"{value:.2f} +- {error:.2f}"

    def steps(self, target: float, timer: Timer, report: Reporter) -> Steps:
        """Sample until the standard error is at most `target`, or the time is up."""
        raise NotImplementedError

    def save(self, path: str | None) -> None:
        if path:
            chains, arrays = checkpoint.packed(self.state, self.parallel)
            header = {"settings": self.state.settings, "method": self.method, "chains": chains}
            header |= {"numbers": self.numbers, "arrays": list(self.arrays)}
            arrays |= {f"own_{name}": np.array(own) for name, own in self.arrays.items()}
            write_archive(path, FORMAT_VERSION, header, arrays)
