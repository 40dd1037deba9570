"""Sample branch lengths on a fixed topology with BlackJAX's NUTS."""

import blackjax
import jax
import jax.numpy as jnp

import jaxphylo as jp

truth = jp.random_trees(jax.random.key(0), list("abcde"), 1)[0]
model, prior = jp.model("JC69"), jp.branch_prior("exp:10")
data = jp.simulate(jax.random.key(1), truth, model, 2000)


def log_density(free: jax.Array) -> jax.Array:
    lengths, log_jacobian = jp.transforms.positive.constrain(free)
    likelihood = jp.log_likelihood(truth.with_lengths(lengths), data, model)
    return likelihood + prior.log_density(lengths) + log_jacobian


def step(state: tuple, key: jax.Array) -> tuple:
    state, _ = nuts.step(key, state)
    return state, jnp.exp(state.position)


warm_up = blackjax.window_adaptation(blackjax.nuts, log_density)
(start, tuned), _ = warm_up.run(jax.random.key(2), jnp.full(7, -2.0), 200)
nuts = blackjax.nuts(log_density, **tuned)
_, lengths = jax.lax.scan(step, start, jax.random.split(jax.random.key(3), 300))
total = lengths.sum(axis=1)
print(f"tree length {total.mean():.3f} +- {total.std():.3f}; truly {truth.lengths.sum():.3f}")
