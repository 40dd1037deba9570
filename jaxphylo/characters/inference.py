"""Inferring a hierarchy of characters from where the gaps lie."""

import math
from typing import Literal

import numpy as np

from jaxphylo.characters.alphabets import GAP, KINDS, STANDARD
from jaxphylo.characters.hierarchy import (
    Controls,
    Link,
    ancestors,
    checked_links,
    linked,
    warn_of_cells,
)
from jaxphylo.characters.matrix import Data, Matrix, active_weights, cells, matrix_of, state_flags
from jaxphylo.runtime.errors import InputError

_SLIP = 0.01  # the chance that a cell contradicts its true controller
_LATER = 0.1  # how much rarer it is for a controller to follow its dependent than to precede it


def _evidence(table: np.ndarray, single: np.ndarray, dependent: int) -> tuple[np.ndarray, ...]:
    """Return the log Bayes factor of each column as its controller, and the enabling states.

    The rival is that gaps fall on taxa at random. `single` is [taxa, columns, states].
    """
    gap, scored = table[:, dependent] == np.uint64(GAP), table[:, dependent] < np.uint64(GAP)
    gaps, scores = single[gap].sum(axis=0), single[scored].sum(axis=0)
    enabling, is_gap = scores >= np.maximum(gaps, 1), table == np.uint64(GAP)
    # Where the controller is a gap itself, so must its dependent be.
    explained = (gaps * ~enabling).sum(axis=1)
    gaps, scores = gaps.sum(axis=1) + is_gap[gap].sum(axis=0), scores.sum(axis=1)
    right = explained + is_gap[gap].sum(axis=0) + (single[scored] & enabling).sum(axis=(0, 2))
    scores = scores + is_gap[scored].sum(axis=0)
    share = gap.sum() / (gap.sum() + scored.sum())
    factor = right * math.log1p(-_SLIP) + (gaps + scores - right) * math.log(_SLIP)
    factor -= gaps * math.log(share) + scores * math.log1p(-share)
    # A controller must explain some gap by a state of its own, and most gaps in all.
    plausible = (explained > 0) & enabling.any(axis=1) & (2 * (gaps + scores - right) < gaps)
    return np.where(plausible, factor, -np.inf), enabling


def infer_links(data: Matrix) -> dict[int, Link]:
    """Give each gapped character its likeliest controller, if that is likelier than none.

    A controller's prior odds fall with the square of its distance in the matrix.
    """
    weights = active_weights(data)
    usable = (data.kinds == KINDS.index(STANDARD)) & (weights > 0)
    columns = np.setdiff1d(np.flatnonzero(usable), list(data.step_matrices)).astype(int)
    table = cells(data, columns)
    plain = np.where((np.bitwise_count(table) == 1) & (table < np.uint64(GAP)), table, 0)
    single = state_flags(plain, range(int(plain.max(initial=1)).bit_length()))
    has_both = (table == np.uint64(GAP)).any(axis=0) & (table < np.uint64(GAP)).any(axis=0)
    candidates = []
    for own in np.flatnonzero(has_both).tolist():
        odds, enabling = _evidence(table, single, own)
        distances = own - np.arange(len(columns))
        odds += np.log(np.where(distances > 0, 1, _LATER) / np.maximum(distances**2, 1))
        for other in np.flatnonzero((odds > 0) & (weights[columns] == weights[columns[own]])):
            mask = sum(1 << state for state in np.flatnonzero(enabling[other]).tolist())
            candidates.append((-odds[other], int(columns[own]), Link(int(columns[other]), mask)))
    links: dict[int, Link] = {}
    for _, dependent, link in sorted(candidates):
        if dependent not in (*links, link.controller, *ancestors(links, link.controller)):
            links[dependent] = link
    return links


def with_hierarchy(data: Data, hierarchy: Controls | Literal["auto"] = "auto") -> Matrix:
    """Return a copy in which some characters apply only where others have certain states.

    `{0: [1, 2], 2: [3]}` says that characters 1 and 2 apply where character 0 is not in its first
    state, and 3 likewise under 2. A key such as `(0, "12")` names the states that enable. "auto"
    infers this from the gaps. The copy's `hierarchy` can be edited and given back.

    Each cell that contradicts its controller is named in a warning, and the controller is believed.

    >>> data = jp.with_hierarchy(jp.read_matrix("morphology.nex"), {0: [1, 2]})
    >>> dict(data.hierarchy)
    {(0, '1'): (1, 2)}
    """
    data = matrix_of(data)
    if isinstance(hierarchy, str) and hierarchy == "auto":
        links = infer_links(data)
    elif hasattr(hierarchy, "items"):
        links = checked_links(data, hierarchy.items())
    else:
        raise InputError('a hierarchy is "auto", or a dict such as {0: [1, 2]} that counts from 0')
    warn_of_cells(data := linked(data, links))
    return data
