"""A matrix as the kernels' arrays: site patterns for likelihoods, and bit planes for parsimony."""
