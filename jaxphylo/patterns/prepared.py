"""Data as arguments: site patterns in arrays of a few sizes, so that one program serves many."""

import contextlib
import contextvars
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxphylo import kernels
from jaxphylo.characters.alphabets import SEQUENCE_STATES
from jaxphylo.characters.matrix import Data, Matrix, in_taxon_order, taxon_order, with_taxa
from jaxphylo.kernels.inputs import Screen
from jaxphylo.models.checks import check_model
from jaxphylo.models.choice import (
    Characters,
    check_suits,
    counted_frequencies,
    model_for,
    parts_of,
    used_characters,
    with_frequencies,
)
from jaxphylo.models.model import AnyModel, fixed_states, substitution_of
from jaxphylo.models.stacked import Members, group_members
from jaxphylo.patterns.cells import Cells, padded_cells
from jaxphylo.patterns.dependent import states_of
from jaxphylo.patterns.screen import guiding_columns, padded_screens, plain_screen
from jaxphylo.patterns.sites import Block, Needs, Patterns, blocks_of, stack_blocks
from jaxphylo.runtime import caching
from jaxphylo.runtime.arrays import Index, namespace
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.names import name_key

_FEW_BLOCKS = 8
_SIZE_RATIO = 4  # blocks share a stack if the largest is at most this many times the smallest
_COARSE_SITES = 2048
_is_coarse = contextvars.ContextVar("is_coarse", default=False)


@contextlib.contextmanager
def coarse_padding() -> Iterator[None]:
    """Pad data to very few sizes, for work on many small matrices, where compiling costs most."""
    token = _is_coarse.set(True)
    try:
        yield
    finally:
        _is_coarse.reset(token)


def _padded_sites(is_coarse: bool, count: int) -> int:
    """Only compiled kernels skip the padding, so the portable ones get less of it."""
    if is_coarse and kernels.name() == "portable":
        count = 1 << (count - 1).bit_length()
    elif is_coarse:
        count = _COARSE_SITES << 2 * (((count - 1) // _COARSE_SITES).bit_length() + 1 >> 1)
    return kernels.default().padded_sites(count)


class Observed(NamedTuple):
    """All that a total log-likelihood needs of the data. It holds no names."""

    stacks: tuple[Patterns, ...]
    part_sizes: Float[Array, "parts"]  # the weight of each part's characters


class Characterwise(NamedTuple):
    """Padded, like the patterns."""

    places: Int[Array, "characters"]  # among all stacks' sites; one past them if it is left out
    weights: Float[Array, "characters"]
    # Under +ED, characters share sites. The first of a group has one site's term less another's.
    terms: Int[Array, "2 characters"] | None = None
    states: Int[Array, "characters states"] | None = None  # its state in each of its site's


def by_stack(observed: Observed, by_site: Array) -> list[Array]:
    """Cut an array over all stacks' sites, and one more, into one for each stack."""
    ends = np.cumsum([stack.weights.size for stack in observed.stacks])
    pieces = zip(namespace(by_site).split(by_site, ends), observed.stacks, strict=False)
    return [piece.reshape(stack.weights.shape) for piece, stack in pieces]


def by_character(characters: Characterwise, logs: Array) -> Array:
    """Turn the site patterns' log-likelihoods into the characters'."""
    if characters.terms is None:
        return logs[characters.places]
    return logs[characters.terms[0]] - logs[characters.terms[1]]


def with_weights(observed: Observed, characters: Characterwise) -> Observed:
    """Give the sites these characters' weights."""
    sites, weights = sum(stack.weights.size for stack in observed.stacks) + 1, characters.weights
    size = {"minlength" if (xp := namespace(characters)) is np else "length": sites}
    count = functools.partial(xp.bincount, **size)
    if characters.terms is None:
        totals = count(characters.places, weights)
    else:
        totals = count(characters.terms[0], weights) - count(characters.terms[1], weights)
    pairs = zip(observed.stacks, by_stack(observed, totals), strict=True)
    return observed._replace(stacks=tuple(dataclasses.replace(s, weights=w) for s, w in pairs))


class DataShape(NamedTuple):
    """What of a model decides the form of its data."""

    needs: tuple[Needs, ...]
    characters: tuple[Characters, ...]
    members: Members


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Prepared:
    """One matrix, or several loci on a leading axis, as `prepare` returns them. A pytree."""

    observed: Observed
    characterwise: Characterwise
    frequencies: tuple[Float[Array, "states"] | None, ...]  # counted in each part
    screen: Screen | None  # for moves that are guided by parsimony
    cells: dict[str, Cells] | None  # for parsimony scores, by the treatment of gaps
    taxa: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    layout: DataShape = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape: () for one matrix."""
        return self.observed.part_sizes.shape[:-1]

    @property
    def matrices(self) -> tuple[Matrix, ...]:
        """The sources, which are no part of the pytree, so a JAX transformation drops them."""
        return self.__dict__.get("_matrices", ())

    @property
    def matrix(self) -> Matrix:
        if self.shape or not self.matrices:
            raise InputError(
                "this needs one matrix's own cells, which prepared data lack as a batch of loci, "
                "or inside jit or vmap; give the Matrix"
            )
        return self.matrices[0]

    @property
    def characters(self) -> int:
        """The number of characters, with the padding unless this is known to be one matrix."""
        is_one = self.matrices and not self.shape
        return self.matrix.characters if is_one else self.characterwise.places.shape[-1]

    def __repr__(self) -> str:
        return f"Prepared({len(self.taxa)} taxa, batch shape {self.shape})"

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("this is one matrix, not a batch of loci")
        return self.shape[0]

    def __getitem__(self, index: Index) -> "Prepared":
        if isinstance(index, int | np.integer) and not -len(self) <= index < len(self):
            raise IndexError(f"there is no locus {index} among {len(self)}")
        chosen = jax.tree.map(lambda leaf: leaf[index], self)
        if not self.matrices or not isinstance(index, int | np.integer):
            return chosen
        return _from(chosen, (self.matrices[index],))


def _from(prepared: Prepared, matrices: tuple[Matrix, ...]) -> Prepared:
    prepared.__dict__["_matrices"] = matrices
    return prepared


def layout_of(model: AnyModel) -> DataShape:
    needs = []
    for part, _ in parts_of(model):
        substitution, asc = substitution_of(part), part.variable_only
        plain = substitution.is_symmetric and not {
            "frequencies",
            "rate_matrix",
            "dirichlet_shape",
        } & {*part.parameters}
        subtracts = asc and jnp.result_type(float) == jnp.float64
        kind, symmetric = substitution.datatype, asc and plain and not part.counted_frequencies
        needs.append(
            Needs(
                kind,
                fixed_states(part),
                substitution.ordered,
                asc,
                symmetric,
                subtracts,
                part.dependence,
                substitution.coding,
                part.role.binary_ascertainment,
                (substitution, part.site_frequencies) if part.site_frequencies else None,
                part.informative_only,
            )
        )
    return DataShape(tuple(needs), tuple(c for _, c in parts_of(model)), group_members(model))


def _arrange(loci: list[dict[tuple, Block]], members: Members) -> list[list[tuple]]:
    """Return the keys of each stack's blocks. A key is a part, and then a `Form`."""
    group_of = {part: number for number, parts in enumerate(members) for part in parts}
    sizes = {
        key: max(len(blocks[key].weights) for blocks in loci if key in blocks)
        for key in set().union(*loci)
    }
    stacks: dict[tuple, list[list[tuple]]] = {}
    for key in sorted(sizes, key=lambda key: (-sizes[key], key)):
        alike = stacks.setdefault((group_of[key[0]], *key[1:3], bool(key[3])), [[]])
        if alike[-1] and sizes[alike[-1][0]] > _SIZE_RATIO * max(sizes[key], 64):
            alike.append([])
        alike[-1].append(key)
    for alike in stacks.values():
        # Each stack is compiled, which costs more than padding a few small blocks.
        while len(alike) > 1 and _FEW_BLOCKS * len(alike[-1]) <= len(alike[-2]):
            alike[-2:] = [alike[-2] + alike[-1]]
    return [sorted(keys) for kind in sorted(stacks) for keys in stacks[kind]]


def _characterwise(
    data: Matrix,
    blocks: dict[tuple, Block],
    starts: dict[tuple, int],
    end: int,
    size: int,
    most: int,
) -> Characterwise:
    """`most` is the largest number of states under +ED, and otherwise 0."""
    places, weights = np.full(size, end, np.int32), np.zeros(size)
    for key, block in blocks.items():
        places[block.characters] = starts[key] + block.sites[: len(block.characters)]
    terms = np.stack([places, np.full(size, end, np.int32)])
    states = np.tile(np.arange(most, dtype=np.int32), (size, 1))
    for key, block in blocks.items():
        sites = starts[key] + block.sites
        givens = iter(sites[len(block.groups) :])
        for group, site in zip(block.groups, sites, strict=False):
            places[group.own] = site
            terms[:, group.own[0]] = site, end if group.given is None else next(givens)
            for character in group.own:
                states[character, : group.cells.shape[1]] = states_of(group, character)
    counted = np.flatnonzero(places < end)
    weights[counted] = data.weights[counted]
    return Characterwise(places, weights, *[terms, states] * bool(most))  # type: ignore[arg-type]


def part_sizes(data: Matrix, parts: Sequence[Characters]) -> Any:
    """Return the summed weight of each part's characters."""
    return np.array([data.weights[used_characters(data, members)].sum() for members in parts])


def _each_locus(
    matrices: Sequence[Matrix], layout: DataShape, merged: bool, is_coarse: bool = False
) -> list[Prepared]:
    parts = list(zip(layout.needs, layout.characters, strict=True))
    loci = [
        {
            (number, *kind): block
            for number, part in enumerate(parts)
            for kind, block in blocks_of(data, *part, merged).items()
        }
        for data in matrices
    ]
    stacks, starts, end = [], {}, 0
    for keys in _arrange(loci, layout.members):
        stacks.append(stack_blocks(loci, keys, functools.partial(_padded_sites, is_coarse)))
        for key in keys:
            starts[key], end = end, end + stacks[-1][0].weights.shape[1]
    size = 1 << math.ceil(math.log2(max(64, *(data.characters for data in matrices))))
    most = max(stack[0].states for stack in stacks) * any(
        n.dependence is not None for n in layout.needs
    )
    prepared = []
    for number, (data, blocks) in enumerate(zip(matrices, loci, strict=True)):
        counted: tuple = tuple(
            counted_frequencies(data, c, needs.kind, needs.coding)
            if needs.kind in SEQUENCE_STATES
            else None
            for needs, c in parts
        )
        observed = Observed(
            tuple(stack[number] for stack in stacks), part_sizes(data, layout.characters)
        )
        by_character = _characterwise(data, blocks, starts, end, size, most)
        prepared.append(Prepared(observed, by_character, counted, None, None, data.taxa, layout))
    return prepared


@caching.for_each_precision
def _prepare(
    data: Matrix | tuple[Matrix, ...],
    layout: DataShape,
    spellings: tuple[str, ...],
    screened: bool,
    with_cells: bool,
    merged: bool,
    back_end: str,
    is_coarse: bool,
) -> Prepared:
    matrices = data if isinstance(data, tuple) else (data,)
    for matrix in matrices:
        for spelling, needs, members in zip(spellings, *layout[:2], strict=True):
            check_suits(matrix, spelling, needs.kind, members)
    loci = _each_locus(matrices, layout, merged, is_coarse)
    if screened:
        screens = [plain_screen(guiding_columns(matrix)) for matrix in matrices]
        pairs = zip(loci, padded_screens(screens, matrices), strict=True)
        loci = [dataclasses.replace(locus, screen=screen) for locus, screen in pairs]
    if with_cells:
        tables = padded_cells(matrices, len(loci[0].characterwise.places))
        loci = [dataclasses.replace(x, cells=cells) for x, cells in zip(loci, tables, strict=True)]
    whole = jax.tree.map(lambda *x: np.stack(x), *loci) if isinstance(data, tuple) else loci[0]
    with jax.ensure_compile_time_eval():  # what is cached must not belong to a trace
        return _from(jax.device_put(whole), matrices)


def _prepare_for(
    data: Any, model: AnyModel, screened: bool, merged: bool = True, with_cells: bool = False
) -> Prepared:
    spellings = tuple(part.spelling for part, _ in parts_of(model))
    options = (screened, with_cells, merged, kernels.name(), _is_coarse.get())
    return _prepare(data, layout_of(model), spellings, *options)


def _with_same_taxa(matrices: Sequence[Matrix]) -> tuple[Matrix, ...]:
    """A taxon that a locus lacks is missing data there."""
    order: dict[str, str] = {}
    for name in (name for data in matrices for name in data.taxa):
        order.setdefault(name_key(name), name)
    return tuple(with_taxa(data, tuple(order.values())) for data in matrices)


def prepare(data: Matrix | Sequence[Matrix], model: AnyModel | None = None) -> Prepared:
    """Return data as a pytree of arrays, which can be an argument of `jit` or `vmap`.

    A list of loci gets a leading axis; a taxon that one of them lacks is missing data there. Sites
    are padded to a few sizes, so a compiled function serves other data of about that size with the
    same taxa. The result suits any model with the same data types, parts and +ASC as this one.

    It goes wherever a `Matrix` goes. Inside `jit` or `vmap` that is the scores and the sampler,
    and results by character then include the padding, as zeros.

    >>> data = jp.read_matrix("dna.fasta")
    >>> tree = jp.read_trees("trees.nwk", data.taxa)[0]
    >>> model = jp.model("JC69")
    >>> score = jax.jit(lambda locus: jp.log_likelihood(tree, locus, model))
    >>> round(float(score(jp.prepare(data, model))))
    -2691
    """
    data = data.matrix if isinstance(data, Prepared) else data
    matrices = [data] if isinstance(data, Matrix) else list(data)
    if not matrices or not all(isinstance(matrix, Matrix) for matrix in matrices):
        raise InputError("prepare takes a Matrix, or a list of them")
    model = model_for(matrices[0]) if model is None else model
    check_model(model, batched=True)
    chosen = data if isinstance(data, Matrix) else _with_same_taxa(matrices)
    return _prepare_for(chosen, model, screened=True, with_cells=True)


def _reordered(data: Prepared, taxa: tuple[str, ...]) -> Prepared:
    rows, axis = np.array(taxon_order(data, taxa)), len(data.shape)
    stacks = tuple(
        dataclasses.replace(s, tips=s.tips.take(rows, axis + 1), spans=s.spans.take(rows, axis + 1))
        for s in data.observed.stacks
    )
    screen = data.screen and dataclasses.replace(
        data.screen, tips=data.screen.tips.take(rows, axis)
    )
    observed = data.observed._replace(stacks=stacks)
    return dataclasses.replace(data, observed=observed, screen=screen, cells=None, taxa=taxa)


def bind(
    data: Data,
    model: AnyModel,
    taxa: tuple[str, ...],
    *,
    batched: bool = False,
    screened: bool = False,
    merged: bool = True,
) -> tuple[Prepared, AnyModel]:
    """Return any data as prepared ones in this order of taxa, and the model with their frequencies.

    Without `merged`, each character has a site of its own.
    """
    check_model(model, batched)
    if not isinstance(data, Matrix | Prepared):
        raise InputError(f"expected a Matrix or prepared data, not {type(data).__name__}")
    if isinstance(data, Prepared) and data.shape and not batched:
        raise InputError(f"these are {len(data)} loci, and this takes one; use jax.vmap")
    if isinstance(data, Matrix) or not merged or (data.matrices and not data.shape):
        prepared = _prepare_for(in_taxon_order(data, taxa), model, screened, merged)
    elif data.matrices and data.layout != layout_of(model):
        matrices = tuple(in_taxon_order(matrix, taxa) for matrix in data.matrices)
        prepared = _prepare_for(matrices, model, screened)
    elif data.layout != layout_of(model):
        raise InputError(
            f"the data were prepared for another kind of model than {model.spelling}, or under "
            "+ASC for another precision"
        )
    else:
        prepared = data if taxa == data.taxa else _reordered(data, taxa)
    return prepared, with_frequencies(model, prepared.frequencies.__getitem__)
