"""Gene trees under the multispecies coalescent, with lengths in coalescent units times a scale."""

import numpy as np

import jaxphylo as jp
from jaxphylo.trees.tree import numbered


def yule_tree(taxa, random, rate=0.5):
    """Its inner branches are 1 / (2 * rate) long on average."""
    waiting, age = [(name, 0.0) for name in numbered(taxa)], 0.0
    while len(waiting) > 1:
        age += random.exponential(1 / rate / len(waiting))
        pair = [waiting.pop(random.integers(len(waiting))) for _ in range(2)]
        waiting.append(("(" + ",".join(f"{text}:{age - own}" for text, own in pair) + ")", age))
    return jp.parse_trees(waiting[0][0] + ";", numbered(taxa))[0]


def gene_trees(species, count, random, scale=1.0):
    """Yield Newick trees, with one individual of each species."""
    joins, lengths = (
        np.asarray(species.children).tolist(),
        np.asarray(species.node_lengths).tolist(),
    )
    ages = [0.0] * len(species.taxa)
    for left, _ in joins:
        ages.append(ages[left] + lengths[left])

    def through(lineages, age, end):
        while (size := len(lineages)) > 1:
            if (age := age + random.exponential(2 / size / (size - 1))) > end:
                break
            pair = [lineages.pop(int(random.random() * left)) for left in (size, size - 1)]
            below = (f"{text}:{max(scale * (age - own), 1e-6):.5g}" for text, own in pair)
            lineages.append((f"({','.join(below)})", age))
        return lineages

    for _ in range(count):
        held = [[(name, 0.0)] for name in species.taxa]
        for node, pair in enumerate(joins, len(held)):
            held.append([own for c in pair for own in through(held[c], ages[c], ages[node])])
        yield through(held[-1], ages[-1], np.inf)[0][0] + ";"
