"""The loop of a run: advance the chains, write samples, tune, watch convergence, checkpoint."""

import dataclasses
import math
from collections.abc import Collection

import jax
import numpy as np

from jaxphylo.io.printer import as_printed
from jaxphylo.io.samples import SampleWriter, take_thinned
from jaxphylo.runs import checkpoint, thinning
from jaxphylo.runs.burn_in import BurnIn
from jaxphylo.runs.checkpoint import Checkpoint
from jaxphylo.runs.parallel_chains import ParallelChains, Progress
from jaxphylo.runs.settings import even_parts
from jaxphylo.runtime import devices
from jaxphylo.runtime.control import Reporter, Timer
from jaxphylo.runtime.loop import Steps, run_loop
from jaxphylo.runtime.types import Json
from jaxphylo.summaries import diagnostics
from jaxphylo.summaries.advice import duration, growth_needed
from jaxphylo.summaries.diagnostics import Draws, kept_times
from jaxphylo.summaries.sample_files import SampleFiles
from jaxphylo.trees.rooted import with_root_tip
from jaxphylo.trees.splits import split_keys
from jaxphylo.trees.tree import Tree, flatten

_CALL_SECONDS = 0.5
# A call first refills every chain's partials, so it lasts longer where they are large; but not so
# long that Ctrl-C seems dead.
_BYTES_PER_SHORT_CALL, _MOST_STRETCH = 1 << 25, 6
_CHECK_GROWTH = 1.1  # convergence is checked each time the run has grown by this factor
_FORECAST = (0.4, 2.5)  # a run usually ends between these multiples of the expected length
_RETUNING_GROWTH = 4  # a run that must grow so much anyway will count new tuning as burn-in
# What summary files and the report take, as a part of a time limit and at most.
_RESERVE_SHARE, _RESERVE_SECONDS = 0.1, 10.0


class Monitor:
    """Holds just the samples that the diagnostics use, so its memory is bounded."""

    def __init__(self, runs: np.ndarray, columns: list[str]) -> None:
        self.runs, self.columns = runs, columns
        self.held: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def add(self, times: np.ndarray, trees: Tree, values: np.ndarray, count: int) -> None:
        """`trees` and `values` are [chains, times]; the run now has `count` sampling times."""
        keys = split_keys(flatten(trees))[:, len(trees.taxa) :].reshape(*trees.shape, -1)
        # As the files have them, so that a resumed run decides as an unbroken one does.
        rounded = as_printed(values)
        self.held |= {
            t: (keys[:, i].copy(), rounded[:, i].copy()) for i, t in enumerate(times.tolist())
        }
        self.held = {
            t: self.held[t] for t in kept_times(count, len(self.runs)).tolist() if t in self.held
        }

    def draws(self) -> Draws:
        splits, values = (np.stack(side, axis=1) for side in zip(*self.held.values(), strict=True))
        return Draws(splits, values, self.columns, self.runs).with_root_age()


def _was_an_excursion(draws: Draws, error: float, limit: float) -> bool:
    """Whether a large split error is gone from the last third of the draws, so needs no tuning."""
    recent = dataclasses.replace(draws, splits=draws.splits[:, 2 * draws.splits.shape[1] // 3 :])
    lately = diagnostics.split_agreement(recent)["split_standard_error"] / math.sqrt(3)
    return lately < limit * math.sqrt(_RETUNING_GROWTH) < error


class Driver:
    """Calls end only where a cycle or a sampling interval does, where sweeps restart in any case.

    So their lengths, which follow the clock, have no effect on the samples.
    """

    def __init__(
        self,
        parallel: ParallelChains,
        state: Checkpoint,
        prefix: str,
        timer: Timer,
        report: Reporter,
    ) -> None:
        self.parallel, self.state, self.timer, self.report = parallel, state, timer, report
        self.prefix, self.path, settings = prefix, prefix + checkpoint.SUFFIX, state.settings
        self.every, self.exact = settings["sample_every"], settings["generations"]
        self.last = self.exact or settings.get("most_generations")
        self.cycle = parallel.cycle
        self.pooled = even_parts(len(parallel.sizes), settings["runs"])
        is_new, clock = not state.file_sizes, (settings.get("dating") or {}).get("clock")
        sizes = state.file_sizes or [[0, 0]] * len(self.pooled)
        if not is_new:
            self._take_thinned()
        self.writers = [
            SampleWriter(prefix, run, self.times * int(chains) * (not is_new), sizes[run], clock)
            for run, chains in enumerate(self.pooled if devices.is_leader() else ())
        ]
        runs = np.repeat(np.arange(len(self.pooled)), self.pooled)
        self.monitor = Monitor(runs, parallel.columns)
        most = thinning.most_times(
            len(runs), len(parallel.problem.data.taxa), len(parallel.columns)
        )
        self.most_times = most if settings.get("thins") else math.inf
        self.watching = not self.exact and len(self.pooled) > 1
        self.level = self.agreement = ""
        self.burn_in = BurnIn(parallel, state, thinning.first_interval(settings), not self.exact)
        if is_new:
            self._begin()
        elif self.watching and self.writers:
            self._reload()

    @property
    def times(self) -> int:
        return self.state.generation // self.every + 1

    def files(self, burn_in: float | None = None, without: Collection[str] = ()) -> SampleFiles:
        paths, rows = [w.paths[0] for w in self.writers], [w.rows for w in self.writers]
        return SampleFiles(paths, burn_in, rows, without=without)

    def _begin(self) -> None:
        settings = self.state.settings
        self.save()  # before any sample file, so that a run is never without its checkpoint
        for writer, chains in zip(self.writers, self.pooled, strict=False):
            writer.begin(
                settings["seed"], self.parallel.problem.data.taxa, self.parallel.columns, chains
            )
        state = self.state
        state.ladders, progress = self.parallel.advance(
            state.ladders, state.tuning, 0, 0, self.every
        )
        self._record(progress)
        self.save()

    def _reload(self) -> None:
        for writer in self.writers:
            writer.end()  # drops what was written after the checkpoint
        files, kept = self.files(), kept_times(self.times, self.pooled.sum())
        chosen = files.choose(kept)
        _, values = files.parameters(chosen) or ([], np.zeros((self.pooled.sum(), len(kept), 0)))
        self.monitor.held.clear()
        self.monitor.add(kept, files.select(chosen), values, self.times)

    def _take_thinned(self) -> None:
        for run in range(len(self.pooled) * devices.is_leader()):
            take_thinned(self.prefix, run, self.every)

    def _thin(self) -> None:
        """A crash at any point leaves a checkpoint with the files that it describes."""
        self.every *= 2
        for writer, chains in zip(self.writers, self.pooled, strict=False):
            writer.write_thinned(chains, self.every)
        thinning.note_thinning(self.state.settings)
        self.save()
        self._take_thinned()
        if self.watching and self.writers:
            self._reload()

    def save(self) -> None:
        if not self.writers:
            return
        if self.writers[0].rows:
            for writer in self.writers:
                writer.sync()
            self.state.file_sizes = [list(writer.sizes) for writer in self.writers]
        checkpoint.save(self.path, self.state, self.parallel)

    def _record(self, progress: Progress) -> None:
        sampled = progress.trees, progress.values, progress.relaxed
        if (stride := self.every // self.burn_in.every) > 1:
            first = progress.values.shape[1] - 1 - self.state.generation // self.burn_in.every
            sampled = jax.tree.map(lambda x: x[:, first % stride :: stride], sampled)
        trees, values, _ = sampled
        if not (taken := values.shape[1]) or not self.writers:
            return
        for writer, end, chains in zip(
            self.writers, self.pooled.cumsum(), self.pooled, strict=True
        ):

            def as_rows(leaf: np.ndarray, end: int = end, chains: int = chains) -> np.ndarray:
                own = leaf[end - chains : end].swapaxes(0, 1)
                return own.reshape(taken * chains, *leaf.shape[2:])

            writer.write(*jax.tree.map(as_rows, sampled), self.every, self.parallel.columns)  # type: ignore[call-arg]
        if self.watching:
            trees = with_root_tip(trees) if self.parallel.problem.settled else trees
            self.monitor.add(np.arange(self.times - taken, self.times), trees, values, self.times)
        self.level = f"lnL {values[:, -1, 0].mean():.1f}"

    def _next_check(self) -> float:
        if not self.watching:
            return math.inf
        times = max(-(-4 * self.state.tuned_by // self.every), 2 * diagnostics.LEAST_TIMES)
        while times * self.every <= self.state.generation:
            times = math.ceil(times * _CHECK_GROWTH)
        return times * self.every

    def _check(self) -> bool:
        """Return whether the run has converged. If it is far from that, tune again."""
        converged, error, growth, is_stuck, state = False, 0.0, 1.0, False, self.state
        shown = ""
        if self.writers:
            draws, limits = (
                self.monitor.draws(),
                diagnostics.limits_for(state.settings.get("split_error")),
            )
            figures: Json = diagnostics.split_agreement(draws)
            if usual := diagnostics.usual_figures(draws, figures):
                shown = ", ASDSF {asdsf:.3f}, PSRF {psrf:.3f}, ESS {ess:.0f}".format(**usual)
            if diagnostics.meets_usual_limits(usual):
                state.settings.setdefault("usual_limits_met_at", state.generation)
            error = figures["split_standard_error"]
            if not diagnostics.agreement_problems(figures, limits):  # the rest is slow to find
                figures = diagnostics.diagnose(draws, limits)
                converged = figures["converged"]
            growth = growth_needed(figures | {"limits": limits}, draws.values.shape[1])
            is_stuck = growth > _RETUNING_GROWTH and not _was_an_excursion(
                draws, error, limits["split_standard_error"]
            )
        shared, error, growth, retunes = devices.as_leader_says(converged, error, growth, is_stuck)
        self.agreement, self.burn_in.expected_end = (
            f"{shown}, split error {error:.3f}",
            state.generation * growth,
        )
        if retunes and self.timer.limit > 8 * self.timer.elapsed and self.burn_in.reopen():
            self.agreement = ", tuning again"
        return bool(shared)

    def _forecast(self, rate: float) -> str:
        """The errors that it rests on are noisy, and a longer run can find further peaks."""
        if not self.watching:
            return ""
        expected, soonest = self.burn_in.expected_end, self._next_check()
        ends = max(expected * _FORECAST[0], soonest), max(expected, soonest) * _FORECAST[1]
        low, high = (duration((end - self.state.generation) / max(rate, 1e-9)) for end in ends)
        return f", {low} to {high} more"

    def _advance(self, wanted: float) -> tuple[int, bool]:
        """Run about `wanted` generations. Return how many ran, and whether it has converged."""
        state, start = self.state, self.state.generation
        if start == self.most_times * self.every:
            self._thin()
        next_check = self._next_check()
        stops = [
            max(int(start + wanted) // step, start // step + 1) * step
            for step in (self.cycle, self.burn_in.every)
        ]
        paced = max(stops) if max(stops) <= start + wanted else min(stops)
        end = min(paced, next_check, self.last or math.inf, self.most_times * self.every)
        self._record(self.burn_in.advance(end))
        return state.generation - start, state.generation == next_check and self._check()

    def _steps(self) -> Steps:
        state, timer, began, first = (
            self.state,
            self.timer,
            self.timer.elapsed,
            self.state.generation,
        )
        reserve = min(_RESERVE_SHARE * timer.limit, _RESERVE_SECONDS)
        tuning_seconds, rate = (timer.remaining - reserve) / 5, 0.0
        stretch = self.parallel.cache_bytes / _BYTES_PER_SHORT_CALL
        call_seconds = _CALL_SECONDS * min(max(stretch, 1), _MOST_STRETCH)
        while state.generation != self.last:
            if state.generation > first:
                yield
            left = timer.remaining - reserve
            if left <= (min(self.cycle, self.burn_in.every) / rate if rate else 0):
                return "time"
            count, converged = self._advance(rate * min(call_seconds, left / 2))
            rate = count / max(timer.tick(), 1e-4)
            if not self.exact and timer.elapsed - began > tuning_seconds:
                self.burn_in.cut_short()
            mean_rate = (state.generation - first) / max(timer.elapsed - began, 1e-4)
            status = self.level + self.agreement + self._forecast(mean_rate) * (not converged)
            self.report(state.generation, self.exact, status.removeprefix(", "))
            if converged:
                return "convergence"
        return "generations"

    def run(self) -> str:
        """Return why the run stopped: "convergence", "generations", "time" or "interrupt"."""
        state, timer = self.state, self.timer
        timer.tick()
        began, first = timer.elapsed, state.generation
        reason = run_loop(self._steps(), self.save, timer)
        for writer in self.writers:
            writer.end()
        self.seconds, done = timer.elapsed - began, state.generation - first
        # At this pace, for the generations before it resumed too.
        self.whole_seconds = self.seconds * state.generation / done if done else None
        return reason
