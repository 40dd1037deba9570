"""What the symbols in a cell mean. A cell is a 64-bit mask: a bit for each state, and the gap."""

import string

DNA, PROTEIN, STANDARD = "dna", "protein", "standard"
KINDS = (DNA, PROTEIN, STANDARD)
MOST_STATES = 62
GAP = 1 << 63
MISSING = (1 << 64) - 1

SEQUENCE_STATES = {DNA: "ACGT", PROTEIN: "ARNDCQEGHILKMFPSTWYV"}
DEFAULT_SYMBOLS = string.digits + string.ascii_uppercase
_AMBIGUITIES = {
    DNA: {"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC", "B": "CGT"}
    | {"D": "AGT", "H": "ACT", "V": "ACG", "N": "ACGT", "X": "ACGT", "U": "T"},
    # Stop codons, selenocysteine and pyrrolysine are no state of any model, so they are unknown.
    PROTEIN: {"B": "DN", "Z": "EQ", "J": "IL"} | dict.fromkeys("X*UO", SEQUENCE_STATES[PROTEIN]),
    STANDARD: {},
}


def symbol_masks(kind: str, symbols: str = DEFAULT_SYMBOLS) -> dict[str, int]:
    """Return the mask of each symbol. Case matters only where `symbols` has both cases."""
    masks = {symbol: 1 << i for i, symbol in enumerate(SEQUENCE_STATES.get(kind, symbols))}
    for symbol, states in _AMBIGUITIES[kind].items():
        masks[symbol] = sum(masks[state] for state in states)
    other_case = {symbol.swapcase(): mask for symbol, mask in masks.items()}
    return {"-": GAP, "?": MISSING} | other_case | masks


def spell(mask: int, states: str) -> str:
    """Return the symbols of a cell, gap first."""
    if mask == MISSING:
        return "?"
    return "-" * (mask >= GAP) + "".join(s for i, s in enumerate(states) if mask >> i & 1)


def braced(symbols: str) -> str:
    """Several symbols stand in braces, so that they read as one cell."""
    return symbols if len(symbols) == 1 else f"{{{symbols}}}"
