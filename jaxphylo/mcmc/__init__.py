"""Moves, priors, chains, tempering, diagnostics and evidence."""
