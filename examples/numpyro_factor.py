"""Use the likelihood as a factor in a NumPyro model."""

import jax
import numpyro
from numpyro import distributions
from numpyro.infer import MCMC, NUTS

import jaxphylo as jp

truth = jp.random_trees(jax.random.key(0), list("abcde"), 1)[0]
data = jp.simulate(jax.random.key(1), truth, jp.model("K80{4}"), 4000)


def phylogeny() -> None:
    kappa = numpyro.sample("kappa", distributions.LogNormal(1, 1).expand([1]))
    lengths = numpyro.sample("lengths", distributions.Exponential(10).expand([7]))
    model = jp.model("K80").replace(rates=kappa)
    numpyro.factor("sequences", jp.log_likelihood(truth.with_lengths(lengths), data, model))


chain = MCMC(NUTS(phylogeny), num_warmup=200, num_samples=300, progress_bar=False)
chain.run(jax.random.key(2))
kappa = chain.get_samples()["kappa"]
print(f"kappa {kappa.mean():.2f} +- {kappa.std():.2f}; it was simulated at 4")
