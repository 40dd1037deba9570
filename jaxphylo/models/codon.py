"""Codon models: Goldman & Yang (1994), and Muse & Gaut (1994) without kappa and with it."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxphylo.characters.alphabets import DNA
from jaxphylo.characters.codons import Coding, bases_of, sense_codons
from jaxphylo.models.parameters import Parameter
from jaxphylo.models.substitutions import Substitution

NAMES = {"GY": "GY", "GY94": "GY", "MG": "MG", "MG94": "MG", "MGK": "MGK"}
_OMEGA = Parameter("omega", 1.0, "ratios")
_KAPPA = Parameter("kappa", 2.0, "ratios")


def _process(
    name: str, code: int, frequencies: Array, omega: Array, kappa: Array | float = 1.0
) -> tuple[Array, None]:
    bases, acids = bases_of(code), np.array(list(sense_codons(code).values()))
    apart = np.abs(bases[:, None] - bases[None])
    exchange = ((apart > 0).sum(axis=2) == 1) * jnp.where(apart.sum(axis=2) == 2, kappa, 1)
    exchange *= jnp.where(acids[:, None] != acids[None], omega, 1)
    if name == "GY":
        return exchange, None
    # A change goes by the new base's frequency alone, so those of the two that stay are divided
    # out. No code has a stop among CCx, CxC and xCC, whose frequencies show those of the bases.
    rows = [
        [list(sense_codons(code)).index("CC"[:i] + x + "CC"[i:]) for x in "ACGT"] for i in range(3)
    ]
    by_place = frequencies[np.array(rows)]
    by_place = (by_place / by_place.sum(axis=1, keepdims=True))[np.arange(3), bases]
    return exchange / jnp.where(apart == 0, by_place[None], 1).prod(axis=2), None


@functools.cache
def codon_substitution(name: str, coding: Coding) -> Substitution:
    process = functools.partial(_process, name, coding.code)
    parameters = [_OMEGA] if name == "MG" else [_OMEGA, _KAPPA]
    return Substitution(name, DNA, process, parameters, True, coding=coding)
