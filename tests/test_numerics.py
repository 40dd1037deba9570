"""Numbers that could be wrong without a sign: rounding, underflow and misfit parameters."""

import dataclasses

import jax
import jax.numpy as jnp
import likelihood_oracle as oracle
import numpy as np
import pytest
from helpers import matrix, random_cells, random_trees, slow

import jaxphylo as jp

STEPS = ["00120031", "21123001", "12011130", "11002221", "10102303", "10211012"]


def in_float64(function):
    with jax.enable_x64():
        return np.asarray(function())


@pytest.mark.parametrize(
    ("spelling", "rows", "datatype"),
    [
        ("MK+ASC+G4{0.5}", [row * 40 for row in STEPS], "standard"),
        slow("ORDERED+ASC", STEPS, "standard"),
        (
            "HKY{3}+F{0.1,0.2,0.3,0.4}+ASC",
            [r.translate(str.maketrans("0123", "ACGT")) * 40 for r in STEPS],
            "dna",
        ),
    ],
)
def test_float32_holds_on_very_short_trees(back_end, spelling, rows, datatype):
    data, model, tree = matrix(rows, datatype), jp.model(spelling), random_trees(1, 6, 1)[0]
    lengths = np.outer([5, 0.1, 1e-3, 1e-5, 1e-7, 1e-9], np.linspace(1, 2, 9))
    init = jp.sampler(data, model).init

    def both(lengths):
        scaled = tree.with_lengths(lengths)
        return jnp.stack([jp.log_likelihood(scaled, data, model), init(scaled).log_likelihood])

    exact = in_float64(
        lambda: jax.vmap(lambda b: jp.log_likelihood(tree.with_lengths(b), data, model))(lengths)
    )
    np.testing.assert_allclose(
        jax.jit(jax.vmap(both))(lengths), np.stack([exact] * 2, 1), atol=0.05, rtol=0
    )


@pytest.mark.parametrize("length", [1e-9, 1e-4])
def test_far_ordered_states_on_a_short_tree(length):
    """To first order, the five steps lie on the branch of the one taxon that has the last state."""
    tree = jp.parse_trees(f"(t1:{length},t2:0,t3:0);")[0]
    expected = np.log((0.6 * length) ** 5 / 120 / 6)
    found = jp.log_likelihood(tree, matrix(["5", "0", "0"]), jp.model("ORDERED"))
    assert found == pytest.approx(expected, abs=1e-3)


def test_a_large_polytomy():
    data = matrix(["A"] * 30 + ["C"] * 40, "dna")
    tree = jp.parse_trees("(" + ",".join(f"{name}:0.01" for name in data.taxa) + ");")[0]
    other = -np.expm1(-0.04 / 3) / 4
    expected = 30 * np.log(other) + 40 * np.log1p(-3 * other) - np.log(4)
    assert jp.log_likelihood(tree, data, jp.model("JC69")) == pytest.approx(expected, abs=1e-3)


def test_a_state_that_is_almost_surely_left():
    model = jp.custom_model([[0, 1], [0, 0]], [1, 0])
    tree = jp.parse_trees("(t1:20,t2:10,t3:10);")[0]
    assert jp.log_likelihood(tree, matrix(["0"] * 3), model) == pytest.approx(-40, abs=0.05)


@pytest.mark.slow
def test_the_posterior_and_evidence_of_data_without_homoplasy(shared, command):
    path = shared.parent / "cases/asc_no_homoplasy.nex"
    means = command("mcmc", path, "--seed", 1, "--no-report", "--out", "out").results()[
        "parameters"
    ]
    # The peak is near -574.8, and samples lie half a unit lower for each of the nine branches.
    assert means["LnL"]["mean"] == pytest.approx(-574.8 - 9 / 2, abs=0.3)
    assert means["TL"]["mean"] == pytest.approx(0.010, abs=0.002)
    found = command("evidence", path, "--seed", 1, "--out", "sum").results("sum")
    assert found["log_marginal_likelihood"] == pytest.approx(-599.35, abs=0.75)


@pytest.mark.parametrize(("taxa", "scale"), [(6, 1e-20), (6, 1e12), slow(300, 0.5)])
def test_soft_tips_with_invariable_sites(back_end, taxa, scale):
    data, tree = matrix(["ACG"] * taxa, "dna"), random_trees(2, taxa, 1, 0.5)[0]
    plain = np.random.default_rng(2).dirichlet([9, 1, 1, 1], (taxa, 3))
    plain[0, 0, 1] = 0
    equal, model = np.full(4, 0.25), jp.model("JC69+I{0.3}")
    sites = oracle.site_logs(tree, plain, oracle.reversible([1] * 6, equal), equal, invariable=0.3)
    found, slopes = jax.value_and_grad(
        lambda tips: jp.log_likelihood(tree, data, model, tips=tips)
    )(jnp.asarray(plain * scale))
    assert found == pytest.approx(sites.sum() + 3 * taxa * np.log(scale), rel=1e-5)
    np.testing.assert_allclose((slopes * plain * scale).sum(axis=-1), 1, rtol=1e-3)


@pytest.fixture
def problem():
    return random_trees(3, 6, 3), matrix(random_cells(3, 6, 80, "ACGT"), "dna")


def test_a_batched_fit_scores_as_it_says(problem):
    trees, data = problem
    found = jp.fit(trees, data, jp.model("HKY+G4"))
    rescored = jp.log_likelihood(found.trees, data, found.model)
    np.testing.assert_allclose(rescored, found.log_likelihood, atol=0.01)
    with pytest.raises(
        jp.InputError, match=r"batch of shape \(3,\), but the trees have shape \(2,\)"
    ):
        jp.log_likelihood(trees[:2], data, found.model)
    with pytest.raises(jp.InputError, match="holds a batch of parameters"):
        jp.simulate(jax.random.key(0), trees[0], found.model, 5)


def test_gtr_takes_six_rates(problem):
    given = jp.model("GTR+FQ").replace(rates=jnp.arange(1.0, 7))
    spelled = jp.model("GTR{1,2,3,4,5,6}+FQ")
    np.testing.assert_allclose(
        *(jp.log_likelihood(*problem, m) for m in (given, spelled)), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("spelling", "change", "message"),
    [
        ("JC69", {"gamma_shape": 0.5}, "takes no gamma_shape; spell it with"),
        ("JC69", {"rates": [2.0]}, "takes no rates"),
        ("HKY", {"rates": [1.0, 2.0]}, r"rates must have shape \(1,\), not \(2,\)"),
        ("HKY", {"rates": None}, "needs its rates"),
        ("F81", {"frequencies": [0.5, 0.5]}, r"frequencies must have shape \(4,\)"),
        ("K80+ASC", {"invariable": 0.1}, "takes no invariable"),
    ],
)
def test_parameters_that_do_not_fit_are_refused(problem, spelling, change, message):
    with pytest.raises(jp.InputError, match=message):
        jp.log_likelihood(*problem, jp.model(spelling).replace(**change))


def test_values_out_of_range_are_refused_or_give_nan(problem):
    tree, data = problem[0][0], problem[1]
    model = jp.model("HKY+I+G4", data)

    @jax.jit
    def results(tree, model):
        return (
            jax.grad(lambda b: jp.log_likelihood(tree.with_lengths(b), data, model))(tree.lengths),
            jp.site_log_likelihoods(tree, data, model),
            jp.ancestral_probabilities(tree, data, model),
            jp.sampler(data, model).init(tree).log_likelihood,
        )

    changes = {"rates": [-0.1], "frequencies": [-0.01, 0.3, 0.3, 0.41], "gamma_shape": -1.0}
    wrong = [(tree, model.replace(**{name: jnp.array(x)})) for name, x in changes.items()]
    wrong += [(tree, model.replace(invariable=jnp.array(x))) for x in (-0.01, 1.5)]
    wrong += [(tree.with_lengths(tree.lengths.at[7].set(-1e-4)), model)]
    assert all(np.isfinite(result).all() for result in results(tree, model))
    for bad_tree, bad_model in wrong:
        assert all(np.isnan(result).all() for result in results(bad_tree, bad_model))
        with pytest.raises(jp.InputError, match=r"must be|negative length"):
            jp.log_likelihood(bad_tree, data, bad_model)


def test_implied_weights_with_a_large_concavity():
    tree, data = jp.parse_trees("((t1,t3),t2,t4);")[0], matrix(["0", "0", "1", "1"])
    assert jp.parsimony_score(tree, data, concavity=1e8) == pytest.approx(1e-8, rel=1e-5)


@pytest.mark.parametrize("spelling", ["JC+F", "K80+FO", "K2P+F{0.1,0.2,0.3,0.4}"])
def test_spellings_that_iqtree_reads_otherwise_are_warned_of(spelling):
    with pytest.warns(jp.InputWarning, match=r"IQ-TREE 2\.0\.7 ignores"):
        jp.model(spelling)


def test_a_prior_may_be_given_as_an_object(problem):
    trees, data = problem
    samplers = (
        jp.sampler(data, jp.model("JC69"), branch_prior=prior)
        for prior in ("exp:3", jp.branch_prior("exp:3"))
    )
    one, other = (step(jax.random.key(0), init(trees[0]))[1].log_ratio for init, step in samplers)
    assert one == other != 0


def test_part_rates_must_fit_the_parts(problem):
    trees, data = problem
    data = dataclasses.replace(data, partitions={"p": {"a": np.arange(9), "b": np.arange(9, 80)}})
    model = dataclasses.replace(jp.model("JC69", data, partition="p"), rates=jnp.ones(1))
    with pytest.raises(jp.InputError, match=r"part rates must have shape \(2,\)"):
        jp.log_likelihood(trees, data, model)
