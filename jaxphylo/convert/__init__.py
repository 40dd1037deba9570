"""To and from DendroPy, Biopython, pandas and ArviZ. Each is loaded only when it is used."""

from jaxphylo.convert.phylo import from_biopython, from_dendropy, to_biopython, to_dendropy
from jaxphylo.convert.tables import from_arviz, from_pandas, to_arviz, to_pandas

__all__ = [
    "from_arviz",
    "from_biopython",
    "from_dendropy",
    "from_pandas",
    "to_arviz",
    "to_biopython",
    "to_dendropy",
    "to_pandas",
]
