"""What the kernels take and give."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt8, UInt32

from jaxphylo.runtime.arrays import AnyArray
from jaxphylo.trees.half_edges import HalfEdges

SITE_MULTIPLE = 16  # sites are padded to the widest vector
SITE_GRAIN = 256  # a sum over sites is the same if it is divided at multiples of this
ALPHABET_MULTIPLE, MOST_STATES = 32, 64  # the second is for compiled kernels
CHUNK_WORDS = 8  # a chunk is 256 characters, a bit each
Rows = TypeVar("Rows", np.ndarray, Array)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sites:
    """Site patterns with one number of states, and what the model does at the root."""

    tips: UInt8[Array, "taxa sites"] | Float[Array, "taxa states sites"]
    alphabet: Float[Array, "states codes"]  # the states that each code allows
    spans: Int[Array, "taxa"]  # one more than each taxon's highest code
    weights: Float[Array, "sites"]
    invariant: Float[Array, "sites_or_none"]  # added to each site's likelihood
    root: Float[Array, "categories states"]
    used: Int[Array, ""]  # the sites after these are padding, which a kernel may skip
    equal_input: bool = dataclasses.field(metadata={"static": True})
    # If each site has a process of its own. `root` then holds only the categories' weights.
    spectra: Float[Array, "groups rows_by_states group"] | None = None
    # Whether `prune_gradient` may work in float32 whatever the precision. That suits an optimiser.
    is_rough: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def soft(self) -> bool:
        return self.tips.ndim == 3


def spectrum_rows(
    exchange: Float[np.ndarray, "*sites states states"],
    frequencies: Float[np.ndarray, "sites states"],
) -> Float[np.ndarray, "sites rows_by_states"]:
    """Return the eigensystems of processes with these symmetric exchangeabilities, at rate 1.

    A site has rows for the roots of its frequencies, their inverses, the eigenvalues, and then each
    eigenvector of the symmetric form of its rate matrix.
    """
    roots, leaving = np.sqrt(frequencies), (frequencies[:, None] @ exchange)[:, 0]
    matrices = roots[:, :, None] * exchange * roots[:, None]
    np.einsum("sii->si", matrices)[:] = -leaving
    values, vectors = np.linalg.eigh(matrices)
    values = np.minimum(values, 0) / (frequencies * leaving).sum(axis=1, keepdims=True)
    values[:, -1] = 0
    return np.hstack([roots, 1 / roots, values, vectors.swapaxes(1, 2).reshape(len(roots), -1)])


def in_site_groups(rows: Rows) -> Rows:
    """Turn `spectrum_rows` into `Sites.spectra`, where sites lie side by side in groups."""
    return rows.reshape(-1, SITE_MULTIPLE, rows.shape[1]).swapaxes(1, 2)


class Spectrum(NamedTuple):
    """P(t) = I + the sum over modes of expm1(decay t) projector.

    Each class of a mixture has projectors of its own, for its run of the categories. A series needs
    the fastest mode first. Where sites have their own spectra, `decay` is the categories' rates.
    """

    decay: Float[Array, "categories modes"]
    projectors: Float[Array, "classes_by_modes states states"]
    series: Float[Array, "terms states states"]  # for short branches: see `short_series`


class Stack(NamedTuple):
    """Blocks of sites of one kind, as a chain scores them. Every leaf has blocks in front."""

    sites: Sites
    spectrum: Spectrum
    # Under +ASC, the first patterns' factors in the chance that a character is variable.
    probes: Float[Array, "blocks probes"]
    part: Int[Array, "blocks"]


Totals = Float[Array, "parts 2"]  # each part's log-likelihood, as in `Likelihood.total`


class QuartetStep(NamedTuple):
    """A proposal on ((a, b), (c, d)), just after the cursor has stepped to its middle branch."""

    # a, b, c, d; the cursor's ends; the two children of the node left behind, then that node
    nodes: Int[Array, "9"]
    lengths: Float[Array, "7"]  # of a, b, c, d, the middle branch, and those children
    cursor: Int[Array, ""]
    current: HalfEdges
    proposed: HalfEdges


class SweepInputs(NamedTuple):
    """What a fused sweep needs of a chain and its move."""

    mate: Int[Array, "half_edges"]
    lengths: Float[Array, "half_edges"]
    cursor: Int[Array, ""]
    totals: Totals
    start: Float[Array, ""]  # the uniform number that places the cursor
    uniforms: Float[Array, "generations width"]
    span: Int[Array, "2"]  # the first generation to make, and the one after the last
    beta: Float[Array, ""]
    steps: Float[Array, "counters"]
    prior: Float[Array, "7"]  # as `LocalPrior.table`
    shares: Float[Array, "settings"]
    constraints: UInt32[Array, "taxa constraints 2"]


class SweepResult(NamedTuple):
    mate: Int[Array, "half_edges"]
    lengths: Float[Array, "half_edges"]
    cursor: Int[Array, ""]
    totals: Totals
    counts: Int[Array, "2 counters"]
    accepted: Bool[Array, "generations"]
    log_ratios: Float[Array, "generations"]


class Rogues(NamedTuple):
    """Subtrees that burn-in has seen in several places.

    Two tips name their common ancestor, and with it a subtree or the branch above it.
    """

    rogues: Int[AnyArray, "rogues 2"]
    shares: Float[AnyArray, "rogues"]  # of the proposals, as a running sum
    places: Int[AnyArray, "rogues places 2"]
    odds: Float[AnyArray, "rogues places"]


class Quadratic(NamedTuple):
    """A log-likelihood near some branch lengths, as a function of their square roots.

    A node stands for the branch above it, and the root's first child for both of the root's.
    """

    centre: Float[AnyArray, "clocks nodes"]
    slope: Float[AnyArray, "clocks nodes"]
    curvature: Float[AnyArray, "clocks nodes nodes"]  # the negative of the Hessian


class DatedInputs(NamedTuple):
    """For a sweep over a time tree. It returns the first eight, and then as `SweepResult` does."""

    children: Int[Array, "joins 2"]
    ages: Float[Array, "nodes"]
    logs: Float[Array, "relaxed_clocks nodes"]
    values: Float[Array, "values"]
    mate: Int[Array, "half_edges"]
    lengths: Float[Array, "clocks half_edges"]
    cursor: Int[Array, ""]
    totals: Totals
    uniforms: Float[Array, "proposals width"]
    span: Int[Array, "3"]  # the first proposal, the one after the last, and the table's first row
    powers: Float[Array, "2"]  # the likelihood's, and that times the characters' weight
    steps: Float[Array, "counters"]
    table: Int[AnyArray, "rows 5"]
    codes: Int[AnyArray, "codes"]  # as native/dated_tree.h lists them
    numbers: Float[AnyArray, "numbers"]  # the share sampled, removal, copies, and the shifts
    epochs: Int[AnyArray, "epochs 3"]
    groups: Int[AnyArray, "groups tips_and_one"]
    centre: Float[AnyArray, "..."]  # the fields of a `Quadratic`, or empty
    slope: Float[AnyArray, "..."]
    curvature: Float[AnyArray, "..."]
    rogues: Int[AnyArray, "rogues 2"]  # the fields of `Rogues`
    shares: Float[AnyArray, "rogues"]
    places: Int[AnyArray, "rogues places 2"]
    odds: Float[AnyArray, "rogues places"]
    age_rows: Float[Array, "ages 9"]
    value_rows: Float[Array, "values 9"]
    sides: Int[Array, "tips clades 2"]
    kinds: Int[Array, "clades"]


class Likelihood(NamedTuple):
    """The total is a whole number and a remainder, so that differences stay exact in float32."""

    total: Float[Array, "2"]
    site_logs: Float[Array, "sites_or_none"]


class Gradient(NamedTuple):
    matrices: Float[Array, "branches categories states states"]
    root: Float[Array, "categories states"]
    invariant: Float[Array, "sites_or_none"]
    tips: Float[Array, "..."]


class Direction(NamedTuple):
    """Transition matrices, and a change in each branch's length along which to differentiate."""

    matrices: Float[Array, "branches categories states states"]
    rate_matrices: Float[Array, "categories states states"]
    steps: Float[Array, "branches"]


class Dense(NamedTuple):
    """A user's own process, in the layout of `prune`. An axis of one site is shared by all."""

    tips: Float[Array, "taxa sites states"]
    matrices: Float[Array, "branches #sites states states"]
    root: Float[Array, "#sites states"]


class Planes(NamedTuple):
    """Characters as bits, a host-side constant. Chunks follow one another as [taxa, states + 2].

    After a tip's states come two planes: it may be applicable, and it may be a gap.
    """

    tips: UInt32[np.ndarray, "rows words"]
    layout: Int[np.ndarray, "chunks 2"]  # states, and whether any character has inapplicable data

    def chunks(self, taxa: int) -> Iterator[tuple[UInt32[np.ndarray, "taxa planes words"], bool]]:
        parts = np.split(self.tips, np.cumsum(taxa * (self.layout[:-1, 0] + 2)))
        for part, gapped in zip(parts, self.layout[:, 1], strict=True):
            yield part.reshape(taxa, -1, CHUNK_WORDS), bool(gapped)


class StepCharacters(NamedTuple):
    tips: Float[AnyArray, "taxa states characters"]  # 0 where a state is allowed, else infinite
    gaps: Bool[AnyArray, "taxa characters"]
    costs: Float[AnyArray, "states states characters"]
    rooted: Bool[AnyArray, "characters"]  # whether the root is a node with a state of its own


class CostBlock(NamedTuple):
    """Dependent characters. A *setting* is a combination of the controllers' states.

    The others, the *leaves*, have step matrices, which count where they apply at both ends.
    """

    settings: Bool[AnyArray, "taxa settings"]  # those that each tip allows
    tips: Float[AnyArray, "taxa states leaves"]  # 0 where a state is allowed, else large
    costs: Float[AnyArray, "states states leaves"]
    applies: Bool[AnyArray, "settings leaves"]
    steps: Float[AnyArray, "settings settings"]  # from an ancestor's to a descendant's
    root: Float[AnyArray, "settings"]
    # The most by which a row's setting costs more than a column's, from any ancestor's.
    margins: Float[AnyArray, "settings settings"]


class Climb(NamedTuple):
    """A phase of a search. Its steps go round the first four arrays at different paces."""

    cuts: Int[Array, "branches"]
    allowances: Float[Array, "branches"]  # by which a step may worsen the score
    offsets: Int[Array, "branches"]  # into the handicaps
    handicaps: Float[Array, "twice_the_half_edges"]
    slack: Float[Array, ""]  # by which the screen may think still worse of a step
    checked: Bool[Array, ""]  # whether a step is then scored exactly
    steps: Int[Array, ""]
    mate: Int[Array, "half_edges"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Screen:
    """Fitch characters for ranking rearrangements. A character weighs the sum of its levels."""

    tips: UInt32[Array, "taxa rows words"]
    states: Int[Array, "chunks"]  # each chunk's number of rows, falling; padding has none
    levels: UInt32[Array, "chunks levels words"]
    values: Float[Array, "levels"]
    most_states: int = dataclasses.field(metadata={"static": True})


def counter_digits(taxa: int) -> int:
    return taxa.bit_length()


class GeneArms(NamedTuple):
    """Gene trees, whose tips stand in one row, so that each clade is a run of places in it.

    A node's arms are its children's clades, in order, and then all the gene's other tips.
    """

    tips: Int[Array, "places"]  # the taxon at each place
    arms: Int[Array, "children 3"]  # its first place, one past its last, and its parent node
    nodes: Int[Array, "nodes 2"]  # its gene, and its number of children
    genes: Int[Array, "genes 2"]  # its first place, and one past its last
