"""Phylogenetics on JAX. The names below are the whole public interface; each loads on first use."""

import importlib
from typing import Any

__version__ = "0.1.0"

_PUBLIC = {
    "runtime.errors": ("InputError", "InputWarning"),
    "characters.matrix": ("Matrix",),
    "characters.coding": ("coding_advice", "recode_additive"),
    "characters.inference": ("with_hierarchy",),
    "trees.tree": ("Tree",),
    "trees.random": ("random_trees",),
    "trees.consensus": ("consensus", "split_frequencies"),
    "trees.distances": ("quartet_distances", "robinson_foulds"),
    "io.matrices": ("read_matrix", "write_matrix"),
    "io.trees": ("iter_trees", "parse_trees", "read_trees", "write_trees"),
    "models.model": ("Model", "PartitionedModel"),
    "likelihood.choose": ("model",),
    "models.spelling": ("custom_model",),
    "models.parameters": ("Parameter",),
    "models.substitutions": ("Substitution",),
    "likelihood.prepared": ("prepare",),
    "likelihood.score": ("log_likelihood", "site_log_likelihoods"),
    "likelihood.ancestral": ("ancestral_probabilities",),
    "likelihood.fit": ("fit",),
    "likelihood.simulate": ("simulate",),
    "parsimony.score": ("parsimony_details", "parsimony_score"),
    "parsimony.ancestral": ("ancestral_states",),
    "parsimony.smooth": ("smooth_parsimony",),
    "parsimony.search": ("search",),
    "parsimony.support": ("bremer_support", "resample"),
    "trees.rogues": ("rogue_taxa",),
    "models.priors": ("branch_prior",),
    "mcmc.sampler": ("sampler",),
    "mcmc.ladder": ("adapted", "tempered"),
    "mcmc.target": ("log_posterior",),
    "analysis.run": ("run_mcmc",),
    "mrbayes.running": ("run_mrbayes",),
    "analysis.ml.search": ("ml_search",),
    "analysis.ml.supports": ("branch_supports",),
    "analysis.ml.tree_tests": ("tree_tests",),
    "analysis.ml.model_choice": ("choose_model",),
    "analysis.evidence": ("evidence",),
    "analysis.summary": ("read_samples",),
}
_MODULES = {"dating": "dating", "moves": "mcmc.moves", "transforms": "models.transforms"}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = sorted([*_HOMES, *_MODULES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"jaxphylo.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxphylo.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxphylo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
