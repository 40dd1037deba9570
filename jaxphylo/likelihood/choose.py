"""`model`, whose partition may come from a file."""

import dataclasses
from collections.abc import Sequence

from jaxphylo.characters.hierarchy import hierarchy_of
from jaxphylo.characters.matrix import Data, Matrix, matrix_of
from jaxphylo.io.partitions import with_partition
from jaxphylo.io.source import PathLike
from jaxphylo.io.stored_models import is_stored_model, read_model
from jaxphylo.models.choice import model_for, parts_of, split_spelling, used_characters
from jaxphylo.models.model import AnyModel, Dependence, with_submodels
from jaxphylo.models.sharing import with_sharing
from jaxphylo.models.spelling import MOST_COMBINATIONS, parse_model
from jaxphylo.models.substitutions import Substitution
from jaxphylo.patterns.dependent import affordable_size
from jaxphylo.runtime.errors import InputError


def with_dependence(data: Matrix, model: AnyModel) -> AnyModel:
    """Give +ED to each part with dependent characters."""
    parts, links = [], hierarchy_of(data).links
    for part, characters in parts_of(model):
        if not part.dependence and not links.keys().isdisjoint(used_characters(data, characters)):
            if part.family not in ("MK", "ORDERED") or part.substitution:
                raise InputError(
                    f"model {part.spelling} cannot follow a hierarchy; MK and ORDERED can"
                )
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


def model(
    spelling: str | None = None,
    data: Data | None = None,
    *,
    partition: PathLike | None = None,
    substitutions: Sequence[Substitution] = (),
    gaps: str | None = None,
    lengths: str | None = None,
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

    chosen = read_model(str(spelling), spelled) if is_stored_model(spelling) else spelled(spelling)
    if matrix is not None and gaps == "inapplicable":
        chosen = with_dependence(matrix, chosen)
    return with_sharing(chosen, lengths)
