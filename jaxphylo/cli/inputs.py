"""From options to matrices, models and constraints, saying what takes effect."""

import math
from collections.abc import Iterator

import numpy as np

from jaxphylo.characters.alphabets import GAP, KINDS, STANDARD
from jaxphylo.characters.matrix import Matrix
from jaxphylo.cli.options import Constraints, Reading
from jaxphylo.cli.terminal import say
from jaxphylo.errors import InputError, listing
from jaxphylo.io.matrices import read_matrix
from jaxphylo.io.nexus_sets import read_set, set_key
from jaxphylo.io.nexus_writer import format_ranges
from jaxphylo.io.tokens import LIST_WORD, Tokens
from jaxphylo.io.trees import stream_trees
from jaxphylo.models import choice
from jaxphylo.models.columns import parameter_columns
from jaxphylo.models.model import AnyModel
from jaxphylo.parsimony.treatment import treatment_of
from jaxphylo.trees.splits import count_splits, smaller_side
from jaxphylo.trees.tree import concatenate


def character_set(data: Matrix, text: str | None, option: str) -> list[int]:
    """Read a NEXUS list, in which commas may stand for blanks."""
    if text is None:
        return []
    tokens = Tokens(text.replace(",", " "), option)
    try:
        chosen = read_set(
            tokens, data.characters, {set_key(n): c for n, c in data.charsets.items()}
        )
    except InputError as error:
        raise InputError(str(error).replace(", line 1", "", 1)) from None
    if tokens.peek() or not len(chosen):
        raise InputError(f"{option} takes characters such as 1-5,9, not {text!r}")
    return chosen.tolist()


def with_options(data: Matrix, reading: Reading) -> Matrix:
    if reading.ignore_assumptions:
        data = data.assume(
            weights=np.ones(data.characters), ordered=(), excluded=(), step_matrices={}
        )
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
    return data.assume(
        weights=weights,
        ordered=[*np.flatnonzero(data.ordered), *ordered],
        excluded=[
            *np.flatnonzero(data.excluded),
            *character_set(data, reading.exclude, "--exclude"),
        ],
        step_matrices={i: costs for i, costs in data.step_matrices.items() if i not in ordered},
    )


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


def load_matrix(path: str, reading: Reading) -> Matrix:
    data = with_options(read_matrix(path, block=reading.block, datatype=reading.datatype), reading)
    say(f"{data.source}: {len(data.taxa)} taxa, {data.characters} characters")
    for name, characters in assumptions(data):
        say(f"  {name}: {short_ranges(characters)}")
    return data


def choose_model(data: Matrix, spelling: str | None, partition: str | None) -> AnyModel:
    model = choice.model(spelling, data, partition=partition)
    say(f"model: {model.spelling}{' (the default for these data)' * (spelling is None)}")
    standard = data.codes[:, data.kinds == KINDS.index(STANDARD)]
    if standard.size:
        count = np.count_nonzero((data.masks == np.uint64(GAP))[standard])
        say(f"under likelihood a gap is missing data, not inapplicable ({count} such cells)")
    return model


def choose_treatment(data: Matrix, gaps: str | None) -> str:
    """Return a description of the treatment."""
    name = treatment_of(data, gaps) or "inapplicable for morphology, missing for sequences"
    say(f"gaps: {name}")
    return name


def check_criterion(
    model: str | None, partition: str | None, gaps: str | None, concavity: float | None
) -> None:
    if model is None and partition is not None:
        raise InputError("--partition is for likelihood, so it needs --model")
    if model is not None and gaps not in (None, "missing"):
        raise InputError(f"--gaps {gaps} is for parsimony; under --model a gap is missing data")
    if model is not None and concavity is not None:
        raise InputError("--concavity is for parsimony, so it cannot go with --model")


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


def clades(data: Matrix, constraints: Constraints) -> list[list[str]]:
    groups = [taxon_list(text, "--constraint") for text in constraints.constraint or ()]
    if path := constraints.constraint_tree:
        counts = count_splits(concatenate(list(stream_trees(path, data.taxa, "ignore"))))
        if counts.trees != 1 or not counts.frequencies():
            raise InputError(f"{path} must hold one tree, with at least one inner branch")
        groups += [smaller_side(counts.sides[key], data.taxa) for key in counts.frequencies()]
    return groups


def say_starting_values(data: Matrix, model: AnyModel) -> None:
    """A command that estimates nothing uses these as they are."""
    if values := parameter_columns(data, model):
        listed = listing([f"{name} = {float(value):.4g}" for name, value in values.items()], 12)
        say(f"parameters not fixed in braces keep their starting values: {listed}")
