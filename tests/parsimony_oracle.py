"""Parsimony from its definition, not from the passes. A tree is its list of joins."""

import itertools
import math


def edges_of(joins, merged=()):
    """The nodes in `merged` are one with their parents, which take their children."""
    edges = [(node, child) for node, pair in enumerate(joins, len(joins) + 1) for child in pair]
    for gone in merged:
        above = next(parent for parent, child in edges if child == gone)
        edges = [
            (above if parent == gone else parent, child) for parent, child in edges if child != gone
        ]
    return edges


def least_cost(edges, allowed, cost):
    """The cheapest labelling of a forest, where node v takes one of allowed[v]."""
    below = {node: dict.fromkeys(labels, 0) for node, labels in allowed.items()}
    for parent, child in edges:
        costs = below.pop(child)
        for label in below[parent]:
            below[parent][label] += min(
                (cost(label, s) + c for s, c in costs.items()), default=math.inf
            )
    return sum(min(costs.values(), default=math.inf) for costs in below.values())


def unordered(a, b):
    return a != b


def ordered(a, b):
    return unordered(a, b) if "-" in (a, b) else abs(int(a) - int(b))


def applicable_nodes(joins, cells, merged):
    """Those that are applicable in any most parsimonious labelling of "applicable or not"."""
    allowed = {node: {True, False} for node in range(2 * len(cells) - 1) if node not in merged}
    allowed |= {
        tip: {token != "-" for token in cell} for tip, cell in enumerate(cells) if cell != "?"
    }
    edges = edges_of(joins, merged)
    best = least_cost(edges, allowed, unordered)
    return {
        v
        for v in allowed
        if least_cost(edges, allowed | {v: allowed[v] & {True}}, unordered) == best
    }


def problem(joins, cells, gaps, states, merged):
    """Return the branches that can carry a change, and the states open to each of their nodes."""
    nodes, states = set(range(2 * len(cells) - 1)) - set(merged), set(states)
    if gaps == "inapplicable":
        nodes = applicable_nodes(joins, cells, merged)
    if gaps == "state" and any("-" in cell for cell in cells):
        states.add("-")
    allowed = dict.fromkeys(nodes, states)
    for tip, cell in enumerate(cells):
        if tip in nodes and cell != "?" and not (gaps == "missing" and "-" in cell):
            allowed[tip] = set(cell) & states
    return [edge for edge in edges_of(joins, merged) if set(edge) <= nodes], allowed


def steps_and_extra_regions(joins, cells, gaps, states, cost=unordered, merged=()):
    edges, allowed = problem(joins, cells, gaps, states, merged)
    return least_cost(edges, allowed, cost), max(len(allowed) - len(edges) - 1, 0)


def final_sets(joins, cells, gaps, states, cost=unordered, merged=()):
    """By trying every labelling."""
    edges, allowed = problem(joins, cells, gaps, states, merged)
    labellings = [
        dict(zip(allowed, labels, strict=True)) for labels in itertools.product(*allowed.values())
    ]
    costs = [sum(cost(labels[a], labels[b]) for a, b in edges) for labels in labellings]
    least = min(costs)
    best = [labels for labels, total in zip(labellings, costs, strict=True) if total == least]
    return [
        "".join(sorted({labels.get(v, "-") for labels in best})) for v in range(2 * len(cells) - 1)
    ]
