"""The kernels in plain JAX. They run on any device, and define what the native ones compute."""

from jaxphylo.kernels.portable.chain import face_cursor, new_cache, quartet, revise, whole_tree
from jaxphylo.kernels.portable.likelihood import prune, prune_gradient
from jaxphylo.kernels.portable.parsimony import clade_sums, count_changes, sankoff, total_changes
from jaxphylo.kernels.portable.rearrange import best_reconnections, insertion_costs, postorder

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
