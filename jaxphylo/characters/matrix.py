"""The character matrix."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxphylo.characters.alphabets import (
    DEFAULT_SYMBOLS,
    GAP,
    KINDS,
    MISSING,
    SEQUENCE_STATES,
    spell,
)
from jaxphylo.runtime.arrays import Index
from jaxphylo.runtime.display import shown_in_notebooks
from jaxphylo.runtime.errors import InputError, listing, option, shorten, warn
from jaxphylo.runtime.types import Json
from jaxphylo.trees.names import NameIndex, find_taxa, name_key

_BYTES_AT_ONCE = 1 << 22


@shown_in_notebooks
@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Matrix:
    """Taxa by characters, with what the file assumes of them. Characters count from 0.

    A matrix is immutable, and a constant to JAX: it passes through `jit` as a static argument.

    >>> data = jp.read_matrix("morphology.nex")
    >>> data.characters, data.taxa[0], data.cell(0, 4)
    (15, 'Primus', '-')
    >>> data.assume(ordered=[4]).without(["Primus"]).codes.shape
    (9, 15)
    """

    taxa: tuple[str, ...]
    codes: np.ndarray  # [taxa, characters], indices into `masks`
    masks: np.ndarray
    kinds: np.ndarray  # [characters], indices into KINDS
    weights: np.ndarray
    ordered: np.ndarray
    excluded: np.ndarray
    step_matrices: Mapping[int, np.ndarray] = dataclasses.field(default_factory=dict)
    symbols: str = DEFAULT_SYMBOLS  # of the standard characters, in state order
    labels: Mapping[int, str] = dataclasses.field(default_factory=dict)
    state_labels: Mapping[int, Sequence[str]] = dataclasses.field(default_factory=dict)
    charsets: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    partitions: Mapping[str, Mapping[str, np.ndarray]] = dataclasses.field(default_factory=dict)
    source: str = "the matrix"
    guesses: tuple[str, ...] = ()  # what the files left open, and how it was settled
    partition: str | None = None  # the one in force
    part_models: Mapping[str, Mapping[str, str]] = dataclasses.field(default_factory=dict)
    concavity: float | None = None  # of implied weights, where a file turned them on
    # Why each of these must be excluded: it is continuous, or of a type that nothing here scores.
    unusable: Mapping[int, str] = dataclasses.field(default_factory=dict)
    # By a controller and its enabling states, its dependents. `with_hierarchy` sets this.
    hierarchy: Mapping[tuple[int, str], tuple[int, ...]] | None = None
    # By NCBI's number for a genetic code, the characters that a file says are codons in it.
    genetic_codes: Mapping[int, np.ndarray] = dataclasses.field(default_factory=dict)
    # A character's number of states under a model, where that is more than its cells show.
    state_counts: Mapping[int, int] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        # Compiled programs and packed forms are cached by a matrix's identity.
        for array in (
            self.codes,
            self.masks,
            self.kinds,
            self.weights,
            self.ordered,
            self.excluded,
        ):
            array.flags.writeable = False

    def __repr__(self) -> str:
        return f"Matrix({len(self.taxa)} taxa, {self.characters} characters, {self.source!r})"

    @property
    def characters(self) -> int:
        """The number of characters, excluded ones included."""
        return self.codes.shape[1]

    def cell(self, taxon: int, character: int) -> str:
        """Return the symbols that a cell allows: "0", "-01", "?"."""
        return spell(int(self.masks[self.codes[taxon, character]]), states_of(self, character))

    def assume(
        self,
        *,
        weights: Sequence[float] | np.ndarray | None = None,
        ordered: Iterable[int] | None = None,
        excluded: Iterable[int] | None = None,
        step_matrices: Mapping[int, ArrayLike] | None = None,
    ) -> "Matrix":
        """Return a copy in which each given setting replaces the present one.

        `step_matrices[character][i, j]` is the cost from state i in an ancestor to j in its
        descendant; it overrides that character's ordering.
        """
        changes: Json = {}
        if weights is not None:
            values = changes["weights"] = np.array(weights, float)
            if (
                values.shape != (self.characters,)
                or not (np.isfinite(values) & (values >= 0)).all()
            ):
                raise InputError(f"weights must be {self.characters} finite numbers, none negative")
        for name, chosen in (("ordered", ordered), ("excluded", excluded)):
            if chosen is not None:
                changes[name] = flags_of(self, chosen)
        if step_matrices is not None:
            flags_of(self, step_matrices)
            changes["step_matrices"] = {
                int(i): _checked_costs(self, i, costs) for i, costs in step_matrices.items()
            }
        return dataclasses.replace(self, **changes)

    def without(self, taxa: Iterable[str]) -> "Matrix":
        """Return a copy that lacks these taxa."""
        dropped = find_taxa(self.taxa, taxa, "the list of taxa to drop")
        kept = [row for row in range(len(self.taxa)) if row not in dropped]
        if len(kept) < 2:
            raise InputError(f"{self.source} would be left with fewer than two taxa")
        return dataclasses.replace(
            self, taxa=tuple(self.taxa[row] for row in kept), codes=self.codes[kept]
        )


class FromMatrix(Protocol):
    """Data in another form, such as `prepare` returns."""

    @property
    def taxa(self) -> tuple[str, ...]: ...

    @property
    def matrix(self) -> Matrix: ...


Data = Matrix | FromMatrix


def matrix_of(data: Data) -> Matrix:
    return data if isinstance(data, Matrix) else data.matrix


def flags_of(data: Matrix, chosen: Iterable[int]) -> np.ndarray:
    indices = np.array(list(chosen))
    if indices.size and indices.dtype.kind not in "iu":
        raise InputError("characters are chosen by their indices, counting from 0")
    if ((indices < 0) | (indices >= data.characters)).any():
        raise InputError(f"{data.source} has characters 0 to {data.characters - 1} only")
    flags = np.zeros(data.characters, bool)
    flags[indices.astype(int)] = True
    return flags


def _checked_costs(data: Matrix, character: int, costs: ArrayLike) -> np.ndarray:
    costs = np.array(costs, float)
    where = f"{data.source}: the step matrix of character {character + 1}"
    if costs.ndim != 2 or costs.shape[0] != costs.shape[1]:
        raise InputError(f"{where} is not square")
    if not (costs >= 0).all() or costs.diagonal().any():
        raise InputError(f"{where} needs zeros on its diagonal and no negative cost")
    needed = int(observed_states(cells(data, [character]))[0]).bit_length()
    if needed > len(costs):
        state = states_of(data, character)[needed - 1]
        raise InputError(f"{where} has no row for state {state}")
    return costs


def plain_matrix(
    taxa: Sequence[str], codes: np.ndarray, masks: Any, kinds: Any, **fields: Any
) -> Matrix:
    """Build a matrix of unordered characters of equal weight."""
    count = codes.shape[1]
    return Matrix(
        tuple(taxa),
        codes,
        np.array(masks, np.uint64),
        np.broadcast_to(np.array(kinds, np.uint8), count),
        np.ones(count),
        np.zeros(count, bool),
        np.zeros(count, bool),
        **fields,
    )


def cells(data: Matrix, characters: Index = slice(None)) -> np.ndarray:
    return data.masks[data.codes[:, characters]]


def observed_states(masks: np.ndarray) -> np.ndarray:
    """Return the applicable states that each column names."""
    named = np.where(masks == np.uint64(MISSING), np.uint64(0), masks)
    return np.bitwise_or.reduce(named, axis=0) & np.uint64(GAP - 1)


def count_states(data: Matrix, characters: np.ndarray) -> np.ndarray:
    """As in MrBayes, a character has every state up to the highest that it shows, and two."""
    shown = zip(characters.tolist(), observed_states(cells(data, characters)), strict=True)
    return np.array([max(int(m).bit_length(), data.state_counts.get(i, 2)) for i, m in shown], int)


def set_bits(mask: int | np.integer) -> list[int]:
    """Return the states that a mask holds."""
    return [bit for bit in range(int(mask).bit_length()) if int(mask) >> bit & 1]


def state_flags(masks: np.ndarray, states: Any) -> np.ndarray:
    """Return whether each mask holds each of the given states, on a new last axis."""
    return (masks[..., None] >> np.asarray(states, np.uint64) & np.uint64(1)).astype(bool)


def kind_of(data: Matrix, character: int) -> str:
    return KINDS[data.kinds[character]]


def states_of(data: Matrix, character: int) -> str:
    return SEQUENCE_STATES.get(kind_of(data, character), data.symbols)


def active_weights(data: Matrix) -> np.ndarray:
    weights = np.where(data.excluded, 0.0, data.weights)
    if left := [i for i in data.unusable if weights[i]]:
        numbers = listing([str(i + 1) for i in left])
        raise InputError(
            f"{data.unusable[left[0]]}; to go on, {option('--exclude')} character {numbers}"
        )
    return weights


def has_data(data: Matrix, characters: np.ndarray) -> np.ndarray:
    """Flag the taxa with any of these cells that is not missing, a gap, N or X."""
    everything = [(1 << len(SEQUENCE_STATES.get(kind, ""))) - 1 for kind in KINDS]
    empty = np.array([[MISSING, GAP, mask] for mask in everything], np.uint64)
    telling = (data.masks[None, :, None] != empty[:, None]).all(axis=2)
    kinds = data.kinds[characters]
    return np.array([telling[kinds, row[characters]].any() for row in data.codes])


def check_usable(data: Matrix) -> None:
    """Refuse characters that nothing can score, and warn of taxa that nothing can place."""
    active = np.flatnonzero(active_weights(data))
    if len(active) and (empty := np.flatnonzero(~has_data(data, active))).size:
        names = listing([shorten(data.taxa[row]) for row in empty])
        warn(
            f"{data.source}: there is no data for {names}, so any place and length in a tree "
            f"are arbitrary; {option('--drop-taxa')} leaves taxa out"
        )


def default_parts(data: Matrix) -> tuple[str, dict[str, np.ndarray]]:
    """Return the partition in force; else the only one of mixed data; else a part for each type."""
    by_kind = {KINDS[k]: np.flatnonzero(data.kinds == k) for k in np.unique(data.kinds)}
    name = data.partition or ""
    if not name and len(data.partitions) == 1 and len(by_kind) > 1:
        name = next(iter(data.partitions))
    return (name, dict(data.partitions[name])) if name in data.partitions else ("types", by_kind)


def unique_columns(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first of each distinct column, and each column's place among those."""
    columns = np.ascontiguousarray(table.T)
    records = columns.view(f"V{columns.shape[1] * columns.itemsize}").ravel()
    # `np.unique` would hold three more copies.
    order, is_new = records.argsort(kind="stable"), np.ones(len(records), bool)
    step = max(_BYTES_AT_ONCE // records.itemsize, 1)
    for start in range(0, len(order), step):
        some = records[order[start : start + step + 1]]
        is_new[start + 1 : start + len(some)] = some[1:] != some[:-1]
    places = np.empty_like(order)
    places[order] = is_new.cumsum() - 1
    return order[is_new], places


def taxon_order(data: Data, taxa: tuple[str, ...]) -> list[int]:
    """Return the row of each of a tree's taxa."""
    index = NameIndex(data.taxa)
    rows = [index.find(name) for name in taxa]
    found = [row for row in rows if row is not None]
    if len(set(found)) != len(taxa) or len(taxa) != len(data.taxa):
        unknown = [name for name, row in zip(taxa, rows, strict=True) if row is None]
        source = getattr(data, "source", "the prepared data")
        raise InputError(f"the trees do not fit {source}: {index.mismatch(unknown, found)}")
    return found


def in_taxon_order(data: Data, taxa: tuple[str, ...]) -> Matrix:
    return matrix_of(data) if taxa == data.taxa else _reordered(matrix_of(data), taxa)


@functools.lru_cache(maxsize=8)
def _reordered(data: Matrix, taxa: tuple[str, ...]) -> Matrix:
    return dataclasses.replace(data, taxa=taxa, codes=data.codes[taxon_order(data, taxa)])


def with_taxa(data: Matrix, taxa: tuple[str, ...]) -> Matrix:
    """Return a row for each of these names. Those that the matrix lacks are missing data."""
    if taxa == data.taxa:
        return data
    rows = {name_key(name): row for row, name in enumerate(data.taxa)}
    missing = np.full((1, data.characters), len(data.masks), np.min_scalar_type(len(data.masks)))
    codes = np.concatenate([data.codes, missing])[[rows.get(name_key(name), -1) for name in taxa]]
    masks = np.append(data.masks, np.uint64(MISSING))
    return dataclasses.replace(data, taxa=taxa, codes=codes, masks=masks)


def with_characters(data: Matrix, columns: np.ndarray, source: str) -> Matrix:
    """Return these characters alone, numbered afresh, without sets, partitions or a hierarchy."""
    places = np.full(data.characters, -1)
    places[columns] = np.arange(len(columns))
    fields: Json = {
        n: getattr(data, n)[columns] for n in ("kinds", "weights", "ordered", "excluded")
    }
    for name in ("step_matrices", "labels", "state_labels", "unusable", "state_counts"):
        fields[name] = {int(places[i]): x for i, x in getattr(data, name).items() if places[i] >= 0}
    codes = {code: places[own][places[own] >= 0] for code, own in data.genetic_codes.items()}
    fields |= {"symbols": data.symbols, "source": source, "genetic_codes": codes}
    return Matrix(data.taxa, data.codes.take(columns, axis=1), data.masks, **fields)


def fingerprint(data: Matrix) -> str:
    """Return a digest of all that bears on a likelihood, whatever format it was read from."""
    digest = hashlib.sha256(repr(data.taxa).encode())
    for row in data.codes:
        digest.update(data.masks[row].astype("<u8").tobytes())
    for array in (data.kinds, active_weights(data), data.ordered):
        digest.update(array.astype("<f8").tobytes())
    if data.hierarchy:
        digest.update(repr(sorted(data.hierarchy.items())).encode())
    if data.state_counts:
        digest.update(repr(sorted(data.state_counts.items())).encode())
    return digest.hexdigest()
