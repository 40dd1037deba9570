"""Reading a file of trees in batches, in bounded memory."""

import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jaxphylo.io import scanner, tree_lines
from jaxphylo.io.formats import TREE_FORMATS, find_format
from jaxphylo.io.newick import Parsed, parse_newick
from jaxphylo.io.source import decode, read_text
from jaxphylo.io.statements import Statements
from jaxphylo.io.tnt_trees import TREAD, parse_tread
from jaxphylo.io.tokens import LIST_WORD, Tokens, whole_number
from jaxphylo.io.tree_headings import clock_rate_of, state_of, weight_of
from jaxphylo.runtime.errors import (
    InputError,
    OtherTaxaError,
    error_at,
    listing,
    option,
    shorten,
    warn,
)
from jaxphylo.runtime.resources import usable_cores
from jaxphylo.trees.adjacency import tree_of
from jaxphylo.trees.names import NameIndex, is_plain_match, name_key
from jaxphylo.trees.tree import Tree, topologies

_NEXT_LINE = re.compile(rb";[ \t]*\n")
_TREE_DEFINITION = re.compile(r"=\s*(?:\[[^\]]*\]\s*)*\(")
_NUMBER = re.compile(r"[-\d./eE]+")  # such as a support
_PAML_MARK = re.compile(r"\s*[#$]\d+$")
_AS_NEWICK = {"PAML trees": tree_lines.from_paml, "labelled Newick": tree_lines.from_labelled}
_LEAST_BYTES_FOR_A_THREAD = 1 << 18


class TreeStream:
    """Yields batches of NumPy arrays. Trees before a bad one are yielded before it is reported.

    `lengths` is "keep", "require", "ignore", or "signed" to keep negative ones too. With
    `on_other_taxa`, the names of a tree whose taxa differ are passed to it, and the tree is left
    out. With `prune`, tips that are not among `taxa` are cut off. With `headings`, each tree's
    state, weight and clock rate are added to `states`, `weights` and `rates` before it is yielded.

    A tree that `may_lack` some of the taxa comes alone, on those that it has.

    A named node with one child is a sampled ancestor if its name is known as a taxon's, or if the
    trees `are_samples`. It becomes a tip on a branch of length 0.
    """

    def __init__(
        self,
        blocks: Iterator[bytes],
        source: str,
        taxa: Sequence[str] | None = None,
        lengths: str = "keep",
        on_other_taxa: Callable[[list[str]], None] | None = None,
        prune: bool = False,
        headings: bool = False,
        are_samples: bool = False,
        may_lack: bool = False,
    ) -> None:
        self.may_lack = may_lack
        self.lack: OtherTaxaError | None = None  # what would have been said of the first such tree
        self.prune, self.headings, self.are_samples = prune, headings, are_samples
        self.fits_matrix = taxa is not None and not are_samples
        self.rates: list[float] = []
        self.states: list[int] = []
        self.weights: list[float] = []
        self.blocks, self.source, self.lengths = blocks, source, lengths
        self.on_other_taxa = on_other_taxa
        self.index = None if taxa is None else NameIndex(tuple(taxa))
        self.count, self.format = 0, ""
        self._listed: list[str] = []  # a TAXA block's names
        self._translation: dict[str, str] = {}
        self._spellings: dict[bytes, int] = {}
        self._scanner: scanner.Scanner | None = None

    def __iter__(self) -> Iterator[Tree]:
        first = next(self.blocks, b"")
        blocks: Iterator[bytes] = itertools.chain([first], self.blocks)
        self.format = find_format(decode(first), self.source)
        self.are_samples |= b"[&index=" in first[: 1 << 16]  # as RevBayes numbers its nodes
        if self.format in ("Newick", "NEXUS", *_AS_NEWICK):
            blocks = _AS_NEWICK.get(self.format, lambda b, _: b)(blocks, self.source)
            with ThreadPoolExecutor(usable_cores()) as pool:
                yield from self._statements(Statements(blocks, self.source), pool)
        elif self.format.startswith("TNT"):
            text = read_text(blocks, self.source)
            for parsed, line in (
                parse_tread(Tokens(text, self.source)) if TREAD.search(text) else ()
            ):
                yield from self._finish(parsed, line)
        if not self.count:
            is_matrix = self.format not in (*TREE_FORMATS, "NEXUS", "TNT")
            kind = f"; it looks like a matrix ({self.format})" * is_matrix
            raise InputError(f"{self.source} holds no trees{kind}")

    def _statements(self, text: Statements, pool: ThreadPoolExecutor) -> Iterator[Tree]:
        nexus, block = self.format == "NEXUS", ""
        whole = True
        while whole:
            if self._scanner and (block == "trees" or not nexus):
                yield from self._scan(self._scanner, text, pool)
                if text.buffer.find(b";", text.position) < 0 and text.refill():
                    continue  # the block ended within a tree, which the scanner can yet read
            raw, line, whole = text.take()
            tokens = Tokens(decode(raw, self.source), self.source, line)
            if not whole and self._is_cut_off(tokens, nexus):
                return
            if not nexus:
                if not tokens.accept(";"):
                    yield from self._parse(tokens)
                continue
            command = tokens.take()
            while not block and not command.means("begin", ";") and tokens.peek():
                if command.means("tree") and self.count:
                    warn(f"{self.source}, line {tokens.line()}: trees follow END, and are read too")
                    block = "trees"
                else:
                    command = tokens.take()
            if command.means("begin"):
                block = tokens.take().text.lower()
                if block == "trees":
                    self._translation, self._spellings, self._scanner = {}, {}, None
                elif block != "taxa":
                    text.skip_block()
                    block = ""
            elif command.means("end", "endblock"):
                block = ""
            elif command.means("taxlabels"):
                self._listed = [word.text for word in tokens.until_semicolon(LIST_WORD)]
            elif command.means("translate"):
                self._translate(tokens)
            elif command.means("tree", "utree"):
                while tokens.peek() and not tokens.take().means("="):
                    pass
                yield from self._parse(tokens)
            elif block == "trees" and (
                found := _TREE_DEFINITION.search(tokens.text, command.start)
            ):
                warn(
                    f"{self.source}, line {tokens.line()}: {shorten(command.text)} is taken for "
                    "the stub of a broken line, and the tree after it is read"
                )
                tokens.position = found.start() + 1
                yield from self._parse(tokens)

    def _is_cut_off(self, tokens: Tokens, nexus: bool) -> bool:
        """Whether to stop at the text after the last ';'. A run still going may end mid-tree."""
        try:
            if not tokens.peek():
                return True
        except InputError:
            if not self.count:
                raise
        rest = tokens.text[tokens.position :]
        if nexus and rest.strip().lower() in ("end", "endblock"):
            return True
        unfinished = nexus or rest.count("(") > rest.count(")")
        if self.count and unfinished and "\n" not in (rest.rstrip() if nexus else rest):
            warn(f"{self.source}, line {tokens.line()}: the last line is cut off, and is left out")
            return True
        return False

    def _translate(self, tokens: Tokens) -> None:
        while not tokens.accept(";"):
            key, words = tokens.take(LIST_WORD), []
            while tokens.peek() not in ",;":
                words.append(tokens.take(LIST_WORD).text)
            if not words or key.text in self._translation:
                raise tokens.error(f"TRANSLATE needs one name for {shorten(key.text)}", key.start)
            self._translation[key.text] = " ".join(words)
            tokens.accept(",")

    def _scan(
        self, native: scanner.Scanner, text: Statements, pool: ThreadPoolExecutor
    ) -> Iterator[Tree]:
        """Scan pieces of the buffer side by side. A piece counts if the one before reached it."""
        start, end = text.position, len(text.buffer)
        pieces = max(1, min(usable_cores(), (end - start) // _LEAST_BYTES_FOR_A_THREAD))
        guesses = (start + (end - start) * i // pieces for i in range(1, pieces))
        breaks = (_NEXT_LINE.search(text.buffer, guess) for guess in guesses)
        edges = [start, *sorted({found.start() + 1 for found in breaks if found}), end]

        def scan(span: tuple[int, int]) -> tuple[Tree, np.ndarray]:
            return native.scan(text.buffer, *span, self.lengths != "ignore")

        # One tree first, so that a file which the scanner cannot read costs no threads.
        following = _NEXT_LINE.search(text.buffer, start, edges[1])
        edges[1:1] = [following.start() + 1] if following else []
        spans = list(itertools.pairwise(edges))

        def results() -> Iterator[tuple[Tree, np.ndarray]]:
            yield scan(spans[0])
            yield from pool.map(scan, spans[1:]) if pieces > 1 else map(scan, spans[1:])

        for (_, stop), (trees, places) in zip(spans, results(), strict=True):
            # A tree that is refused is left for the parser, which says why.
            good = int(np.argmax(np.append(self._refused(trees), True)))
            if good:
                self.count += good
                if self.headings:
                    starts = [text.position, *places[: good - 1, 1].tolist()]
                    for start, end in zip(starts, places[:good, 1].tolist(), strict=True):
                        self._note(text.buffer[start : text.buffer.find(b"(", start, end)])
                text.position = int(places[good - 1, 1])
                yield trees[:good]
            if text.position != stop:
                return

    def _note(self, heading: bytes) -> None:
        self.states.append(state_of(heading))
        self.weights.append(weight_of(heading))
        self.rates.append(clock_rate_of(heading))
        if math.isnan(self.weights[-1]):
            raise InputError(f"{self.source}: the weight of tree {len(self.weights)} is no number")

    def _refused(self, trees: Tree) -> np.ndarray:
        refused = np.zeros(len(trees), bool)
        if self.lengths == "require":
            refused |= np.isnan(trees.lengths).any(axis=1)
        return refused

    def _parse(self, tokens: Tokens) -> Iterator[Tree]:
        try:
            tokens.peek()
            line, heading = tokens.line(), tokens.text[: tokens.position]
            parsed = parse_newick(tokens)
        except InputError as error:
            place, cause = str(error)[len(self.source) :].split(": ", 1)
            raise InputError(f"{self.source}{place}: tree {self.count + 1}: {cause}") from None
        yield from self._finish(parsed, line, heading)

    def _names(self, labels: list[str]) -> list[str]:
        names = [self._translation.get(label, label) for label in labels]
        known = self._listed or (self.index.taxa if self.index else ())
        numbers = [whole_number(name) for name in names]
        if None in numbers or self.format.endswith("Newick") or set(names) <= set(known):
            return names
        first = 0 if self.format.startswith("TNT") else 1
        return [
            known[n - first] if n is not None and first <= n < len(known) + first else name
            for n, name in zip(numbers, names, strict=True)
        ]

    def _first_taxa(self, names: list[str]) -> tuple[str, ...]:
        """With no taxa given, their order is the file's."""
        for listed in (list(self._translation.values()), self._listed):
            if sorted(map(name_key, listed)) == sorted(map(name_key, names)):
                return tuple(listed)
        if self.format.startswith("TNT") and all(whole_number(n) is not None for n in names):
            return tuple(sorted(names, key=int))
        return tuple(names)

    def _add_ancestors(self, parsed: Parsed) -> None:
        for node, (label, spelling) in parsed.named_stems.items():
            name, is_number = self._translation.get(label, label), bool(_NUMBER.fullmatch(label))
            if label in parsed.labels:
                continue
            if (
                label in self._translation
                or name in self._listed
                or (
                    self.index.find(name) is not None
                    if self.index
                    else self.are_samples and not is_number
                )
            ):
                parsed.lengths[parsed.add_tip(node, label, spelling)] = 0.0
            elif not (self.index or is_number):
                warn(
                    f"{self.source}: the names of nodes with one child are dropped; to keep them "
                    "as sampled ancestors, give the taxa, or read the file as samples"
                )

    def _finish(self, parsed: Parsed, line: int, heading: str = "") -> Iterator[Tree]:
        self.count += 1

        def refuse(cause: str) -> InputError:
            return error_at(self.source, line, f"tree {self.count}: {cause}")

        self._add_ancestors(parsed)
        names = self._names(parsed.labels)
        if len(names) < 2:
            raise refuse("a tree needs at least two taxa")
        self.index = index = self.index or NameIndex(self._first_taxa(names))
        found = [index.find(name) for name in names]
        if None in found:
            unmarked = (index.find(_PAML_MARK.sub("", name)) for name in names)
            found = [
                other if tip is None else tip for tip, other in zip(found, unmarked, strict=True)
            ]
        if self.prune and None in found and len(set(found) - {None}) > 1:
            others = [name for name, tip in zip(names, found, strict=True) if tip is None]
            warn(f"{self.source}: pruned from the trees: {listing(sorted(map(shorten, others)))}")
            parsed.prune(i for i, tip in enumerate(found) if tip is None)
            names = [name for name, tip in zip(names, found, strict=True) if tip is not None]
            found = [tip for tip in found if tip is not None]
        if self.count == 1:
            self._say_matches(names, found)
        tips: dict[int, None] = {}
        for name, tip in zip(names, found, strict=True):
            if tip in tips:
                raise refuse(f"duplicate taxon name {shorten(name)}")
            if tip is not None:
                tips[tip] = None
        if not len(tips) == len(names) == len(index.taxa):
            if self.on_other_taxa:
                self.on_other_taxa(names)
                return
            unknown = [name for name, tip in zip(names, found, strict=True) if tip is None]
            hint = f"; {option('--drop-taxa')} takes them out of the matrix"
            hint *= self.fits_matrix and not unknown
            cause = f"its taxa are not those expected: {index.mismatch(unknown, tips)}{hint}"
            self.lack = self.lack or OtherTaxaError(str(refuse(cause)))
            if unknown or not self.may_lack:
                raise OtherTaxaError(str(refuse(cause)))

        own = sorted(tips)
        places = np.searchsorted(own, list(tips)).tolist()
        tree = tree_of(parsed.adjacency(places, tuple(index.taxa[tip] for tip in own)))
        if self.lengths == "ignore":
            tree = topologies(np.asarray(tree.children), np.asarray(tree.collapsed), tree.taxa)
        elif (least := min(parsed.lengths.values(), default=0)) < 0:
            if self.lengths != "signed":
                raise refuse(f"negative branch length {least} (fit can estimate others)")
            warn(f"{self.source} has negative branch lengths")
        if self._refused(tree)[0]:
            raise refuse("a likelihood needs a length on every branch (fit can estimate them)")
        self._learn(parsed, list(tips), tuple(index.taxa))
        if self.headings:
            self._note(heading.encode())
        yield tree

    def _say_matches(self, names: list[str], found: list[int | None]) -> None:
        taxa = self.index.taxa if self.index else ()
        pairs = (
            (name, taxa[tip]) for name, tip in zip(names, found, strict=True) if tip is not None
        )
        if guessed := [
            f"{shorten(a)} for {shorten(b)}" for a, b in pairs if not is_plain_match(a, b)
        ]:
            warn(f"{self.source}: names are taken as rewritten ones: {listing(guessed)}")

    def _learn(self, parsed: Parsed, tips: list[int], taxa: tuple[str, ...]) -> None:
        """Teach the scanner how this tree spelled the taxa."""
        known = len(self._spellings)
        if not scanner.is_enabled() or known > 8 * len(taxa):
            return
        for spelling, tip in zip(parsed.spellings, tips, strict=True):
            self._spellings[spelling.encode()] = tip
        if len(self._spellings) > known:
            self._scanner = scanner.Scanner(self._spellings, taxa, self.format == "NEXUS")
