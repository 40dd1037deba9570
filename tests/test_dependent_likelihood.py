"""Likelihood on a hierarchy."""

import dataclasses
import itertools
from pathlib import Path

import hierarchy_oracle as oracle
import jax
import numpy as np
import pytest
from helpers import MORPHOLOGY, matrix, random_trees, slow
from hierarchy_oracle import joined

import jaxphylo as jp
from jaxphylo import kernels
from jaxphylo.likelihood import choose
from jaxphylo.likelihood.pipeline import chain_inputs
from jaxphylo.models.gamma import gamma_rates
from jaxphylo.models.stacked import stack
from jaxphylo.patterns.prepared import bind
from jaxphylo.trees.half_edges import half_edges_of
from jaxphylo.trees.tree import node_lengths

pytestmark = pytest.mark.filterwarnings("ignore:.*likelihood is approximate")
BLOCKS = [oracle.random_block(seed, 7, 3, flat=seed == 1) for seed in (1, 2, 4, 5)]
TREE = jax.device_get(random_trees(3, 7, 1, 0.3)[0])


def by_oracle(tree, block, **choices):
    lengths = np.asarray(node_lengths(tree), float)
    return oracle.log_likelihood(tree.children.tolist(), lengths, block[2], *block[:2], **choices)


@pytest.mark.parametrize("precision", ["float32", slow("float64")])
def test_whole_trees_and_chains_equal_a_dense_exponential(back_end, precision):
    with jax.enable_x64(precision == "float64"):
        data, tree = joined(BLOCKS[:2]), TREE.with_lengths(np.asarray(TREE.lengths, precision))
        model, speeds = (
            jp.model("MK+ASC+G2{0.5}", data, gaps="inapplicable"),
            gamma_rates(np.array(0.5), 2),
        )
        expected = [
            by_oracle(tree, b, speeds=np.asarray(speeds), variable=True) for b in BLOCKS[:2]
        ]
        close = {"rtol": 2e-5 if precision == "float32" else 1e-9}
        np.testing.assert_allclose(
            jp.site_log_likelihoods(tree, data, model)[::3], expected, **close
        )
        slopes = jax.grad(lambda x: jp.log_likelihood(tree.with_lengths(x), data, model))(
            tree.lengths
        )

        def by_chain(observed, model, edges):
            backend, stacks = kernels.default(), chain_inputs(observed, model)
            partials = backend.new_partials(stacks)
            return backend.branch_derivatives(stacks, partials, edges.mate[0] * 0, edges, 1)[:2]

        observed = bind(data, model, data.taxa)[0].observed
        totals, derivatives = jax.jit(by_chain)(observed, stack(model), half_edges_of(tree))
        np.testing.assert_allclose(totals.sum(), sum(expected), **close)
        np.testing.assert_allclose(derivatives[0, 0], slopes[0], rtol=100 * close["rtol"])


def test_ordering_gain_and_loss_with_their_gradients(x64):
    data = joined(BLOCKS).assume(ordered=range(12))
    tree, model = TREE.with_lengths(np.asarray(TREE.lengths, float)), jp.model("MK+EDO", data)

    def expected(gain, loss):
        return sum(
            by_oracle(tree, block, gain=gain, loss=loss, ordered=range(3)) for block in BLOCKS
        )

    def found(rates):
        return jp.log_likelihood(tree, data, model.replace(gain_and_loss=rates))

    value, slopes = jax.value_and_grad(found)(np.array([0.4, 1.7]))
    assert value == pytest.approx(expected(0.4, 1.7))
    differences = [
        expected(*np.add((0.4, 1.7), e)) - expected(*np.add((0.4, 1.7), -e))
        for e in 1e-5 * np.eye(2)
    ]
    np.testing.assert_allclose(slopes, np.array(differences) / 2e-5, rtol=1e-5)


@pytest.mark.parametrize(("modifier", "expected"), [("+ASC", -272.5488), ("", -292.0079)])
def test_tarasov_s_tail_and_armour(x64, modifier, expected):
    """His colours change at a rate of their own, and ours at 1, so time is scaled by that."""
    gain, loss, colour = 0.011604, 0.187432, 0.800964
    data = matrix(["0--", "10-", "110", "111"]).assume(weights=[50] * 3)
    tree = jp.parse_trees("(((t3:0.319191,t4:0.319191):0.662867,t1:0.982059):0.017941,t2:1);")[0]
    tree = tree.with_lengths(tree.lengths * 2.252334 * colour)
    model = jp.model(f"MK{modifier}+EDN{{{gain / colour},{loss / colour}}}")
    found = jp.log_likelihood(tree, jp.with_hierarchy(data, {0: [1], 1: [2]}), model)
    assert found == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize("most", [3, 5])
def test_a_split_block_is_still_a_distribution(x64, most):
    """Each of its patterns on three taxa is a block of one matrix."""
    links, counts = {1: (0, {1, 2}), 2: (0, {2}), 3: (1, {0})}, [3, 2, 2, 2]
    cells = [["-" if s is None else str(s) for s in c] for c in oracle.combinations(links, counts)]
    # A fourth taxon, infinitely far away, shows that the top has three states.
    patterns = [[*own, ["2", "?", "?", "?"]] for own in itertools.product(cells, repeat=3)]
    data = joined([(links, counts, rows) for rows in patterns])
    tree = jp.parse_trees("(t1:0.2,t2:0.5,(t3:0.1,t4:99):0.2);")[0]
    with pytest.warns(jp.InputWarning, match="approximate for the block of character 1, 5"):
        terms = jp.site_log_likelihoods(tree, data, jp.model(f"MK+ED{most}"))
    assert np.exp(terms.reshape(-1, 4).sum(axis=1)).sum() == pytest.approx(1 / 3)


def test_a_split_block_is_its_groups_given_the_controller(x64):
    links, counts, rows = oracle.random_block(7, 7, 21, most_states=2, flat=True)
    data, tree = joined([(links, counts, rows)]), TREE.with_lengths(np.asarray(TREE.lengths, float))

    def group(*characters, **choices):
        own = [[row[c] for c in (0, *characters)] for row in rows]
        links = dict.fromkeys(range(1, len(characters) + 1), (0, {1}))
        return by_oracle(tree, (links, [2] * len(own[0]), own), **choices)

    expected = group(1, 2, variable=True) + sum(group(c, c + 1) - group() for c in range(3, 21, 2))
    model, weights = jp.model("MK+ASC+ED5"), np.full(21, 2.0)
    assert jp.log_likelihood(tree, data, model) == pytest.approx(expected)
    assert jp.log_likelihood(tree, data, model, weights=weights) == pytest.approx(2 * expected)


def test_ancestors_may_be_inapplicable(x64):
    """Rooted on a node, the root's partial gives that node's probabilities."""
    (links, counts, rows), tree = BLOCKS[1], TREE.with_lengths(np.asarray(TREE.lengths, float))
    data, every = joined(BLOCKS[1:2]), oracle.combinations(links, counts)
    rates, frequencies = oracle.embedded_matrix(links, counts)
    tips = np.array([[oracle.fits(c, row) for c in every] for row in rows], float)
    joint = frequencies * oracle.partials(tree.children.tolist(), node_lengths(tree), rates, tips)
    found = jp.ancestral_probabilities(tree, data, jp.model("MK+ED"))[-1]
    for character, state in np.ndindex(found.shape):
        expected = joint[[c[character] == state for c in every]].sum() / joint.sum()
        assert found[character, state] == pytest.approx(expected)


def test_commands_follow_a_hierarchy_beside_sequences(command, tmp_path):
    data = jp.read_matrix(MORPHOLOGY)
    bases = np.random.default_rng(0).choice(list("ACGT"), (len(data.taxa), 20))
    (tmp_path / "dna.fasta").write_text(
        "".join(f">{n}\n{''.join(b)}\n" for n, b in zip(data.taxa, bases, strict=True))
    )
    shared = [
        "--with",
        "dna.fasta",
        "--model",
        "dna=JC69,standard=MK+ASC",
        "--gaps",
        "inapplicable",
    ]
    short = ["--generations", 200, "--chains", 2, "--moves", "local", "--seed", 1, "--out", "out"]
    found = command("mcmc", MORPHOLOGY, *shared, *short).results()
    assert found["settings"]["hierarchy"]
    assert "embedded dependency" in (tmp_path / "out.html").read_text()
    samples = jp.read_samples(["out.run1.t"])
    both = jp.with_hierarchy(jp.read_matrix(MORPHOLOGY, join=["dna.fasta"]))
    model = jp.model(shared[3], both, gaps="inapplicable")
    last = {name: values.ravel()[-1] for name, values in samples.parameters.items()}
    model = dataclasses.replace(model, rates=np.array([last["m{1}"], last["m{2}"]]))
    tree = jax.tree.map(lambda leaf: leaf[0, -1], samples.trees)
    assert jp.log_likelihood(tree, both, model) == pytest.approx(last["LnL"], abs=0.01)
    jp.write_trees("last.nwk", tree)
    assert command("ancestral", MORPHOLOGY, "last.nwk", *shared, "--out", "a").status == 0
    assert "p_-" in (tmp_path / "a.states.tsv").read_text().partition("\n")[0]


def test_the_library_and_the_command_size_a_block_alike(command, monkeypatch):
    monkeypatch.setattr(choose, "affordable_size", lambda *_: 3)
    data, short = jp.with_hierarchy(jp.read_matrix(MORPHOLOGY)), {"generations": 100, "chains": 1}
    model = jp.model("MK+ASC", data, gaps="inapplicable")
    found = jp.run_mcmc(data, model, out="library", moves="local", seed=1, **short)
    options = ["--model", "MK+ASC", "--gaps", "inapplicable", "--moves", "local", "--seed", 1]
    options += [f"--{name}={value}" for name, value in short.items()]
    command("mcmc", MORPHOLOGY, *options, "--no-report", "--out", "out").results()
    assert found["settings"]["model"] == "MK+ASC+ED3"
    assert Path("library.run1.p").read_text() == Path("out.run1.p").read_text()
