"""The analysis of one locus, on the taxa that it has. Its result is plain data, for the journal."""

import contextlib
import dataclasses
import hashlib
import os
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxphylo.characters.alphabets import GAP
from jaxphylo.characters.matrix import Matrix, active_weights, has_data, kind_of
from jaxphylo.io.support import labelled_newick, spell_split, support_newick
from jaxphylo.likelihood import choose
from jaxphylo.loci.sources import Locus
from jaxphylo.ml import model_choice
from jaxphylo.ml.ascent import LONGEST
from jaxphylo.ml.climbs import Climbs
from jaxphylo.ml.progress import Progress
from jaxphylo.ml.searching import search_for
from jaxphylo.ml.supports import Supporter
from jaxphylo.models import choice
from jaxphylo.models.model import AnyModel, submodels
from jaxphylo.patterns.prepared import coarse_padding
from jaxphylo.runtime import defaults, layout
from jaxphylo.runtime.control import Timer, silent
from jaxphylo.runtime.errors import InputError, InputWarning, warn
from jaxphylo.runtime.types import Json
from jaxphylo.trees.adjacency import adjacency_of
from jaxphylo.trees.consensus import consensus_adjacency
from jaxphylo.trees.names import NameIndex
from jaxphylo.trees.splits import count_splits, topology_keys
from jaxphylo.trees.tree import topologies

# A small tree is all but drawn afresh in a usual cycle of moves, so a shorter one wastes less.
_FEW_TAXA, _SHORT_CYCLE = 28, 40
KEPT_SAMPLES, _LEAST_FREQUENCY = 100, 0.01


class Method(NamedTuple):
    """What is done to every locus. The fields are the arguments of `locus_trees`."""

    model: str | None
    posterior: bool
    fast: bool
    hits: int | None
    ufboot: int
    bootstrap: int
    alrt: int
    abayes: bool
    branch_prior: str | None
    split_error: float | None
    max_generations: int | None
    drop_taxa: list[str]
    outgroup: list[str]
    seed: int


def _site_counts(data: Matrix) -> tuple[int, int]:
    """Return how many sites must change on any tree, and how many are informative."""
    masks = np.where(data.masks >= np.uint64(GAP), ~np.uint64(0), data.masks)
    cells = masks[data.codes[:, active_weights(data) > 0]]
    plain = np.unique(masks[np.bitwise_count(masks) == 1])
    shared = sum(np.count_nonzero(cells == state, axis=0) > 1 for state in plain)
    return int(np.sum(np.bitwise_and.reduce(cells) == 0)), int(np.sum(shared > 1))


def _tips(data: Matrix, names: list[str]) -> list[int]:
    index = NameIndex(data.taxa) if names else None
    return [tip for name in names if index and (tip := index.find(name)) is not None]


def _model(data: Matrix, locus: Locus, spelling: str | None) -> AnyModel:
    given = choice.split_spelling(spelling)
    kind = kind_of(data, int(active_weights(data).argmax()))
    own = next((given[key] for key in (locus.name, kind, "") if key in given), locus.model)
    if choice.is_auto(data, own):
        return model_choice.choose(data, own, None, silent, advises=False).model
    return choose.model(own, data)


def _spelled(values: Json) -> str:
    each = {name: ",".join(f"{x:.4g}" for x in np.ravel(own)) for name, own in values.items()}
    return " ".join(f"{name}={text}" for name, text in each.items())


def _likeliest(
    data: Matrix, model: AnyModel, method: Method, root: list[int], timer: Timer
) -> Json:
    most = 1 if method.fast else max(defaults.ML_STARTS, 2 * (method.hits or 0))
    search = search_for(model)(data, model, (), method.seed, None, False, most)
    # The first start of small data is already the best of many climbs.
    hits = method.hits or (1 if search.climbs.is_small else defaults.LOCUS_HITS)
    found, supports = search.run(hits, method.fast, timer, silent), Json()
    wanted = (method.ufboot, method.bootstrap, method.alrt, method.abayes)
    if any(wanted) and not timer.interrupted:
        supporter = Supporter(Climbs(data, found.model, (), method.seed, 1), found.tree)
        supports = supporter.all(*wanted, Progress(None, {}), timer, silent)[0]
    values = [_spelled(part.parameters) for part in submodels(found.model)]
    row: Json = {"log_likelihood": found.log_likelihood, "bic": found.bic}
    if found.tree.lengths.max() > LONGEST:
        warn(row.setdefault("note", f"a branch is over {LONGEST:g} long, so check the alignment"))
    row |= {"tree_length": float(found.tree.lengths.sum()), "parameters": "; ".join(values)}
    return {"row": row, "newick": support_newick(count_splits(found.tree), supports, root)}


def _posterior(
    data: Matrix, model: AnyModel, method: Method, root: list[int], timer: Timer
) -> Json:
    from jaxphylo.runs.request import Request
    from jaxphylo.runs.run import analyse  # a search need not import the sampler

    request = Request(
        branch_prior=method.branch_prior,
        seed=method.seed,
        split_error=method.split_error,
        most_generations=method.max_generations or defaults.LOCUS_GENERATIONS * len(data.taxa),
        is_one_of_many=True,
    )
    if len(data.taxa) <= _FEW_TAXA:
        request = dataclasses.replace(request, cycle_unit=_SHORT_CYCLE, sample_every=_SHORT_CYCLE)
    with tempfile.TemporaryDirectory() as folder:
        found, summary = analyse(data, model, os.path.join(folder, "run"), request, timer, silent)
    assert summary is not None
    pooled, means = summary.pooled, {name: r["mean"] for name, r in found["parameters"].items()}
    adjacency, keys = consensus_adjacency(pooled, defaults.THRESHOLD, root or (0,))
    shares = pooled.frequencies()
    labels = {node: f"{shares[key]:.3f}" for node, key in keys.items() if key in shares}
    drawn = topology_keys(summary.draws.splits).ravel()
    drawn = drawn[np.linspace(0, len(drawn) - 1, KEPT_SAMPLES).astype(int)].tolist()
    counts = [pair for pair in Counter(drawn).most_common() if pair[0] in summary.examples]
    children, collapsed = map(np.array, zip(*(summary.examples[k] for k, _ in counts), strict=True))
    texts = (
        labelled_newick(adjacency_of(t), {}) for t in topologies(children, collapsed, data.taxa)
    )
    row = {"log_likelihood": means.pop("LnL"), "converged": found["converged"]}
    row |= {"split_error": found["split_standard_error"], "generations": found["generations"]}
    row["tree_length"] = means.pop("TL", None) or means.pop("TL{all}", None)
    row["parameters"] = _spelled({name: x for name, x in means.items() if name != "LnPr"})
    return {
        "row": row | {"note": "; ".join(found["problems"])},
        "newick": labelled_newick(adjacency, labels),
        "samples": [(n / KEPT_SAMPLES, text) for (_, n), text in zip(counts, texts, strict=True)],
        "splits": [
            (spell_split(pooled.sides[key], data.taxa), share)
            for key, share in shares.items()
            if share >= _LEAST_FREQUENCY
        ],
    }


@contextlib.contextmanager
def _quietly() -> Iterator[list[warnings.WarningMessage]]:
    before, layout.say = layout.say, lambda _: None
    try:
        with warnings.catch_warnings(record=True) as caught, coarse_padding():
            warnings.simplefilter("always", InputWarning)
            yield caught
    finally:
        layout.say = before


def _analysed(locus: Locus, method: Method, timer: Timer, record: Json) -> None:
    data, row = locus.load(), record["row"]
    used = np.flatnonzero(active_weights(data))
    rows, named = has_data(data, used), [*method.drop_taxa, *method.outgroup]
    record["named"] = [name for name in named if _tips(data, [name])]
    record["warnings"] = [text.removeprefix(f"{data.source}: ") for text in data.guesses]
    rows[_tips(data, method.drop_taxa)] = False
    row |= {"taxa": int(rows.sum()), "sites": len(used)}
    if row["taxa"] < 4:
        raise InputError("it has under four taxa")
    names = tuple(name for name, stays in zip(data.taxa, rows, strict=True) if stays)
    data = dataclasses.replace(data, taxa=names, codes=data.codes[rows])
    variable, row["informative_sites"] = _site_counts(data)
    if not variable:
        raise InputError("it has no variable site")
    # A locus's result must not depend on which others there are, or on their order.
    digest = hashlib.sha256(f"{method.seed} {locus.name}".encode()).digest()
    method = method._replace(seed=int.from_bytes(digest[:4]) >> 1)
    model, root = _model(data, locus, method.model), _tips(data, method.outgroup)
    found = (_posterior if method.posterior else _likeliest)(data, model, method, root, timer)
    record |= found | {"row": row | {"model": model.spelling, "seed": method.seed} | found["row"]}


def analyse_locus(locus: Locus, digest: str, method: Method, timer: Timer) -> Json | None:
    """Return a locus's record: its `row` of the table and, unless it is skipped, its `newick`."""
    record: Json = {"digest": digest, "row": {"locus": locus.name}, "warnings": [], "named": []}
    with _quietly() as caught, jax.enable_x64(False):
        try:
            _analysed(locus, method, timer, record)
        except InputError as error:
            record["row"]["note"] = f"skipped: {error}"
    record["warnings"] += [str(w.message) for w in caught if issubclass(w.category, InputWarning)]
    return None if timer.interrupted else record
