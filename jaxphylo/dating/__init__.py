"""Time trees, their priors and their clocks. Every density here has gradients.

`Dating` chooses among them for `run_mcmc`, `sampler`, `log_posterior` and `evidence`.
docs/dating.md describes the models.
"""

from jaxphylo.dating.choice import Clade, Dating
from jaxphylo.dating.clocks import clock_density, effective_lengths, rate_density
from jaxphylo.dating.ratios import from_ratios, to_ratios
from jaxphylo.dating.starts import random_tree
from jaxphylo.dating.tip_dating import least_squares
from jaxphylo.dating.tree_priors import (
    birth_death,
    coalescent,
    fossilized_birth_death,
    skygrid,
    uniform,
)
from jaxphylo.io.tip_dates import read_tip_dates
from jaxphylo.models.distributions import age_prior, prior
from jaxphylo.trees.time_tree import TimeTree

__all__ = [
    "Clade",
    "Dating",
    "TimeTree",
    "age_prior",
    "birth_death",
    "clock_density",
    "coalescent",
    "effective_lengths",
    "fossilized_birth_death",
    "from_ratios",
    "least_squares",
    "prior",
    "random_tree",
    "rate_density",
    "read_tip_dates",
    "skygrid",
    "to_ratios",
    "uniform",
]
