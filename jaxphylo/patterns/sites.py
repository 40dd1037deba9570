"""A matrix as blocks of distinct site patterns, one block for each form of process."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt8

from jaxphylo.characters.alphabets import GAP, KINDS, SEQUENCE_STATES
from jaxphylo.characters.codons import Coding, codon_cells, triplets
from jaxphylo.characters.combinations import Shape
from jaxphylo.characters.matrix import Matrix, count_states, state_flags, unique_columns
from jaxphylo.kernels.inputs import ALPHABET_MULTIPLE, SITE_MULTIPLE, in_site_groups, spectrum_rows
from jaxphylo.models.choice import Characters, used_characters
from jaxphylo.models.embedded import Solved, Structure, solved, structure_of
from jaxphylo.models.model import Dependence
from jaxphylo.models.site_frequencies import SiteFrequencies
from jaxphylo.models.spelling import MOST_COMBINATIONS
from jaxphylo.models.substitutions import Substitution, exchange_matrix
from jaxphylo.patterns.ascertainment import (
    Probes,
    may_be_uninformative,
    uninformative_probes,
    variable_probes,
)
from jaxphylo.patterns.dependent import (
    Group,
    constant_patterns,
    may_be_constant,
    padded_states,
    plan_of,
)
from jaxphylo.runtime.errors import InputError, listing, warn

_MOST_CODES, _CELLS_AT_ONCE = 256, 1 << 18


class Needs(NamedTuple):
    """What one part's model asks of its patterns."""

    kind: str | None
    states: int  # 0 if each character has its own
    ordered: bool
    variable_only: bool
    symmetric: bool
    subtracts: bool  # whether the precision allows taking the constant patterns from 1
    dependence: Dependence | None
    coding: Coding | None
    as_binary: bool = False  # as `Role.binary_ascertainment`
    by_site: tuple[Substitution, SiteFrequencies] | None = None  # if each site has its own process
    informative_only: bool = False


class Form(NamedTuple):
    """What the characters of a block share."""

    states: int
    ordered: bool
    shape: Shape = ()  # of a group of dependent characters


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Patterns:
    """A stack of blocks with one number of states, from parts whose models are of one kind."""

    tips: UInt8[Array, "blocks taxa sites"] | Float[Array, "blocks taxa states sites"]
    alphabet: Float[Array, "blocks states codes"]
    spans: Int[Array, "blocks taxa"]
    weights: Float[Array, "blocks sites"]
    constant: Bool[Array, "blocks states sites"] | None  # the states that every taxon allows
    probes: Float[Array, "blocks probes"]  # as `Probes.factors`, for the first sites
    used: Int[Array, "blocks"]
    embedded: Solved | Structure | None  # for dependent characters
    ordered: bool = dataclasses.field(metadata={"static": True})
    parts: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # of each block
    spectra: Float[Array, "blocks groups rows group"] | None = None  # as `Sites.spectra`

    @property
    def states(self) -> int:
        return self.alphabet.shape[-2]


class Block(NamedTuple):
    """The distinct patterns of some characters, on the host."""

    characters: np.ndarray
    sites: np.ndarray  # each character's pattern
    codes: np.ndarray  # [taxa, sites], into `allowed`
    allowed: np.ndarray
    weights: np.ndarray
    probes: np.ndarray
    used: int  # the sites before the padding
    groups: Sequence[Group] = ()  # whose sites, and then their givens', `sites` holds
    embedded: Solved | Structure | None = None
    spectra: np.ndarray | None = None


def probes_for(taxa: int, states: int, ordered: bool, needs: Needs) -> Probes:
    """Return the patterns that +ASC puts first, which are none without it."""
    if needs.informative_only and needs.variable_only:
        return uninformative_probes(taxa, states, ordered, needs.symmetric)
    subtracts = needs.subtracts or not needs.variable_only
    probes = variable_probes(taxa, states, ordered, needs.symmetric, subtracts)
    if needs.variable_only:
        return probes
    return Probes(probes.codes[:, :0], probes.allowed, probes.factors[:0])


def _compress(
    codes: np.ndarray,
    allowed: np.ndarray,
    weights: np.ndarray,
    probes: Probes,
    merged: bool,
    labels: np.ndarray | None = None,
) -> Block:
    """`allowed[code]` flags the states of each code. The block's characters are left to name.

    Equal characters share a pattern, unless their `labels` differ.
    """
    known = len(allowed)
    allowed, recoded = np.unique(
        np.concatenate([allowed, probes.allowed]), axis=0, return_inverse=True
    )
    recoded = recoded.ravel().astype(np.min_scalar_type(len(allowed)))
    before, table = recoded[known:][probes.codes], np.empty(codes.shape, recoded.dtype)
    # NumPy widens indices to eight bytes, so a genome goes a few rows at a time.
    step = max(_CELLS_AT_ONCE // max(codes.shape[1], 1), 1)
    runs = [np.s_[row : row + step] for row in range(0, len(codes), step)]
    for rows in runs:
        table[rows] = recoded.take(codes[rows])
    first, index = unique_columns(table) if merged else (np.arange(len(weights)),) * 2
    if labels is not None:
        pairs = index.astype(np.int64) * len(index) + labels
        _, first, index = np.unique(pairs, return_index=True, return_inverse=True)
    used = before.shape[1] + len(first)
    codes = np.full((len(codes), used + -used % SITE_MULTIPLE), recoded[-1])
    codes[:, : before.shape[1]] = before
    for rows in runs:
        codes[rows, before.shape[1] : used] = table[rows].take(first, axis=1)

    # The commonest codes come first, so that most taxa's lookups fit one vector.
    counts = np.sum([np.bincount(codes[rows].ravel(), minlength=len(allowed)) for rows in runs], 0)
    ranked = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    rank = np.zeros(len(allowed), codes.dtype)
    rank[ranked] = np.arange(len(ranked))
    for rows in runs:
        codes[rows] = rank.take(codes[rows])
    index = index + before.shape[1]
    weights = np.bincount(index, weights, codes.shape[1])
    return Block(index[:0], index, codes, allowed[ranked], weights, probes.factors, used)


def _dependent_block(data: Matrix, groups: list[Group], form: Form, needs: Needs) -> Block:
    """Under +ASC the constant patterns are taken from 1 in any precision: the others are many."""
    cells = [group.cells for group in groups] + [g.given for g in groups if g.given is not None]
    weights = [data.weights[group.own[0]] for group in groups]
    weights += [-data.weights[group.own[0]] for group in groups if group.given is not None]
    flags = np.stack(cells, axis=1)
    rows = np.pad(flags.reshape(-1, flags.shape[2]), ((0, 0), (0, form.states - flags.shape[2])))
    firsts, sizes = (
        found[: len(found) * needs.variable_only] for found in constant_patterns(form.shape)
    )
    singles = np.concatenate([np.eye(form.states, dtype=bool), np.ones((1, form.states), bool)])
    probes = Probes(np.tile(firsts, (len(flags), 1)), singles, -1.0 * sizes)
    codes = np.arange(len(rows)).reshape(flags.shape[:2])
    has_rates = needs.dependence and needs.dependence.has_rates
    embedded = structure_of(form.shape) if has_rates else solved(form.shape)
    block = _compress(codes, rows, np.array(weights), probes, True)
    return block._replace(groups=groups, embedded=embedded)


def _dependent_blocks(
    data: Matrix, needs: Needs, columns: np.ndarray
) -> tuple[dict[Form, Block], list[int], list[int]]:
    """Also return the characters that are dealt with, and those of them that +ASC leaves out."""
    assert needs.dependence is not None
    plan = plan_of(data, tuple(columns.tolist()), needs.ordered, needs.dependence)
    if plan.split:
        warn(
            f"{data.source}: the likelihood is approximate for the block of character "
            f"{listing([str(top + 1) for top in plan.split], 30)}, with over "
            f"{needs.dependence.most} combinations of states: its groups of dependents count as "
            f"independent given their controllers. +ED{MOST_COMBINATIONS} is the most exact, and "
            "the slowest"
        )
    by_form: dict[Form, list[Group]] = {}
    taken, constant = list[int](), list[int]()
    for groups in plan.groups.values():
        if needs.variable_only and may_be_constant(groups):
            constant += [character for group in groups for character in group.own]
            continue
        for group in groups:
            shape, states = group.combined.shape, group.cells.shape[1]
            if len(shape) == 1 and not shape[0].present:
                continue  # a controller alone is an ordinary character
            if not needs.dependence.has_rates:
                states = padded_states(states)
            by_form.setdefault(Form(states, False, shape), []).append(group)
            taken += group.own
    blocks = {form: _dependent_block(data, own, form, needs) for form, own in by_form.items()}
    return blocks, taken + constant, constant


def _codon_block(data: Matrix, sites: np.ndarray, needs: Needs) -> Block:
    """A codon counts as the character of its first position."""
    assert needs.coding is not None
    if needs.variable_only:
        raise InputError("+ASC is not for codon models")
    codes, allowed = codon_cells(data, sites, needs.coding.code)
    probes = probes_for(len(codes), needs.states, False, needs)
    block = _compress(codes, allowed, data.weights[sites[:, 0]], probes, True)
    return block._replace(characters=sites[:, 0])


def _sitewise_block(data: Matrix, columns: np.ndarray, needs: Needs) -> Block:
    """A site that has no frequencies of its own takes the matrix's."""
    assert needs.by_site is not None
    matrix, given = needs.by_site
    exchange, usual = matrix.process()
    if (count := len(given.table)) > data.characters:
        raise InputError(
            f"{given.source} has site {count}, but {data.source} only {data.characters}"
        )
    rows = np.pad(given.table, ((0, data.characters - count), (0, 0)), constant_values=np.nan)[
        columns
    ]
    if (lacking := np.isnan(rows[:, 0])).any():
        sites = listing([str(i + 1) for i in columns[lacking]])
        warn(f"{given.source} lacks site {sites}, which take the frequencies of {matrix.name}")
        rows[lacking] = 1 / needs.states if usual is None else np.asarray(usual) / np.sum(usual)
    labels = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    probes, codes = probes_for(len(data.taxa), needs.states, False, needs), data.codes[:, columns]
    block = _compress(
        codes, _allowed(data, needs.states), data.weights[columns], probes, True, labels
    )
    by_pattern = np.tile(rows[0], (len(block.weights), 1))
    by_pattern[block.sites] = rows
    with jax.ensure_compile_time_eval(), jax.enable_x64():
        symmetric = np.asarray(exchange_matrix(exchange, needs.states)) * (1 - np.eye(needs.states))
    spectra = in_site_groups(spectrum_rows(symmetric, by_pattern))
    return block._replace(characters=columns, spectra=spectra)


def _allowed(data: Matrix, states: int) -> np.ndarray:
    """Under likelihood a gap is missing data."""
    return state_flags(data.masks, range(states)) | (data.masks >= np.uint64(GAP))[:, None]


def _unobservable(
    data: Matrix, columns: np.ndarray, allowed: np.ndarray, ordered: bool, needs: Needs
) -> np.ndarray:
    flags = functools.reduce(np.logical_and, (allowed[row[columns]] for row in data.codes)).any(1)
    for place in np.flatnonzero(~flags) if needs.informative_only else ():
        cells = allowed[data.codes[:, columns[place]]]
        # MrBayes takes any character as informative in which a cell has some of the states.
        is_partial = needs.as_binary and ((cells.sum(axis=1) > 1) & ~cells.all(axis=1)).any()
        flags[place] = not is_partial and may_be_uninformative(cells, ordered)
    return flags


def unobservable_characters(data: Matrix, columns: np.ndarray, needs: Needs) -> list[int]:
    """Return those of some standard characters that +ASC or +ASC_INF leaves out."""
    pairs = zip(columns.tolist(), count_states(data, columns).tolist(), strict=True)
    return [
        i
        for i, states in pairs
        if _unobservable(data, np.array([i]), _allowed(data, states), data.ordered[i], needs)[0]
    ]


def blocks_of(
    data: Matrix, needs: Needs, characters: Characters, merged: bool = True
) -> dict[Form, Block]:
    """Return a part's blocks."""
    custom_states, variable_only = needs.states, needs.variable_only
    columns = used_characters(data, characters)
    if not len(columns):
        return {}
    kind, blocks, constant = KINDS[data.kinds[columns[0]]], dict[Form, Block](), list[int]()
    if not merged and (needs.dependence or needs.coding):
        raise InputError("`tips` replace single cells, so they cannot go with +ED or codons")
    if needs.by_site:
        if not merged:
            raise InputError("`tips` cannot go with site frequencies; `prune` takes both")
        return {Form(needs.states, False): _sitewise_block(data, columns, needs)}
    if needs.coding:
        return {Form(needs.states, False): _codon_block(data, triplets(data, columns), needs)}
    if needs.dependence:
        blocks, taken, constant = _dependent_blocks(data, needs, columns)
        columns = np.setdiff1d(columns, taken).astype(int)
    counts = np.full(len(columns), len(SEQUENCE_STATES.get(kind, "")))
    if kind not in SEQUENCE_STATES:
        counts = count_states(data, columns)
    if custom_states:
        if counts.max() > custom_states or (kind in SEQUENCE_STATES and counts[0] != custom_states):
            raise InputError(
                f"{data.source} has {counts.max()} states, but the model {custom_states}"
            )
        counts[:] = custom_states
    ordered = (data.ordered[columns] | needs.ordered) & (counts > 2)

    forms = set(zip(counts.tolist(), ordered.tolist(), strict=True))
    lends, lent = variable_only and needs.as_binary, 0.0
    for states, is_ordered in sorted(forms | ({(2, False)} if lends else set()), reverse=True):
        chosen = columns[(counts == states) & (ordered == is_ordered)]
        allowed = _allowed(data, states)
        if variable_only:
            invariant = _unobservable(data, chosen, allowed, is_ordered, needs)
            constant += chosen[invariant].tolist()
            chosen = chosen[~invariant]
        is_whole = np.array_equal(chosen, np.arange(data.characters))
        codes = data.codes if is_whole else data.codes.take(chosen, axis=1)
        weights, own = data.weights[chosen], needs
        if lends and states > 2:
            own, lent = needs._replace(variable_only=False), lent + weights.sum()
        elif lent:  # a pattern of missing cells has likelihood 1, so it only adds to +ASC's weight
            codes = np.pad(codes.astype(int), ((0, 0), (0, 1)), constant_values=len(allowed))
            allowed, weights = np.append(allowed, [[True, True]], axis=0), np.append(weights, lent)
        if len(weights):
            probes = probes_for(len(data.taxa), states, is_ordered, own)
            block = _compress(codes, allowed, weights, probes, merged)
            blocks[Form(states, is_ordered)] = block._replace(characters=chosen)
    if constant:
        fault, term, kept = (
            ("uninformative", "+ASC_INF", "informative")
            if needs.informative_only
            else ("constant", "+ASC", "variable")
        )
        numbers = listing([str(i + 1) for i in sorted(constant)])
        found = f"{data.source}: character {numbers} may be {fault}"
        if kind in SEQUENCE_STATES or not blocks:
            raise InputError(f"{found}, but {term} is for {kept} characters only")
        warn(f"{found}, and is left out under {term}")
    return blocks


def _padded(block: Block, sites: int, width: int) -> tuple[np.ndarray, ...]:
    """Return most arrays of `Patterns`. Padding repeats the last site, with weight 0."""
    spare = sites - len(block.weights)
    codes, allowed = np.pad(block.codes, ((0, 0), (0, spare)), "edge"), block.allowed
    constant = functools.reduce(np.logical_and, (allowed.take(row, axis=0) for row in codes)).T
    if width <= _MOST_CODES:
        tips, spans = codes.astype(np.uint8, copy=False), codes.max(axis=1).astype(np.int32) + 1
    else:
        tips, spans = allowed[codes].swapaxes(1, 2).astype(float), np.zeros(len(codes), np.int32)
    alphabet = np.pad(allowed.T, ((0, 0), (0, width - len(allowed)))).astype(float)
    weights, used = np.pad(block.weights, (0, spare)), np.array(block.used, np.int32)
    return tips, alphabet, spans, weights, constant, used


def _stacked(arrays: Sequence[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    """Pad each with zeros to a shape."""
    stack = np.zeros((len(arrays), *shape))
    for row, array in zip(stack, arrays, strict=True):
        row[tuple(map(slice, array.shape))] = array
    return stack


def _embedded_tables(own: list[Block], every: list[Block], states: int) -> Any:
    """Return the tables of some blocks, in shapes that fit those of all."""
    if every[0].embedded is None:
        return None
    tables = [block.embedded for block in own]
    if isinstance(every[0].embedded, Solved):
        modes = max(2, *(len(block.embedded[2]) for block in every))  # type: ignore[index]
        shapes: list[tuple] = [(states, states), (states,), (modes,), (modes, states, states)]
    else:
        members = max(len(block.embedded[1]) for block in every)  # type: ignore[index]
        shapes = [(states, members, 3), (members, 3), (members, states, states)]
    fields: Any = map(_stacked, zip(*tables, strict=True), shapes)
    return type(every[0].embedded)(*fields)


def stack_blocks(
    loci: list[dict[tuple, Block]], keys: list[tuple], padded_sites: Callable[[int], int]
) -> list[Patterns]:
    """Return each locus' stack of the blocks with these keys: a part, and then a `Form`."""
    present = [blocks[key] for blocks in loci for key in keys if key in blocks]
    sites = padded_sites(max(len(block.weights) for block in present))
    width = (
        -(-max(len(block.allowed) for block in present) // ALPHABET_MULTIPLE) * ALPHABET_MULTIPLE
    )
    absent = present[0]._replace(weights=0 * present[0].weights)
    stacks = []
    for blocks in loci:
        own = [blocks.get(key, absent) for key in keys]
        by_field = zip(*(_padded(x, sites, width) for x in own), strict=True)
        *arrays, used = (np.stack(x) if len(x) > 1 else x[0][None] for x in by_field)
        probes = _stacked([x.probes for x in own], [max(len(x.probes) for x in present)])
        fields: tuple = (*arrays, probes, used, _embedded_tables(own, present, keys[0][1]))
        spectra: Any = None
        if absent.spectra is not None:
            groups = np.arange(sites // SITE_MULTIPLE)
            spectra = np.stack([x.spectra.take(groups, 0, mode="clip") for x in own])  # type: ignore[union-attr]
        parts = tuple(key[0] for key in keys)
        stacks.append(Patterns(*fields, ordered=keys[0][2], parts=parts, spectra=spectra))  # type: ignore[misc]
    return stacks
