"""A tree, or a posterior, for each of many loci."""
