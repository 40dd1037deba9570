"""Models whose sites have frequencies of their own, in place of a mixture's profiles."""

import dataclasses

import numpy as np

from jaxphylo.characters.alphabets import PROTEIN
from jaxphylo.models.model import AnyModel, Model, submodels, substitution_of, with_submodels
from jaxphylo.models.site_frequencies import SiteFrequencies
from jaxphylo.models.substitutions import SUBSTITUTIONS
from jaxphylo.models.terms import MODEL_FILE, SITE_FREQUENCIES, file_of, file_term
from jaxphylo.runtime.errors import InputError, warn

_OF_RATES = ("invariable", "gamma_shape", "free_rates", "log_variance")


def is_profile_mixture(part: Model) -> bool:
    """Whether its classes share one amino-acid matrix."""
    own = substitution_of(part)
    return bool(
        own.mixture and own.mixture.matrix and own.datatype == PROTEIN and not part.variable_only
    )


def _rates_spelling(part: Model) -> str:
    text, values = "", part.parameters
    terms = ("+I", *(f"+{letters}{part.categories}" for letters in ("G", "R", "LN")))
    for name, term in zip(_OF_RATES, terms, strict=True):
        if name in values:
            numbers = ",".join(f"{x:.7g}" for x in np.ravel(values[name], order="F"))
            text += term + f"{{{numbers}}}" * (name in part.fixed)
    return text


def without_classes(part: Model) -> Model:
    """Return a profile mixture's matrix alone, with the same variation of rates."""
    mixture = substitution_of(part).mixture
    assert mixture and mixture.matrix
    is_ours, path = (
        SUBSTITUTIONS.get(mixture.matrix.name) is mixture.matrix,
        file_of(part.spelling, MODEL_FILE),
    )
    return dataclasses.replace(
        part,
        family=mixture.matrix.name,
        substitution=None if is_ours else mixture.matrix,
        frequencies=None,
        counted_frequencies=False,
        others={name: value for name, value in part.others.items() if name in _OF_RATES},
        fixed=part.fixed & frozenset(_OF_RATES),
        spelling=mixture.matrix_spelling
        + _rates_spelling(part)
        + (file_term(MODEL_FILE, path) if path and not is_ours else ""),
    )


def with_site_frequencies(model: Model, given: SiteFrequencies, path: str | None = None) -> Model:
    """Give each site its own frequencies. The spelling names their file, if they have one."""
    model = without_classes(model) if is_profile_mixture(model) else model
    substitution = substitution_of(model)
    if substitution.datatype != PROTEIN or substitution.parameters or substitution.mixture:
        raise InputError(
            f"site frequencies go with one amino-acid matrix, such as LG+G4, not {model.spelling}"
        )
    if model.variable_only:
        raise InputError(f"model {model.spelling}: +ASC cannot go with site frequencies")
    term = file_term(SITE_FREQUENCIES, path) if path else f"+{SITE_FREQUENCIES}"
    model = dataclasses.replace(model, site_frequencies=given, spelling=model.spelling + term)
    has_own = model.counted_frequencies or model.frequencies is not None
    if model.invariable is not None:  # as in IQ-TREE, invariable sites take the alignment's
        counted = model.counted_frequencies or not has_own
        fixed = model.fixed if has_own else model.fixed | {"frequencies"}
        return dataclasses.replace(model, counted_frequencies=counted, fixed=fixed)
    if has_own:
        warn(f"the site frequencies replace those that +F gives in {model.spelling}")
    fixed = model.fixed - {"frequencies"}
    return dataclasses.replace(model, frequencies=None, counted_frequencies=False, fixed=fixed)


def in_place_of_classes(
    model: AnyModel, given: SiteFrequencies, path: str | None = None
) -> AnyModel:
    """Replace each profile mixture by these frequencies. `path` is their file, if they have one."""
    parts = [
        with_site_frequencies(part, given, path) if is_profile_mixture(part) else part
        for part in submodels(model)
    ]
    return with_submodels(model, parts)
