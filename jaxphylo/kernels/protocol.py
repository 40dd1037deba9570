"""What a back end provides. The portable one is complete, and defines every result."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, UInt8, UInt32

from jaxphylo.kernels.inputs import (
    Climb,
    CostBlock,
    DatedInputs,
    Dense,
    Direction,
    GeneArms,
    Gradient,
    Likelihood,
    Planes,
    QuartetStep,
    Screen,
    Sites,
    Stack,
    StepCharacters,
    SweepInputs,
    SweepResult,
    Totals,
)
from jaxphylo.runtime.types import PyTree
from jaxphylo.trees.half_edges import HalfEdges

Partials = Any  # a pytree, laid out as the back end likes
FusedSweep = Callable[
    [SweepInputs, PyTree, Sequence[Stack], Partials], tuple[SweepResult, Partials]
]
"""Its second argument is a pytree of what only that move needs."""
FusedAscent = Callable[
    [SweepInputs, Screen, Array, Sequence[Stack], Partials], tuple[SweepResult, Array, Partials]
]
"""It also takes and returns the `Climb.ceilings` of a likelihood search."""
FusedDating = Callable[
    [DatedInputs, Screen, Sequence[Stack], Partials], tuple[Sequence[Array], Partials]
]
FusedClimb = Callable[[Climb, Screen, Planes, Array, Array], Array]
"""It returns the half-edges.

The last three are those of `total_changes`, and each level's weight.
"""


class Backend(Protocol):
    """A module meets this. Each function is pure, handles one tree, and works under `vmap`."""

    KEEPS_PARTIALS: bool
    """Whether partials last from one sweep to the next. If not, `face_cursor` makes its own."""

    def padded_sites(self, count: int) -> int:
        """Return the size to which so many site patterns are padded."""

    # Whole trees

    def prune(self, sites: Sites, children: Array, matrices: Array, per_site: bool) -> Likelihood:
        """Felsenstein's pruning."""

    def prune_gradient(
        self, sites: Sites, children: Array, matrices: Array, rate_matrices: Array, full: bool
    ) -> tuple[Likelihood, Array | Gradient]:
        """Add the derivative by each branch's length, or, if `full`, by all the inputs."""

    def prune_hessian(
        self, sites: Sites, children: Array, along: Direction, per_site: bool
    ) -> Array:
        """Return the derivative, along a direction, of the site logs or else of the gradient."""

    def prune_dense(
        self, children: Array, arrays: Dense, weights: Array | None, wanted: Sequence[bool]
    ) -> tuple[Array, Dense]:
        """Return the site logs, and the `wanted` gradients of their sum under these weights.

        A site is NaN if one of its inputs is negative.
        """

    def prune_sitewise(
        self,
        sites: Sites,
        children: Array,
        times: Float[Array, "branches categories"],
        weights: Float[Array, "categories sites"] | None,
    ) -> tuple[Float[Array, "categories sites"], Array | None]:
        """Return the log-likelihoods in each category, of sites that have their own `spectra`.

        With weights, also return the derivative of their weighted sum by the times.
        """

    def evolve(
        self, children: Array, cumulative: Array, categories: Array, root: Array, keys: Array
    ) -> UInt8[Array, "taxa sites"]:
        """Draw the tips' states from the root's, with a key for each branch.

        `cumulative` holds the running sums of the transition matrices' rows, but for the last.
        """

    def quartet_counts(
        self, genes: GeneArms, groups: UInt8[Array, "taxa sets"], dtype: DTypeLike
    ) -> Float[Array, "genes 3 sets"]:
        """Count the quartets with a taxon from each of A, B, C and D, as each gene resolves them.

        The shapes are AB|CD, AC|BD and AD|BC. The low four bits of `groups` say which groups a
        taxon is in, for a multiple of 16 sets of them. If B is A, the first count alone has a
        meaning: it is twice that of the quartets AA|CD.
        """

    # Chains, which keep one partial for each inner node, facing a cursor on a branch

    def new_partials(
        self, stacks: Sequence[Stack], batch: tuple[int, ...] | None = None, kept: int | None = None
    ) -> Partials:
        """Return room for the partials of a chain, or of a batch. Only the stacks' shapes count.

        A back end that `KEEPS_PARTIALS` keeps those of at most `kept` nodes, and recomputes others.
        With any `batch`, even (), the room may be left as it comes, since no user will see it.
        """

    def forget(self, partials: Partials, changed: Array) -> Partials:
        """Drop what was computed, if the model has `changed`. A changed tree needs no notice."""

    def face_cursor(
        self,
        stacks: Sequence[Stack],
        partials: Partials,
        cursor: Array,
        edges: HalfEdges,
        parts: int,
    ) -> Partials:
        """Make the partials ready for a tour by `quartet`, from this cursor."""

    def quartet(
        self, stacks: Sequence[Stack], partials: Partials, step: QuartetStep, parts: int
    ) -> tuple[Totals, Partials]:
        """Score one step of a tour, with work that does not grow with the tree."""

    def revise(
        self,
        stacks: Sequence[Stack],
        partials: Partials,
        cursor: Array,
        current: HalfEdges,
        proposed: HalfEdges,
        parts: int,
    ) -> tuple[Totals, Partials]:
        """Score any proposed tree. A rejection has nothing to undo."""

    def whole_tree(self, stacks: Sequence[Stack], edges: HalfEdges, parts: int) -> Totals:
        """Score a tree without stored partials."""

    def branch_derivatives(
        self,
        stacks: Sequence[Stack],
        partials: Partials,
        cursor: Array,
        edges: HalfEdges,
        parts: int,
    ) -> tuple[Totals, Float[Array, "parts 2"], Partials]:
        """Add the first and second derivative by the length of the cursor's branch."""

    def fused_sweep(self, name: str) -> FusedSweep | None:
        """Return a kernel that makes many steps of a move in one call, if there is one."""

    def fused_ascent(self) -> FusedAscent | None:
        """Return the like for the steps of a likelihood search."""

    def fused_dating(self) -> FusedDating | None:
        """Return the like for the move of a time tree."""

    # Parsimony and traversal

    def count_changes(self, children: Array, planes: Planes) -> Array:
        """Return each character's steps and regions, in binary."""

    def total_changes(self, children: Array, planes: Planes, masks: np.ndarray) -> Array:
        """Return the steps and extra regions of the characters in each mask."""

    def sankoff(self, children: Array, characters: StepCharacters, collapsed: Array) -> Array:
        """Return each character's least cost within its regions, and its number of regions."""

    def block_cost(self, children: Array, block: CostBlock, collapsed: Array) -> Array:
        """Return the least cost of a hierarchy's block; NaN if that needs more room than it has."""

    def insertion_costs(self, screen: Screen, mate: Array, cut: Array) -> tuple[Array, Array]:
        """Return the cost of regrafting what is beyond `cut` at each half-edge, and its side."""

    def best_reconnections(
        self,
        screen: Screen,
        mate: Array,
        cut: Array,
        handicap: Array,
        limit: Array,
        count: int,
        tbr: bool,
    ) -> tuple[Array, Array]:
        """Rank the other ways to rejoin the two parts of a tree."""

    def fused_climb(self) -> FusedClimb | None:
        """Return a kernel that makes all the steps of a search's phase, if there is one."""

    def postorder(self, mate: Array, root: Array) -> tuple[Int[Array, "joins 2"], Array]:
        """Return the joins of the tree rooted at a half-edge, and each node's half-edge to its
        parent.
        """

    def clade_sums(self, children: Array, tips: UInt32[Array, "taxa width"]) -> Array:
        """Return the sums over the tips below each node."""
