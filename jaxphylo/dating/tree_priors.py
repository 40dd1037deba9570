"""Log densities of time trees. Each has gradients by the ages and by its parameters.

They are MrBayes' forms. All but the coalescent, and a process with an `origin`, are conditioned on
the root's age, whose own prior is left out.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Bool

from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.time_tree import TimeTree, if_possible

# Under diversified sampling nothing is sampled in this part of the youngest event's age.
CUT_SHARE = 0.95


def _total(flags: Array, terms: Array) -> Array:
    return jnp.where(flags, terms, 0).sum()


def _log_if(flags: Array, values: Array) -> Array:
    """The logarithm, with no infinite gradient from values that do not count."""
    return jnp.log(jnp.where(flags, values, 1))


def _expm1_over(x: Array) -> Array:
    """expm1(x) / x, with its derivatives near 0."""
    is_small = jnp.abs(x) < 0.1
    small, series = jnp.where(is_small, x, 0), jnp.ones_like(x)
    for term in range(10, 1, -1):
        series = 1 + series * small / term
    large = jnp.where(is_small, 1, x)
    return jnp.where(is_small, series, jnp.expm1(large) / large)


def coalescent(tree: TimeTree, population: ArrayLike, growth: ArrayLike | None = None) -> Array:
    """Kingman's coalescent. Two lineages take a mean time of `population` to meet.

    Tips may be dated. With `growth`, the population at age t is `population` * exp(-growth * t)
    (Griffiths & Tavaré 1994).

    >>> tree = jp.dating.TimeTree.of(jp.parse_trees("((a:1,b:1):2,c:3);")[0])
    >>> float(jp.dating.coalescent(tree, 1.0))
    -5.0
    """
    if growth is not None and jnp.ndim(growth):
        raise InputError(f"`growth` must be of shape (), not {jnp.shape(growth)}")
    order = jnp.argsort(tree.ages)
    ages, lineages = tree.ages[order], jnp.cumsum(jnp.where(order < tree.tips, 1, -1))[:-1]
    spans, total = jnp.diff(ages), -(tree.tips - 1) * jnp.log(population)
    if growth is not None:
        growth = jnp.asarray(growth)
        spans *= jnp.exp(growth * ages[:-1]) * _expm1_over(growth * spans)
        total += growth * tree.ages[tree.tips :].sum()
    return if_possible(tree, total - (lineages * (lineages - 1) * spans).sum() / 2 / population)


def skygrid(tree: TimeTree, populations: ArrayLike, boundaries: ArrayLike) -> Array:
    """A coalescent whose population changes at fixed ages (Gill et al. 2013).

    `boundaries` ascend, and `populations` has one more value, from the youngest. Their own prior is
    left out. The density jumps where a node crosses a boundary, which gradients do not see.

    >>> tree = jp.dating.TimeTree.of(jp.parse_trees("((a:1,b:1):2,c:3);")[0])
    >>> round(float(jp.dating.skygrid(tree, [1.0, 2.0], [2.0])), 3)
    -5.193
    """
    sizes, cuts = jnp.asarray(populations, float), jnp.asarray(boundaries, float)
    if cuts.ndim != 1 or sizes.shape != (cuts.size + 1,):
        raise InputError(
            f"`boundaries` must have one axis, and `populations` the shape ({cuts.size + 1},); "
            f"they have {cuts.shape} and {sizes.shape}"
        )
    events = jnp.concatenate([tree.ages, cuts])
    order = jnp.argsort(events)
    is_cut, is_tip = order >= len(tree.ages), order < tree.tips
    lineages, own = jnp.cumsum(jnp.where(is_tip, 1, is_cut - 1))[:-1], sizes[jnp.cumsum(is_cut)]
    exposure = lineages * (lineages - 1) / 2 * jnp.diff(events[order]) / own[:-1]
    total = -_total(~is_cut & ~is_tip, jnp.log(own)) - exposure.sum()
    is_valid = (sizes > 0).all() & (jnp.diff(cuts) >= 0).all()
    return if_possible(tree, total * jnp.where(is_valid, 1, jnp.nan))


def uniform(tree: TimeTree, calibrated: Bool[Array, "nodes"] | None = None) -> Array:
    """Ronquist et al. (2012): uniform over ranked histories, and so not over topologies.

    It applies to each subtree between `calibrated` nodes, which are tips of the one above.

    >>> tree = jp.dating.TimeTree.of(jp.parse_trees("((a:1,b:1):2,c:3);")[0])
    >>> round(float(jp.dating.uniform(tree)), 3)  # the log of 1/9
    -2.197
    """
    nodes, parents = jnp.arange(len(tree.ages)), tree.parents
    is_top = tree.is_root if calibrated is None else tree.is_root | calibrated
    is_top &= nodes >= tree.tips
    tops = jnp.where(is_top, nodes, parents)
    for _ in range((tree.tips - 1).bit_length()):
        tops = tops[tops]
    # Each subtree's nodes by age, ending with its top, which is also a tip of the one above.
    homes = jnp.concatenate([tops[parents], nodes])
    is_tip = (nodes < tree.tips) | is_top
    kinds = jnp.concatenate([jnp.where(is_tip, 1, -1) * ~tree.is_root, 2 * is_top])
    homes, ages = jnp.where(kinds == 0, len(nodes), homes), jnp.tile(tree.ages, 2)
    order = jnp.lexsort((ages, homes))
    homes, kinds, ages = homes[order], kinds[order], ages[order]

    def running(values: Array) -> Array:
        sums = jnp.cumsum(values)
        return sums - (sums - values)[jnp.searchsorted(homes, homes)]

    rank, lineages = running(kinds == 1), running(jnp.where(kinds == 2, 0, kinds))
    later = rank[jnp.searchsorted(homes, homes, "right") - 1] - rank
    is_fork, is_middle = kinds == -1, (kinds == 1) & (rank > 1) & (later > 0)
    spans = _log_if(is_middle, tree.ages[jnp.minimum(homes, len(nodes) - 1)] - ages)
    # A fork leaves k of k + 1 lineages: it is one of k in its interval, and one of the pairs.
    pairs = _log_if(is_fork, lineages * (lineages + 1) / 2)
    orders = _log_if(is_fork & (later > 1), 1.0 * lineages)
    last = _total(is_middle & (later == 1), gammaln(jnp.maximum(lineages, 1.0)))
    return if_possible(tree, (orders - pairs - spans).sum() + last)


def birth_death(
    tree: TimeTree,
    birth: ArrayLike,
    death: ArrayLike,
    sampled: float = 1.0,
    diversified: bool = False,
) -> Array:
    """Living tips only (Höhna et al. 2011). There are round(tips / `sampled`) species in all.

    With `diversified`, the sampled ones are those that span the most diversity.

    >>> tree = jp.dating.TimeTree.of(jp.parse_trees("((a:1,b:1):2,c:3);")[0])
    >>> round(float(jp.dating.birth_death(tree, 1.0, 0.5)), 3)
    -5.313
    """
    tips, net, root = tree.tips, jnp.subtract(birth, death), tree.root
    species, is_lower = math.floor(tips / sampled + 0.5), tree.forks & ~tree.is_root
    share, ages = 1.0 if diversified else sampled, jnp.where(tree.forks, tree.ages, 1)
    # (1 - exp(-net age)) / net, which stays finite where birth equals death.
    spans = jnp.where(net == 0, ages, -jnp.expm1(-net * ages) / jnp.where(net == 0, 1, net))
    decays = -net * ages
    scales = jnp.log(share * birth * spans + jnp.exp(decays))
    wholes = jnp.log(birth * spans + jnp.exp(decays))
    log_u = jnp.log(birth * spans) - wholes
    total = _total(is_lower, decays - 2 * scales) + 2 * (decays - wholes)[root]
    if diversified:
        youngest = jnp.argmin(jnp.where(tree.forks, tree.ages, jnp.inf))
        total = total + (tips - 2) * jnp.log(birth) + (species - tips) * log_u[youngest]
        return if_possible(tree, total)
    total -= (tips - 2) * (jnp.log(spans) - scales)[root]
    total = total + math.log((species - 1) / (tips - 1)) + (species - 2) * log_u[root]
    return if_possible(tree, total)


class _Epochs(NamedTuple):
    """From the youngest. The last three are c1, c2 and log q where each begins (Stadler 2010)."""

    starts: Array
    birth: Array
    death: Array
    fossil: Array
    c1: Array
    c2: Array
    log_q: Array

    def at(self, epoch: ArrayLike, ages: Array) -> tuple[Array, Array]:
        """Return log q, continued across epochs, and the chance of leaving no sample."""
        own = _Epochs(*(field[epoch] for field in self))
        exponent = -own.c1 * (ages - own.starts)
        near, far = 1 + own.c2, (1 - own.c2) * jnp.exp(exponent)
        log_q = own.log_q + exponent + math.log(4) - 2 * jnp.log(near + far)
        rates = own.birth + own.death + own.fossil
        return log_q, (rates - own.c1 * (near - far) / (near + far)) / (2 * own.birth)


def _epochs(starts: Array, birth: Array, death: Array, fossil: Array, sampled: float) -> _Epochs:
    c1 = jnp.sqrt((birth - death - fossil) ** 2 + 4 * birth * fossil)
    epochs, unsampled = _Epochs(starts, birth, death, fossil, c1, 0 * c1, 0 * c1), 1 - sampled
    for i in range(len(starts)):
        if i:
            log_q, unsampled = epochs.at(i - 1, starts[i])  # type: ignore[assignment]
            epochs = epochs._replace(log_q=epochs.log_q.at[i].set(log_q))
        c2 = ((1 - 2 * unsampled) * birth[i] + death[i] + fossil[i]) / c1[i]
        epochs = epochs._replace(c2=epochs.c2.at[i].set(c2))
    return epochs


def fossilized_birth_death(
    tree: TimeTree,
    birth: ArrayLike,
    death: ArrayLike,
    fossil: ArrayLike,
    sampled: float = 1.0,
    *,
    shifts: Sequence[float] = (),
    removal: float = 0.0,
    diversified: bool = False,
    origin: ArrayLike | None = None,
    conditioned: bool = True,
) -> Array:
    """Stadler (2010), Gavryushkina et al. (2014) and Zhang et al. (2016), less a constant 1 / n!.

    `fossil` is the rate of sampling, and `sampled` the chance for an extant species; if that is 0,
    tips of age 0 are fossils too. Sampling ends a lineage with the chance `removal`. `shifts` are
    the ages at which the rates change, ascending; a rate may then have a value for each epoch, from
    the youngest. With `diversified`, the extant tips are those that span the most diversity.

    The process starts at the root, or with one lineage at `origin`. It is `conditioned` on a
    sample from each lineage that it starts with.

    >>> tree = jp.dating.TimeTree.of(jp.parse_trees("((a:1,fossil:0.5):2,c:3);")[0])
    >>> round(float(jp.dating.fossilized_birth_death(tree, 1.0, 0.5, 0.1)), 3)
    -8.346
    """
    ages, nodes, forks = tree.ages, jnp.arange(len(tree.ages)), tree.forks
    is_extant = (nodes < tree.tips) & (ages == 0) & (sampled > 0)
    is_fossil = (nodes < tree.tips) & ~is_extant
    starts = jnp.array([0.0, *shifts])
    rates = [jnp.broadcast_to(jnp.asarray(x, float), starts.shape) for x in (birth, death, fossil)]
    if diversified:
        youngest = jnp.where(forks | is_fossil, ages, jnp.inf).min()
        starts = jnp.insert(starts, 1, CUT_SHARE * jnp.minimum(youngest, min([math.inf, *shifts])))
        rates = [jnp.append(x[0] * (i < 2), x) for i, x in enumerate(rates)]
    epochs = _epochs(starts, *rates, 1.0 if diversified else sampled)  # type: ignore[arg-type,call-arg]

    def epoch_of(ages: Array) -> Array:
        return jnp.maximum(jnp.searchsorted(starts, ages, method="compare_all") - 1, 0)

    epoch, is_ancestor = epoch_of(ages), is_fossil & (tree.durations == 0)
    (log_q, unsampled), ends = epochs.at(epoch, ages), is_fossil & ~is_ancestor
    fates = jnp.where(is_ancestor, 1 - removal, removal + (1 - removal) * unsampled)
    total = _log_if(is_fossil, epochs.fossil[epoch] * fates).sum() - _total(ends, log_q)
    below = forks & ~tree.is_root if origin is None else forks
    total += _total(below, jnp.log(epochs.birth[epoch]) + log_q) + math.log(2) * forks.sum()

    start = ages[tree.root] if origin is None else jnp.asarray(origin)
    log_q, unsampled = epochs.at(epoch_of(start), start)
    total += (1 + (origin is None)) * (log_q - (jnp.log1p(-unsampled) if conditioned else 0))
    if diversified:  # every species that was left out arose after the cut
        net, extant = epochs.birth[0] - epochs.death[0], is_extant.sum()
        young = epochs.birth[0] * -jnp.expm1(-net * starts[1]) / net
        left_out = jnp.floor(extant / sampled + 0.5) - extant
        total -= left_out * jnp.log1p(jnp.exp(-net * starts[1]) / young)
    elif sampled:
        total += math.log(sampled) * is_extant.sum()
    total = total if origin is None else jnp.where(start > ages.max(), total, -jnp.inf)
    return if_possible(tree, total)
