"""Each native kernel's share of one core's limits.

The work counted is what the algorithm needs, not what the compiler emitted, so bookkeeping
counts against a kernel. Each case yields the kernel's name, a call on a batch, and that work.
"""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import common
import numpy as np

common.require("cc")
common.one_core()

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402

import jaxphylo as jp  # noqa: E402
from jaxphylo.kernels.inputs import CHUNK_WORDS, StepCharacters  # noqa: E402
from jaxphylo.kernels.native import BACKEND as native  # noqa: E402
from jaxphylo.kernels.native.planes import fold  # noqa: E402
from jaxphylo.likelihood.pipeline import chain_inputs  # noqa: E402
from jaxphylo.models.process import process_of  # noqa: E402
from jaxphylo.models.stacked import stack  # noqa: E402
from jaxphylo.models.transitions import transition_matrices  # noqa: E402
from jaxphylo.patterns.packing import pack  # noqa: E402
from jaxphylo.patterns.screen import plain_screen, screen_columns  # noqa: E402
from jaxphylo.patterns.treatment import treat  # noqa: E402
from jaxphylo.trees.half_edges import branch_half_edges, half_edges_of  # noqa: E402
from jaxphylo.trees.tree import node_lengths  # noqa: E402

Case = tuple[str, Callable[[], object], dict[str, float]]
KEY, RANDOM = jax.random.key(1), np.random.default_rng(1)


def case(name: str, kernel: Callable, items: tuple, **work: float) -> Case:
    """`work` is for one item."""
    batched, count = jax.jit(jax.vmap(kernel)), len(items[0])
    return name, lambda: batched(*items), {kind: count * each for kind, each in work.items()}


def likelihoods() -> Iterator[Case]:
    """The 218 taxa under GTR+G4, where sending one partial along a branch takes 16 products."""
    data = jp.read_matrix(common.SEQUENCES / "dna_218x2294.phy")
    model, inner = jp.model("GTR+G4", data), len(data.taxa) - 2
    stacks = chain_inputs(jp.prepare(data, model).observed, stack(model))
    sites, process = jax.tree.map(lambda leaf: leaf[0], stacks[0].sites), process_of(model, 4)
    cells, trees = 4 * int(sites.used), jp.random_trees(KEY, data.taxa, 50, 0.03)
    matrices = jax.vmap(lambda tree: transition_matrices(process, node_lengths(tree)))(trees)
    rates = process.rates[:, None, None] * process.rate_matrix[None]
    items = (trees.children, matrices)
    yield case(
        "prune", lambda *x: native.prune(sites, *x, False), items, multiply_adds=20 * inner * cells
    )
    yield case(
        "prune_gradient",
        lambda *x: native.prune_gradient(sites, *x, rates, False),
        items,
        multiply_adds=(20 + 48) * inner * cells,
    )

    edges, partial_bytes = half_edges_of(trees[0]), 5 * 4 * cells

    def refresh(cache: list, _: object) -> list:
        return native.revise(stacks, native.forget(cache, True), jnp.int32(0), edges, edges, 1)[1]

    def chain(step: Callable, items: np.ndarray) -> Callable[[], object]:
        def steps(cache: tuple) -> tuple:
            return jax.lax.scan(lambda c, item: (step(c, item), None), cache, items)[0]

        run, held = jax.jit(steps, donate_argnums=0), [refresh(native.new_partials(stacks), None)]
        return lambda: held.append(run(held.pop())) or held[0]

    yield (
        "revise",
        chain(refresh, np.zeros(20)),
        {"multiply_adds": 20 * 20 * inner * cells, "streamed_bytes": 20 * inner * partial_bytes},
    )


def parsimony() -> Iterator[Case]:
    """Zhu2013, which is one chunk of characters."""
    data = jp.read_matrix(common.MORPHOLOGY / "matrices/Zhu2013.nex")
    taxa, planes = len(data.taxa), pack(treat(data, "inapplicable")).planes
    trees, ((full, folded, _),) = jp.random_trees(KEY, data.taxa, 20_000), fold(planes, taxa)[1]
    rows, joins, children = full + folded, taxa - 1, (trees.children,)
    # For each join: rules 1, 2 and 4, two counters, and Fitch's rule on each row.
    work = {"plane_logic": (23 + 6 * rows) * joins, "plane_stores": (10 + rows) * joins}
    masks = np.full((1, 2, 1, CHUNK_WORDS), 2**32 - 1, np.uint32)
    yield case("count_changes", lambda c: native.count_changes(c, planes), children, **work)
    yield case("total_changes", lambda c: native.total_changes(c, planes, masks), children, **work)

    states, count = 4, 64
    tips = np.where(np.eye(states)[RANDOM.integers(states, size=(taxa, count))], 0, np.inf)
    costs = RANDOM.random((states, states, count))
    stepped = StepCharacters(
        tips.swapaxes(1, 2), np.zeros((taxa, count), bool), costs, np.zeros(count, bool)
    )
    yield case(
        "sankoff",
        lambda c: native.sankoff(c, stepped, np.zeros(len(c) - 1, bool)),
        (trees.children[:500],),
        multiply_adds=2 * joins * states**2 * count,  # here an addition and a minimum
    )

    words = RANDOM.integers(2**32, size=(taxa, 4), dtype=np.uint32)
    yield case("clade_sums", lambda c: native.clade_sums(c, words), children, dependent_loads=joins)
    mates, screen = (
        jax.vmap(half_edges_of)(trees).mate,
        plain_screen(screen_columns(treat(data, None))),
    )
    yield case(
        "postorder", lambda m: native.postorder(m, jnp.int32(0)), (mates,), dependent_loads=joins
    )

    half_edges = np.asarray(jax.vmap(branch_half_edges)(mates))
    cuts = (
        mates,
        half_edges[
            np.arange(len(half_edges)), RANDOM.integers(half_edges.shape[1], size=len(half_edges))
        ],
    )
    insert = jax.vmap(lambda *cut: native.insertion_costs(screen, *cut)[0])
    near = np.isfinite(insert(*cuts)).sum(axis=1)
    far, rows = np.maximum(2 * taxa - 6 - near, 1), screen.tips.shape[1]
    # A node takes one join on the way down, and each of its two branches two on the way up.
    yield case(
        "insertion_costs",
        lambda *cut: native.insertion_costs(screen, *cut),
        cuts,
        plane_logic=rows * (5 * (taxa + 2 * near.mean()) + 2 * near.mean()),
        plane_stores=rows * (taxa + 2 * near.mean()),
    )
    pairs, even = (near * far).mean(), jnp.zeros(mates.shape[1])
    yield case(
        "best_reconnections",
        lambda *cut: native.best_reconnections(screen, *cut, even, 0, 1, True),
        cuts,
        plane_logic=rows * (5 * 5 * taxa + 2 * pairs),
        bit_counts=4 * pairs,
    )


with tempfile.TemporaryDirectory() as folder:
    source, program = Path(__file__).with_name("core_limits.c"), Path(folder) / "core_limits"
    common.run(["cc", "-O2", "-march=native", "-ffp-contract=fast", source, "-o", program])
    lines = map(str.split, common.run([program])[1].splitlines())
    peaks = {name: float(rate) for name, rate in lines}
print(", ".join(f"{name} {rate / 1e9:.3g} G/s" for name, rate in peaks.items()))
for cases in (likelihoods, parsimony):
    for name, call, work in cases():
        seconds = min(common.cpu_seconds(call) for _ in range(6))
        shares = (f"{count / seconds / peaks[kind]:.0%} of {kind}" for kind, count in work.items())
        print(f"{name}: {', '.join(shares)}", flush=True)
