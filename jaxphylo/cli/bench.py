"""jaxphylo bench."""

import functools
import platform
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from jaxphylo.cli import options, runtime, terminal
from jaxphylo.runtime import native_code

_HEADER = (
    "batch\tparsimony_trees_per_second\tlikelihood_trees_per_second\tlocal_proposals_per_second"
    "\tback_end"
)

if TYPE_CHECKING:  # `--help` must not import JAX
    from jaxphylo.characters.matrix import Matrix
    from jaxphylo.models.model import Model


def _rate(work: Callable[[], object], count: int, seconds: float) -> float:
    work()  # compiles
    start, calls = time.perf_counter(), 0
    while not calls or not _time_is_up(start, seconds):
        work()
        calls += 1
    return count * calls / (time.perf_counter() - start)


def _time_is_up(start: float, seconds: float) -> bool:
    from jaxphylo.runtime import devices

    return bool(devices.as_leader_says(time.perf_counter() - start >= seconds)[0])


def _describe(precision: str) -> None:
    import jax

    import jaxphylo as jp

    device = jax.local_devices()[0]
    versions = f"JAX {jax.__version__}, Python {platform.python_version()}"
    terminal.say(f"jaxphylo {jp.__version__}, {versions}, {platform.platform()}")
    software = " ".join(device.client.platform_version.split())
    terminal.say(f"{jax.device_count()} x {device.device_kind} ({software}), {precision}")


def _is_right(
    back_end: str, dna: "Matrix", morphology: "Matrix", model: "Model", precision: str
) -> bool:
    from jaxphylo.cli import selfcheck
    from jaxphylo.kernels.cuda import self_test as self_test

    if back_end == "cuda" and (
        fault := self_test.run_self_test(back_end)
    ):  # it might crash this process
        terminal.say(f"error: the cuda kernels failed their self-test: {fault}")
        return False
    for name, error in selfcheck.relative_errors(dna, morphology, model):
        passed = error < (1e-4 if precision == "float32" else 1e-9)
        verdict = "ok" if passed else "error: wrong answer"
        terminal.say(f"{verdict}: {name}, {back_end} kernels, relative error {error:.1e}")
        if not passed:
            return False
    return True


def _rates(
    dna: "Matrix", morphology: "Matrix", model: "Model", size: int, seconds: float
) -> list[float]:
    import jax

    import jaxphylo as jp
    from jaxphylo.cli import selfcheck
    from jaxphylo.runtime import devices

    trees = jax.device_get(jp.random_trees(jax.random.key(0), dna.taxa, size))
    scorers = (
        lambda t: jp.parsimony_score(t, morphology),
        lambda t: jp.log_likelihood(t, dna, model),
    )
    rates = [
        _rate(functools.partial(devices.Spread(f, size), trees), size, seconds) for f in scorers
    ]
    advance = selfcheck.local_chains(dna, model, size)
    return [*rates, _rate(advance, size * selfcheck.GENERATIONS, seconds)]


def bench(
    *,
    taxa: Annotated[int, Option(min=4, help="The number of taxa in the simulated data.")] = 50,
    sites: Annotated[int, Option(min=1, help="The number of sites in the simulated data.")] = 1000,
    batch: Annotated[
        list[int] | None,
        Option(
            min=1,
            help="Time this many trees or chains at once. Repeatable. Default: a range of sizes.",
        ),
    ] = None,
    seconds: Annotated[float, Option(min=0, help="The seconds to spend on each figure.")] = 1.0,
    precision: options.Precision = "float32",
    hardware: options.Hardware,
) -> None:
    """Check each back end's answers on this hardware, then time it on simulated data."""
    asked = native_code.requested()
    runtime.start(hardware, precision)
    import jax

    from jaxphylo.cli import results
    from jaxphylo.cli.self_test import simulated_data
    from jaxphylo.models.spelling import parse_model

    _describe(precision)
    with native_code.using(asked):
        present = [native_code.chosen(jax.default_backend()), *["portable"] * (asked == "auto")]
    with native_code.using("portable" if present[0] == "cuda" else present[0]):
        problem = (*simulated_data(taxa, sites), parse_model("JC69+G4{0.5}"))
    rows, all_right = [], True
    sizes = batch or ([1, 8, 64] if jax.default_backend() == "cpu" else [1, 64, 1024, 8192])
    for back_end in dict.fromkeys(present):
        with native_code.using(back_end):
            all_right &= (is_right := _is_right(back_end, *problem, precision))
            for size in sizes if is_right else ():
                rates = (f"{rate:.0f}" for rate in _rates(*problem, size, seconds))
                rows.append("\t".join([str(size), *rates, back_end]))
    results.show("\n".join([_HEADER, *rows]))
    if not all_right:
        raise Exit(1)
