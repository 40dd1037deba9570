"""Inputs at the edges, which must give the right answer or say why there is none."""

import dataclasses
import gzip
import re
import subprocess
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DNA, JAXPHYLO, TRUE_TREE, matrix, nexus, random_cells, slow, table

import jaxphylo as jp
from jaxphylo import cli
from jaxphylo.likelihood.fit import warn_of_extreme_rates
from jaxphylo.summaries import advice
from jaxphylo.trees.adjacency import without_taxa
from jaxphylo.trees.tree import on_host

DATA = matrix(random_cells(1, 4, 30, "ACGT"), "dna")
TREE = jp.parse_trees("(t1:0.1,t2:0.2,(t3:0.3,t4:0.4):0.2);")[0]
DATED = jp.dating.TimeTree.of(jp.parse_trees("(((t1:1,t2:1):1,t3:2):1,t4:3);")[0])


def test_the_posterior_has_the_second_derivatives_of_its_gradient(x64):
    def value(lengths):
        return jp.log_posterior(TREE.with_lengths(lengths), DATA, jp.model("K80"))

    lengths, step = np.array(TREE.lengths, float), np.linspace(-1, 1, 5)
    slopes = jax.jit(lambda x: jax.jvp(jax.grad(value), (x,), (step,)))
    expected = (slopes(lengths + 1e-6 * step)[0] - slopes(lengths - 1e-6 * step)[0]) / 2e-6
    np.testing.assert_allclose(slopes(lengths)[1], expected, rtol=1e-6)


def test_a_node_that_is_older_than_its_parent_is_impossible():
    dating, wrong = jp.dating, DATED.with_ages(DATED.ages.at[4].set(2.5))

    @jax.jit
    def densities(tree):
        return [
            *(
                dating.coalescent(tree, 1.0),
                dating.birth_death(tree, 1.0, 0.5),
                dating.uniform(tree),
            ),
            dating.birth_death(tree, 1.0, 0.5, 0.5, True),
            dating.fossilized_birth_death(tree, 1.0, 0.5, 0.1),
            dating.clock_density("iln", tree, jnp.ones(7), 1.0, 1.0),
        ]

    assert np.isfinite(densities(DATED)).all() and np.isneginf(densities(wrong)).all()


def test_tied_reversed_or_unknown_ages_give_a_likelihood_or_nan():
    reordered = jp.dating.TimeTree(jnp.array([[5, 2], [0, 1], [4, 3]]), jnp.zeros(7))

    @jax.jit
    def score(forks):
        tree = reordered.with_ages(jnp.pad(forks, (4, 0))).to_tree(DATA.taxa)
        return jp.log_likelihood(tree, DATA, jp.model("JC"))

    np.testing.assert_allclose(*map(score, jnp.array([[1, 1, 3], [1.00001, 1, 3]])), atol=1e-3)
    assert np.isnan([score(jnp.array([2.0, jnp.nan, 3])), score(jnp.array([1.0, 2, 3]))]).all()


def test_the_share_of_a_collapsed_branch_goes_to_its_sibling():
    trees = [dataclasses.replace(TREE, root_share=jnp.array(share)) for share in (0.0, 0.5, 1.0)]
    assert len({float(jp.log_likelihood(tree, DATA, jp.model("JC"))) for tree in trees}) == 1
    assert len({next(jp.io.trees.newick_lines(tree)) for tree in trees}) == 1


def test_what_makes_a_likelihood_mislead_is_warned_of():
    with pytest.warns(jp.InputWarning, match="not from `tips`"):
        jp.log_likelihood(TREE, DATA, jp.model("HKY+F"), tips=np.ones((4, 30, 4)))
    with pytest.warns(jp.InputWarning, match="no length"):
        jp.log_likelihood(TREE.with_lengths(0), matrix(["0", "0", "1", "1"]), jp.model("MK+ASC"))
    parts = jp.PartitionedModel(
        (jp.model("JC"),) * 2, np.array([0.2, 20]), ("a", "b"), ((0, 1), (2,))
    )
    with pytest.warns(jp.InputWarning, match=r"'b' \(100 times\)"):
        warn_of_extreme_rates(parts)


def test_the_library_names_arguments_and_not_flags():
    with pytest.raises(jp.InputError, match=r"^`max_seconds` must be above 0"):
        jp.search(DATA, max_seconds=-1)


def test_trees_of_equal_likelihood_share_their_results():
    rows = ["".join(row) for row in random_cells(1, 3, 200, "ACGT")]
    data = matrix([rows[0]] * 3 + rows[1:], "dna")
    tied = "((t1,t2),t3,(t4,t5)); ((t1,t3),t2,(t4,t5)); ((t2,t3),t1,(t4,t5));"
    trees = jp.parse_trees(tied + "((t1,t4),t2,(t3,t5));")
    found = jp.tree_tests(trees, data, jp.model("JC"), replicates=1000, seed=1)
    for column in (found.au, found.kh, found.sh, found.bootstrap, found.elw):
        assert len(set(column[:3].tolist())) == 1 and column[0] > 0.05
    assert found.bootstrap.sum() == pytest.approx(1)


def test_an_equally_good_tree_from_the_bremer_search_joins_the_consensus(command):
    Path("data").write_text(nexus(["11", "11", "01", "00", "00", "00", "00"]))
    found = command("search", "data", "--max-trees", 1, "--bremer", "--seed", 1, "--out", "out")
    assert found.results()["trees"] > 1
    strict = jp.split_frequencies(jp.read_trees("out.strict.tre"))
    assert len(strict) == 2 and [row["bremer"] for row in table("out.bremer.tsv")] == ["1", "1"]


def test_ancestral_states_are_under_the_fitted_model(command):
    kappa = command("ancestral", DNA, TRUE_TREE, "--model", "K80", "--out", "out").results()
    kappa = kappa["parameters"]["kappa"]
    command("ancestral", DNA, TRUE_TREE, "--model", f"K80{{{kappa!r}}}", "--out", "held")
    assert kappa == pytest.approx(3.7, abs=0.2)
    assert Path("out.states.tsv").read_text() == Path("held.states.tsv").read_text()


def test_three_taxa_can_be_dated(tmp_path):
    options = {"chains": 2, "temperatures": 1, "seed": 1, "dating": jp.dating.Dating()}
    assert jp.run_mcmc(DATA.without(["t4"]), jp.model("JC"), out=tmp_path / "o", **options)[
        "converged"
    ]


def test_advice_gives_the_whole_factor_as_a_time_and_says_each_problem_once():
    blame = {"lagging_runs": [], "taxa": [], "parameters": [], "growth_needed": 361.0}
    assert "at least 360 times as long, which is 6 h more" in advice.advise(blame, 2, 60)[0]
    problems = [f"the ESS of m{{{i}}} is {50 - i}, below 200" for i in range(15)]
    first, second = advice.said_once([*problems, "the topology's ESS is 3, below 200"])
    assert "topology" in first and second.startswith("the ESS is below 200 for m{14} (36), m{13}")


def summed_support(trees, threshold):
    return sum(f for f in jp.split_frequencies(trees).values() if f > threshold + 1e-9 or f == 1)


@pytest.mark.parametrize(("seed", "threshold"), [(1, 0.5), (2, 0.5), (3, 0.7), (4, 1)])
def test_each_rogue_is_the_best_drop_as_pruning_every_tree_shows(seed, threshold):
    random, texts = np.random.default_rng(seed), []
    for _ in range(12):
        text = "((((a,b),c),(d,e)),((f,g),h),((i,j),(k,l)));"
        for rogue in ("X", "Y", "(U,V)", "(P,(Q,R))"):
            tip = random.choice(list("abcdefghijkl"[: random.integers(2, 13)]))
            text = text.replace(tip, f"({tip},{rogue})")
        texts.append(text)
    trees = on_host(jp.parse_trees("".join(texts)))
    found = jp.rogue_taxa(trees, threshold)
    assert found.groups or threshold == 1
    for group, gain in zip([*found.groups, ()], [*found.gains, 0], strict=True):
        before, everyone = summed_support(trees, threshold), frozenset(trees.taxa)
        common = [s for s, f in jp.split_frequencies(trees).items() if f > threshold or f == 1]
        sides = [min(side, everyone - side, key=len) for side in common]
        drops = [{name} for name in everyone] + [side for side in sides if len(side) <= 3]
        best = max(
            (summed_support(without_taxa(trees, d), threshold) - before) / len(d) for d in drops
        )
        assert max(best, 0) == pytest.approx(gain / max(len(group), 1), abs=1e-9)
        trees = without_taxa(trees, group)
        assert summed_support(trees, threshold) - before == pytest.approx(gain)


def ages_in(path):
    """Return each tip's notes, and the root's under ""."""
    text = Path(path).read_text().partition(" = [&R] ")[2]
    return dict(re.findall(r"(\d*)\[&([^\]]*)\]", text))


def test_clock_trees_without_their_log_are_dated_by_their_own_rates(command):
    lines = [
        f"tree gen.{i} = [&R] [&clockrate={r:e}] ((a:{r},b:{r}):{3 * r},c:{4 * r});"
        for i, r in enumerate((0.1, 0.2, 0.4))
    ]
    Path("run.t").write_text("#NEXUS\nbegin trees;\n" + "\n".join(lines) + "\nend;\n")
    assert command("summarize", "run.t", "--rooted", "--out", "out").status == 0
    assert "age_median=4.0000" in ages_in("out.mcc.tre")[""]


def test_a_named_node_with_one_child_is_a_sampled_ancestor(command, scanner):
    tip, stem = "((a:4,b:1):2,c:6);\n", "((a:3)b:3,c:6);\n"
    Path("trees").write_text(stem + tip + stem + stem)
    assert command("summarize", "trees", "--rooted", "--burn-in", 0, "--out", "out").status == 0
    notes = ages_in("out.mcc.tre")[str(jp.read_trees("out.mcc.tre").taxa.index("b") + 1)]
    assert "age_median=3.0000" in notes and "ancestor_prob=7.5" in notes
    with pytest.warns(jp.InputWarning, match="one child"):
        assert jp.parse_trees(stem).taxa == ("a", "c")


@pytest.mark.parametrize("layout", ["in turn", "mixed", "without the column"])
def test_runs_that_are_joined_in_one_trace_each_lose_their_burn_in(command, layout):
    rows = [(time, run) for run in range(2) for time in range(8)]
    lines = ["Iteration\tReplicate_ID\tPosterior\tpsi"]
    for number, (time, run) in enumerate(sorted(rows) if layout == "mixed" else rows):
        tree = "((a,c),b,(d,e));" if time < 2 else "((a,b),c,(d,e));"
        state, run = (time, "") if layout == "without the column" else (number, run)
        lines.append(f"{state}\t{run}\t{-20 - number % 3}\t{tree}")
    text = "\n".join(lines) + "\n"
    Path("joined").write_text(
        text.replace("\t\t", "\t").replace("\tReplicate_ID", "") if run == "" else text
    )
    assert list(command("summarize", "joined", "--out", "out").results()["parameters"]) == [
        "Posterior"
    ]
    assert [(row["run1"], row["run2"]) for row in table("out.splits.tsv")] == [("1", "1")] * 2


@pytest.mark.parametrize("counts", ["4 2\n", ""])
def test_a_note_may_follow_a_paml_tree(counts):
    assert len(jp.parse_trees(f"{counts}(a,b,(c,d)); // Ann's; best\n(a,c,(b,d)); // other\n")) == 2


@pytest.mark.parametrize(
    ("name", "text", "characters", "said"),
    [
        ("a.phy", "3 2\ny AG\nx AC\nz CC\n", 4, "same cells as a.fasta"),
        ("a (1).fasta", ">x\nAC\n>y\nAG\n>z\nCC\n", 4, "same cells as a.fasta"),
        ("a.fasta.bak", ">x\nAC\n>y\nAG\n", 4, "backups"),
        ("a.fasta~", "", 4, "backups"),
        ("c.fasta", ">x\nAC\n>y\nAG\n>z\nCC\n", 6, "identical loci"),
        ("a.phy", "3 2\nx TT\ny AG\nz CC\n", 6, "differ, and both count"),
        ("dates.tsv", "taxon\tage\nx\t0\ny\t1\nz\t2\n", 4, "no matrix: dates.tsv"),
        ("partitions.txt", "DNA, a = 1-2\nDNA, b = 3-4\n", 4, "no matrix: partitions.txt"),
        ("traits.tsv", "taxon\ttail\nx\t0\ny\t1\nz\t2\n", 5, "taken for morphological"),
    ],
)
def test_a_folder_counts_each_locus_once(tmp_path, name, text, characters, said):
    (tmp_path / "a.fasta").write_text(">x\nAC\n>y\nAG\n>z\nCC\n")
    (tmp_path / "b.fasta").write_text(">x\nTC\n>y\nTG\n>z\nCC\n")
    (tmp_path / name).write_text(text)
    with pytest.warns(jp.InputWarning, match=said):
        assert jp.read_matrix(tmp_path).characters == characters


@pytest.mark.parametrize("start", [b">a\n", slow(b"(a,")])
def test_a_file_that_unpacks_past_the_limit_is_refused_within_little_memory(tmp_path, start):
    (tmp_path / "big.gz").write_bytes(gzip.compress(start) + gzip.compress(b"ACGT" * 2**22) * 300)
    capped = ["sh", "-c", 'ulimit -v 2500000; exec "$@"', "sh", *JAXPHYLO, "info", "big.gz"]
    done = subprocess.run(capped, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1 and re.fullmatch(
        r"error: big.gz.*limit of \d+ [GM]iB.*\n", done.stderr
    )


def test_a_fault_of_our_own_is_reported_in_one_line(monkeypatch, capsys):
    monkeypatch.setattr(cli.info, "_describe", lambda *_: 1 / 0)
    monkeypatch.setattr("sys.argv", ["jaxphylo", "info", "file"])
    monkeypatch.setattr(cli.runtime, "leave", lambda status: print(status))
    cli.main()
    out, err = capsys.readouterr()
    assert out == "70\n" and re.fullmatch(
        r"error: a fault in .* cli/info.py.*ZeroDivision.*\n", err
    )
