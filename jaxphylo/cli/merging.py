"""Choosing the model of a command that takes --merge."""

import os
from collections.abc import Iterator
from typing import NamedTuple

from jaxphylo.characters.matrix import Matrix
from jaxphylo.cli import models
from jaxphylo.cli.options import Gaps
from jaxphylo.cli.results import SCHEME
from jaxphylo.cli.terminal import progress, say
from jaxphylo.io.partitions import format_scheme, with_partition_file
from jaxphylo.likelihood.one_fit import OneFit
from jaxphylo.models import choice
from jaxphylo.models.model import AnyModel, submodels
from jaxphylo.runtime.errors import InputError, listing
from jaxphylo.runtime.types import Json
from jaxphylo.trees.tree import Tree


class Chosen(NamedTuple):
    """A matrix and its model, the candidates of "auto", and what merging found, if it ran."""

    matrix: Matrix
    model: AnyModel
    tables: Json
    scheme: list[str]  # the lines of its file
    figures: Json
    tree: Tree | None = None

    def bic(self) -> float:
        assert self.tree is not None
        return float(OneFit(self.matrix, self.model, self.tree.taxa)(self.tree).bic)


def _lines(data: Matrix, spelling: str | None, subsets: Json, model: AnyModel) -> Iterator[str]:
    before = choice.model_with_defaults(data, spelling)[0]
    pairs = zip(before.names, choice.parts_of(before), strict=True)  # type: ignore[union-attr]
    columns = {name: choice.used_characters(data, own) for name, (_, own) in pairs}
    parts = {name: {part: columns[part] for part in own} for name, own in subsets.items()}
    return format_scheme(parts, [part.spelling for part in submodels(model)])


def choose_model(
    data: Matrix,
    spelling: str | None,
    lengths: str | None,
    gaps: Gaps,
    merges: bool,
    prefix: str,
    checkpoint: str | None = None,
    samples: bool = False,
    tree: Tree | None = None,
) -> Chosen:
    """Work that resumes from a `checkpoint` takes what is unsaid from it, and keeps its scheme."""
    if checkpoint and os.path.exists(checkpoint):
        lengths = lengths or models.lengths_to_resume(checkpoint)
        if os.path.exists(prefix + SCHEME):
            data, spelling, merges = with_partition_file(data, prefix + SCHEME), None, False
            say(f"the subsets and their models are those of {prefix + SCHEME}")
        spelling = spelling or models.model_to_resume(data, checkpoint)
    if not merges:
        return Chosen(
            *models.choose_model_or_find(data, spelling, lengths, gaps, samples, tree), [], {}
        )
    from jaxphylo.ml.merging import merge

    if gaps.gaps == "inapplicable":
        raise InputError(
            "--merge cannot take --gaps inapplicable, whose characters depend on each other"
        )
    with progress("fits") as report:
        found = merge(data, spelling, lengths, tree, report)
    count = sum(map(len, found.subsets.values()))
    say(f"the {count} parts merge into {len(found.subsets)}, which lowers BIC by {found.gain:,.1f}")
    for name, parts in list(found.subsets.items())[:20]:
        say(f"  {name}: {listing(parts, 4)}")
    lengths = lengths if len(found.subsets) > 1 else None
    chosen = models.choose_model_or_find(found.data, None, lengths, gaps, samples, found.tree)
    lines = list(_lines(data, spelling, found.subsets, chosen[1]))
    return Chosen(*chosen, lines, {"subsets": found.subsets}, found.tree)
