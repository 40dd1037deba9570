"""Whether the ultrafast bootstrap's supports mean what they say, on data with known trees.

It simulates alignments on trees with many short branches, searches each, and counts how often the
clades of each level of support are true. A support is calibrated if that share is no lower.
"""

import sys

import common

common.one_core()

import jax  # noqa: E402
import numpy as np  # noqa: E402

import jaxphylo as jp  # noqa: E402

TAXA, SITES, MEAN_LENGTH = 25, 300, 0.04
LEVELS = np.array([0, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99, 1.01])
supports, truths = [], []
for seed in range(int(sys.argv[1]) if sys.argv[1:] else 100):
    keys = jax.random.split(jax.random.key(seed))
    tree = jp.random_trees(keys[0], [f"t{i}" for i in range(TAXA)], 1, MEAN_LENGTH)[0]
    data = jp.simulate(keys[1], tree, jp.model("K80{3}+G4{0.5}"), SITES)
    found = jp.ml_search(data, jp.model("K80+G4"), seed=seed)
    own = jp.branch_supports(found.tree, data, found.model, ufboot=1000, alrt=0, seed=seed)
    true = jp.split_frequencies(tree)
    supports += own["ufboot"].values()
    truths += [split in true for split in own["ufboot"]]

levels = np.digitize(supports, LEVELS) - 1
print("support\tclades\tmean support\tshare that is true")
for level in np.unique(levels):
    mean, share = (np.mean(np.array(own)[levels == level]) for own in (supports, truths))
    print(f"from {LEVELS[level]:.2f}\t{np.sum(levels == level)}\t{mean:.3f}\t{share:.3f}")
