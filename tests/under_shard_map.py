"""Run by test_devices, on several devices: each gets its own trees, and the results must agree."""

import functools

import jax
import numpy as np
from helpers import DNA

import jaxphylo as jp

data, model = jp.read_matrix(DNA), jp.model("K80")
trees = jp.random_trees(jax.random.key(2), data.taxa, 2 * jax.device_count())
samplers = [
    jp.sampler(data, model),
    jp.sampler(data, model, jp.adapted(jp.tempered("default", 2), 1), estimate=True),
]


def work(trees, keys):
    def total(lengths):
        return jp.log_likelihood(trees.with_lengths(lengths), data, model).sum()

    def one_step(key, tree):
        return [step(key, init(tree))[0].log_likelihood for init, step in samplers]

    stepped = jax.vmap(one_step)(keys, trees)
    return jax.grad(total)(trees.lengths), jp.parsimony_score(trees, data, "inapplicable"), stepped


keys, split = jax.random.split(jax.random.key(3), len(trees)), jax.sharding.PartitionSpec("trees")
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("trees",))
found = jax.jit(jax.shard_map(work, mesh=mesh, in_specs=split, out_specs=split))(trees, keys)
agree = functools.partial(np.testing.assert_allclose, rtol=1e-4, atol=0.01)
jax.tree.map(agree, found, jax.jit(work)(trees, keys))


def summed(model, trees):
    return jp.log_likelihood(trees, data, model).sum()


shared = jax.sharding.PartitionSpec()
over_devices = jax.shard_map(
    lambda *x: jax.lax.psum(summed(*x), "trees"),
    mesh=mesh,
    in_specs=(shared, split),
    out_specs=shared,
)
agree(*(jax.jit(jax.grad(total))(model, trees).rates for total in (over_devices, summed)))
print(f"the same on {len(found[0].sharding.device_set)} devices")
