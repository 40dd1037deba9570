"""The largest inputs that the readers accept; docs/files.md repeats them."""

MOST_TAXA = 1_000_000
MOST_CHARACTERS = 100_000_000
MOST_MATRIX_BYTES = 4 << 30
MOST_STATEMENT_BYTES = 256 << 20
MOST_CELL_SPELLINGS = 60_000
