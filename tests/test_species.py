"""Species trees, concordance, and sets of trees whose taxa differ."""

import itertools
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from coalescent import gene_trees, yule_tree
from helpers import DNA, TRUE_TREE, all_trees, matrix, names, random_cells, random_trees, table
from quartet_oracle import quartets_of, ragged_newick, shapes

import jaxphylo as jp
from jaxphylo.io.gene_trees import read_mapping
from jaxphylo.species.branches import coalescent_length, local_posterior
from jaxphylo.species.quartets import Quartets, groups_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxphylo.InputWarning")
SEVEN = """((a,b),c,(d,(e,f))); ((a,b),c,(d,(e,f))); ((a,c),b,(d,(e,f))); ((a,b),d,(c,(e,f)));
((a,b),(c,d,e),f); ((a,e),c,(d,f)); (a,b,c,(e,f));"""


def ragged(seed, taxa, count, **options):
    random = np.random.default_rng(seed)
    return [jp.parse_trees(ragged_newick(random, names(taxa), **options))[0] for _ in range(count)]


def genes_of(text, tmp_path, **options):
    (tmp_path / "genes").write_text(text)
    return jp.read_gene_trees(tmp_path / "genes", **options)


def test_the_kernel_counts_what_a_listing_does(scanner):
    trees = ragged(1, 11, 12)
    genes, colours = jp.GeneTrees.of(trees), np.random.default_rng(2).integers(5, size=(20, 11))
    counts = Quartets(genes).by_gene(groups_of(*(colours == group for group in range(4))))
    for own, listed in zip(counts, map(quartets_of, trees), strict=True):
        for found, row in zip(own.T, colours, strict=True):
            drawn = itertools.product(*(np.array(genes.taxa)[row == group] for group in range(4)))
            flags = [[shape in listed for shape in shapes(*four)] for four in drawn]
            assert found.tolist() == np.reshape(flags, (-1, 3)).sum(axis=0).tolist()
    assert counts.any(axis=(0, 2)).all()


def test_counts_beyond_float32_are_exact(scanner):
    tree = jp.parse_trees("(" * 398 + "t0," + "),".join(f"t{i}" for i in range(1, 399)) + ");")
    quarters = np.repeat(np.eye(4, dtype=bool), [99, 101, 97, 102], axis=1)[:, None]
    counts = Quartets(jp.GeneTrees.of(tree)).totals(groups_of(*quarters))
    assert counts.tolist() == [[99 * 101 * 97 * 102, 0, 0]]


@pytest.mark.parametrize("seed", range(3))
def test_the_score_of_any_tree_is_that_of_a_listing(seed):
    genes, (given,) = ragged(seed, 10, 15), ragged(seed + 10, 9, 1, least=9, polytomies=0.3 * seed)
    found, listed = jp.species_tree(genes, tree=given), list(map(quartets_of, genes))
    assert found.quartet_score == sum(len(own & quartets_of(given)) for own in listed)
    kept = ["t10" not in set().union(*quartet) for own in listed for quartet in own]
    assert found.resolved_quartets == sum(kept)
    assert {frozenset(row["clade"]) for row in found.branches} == set(jp.split_frequencies(given))


def test_a_given_tree_may_be_a_star_or_have_other_species(command):
    Path("genes.nwk").write_text(SEVEN)
    for text, score in (("(a,b,c,d,e,f);", 0), ("((a,b),c,(d,(e,(f,g))));", 63)):
        Path("tree.nwk").write_text(text)
        outcome = command("species", "genes.nwk", "--tree", "tree.nwk", "--out", "out", "--force")
        assert outcome.results()["quartet_score"] == score
    assert "in no gene tree: 'g'" in outcome.err
    assert [row["gCF"] for row in table("out.concordance.tsv") if row["clade"] == "f,g"] == ["NA"]


def test_the_search_finds_the_best_of_all_trees():
    every = [quartets_of(tree) for tree in all_trees(7)]
    for seed in range(4):
        genes = ragged(seed, 7, 12)
        votes = Counter(quartet for gene in genes for quartet in quartets_of(gene))
        found = jp.species_tree(genes, seed=seed)
        assert found.quartet_score == max(sum(map(votes.__getitem__, own)) for own in every)
        assert found.quartet_score == sum(map(votes.__getitem__, quartets_of(found.tree)))


def test_simulated_genes_give_their_tree_and_its_lengths(tmp_path):
    true = yule_tree(14, random := np.random.default_rng(3))
    genes = genes_of("".join(gene_trees(true, 1500, random)), tmp_path)
    found, given = jp.species_tree(genes, seed=1), jp.species_tree(genes, tree=true)
    assert found.quartet_score >= given.quartet_score and jp.robinson_foulds(found.tree, true) <= 2
    lengths = np.sort(true.lengths[14:])
    estimates = np.sort([row["length"] for row in given.branches])
    assert estimates[lengths < 2] == pytest.approx(lengths[lengths < 2], abs=0.1, rel=0.1)


@pytest.mark.parametrize(
    ("votes", "posterior", "length"),
    [
        ((0, 0, 0), 1 / 3, 0),
        ((10, 6, 4), 0.827454, 0.241162),
        ((424, 0, 0), 1, 5.646624),
        ((3400, 3300, 3300), 0.802464, 0.009999),
    ],
)
def test_posteriors_and_lengths_are_astrals(votes, posterior, length):
    found = local_posterior(np.array(votes)), coalescent_length(np.array(votes))
    assert found == pytest.approx((posterior, length), abs=1e-6)


def test_seven_genes_give_the_figures_of_astral_iii_and_iqtree(command):
    Path("genes.nwk").write_text(SEVEN)
    Path("sites.phy").write_text("6 5\na AAAAC\nb AACA-\nc CAACA\nd CCCAA\ne CCCCC\nf CCCCA\n")
    outcome = command(
        "species", "genes.nwk", "--data", "sites.phy", "--outgroup", "f", "--out", "out"
    )
    assert [outcome.results()[name] for name in ("quartet_score", "resolved_quartets")] == [63, 80]
    assert "coalescent units" in outcome.err and "IQ-TREE counts them as 0" in outcome.err
    columns = ("posterior", "length", "gCF_N", "gDF1_N", "gDF2_N", "gDFP_N", "gN", "sCF", "sN")
    rows = {row["clade"]: row for row in table("out.concordance.tsv")}
    for clade, expected in {
        "a,b": (0.932292, 0.693147, 4, 1, 0, 1, 6, 61.111, 2.6667),
        "a,b,c": (0.793684, 0.367725, 3, 1, 0, 2, 6, 54.167, 2.75),
        "a,b,c,d": (0.882919, 0.510826, 4, 1, 0, 1, 6, 75, 1),
    }.items():
        assert [float(rows[clade][name]) for name in columns] == pytest.approx(expected, rel=2e-5)
    assert rows["a,b"]["rival"] == "a,c"
    tree = jp.read_trees("out.nwk")[0]
    assert np.isnan(tree.lengths[:6]).all() and len(jp.split_frequencies(tree)) == 3


def test_site_concordance_is_that_of_a_listing():
    cells = random_cells(1, 7, 150, ["A", "C", "G", "T", "?", "AC"])
    weights = np.arange(150) % 3
    data = matrix(cells, "dna").assume(weights=weights)
    tree = jp.parse_trees("(t1,(t2,t3),((t4,t5),(t6,t7)));", names(7))
    row = next(
        r for r in jp.species_tree(tree, tree=tree, data=data).branches if len(r["clade"]) == 4
    )
    counts = [
        [
            sum(
                weight * (w == x != y == z and {w, y} <= set("ACGT"))
                for weight, w, x, y, z in zip(weights, *(cells[i] for i in order), strict=True)
            )
            for order in ((a, b, c, 0), (a, c, b, 0), (a, 0, b, c))
        ]
        for a, b, c in itertools.product((3, 4), (5, 6), (1, 2))
    ]
    shares = 100 * np.mean([np.array(own) / sum(own) for own in counts if sum(own)], axis=0)
    assert [row["sCF"], row["sN"]] == pytest.approx([shares[0], np.sum(counts) / 8])
    assert sorted([row["sDF1"], row["sDF2"]]) == pytest.approx(sorted(shares[1:]))


def test_the_individuals_of_a_species_are_a_polytomy(tmp_path):
    genes, mapping = ragged(5, 10, 25), {f"t{i + 1}": "AABBBCDEEF"[i] for i in range(10)}
    found = jp.species_tree(genes, mapping=mapping, seed=1)
    votes = Counter(quartet for gene in genes for quartet in quartets_of(gene))

    def score(tree):
        jp.write_trees(path := tmp_path / "species", tree)
        text = path.read_text().replace("t", "")
        for number, species in enumerate("ABCDEF", 1):
            text = text.replace(str(number), species)
        for species in "ABCDEF":
            text = text.replace(
                species, f"({','.join(n for n in mapping if mapping[n] == species)})"
            )
        return sum(map(votes.__getitem__, quartets_of(jp.parse_trees(text)[0])))

    assert found.quartet_score == max(map(score, all_trees(6)))
    has_length = dict(zip(found.tree.taxa, np.isfinite(found.tree.lengths).tolist(), strict=False))
    assert {name for name in has_length if has_length[name]} == set("ABE")


@pytest.mark.parametrize(
    "text",
    [
        "a1 A\na2  A\nb1 B\n",
        "species,individual\r\nA,a1\r\nA,a2\r\nB,b1\r\n",
        "\ufeffindividual\tspecies\na1\tA\n\na2\tA\t\nb1\tB",
        "A: a1, a2\nB:b1\n",
        "A 2 a1 a2\nB 1 b1\n",
    ],
)
def test_a_mapping_is_read_as_people_write_it(tmp_path, text):
    (tmp_path / "map").write_bytes(text.encode())
    assert read_mapping(tmp_path / "map", ["a1", "a2", "b1"]) == {"a1": "A", "a2": "A", "b1": "B"}


@pytest.mark.parametrize("top", ["", "sep=;\n", "Samples of 2024\n\n"])
def test_a_mapping_may_be_a_sheet_of_samples(tmp_path, top):
    (tmp_path / "map").write_text(top + "site;Species;sample\nx;A;a1\n;A;a2\nx;B;b1\n")
    with pytest.warns(UserWarning, match="the column 'sample' is taken for the individuals"):
        found = read_mapping(tmp_path / "map", ["a1", "a2", "b1"])
    assert found == {"a1": "A", "a2": "A", "b1": "B"}


def test_weak_branches_collapse_wherever_the_root_is(tmp_path):
    text = "(((a:1,b:1)90/95:1,c:1)99/5:1,((d:1,e:1)99/50:1e-6,f:1):1);"
    splits = [
        {
            "".join(sorted(side))
            for side in jp.split_frequencies(genes_of(text, tmp_path, **options)[0])
        }
        for options in ({}, {"collapse": 10}, {"collapse_length": 1e-5})
    ]
    assert splits == [{"cdef", "def", "de"}, {"cdef", "de"}, {"cdef", "def"}]
    with pytest.warns(jp.InputWarning, match="the supports end at 1"):
        genes = genes_of("((a,b)0.9,c,(d,e)0.4);", tmp_path, collapse=50)
    assert len(jp.split_frequencies(genes[0])) == 1


def test_a_posterior_counts_as_one_locus(tmp_path):
    one, other = "((a,b),c,d);\n", "((a,c),b,d);\n"
    (tmp_path / "first.run1.t").write_text(other * 2 + one * 6)
    (tmp_path / "first.run2.t").write_text(other + one * 3)
    (tmp_path / "first.con.tre").write_text(other)
    (tmp_path / "second.trees").write_text(f"[&W 0.25] {one}[&W 0.75] {other}")
    genes = jp.read_gene_trees(tmp_path, samples=True)
    found = jp.species_tree(genes, seed=1)
    assert genes.names == ["first", "second"] and found.quartet_score == pytest.approx(1.25)
    assert found.branches[0]["effective_genes"] == pytest.approx(2)


def test_odd_loci_and_taxa_stand_out(tmp_path):
    true = yule_tree(12, random := np.random.default_rng(1), rate=0.1)
    texts = list(gene_trees(true, 40, random, 0.01))
    texts[3] = ragged_newick(random, true.taxa, 12, 0)
    texts[5] = texts[5].replace("(7:", "(7:9").replace(",7:", ",7:9")
    texts[7] = f"((0:1,1:1):1,{':1,'.join(true.taxa[2:])}:1);"
    found = jp.species_tree(genes_of("\n".join(texts), tmp_path), seed=1)
    assert "discordant" in found.loci[3]["stands_out"] and found.loci[5]["long_branches"] == ["7"]
    assert "little signal" in found.loci[7]["stands_out"]
    assert sum(bool(row["stands_out"]) for row in found.loci) < 8


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("(a,b,(c,d));\n(a,b,(c,a));", "", "genes.nwk, line 2: tree 2: duplicate taxon name 'a'"),
        ("(a,b,(c,d));\n(a,b,(c,d);\n", "", "genes.nwk, line 2: tree 2"),
        ("(a,b,c);", "", "has 3 species"),
        ("(a,b,c,d);", "", "none has a quartet"),
        ("(a1,b1,(c1,d1));(a2,b2,(c2,d2));", "", "--mapping gives their species"),
        ("(a,b,(c,d));", "--collapse 10", "has no supports"),
        ("(a,b,(c,d));", "--draws 10", "needs --data"),
        ("(a,b,(c,d));", f"--tree {TRUE_TREE}", "do not fit"),
        (">a\nACGT\n", "", "it looks like a matrix"),
    ],
)
def test_bad_gene_trees_get_a_cause(command, text, options, cause):
    Path("genes.nwk").write_text(text)
    outcome = command("species", "genes.nwk", *options.split(), "--out", "out")
    assert outcome.status == 1 and cause in outcome.err


def test_a_search_that_is_cut_short_carries_on_from_its_tree(command):
    true = yule_tree(30, random := np.random.default_rng(2))
    Path("genes.nwk").write_text("".join(gene_trees(true, 30, random)))
    first = command("species", "genes.nwk", "--max-seconds", 1e-6, "--seed", 1, "--out", "first")
    assert first.results("first")["stopped_by"] == "time"
    found = command(
        "species", "genes.nwk", "--start-tree", "first.nwk", "--seed", 1, "--out", "out"
    )
    assert found.results()["quartet_score"] >= jp.species_tree("genes.nwk", tree=true).quartet_score


def test_the_mammals_have_astrals_tree_supports_and_lengths(shared):
    found = jp.species_tree(shared / "loci/mammals_424.nwk.gz", seed=1)
    theirs = jp.read_gene_trees(shared / "loci/mammals_424.species.nwk")
    assert found.quartet_score == 25_526_915 and jp.robinson_foulds(found.tree, theirs) == 0
    inner = theirs.genes[0].is_inner_branch
    expected = sorted(
        zip(theirs.genes[0].lengths[inner], theirs.genes[0].supports[inner], strict=True)
    )
    figures = sorted((row["length"], row["posterior"]) for row in found.branches)
    assert np.array(figures) == pytest.approx(np.array(expected), abs=2e-5)


def test_the_turtles_have_iqtrees_concordance(shared):
    folder = shared / "loci"
    found = jp.species_tree(
        folder / "turtle_29.loci.nwk",
        tree=jp.read_trees(folder / "turtle_29.concat.nwk"),
        data=jp.read_matrix(folder / "turtle_29.fasta.gz"),
        outgroup=["protopterus"],
    )
    rows = {",".join(row["clade"]): row for row in found.branches}
    for theirs in table(folder / "turtle_29.concordance.tsv"):
        row = rows.pop(theirs["clade"])
        pairs = {"gCF_N": "gCF_N", "gN": "gN", "sCF": "sCF_exact_nonempty", "sN": "sN_exact"}
        assert [row[a] for a in pairs] == pytest.approx(
            [float(theirs[b]) for b in pairs.values()], abs=0.006
        )
        assert {row["gDF1_N"], row["gDF2_N"]} == {int(theirs["gDF1_N"]), int(theirs["gDF2_N"])}
    assert not rows


def test_distances_are_on_the_taxa_that_two_trees_share():
    def splits(tree, shared):
        sides = (frozenset([side & shared, shared - side]) for side in jp.split_frequencies(tree))
        return {pair for pair in sides if min(map(len, pair)) > 1}

    def quartets(tree, shared):
        return {own for own in quartets_of(tree) if set().union(*own) <= shared}

    for trees, function, parts, halved in (
        (ragged(1, 9, 6), jp.robinson_foulds, splits, 1),
        (ragged(2, 9, 6, polytomies=0), jp.quartet_distances, quartets, 2),
    ):
        pairs = [(a, b, frozenset(a.taxa) & frozenset(b.taxa)) for a in trees for b in trees[2:]]
        expected = [len(parts(a, both) ^ parts(b, both)) // halved for a, b, both in pairs]
        assert function(trees, trees[2:]).ravel().tolist() == expected and any(expected)


@pytest.mark.parametrize("model", [None, "K80{3}"])
def test_each_tree_is_scored_on_its_own_taxa(command, model):
    data = jp.read_matrix(DNA)
    trees = [random_trees(seed, taxa, 1)[0] for seed, taxa in enumerate((10, 7, 10))]
    for number, tree in enumerate(trees):
        jp.write_trees(f"{number}.nwk", tree)
    Path("all.nwk").write_text("".join(Path(f"{number}.nwk").read_text() for number in range(3)))
    options = ["--model", model] * bool(model)
    outcome, own = (
        command("score", DNA, "all.nwk", *options),
        [data.without(data.taxa[len(t.taxa) :]) for t in trees],
    )
    expected = [
        jp.log_likelihood(*pair, jp.model(model)) if model else jp.parsimony_score(*pair)
        for pair in zip(trees, own, strict=True)
    ]
    assert [float(row[1]) for row in outcome.rows()[1:]] == pytest.approx(
        np.array(expected), rel=1e-5
    )
    assert "different taxa" in outcome.err
    assert "--drop-taxa takes them out" in command("score", DNA, "1.nwk", *options).err


def test_a_splits_frequency_is_among_the_trees_that_could_have_it(command):
    Path("genes.nwk").write_text(SEVEN)
    assert command("summarize", "genes.nwk", "--out", "out").results()["trees_summarized"] == 7
    rows = {row["split"]: float(row["frequency"]) for row in table("out.splits.tsv")}
    assert rows == pytest.approx({"c,d,e,f": 4 / 6, "d,e,f": 3 / 6, "e,f": 4 / 6})
    assert set(jp.split_frequencies(jp.read_trees("out.con.tre"))) == set(
        map(frozenset, ["cdef", "ef"])
    )
    assert jp.summarize(["genes.nwk"])["trees_summarized"] == 7
