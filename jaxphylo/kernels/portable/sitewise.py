"""Sites that each have a process of their own, as under PMSF (Wang et al. 2018)."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def _rows(spectra: Array, states: int) -> Float[Array, "groups rows states group"]:
    return spectra.reshape(len(spectra), -1, states, spectra.shape[-1])


def frequencies(spectra: Array, states: int) -> Float[Array, "states sites"]:
    return (_rows(spectra, states)[:, 0] ** 2).swapaxes(0, 1).reshape(states, -1)


def send(
    spectra: Array, times: Float[Array, "categories"], partial: Array
) -> Float[Array, "categories states sites"]:
    """Return P(t) x by way of the eigenbasis, with no matrix for each site and branch."""
    rows = _rows(spectra, states := partial.shape[1])[None]
    roots, inverse_roots, values, vectors = *(rows[:, :, i] for i in range(3)), rows[:, :, 3:]
    x = partial.reshape(len(partial), states, len(spectra), -1).swapaxes(1, 2)
    modes = (vectors * (x * roots)[:, :, None]).sum(axis=3)
    changed = jnp.expm1(values * times[:, None, None, None]) * modes
    sent = x + (vectors * changed[:, :, :, None]).sum(axis=2) * inverse_roots
    # Unlike `maximum`, this is smooth at a length of 0.
    return jnp.where(sent < 0, 0, sent).swapaxes(1, 2).reshape(len(times), states, -1)
