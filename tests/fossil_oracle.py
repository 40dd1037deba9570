"""A second sampler of the fossilized birth-death prior, which holds no tree.

The density depends on the ages alone, so it is summed over topologies by counting: a fork is any
pair of the lineages below it, and an ancestor lies on any one. Priors are those of the tests.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln


class State(NamedTuple):
    fossils: jax.Array
    are_ancestors: jax.Array
    forks: jax.Array  # but for the root. The first belong to the fossils, while those are tips.
    root: jax.Array
    rates: jax.Array  # diversification, turnover and fossilization


def log_density(state, living):
    fossils, are_ancestors, forks, root, (net, turnover, found) = state
    birth = net / (1 - turnover)
    death, sampling = birth * turnover, birth * turnover * found / (1 - found)
    c1 = jnp.sqrt((net - sampling) ** 2 + 4 * birth * sampling)
    c2 = (2 * birth + sampling - net) / c1

    def log_q(age):
        return jnp.log(4) - c1 * age - 2 * jnp.log(1 + c2 + (1 - c2) * jnp.exp(-c1 * age))

    def unsampled(age):
        far = (1 - c2) * jnp.exp(-c1 * age)
        return (birth + death + sampling - c1 * (1 + c2 - far) / (1 + c2 + far)) / (2 * birth)

    exist = jnp.append(~are_ancestors, jnp.ones(living - 2, bool))

    def lineages(ages):
        tips = (fossils < ages[:, None]) & ~are_ancestors
        return living + tips.sum(axis=1) - ((forks < ages[:, None]) & exist).sum(axis=1)

    below = lineages(forks)
    of_forks = jnp.log(birth * below * (below - 1)) + log_q(forks)
    of_tips = jnp.log(unsampled(fossils)) - log_q(fossils)
    total = 2 * (log_q(root) - jnp.log1p(-unsampled(root))) - 10 * net - root / 7
    total += jnp.where(exist, of_forks, 0).sum() - gammaln(exist.sum() + 1)
    total += (
        jnp.log(sampling) + jnp.where(are_ancestors, jnp.log(lineages(fossils)), of_tips)
    ).sum()
    allowed = (root > 38) & (~exist | ((forks < root) & (below > 1))).all()
    allowed &= ((state.rates > 0) & (state.rates < 1)).all()
    return jnp.where(allowed & jnp.isfinite(total), total, -jnp.inf)


def sample(ranges, living, count):
    low, high = jnp.array(ranges).T

    def step(state, u):
        kind, (i, j, k) = (u[0] * 5).astype(int), (u[1] * sizes).astype(int)
        fossils, flags, forks, root, rates = state
        switches = kind == 0
        new = State(
            jnp.where(kind == 1, fossils.at[i].set((low + u[2] * (high - low))[i]), fossils),
            flags.at[i].set(flags[i] ^ switches),
            jnp.where(kind % 2 == 0, forks.at[jnp.where(switches, i, j)].set(u[2] * root), forks),
            root + (kind == 3) * (u[2] - 0.5) * 8,
            rates.at[k].add((kind == 4) * (u[3] - 0.5) * jnp.array([0.08, 0.6, 0.6])[k]),
        )
        log_ratio = log_density(new, living) - log_density(state, living)
        accept = jnp.log(u[4]) < log_ratio + switches * jnp.where(flags[i], 1, -1) * jnp.log(root)
        return jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, state), None

    def sweep(state, key):
        state, _ = jax.lax.scan(step, state, jax.random.uniform(key, (300, 5)))
        return state, state

    forks = jnp.linspace(1, 30, len(low) + living - 2)
    sizes = jnp.array([len(low), len(forks), 3])
    start = State((low + high) / 2, low > 0, forks, jnp.array(40.0), jnp.array([0.04, 0.5, 0.5]))
    states = jax.lax.scan(sweep, start, jax.random.split(jax.random.key(0), count + 200))[1]
    return jax.tree.map(lambda leaf: leaf[200:], states)
