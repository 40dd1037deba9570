"""The likelihood search, its supports, tests of trees, and model choice."""

import shutil
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import (
    DNA,
    ROOT,
    TRUE_TREE,
    all_trees,
    keys_of,
    matrix,
    random_cells,
    random_trees,
    slow,
)

import jaxphylo as jp
from jaxphylo.kernels import BACKENDS
from jaxphylo.ml import tree_tests
from jaxphylo.ml.climbing import Climber
from jaxphylo.ml.resampling import Patterns
from jaxphylo.ml.strategy import upward_half_edges, visits
from jaxphylo.posterior.problem import Problem
from jaxphylo.runtime.control import silent
from jaxphylo.trees.half_edges import half_edges_of

DATA = jp.read_matrix(DNA)
SIX = jp.simulate(jax.random.key(2), random_trees(2, 6, 1, 0.05)[0], jp.model("K80{3}"), 60)


@pytest.mark.parametrize(
    ("back_end", "taxa"),
    [("cuda-emulated", 10), ("native", 10), slow("native", 100)],
    indirect=["back_end"],
)
def test_fused_steps_follow_the_portable_ones(x64, back_end, taxa):
    """On a large tree the native kernel keeps its Fitch sets from one regraft to the next."""
    model = jp.model("K80{4}+G2{1}")
    data = (
        DATA
        if taxa == 10
        else jp.simulate(jax.random.key(1), random_trees(2, taxa, 1)[0], model, 300)
    )
    problem = Problem(data, model)
    edges = half_edges_of(jp.random_trees(jax.random.key(1), data.taxa, 1)[0])
    upward = upward_half_edges(np.asarray(edges.mate), int(edges.mate[0]))
    orders = visits(upward, taxa, np.array([3.0, 0, 0]), np.random.default_rng(0))[:700]

    def climbed(name):
        def run(target, model, edges):
            climber = Climber(BACKENDS[name], target, model)
            first = climber.chain(edges)
            last = climber.follow(first, jax.numpy.asarray(orders))
            return last.edges, (last.totals - first.totals).sum()

        return jax.jit(run)(problem.target, problem.stacked, edges)

    (fused, gain), (twin, _) = climbed(back_end), climbed("portable")
    np.testing.assert_array_equal(fused.mate, twin.mate)
    np.testing.assert_allclose(fused.lengths, twin.lengths, rtol=1e-6)
    assert gain > 100


def test_search_and_tests_agree_with_fitting_every_tree():
    trees, model = all_trees(6), jp.model("K80{3}")
    totals = jp.fit(trees, SIX, model).log_likelihood
    found = jp.ml_search(SIX, model, seed=1)
    assert found.log_likelihood == pytest.approx(totals.max(), abs=2e-3)
    assert (found.hits, found.stopped_by) == (3, "hits")
    worst = next(iter(jp.split_frequencies(trees[int(totals.argmin())])))
    kept = [worst in jp.split_frequencies(tree) for tree in jax.device_get(trees)]
    held = jp.ml_search(SIX, model, constraints=[worst], seed=1)
    assert keys_of(held.tree) == keys_of(trees)[kept][totals[kept].argmax()]
    tested = jp.tree_tests(trees[np.append(np.arange(105), 7)], SIX, model, replicates=2000, seed=1)
    # One of these trees has two peaks in its lengths.
    assert np.count_nonzero(np.abs(tested.log_likelihood[:105] - totals) > 5e-3) <= 1
    assert (tested.first_copy[105], tested.au[105]) == (7, tested.au[7])
    assert tested.bootstrap[:105].sum() == pytest.approx(1) == tested.elw[:105].sum()
    # Close trees share a replicate there, and not here.
    among_all = jp.split_frequencies(trees, weights=tested.bootstrap[:105])
    ultrafast = jp.branch_supports(found.tree, SIX, model, ufboot=2000, seed=1)["ufboot"]
    assert ultrafast == pytest.approx({split: among_all[split] for split in ultrafast}, abs=0.15)


def test_a_polytomy_is_tested_as_it_is():
    trees = jp.parse_trees("((t1,t2),(t3,t4),(t5,t6)); (t1,t2,t3,t4,(t5,t6));")
    found = jp.tree_tests(trees, SIX, jp.model("K80{3}"), replicates=200, seed=1).log_likelihood
    np.testing.assert_allclose(
        found, jp.fit(trees, SIX, jp.model("K80{3}")).log_likelihood, atol=5e-3
    )


@pytest.fixture
def turtles(shared):
    data = jp.read_matrix(shared / "sequences/turtle.fasta")
    return data, jp.read_trees(shared / "sequences/turtle_4trees.nwk", data.taxa)


def test_p_values_from_iqtree_s_site_likelihoods(shared):
    lines = (shared / "sequences/turtle_4trees.sitelh").read_text().splitlines()[1:]
    logs, counts = np.unique(
        np.array([line.split()[1:] for line in lines], float), axis=1, return_counts=True
    )
    patterns = Patterns(np.arange(len(counts)), 1.0 * counts, 0 * counts)
    with tempfile.TemporaryFile() as file:
        spool = tree_tests.Spool(file, len(counts))
        spool.chunk = 3
        spool.append(logs - logs[0])
        _, kh, sh, au, _ = tree_tests.resample(spool, patterns, logs @ counts, 10_000, 1, silent)
    np.testing.assert_allclose(kh, [0.766, 0.171, 0.234, 0], atol=0.015)
    # These have a sampling error of 0.01 themselves.
    np.testing.assert_allclose(sh, [1, 0.543, 0.591, 0], atol=0.025)
    np.testing.assert_allclose(au, [0.810, 0.088, 0.286, 0], atol=0.02)


def test_the_turtles_model_tree_and_local_supports(turtles):
    data, trees = turtles
    best, *_ = jp.choose_model(data, trees[0]).tables["all"]
    assert (best.model, best.parameters) == ("TIM2+F+I+G4", 29)
    assert best.bic == pytest.approx(10941.323, abs=0.5)
    found = jp.ml_search(data, jp.model("GTR+F+G4"), seed=1)
    assert found.log_likelihood == pytest.approx(-5377.945, abs=0.005)
    assert keys_of(found.tree) == keys_of(trees[0])
    (split,) = jp.split_frequencies(trees[0]).keys() - jp.split_frequencies(trees[1]).keys()
    supports = jp.branch_supports(found.tree, data, found.model, alrt=10_000, seed=1)
    assert supports["sh_alrt"][split] == pytest.approx(0.80, abs=0.015)
    assert (
        0.831 <= supports["abayes"][split] <= 0.841
    )  # with all lengths fitted again, and IQ-TREE's


def test_the_bootstrap_gives_the_chance_of_drawing_the_one_informative_site():
    data = matrix(["A" * 10] * 2 + ["C" + "A" * 9] * 2, "dna")
    tree, model = jp.parse_trees("(t1:1e-6,t2:1e-6,(t3:1e-6,t4:1e-6):0.107);")[0], jp.model("JC69")
    found = jp.branch_supports(tree, data, model, bootstrap=300, seed=1)
    chance, split = 1 - 0.9**10, frozenset({"t3", "t4"})
    assert found["bootstrap"][split] == pytest.approx(chance + (1 - chance) / 3, abs=0.08)


def test_the_command_chooses_searches_and_resumes(command, tmp_path):
    (tmp_path / "parts").write_text("DNA, a = 1-250\nDNA, b = 251-500\n")
    options = ["--partition", "parts", "--model", "a=auto,b=K80", "--seed", 1, "--out", "out"]
    assert command("search", DNA, *options, "--starts", 1).results()["stopped_by"] == "starts"
    assert "other seed" in command("search", DNA, *options, "--seed", 2, "--resume").err
    found = command("search", DNA, *options, "--resume", "--alrt", 100, "--ufboot", 100).results()
    assert (found["hits"], found["support_labels"]) == (3, ["sh_alrt", "ufboot"])
    assert found["settings"]["model"].endswith("+F,b=K80")
    truth = jp.read_trees(TRUE_TREE, DATA.taxa)
    for name in ("out.nwk", "out.support.tre"):
        assert jp.robinson_foulds(jp.read_trees(name, DATA.taxa), truth) <= 2
    assert "SH-aLRT / ultrafast bootstrap" in (tmp_path / "out.html").read_text()
    assert "a\tHKY+F" in (tmp_path / "out.models.tsv").read_text()


@pytest.mark.parametrize(
    ("options", "cause"),
    [(["--ufboot", 9], "needs --model"), (["--model", "JC", "--bremer"], "cannot go with --model")],
)
def test_options_of_the_other_criterion_are_refused(command, options, cause):
    assert cause in command("search", DNA, *options, "--out", "out").err


def test_a_stored_checkpoint_resumes(tmp_path):
    path = shutil.copy(ROOT / "tests/stored/search-v1.ckpt", tmp_path)
    found = jp.ml_search(DATA, jp.model("K80"), hits=2, checkpoint=path)
    assert (found.seed, found.hits, len(found.starts)) == (7, 2, 2)
    with pytest.raises(jp.InputError, match="other model"):
        jp.ml_search(DATA, jp.model("JC69"), checkpoint=path)


def test_a_fast_search_puts_identical_taxa_back_and_can_go_on_to_a_full_one(command):
    text = DNA.read_text()
    Path("data").write_text(text + ">copy\n" + text.split(">")[3].partition("\n")[2])
    run = ["search", "data", "--model", "K80", "--seed", 1, "--no-report", "--out", "out"]
    outcome = command(*run, "--fast")
    quick, data = outcome.results(), jp.read_matrix("data")
    assert "put back after the search: copy" in outcome.err
    tree = jp.read_trees("out.nwk", data.taxa)[0]
    assert frozenset({"copy", data.taxa[2]}) in jp.split_frequencies(tree)
    total = float(jp.log_likelihood(tree, data, jp.model("out.json", data)))
    assert (quick["stopped_by"], quick["log_likelihood"]) == (
        "fast",
        pytest.approx(total, abs=0.01),
    )
    full = command(*run, "--resume").results()
    assert full["hits"] == 3 and full["log_likelihood"] > quick["log_likelihood"] - 0.01


def test_a_search_begins_at_its_starting_tree():
    """Three sites leave many peaks, so the start decides which one a climb reaches."""
    data = matrix(random_cells(1, 9, 3, "ACGT"), "dna")
    starts, model = random_trees(3, 9, 2), jp.model("JC69")
    found = [jp.ml_search(data, model, fast=True, seed=1, start_tree=tree) for tree in starts]
    assert keys_of(found[0].tree) != keys_of(found[1].tree)
    again = jp.ml_search(data, model, fast=True, seed=2, start_tree=found[0].tree)
    assert again.log_likelihood > found[0].log_likelihood - 0.01
    with pytest.raises(jp.InputError, match="constraint"):
        jp.ml_search(data, model, start_tree=starts[0], constraints=starts[1])
