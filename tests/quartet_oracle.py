"""Quartets, by listing every one."""

import itertools

import jaxphylo as jp


def quartets_of(tree):
    """Return the resolved quartets, each as a set of two pairs."""
    everyone = frozenset(tree.taxa)
    return {
        frozenset([frozenset(one), frozenset(other)])
        for side in jp.split_frequencies(tree)
        for one in itertools.combinations(side, 2)
        for other in itertools.combinations(everyone - side, 2)
    }


def shapes(a, b, c, d):
    pairings = (((a, b), (c, d)), ((a, c), (b, d)), ((a, d), (b, c)))
    return [frozenset(map(frozenset, pairing)) for pairing in pairings]


def ragged_newick(random, taxa, least=4, polytomies=0.3):
    """Return a random tree on some of the taxa, rooted or not, with one to four children a node."""
    waiting = random.permutation(taxa)[: random.integers(least, len(taxa) + 1)].tolist()
    while len(waiting) > 1:
        size = random.choice([1, 2, 3, 4], p=[0.1, 0.9 - polytomies, *[polytomies / 2] * 2])
        random.shuffle(waiting)
        waiting[:size] = ["(" + ",".join(waiting[:size]) + ")"]
    return waiting[0] + ";"
