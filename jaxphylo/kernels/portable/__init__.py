"""The kernels in plain JAX. They run on any device, and define what the native ones compute."""

from jaxphylo.kernels.portable.block_cost import block_cost
from jaxphylo.kernels.portable.chain import (
    KEEPS_PARTIALS,
    branch_derivatives,
    face_cursor,
    forget,
    fused_ascent,
    fused_dating,
    fused_sweep,
    new_partials,
    quartet,
    revise,
    whole_tree,
)
from jaxphylo.kernels.portable.dense import prune_dense
from jaxphylo.kernels.portable.likelihood import (
    padded_sites,
    prune,
    prune_gradient,
    prune_hessian,
    prune_sitewise,
)
from jaxphylo.kernels.portable.parsimony import clade_sums, count_changes, sankoff, total_changes
from jaxphylo.kernels.portable.quartets import quartet_counts
from jaxphylo.kernels.portable.rearrange import (
    best_reconnections,
    fused_climb,
    insertion_costs,
    postorder,
)
from jaxphylo.kernels.portable.simulation import evolve

__all__ = [
    "KEEPS_PARTIALS",
    "best_reconnections",
    "block_cost",
    "branch_derivatives",
    "clade_sums",
    "count_changes",
    "evolve",
    "face_cursor",
    "forget",
    "fused_ascent",
    "fused_climb",
    "fused_dating",
    "fused_sweep",
    "insertion_costs",
    "new_partials",
    "padded_sites",
    "postorder",
    "prune",
    "prune_dense",
    "prune_gradient",
    "prune_hessian",
    "prune_sitewise",
    "quartet",
    "quartet_counts",
    "revise",
    "sankoff",
    "total_changes",
    "whole_tree",
]
