"""Marginal likelihoods, by bridge sampling and by stepping stones."""
