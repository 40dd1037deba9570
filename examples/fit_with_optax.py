"""Fit branch lengths and a model with any optax optimiser."""

import jax
import jax.numpy as jnp
import optax

import jaxphylo as jp

truth = jp.random_trees(jax.random.key(0), list("abcdef"), 1)[0]
data = jp.simulate(jax.random.key(1), truth, jp.model("K80{4}"), 3000)
model = jp.model("K80", data)


def loss(free: dict[str, jax.Array]) -> jax.Array:
    fitted, _ = jp.transforms.constrain(model, free["model"])
    return -jp.log_likelihood(truth.with_lengths(jnp.exp(free["lengths"])), data, fitted)


def step(state: tuple, _: None) -> tuple[tuple, None]:
    free, memory = state
    updates, memory = optimiser.update(jax.grad(loss)(free), memory)
    return (optax.apply_updates(free, updates), memory), None


optimiser = optax.adam(0.05)
start = {"lengths": jnp.full(9, -2.0), "model": jp.transforms.unconstrain(model)}
(free, _), _ = jax.lax.scan(step, (start, optimiser.init(start)), length=300)
kappa = jp.transforms.constrain(model, free["model"])[0].rates[0]
print(f"kappa {kappa:.2f}; it was simulated at 4")
