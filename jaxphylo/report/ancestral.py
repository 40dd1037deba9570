"""Ancestral states as tables and figures."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from jaxphylo.characters.alphabets import braced
from jaxphylo.characters.codons import sense_codons
from jaxphylo.characters.matrix import Matrix, states_of
from jaxphylo.io.newick import format_newick
from jaxphylo.io.spelling import table_row
from jaxphylo.io.tokens import quote, quote_for_newick
from jaxphylo.likelihood.ancestral import ancestral_probabilities
from jaxphylo.models.choice import parts_of
from jaxphylo.models.model import AnyModel, submodels, substitution_of
from jaxphylo.parsimony.ancestral import ancestral_states, changed_branches, spell_set
from jaxphylo.report.drawing import Drawing, Entry, draw_key, draw_tree
from jaxphylo.report.page import COLOURS
from jaxphylo.report.shapes import Figure
from jaxphylo.summaries.ancestral import AncestralPosterior
from jaxphylo.trees.adjacency import AdjacencyList, adjacency_of
from jaxphylo.trees.tree import Tree, merged_nodes

Numbered = Sequence[tuple[int, Tree]]


def _adjacency(tree: Tree) -> AdjacencyList:
    """In an unrooted tree the basal fork is the node below the root."""
    adjacency = adjacency_of(tree)
    if tree.collapsed[-1:].any():
        adjacency.children[adjacency.root - 1] = adjacency.children.pop(adjacency.root)
        adjacency.root -= 1
        del adjacency.lengths[adjacency.root]
    return adjacency


def _nodes(tree: Tree) -> Iterator[tuple[int, str, str]]:
    for node in sorted(_adjacency(tree).preorder()):
        yield node, f"n{node}", tree.taxa[node] if node < len(tree.taxa) else ""


def labelled_newick(tree: Tree) -> str:
    adjacency = _adjacency(tree)
    labels = {node: f"n{node}" for node in adjacency.children}
    return format_newick(adjacency, list(map(quote_for_newick, tree.taxa)), labels=labels) + "\n"


def state_table(trees: Numbered, data: Matrix, gaps: str | None) -> Iterator[str]:
    """A set of several states is in braces, so that a spreadsheet keeps {01} as it is."""

    @functools.cache
    def spelled(character: int, mask: int) -> str:
        return braced(spell_set(data, character, mask))

    yield table_row(
        ["tree", "node", "taxon", *(f"character_{i + 1}" for i in range(data.characters))]
    )
    for number, tree in trees:
        final = ancestral_states(tree, data, gaps).final
        for node, *names in _nodes(tree):
            yield table_row(
                [number, *names, *(spelled(*cell) for cell in enumerate(final[node].tolist()))]
            )


def _with_symbols(
    table: np.ndarray, data: Matrix, model: AnyModel
) -> tuple[np.ndarray, dict[int, list[str]]]:
    """Also return the symbols of each character that counts. Under +ED the first is the gap."""
    used = table.sum(axis=(0, 2)) > 0
    symbols = {c: list(states_of(data, c)[: table.shape[2]]) for c in np.flatnonzero(used).tolist()}
    for part, characters in parts_of(model):
        if coding := substitution_of(part).coding:
            own = [c for c in characters or symbols if c in symbols]
            symbols |= {c: list(sense_codons(coding.code)) for c in own}
    if not any(part.dependence for part in submodels(model)):
        return table, symbols
    rest = np.maximum(1 - table.sum(axis=2, keepdims=True), 0) * used[:, None]
    return np.concatenate([rest, table], axis=2), {c: ["-", *own] for c, own in symbols.items()}


def _rows(
    heading: list[str], nodes: Iterable[tuple[list, np.ndarray]], states: dict[int, list[str]]
) -> Iterator[str]:
    """Each node has its first fields, and its probabilities. Any `heading` comes first."""
    used, symbols = list(states), list(dict.fromkeys(itertools.chain(*states.values())))
    if heading:
        yield table_row([*heading, "character", "state", *(f"p_{s}" for s in symbols)])
    for fields, table in nodes:
        for character, shares in zip(used, table[used].round(6).tolist(), strict=True):
            by_symbol = dict(zip(states[character], shares, strict=False))
            likeliest = max(by_symbol, key=by_symbol.__getitem__)
            yield table_row([*fields, character + 1, likeliest, *map(by_symbol.get, symbols)])


def probability_table(trees: Numbered, data: Matrix, models: list[AnyModel]) -> Iterator[str]:
    for (number, tree), model in zip(trees, models, strict=True):
        found = np.asarray(ancestral_probabilities(tree, data, model))
        table, states = _with_symbols(found, data, model)
        nodes = (([number, *names], table[node]) for node, *names in _nodes(tree))
        yield from _rows(["tree", "node", "taxon"] * (number == trees[0][0]), nodes, states)


def posterior_table(
    found: AncestralPosterior, names: Sequence[str], data: Matrix, model: AnyModel
) -> Iterator[str]:
    table, states = _with_symbols(found.probabilities, data, model)
    clades = (",".join(map(quote, clade)) for clade in found.clades)
    fields = map(list, zip(names, clades, found.support.round(6), strict=True))
    return _rows(["node", "clade", "support"], zip(fields, table, strict=True), states)


def _captioned(caption: Sequence[str], drawings: Sequence[Drawing], width: float) -> str:
    """Put the drawings side by side, with the names after the last, and the caption above."""
    figures = [draw_tree(dataclasses.replace(own, has_names=False), width) for own in drawings[:-1]]
    whole = functools.reduce(Figure.beside, [*figures, draw_tree(drawings[-1], width + 150)])
    return draw_key([[Entry("", "", line)] for line in caption], whole.width).above(whole).svg()


def _title(data: Matrix, character: int) -> str:
    named = zip(states_of(data, character), data.state_labels.get(character, ()), strict=False)
    states = ", ".join(f"{symbol} = {label}" for symbol, label in named)
    label = f": {data.labels[character]}" if data.labels.get(character) else ""
    return f"Character {character + 1}{label}" + f" ({states})" * bool(states)


def parsimony_figures(
    tree: Tree, data: Matrix, gaps: str | None, characters: list[int], passes: bool
) -> Iterator[str]:
    states = ancestral_states(tree, data, gaps)
    # The passes run on a rooted tree, so the figure shows the root that they used.
    adjacency = adjacency_of(dataclasses.replace(tree, collapsed=merged_nodes(tree)))
    nodes = list(adjacency.preorder())
    parents = {child: node for node, below in adjacency.children.items() for child in below}
    for character in characters:
        applicable = states.applicable[:, character]
        regions: dict[int, int] = {}
        count = 0
        for node in (node for node in nodes if applicable[node]):
            regions[node] = regions.get(parents.get(node, -1), count)
            count = max(count, regions[node] + 1)
        colours = {
            node: COLOURS[regions[node] % len(COLOURS)] if node in regions else "#888"
            for node in nodes
        }
        branches = {
            n: colours[n] if applicable[n] and applicable[p] else None for n, p in parents.items()
        }
        changes = changed_branches(tree, states, gaps, character)

        def sets(masks: np.ndarray, character: int = character) -> dict[int, str]:
            return {node: spell_set(data, character, int(masks[node, character])) for node in nodes}

        panels = [
            Drawing(
                adjacency,
                "4. Second uppass: final sets" * passes,
                sets(states.final),
                colours,
                branches,
                changes,
            )
        ]
        caption = [
            _title(data, character),
            f"Regions (colours): {count}. Changes (bars, under ACCTRAN): {len(changes)}. "
            "Dashed: inapplicable.",
        ]
        if passes:
            first = {n: ("", "A", "-", "-A")[states.first_down[n, character]] for n in nodes}
            panels[:0] = [
                Drawing(adjacency, "1. First downpass (A: applicable)", first),
                Drawing(
                    adjacency,
                    "2. First uppass",
                    {n: "-A"[int(applicable[n])] for n in nodes},
                    colours,
                    branches,
                ),
                Drawing(
                    adjacency, "3. Second downpass", sets(states.second_down), colours, branches
                ),
            ]
        yield _captioned(caption, panels, 280 if passes else 520)


def _state_figures(
    adjacency: AdjacencyList,
    rows: Mapping[int, int],
    found: np.ndarray,
    data: Matrix,
    model: AnyModel,
    characters: list[int],
) -> Iterator[str]:
    """`rows` says where each node's probabilities are among those `found`."""
    table, states = _with_symbols(found, data, model)
    for character in characters:
        shares = {
            n: table[row, character] for n, row in rows.items() if table[row, character].any()
        }
        best = {node: int(own.argmax()) for node, own in shares.items()}
        texts = {n: f"{states[character][s]}: {shares[n][s]:.0%}" for n, s in best.items()}
        texts |= {tip: data.cell(tip, character) for tip in range(len(data.taxa))}
        colours = {node: COLOURS[state % len(COLOURS)] for node, state in best.items()}
        caption = [
            _title(data, character),
            "Each node's likeliest state, and its probability.",
        ]
        yield _captioned(caption, [Drawing(adjacency, "", texts, colours, colours)], 620)


def probability_figures(
    tree: Tree, data: Matrix, model: AnyModel, characters: list[int]
) -> Iterator[str]:
    adjacency, found = _adjacency(tree), np.asarray(ancestral_probabilities(tree, data, model))
    rows = {node: node for node in adjacency.preorder()}
    return _state_figures(adjacency, rows, found, data, model, characters)


def posterior_figures(
    consensus: AdjacencyList,
    nodes: Sequence[int],
    found: AncestralPosterior,
    data: Matrix,
    model: AnyModel,
    characters: list[int],
) -> Iterator[str]:
    rows = {node: row for row, node in enumerate(nodes)}
    return _state_figures(consensus, rows, found.probabilities, data, model, characters)
