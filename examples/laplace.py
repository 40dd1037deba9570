"""Standard errors from the Hessian (the Laplace approximation), beside those from MCMC."""

import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxphylo as jp

truth = jp.random_trees(jax.random.key(0), list("abcdefgh"), 1)[0]
data = jp.simulate(jax.random.key(1), truth, jp.model("K80{4}+G4{0.5}"), 10_000)
best = jp.fit(truth, data, jp.model("K80+G4"))
peak = np.concatenate([best.model.rates, [best.model.gamma_shape], best.trees.lengths])


def log_likelihood(values: jax.Array) -> jax.Array:
    model = best.model.replace(rates=values[:1], gamma_shape=values[1])
    return jp.log_likelihood(best.trees.with_lengths(values[2:]), data, model)


covariance = np.linalg.inv(-np.asarray(jax.jit(jax.hessian(log_likelihood))(peak), float))
laplace = {
    "kappa": (peak[0], covariance[0, 0] ** 0.5),
    "alpha": (peak[1], covariance[1, 1] ** 0.5),
    "TL": (peak[2:].sum(), covariance[2:, 2:].sum() ** 0.5),
}

with tempfile.TemporaryDirectory() as folder:
    jp.run_mcmc(data, jp.model("K80+G4"), out=f"{folder}/run", seed=1)
    samples = jp.read_samples(sorted(Path(folder).glob("*.t"))).parameters
mcmc = {name: (samples[name].mean(), samples[name].std()) for name in laplace}

print(f"{'':8}{'Hessian':>18}{'MCMC':>18}")
for name in laplace:
    print(f"{name:8}" + "".join("{:9.3f} +- {:.3f}".format(*x[name]) for x in (laplace, mcmc)))
