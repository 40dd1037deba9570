"""Train a small network, through the likelihood, to predict each site's rate from its features."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxphylo as jp

RATES = jnp.array([0.2, 1.0, 3.0])
tree, model = jp.random_trees(jax.random.key(0), list("abcdefgh"), 1)[0], jp.model("JC69")
# Three kinds of site, such as codon positions, evolve at the three rates.
parts = [
    jp.simulate(jax.random.key(i), tree.with_lengths(rate * tree.lengths), model, 300)
    for i, rate in enumerate(RATES)
]
data = jp.simulate(jax.random.key(3), tree, model, 900)
data = dataclasses.replace(data, codes=np.hstack([part.codes for part in parts]))
features = jax.nn.one_hot(jnp.arange(900) // 300, 3)


def rate_chances(layers: list[jax.Array]) -> jax.Array:
    """Return each site's log probability of each of RATES."""
    return jax.nn.log_softmax(jnp.tanh(features @ layers[0]) @ layers[1])


def loss(free: tuple[list[jax.Array], jax.Array]) -> jax.Array:
    layers, log_lengths = free

    def sites_at(rate: jax.Array) -> jax.Array:
        return jp.site_log_likelihoods(tree.with_lengths(rate * jnp.exp(log_lengths)), data, model)

    return -jax.nn.logsumexp(rate_chances(layers) + jax.vmap(sites_at)(RATES).T, axis=1).sum()


def step(state: tuple, _: None) -> tuple[tuple, None]:
    free, memory = state
    updates, memory = optimiser.update(jax.grad(loss)(free), memory)
    return (optax.apply_updates(free, updates), memory), None


optimiser, noise = optax.adam(0.05), 0.1 * jax.random.normal(jax.random.key(4), (2, 3, 8))
start = ([noise[0], noise[1].T], jnp.full(13, -2.3))
((layers, _), _), _ = jax.lax.scan(step, (start, optimiser.init(start)), length=200)
predicted = (jnp.exp(rate_chances(layers)) @ RATES)[::300]
print(f"predicted rates {predicted.round(2)}; they were simulated at {RATES}")
