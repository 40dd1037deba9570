"""MCMC runs, with their burn-in, files and time limits."""
