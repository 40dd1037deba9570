"""TNT's tread command: trees with blanks for commas, and '*' between them."""

import re
from collections.abc import Iterator

from jaxphylo.io.newick import Parsed
from jaxphylo.io.tokens import Tokens

TREAD = re.compile(r"(?im)(?:^|;)[ \t]*+tread(?=[\s'(])\s*+(?:'[^']*+')?")
_WORD = re.compile(r"[=/][^\s()*;]*|[^\s()*;,=]+|[()*;]")


def parse_tread(tokens: Tokens) -> Iterator[tuple[Parsed, int]]:
    """Yield the trees of every tread command, each with its line."""
    for command in TREAD.finditer(tokens.text):
        tree, above, line = Parsed(), list[int](), 0
        for match in _WORD.finditer(tokens.text, command.end()):
            word = match[0]
            if word[0] in "=/" or (word == "*" and not above):  # tags are no part of the tree
                continue
            if word == ";" and not above:
                break
            if word == "(":
                line = line if above else tokens.line(match.start())
                tree.open(above)
            elif not above or word in "*;" or (word == ")" and not tree.children[above[-1]]):
                raise tokens.error(f"the brackets do not balance at {word[:40]!r}", match.start())
            elif word != ")":
                tree.add_tip(above[-1], word, word)
            elif above.pop() == -1:
                yield tree, line
                tree = Parsed()
        if above:
            raise tokens.error("the last tree is cut off", len(tokens.text))
