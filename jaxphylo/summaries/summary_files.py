"""A summary's files: P.con.tre, P.splits.tsv, P.trprobs and P.mcc.tre."""

import dataclasses
import os
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from jaxphylo.io.files import claim, locked, write_text
from jaxphylo.io.newick import format_newick
from jaxphylo.io.nexus_writer import taxa_block, trees_block_start
from jaxphylo.io.samples import FORMAT_VERSION
from jaxphylo.io.source import PathLike
from jaxphylo.io.spelling import table_row
from jaxphylo.io.support import spell_split
from jaxphylo.models.substitutions import SUBMODEL
from jaxphylo.models.tied_rates import SUBMODELS
from jaxphylo.runtime import defaults
from jaxphylo.runtime.errors import InputError, OtherTaxaError, option
from jaxphylo.runtime.types import Json
from jaxphylo.summaries.ages import DatedTree
from jaxphylo.summaries.diagnostics import CREDIBILITY
from jaxphylo.summaries.sample_files import SampleFiles
from jaxphylo.summaries.summary import Summary, summary_of
from jaxphylo.trees.adjacency import AdjacencyList, adjacency_of
from jaxphylo.trees.consensus import check_threshold, consensus_adjacency, warn_unless_clade
from jaxphylo.trees.constraints import find_outgroup
from jaxphylo.trees.rooted import without_root_tip
from jaxphylo.trees.tree import topologies

SUFFIXES = (".con.tre", ".splits.tsv", ".trprobs")
MOST_CREDIBLE = ".mcc.tre"  # of time trees
PATTERNS = (*SUFFIXES, MOST_CREDIBLE)
MOST_LISTED = 1000
_HEADER = f"#NEXUS\n[jaxphylo format_version={FORMAT_VERSION}]\n"


def run_frequencies(summary: Summary, key: int) -> np.ndarray:
    """Return one split's frequency in each run."""
    return np.array([run.counts[key] / run.trees for run in summary.runs])


def _deviation(frequencies: np.ndarray) -> float:
    return float(frequencies.std(ddof=1)) if len(frequencies) > 1 else 0.0


def _support(summary: Summary, key: int) -> str:
    """The comments are those that FigTree knows from MrBayes."""
    share, by_run = summary.pooled.counts[key] / summary.pooled.trees, run_frequencies(summary, key)
    return (
        f"prob={share:.8e},prob_stddev={_deviation(by_run):.8e},"
        f'prob_range={{{by_run.min():.8e},{by_run.max():.8e}}},prob(percent)="{100 * share:.0f}"'
    )


def _estimate(name: str, mean: float, median: float, low: float, high: float) -> str:
    return (
        f"{name}_mean={mean:.8e},{name}_median={median:.8e},{name}_95%HPD={{{low:.8e},{high:.8e}}}"
    )


def _rate_names(clocks: int) -> list[str]:
    return ["rate"] if clocks == 1 else [f"rate{i + 1}" for i in range(clocks)]


def _tree_file(heading: str, adjacency: AdjacencyList, *comments: dict[int, str]) -> str:
    numbers = [str(tip + 1) for tip in range(len(adjacency.taxa))]
    start = _HEADER + taxa_block(adjacency.taxa) + trees_block_start(adjacency.taxa)
    return f"{start}   tree {heading} {format_newick(adjacency, numbers, '.6e', *comments)}\nend;\n"


def _dated_file(summary: Summary, name: str, tree: DatedTree) -> str:
    """BEAST's users look for heights, and MrBayes' for ages. Both are times."""
    notes = {node: _support(summary, key) for node, key in tree.keys.items()}
    for node, age in tree.ages.items():
        notes[node] += "".join(f",{_estimate(word, *age[:4])}" for word in ("height", "age"))
        if node not in tree.adjacency.children:
            notes[node] += f",ancestor_prob={age.ancestral:.8e}"
            if span := summary.age_ranges.get(tree.adjacency.taxa[node]):
                notes[node] += f",given_ages={{{span[0]:.10g},{span[1]:.10g}}}"
    for node, rates in tree.rates.items():
        named = zip(_rate_names(len(rates)), rates, strict=True)
        notes[node] += "".join(f",{_estimate(word, *rate)}" for word, rate in named)
    if summary.latest_date is not None:
        notes[tree.adjacency.root] += f",latest_date={summary.latest_date:.10g}"
    return _tree_file(f"{name} = [&R]", tree.adjacency, {n: f"[&{t}]" for n, t in notes.items()})


def _consensus(summary: Summary, outgroup: Sequence[int], threshold: float) -> str:
    pooled, name = summary.pooled, f"con_{100 * threshold:g}_majrule"
    if summary.ages:
        return _dated_file(summary, name, summary.ages.consensus(pooled, threshold))
    adjacency, keys = consensus_adjacency(pooled, threshold, outgroup)
    warn_unless_clade(adjacency, outgroup, "the consensus")
    labels, after = {}, {}
    for node, key in keys.items():
        labels[node] = f"[&{_support(summary, key)}]"
        if length := summary.length_of(key):
            after[node] = f"[&{_estimate('length', adjacency.lengths[node], *length)}]"
    return _tree_file(f"{name} = [&U]", adjacency, labels, after)


def _splits(summary: Summary) -> Iterator[str]:
    pooled = summary.pooled
    runs = (f"run{i + 1}" for i in range(len(summary.runs)))
    clocks = summary.ages.clocks if summary.ages else 0
    names = [*["age"] * bool(summary.ages), "length", *_rate_names(clocks)]
    intervals = (own for n in names for own in (f"median_{n}", f"{n}_lower", f"{n}_upper"))
    yield table_row(["split", "frequency", "deviation", "mean_length", *runs, *intervals])
    for key, frequency in pooled.frequencies().items():
        side, by_run = spell_split(pooled.sides[key], pooled.taxa), run_frequencies(summary, key)
        length, found = pooled.length_sums[key] / pooled.counts[key], [summary.length_of(key)]
        if summary.ages:
            rates: list = [own[1:] for own in summary.ages.rates_of(key)] or [None] * clocks
            found = [(age := summary.ages.of(key)) and age[1:4], *found, *rates]
        figures = (figure for own in found for figure in own or [""] * 3)
        yield table_row([side, frequency, _deviation(by_run), length, *by_run, *figures])


def credible_set(summary: Summary) -> tuple[list[tuple[int, int]], bool]:
    """Return the commonest topologies with their counts, and whether they reach CREDIBILITY."""
    ranked = summary.topologies.most_common()
    size = np.searchsorted(
        np.cumsum([n for _, n in ranked]), (CREDIBILITY - 1e-12) * summary.pooled.trees
    )
    return ranked[: size + 1], bool(size < len(ranked))


def _topologies(summary: Summary) -> Iterator[str]:
    taxa, cumulative = summary.pooled.taxa, 0.0
    names = taxa[bool(summary.ages) :]
    numbers = [str(tip + 1) for tip in range(len(names))]
    yield (
        f"{_HEADER}[The 95% credible set, to at most {MOST_LISTED} "
        f"topologies.]\n{trees_block_start(names)}"
    )
    for rank, (key, count) in enumerate(credible_set(summary)[0][:MOST_LISTED], 1):
        cumulative += (share := count / summary.pooled.trees)
        if key in summary.examples:
            children, collapsed = summary.examples[key]
            adjacency = adjacency_of(topologies(children[None], collapsed[None], taxa)[0])
            adjacency = without_root_tip(adjacency, {})[0] if summary.ages else adjacency
            tree = "[&R] " * bool(summary.ages) + format_newick(adjacency, numbers)
            yield (
                f"   tree tree_{rank} [p = {share:.3f}, P = {cumulative:.3f}] = [&W "
                f"{share:.6f}] {tree}\n"
            )
    yield "end;\n"


def write_summary(prefix: str, summary: Summary, threshold: float) -> None:
    """Write the splits, the credible set, and the consensus of the splits above `threshold`."""
    texts = (
        _consensus(summary, summary.outgroup or (0,), threshold),
        _splits(summary),
        _topologies(summary),
    )
    for suffix, text in zip(SUFFIXES, texts, strict=True):
        write_text(prefix + suffix, text)
    if summary.ages:
        tree = summary.ages.most_credible(summary.pooled)
        write_text(prefix + MOST_CREDIBLE, _dated_file(summary, "mcc", tree))


def _submodels(summary: Summary) -> Json:
    """Return the probability of each way to tie GTR's rates, for each column that samples them."""
    found, draws = {}, summary.draws
    for name, values in zip(draws.columns, np.moveaxis(draws.values, -1, 0), strict=True):
        if name.startswith(SUBMODEL) and np.isin(values, range(len(SUBMODELS))).all():
            counts = Counter(
                str(SUBMODELS[place]) for place in values.astype(int).ravel()
            ).most_common()
            found[name] = {code: count / values.size for code, count in counts}
    return {"submodels": found} if found else {}


def figures_of(summary: Summary) -> Json:
    """Return the diagnostics and the counts that P.json has."""
    members, complete = credible_set(summary)
    return (
        summary.diagnostics
        | _submodels(summary)
        | {
            "trees_summarized": summary.trees,
            "credible_set_size": len(members) if complete else None,
        }
    )


def summarized(
    paths: Sequence[PathLike], burn_in: float | None, outgroup: Sequence[str], rooted: bool | None
) -> tuple[Summary, Json]:
    """Return the summary of some runs' files, and the settings that were left to them."""
    if rooted and outgroup:
        raise InputError(
            f"{option('--rooted')} keeps the trees' roots, so it takes no {option('--outgroup')}"
        )
    samples = SampleFiles(paths, burn_in, rooted=False if outgroup else rooted)
    tips = find_outgroup(samples.taxa, outgroup)
    summary = dataclasses.replace(summary_of(samples), outgroup=tips)
    return summary, {"burn_in": samples.burn_in, "rooted": samples.rooted}


def partial_summary(
    error: OtherTaxaError,
    paths: Sequence[PathLike],
    burn_in: float | None,
    threshold: float,
    outgroup: Sequence[str],
    rooted: bool | None,
) -> tuple[dict[str, str], Json]:
    """Return each file's text by its suffix, and the figures, for trees whose taxa differ."""
    from jaxphylo.summaries.partial_trees import summarize_partial  # it is slow to import

    tree, shares, table, figures = summarize_partial(
        error, paths, threshold, outgroup, bool(burn_in or rooted)
    )
    labels = {node: f"[&prob={share:.8e}]" for node, share in shares.items()}
    consensus = _tree_file(f"con_{100 * threshold:g}_majrule = [&U]", tree, labels)
    return dict(zip(SUFFIXES, (consensus, "".join(table)), strict=False)), figures


def summarize(
    paths: Sequence[PathLike],
    *,
    out: PathLike | None = None,
    burn_in: float | None = None,
    threshold: float = defaults.THRESHOLD,
    outgroup: Sequence[str] = (),
    rooted: bool | None = None,
    force: bool = False,
) -> Json:
    """Do what `jaxphylo summarize` does, but for P.json and the report; return P.json's results.

    `paths` are a tree file for each run, and the other arguments are that command's options. The
    consensus, the splits and the credible set are written to files that start with any `out`.

    >>> _ = jp.run_mcmc(
    ...     jp.read_matrix("dna.fasta"), jp.model("K80"), out="brief", generations=4000, seed=1)
    >>> "kappa" in jp.summarize(["brief.run1.t", "brief.run2.t"], out="both")["parameters"]
    True
    """
    paths = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    check_threshold(threshold)
    summary, texts = None, dict[str, str]()
    try:
        summary, _ = summarized(paths, burn_in, outgroup, rooted)
        figures = figures_of(summary)
    except OtherTaxaError as error:
        texts, figures = partial_summary(error, paths, burn_in, threshold, outgroup, rooted)
    if out is not None:
        with locked(prefix := os.fspath(out)):
            for earlier in claim(prefix, PATTERNS, force, list(map(str, paths))):
                earlier.unlink()
            if summary:
                write_summary(prefix, summary, threshold)
            for suffix, text in texts.items():
                write_text(prefix + suffix, text)
    return figures
