"""Whether a GPU is expected to finish some work sooner than the CPU.

A GPU takes long to compile and has a floor under each step, so it wins only where steps are large.
Its figures here are estimates for an H100, not measurements; docs/kernel_costs.md says why.
"""

from typing import NamedTuple

_CORE_RATE, _GPU_RATE = 1e10, 2e12  # multiply-adds a second
_GPU_COMPILING, _GPU_STEP = 30.0, 40e-6  # seconds beyond the CPU's, and the least for a step
_UNFUSED_STEP = 300e-6  # some sixty launches
_NODES_IN_A_STEP = 4


class Effort(NamedTuple):
    """Steps that follow one another, made on so many trees at once."""

    steps: float
    trees: int
    node_cost: float  # the multiply-adds that one node's partials take, over all sites
    is_fused: bool = True

    @classmethod
    def of_mcmc(
        cls,
        taxa: int,
        node_cost: float,
        chains: int | None,
        generations: int | None,
        is_fused: bool,
    ) -> "Effort":
        """By default about eight chains move, and converge in some 5,000 generations a taxon."""
        return cls(generations or 5000 * taxa, chains or 8, node_cost, is_fused)

    @classmethod
    def of_search(cls, taxa: int, node_cost: float, starts: int, is_fused: bool) -> "Effort":
        """One quick climb takes some 200 steps a taxon, and a whole start ten times that."""
        return cls((200 if starts == 1 else 2000) * taxa, starts, node_cost, is_fused)

    def seconds(self, cores: int) -> tuple[float, float]:
        """Return the time expected on the CPU, and on a GPU."""
        cost = self.trees * _NODES_IN_A_STEP * self.node_cost
        floor = _GPU_STEP if self.is_fused else _UNFUSED_STEP
        on_gpu = _GPU_COMPILING + self.steps * max(cost / _GPU_RATE, floor)
        return self.steps * cost / (_CORE_RATE * cores), on_gpu


def choose(effort: Effort, cores: int) -> tuple[bool, str]:
    """Return whether to use the GPU, and a sentence that says why."""
    on_cpu, on_gpu = effort.seconds(cores)
    times = (
        f"roughly {on_gpu:,.0f} s there against {on_cpu:,.0f} s on {cores} core{'s' * (cores > 1)}"
    )
    if on_gpu < on_cpu:
        return True, f"the GPU is used: the planner expects {times}; --device cpu overrules that"
    return False, (
        f"the GPU is left idle, since this work is too small for it: the planner expects {times}; "
        "--device gpu overrules that"
    )
