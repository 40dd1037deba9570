"""The parsimony criterion: scores, ancestral states, search."""
