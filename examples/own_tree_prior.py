"""Add a tree prior with a parameter of its own: the coalescent of a growing population."""

import tempfile

import jax
import jax.numpy as jnp

import jaxphylo as jp
from jaxphylo.dating import Dating, TimeTree


def growing_coalescent(tree: TimeTree, parameters: dict[str, jax.Array]) -> jax.Array:
    """The population was N exp(-g t) at age t (Griffiths & Tavaré 1994).

    On a stretched axis of time that is the plain coalescent, and the stretch has a Jacobian.
    """
    growth = parameters["growth"]
    stretched = tree.with_ages(jnp.expm1(growth * tree.ages) / growth)
    log_jacobian = growth * tree.ages[tree.tips :].sum()
    return jp.dating.coalescent(stretched, parameters["population"]) + log_jacobian


taxa, model = list("abcdef"), jp.model("JC69")
data = jp.simulate(jax.random.key(1), jp.random_trees(jax.random.key(0), taxa, 1)[0], model, 10)
growth = jp.Parameter("growth", 1.0, "positive", jp.dating.prior("gamma(8,4)"))
dating = Dating("strict", "coalescent", population=2.0, clock_rate=0.1, parameters=[growth])

# Without the data, the growth rate must keep its own prior, whose mean is 2.
with tempfile.TemporaryDirectory() as folder:
    found = jp.run_mcmc(
        data,
        model,
        out=f"{folder}/run",
        dating=dating,
        priors={"tree": growing_coalescent},
        prior_only=True,
        temperatures=1,
        generations=40_000,
        seed=1,
    )
print(f"mean growth rate {found['parameters']['growth']['mean']:.2f}")
