"""Summaries and convergence diagnostics of sample files."""
