"""+ASC_INF, +LN, +FDIR and MIXED: against their definitions, and against samples of MrBayes."""

import itertools
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import likelihood_oracle as oracle
import numpy as np
import pytest
from helpers import DNA, matrix, nexus, random_trees, slow
from scipy import special, stats

import jaxphylo as jp
from jaxphylo.models import tied_rates
from jaxphylo.models.columns import with_columns
from jaxphylo.mrbayes.running import Overrides, plan

pytestmark = pytest.mark.filterwarnings("ignore::jaxphylo.InputWarning")


def every_pattern(taxa, symbols):
    return list(map(list, zip(*itertools.product(symbols, repeat=taxa), strict=True)))


@pytest.mark.parametrize(
    ("spelling", "symbols", "taxa"),
    [
        ("MK+G4", "01", 5),
        ("MK", "0123", 5),
        ("ORDERED", "0123", 5),
        ("HKY{3}+F{.1,.2,.3,.4}", "ACGT", 4),
    ],
)
def test_the_informative_patterns_have_all_the_probability(x64, spelling, symbols, taxa):
    """A pattern is informative if its steps differ between trees."""
    rows, kind = every_pattern(taxa, symbols), "dna" if "A" in symbols else "standard"
    states = np.array([[symbols.index(cell) for cell in row] for row in rows])
    if spelling == "ORDERED":
        above = [(states > cut).sum(axis=0) for cut in range(len(symbols))]
        is_informative = np.any([(own > 1) & (own < taxa - 1) for own in above], axis=0)
    else:
        is_informative = sum((states == s).sum(axis=0) > 1 for s in range(len(symbols))) > 1
    data = matrix([np.array(row)[is_informative].tolist() for row in rows], kind)
    data = jp.Matrix(
        **vars(data) | {"state_counts": dict.fromkeys(range(data.characters), len(symbols))}
    )
    logs = jp.site_log_likelihoods(
        random_trees(1, taxa, 1, 0.3)[0], data, jp.model(spelling + "+ASC_INF")
    )
    assert float(jnp.exp(logs).sum()) == pytest.approx(1, rel=1e-9) and (logs < 0).all()


def test_what_may_be_uninformative_is_left_out_and_is_not_simulated():
    columns = [
        "00110",
        "00001",
        "0012?",
        "01?11",
        ["0", "0", "1", "12", "0"],
        ["0", "0", "1", "2", "12"],
    ]
    data, tree = matrix(list(map(list, zip(*columns, strict=True)))), random_trees(1, 5, 1, 0.3)[0]
    with pytest.warns(jp.InputWarning, match="character 2, 3, 4, 5 may be uninformative"):
        logs = jp.site_log_likelihoods(tree, data, jp.model("MK+ASC_INF"))
    assert (np.asarray(logs) < 0).tolist() == [True, False, False, False, False, True]
    states = jp.simulate_states(jax.random.key(1), tree, jp.model("MK+ASC_INF"), 50)
    assert set(np.asarray(states).sum(axis=0).tolist()) == {2, 3}


def test_lognormal_rates_are_scaled_medians(x64):
    data, tree = matrix(every_pattern(4, "01")), random_trees(1, 4, 1, 0.3)[0]
    rates = stats.lognorm.ppf((np.arange(6) + 0.5) / 6, math.sqrt(1.7))
    half = np.full(2, 0.5)
    expected = oracle.site_logs(
        tree, oracle.tips_of(data, "01"), oracle.reversible([1], half), half, rates / rates.mean()
    )
    np.testing.assert_allclose(
        jp.site_log_likelihoods(tree, data, jp.model("MK+LN6{1.7}")), expected
    )


@pytest.mark.parametrize("spelling", ["MK", "ORDERED"])
@pytest.mark.parametrize("states", [2, 3, 4])
def test_frequencies_are_averaged_over_their_dirichlet(x64, states, spelling):
    symbols, tree = "0123"[:states], random_trees(2, 6, 1, 0.2)[0]
    columns = [symbols.ljust(6, "0"), (symbols * 3)[:6], symbols.rjust(6, "1")]
    data = matrix(list(map(list, zip(*columns, strict=True))))
    # Quasi-random draws, or for two states MrBayes' five medians.
    rows = special.gammaincinv(2, stats.qmc.Sobol(states, seed=1).random(256))
    if states == 2:
        rows = np.stack([own := stats.beta.ppf(np.arange(0.1, 1, 0.2), 2, 2), 1 - own], axis=1)
    steps = (np.eye(states, k=1) if spelling == "ORDERED" else np.ones((states, states)))[
        np.triu_indices(states, 1)
    ]
    tips, rows = oracle.tips_of(data, symbols), rows / rows.sum(axis=1, keepdims=True)
    logs = [oracle.site_logs(tree, tips, oracle.reversible(steps, own), own) for own in rows]
    expected = special.logsumexp(logs, axis=0) - math.log(len(rows))
    found = jp.site_log_likelihoods(tree, data, jp.model(spelling + "+FDIR{2}"))
    np.testing.assert_allclose(found, expected, atol=1e-9 if states == 2 else 0.03)


@pytest.mark.parametrize(
    "back_end", ["native", slow("portable"), slow("cuda-emulated")], indirect=True
)
@pytest.mark.parametrize("spelling", ["MK+FDIR+LN4+ASC_INF", slow("MK+FDIR+ASC")])
def test_a_chain_keeps_the_likelihood_of_its_tree(back_end, spelling):
    rows = ["00010", "00120", "11021", "11102", "01212", "10201"]
    data = matrix(rows).assume(ordered=[4])
    init, step = jp.sampler(data, jp.model(spelling), "default", estimate=True, generations=200)
    state, step = init(random_trees(1, 6, 1, 0.3)[0]), jax.jit(step)
    for key in jax.random.split(jax.random.key(1), 5):  # a step proposes few shapes
        state, _ = step(key, state)
    assert state.model.others["dirichlet_shape"] != 1
    expected = jp.log_likelihood(state.tree, data, state.model)
    assert float(state.log_likelihood) == pytest.approx(float(expected), abs=2e-3)


def test_without_data_the_submodels_of_gtr_are_equally_likely(command):
    options = ["--model", "MIXED", "--prior-only", "--generations", 150_000, "--temperatures", 1]
    found = command("mcmc", DNA, *options, "--chains", 4, "--seed", 1, "--out", "out").results()
    samples = jp.read_samples(sorted(Path().glob("out.run*.t"))).parameters
    counts = np.bincount(samples["k_revmat"].astype(int).ravel(), minlength=7)[1:]
    np.testing.assert_allclose(
        counts / counts.sum(), np.array([1, 31, 90, 65, 15, 1]) / 203, atol=0.03
    )
    assert len(found["submodels"]["gtrsubmodel"]) > 190
    # A rate that is tied to no other has the same Beta(1, 5) as under GTR.
    alone = np.array([str(own).count("1") == 1 for own in tied_rates.SUBMODELS])[
        samples["gtrsubmodel"].astype(int)
    ]
    assert np.mean(samples["r(A<->C)"][alone] < stats.beta.median(1, 5)) == pytest.approx(
        0.5, abs=0.06
    )


def test_tied_rates_are_spelled_as_in_mrbayes_and_a_fit_unties_them():
    columns, _ = tied_rates.to_columns(jnp.array([1.1, 9, 0.9, 0.1, 10]))
    assert (tied_rates.SUBMODELS[int(columns[6])], columns[7]) == (121321, 3)
    assert columns[0] == columns[2] == columns[5]
    data = jp.read_matrix(DNA)
    tree = jp.read_trees(DNA.with_suffix(".nwk"), data.taxa)[0]
    mixed, plain = (jp.fit(tree, data, jp.model(name)).log_likelihood for name in ("MIXED", "GTR"))
    assert mixed == pytest.approx(plain, abs=0.02)


BINARY = ["0001001", "0101110", "1010100", "1110010", "0111010", "1010110"]
MULTISTATE = ["0001002", "0101112", "1020100", "1120011", "2111011", "1212120"]
BASES = ["ACGTACGA", "ACGTTCGA", "ATGAACGC", "CTGAACTC", "CTGATCTC", "GTCATGTC"]
# The commands and the matrix, with the tree, the parameters and the likelihood of one sample.
FROM_MRBAYES = [
    (
        "lset rates=gamma coding=informative;",
        MULTISTATE,
        "(((t4:0.009714,t5:0.1316):0.2269,t6:0.2561):0.04976,(t3:0.1173,t2:0.7331):0.01919,t1:0.1564);",
        {"alpha": 0.95006},
        -46.35663,
    ),
    (
        "lset rates=lnorm; ctype ordered: 3;",
        MULTISTATE,
        "(t2:0.7384,(((t4:0.03302,t5:0.3866):0.3675,t3:0.2006):0.289,t6:0.09505):0.3412,t1:0.2343);",
        {"sigma": 1.046},
        -46.38564,
    ),
    (
        "lset rates=lnorm coding=informative; prset symdirihyperpr=fixed(2);",
        BINARY,
        "((t5:0.01639,t2:0.1024):0.1715,(t4:0.03762,(t6:0.007222,t3:0.07378):0.06913):0.1537,t1:0.2476);",
        {"sigma": 1.0456},
        -20.94906,
    ),
    (
        "lset nbetacat=3; prset symdirihyperpr=fixed(0.7);",
        BINARY,
        "((t4:0.4005,((t3:0.02171,t6:0.008703):0.6666,t2:0.1869):0.05976):0.1393,t5:0.003474,t1:0.3663);",
        {},
        -28.9677,
    ),
    (
        "lset nst=mixed;",
        BASES,
        "(((t4:0.08798,(t6:0.2685,t5:0.01515):0.2456):0.02394,t3:0.2849):0.7763,t2:0.02781,t1:0.07894);",
        {
            "r(A<->C)": 0.16667,
            "r(A<->G)": 0.16667,
            "r(A<->T)": 0.16667,
            "r(C<->G)": 0.16667,
            "r(C<->T)": 0.16667,
            "r(G<->T)": 0.16667,
            "gtrsubmodel": 0.0,
            "k_revmat": 1.0,
            "pi(A)": 0.42107,
            "pi(C)": 0.1943,
            "pi(G)": 0.18317,
            "pi(T)": 0.20146,
        },
        -48.40992,
    ),
]


@pytest.mark.parametrize(("commands", "rows", "text", "values", "expected"), FROM_MRBAYES)
def test_the_likelihood_is_that_of_a_sample_of_mrbayes(
    command, x64, commands, rows, text, values, expected
):
    """The samples are from MrBayes 3.2.7a."""
    kind = "dna" if rows is BASES else "standard"
    Path("in.nex").write_text(nexus(rows, kind) + f"begin mrbayes; {commands} end;")
    (job,) = plan("in.nex", Overrides(), None)
    model = with_columns(job.model, values.__getitem__)
    tree = jp.parse_trees(text, job.data.taxa)[0]
    assert jp.log_likelihood(tree, job.data, model) == pytest.approx(expected, abs=2e-3)
