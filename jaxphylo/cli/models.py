"""From options to a model, saying what takes effect."""

import jax
import numpy as np

from jaxphylo.characters.alphabets import GAP, KINDS, STANDARD
from jaxphylo.characters.composition import warn_of_composition
from jaxphylo.characters.matrix import Matrix
from jaxphylo.cli.inputs import with_hierarchy
from jaxphylo.cli.options import Gaps
from jaxphylo.cli.terminal import progress, say
from jaxphylo.io.checkpoints import without_names
from jaxphylo.io.stored_models import is_stored_model
from jaxphylo.likelihood import choose
from jaxphylo.likelihood.choose import sized_for_chains, with_dependence
from jaxphylo.models import choice
from jaxphylo.models.columns import column_names, column_values
from jaxphylo.models.model import AnyModel, submodels
from jaxphylo.models.sharing import PROPORTIONAL, sharing_of, with_sharing
from jaxphylo.models.stacked import stack
from jaxphylo.patterns.dependent import plan_of
from jaxphylo.patterns.prepared import part_sizes
from jaxphylo.runtime.errors import InputError, listing, warn
from jaxphylo.runtime.types import Json
from jaxphylo.trees.tree import Tree

_MOST_NAMED = 12  # parts


def choose_model(
    data: Matrix, spelling: str | None, lengths: str | None, gaps: Gaps, samples: bool = False
) -> tuple[Matrix, AnyModel]:
    """Return the matrix with any hierarchy too. `samples` says that chains will run."""
    return _with_gaps(data, choose.model(spelling, data, lengths=lengths), gaps, samples, spelling)


def _stored_settings(path: str) -> Json:
    from jaxphylo.runs import checkpoint  # only a resumed run needs the sampler here

    try:
        return dict(checkpoint.read(path).header["settings"])
    except (OSError, InputError, KeyError, TypeError):
        return {}  # whatever reads it next says why


def lengths_to_resume(path: str) -> str | None:
    """Return how the parts of a checkpoint share lengths."""
    return _stored_settings(path).get("lengths")


def model_to_resume(data: Matrix, path: str) -> str | None:
    """Return a checkpoint's model, where that is not the one that the data would get."""
    if not isinstance(spelling := _stored_settings(path).get("model"), str):
        return None
    stored = without_names(spelling)
    default = choice.model_with_defaults(data, None)[0]
    own, names = without_names(default.spelling.upper()), getattr(default, "names", [""])
    is_same = own == [spelling.upper().partition("+ED")[0] for spelling in stored]
    if len(stored) != len(names) or (is_same and not choice.is_auto(data, None)):
        return None
    if choice.file_models(data) and not choice.is_auto(data, None):
        warn(
            f"{path} has other models than {data.partition} gives, so the run carries on "
            "with the checkpoint's"
        )
    return ",".join(f"{name}={own}".lstrip("=") for name, own in zip(names, stored, strict=True))


def choose_model_or_find(
    data: Matrix,
    spelling: str | None,
    lengths: str | None,
    gaps: Gaps,
    samples: bool = False,
    tree: Tree | None = None,
) -> tuple[Matrix, AnyModel, Json]:
    """Like `choose_model`, but it takes "auto", and then returns each part's candidates."""
    if is_stored_model(spelling) or not choice.is_auto(data, spelling):
        return *choose_model(data, spelling, lengths, gaps, samples), {}
    from jaxphylo.ml import model_choice

    with progress("models") as report:
        model, tables = model_choice.choose(data, spelling, tree, report)
    for part, rows in tables.items():
        say(f"{'candidates' if len(tables) == 1 else part}: log-likelihood, parameters, AIC, BIC")
        for name, total, count, aic, bic in rows[:5]:
            say(f"  {name:<16}{total:14.3f}{count:6d}{aic:14.3f}{bic:14.3f}")
    return *_with_gaps(data, with_sharing(model, lengths), gaps, samples, spelling), tables


def _shortly(model: AnyModel) -> str:
    spellings = [part.spelling for part in submodels(model)]
    is_alike = len(spellings) > _MOST_NAMED and len(set(spellings)) == 1
    return f"{spellings[0]} for each of {len(spellings)} parts" if is_alike else model.spelling


def _origin(data: Matrix, model: AnyModel, spelling: str | None) -> str:
    """Say where a model came from that --model did not spell."""
    if spelling is not None:
        return f" (from {spelling}, with its values held)" * is_stored_model(spelling)
    if not (from_file := choice.file_models(data)):
        return " (the default for these data)"
    others = [name for name in getattr(model, "names", ()) if name not in from_file]
    return f" (from {data.partition}{f'; for {listing(others)}, the default' * bool(others)})"


def _with_gaps(
    data: Matrix, model: AnyModel, gaps: Gaps, samples: bool, spelling: str | None
) -> tuple[Matrix, AnyModel]:
    if gaps.gaps not in (None, "missing", "inapplicable"):
        raise InputError(
            f"--gaps {gaps.gaps} is for parsimony; under a model a gap is missing or inapplicable"
        )
    is_spelled = any(part.dependence for part in submodels(model))
    if is_spelled and gaps.gaps == "missing":
        raise InputError("+ED treats gaps as inapplicable, which contradicts --gaps missing")
    is_dependent = is_spelled or gaps.gaps == "inapplicable"
    if gaps.hierarchy and not is_dependent:
        raise InputError("under a model, --hierarchy needs --gaps inapplicable")
    if is_dependent:
        data, gaps.gaps = with_hierarchy(data, gaps, True), "inapplicable"
        model = with_dependence(data, model)
        model = sized_for_chains(data, model) if samples else model
    say(f"model: {_shortly(model)}{_origin(data, model, spelling)}")
    warn_of_composition(data)
    if sharing_of(model) != PROPORTIONAL:
        say(f"the parts' branch lengths are {sharing_of(model)}")
    standard = data.codes[:, data.kinds == KINDS.index(STANDARD)]
    if standard.size and not is_dependent:
        count = np.count_nonzero((data.masks == np.uint64(GAP))[standard])
        hint = "; --gaps inapplicable changes that" * bool(count)
        say(f"under likelihood a gap is missing data, not inapplicable ({count} such cells){hint}")
    return data, model


def settings_for(data: Matrix, model: AnyModel) -> Json:
    """Return what P.json says of a model. Of a block that is split, it has the first controller."""
    plans = (
        plan_of(
            data,
            tuple(choice.used_characters(data, own).tolist()),
            part.family == "ORDERED",
            part.dependence,
        )
        for part, own in choice.parts_of(model)
        if part.dependence
    )
    split = sorted(top + 1 for plan in plans for top in plan.split)
    return {"lengths": sharing_of(model), "approximate_blocks": split}


def estimates(data: Matrix, model: AnyModel, fixed_too: bool = True) -> dict[str, float]:
    """Return the parameters under the names of their columns."""
    if not (names := column_names(stacked := stack(model), fixed_too)):
        return {}
    sizes = part_sizes(data, [characters for _, characters in choice.parts_of(model)])
    values = jax.jit(column_values, static_argnums=2)(stacked, sizes, fixed_too)[0]
    return dict(zip(names, np.asarray(values).tolist(), strict=True))


def free_values(data: Matrix, model: AnyModel) -> str:
    """List the parameters that are not fixed in braces."""
    values = estimates(data, model, fixed_too=False)
    return listing([f"{name} = {value:.4g}" for name, value in values.items()], 12)


def say_starting_values(data: Matrix, model: AnyModel) -> None:
    """A command that estimates nothing uses these as they are."""
    if listed := free_values(data, model):
        say(f"parameters not fixed in braces keep their starting values: {listed}")
