import jax
import jax.numpy as jnp
import likelihood_oracle as oracle
import numpy as np
import pytest
from helpers import DNA, TRUE_TREE, matrix, on_every_back_end, random_cells, random_trees, slow
from jax.flatten_util import ravel_pytree

import jaxphylo as jp
from jaxphylo.models.process import process_of
from jaxphylo.runtime import native_code
from jaxphylo.trees.tree import node_lengths

pytestmark = pytest.mark.usefixtures("x64")
ALPHABETS = {"dna": "ACGT", "protein": "ARNDCQEGHILKMFPSTWYV", "standard": "012"}
MODELS = {
    **dict.fromkeys(
        ("JC69", "K80", "F81+I", "HKY+G4", "TN93", "GTR+I+G4", "GTR+FQ", "custom"), "dna"
    ),
    **dict.fromkeys(("Poisson+FO", "JTT", "WAG", "LG+G4"), "protein"),
    **dict.fromkeys(("MK+ASC+G4", "ORDERED"), "standard"),
}


def expm(matrices):
    """JAX's own takes seconds to differentiate. Half steps are doubled on exp(Q t) - I."""
    small = matrices / 2**30
    change = jax.lax.scan(lambda x, _: (2 * x + x @ x, None), small + small @ small / 2, length=30)[
        0
    ]
    return change + jnp.eye(matrices.shape[-1])


def reference(tree, model, weights, tips):
    """Plain pruning, for plain autodiff."""
    taxa, _, states = tips.shape
    process = process_of(model, states, model.family == "ORDERED")
    tips = jnp.concatenate([tips, jnp.tile(jnp.eye(states), (taxa, 1, 1))], axis=1)
    times = node_lengths(tree)[:, None] * process.rates
    matrices = expm(times[..., None, None] * process.rate_matrix)
    partials = list(tips)
    for left, right in np.asarray(tree.children):
        partials.append(
            (partials[left] @ matrices[left].mT) * (partials[right] @ matrices[right].mT)
        )
    share = 0 if model.invariable is None else model.invariable
    sites = (
        (1 - share) * partials[-1].mean(axis=0) + share * tips.prod(axis=0)
    ) @ process.frequencies[0]
    return weights @ jnp.log(sites[:-states] / (1 - model.variable_only * sites[-states:].sum()))


ONE_OF_EACH_KIND = ("GTR+I+G4", "custom", "LG+G4", "MK+ASC+G4", "ORDERED")


@pytest.mark.parametrize("spelling", [m if m in ONE_OF_EACH_KIND else slow(m) for m in MODELS])
def test_gradients_match_autodiff_and_finite_differences(monkeypatch, spelling):
    alphabet, random = ALPHABETS[MODELS[spelling]], np.random.default_rng(1)
    cells = [*random_cells(1, 3, 20, alphabet), [alphabet[0]] * 20, [alphabet[-1]] * 20]
    data, tree = matrix(cells, MODELS[spelling]), jax.device_get(random_trees(1, 5, 1)[0])
    if spelling == "custom":
        model = jp.custom_model(random.random((4, 4)), [0.1, 0.2, 0.3, 0.4], "+G4")
    else:
        model = jp.model(spelling, data)
    tips = oracle.tips_of(data, alphabet) + random.random((5, 20, len(alphabet))) / 10
    point, unravel = ravel_pytree((tree.lengths, model, random.random(20), tips))

    def through(function):
        def value(point):
            lengths, *rest = unravel(point)
            return function(tree.with_lengths(lengths), *rest)

        return jax.jit(jax.value_and_grad(value))

    expected, direction = through(reference)(point), random.normal(size=len(point)) * np.abs(point)
    for name in ("native", "portable")[not native_code.is_built() :]:
        monkeypatch.setenv("JAXPHYLO_BACKEND", name)
        ours = through(lambda t, m, w, tips: jp.log_likelihood(t, data, m, weights=w, tips=tips))
        value, gradient = ours(point)
        assert value == pytest.approx(float(expected[0]), rel=1e-10)
        np.testing.assert_allclose(gradient, expected[1], rtol=1e-6, atol=1e-7)
        above, below = (ours(point + step * direction)[0] for step in (1e-6, -1e-6))
        assert gradient @ direction == pytest.approx(float(above - below) / 2e-6, rel=1e-5)


@pytest.mark.parametrize(("spelling", "arguments"), [slow("F81+G4", 0), ("GTR+FQ+I+G4", (0, 1))])
def test_extreme_branches_under_vmap_and_scan(back_end, spelling, arguments):
    data = matrix(random_cells(2, 6, 40, "ACGT-R"), "dna")
    tree = jax.device_get(random_trees(2, 6, 1)[0])
    model, tips = jp.model(spelling, data), oracle.tips_of(data, "ACGT")
    lengths = np.array(
        [tree.lengths, np.full(9, 1e-8), np.full(9, 50.0), np.tile([1e-9, 0.1, 30], 3)]
    )
    ours = jax.grad(lambda b, m: jp.log_likelihood(tree.with_lengths(b), data, m), arguments)
    plain = jax.grad(lambda b, m: reference(tree.with_lengths(b), m, np.ones(40), tips), arguments)

    def batched(function):
        if arguments == 0:
            return jax.jit(jax.vmap(function, (0, None)))(lengths, model)
        return jax.jit(lambda: jax.lax.map(lambda b: function(b, model), lengths))()

    found, expected = (ravel_pytree(batched(function))[0] for function in (ours, plain))
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


@on_every_back_end(slowly=["cuda-emulated"])
def test_thousands_of_taxa(back_end):
    tree, model = jax.device_get(random_trees(3, 2000, 1)[0]), jp.model("K80+G4")
    data = jp.simulate(jax.random.key(3), tree, model, 16)
    direction = np.random.default_rng(3).normal(size=3997) * tree.lengths
    above, below = (
        jp.log_likelihood(tree.with_lengths(tree.lengths + s * direction), data, model)
        for s in (1e-5, -1e-5)
    )
    expected = float(above - below) / 2e-5
    for double in (True, False):
        with jax.enable_x64(double):
            gradient = jax.jit(
                jax.grad(
                    lambda b: jp.log_likelihood(tree.with_lengths(b), data, jp.model("K80+G4"))
                )
            )(tree.lengths)
        assert np.asarray(gradient) @ direction == pytest.approx(
            expected, rel=1e-6 if double else 1e-3
        )


@pytest.mark.skipif(not native_code.is_built(), reason="the native kernels are not built")
def test_native_gradients_of_a_tree_too_large_to_keep_in_cache(monkeypatch):
    tree = jax.device_get(random_trees(5, 1200, 1)[0])
    data = matrix(random_cells(5, 1200, 70, "ACGT"), "dna")

    def gradient(name):
        monkeypatch.setenv("JAXPHYLO_BACKEND", name)
        function = jax.grad(lambda b, m: jp.log_likelihood(tree.with_lengths(b), data, m), (0, 1))
        return ravel_pytree(jax.jit(function)(tree.lengths, jp.model("K80+G2")))[0]

    np.testing.assert_allclose(gradient("native"), gradient("portable"), rtol=1e-8, atol=1e-8)


def test_site_gradients_and_the_route_to_hessians():
    data = matrix(random_cells(4, 4, 10, "ACGT"), "dna")
    tree = jax.device_get(random_trees(4, 4, 1)[0])
    model, tips, weights = jp.model("HKY", data), oracle.tips_of(data, "ACGT"), np.arange(10.0)

    def plain(lengths):
        return reference(tree.with_lengths(lengths), model, weights, tips)

    def ours(lengths, autodiff=False):
        return (
            jp.site_log_likelihoods(tree.with_lengths(lengths), data, model, autodiff=autodiff)
            @ weights
        )

    np.testing.assert_allclose(
        jax.jit(jax.grad(ours))(tree.lengths), jax.jit(jax.grad(plain))(tree.lengths), rtol=1e-8
    )
    hessians = [jax.jit(jax.hessian(f))(tree.lengths) for f in (lambda b: ours(b, True), plain)]
    np.testing.assert_allclose(*hessians, rtol=1e-7)


def test_transforms_invert_and_have_the_right_jacobian():
    model = jp.model("GTR+I+G4", jp.read_matrix(DNA))
    vector = jp.transforms.unconstrain(model) + np.random.default_rng(5).normal(size=10)
    moved, log_jacobian = jp.transforms.constrain(model, vector)
    np.testing.assert_allclose(jp.transforms.unconstrain(moved), vector)

    def free(vector):
        m = jp.transforms.constrain(model, vector)[0]
        return jnp.hstack([m.rates, m.frequencies[:-1], m.gamma_shape, m.invariable])

    assert log_jacobian == pytest.approx(np.linalg.slogdet(jax.jit(jax.jacfwd(free))(vector))[1])


def test_fit_reaches_the_closed_form_distance(back_end):
    data = matrix(["A" * 100, "A" * 100, "A" * 80 + "C" * 20], "dna")
    found = jp.fit(jp.parse_trees("(t1,t2,t3);")[0], data, jp.model("JC69"))
    np.testing.assert_allclose(
        found.trees.lengths, [0, 0, -0.75 * np.log(1 - 0.2 / 0.75)], atol=2e-4
    )
    assert found.converged
    assert found.aic == pytest.approx(6 - 2 * found.log_likelihood)
    assert found.bic == pytest.approx(3 * np.log(100) - 2 * found.log_likelihood)


def test_fit_finds_a_batch_of_optima_and_says_when_it_has_not():
    data = jp.read_matrix(DNA)
    trees, model = jp.read_trees(TRUE_TREE, data.taxa)[[0, 0]], jp.model("HKY", data)
    found = jp.fit(trees.with_lengths(np.array([[0.001], [0.9]])), data, model)
    assert found.converged.all()
    assert found.log_likelihood[0] == pytest.approx(found.log_likelihood[1], abs=2e-3)
    np.testing.assert_allclose(found.model.rates, 4, rtol=0.3)
    assert not jp.fit(trees, data, model, max_steps=3).converged.any()
