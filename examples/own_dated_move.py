"""Add a move for time trees, and check that it keeps the coalescent's prior."""

import jax
import jax.numpy as jnp

import jaxphylo as jp
from jaxphylo.dating import Dating, TimeTree


def scale_ages(key: jax.Array, tree: TimeTree, tuning: float = 1.0) -> tuple[TimeTree, jax.Array]:
    """Multiply every inner node's age. The Hastings ratio is the factor, once for each of them."""
    log_factor = tuning * jax.random.uniform(key, minval=-1, maxval=1)
    ages = tree.ages.at[tree.tips :].multiply(jnp.exp(log_factor))
    return tree.with_ages(ages), (tree.tips - 1) * log_factor


taxa, model = list("abcde"), jp.model("JC69")
data = jp.simulate(jax.random.key(1), jp.random_trees(jax.random.key(0), taxa, 1)[0], model, 10)
dating = Dating("iln", "coalescent", population=2.0, clock_rate=0.1)
move = jp.moves.cycle(["default", scale_ages], [20, 20])
init, step = jp.sampler(data, model, move, dating=dating, prior_only=True)


def chain(key: jax.Array) -> jax.Array:
    keys = jax.random.split(key, 60)
    start = init(jp.dating.random_tree(keys[0], taxa, dating))
    return jax.lax.scan(lambda state, key: step(key, state), start, keys[1:])[
        0
    ].time_tree.ages.max()


root_ages = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(2), 400))
print(f"mean age of the root {root_ages.mean():.2f}; the coalescent's is 2 * 2 * (1 - 1/5) = 3.2")
# To use it in a whole analysis: jp.run_mcmc(..., dating=dating, extra_moves=[scale_ages])
