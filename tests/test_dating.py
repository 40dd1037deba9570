"""Time trees: published densities, known distributions, and runs from end to end."""

import functools
import re
from collections import Counter
from pathlib import Path

import dendropy
import fossil_oracle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DNA, ROGUES, matrix, names, nexus, random_cells, slow
from jax.test_util import check_grads
from scipy import stats

import jaxphylo as jp
from jaxphylo.dating import Clade, Dating, TimeTree, applying
from jaxphylo.dating.starts import first_dates
from jaxphylo.kernels import BACKENDS, portable
from jaxphylo.mcmc.moves.dated import DatedSteps
from jaxphylo.mcmc.moves.dated_schedule import Schedule
from jaxphylo.posterior.problem import Problem
from jaxphylo.posterior.turn import Turn
from jaxphylo.runs.driver import Driver
from jaxphylo.runs.parallel_chains import ParallelChains
from jaxphylo.runs.starts import starting_chains
from jaxphylo.trees.rooted import node_depths
from jaxphylo.trees.tree import flatten

dating = jp.dating
LEAST_P = 1e-3
LIVING = "(((A:0.5,B:0.5):2,(C:1.5,D:1.5):1):1.5,E:4);"
DATED = "(((A:0.5,B:0.5):2,(C:1.5,D:0.5):1):1.5,E:2);"
WITH_ANCESTOR = "((((A:0.5,B:0.5):0.5,D:0):1.5,C:2.5):1.5,E:2);"


def time_tree(text):
    return TimeTree.of(jp.parse_trees(text)[0])


def fossilized(tree, birth=1.0, fossil=0.125, **options):
    return dating.fossilized_birth_death(tree, birth, 0.5, fossil, 0.5, **options)


@pytest.mark.parametrize(
    ("text", "density", "expected"),
    [
        (LIVING, dating.uniform, -7.560080),
        (LIVING, lambda tree: dating.birth_death(tree, 1.0, 0.5, 0.5), -8.931214),
        (LIVING, lambda tree: fossilized(tree, fossil=0.0), -5.556853),
        (DATED, dating.uniform, -5.780744),
        (DATED, fossilized, -11.053242),
        (WITH_ANCESTOR, fossilized, -10.591875),
        (WITH_ANCESTOR, lambda tree: fossilized(tree, shifts=[0.7, 3]), -10.591875),
        # From age 0 there are 3, 2, 3, 2, 3 and 2 lineages.
        (DATED, lambda tree: dating.coalescent(tree, 2.0), -4 * np.log(2) - 7 / 2),
    ],
)
def test_tree_priors_have_mrbayes_values(x64, text, density, expected):
    assert jax.jit(density)(time_tree(text)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("text", "rates", "removal", "conditioned", "expected"),
    [
        ("((C:1.5,D:0.5):1,(A:2,B:1):3);", (2.25, 1.05, 0.45), 1.0, True, -25.66519),
        ("((C:1,B:0):1,A:0);", (2, 0.99, 0.5), 0.9, False, -25.37070),
        ("((C:1,B:0):1,A:0);", (2, 0.99, 0.5), 0.9, True, -24.92987),
        ("((C:1.5,B:0.5):0.5,A:0);", (2, 0.99, 0.5), 0.9, True, -22.08332),
    ],
)
def test_a_process_from_an_origin_has_beasts_values(
    x64, text, rates, removal, conditioned, expected
):
    def density(tree):
        options = {"removal": removal, "conditioned": conditioned, "origin": 10.0}
        return dating.fossilized_birth_death(tree, *rates, 0.0, **options)

    assert jax.jit(density)(time_tree(text)) == pytest.approx(expected, abs=1e-5)


def test_clocks_have_mrbayes_values(x64):
    expected = {"igr": -0.283047, "tk02": -1.304252, "brownian": -1.260581, "iln": -0.619555}
    expected["gamma"] = stats.gamma(1 / 0.3, scale=0.3).logpdf(1.2)
    found = jax.jit(lambda: {c: dating.rate_density(c, 1.2, 2.0, 0.3, 0.8) for c in expected})()
    assert found == pytest.approx(expected, abs=1e-6)


def test_every_density_has_the_gradient_of_its_differences(x64):
    tree, rates = time_tree(DATED), np.linspace(0.6, 1.5, 9)

    @jax.jit
    def densities(forks, birth, rates):
        own = tree.with_ages(tree.ages.at[5:].set(forks))
        return jnp.stack(
            [
                dating.uniform(own),
                dating.coalescent(own, birth),
                dating.birth_death(own, birth, 0.5, 0.5),
                dating.birth_death(own, birth, 0.5, 0.5, diversified=True),
                fossilized(own, birth * np.array([1, 2]), shifts=[1.2], diversified=True),
                *(dating.clock_density(c, own, rates, 0.4, birth) for c in ("igr", "iln", "tk02")),
                dating.effective_lengths("tk02", own, rates, birth).sum(),
            ]
        )

    check_grads(densities, (tree.ages[5:], 1.1, rates), 1, ["rev"], eps=1e-6)


def chains_of(data, chosen, spelling="JC69", prior_only=True, ladders=32):
    model = applying.with_clocks(jp.model(spelling, data), chosen)
    problem = Problem(data, model, prior_only=prior_only, dating=chosen)
    return ParallelChains(problem, "default", np.ones(ladders, int), 1)


def draws(parallel, every):
    tuning = parallel.first_tuning()
    tuning.steps[:] = 1
    progress = parallel.advance(starting_chains(parallel), tuning, 0, 128 * every, every)[1]
    values = progress.values[:, 8:].reshape(-1, len(parallel.columns))
    return flatten(progress.trees[:, 8:]), dict(zip(parallel.columns, values.T, strict=True))


# Gavryushkina et al. (2014): the youngest pair of tips, the ancestors, and the percentage.
EIGHT = {
    ("23", ""): 77.8327,
    ("23", "1"): 7.8642,
    ("13", ""): 4.3189,
    ("12", ""): 4.3189,
    ("23", "2"): 3.8657,
    ("12", "1"): 0.6930,
    ("13", "1"): 0.6930,
    ("23", "12"): 0.4135,
}


@pytest.mark.parametrize(
    "clock", ["igr", *map(slow, ("tk02", "strict", "iln", "gamma", "brownian"))]
)
def test_the_eight_topologies_of_three_samples_have_their_probabilities(clock):
    """They hold under any clock, whose own parameters keep their priors."""
    chosen = Dating(
        clock,
        "fossilized",
        tip_dates={"t1": 2, "t2": 1},
        **{"diversification": 1, "turnover": 0.5, "fossilization": 1 / 3, "removal": 0.9},
        **{"sampled": 0, "origin": (0, 1000), "conditioned": False},
        clock_rate="lognormal(-1,0.3)",
        variance=None if clock == "strict" else "gamma(4,20)",
    )
    trees, columns = draws(chains_of(matrix(["A"] * 3, "dna"), chosen), 600)
    kinds = Counter()
    for pair, lengths, share in zip(
        np.sort(trees.children[:, 0]), trees.lengths, trees.root_share, strict=True
    ):
        flat = [tip for tip in range(3) if (lengths[tip] == 0 if tip in pair else share == 1)]
        kinds["".join(str(tip + 1) for tip in pair), "".join(str(tip + 1) for tip in flat)] += 1
    assert set(kinds) == set(EIGHT)
    expected = np.array(list(EIGHT.values())) / sum(EIGHT.values()) * len(trees)
    assert stats.chisquare([kinds[kind] for kind in EIGHT], expected).pvalue > LEAST_P
    assert stats.kstest(np.log(columns["clockrate"]), stats.norm(-1, 0.3).cdf).pvalue > LEAST_P
    if clock != "strict":
        cdf = stats.gamma(4, scale=0.05).cdf
        assert stats.kstest(columns[f"{clock}var"], cdf).pvalue > LEAST_P


def test_the_coalescent_gives_its_root_ages_and_shapes():
    chosen = Dating("iln", "coalescent", population=2, clock_rate=0.1)
    trees, columns = draws(chains_of(matrix(["A"] * 4, "dna"), chosen), 400)
    waits = np.random.default_rng(1).exponential(2 / np.array([6, 3, 1]), (50_000, 3))
    assert stats.ks_2samp(columns["root_age"], waits.sum(axis=1)).pvalue > LEAST_P
    balanced = int((trees.children[:, -1] >= 4).all(axis=1).sum())
    assert stats.binomtest(balanced, len(trees), 1 / 3).pvalue > LEAST_P


@pytest.mark.parametrize("clock", ["strict", slow("igr"), slow("tk02")])
def test_the_uniform_prior_gives_its_ages_among_dated_tips(clock):
    """Every tip but the youngest and the oldest has a fork, anywhere between it and the root."""
    tips = np.array([0, 0, 1, 2, 2, 3, 5, 8, 13, 14.0])
    dates = dict(zip(names(10), tips, strict=True))
    chosen = Dating(clock, tip_dates=dates, root_age=(16, 20), clock_rate=0.1)
    trees, columns = draws(chains_of(matrix(["A"] * 10, "dna"), chosen), 1200)
    forks = np.sort(columns["root_age"][:, None] - node_depths(trees)[:, 10:] / 0.1)
    random = np.random.default_rng(1)
    roots = random.uniform(16, 20, (50_000, 1))
    exact = np.sort(np.hstack([random.uniform(tips[1:-1], roots), roots]))
    assert stats.ks_2samp(forks, exact).pvalue.min() > LEAST_P / 9


@pytest.mark.slow
def test_the_bears_prior_is_that_of_a_sampler_without_trees(x64, shared):
    with pytest.warns(jp.InputWarning):
        ages = list(dating.read_tip_dates(shared / "dated/bears_taxa.tsv").values())
    dates = dict(zip(names(22), ages, strict=True))
    priors = {"root_age": "offsetexp(38,45)", "diversification": "exp(10)", "clock_rate": 0.01}
    chosen = Dating("igr", "fossilized", tip_dates=dates, **priors)
    _, ours = draws(chains_of(matrix(["A"] * 22, "dna"), chosen), 4000)
    other = fossil_oracle.sample([age for age in ages if age], ages.count(0), 6000)
    for name, values in {
        "prop_ancfossil": other.are_ancestors.mean(axis=1),
        "root_age": other.root,
        "net_speciation": other.rates[:, 0],
        "relative_extinction": other.rates[:, 1],
    }.items():
        batches = (np.reshape(x, (16, -1)).mean(axis=1) for x in (ours[name], values))
        assert stats.ttest_ind(*batches, equal_var=False).pvalue > LEAST_P, name


FOSSILS = {"t1": (1, 3), "t2": 2.5, "t3": "offsetexp(0.5,1)"}
CLADES = [Clade(["t4", "t5", "t6"], (0.5, 4)), Clade(["t1", "t7"], forbidden=True)]
STEPPED = {
    "fossils": Dating("igr", "fossilized", tip_dates=FOSSILS, sampled=0.5, clock_by_part=True),
    "origin": Dating("iln", "fossilized", tip_dates=FOSSILS | {"t4": 9}, origin=(9, 12)),
    "epochs": Dating("tk02", "fossilized", tip_dates=FOSSILS, shifts=[2], diversified=True),
    "clades": Dating("iln", "uniform", tip_dates=FOSSILS, clades=CLADES),
    "living": Dating("strict", "birth-death", sampled=0.5, root_age=(1, 5)),
    "coalescent": Dating("gamma", "coalescent", tip_dates=FOSSILS),
    "skygrid": Dating("strict", "skygrid", tip_dates=FOSSILS, grid_points=4, copies=2),
    "growing": Dating("igr", "exponential", tip_dates=FOSSILS),
    "diverse": Dating("brownian", "birth-death", sampled=0.5, diversified=True),
}


@pytest.mark.parametrize(
    "name", [n if n in ("fossils", "epochs", "clades", "skygrid") else slow(n) for n in STEPPED]
)
def test_the_fused_sweeps_follow_the_portable_one_step_for_step(x64, read, name):
    rows = ["".join(row) for row in random_cells(1, 7, 12, "ACGT")]
    rows[:3] = [row[:6] + "?" * 6 for row in rows[:3]]  # so that one part has a smaller tree
    text = nexus(rows, "dna") + "begin sets; charpartition p = a: 1-6, b: 7-12; end;"
    data, native, random = read(text), BACKENDS["native"], np.random.default_rng(1)
    model = applying.with_clocks(jp.model("a=JC69,b=JC69+G4", data), STEPPED[name])
    problem = Problem(data, model, dating=STEPPED[name])
    target = jax.tree.map(jnp.asarray, problem.target)
    schedule = Schedule(target.time_prior.settings, 7)
    move = DatedSteps(800, schedule, schedule.table(900, None, 0.3 * ROGUES.shares), ROGUES)
    stacks, steps = target.stacks(problem.stacked), jnp.full(len(move.counters), 0.4)

    @functools.partial(jax.jit, static_argnums=0)
    def sweep(backend, dates, uniforms):
        turn = Turn(backend, target, stacks, jnp.array(0.6), steps, uniforms, 0, move.generations)
        start = target.state_of(native, dates, problem.stacked, stacks)
        chain, outcome = move.sweep(start._replace(partials=backend.new_partials(stacks)), turn)
        return chain.dates, chain.edges, chain.totals.sum(axis=1), outcome

    dates = first_dates(problem.settled, None, random)
    for uniforms in random.random((3, move.uniforms(7))):  # the first two leave the start behind
        found, before = sweep(native, dates, uniforms), dates
        dates = found[0]
    expected = sweep(portable, before, uniforms)
    close = functools.partial(np.testing.assert_allclose, atol=1e-5)
    assert expected[-1].counts[1].astype(bool).mean() > 0.8
    jax.tree.map(functools.partial(close, rtol=1e-5), found, expected)
    if name in ("fossils", "clades", "skygrid"):
        found = sweep(BACKENDS["cuda-emulated"], before, uniforms)
        jax.tree.map(functools.partial(close, rtol=1e-5), found, expected)


TAXA = jp.read_matrix(DNA).taxa
RUN = ["mcmc", DNA, "--model", "JC69", "--clock", "igr", "--tree-prior", "fossilized"]
RUN += ["--tip-dates", "dates.tsv", "--chains", 2, "--temperatures", 1, "--sample-every", 400]


def write_dates():
    Path("dates.tsv").write_text(f"taxon\tmin\tmax\n{TAXA[0]}\t2\t4\n{TAXA[1]}\t1.5\t1.5\n")


def test_a_dated_run_that_is_broken_off_ends_as_an_unbroken_one(command, monkeypatch):
    write_dates()
    run, advance = [*RUN, "--seed", 1, "--generations", 40_000, "--no-report"], Driver._advance
    assert command(*run, "--out", "whole").status == 0

    def break_off(self, _):
        found = advance(self, 3000)
        if self.state.generation > stop:
            self.timer._signal.set()
        return found

    for stop in (4000, 20_000):  # within burn-in, and after it
        with monkeypatch.context() as patch:
            patch.setattr(Driver, "_advance", break_off)
            assert command(*run, "--out", "parts", *["--resume"] * (stop > 4000)).status == 130
    assert command(*run, "--out", "parts", "--resume").status == 0
    for suffix in ("run1.t", "run1.p", "run2.t", "run2.p", "mcc.tre"):
        assert Path(f"parts.{suffix}").read_text() == Path(f"whole.{suffix}").read_text()


def test_a_dated_run_resumes_and_writes_trees_that_others_read(command):
    write_dates()
    run = [*RUN, "--seed", 1, "--generations", 40_000]
    found = command(*run, "--out", "out").results()
    assert {"clockrate", "igrvar", "root_age", "prop_ancfossil"} < set(found["parameters"])
    for suffix in ("mcc", "con"):
        tree = dendropy.Tree.get(
            path=f"out.{suffix}.tre", schema="nexus", preserve_underscores=True
        )
        notes = tree.find_node_with_taxon_label(TAXA[0]).annotations.values_as_dict()
        low, high = map(float, notes["height_95%HPD"])
        assert tree.is_rooted and 2 <= low < high <= 4
    assert re.search(r"We dated \d+ tips", Path("out.html").read_text())
    again = command("summarize", "out.run1.t", "out.run2.t", "--out", "again")
    # Only the run knows the range that the first fossil was given.
    before, given, after = Path("out.mcc.tre").read_text().partition("given_ages={2,4},")
    assert again.status == 0 and given and Path("again.mcc.tre").read_text() == before + after

    assert command(*run[:-1], 44_000, "--out", "out", "--resume", "--no-report").status == 0
    assert len(jp.read_trees("out.run1.t")) == 111
    assert "dating" in command(*run, "--clock-rate", 3, "--out", "out", "--resume").err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"clock": "lazy"}, "the clock is one of"),
        ({"variance": 1}, "strict clock has no variance"),
        ({"population": 1}, "needs the tree prior coalescent"),
        ({"tree_prior": "birth-death", "tip_dates": {"t1": 1}}, "extant tips"),
        ({"tip_dates": {"t1": 9}, "root_age": (1, 2)}, "no tree was found"),
        ({"tip_dates": {"t1": "gamma(1)"}}, "t1.*gamma"),
        ({"clades": [Clade(["t1", "t2"]), Clade(["t2", "t3"])]}, "contradict"),
        ({"tip_dates": {"other": 1}}, "no tip date fits"),
    ],
)
def test_an_impossible_dating_is_refused_before_any_file(tmp_path, options, cause):
    with pytest.raises(jp.InputError, match=cause):
        jp.run_mcmc(matrix(["AC"] * 4, "dna"), out=tmp_path / "out", dating=Dating(**options))
    assert not list(tmp_path.iterdir())
