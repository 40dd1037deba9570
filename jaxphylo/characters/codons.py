"""Genetic codes, and DNA read three sites at a time."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxphylo.characters.alphabets import GAP
from jaxphylo.characters.matrix import Matrix, state_flags
from jaxphylo.runtime.arrays import AnyArray, namespace
from jaxphylo.runtime.errors import InputError, listing, shorten, warn

_CODONS = ["".join(bases) for bases in itertools.product("ACGT", repeat=3)]
_STANDARD = "KNKNTTTTRSRSIIMIQHQHPPPPRRRRLLLLEDEDAAAAGGGGVVVV*Y*YSSSS*CWCLFLF"
# NCBI's translation tables, by how each differs from the standard one.
CODES = {
    1: "",
    2: "AGA* AGG* ATAM TGAW",
    3: "ATAM CTAT CTCT CTGT CTTT TGAW",
    4: "TGAW",
    5: "AGAS AGGS ATAM TGAW",
    6: "TAAQ TAGQ",
    9: "AAAN AGAS AGGS TGAW",
    10: "TGAC",
    11: "",
    12: "CTGS",
    13: "AGAG AGGG ATAM TGAW",
    14: "AAAN AGAS AGGS TAAY TGAW",
    15: "TAGQ",
    16: "TAGL",
    21: "AAAN AGAS AGGS ATAM TGAW",
    22: "TAGL TCA*",
    23: "TTA*",
    24: "AGAS AGGK TGAW",
    25: "TGAG",
}
_LEAST_FREQUENCY = 1e-7  # for a codon that is never seen


class Coding(NamedTuple):
    code: int
    counted: str  # how frequencies are counted: "F", "F1X4" or "F3X4"


@functools.cache
def sense_codons(code: int) -> dict[str, str]:
    """Return each one's amino acid, in alphabetical order."""
    table = dict(zip(_CODONS, _STANDARD, strict=True)) | {x[:3]: x[3] for x in CODES[code].split()}
    return {codon: acid for codon, acid in table.items() if acid != "*"}


def bases_of(code: int) -> np.ndarray:
    return np.array([["ACGT".index(base) for base in codon] for codon in sense_codons(code)])


def triplets(data: Matrix, columns: np.ndarray) -> np.ndarray:
    """Return [codons, 3] of the characters."""
    if len(columns) % 3:
        raise InputError(f"{data.source}: {len(columns)} sites are no whole number of codons")
    found = columns.reshape(-1, 3)
    broken = (np.diff(found) != 1).any(axis=1) | (np.diff(data.weights[found]) != 0).any(axis=1)
    if broken.any():
        numbers = listing([str(site + 1) for site in found[broken.argmax()]])
        raise InputError(
            f"{data.source}: sites {numbers} would make a codon, but are not neighbours of one "
            "weight; exclude and weigh whole codons"
        )
    return found


def codon_cells(data: Matrix, sites: np.ndarray, code: int) -> tuple[np.ndarray, np.ndarray]:
    """Return codes [taxa, codons], and the sense codons that each allows."""
    bases = state_flags(data.masks, range(4)) | (data.masks >= np.uint64(GAP))[:, None]
    kinds, codes = np.unique(data.codes[:, sites].reshape(-1, 3), axis=0, return_inverse=True)
    allowed = bases[kinds[:, None], bases_of(code)[None]].all(axis=2)
    codes, is_stop = codes.reshape(len(data.taxa), -1), ~allowed.any(axis=1)
    if (stops := np.argwhere(is_stop[codes])).size:
        places = [f"{shorten(data.taxa[t])} at site {sites[c, 0] + 1}" for t, c in stops]
        if (stops[:, 1] < len(sites) - 1).any():
            raise InputError(
                f"{data.source}: under genetic code {code} there is a stop codon in "
                f"{listing(places, 4)}; check the frame, or give another code, such as +CODON2"
            )
        warn(f"{data.source}: the final stop codon is missing data in {listing(places, 4)}")
    return codes, allowed | is_stop[:, None]


def counted_codons(data: Matrix, columns: np.ndarray, coding: Coding) -> np.ndarray:
    """Return frequencies from the codons that are not ambiguous."""
    sites = triplets(data, columns)
    codes, allowed = codon_cells(data, sites, coding.code)
    weights = np.bincount(
        codes.ravel(), np.tile(data.weights[sites[:, 0]], len(codes)), len(allowed)
    )
    return codon_frequencies(weights * (allowed.sum(axis=1) == 1) @ allowed, coding)


def codon_frequencies(counts: AnyArray, coding: Coding) -> Any:
    """Return frequencies from the counts of the sense codons."""
    xp, bases = namespace(counts), bases_of(coding.code)
    counts = counts + xp.finfo(counts.dtype).tiny
    if coding.counted != "F":
        by_place = (counts[:, None, None] * np.eye(4)[bases]).sum(axis=0)
        by_place = xp.tile(by_place.sum(axis=0), (3, 1)) if coding.counted == "F1X4" else by_place
        by_place = xp.maximum(by_place / by_place.sum(axis=1, keepdims=True), 1e-3)
        counts = by_place[np.arange(3), bases].prod(axis=1)
        return counts / counts.sum()
    shares = xp.maximum(counts / counts.sum(), _LEAST_FREQUENCY)
    return shares / shares.sum()
