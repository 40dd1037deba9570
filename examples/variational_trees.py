"""Variational Bayesian phylogenetic inference (Zhang & Matsen 2019).

The model is JC69, with uniform topologies and Exp(10) lengths.
It writes trees drawn from the fit to variational_trees.nex. Its last line is the log evidence.
"""

import argparse
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.stats import norm

import jaxphylo as jp

DRAWS, SUPPORT_TREES = 10, 6000
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("alignment")
parser.add_argument("--seconds", type=float, default=60, help="for the run that finds the support")
parser.add_argument("--steps", type=int, default=15_000)
parser.add_argument("--draws", type=int, default=100_000, help="for the evidence")
options = parser.parse_args()
data, model = jp.read_matrix(options.alignment), jp.model("JC69")

# A short run finds the subsplits that the network may use.
with tempfile.TemporaryDirectory() as folder:
    limits = {"max_seconds": options.seconds, "seed": 1}
    jp.run_mcmc(data, model, out=f"{folder}/run", branch_prior="exp:10", **limits)
    seen = jp.read_samples(sorted(Path(folder).glob("*.t"))).trees
seen = jax.tree.map(lambda leaf: np.concatenate(leaf), seen)
seen = seen[:: -(-len(seen) // SUPPORT_TREES)]
network = jp.TreeDistribution.from_trees(seen)
log_topologies = np.log(np.arange(3, 2 * len(data.taxa) - 4, 2)).sum()

# A length is log-normal. Its mean and log deviation are sums of three rows of a table: one for the
# branch's split, and one for the subsplit at each of its ends. They start from the run's lengths.
splits, logs = np.ravel(network.split_indices(seen)), np.log(np.ravel(seen.lengths) + 1e-9)
counts = np.bincount(splits)
means = np.bincount(splits, logs) / counts
spreads = np.sqrt((np.bincount(splits, (logs - means[splits]) ** 2) + 1) / (counts + 1))
rows = int(network.subsplit_indices(seen).max()) + 2
table = jnp.zeros((rows, 2)).at[: len(counts)].set(np.column_stack([means, np.log(spreads)]))


def draw(free: tuple, key: jax.Array, count: int) -> tuple[jp.Tree, jax.Array, jax.Array]:
    """Return trees, their log importance weights, and their topologies' log probabilities."""
    q, keys = network.replace(logits=free[0]), jax.random.split(key)
    trees = q.sample(keys[0], count)
    ends = free[1].at[-1].set(0)[q.subsplit_indices(trees)].sum(axis=2)
    mean, log_spread = jnp.moveaxis(free[1][q.split_indices(trees)] + ends, -1, 0)
    noise = jax.random.normal(keys[1], mean.shape)
    log_lengths = mean + jnp.exp(log_spread) * noise
    trees, log_q = trees.with_lengths(jnp.exp(log_lengths)), q.log_prob(trees)
    prior = (jnp.log(10) - 10 * trees.lengths).sum(axis=1) - log_topologies
    proposal = log_q + (norm.logpdf(noise) - log_spread - log_lengths).sum(axis=1)
    return trees, jp.log_likelihood(trees, data, model) + prior - proposal, log_q


def loss(free: tuple, key: jax.Array) -> jax.Array:
    """The gradient of this is that of VIMCO (Mnih & Rezende 2016)."""
    _, weights, log_q = draw(free, key, DRAWS)
    weights -= jax.lax.stop_gradient(weights.max())
    bound, others = jax.nn.logsumexp(weights), (weights.sum() - weights) / (DRAWS - 1)
    without = jax.nn.logsumexp(jnp.where(jnp.eye(DRAWS), others[:, None], weights[None]), axis=1)
    return -bound - jax.lax.stop_gradient(bound - without) @ log_q


def step(state: tuple, key: jax.Array) -> tuple[tuple, None]:
    free, memory = state
    updates, memory = optimiser.update(jax.grad(loss)(free, key), memory)
    return (optax.apply_updates(free, updates), memory), None


optimiser = optax.adam(optax.cosine_decay_schedule(0.002, options.steps))
start, keys = (network.logits, table), jax.random.split(jax.random.key(1), options.steps)
(fitted, _), _ = jax.lax.scan(step, (start, optimiser.init(start)), keys)

keys = jax.random.split(jax.random.key(2), -(-options.draws // 1000))
trees, weights, _ = jax.lax.map(lambda key: draw(fitted, key, 1000), keys)
some = jax.tree.map(lambda leaf: np.concatenate(leaf[:10]), trees)
jp.write_trees("variational_trees.nex", some, format="nexus")
weights = np.asarray(weights, float)
evidence = np.logaddexp.reduce(weights, axis=None) - np.log(weights.size)
print(
    f"{network.logits.size:,} logits and {network.split_count:,} splits; ELBO {weights.mean():.2f}"
)
print(f"log evidence {evidence:.2f}")
