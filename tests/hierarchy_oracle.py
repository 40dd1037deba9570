"""Blocks of dependent characters from their definitions, with every combination of states listed.

A hierarchy is {dependent: (controller, the states that enable it)}, and character 0 is its top.
A combination is a tuple of states, with None where a character is inapplicable.
"""

import itertools

import numpy as np
from helpers import matrix
from parsimony_oracle import edges_of, least_cost
from scipy.linalg import expm

import jaxphylo as jp


def random_block(seed, taxa, characters, most_states=3, flat=False, unknown=0.1):
    """Return a hierarchy, each character's number of states, and rows in which all are shown."""
    random = np.random.default_rng(seed)
    counts, links = random.integers(2, most_states + 1, characters).tolist(), {}
    counts[0] = 2 if flat else counts[0]
    for dependent in range(1, characters):
        controller = 0 if flat else int(random.integers(dependent))
        states = random.permutation(counts[controller])[: random.integers(1, counts[controller])]
        links[dependent] = (controller, {1} if flat else set(states.tolist()))
    rows = []
    for _ in range(taxa):
        row = [int(random.random() < 0.7) if flat else int(random.integers(counts[0]))]
        for dependent, (controller, states) in links.items():
            row.append(
                int(random.integers(counts[dependent])) if row[controller] in states else None
            )
        cells = ["-" if state is None else str(state) for state in row]
        for character in np.flatnonzero(random.random(characters) < unknown):
            cells[character] = "?"
        for dependent, (controller, _) in links.items():
            cells[dependent] = "?" if cells[controller] == "?" else cells[dependent]
        rows.append(cells)
    shown = [
        max([1, *(int(c) for c in column if c.isdigit())]) + 1 for column in zip(*rows, strict=True)
    ]
    return links, shown, rows


def controls(links, offset=0):
    """As `with_hierarchy` takes it."""
    found = {}
    for dependent, (controller, states) in links.items():
        key = (controller + offset, "".join(map(str, sorted(states))))
        found.setdefault(key, []).append(dependent + offset)
    return found


def combinations(links, counts):
    def is_possible(states):
        return states[0] is not None and all(
            (states[d] is not None) == (states[c] in enabling) for d, (c, enabling) in links.items()
        )

    return list(filter(is_possible, itertools.product(*([*range(k), None] for k in counts))))


def fits(combination, cells):
    pairs = zip(combination, cells, strict=True)
    return all(
        cell == "?" or ("-" if state is None else str(state)) in cell for state, cell in pairs
    )


def parsimony(joins, rows, links, counts, alpha=None, ordered=(), merged=(), charge_root=True):
    """X-form, or with `alpha` HSJ. The nodes in `merged` are one with their parents."""
    values = {0: 1.0}
    for dependent, (controller, _) in links.items():
        share = sum(other == controller for other, _ in links.values())
        values[dependent] = 1 if alpha is None else values[controller] * alpha / share

    def cost(above, below):
        total = 0
        for character, (a, b) in enumerate(zip(above, below, strict=True)):
            if a is not None and b is not None:
                total += values[character] * (abs(a - b) if character in ordered else a != b)
            elif b is not None and alpha is None:
                total += character > 0 and charge_root if above is nothing else 1
        return total

    every, nothing = combinations(links, counts), (None,) * len(counts)
    edges, top = edges_of(joins, merged), 2 * len(rows) - 2
    allowed = {node: every for edge in edges for node in edge} | {top + 1: [nothing]}
    allowed |= {tip: [c for c in every if fits(c, row)] for tip, row in enumerate(rows)}
    return least_cost([*edges, (top + 1, top)], allowed, cost)


def embedded_matrix(links, counts, gain=1.0, loss=1.0, ordered=()):
    """Return the rate matrix over `combinations`, and its stationary frequencies."""

    def speed(character, state):
        enabling = set().union(*(states for c, states in links.values() if c == character))
        return 1 if not enabling else gain if state in enabling else loss

    def share(character, state):
        return speed(character, state) / sum(speed(character, s) for s in range(counts[character]))

    every = combinations(links, counts)
    rates = np.zeros((len(every), len(every)))
    for (i, old), (j, new) in itertools.permutations(enumerate(every), 2):
        pairs = list(enumerate(zip(old, new, strict=True)))
        changed = [c for c, (a, b) in pairs if None not in (a, b) and a != b]
        if len(changed) == 1:
            (c,), arrivals = (
                changed,
                [share(d, b) for d, (a, b) in pairs if a is None and b is not None],
            )
            k = counts[c]
            mk = k / (2 * k - 2) * (abs(old[c] - new[c]) == 1) if c in ordered else 1 / (k - 1)
            rates[i, j] = mk * speed(c, new[c]) * np.prod(arrivals)
    rates -= np.diag(rates.sum(axis=1))
    return rates, expm(rates * 200)[0]


def partials(joins, lengths, rates, tips):
    """Return the root's. `tips` are [taxa, ..., combinations]."""
    nodes = list(tips)
    for pair in joins:
        left, right = (nodes[child] @ expm(rates * lengths[child]).T for child in pair)
        nodes.append(left * right)
    return nodes[-1]


def log_likelihood(joins, lengths, rows, links, counts, speeds=(1,), variable=False, **choices):
    rates, frequencies = embedded_matrix(links, counts, **choices)
    seen = np.array([[fits(c, row) for c in combinations(links, counts)] for row in rows], float)
    tips = np.concatenate([seen[:, None], np.tile(np.eye(len(rates)), (len(rows), 1, 1))], axis=1)
    own, *constant = np.mean(
        [partials(joins, lengths, rates * s, tips) @ frequencies for s in speeds], 0
    )
    return np.log(own / (1 - sum(constant) * variable))


def joined(blocks):
    """Return them side by side, as a matrix with its hierarchy."""
    rows = [list(itertools.chain(*cells)) for cells in zip(*(b[2] for b in blocks), strict=True)]
    starts = np.cumsum([0, *(len(block[1]) for block in blocks)]).tolist()
    pairs = zip(blocks, starts, strict=False)
    stated = {k: v for block, at in pairs for k, v in controls(block[0], at).items()}
    return jp.with_hierarchy(matrix(rows), stated)
