"""Running R's phangorn on one of our matrices, with gaps as missing."""

from pathlib import Path

import common
import numpy as np

from jaxphylo import Matrix
from jaxphylo.characters.alphabets import GAP
from jaxphylo.characters.matrix import cells, observed_states, state_flags

LOAD = """
suppressMessages(library(phangorn))
cells <- as.matrix(read.table("cells.txt", row.names = 1, colClasses = "character", quote = ""))
contrast <- as.matrix(read.table("contrast.txt"))
dimnames(contrast) <- list(seq_len(nrow(contrast)) - 1, paste0("s", seq_len(ncol(contrast))))
data <- phyDat(cells, type = "USER", contrast = contrast)
"""


def run(folder: Path, data: Matrix, script: str) -> list[float]:
    """Run R code that finds the matrix in `data`, and return the numbers that it prints."""
    table = cells(data)
    masks, codes = np.unique(table, return_inverse=True)
    seen = np.bitwise_or.reduce(observed_states(table))
    states = np.flatnonzero(state_flags(seen, range(62)))
    contrast = state_flags(masks, states) | (masks >= np.uint64(GAP))[:, None]
    np.savetxt(folder / "contrast.txt", contrast, "%d")
    rows = zip(data.taxa, codes.reshape(table.shape).tolist(), strict=True)
    (folder / "cells.txt").write_text("".join(f"{n} {' '.join(map(str, r))}\n" for n, r in rows))
    (folder / "script.R").write_text(LOAD + script)
    return [float(word) for word in common.run(["Rscript", "script.R"], cwd=folder)[1].split()]
