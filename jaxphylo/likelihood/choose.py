"""`model`, whose partition may come from a file."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

from jaxtyping import ArrayLike

from jaxphylo.characters.alphabets import PROTEIN
from jaxphylo.characters.hierarchy import hierarchy_of
from jaxphylo.characters.matrix import Data, Matrix, kind_of, matrix_of
from jaxphylo.io.partitions import with_partition
from jaxphylo.io.source import PathLike
from jaxphylo.io.stored_models import is_stored_model, read_model
from jaxphylo.models.choice import (
    DEFAULTS,
    file_models,
    model_for,
    parts_of,
    split_spelling,
    used_characters,
)
from jaxphylo.models.dialects import is_choice
from jaxphylo.models.mixtures import WEIGHTS
from jaxphylo.models.model import (
    AnyModel,
    Dependence,
    Model,
    submodels,
    substitution_of,
    with_submodels,
)
from jaxphylo.models.pmsf import with_site_frequencies
from jaxphylo.models.sharing import with_sharing
from jaxphylo.models.site_frequencies import SiteFrequencies
from jaxphylo.models.spelling import MOST_COMBINATIONS, parse_model
from jaxphylo.models.substitutions import Substitution
from jaxphylo.models.terms import FIT_WEIGHTS, MODEL_FILE, SITE_FREQUENCIES, file_of, file_term
from jaxphylo.patterns.dependent import affordable_size
from jaxphylo.runtime.errors import InputError, option, warn


def with_dependence(data: Matrix, model: AnyModel) -> AnyModel:
    """Give +ED to each part with dependent characters."""
    parts, links = [], hierarchy_of(data).links
    for part, characters in parts_of(model):
        if not part.dependence and not links.keys().isdisjoint(used_characters(data, characters)):
            if part.family not in ("MK", "ORDERED") or part.substitution:
                raise InputError(
                    f"model {part.spelling} cannot follow a hierarchy; MK and ORDERED can"
                )
            if part.beta_categories or part.informative_only:
                raise InputError(f"model {part.spelling}: +FDIR and +ASC_INF take no hierarchy")
            dependence = Dependence(MOST_COMBINATIONS, is_open=True)
            part = dataclasses.replace(part, dependence=dependence, spelling=f"{part.spelling}+ED")
        parts.append(part)
    return with_submodels(model, parts)


def sized_for_chains(data: Matrix, model: AnyModel) -> AnyModel:
    """Give each +ED that `with_dependence` added the largest size that a run can afford."""
    parts = []
    for part, characters in parts_of(model):
        if part.dependence and part.dependence.is_open:
            columns = tuple(used_characters(data, characters).tolist())
            most = affordable_size(data, columns, part.family == "ORDERED")
            spelling = part.spelling + str(most) * (most < MOST_COMBINATIONS)
            part = dataclasses.replace(part, dependence=Dependence(most), spelling=spelling)
        parts.append(part)
    return with_submodels(model, parts)


def _is_protein(part: Model) -> bool:
    return substitution_of(part).datatype == PROTEIN


def _with_table(model: AnyModel, given: SiteFrequencies) -> AnyModel:
    """If no part is of amino acids, the first is refused."""
    is_any = any(map(_is_protein, submodels(model)))
    parts = [
        with_site_frequencies(part, given) if _is_protein(part) or not is_any else part
        for part in submodels(model)
    ]
    return with_submodels(model, parts)


def with_options(
    spelling: str | None,
    data: Matrix | None,
    model_file: PathLike | None,
    site_frequencies: PathLike | None,
    fit_weights: bool,
    substitutions: Sequence[Substitution] = (),
) -> str | None:
    """Write these options into the spelling, which is all that checkpoints and results keep."""
    values = (model_file, site_frequencies, fit_weights)
    flags = ("--model-file", "--site-frequencies", "--fit-weights")
    if not (asked := [flag for flag, value in zip(flags, values, strict=True) if value]):
        return spelling
    given = {} if is_stored_model(spelling) else split_spelling(spelling)
    if data is not None and "" not in given and not is_stored_model(spelling):
        given = {**file_models(data), **given} or {"": DEFAULTS[kind_of(data, 0)]}
    if not given or any(map(is_choice, given.values())):
        raise InputError(f"{option(asked[0])} needs a model that is spelled out, such as LG+C20+G4")
    for name, text in given.items():
        text += file_term(MODEL_FILE, os.fspath(model_file)) if model_file else ""
        part = parse_model(text, substitutions)
        applies = (
            bool(file_of(part.spelling, MODEL_FILE)),
            bool(site_frequencies) and _is_protein(part),
            fit_weights and WEIGHTS in part.others,
        )
        text += file_term(SITE_FREQUENCIES, os.fspath(site_frequencies or "")) * applies[1]
        given[name] = text + f"+{FIT_WEIGHTS}" * applies[2]
        asked = [flag for flag in asked if not applies[flags.index(flag)]]
    if asked == [flags[0]]:
        warn(f"model {spelling} uses nothing that {model_file} defines")
    elif asked:
        needed = "amino acids" if asked[-1] == flags[1] else "a mixture"
        raise InputError(
            f"{option(asked[-1])} is for {needed}, which {spelling or 'the default'} is not"
        )
    return ",".join(f"{name}={text}".removeprefix("=") for name, text in given.items())


def model(
    spelling: str | None = None,
    data: Data | None = None,
    *,
    partition: PathLike | None = None,
    substitutions: Sequence[Substitution] = (),
    gaps: str | None = None,
    lengths: str | None = None,
    model_file: PathLike | None = None,
    site_frequencies: PathLike | ArrayLike | None = None,
    fit_weights: bool = False,
) -> AnyModel:
    """Return a model, spelled as IQ-TREE spells it: "HKY+F", "GTR+I+G4", "JC69+G4{0.5}", "MK+ASC".

    With `data`, counted frequencies become leaves, and the spelling may be left to the data type.
    A partitioned model also needs `data`. It is spelled "COI=HKY+G4,dna=GTR+G4,standard=MK+ASC":
    a part takes the model under its name, else under its data type, else the one without a name,
    else its partition file's, else the default. `partition` names one of the matrix's, or a file,
    or is "types". Joined loci are a part each, and mixed data with a single partition use that.

    The parts' branch `lengths` are "proportional" by default, or "linked" or "unlinked".

    `substitutions` are your own, which the spelling may then name. In place of a spelling, the
    name of the "P.json" of a fit or a search gives its model, with every value held.

    Mixtures are spelled "LG+C20+F+G4", "LG4X" or "MIX{JC,HKY}". `model_file` is a NEXUS file that
    names further models and profiles. `fit_weights` frees weights that a mixture comes with.
    `site_frequencies` [characters, 20], or their file, give each amino-acid site its own.

    With `gaps="inapplicable"`, on a matrix `with_hierarchy`, each part that has dependent
    characters gets +ED, unless it is spelled with that. `run_mcmc` and `evidence` then choose its
    size by its cost, as the commands do. Otherwise gaps are missing data.

    >>> float(jp.model("HKY{4}+G4{0.5}").gamma_shape)
    0.5
    >>> jp.model(data=jp.read_matrix("morphology.nex")).spelling
    'MK+ASC+G4'
    """
    if gaps not in (None, "missing", "inapplicable"):
        raise InputError(f"under a model, gaps are 'missing' or 'inapplicable', not {gaps!r}")
    matrix = None if data is None else with_partition(matrix_of(data), partition)

    def spelled(text: str | None) -> AnyModel:
        if matrix is not None:
            return model_for(matrix, text, substitutions)
        given = split_spelling(text)
        if list(given) != [""] or partition is not None or gaps == "inapplicable":
            raise InputError("a default or partitioned model, or a hierarchy, needs the data")
        return parse_model(given[""], substitutions)

    is_file = isinstance(site_frequencies, str | os.PathLike)
    path: Any = site_frequencies if is_file else None
    spelling = with_options(spelling, matrix, model_file, path, fit_weights, substitutions)
    chosen = read_model(str(spelling), spelled) if is_stored_model(spelling) else spelled(spelling)
    if site_frequencies is not None and not is_file:
        chosen = _with_table(chosen, SiteFrequencies.of(site_frequencies))  # type: ignore[arg-type]
    if matrix is not None and gaps == "inapplicable":
        chosen = with_dependence(matrix, chosen)
    return with_sharing(chosen, lengths)
