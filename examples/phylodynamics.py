"""Node ages, clock rate and population size on a fixed tree, by variational inference and NUTS.

The model is that of Swanepoel et al. (2022): GTR+G4, a strict clock and a constant coalescent.
The tree must be rooted. The plots go to phylodynamics.png.
"""

import argparse
from importlib.resources import files

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
from matplotlib.figure import Figure
from numpyro import distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide, init_to_value

import jaxphylo as jp

parser = argparse.ArgumentParser(description=__doc__)
for name, file in (("alignment", "viruses.fasta"), ("tree", "viruses.nwk"), ("dates", "dates.tsv")):
    parser.add_argument(name, nargs="?", default=str(files("jaxphylo") / "data" / file))
parser.add_argument("--samples", type=int, default=1200)
options = parser.parse_args()
data = jp.read_matrix(options.alignment)
tree = jax.device_get(jp.read_trees(options.tree, data.taxa)[0])
dates = jp.dating.read_tip_dates(options.dates, taxa=data.taxa)
tip_ages, tips = np.array([dates[name] for name in data.taxa], float), len(data.taxa)

# The tree's own lengths only give a start. Ratios of 0 or 1, from empty branches, are moved inside.
ratios, height = jp.dating.to_ratios(given := jp.dating.TimeTree.of(tree))
given = given.with_ages(given.ages.at[:tips].set(tip_ages))
start = {"stem": max(height - tip_ages.max(), 0.1 * height), "ratios": ratios.clip(0.05, 0.95)}
start |= {"population": 1.0, "changes": jp.parsimony_score(tree, data) / data.characters}
start |= {"exchange": jnp.ones(5), "bases": jnp.full(4, 0.25), "shape": 1.0}  # in the model's order
model = jp.model("GTR+FO+G4", data)


def phylodynamics() -> None:
    def flat(name: str, support: dist.constraints.Constraint, *shape: int) -> jax.Array:
        return numpyro.sample(name, dist.ImproperUniform(support, (), shape))

    root_age = tip_ages.max() + flat("stem", dist.constraints.positive)
    ratios = flat("ratios", dist.constraints.unit_interval, tips - 2)
    dated, log_jacobian = jp.dating.from_ratios(given, ratios, root_age)
    population = numpyro.sample("population", dist.LogNormal(1, 1.5))
    numpyro.factor("tree", jp.dating.coalescent(dated, population) + log_jacobian)

    # The data fix the changes on the whole tree, whatever its ages, so they make a good coordinate.
    times = dated.durations
    rate = flat("changes", dist.constraints.positive) / times.sum()
    numpyro.factor("clock", dist.LogNormal(-2, 2).log_prob(rate) - jnp.log(times.sum()))
    ac, ag, at, cg, gt = numpyro.sample("exchange", dist.Gamma(0.05, 0.05).expand([5]))  # CT is 1
    own = model.replace(
        rates=jnp.stack([ac, ag, at, cg, 1]) / gt,
        frequencies=numpyro.sample("bases", dist.Dirichlet(jnp.full(4, 2.0))),
        gamma_shape=numpyro.sample("shape", dist.LogNormal(0, 1)),
    )
    lengths = rate * times[:-2].at[min(tree.children[-1])].add(times[-2])  # the root's two are one
    numpyro.factor("sequences", jp.log_likelihood(tree.with_lengths(lengths), data, own))
    for name, value in (("clock rate", rate), ("root age", root_age), ("ages", dated.ages)):
        numpyro.deterministic(name, value)


keys = jax.random.split(jax.random.key(1), 3)
guide = autoguide.AutoDiagonalNormal(phylodynamics, init_loc_fn=init_to_value(values=start))
optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 2000))
fit = SVI(phylodynamics, guide, optimiser, Trace_ELBO()).run(keys[0], 2000, progress_bar=False)
variational = guide.sample_posterior(keys[1], fit.params, sample_shape=(options.samples,))

# The variational fit gives NUTS its start and its scales, so that its warm-up can be short.
nuts = NUTS(
    phylodynamics,
    init_strategy=init_to_value(values=guide.median(fit.params)),
    inverse_mass_matrix={tuple(start): fit.params["auto_scale"] ** 2},
    adapt_mass_matrix=False,
)
chain = MCMC(nuts, num_warmup=150, num_samples=options.samples, progress_bar=False)
chain.run(keys[2])
results = jax.device_get({"NUTS": chain.get_samples(), "variational": variational})

figure = Figure(figsize=(13, 5.5), layout="constrained")
for row, (method, draws) in zip(figure.subplots(2, 4, sharex="col"), results.items(), strict=True):
    for axes, name in zip(row, ("clock rate", "root age", "population"), strict=False):
        values = draws[name]
        axes.hist(values, 30, density=True)
        axes.set(xlabel=name, yticks=[])
        axes.locator_params(axis="x", nbins=4)
        ess = f"; ESS {effective_sample_size(values[None]):.0f}" * (method == "NUTS")
        print(f"{method}, {name}: {values.mean():.4g} +- {values.std():.2g}{ess}")
    ages = draws["ages"][:, tips:]
    bounds = np.quantile(ages[:, ages.mean(axis=0).argsort()], [0.025, 0.975], axis=0)
    row[3].hlines(np.arange(tips - 1), *bounds)
    row[3].set(xlabel="node age, 95% interval", ylabel="inner nodes, by age")
    row[0].set_ylabel(method)
figure.savefig("phylodynamics.png")
