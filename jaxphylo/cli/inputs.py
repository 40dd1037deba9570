"""From options to matrices, trees and constraints, saying what takes effect."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxphylo.characters import inference
from jaxphylo.characters.hierarchy import unplaced
from jaxphylo.characters.matrix import Matrix, check_usable
from jaxphylo.cli import runtime
from jaxphylo.cli.options import Clocks, Constraints, Gaps, Reading, Weighting
from jaxphylo.cli.terminal import say
from jaxphylo.dating.choice import Clade, Dating
from jaxphylo.io.hierarchies import format_hierarchy, parse_hierarchy
from jaxphylo.io.matrices import join_files
from jaxphylo.io.nexus_lists import character_set
from jaxphylo.io.nexus_writer import format_ranges
from jaxphylo.io.partitions import with_partition
from jaxphylo.io.settings import Settings
from jaxphylo.io.source import read_blocks, source_name
from jaxphylo.io.tip_dates import TipDates, read_tip_dates
from jaxphylo.io.tokens import LIST_WORD, Tokens
from jaxphylo.io.tree_stream import TreeStream
from jaxphylo.io.trees import stream_trees
from jaxphylo.models import choice
from jaxphylo.parsimony.scoring import Scoring
from jaxphylo.patterns.shares import rough_sizes
from jaxphylo.patterns.treatment import ON_HIERARCHY, treatment_of
from jaxphylo.runtime.device_choice import Effort
from jaxphylo.runtime.errors import InputError, UnusedDatesWarning, listing
from jaxphylo.runtime.types import Json
from jaxphylo.trees.names import NameIndex, find_taxa
from jaxphylo.trees.splits import count_splits
from jaxphylo.trees.tree import Tree, concatenate

_OF_TIP_DATES = ("years", "date_column", "date_order")


def reading_settings(reading: Reading) -> Settings:
    return Settings(
        reading.block,
        reading.datatype,
        reading.header,
        reading.transpose,
        not reading.ignore_assumptions,
        reading.apply_commands,
    )


def with_options(first: Matrix | str, reading: Reading, partition: str | None = None) -> Matrix:
    if reading.ignore_assumptions and reading.apply_commands:
        raise InputError("--ignore-assumptions drops what --apply-commands applies; choose one")
    data = with_partition(
        join_files(first, reading.joined or (), reading_settings(reading)), partition
    )
    if reading.drop_taxa:
        data = data.without(taxon_list(reading.drop_taxa, "--drop-taxa"))
    weights = data.weights.copy()
    for entry in reading.weight or ():
        number, _, characters = entry.partition(":")
        try:
            weight = float(number)
        except ValueError:
            weight = math.nan
        if not 0 <= weight < math.inf:
            raise InputError(
                f"--weight takes a weight and characters, such as 2:1-5, not {entry!r}"
            )
        weights[character_set(data, characters, "--weight")] = weight
    ordered = set(character_set(data, reading.ordered, "--ordered"))
    data = data.assume(
        weights=weights,
        ordered=[*np.flatnonzero(data.ordered), *ordered],
        excluded=[
            *np.flatnonzero(data.excluded),
            *character_set(data, reading.exclude, "--exclude"),
        ],
        step_matrices={i: costs for i, costs in data.step_matrices.items() if i not in ordered},
    )
    check_usable(data)
    return data


def assumptions(data: Matrix) -> Iterator[tuple[str, np.ndarray]]:
    groups = {f"weight {w:g}": data.weights == w for w in np.unique(data.weights) if w != 1}
    stepped = np.isin(np.arange(data.characters), list(data.step_matrices))
    groups |= {
        "ordered": data.ordered & ~stepped,
        "step matrix": stepped,
        "excluded": data.excluded,
    }
    return ((name, np.flatnonzero(flags)) for name, flags in groups.items() if flags.any())


def short_ranges(characters: np.ndarray | list[int]) -> str:
    ranges = format_ranges(characters).split()
    return " ".join(ranges[:30]) + (f" ... ({len(characters)} in all)" if len(ranges) > 30 else "")


def guesses(data: Matrix) -> list[str]:
    """What was guessed alike of many files is said once."""
    files: dict[str, list[str]] = {}
    for source, _, guess in (text.rpartition(": ") for text in data.guesses):
        files.setdefault(guess, []).append(source)
    return [f"{listing(sources, 4)}: {guess}" for guess, sources in files.items()]


def load_matrix(path: str, reading: Reading, partition: str | None = None) -> Matrix:
    data = with_options(path, reading, partition)
    parts = len(data.partitions.get(data.partition or "", ()))
    say(
        f"{data.source}: {len(data.taxa)} taxa, {data.characters} characters"
        + f", {parts} parts" * (parts > 1)
    )
    for guess in guesses(data):
        say(f"  {guess.removeprefix(data.source + ': ')}")
    for name, characters in assumptions(data):
        say(f"  {name}: {short_ranges(characters)}")
    if data.concavity:
        say(f"  implied weights for parsimony, with concavity {data.concavity:g}")
    return data


def trees_for(
    data: Matrix, path: str, reading: Reading, lengths: str, **options: bool
) -> TreeStream:
    return stream_trees(path, data.taxa, lengths, prune=bool(reading.drop_taxa), **options)


def with_hierarchy(data: Matrix, gaps: Gaps, needed: bool) -> Matrix:
    """Apply the hierarchy given, or infer one if it is needed. `gaps` then holds its text."""
    if not (gaps.hierarchy or needed):
        return data
    given = [entry.strip() for entry in gaps.hierarchy or ["auto"]]
    if is_inferred := given == ["auto"]:
        data = inference.with_hierarchy(data)
    else:
        data = parse_hierarchy(data, ";".join(given))
    gaps.hierarchy = text = format_hierarchy(data)  # type: ignore[assignment]
    if not text:
        say("warning: no character depends on another, so every gap is missing data")
    elif is_inferred:
        say(f"inferred from the gaps; check it, and edit it if need be:\n  --hierarchy '{text}'")
    else:
        say(f"hierarchy: {text}")
    if loose := unplaced(data):
        say(
            f"no controller for character {format_ranges(loose)}"
            + ": gaps there are missing data" * needed
        )
    return data


def choose_scoring(
    data: Matrix, gaps: Gaps, weighting: Weighting, resamples: bool = False
) -> tuple[Matrix, Scoring]:
    """Return the matrix with any hierarchy too. The options then hold what takes effect."""
    scoring = Scoring(gaps.gaps, **vars(weighting)).checked(data.concavity)
    needed = gaps.gaps in ON_HIERARCHY
    if gaps.hierarchy and not (needed or resamples):
        say("warning: --hierarchy has no bearing on this score, only on --gaps xform and hsj")
    data, weighting.concavity = with_hierarchy(data, gaps, needed), scoring.concavity
    name = treatment_of(data, scoring.gaps) or "inapplicable for morphology, missing for sequences"
    gaps.gaps = name  # type: ignore[assignment]
    say(f"gaps: {name}")
    return data, scoring


def is_by_model(
    data: Matrix, model: str | None, partition: str | None, lengths: str | None
) -> bool:
    """Whether a command that has both criteria uses likelihood. A file's models ask for it too."""
    if model is None and partition is not None and not choice.file_models(data):
        raise InputError(
            f"--partition is for likelihood, and {partition} names no models, so it needs --model"
        )
    if lengths and model is None and partition is None:
        raise InputError("--lengths is for likelihood, so it needs --model")
    return model is not None or partition is not None


def refuse_for_parsimony(options: Json) -> None:
    for name, value in options.items():
        if value is not None and value is not False:
            flag = name.replace("_", "-")
            raise InputError(f"--{flag} is for parsimony, so it cannot go with --model")


def taxon_list(text: str | None, option: str) -> list[str]:
    """Names are parted by commas, and may be quoted as in Newick."""
    if text is None:
        return []
    tokens, names = Tokens(text, option), [list[str]()]
    while tokens.peek():
        if tokens.accept(","):
            names.append([])
        else:
            names[-1].append(tokens.take(LIST_WORD).text)
    return [" ".join(words) for words in names]


def clades(data: Matrix, constraints: Constraints) -> list[list[str] | Tree]:
    groups: list[list[str] | Tree] = [
        taxon_list(text, "--constraint") for text in constraints.constraint or ()
    ]
    if path := constraints.constraint_tree:
        blocks, source = list(read_blocks(path)), source_name(path)
        other_taxa: list[list[str]] = []
        trees = list(TreeStream(iter(blocks), source, data.taxa, "ignore", other_taxa.append))
        if other_taxa:
            tips = sorted(find_taxa(data.taxa, other_taxa[0], source))
            trees = list(TreeStream(iter(blocks), source, [data.taxa[t] for t in tips], "ignore"))
            free = [name for tip, name in enumerate(data.taxa) if tip not in tips]
            say(f"{source} is a backbone; free to go anywhere: {listing(free)}")
        if len(tree := concatenate(trees)) != 1 or not count_splits(tree).frequencies():
            raise InputError(f"{source} must hold one tree, with at least one inner branch")
        groups.append(tree)
    return groups


def _tip_dates(clocks: Clocks, data: Matrix, reading: Reading) -> TipDates:
    dropped = NameIndex(taxon_list(reading.drop_taxa, "--drop-taxa"))
    dates = read_tip_dates(
        clocks.tip_dates or "",
        **{name: getattr(clocks, name) for name in _OF_TIP_DATES},
        taxa=(*data.taxa, *dropped.taxa),
        keep_others=clocks.tree_prior == "fossilized",  # which every sample informs
    )
    say("\n".join(dates.understood))
    kept = NameIndex(data.taxa)
    for name in [n for n in dates if dropped.find(n) is not None and kept.find(n) is None]:
        del dates[name]
    return dates


def dating(clocks: Clocks, data: Matrix, reading: Reading) -> Dating | None:
    given = {n: v for n, v in vars(clocks).items() if v != getattr(Clocks, n)}
    if not given:
        return None
    for name in _OF_TIP_DATES:
        if given.pop(name, None) is not None and not clocks.tip_dates:
            flag = "--years and --no-years are" if name == "years" else f"--{name} is"
            raise InputError(f"{flag.replace('_', '-')} for --tip-dates")
    if clocks.tip_dates:
        given["tip_dates"] = _tip_dates(clocks, data, reading)
    entries = [text.rpartition("=") for text in given.pop("calibrate", ())]
    if any(not names for names, _, _ in entries):
        raise InputError("--calibrate takes taxa and an age, such as 'A,B=uniform(10,15)'")
    given["clades"] = [Clade(taxon_list(names, "--calibrate"), age) for names, _, age in entries]
    try:
        given["shifts"] = [float(age) for age in clocks.shifts.split(",")] if clocks.shifts else ()
    except ValueError:
        raise InputError(f"--shifts takes ages such as 66,252, not {clocks.shifts!r}") from None
    return Dating(variance=given.pop("clock_variance", None), **given)


def one_tree(data: Matrix, path: str, reading: Reading, taker: str) -> Tree:
    trees = concatenate(list(trees_for(data, path, reading, "signed")))
    if len(trees) > 1:
        raise InputError(f"{path} holds {len(trees)} trees, and {taker} takes one")
    return trees[0]


def start_trees(data: Matrix, path: str | None, reading: Reading) -> Tree | None:
    """Return the trees of --start-tree, if it was given."""
    return None if path is None else concatenate(list(trees_for(data, path, reading, "signed")))


def choose_device_for_chains(
    data: Matrix, chains: int | None = None, generations: int | None = None, is_fused: bool = True
) -> None:
    """The sweeps of unlinked lengths are not fused on a GPU."""
    taxa = len(data.taxa)
    runtime.choose_device(
        lambda: Effort.of_mcmc(taxa, rough_sizes(data)[1], chains, generations, is_fused)
    )


def load_dated(
    data: str, reading: Reading, partition: str | None, clocks: Clocks
) -> tuple[Matrix, Dating | None]:
    """Return the matrix, and the dating that any of the options for time trees ask for."""
    if clocks.tip_dates and Path(clocks.tip_dates).resolve() == Path(data).resolve():
        warnings.simplefilter("ignore", UnusedDatesWarning)
    matrix = load_matrix(data, reading, partition)
    return matrix, dating(clocks, matrix, reading)
