"""Every pair of JAX's transformations, on the fast kernels and on plain JAX."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import matrix, on_every_back_end, random_cells, random_trees, slow
from jax.flatten_util import ravel_pytree

import jaxphylo as jp
from jaxphylo.runtime import native_code

pytestmark = pytest.mark.usefixtures("x64")
TREE, DATA = (
    jax.device_get(random_trees(1, 4, 1)[0]),
    matrix(random_cells(1, 4, 20, "ACGT-"), "dna"),
)


LENGTHS = np.asarray(TREE.lengths, float)


def along(x):
    return jnp.cos(jnp.arange(len(x), dtype=x.dtype)) * 0.1


def two_points(x):
    return jnp.stack([x, 1.5 * x])


def sharded(f):
    mesh, spec = (
        jax.sharding.Mesh(np.array(jax.devices()[:1]), "x"),
        jax.sharding.PartitionSpec("x"),
    )
    return lambda x: jax.shard_map(
        lambda own: f(own[0])[None], mesh=mesh, in_specs=spec, out_specs=spec
    )(x[None])[0]


# Each turns a scalar function of a vector into another.
TRANSFORMATIONS = {
    "jvp": lambda f: lambda x: jax.jvp(f, (x,), (along(x),))[1],
    "grad": lambda f: lambda x: jax.grad(f)(x) @ along(x),
    "hessian": lambda f: lambda x: jax.hessian(f)(x) @ along(x) @ x,
    "vmap": lambda f: lambda x: jax.vmap(f)(two_points(x)).prod(),
    "scan": lambda f: (
        lambda x: jax.lax.scan(lambda c, y: (c / 2 + f(y), None), 0 * x[0], two_points(x))[0]
    ),
    "checkpoint": jax.checkpoint,
    "shard_map": sharded,
}
QUICK_PAIRS = {("jvp", "grad"), ("grad", "grad"), ("grad", "jvp")}


def by_lengths(x, autodiff):
    return jp.log_likelihood(
        TREE.with_lengths(x), DATA, jp.model("K80{3}+G2{0.5}"), autodiff=autodiff
    )


def by_all(x, autodiff):
    """K80 has a repeated eigenvalue, at which `eigh` has no derivative."""
    model = jp.model("K80+G2").replace(rates=10 * x[:1], gamma_shape=5 * x[1])
    logs = jp.site_log_likelihoods(TREE.with_lengths(x), DATA, model, autodiff=autodiff)
    return jnp.sin(logs).sum()


def assert_as_plain(transformed, function, x=LENGTHS):
    fast, plain = (
        jax.jit(transformed(functools.partial(function, autodiff=a)))(x) for a in (False, True)
    )
    assert np.isfinite(plain).all() and np.any(plain)
    np.testing.assert_allclose(fast, plain, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("function", [by_lengths, slow(by_all)])
@pytest.mark.parametrize(
    "pair",
    [
        p if p in QUICK_PAIRS else slow(p)
        for p in itertools.product(TRANSFORMATIONS, repeat=2)
        if p.count("shard_map") < 2
    ],
    ids="-".join,
)
def test_each_pair_of_transformations(pair, function):
    outer, inner = map(TRANSFORMATIONS.get, pair)
    assert_as_plain(lambda f: outer(inner(f)), function)


def test_second_derivatives_pass_through_all_other_transformations_at_once():
    def wrapped(f):
        for name in ("checkpoint", "vmap", "shard_map", "scan", "grad"):
            f = TRANSFORMATIONS[name](f)
        return jax.grad(f)

    assert_as_plain(wrapped, by_lengths)


def test_the_hessian_by_lengths_and_parameters():
    assert_as_plain(jax.hessian, by_all)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spelling", "kind", "alphabet"),
    [
        ("GTR+I+G4", "dna", "ACGT"),
        ("F81+R2", "dna", "ACGT"),
        ("ORDERED+ASC+G2", "standard", "012"),
        ("LG+G2", "protein", "ARNDC"),
    ],
)
def test_second_derivatives_by_every_input(back_end, spelling, kind, alphabet):
    data = matrix([(alphabet * 3)[shift : shift + 6] for shift in (0, 0, 1, 2)], kind)
    model, random = jp.model(spelling, data), np.random.default_rng(1)
    tips = random.random((4, data.characters, 20 if kind == "protein" else len(alphabet)))
    point, unravel = ravel_pytree((TREE.lengths, model, random.random(data.characters), tips))

    def function(x, autodiff):
        lengths, model, weights, tips = unravel(x)
        return jp.log_likelihood(
            TREE.with_lengths(lengths), data, model, weights=weights, tips=tips, autodiff=autodiff
        )

    assert_as_plain(lambda f: jax.grad(TRANSFORMATIONS["grad"](f)), function, point)


@pytest.mark.skipif(not native_code.is_built(), reason="the native kernels are not built")
@pytest.mark.parametrize(
    ("spelling", "taxa", "sites"),
    [
        ("JC69", 9, 300),
        ("GTR+I+G4", 60, 300),
        ("MK+ASC", 9, 40),
        slow("HKY+G3", 300, 5000),
        slow("LG+G4", 9, 700),
    ],
)
def test_hessian_products_match_differences_of_gradients(spelling, taxa, sites):
    """Sixty taxa take the kernel for site repeats."""
    tree, model = jax.device_get(random_trees(3, taxa, 1, 0.05)[0]), jp.model(spelling)
    data, step = (
        jp.simulate(jax.random.key(1), tree, model, sites),
        along(tree.lengths) * tree.lengths,
    )

    def both(x):
        logs = jp.site_log_likelihoods(tree.with_lengths(x), data, model)
        return jnp.append(
            logs, jax.grad(lambda y: jp.log_likelihood(tree.with_lengths(y), data, model))(x)
        )

    changed = jax.jit(lambda x: jax.jvp(both, (x,), (step.astype(x.dtype),)))
    above, below = (changed(tree.lengths + size * step)[0] for size in (1e-4, -1e-4))
    np.testing.assert_allclose(
        changed(tree.lengths)[1], (above - below) / 2e-4, rtol=1e-5, atol=1e-5
    )


def naive(tree, tips, matrices, root):
    partials = list(tips)
    for pair in np.asarray(tree.children):
        left, right = ((matrices[i] * partials[i][:, None]).sum(axis=-1) for i in pair)
        partials.append(left * right)
    return jnp.log((partials[-1] * root).sum(axis=-1))


def own_process(taxa, sites, states, by_site):
    random, own = np.random.default_rng(states), (sites,) if by_site else ()
    matrices = random.dirichlet(np.ones(states), (2 * taxa - 2, *own, states))
    return random.random((taxa, sites, states)), matrices, random.dirichlet(np.ones(states), own)


@on_every_back_end(slowly=["portable", "cuda-emulated"])
@pytest.mark.parametrize(
    ("sites", "states", "by_site"),
    [
        (150, 4, True),
        (19, 3, False),
        slow(1100, 4, False),
        slow(21, 20, True),
        slow(1, 2, True),
        slow(3, 70, False),
    ],
)
def test_prune_and_its_derivatives(back_end, sites, states, by_site):
    tree, arrays = random_trees(2, 5, 1)[0], own_process(5, sites, states, by_site)

    def results(prune):
        def total(arrays):
            return jnp.cos(prune(tree, *arrays)).sum()

        return ravel_pytree(
            jax.jit(lambda x: jax.jvp(jax.value_and_grad(total), (x,), (x,)))(arrays)
        )[0]

    np.testing.assert_allclose(results(jp.prune), results(naive), rtol=1e-7, atol=1e-9)


def test_prune_gives_the_likelihood_of_a_model_on_a_large_tree(back_end):
    tree, model = random_trees(2, 400, 1, 0.5)[0], jp.model("JC69")
    states = jp.simulate_states(jax.random.key(1), tree, model, 30)
    expected = jp.site_log_likelihoods(tree, jp.simulate(jax.random.key(1), tree, model, 30), model)
    matrices = 0.25 + np.exp(-4 / 3 * tree.node_lengths)[:, None, None] * (np.eye(4) - 0.25)
    tips, root = np.eye(4)[states], np.full(4, 0.25)
    with jax.enable_x64(False):
        np.testing.assert_allclose(jp.prune(tree, tips, matrices, root), expected, rtol=1e-5)
        found = jp.prune(tree, 1e-30 * tips, matrices, root)
        np.testing.assert_allclose(found, expected + 400 * np.log(1e-30), rtol=1e-5)


def test_prune_names_a_wrong_shape_and_spoils_a_wrong_value(back_end):
    arrays = own_process(4, 20, 4, True)
    for place, name in enumerate(("tips", "matrices", "root")):
        wrong = list(arrays)
        wrong[place] = arrays[place][1:]
        with pytest.raises(jp.InputError, match=f"`{name}` must be .* of shape"):
            jp.prune(TREE, *wrong)
        wrong[place] = arrays[place].copy()
        wrong[place][(0, 3) if place < 2 else 3].flat[1] = -0.01
        assert np.flatnonzero(np.isnan(jp.prune(TREE, *wrong))).tolist() == [3]
    assert (jp.prune(TREE, 0 * arrays[0], *arrays[1:]) == -np.inf).all()
