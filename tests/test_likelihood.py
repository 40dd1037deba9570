import shutil
import subprocess
from pathlib import Path

import jax
import jax.numpy as jnp
import likelihood_oracle as oracle
import numpy as np
import pytest
from helpers import DNA, TRUE_TREE, matrix, names, random_cells, random_trees, table

import jaxphylo as jp
from jaxphylo.runtime import native_code

EQUAL, SKEWED = np.full(4, 0.25), np.array([0.1, 0.2, 0.3, 0.4])
F = "+F{0.1,0.2,0.3,0.4}"
DNA_MODELS = {
    "JC69": ([1] * 6, EQUAL),
    "K80{3}+G4{0.5}": ([1, 3, 1, 1, 3, 1], EQUAL, 0.5),
    f"F81{F}+I{{0.2}}": ([1] * 6, SKEWED, None, 0.2),
    f"HKY{{3}}{F}": ([1, 3, 1, 1, 3, 1], SKEWED),
    f"TN93{{3,5}}{F}": ([1, 3, 1, 1, 5, 1], SKEWED),
    f"GTR{{2,3,4,5,6}}{F}+I{{0.2}}+G4{{0.5}}": ([2, 3, 4, 5, 6, 1], SKEWED, 0.5, 0.2),
}


def expected_sites(tree, data, exchange, frequencies, shape=None, invariable=0):
    rates = oracle.gamma_means(shape, 4) if shape else [1]
    matrix, tips = oracle.reversible(exchange, frequencies), oracle.tips_of(data, "ACGT")
    return oracle.site_logs(tree, tips, matrix, frequencies, rates, invariable)


def ambiguous_dna(seed, taxa, sites):
    return matrix(random_cells(seed, taxa, sites, "AAAACCCCGGGGTTTTRYSWKMBDHVN-?"), "dna")


@pytest.mark.parametrize("double", [False, True])
def test_published_ds1_values(shared, back_end, double):
    rows = table(shared / "sequences/DS1.jc69_trees.tsv")
    data = jp.read_matrix(shared / "sequences/DS1.fasta")
    with jax.enable_x64(double):
        trees = jp.parse_trees("\n".join(row["newick"] for row in rows), data.taxa)
        found = np.array(jp.log_likelihood(trees, data, jp.model("JC69")), float)
    tolerance = {"atol": 1e-7, "rtol": 0} if double else {"rtol": 1e-6}
    np.testing.assert_allclose(found, [float(row["log_likelihood"]) for row in rows], **tolerance)


@pytest.mark.parametrize("spelling", DNA_MODELS)
def test_dna_models_match_the_oracle(x64, back_end, spelling):
    data, tree = ambiguous_dna(1, 9, 200), random_trees(1, 9, 1)[0]
    found = jp.site_log_likelihoods(tree, data, jp.model(spelling))
    np.testing.assert_allclose(
        found, expected_sites(tree, data, *DNA_MODELS[spelling]), rtol=1e-9, atol=1e-12
    )


@pytest.mark.parametrize("instructions", native_code.INSTRUCTION_SETS)
@pytest.mark.parametrize("double", [False, True])
def test_every_instruction_set_agrees_with_the_portable_kernels(monkeypatch, instructions, double):
    if instructions not in native_code.instruction_sets():
        pytest.skip(f"this machine has no {instructions}")
    monkeypatch.setenv("JAXPHYLO_SIMD", instructions)
    results = []
    for name in ("native", "portable"):
        monkeypatch.setenv(native_code.VARIABLE, name)
        with jax.enable_x64(double):
            data = ambiguous_dna(2, 40, 150)
            tree = random_trees(2, 40, 1)[0]
            model = jp.model("F81+G4")

            def both(lengths, data=data, tree=tree, model=model):
                return jp.log_likelihood(
                    tree.with_lengths(lengths), data, model
                ), jp.parsimony_score(tree, data, "inapplicable")

            results.append(
                np.hstack(
                    jax.tree.leaves(jax.jit(jax.value_and_grad(both, has_aux=True))(tree.lengths))
                )
            )
    np.testing.assert_allclose(
        *results, rtol=1e-9 if double else 1e-5, atol=1e-9 if double else 0.02
    )


@pytest.mark.parametrize(
    ("file", "spelling"),
    [
        ("whales.fasta", "GTR{2,9,1.5,0.7,20}+F{0.3,0.3,0.15,0.25}+I{0.3}+G4{0.8}"),
        *(
            ("prot_M126_27_269.phy", name)
            for name in ("Poisson", "JTT", "WAG+I{0.1}", "LG+G4{0.7}")
        ),
    ],
)
def test_iqtree_agrees(shared, x64, tmp_path, file, spelling):
    if not shutil.which("iqtree2"):
        pytest.skip("IQ-TREE is not installed")
    data = jp.read_matrix(shared / "sequences" / file)
    tree = jp.random_trees(jax.random.key(3), data.taxa, 1)[0]
    jp.write_trees(tmp_path / "tree", tree)
    arguments = [
        "-s",
        shared / "sequences" / file,
        "-m",
        spelling,
        "-te",
        "tree",
        "-blfix",
        "-keep-ident",
        "-pre",
        "iq",
    ]
    subprocess.run(["iqtree2", *arguments], cwd=tmp_path, check=True, capture_output=True)
    expected = float(
        Path(tmp_path, "iq.iqtree").read_text().split("Log-likelihood of the tree:")[1].split()[0]
    )
    assert jp.log_likelihood(tree, data, jp.model(spelling)) == pytest.approx(expected, abs=0.01)


def test_980_taxa_in_float32(shared, back_end):
    data = jp.read_matrix(shared / "sequences/h3n2_980x1762.fasta")
    tree = jp.random_trees(jax.random.key(4), data.taxa, 1, 0.01)[0]
    allowed = (data.masks[:, None] >> np.arange(4, dtype=np.uint64) & 1 > 0) | (
        data.masks >> 63 > 0
    )[:, None]
    matrix = oracle.reversible([1, 4, 1, 1, 4, 1], EQUAL)
    expected = oracle.site_logs(
        tree, 1.0 * allowed[data.codes], matrix, EQUAL, oracle.gamma_means(0.5, 4)
    ).sum()
    assert jp.log_likelihood(tree, data, jp.model("K80{4}+G4{0.5}")) == pytest.approx(
        expected, rel=1e-6
    )


def test_mk_with_ordering_and_the_correction_for_variable_characters(x64, back_end):
    rows = ["0000", "1102", "0221", "1-13", "1?10"]
    data, tree = matrix(rows).assume(ordered=[2]), random_trees(5, 5, 1, 0.3)[0]
    expected = []
    for character, states in enumerate((2, 3, 3, 4)):
        equal = np.full(states, 1 / states)
        exchange = [1, 0, 1] if character == 2 else np.ones(states * (states - 1) // 2)
        observed = oracle.tips_of(data, "0123"[:states])[:, character, None]
        tips = np.concatenate([observed, np.tile(np.eye(states), (5, 1, 1))], axis=1)
        logs = oracle.site_logs(tree, tips, oracle.reversible(exchange, equal), equal)
        expected.append(logs[0] - np.log1p(-np.exp(logs[1:]).sum()))
    np.testing.assert_allclose(
        jp.site_log_likelihoods(tree, data, jp.model("MK+ASC")), expected, rtol=1e-10
    )
    assert jp.log_likelihood(tree, data, jp.model("MK+ASC")) == pytest.approx(sum(expected))


def test_partitions_have_their_own_models_and_rates(x64):
    import dataclasses

    data, tree = ambiguous_dna(6, 6, 30), random_trees(6, 6, 1)[0]
    data = dataclasses.replace(data, partitions={"p": {"a": np.arange(10), "b": np.arange(10, 30)}})
    model = dataclasses.replace(jp.model("a=JC69,b=K80{3}", data), rates=jnp.array([4.0, 1.0]))
    fast = expected_sites(tree.with_lengths(2 * tree.lengths), data, [1] * 6, EQUAL)[:10]
    slow = expected_sites(tree.with_lengths(tree.lengths / 2), data, [1, 3, 1, 1, 3, 1], EQUAL)[10:]
    np.testing.assert_allclose(
        jp.site_log_likelihoods(tree, data, model), [*fast, *slow], rtol=1e-10
    )


def test_a_tree_scores_the_same_anywhere_in_a_batch_and_under_transforms(back_end):
    data, model, trees = ambiguous_dna(7, 8, 50), jp.model("HKY+G4"), random_trees(7, 8, 3)
    chosen = np.arange(301) % 3
    found = jp.log_likelihood(trees[chosen], data, model)
    np.testing.assert_array_equal(found, found[chosen])
    scanned = jax.lax.scan(lambda _, tree: (_, jp.log_likelihood(tree, data, model)), None, trees)[
        1
    ]
    np.testing.assert_allclose(scanned, found[:3], rtol=1e-6)


def test_rootings_and_polytomies_score_alike(x64):
    data = ambiguous_dna(8, 4, 30)
    spellings = (
        "(t1:.1,t2:.2,t3:.3,t4:.4); ((t1:.1,t2:.2):0,t3:.3,t4:.4); "
        "(t4:.3,(t3:.3,(t1:.1,t2:.2):0):.1);"
    )
    found = jp.log_likelihood(jp.parse_trees(spellings), data, jp.model("GTR{1,2,3,4,5}"))
    np.testing.assert_allclose(found, found[0], rtol=1e-12)


def test_ancestral_probabilities_follow_from_clamping_a_tip(x64):
    data, model = ambiguous_dna(9, 5, 12), jp.model("HKY{3}" + F + "+I{0.2}+G4{0.5}")
    tree = jp.parse_trees("((t1:.1,t2:.2):.15,t3:.3,(t4:.1,t5:.4):.2);", data.taxa)[0]
    probe = jp.parse_trees("((t1:.1,t2:.2,t6:0):.15,t3:.3,(t4:.1,t5:.4):.2);", names(6))[0]
    tips, rates = oracle.tips_of(data, "ACGT"), oracle.gamma_means(0.5, 4)
    matrix = oracle.reversible([1, 3, 1, 1, 3, 1], SKEWED)
    clamped = (np.concatenate([tips, np.tile(state, (1, 12, 1))]) for state in np.eye(4))
    joint = np.exp(
        [oracle.site_logs(probe, extra, matrix, SKEWED, rates, 0.2) for extra in clamped]
    )
    np.testing.assert_allclose(
        jp.ancestral_probabilities(tree, data, model)[5], (joint / joint.sum(axis=0)).T, atol=1e-10
    )


def test_simulated_patterns_have_their_likelihoods():
    from scipy.stats import chisquare

    model, tree = jp.model("HKY{3}" + F + "+I{0.2}+G4{0.5}"), random_trees(10, 3, 1, 0.4)[0]
    data = jp.simulate(jax.random.key(10), tree, model, 40_000)
    _, first, counts = np.unique(data.codes, axis=1, return_index=True, return_counts=True)
    chances = np.exp(np.array(jp.site_log_likelihoods(tree, data, model), float)[first])
    assert len(counts) == 64
    assert chisquare(counts, chances / chances.sum() * 40_000).pvalue > 0.001


@pytest.mark.parametrize(
    ("spelling", "message"),
    [
        ("GTX", "GTX is neither a model nor a file"),
        ("HKY{1,2}", "takes 1 values"),
        ("JC69+I{1}", "below 1"),
        ("JC69+G4{nan}", "must hold numbers"),
        ("JC69+G4+G8", "given twice"),
        ("LG", "is for protein data"),
        ("JC69+ASC", "may be constant"),
    ],
)
def test_bad_models_are_refused(spelling, message):
    data = jp.read_matrix(DNA)
    with pytest.raises(jp.InputError, match=message):
        jp.log_likelihood(jp.read_trees(TRUE_TREE, data.taxa), data, jp.model(spelling))
