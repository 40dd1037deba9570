"""Make a move by Green's construction, which finds its Hastings ratio; check it on the prior."""

import jax
import jax.numpy as jnp

import jaxphylo as jp


def stretch(tree: jp.Tree, u: jax.Array) -> tuple[jp.Tree, jax.Array]:
    """Raise every length to one power. The opposite u undoes it."""
    return tree.with_lengths(tree.lengths ** jnp.exp(u)), -u


move = jp.moves.green(
    stretch, lambda key: 0.3 * jax.random.normal(key), lambda u: -((u / 0.3) ** 2) / 2
)
mixed = jp.moves.mixture([move, jp.moves.nni])

trees, model = jp.random_trees(jax.random.key(0), list("abcde"), 2000), jp.model("JC69")
data = jp.simulate(jax.random.key(1), trees[0], model, 10)
init, step = jp.sampler(data, model, mixed, branch_prior="exp:10", prior_only=True)


def chain(key: jax.Array, tree: jp.Tree) -> jp.Tree:
    keys = jax.random.split(key, 40)
    return jax.lax.scan(lambda state, key: step(key, state), init(tree), keys)[0].tree


ends = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(2), 2000), trees)
print(f"mean length {ends.lengths.mean():.4f}; the prior's is 0.1")
# To use it in a whole analysis: jp.run_mcmc(data, model, out="run", extra_moves=[move])
