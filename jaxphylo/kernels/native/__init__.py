"""SIMD kernels for the CPU, behind jax.ffi. Their portable twins say what each computes."""

from jaxphylo.kernels.native.likelihood import (
    face_cursor,
    new_cache,
    prune,
    prune_gradient,
    quartet,
    revise,
    whole_tree,
)
from jaxphylo.kernels.native.parsimony import (
    best_reconnections,
    clade_sums,
    count_changes,
    insertion_costs,
    postorder,
    sankoff,
    total_changes,
)

__all__ = [
    "best_reconnections",
    "clade_sums",
    "count_changes",
    "face_cursor",
    "insertion_costs",
    "new_cache",
    "postorder",
    "prune",
    "prune_gradient",
    "quartet",
    "revise",
    "sankoff",
    "total_changes",
    "whole_tree",
]
