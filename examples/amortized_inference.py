"""Train a network to give the posterior of kappa and the gamma shape from an alignment.

Every training step simulates fresh alignments from the prior. The network predicts a normal
distribution for the log of each parameter. On new simulations, its intervals should then hold the
truth as often as they claim (Talts et al. 2018).
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.stats import norm

import jaxphylo as jp

TAXA, SITES, BATCH, STEPS = 8, 300, 64, 2000
PRIOR_MEANS, PRIOR_SPREAD = jnp.log(jnp.array([4.0, 0.7])), 0.6
tree = jp.random_trees(jax.random.key(0), list("abcdefgh"), 1)[0]


def simulated(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return standardised log parameters from the prior, and a summary of data under them."""
    keys = jax.random.split(key)
    truth = jax.random.normal(keys[0], (2,))
    kappa, shape = jnp.exp(PRIOR_MEANS + PRIOR_SPREAD * truth)
    model = jp.model("K80+G4").replace(rates=kappa[None], gamma_shape=shape)
    states = jp.simulate_states(keys[1], tree, model, SITES)
    # Each site counts the taxa that differ from the first by a transition, and by a transversion.
    changes, every = states ^ states[:1], jnp.arange(TAXA)[:, None]
    counts = (changes == 2).sum(axis=0), (changes & 1).sum(axis=0), (changes > 0).sum(axis=0)
    shares = jnp.concatenate([(count[None] == every).mean(axis=1) for count in counts])
    return truth, jnp.log(shares + 1 / SITES)


def batch(key: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(simulated)(jax.random.split(key, size))


def posterior(layers: list, summaries: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the means and standard deviations."""
    values = (summaries - centre[None]) / scale[None]
    for number, (weights, bias) in enumerate(layers):
        values = (jax.nn.gelu(values) if number else values) @ weights + bias
    return values[:, :2], jnp.exp(values[:, 2:])


def loss(layers: list, key: jax.Array) -> jax.Array:
    truths, summaries = batch(key, BATCH)
    return -norm.logpdf(truths, *posterior(layers, summaries)).mean()


def step(state: tuple, key: jax.Array) -> tuple[tuple, None]:
    layers, memory = state
    updates, memory = optimiser.update(jax.grad(loss)(layers, key), memory)
    return (optax.apply_updates(layers, updates), memory), None


fresh = jax.jit(batch, static_argnums=1)
_, trial = fresh(jax.random.key(1), 2000)
centre, scale = trial.mean(axis=0), trial.std(axis=0) + 0.01
random, sizes = np.random.default_rng(1), itertools.pairwise([3 * TAXA, 32, 32, 4])
start = [(random.normal(0, 0.1, size), np.zeros((1, size[1]))) for size in sizes]
optimiser = optax.adam(optax.cosine_decay_schedule(0.01, STEPS))
keys = jax.random.split(jax.random.key(2), STEPS)
(trained, _), _ = jax.lax.scan(step, (start, optimiser.init(start)), keys)

truths, summaries = fresh(jax.random.key(3), 2000)
means, spreads = posterior(trained, summaries)
ranks = np.asarray(norm.cdf(truths, means, spreads))
coverage = {level: (abs(ranks - 0.5) < level / 2).mean(axis=0) for level in (0.5, 0.8, 0.95)}
print("For kappa and the shape, the posterior's spread over the prior's is", spreads.mean(axis=0))
for level, (kappa, shape) in coverage.items():
    print(f"{level:.0%} intervals hold kappa {kappa:.1%} of the time, and the shape {shape:.1%}")
