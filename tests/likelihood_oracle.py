"""Likelihoods from the textbook formulas, in NumPy and SciPy."""

import itertools

import numpy as np
from scipy import linalg, special, stats

from jaxphylo.trees.tree import node_lengths


def reversible(exchange, frequencies):
    """`exchange` is the upper triangle, row by row."""
    matrix = np.zeros((len(frequencies),) * 2)
    matrix[np.triu_indices(len(frequencies), 1)] = exchange
    matrix = (matrix + matrix.T) * frequencies
    matrix -= np.diag(matrix.sum(axis=1))
    return matrix / -(np.diag(matrix) @ frequencies)


def gamma_means(shape, categories):
    edges = stats.gamma.ppf(np.linspace(0, 1, categories + 1), shape, scale=1 / shape)
    return np.diff(stats.gamma.cdf(edges, shape + 1, scale=1 / shape)) * categories


def tips_of(data, states):
    spelled = [[data.cell(t, c) for c in range(data.characters)] for t in range(len(data.taxa))]
    return np.array(
        [[[s in cell or cell[0] in "?-" for s in states] for cell in row] for row in spelled], float
    )


def site_logs(tree, tips, matrix, frequencies, rates=(1,), invariable=0):
    lengths, terms = np.asarray(node_lengths(tree), float), []
    for rate in rates:
        partials, logs = list(tips), 0
        for pair in np.asarray(tree.children):
            left, right = (
                partials[v] @ linalg.expm(matrix * lengths[v] * rate / (1 - invariable)).T
                for v in pair
            )
            scale = (left * right).max(axis=1)
            partials.append(left * right / scale[:, None])
            logs = logs + np.log(scale)
        terms.append(logs + np.log(partials[-1] @ frequencies * (1 - invariable) / len(rates)))
    with np.errstate(divide="ignore"):
        terms.append(np.log(invariable * tips.prod(axis=0) @ frequencies))
    return special.logsumexp(terms, axis=0)


def integrate(trees, rows, prior_rate):
    """Return each topology's exact JC69 likelihood under exponential branch lengths, and its mean
    sum of x = exp(-4t/3). The likelihood is a polynomial in each x, so Gauss's rule has no error.
    """
    power = 0.75 * prior_rate - 1
    nodes, weights = special.roots_jacobi(len(rows[0]) // 2 + 1, 0, power)
    branches = 2 * len(rows) - 3
    grid = np.meshgrid(*[(nodes + 1) / 2] * branches, indexing="ij", sparse=True)
    mass = np.prod(list(itertools.product(weights / weights.sum(), repeat=branches)), axis=1)
    results = []
    for joins in np.asarray(trees.children):
        likelihood = 1
        for site in zip(*rows, strict=True):
            partials = [np.eye(4)["ACGT".index(base)] for base in site]
            for pair in joins:
                xs = [grid[v][..., None] if v < branches else 1 for v in pair]
                left, right = (
                    x * partials[v] + (1 - x) * partials[v].mean(axis=-1, keepdims=True)
                    for x, v in zip(xs, pair, strict=True)
                )
                partials.append(left * right)
            likelihood = likelihood * partials[-1].mean(axis=-1)
        total = mass @ likelihood.ravel()
        results.append((total, mass @ (likelihood * sum(grid)).ravel() / total))
    return np.array(results).T
