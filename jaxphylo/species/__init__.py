"""Species trees from gene trees, and the concordance of genes and sites with a tree."""
