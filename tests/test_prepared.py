"""Data as arguments: batches of loci, stacked parts, and how often a program is traced."""

import dataclasses
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import matrix, names, nexus, random_cells, random_trees, slow

import jaxphylo as jp
from jaxphylo.runtime import programs


def dna(seed, taxa=6, sites=40):
    return matrix(random_cells(seed, taxa, sites, "ACGT-"), "dna")


@pytest.mark.parametrize("spelling", [slow("HKY+I+G4"), "MK+ASC"])
@pytest.mark.filterwarnings("ignore:.*may be constant")
def test_a_batch_of_loci_scores_as_each_does(back_end, spelling):
    """They differ in length, in frequencies, and in their characters' numbers of states."""
    sizes = {"012": 30, "01": 90, "0123": 7}
    matrices = [matrix(random_cells(1, 6, size, tokens)) for tokens, size in sizes.items()]
    if spelling != "MK+ASC":
        matrices = [dna(size, sites=size) for size in sizes.values()]
    model, tree = jp.model(spelling), random_trees(1, 6, 1)[0]
    loci, each = jp.prepare(matrices, model), [jp.log_likelihood(tree, m, model) for m in matrices]
    chex.assert_tree_shape_prefix(loci, (3,))
    mapped = jax.vmap(lambda locus: jp.log_likelihood(tree, locus, model))(loci)
    np.testing.assert_allclose(mapped, each, rtol=1e-5)
    np.testing.assert_allclose(jp.log_likelihood(tree, loci, model), each, rtol=1e-5)
    by_site = jp.site_log_likelihoods(tree, loci, model)
    np.testing.assert_allclose(by_site.sum(axis=1), each, rtol=1e-5)


@pytest.mark.parametrize(
    ("gaps", "concavity"),
    [(None, 2.0), ("state", None), slow("missing", 3.0), slow("inapplicable", None)],
)
def test_parsimony_of_a_batch_of_loci_is_that_of_each(back_end, gaps, concavity):
    tokens = ["0", "1", "2", "4", "-", "-", "?", "02", "-1"]
    first, second = (matrix(random_cells(size, 9, size, tokens)) for size in (30, 50))
    first = first.assume(ordered=range(10), excluded=[11], weights=np.arange(30) % 3 + 0.5)
    trees = jp.random_trees(jax.random.key(1), names(9)[::-1], 3)
    loci = jp.prepare([first, second], jp.model("MK"))
    found = jax.vmap(lambda x: jp.parsimony_details(trees, x, gaps, concavity=concavity))(loci)
    totals = jp.parsimony_score(trees[:, None], loci, gaps, concavity=concavity)
    for i, data in enumerate((first, second)):
        expected = jp.parsimony_details(trees, data, gaps, concavity=concavity)
        np.testing.assert_allclose(totals[:, i], expected.scores.sum(axis=1), rtol=1e-5)
        for name, values in expected._asdict().items():
            ours = getattr(found, name)[i][..., : data.characters]
            np.testing.assert_allclose(*np.broadcast_arrays(ours, values), 1e-5, err_msg=name)


def test_a_taxon_that_a_locus_lacks_is_missing_data():
    rows, model, tree = random_cells(1, 6, 20, "ACGT"), jp.model("JC69"), random_trees(1, 6, 1)[0]
    loci = jp.prepare([matrix(rows[:5], "dna"), dna(2)], model)
    expected = jp.log_likelihood(tree, matrix([*rows[:5], "?" * 20], "dna"), model)
    assert jp.log_likelihood(tree, loci, model)[0] == pytest.approx(float(expected), rel=1e-6)


def test_prepared_data_go_where_a_matrix_goes(tmp_path):
    data, model = dna(1), jp.model("K80")
    tree = jp.random_trees(jax.random.key(1), names(6)[::-1], 1)[0]
    uses = [
        lambda d: jp.log_likelihood(tree, d, model),
        lambda d: jp.log_likelihood(tree, d, jp.model("GTR+G4", d)),
        lambda d: jp.site_log_likelihoods(tree, d, model),
        lambda d: jp.log_posterior(tree, d, model),
        lambda d: jp.fit(tree, d, model).log_likelihood,
        lambda d: jp.parsimony_score(tree, d),
        lambda d: jp.sampler(d, model).init(tree).log_likelihood,
    ]
    for use in uses:
        np.testing.assert_array_equal(use(jp.prepare(data, model)), use(data))
    np.testing.assert_allclose(jax.jit(uses[0])(jp.prepare(data, model)), uses[0](data), rtol=1e-6)
    with pytest.raises(jp.InputError, match="give the Matrix"):
        jax.jit(jp.coding_advice)(jp.prepare(data, model))
    with pytest.raises(jp.InputError, match="prepared for another kind of model"):
        jax.jit(uses[0])(jp.prepare(matrix(random_cells(1, 6, 9, "01")), jp.model("MK")))


def test_one_trace_serves_alignments_of_about_one_size():
    chex.clear_trace_counter()
    model, tree = jp.model("HKY+G4"), random_trees(1, 6, 1)[0]

    @jax.jit
    @chex.assert_max_traces(1)
    def both(data):
        init, step = jp.sampler(data, model, "local", generations=50)
        state, _ = step(jax.random.key(1), init(tree))
        return state.log_likelihood, jp.log_likelihood(state.tree, data, model)

    found = np.array([both(jp.prepare(dna(size, sites=size), model)) for size in (30, 41, 52)])
    np.testing.assert_allclose(found[:, 0], found[:, 1], rtol=1e-5)
    assert len(set(found[:, 0])) == 3


def test_a_step_keeps_the_states_form_and_so_is_traced_once():
    chex.clear_trace_counter()
    kernel = jp.adapted(jp.tempered("local", 2), 2)
    init, step = jp.sampler(dna(1), jp.model("K80"), kernel, generations=20, estimate=True)
    first = state = init(random_trees(1, 6, 1)[0])
    once = jax.jit(chex.assert_max_traces(step, 1))
    for key in jax.random.split(jax.random.key(1), 3):
        state, info = once(key, state)
    chex.assert_trees_all_equal_shapes_and_dtypes(first, state)
    chex.assert_shape(list(info), (20,))


def test_a_program_does_not_grow_with_parts_of_one_kind():
    def size(count):
        parts = {f"p{i}": np.arange(i, 120, count) for i in range(count)}
        data = dataclasses.replace(dna(1, sites=120), partitions={"p": parts})
        model = jp.model(",".join(f"{name}=HKY+G4" for name in parts), data)
        init, step = jp.sampler(data, model, "default", estimate=True)
        state = jax.eval_shape(init, random_trees(1, 6, 1)[0])
        return jax.jit(step).lower(jax.random.key(1), state).as_text().count("\n")

    assert size(12) < 1.1 * size(3)


def test_the_command_compiles_nothing_for_another_alignment(command, tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "folder", tmp_path / "programs")
    kept = []
    for seed, sites in ((1, 40), (2, 52)):
        text = nexus(random_cells(seed, 6, sites, "ACGT"), "dna")
        Path("data").write_text(text.replace("\nt", f"\nname{seed}_"))
        options = ["--model", "K80", "--moves", "local", "--generations", 10, "--no-report"]
        assert command("mcmc", "data", *options, "--out", seed).status == 0
        kept.append(set(programs.folder.iterdir()))
    assert kept[0] == kept[1] != set()


def test_a_users_substitution_equals_ours_where_it_should():
    def process(kappa):
        return jnp.array([1, kappa, 1, 1, kappa, 1]), None

    own = jp.Substitution("Mine", "dna", process, [jp.Parameter("kappa", 2.0)], True)
    data, tree = dna(1), random_trees(1, 6, 1)[0]
    mine, ours = jp.model("Mine{3}+I+G4", data, substitutions=[own]), jp.model("HKY{3}+I+G4", data)
    scores, slopes = zip(
        *(jax.value_and_grad(lambda m: jp.log_posterior(tree, data, m))(m) for m in (mine, ours)),
        strict=True,
    )
    assert scores[0] == pytest.approx(float(scores[1]))
    assert slopes[0].parameters["kappa"] == pytest.approx(float(slopes[1].rates[0]), rel=1e-4)
    with pytest.raises(jp.InputError, match="kappa"):
        jp.log_likelihood(tree, data, mine.replace(kappa=-1.0))


@pytest.mark.parametrize("exchange", [-np.arange(6), np.arange(16).reshape(4, 4)])
def test_a_process_that_is_not_reversible_has_no_likelihood(exchange):
    own = jp.Substitution("Mine", "dna", lambda: (exchange, None))
    model = jp.model("Mine", substitutions=[own])
    assert np.isnan(jp.log_likelihood(random_trees(1, 6, 1)[0], dna(1), model))
