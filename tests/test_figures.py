"""`draw`, the reports' methods, branch rates, and ancestral states over a posterior."""

import re
import warnings
import zlib
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import MORPHOLOGY, ROOT, random_trees, table
from matplotlib import image

import jaxphylo as jp
from jaxphylo.io.annotated_trees import read_annotated_tree
from jaxphylo.report import methods
from jaxphylo.report.drawing import Drawing, draw_tree
from jaxphylo.report.references import references_in
from jaxphylo.report.shapes import Text, text_width
from jaxphylo.trees.adjacency import adjacency_of, clades_of, on_outgroup, tree_of

VIRUSES, DATES = (ROOT / "jaxphylo/data" / name for name in ("viruses.fasta", "dates.tsv"))


def texts(path):
    """Return each text of an SVG file, with its element."""
    return {own.text: own for own in ElementTree.parse(path).iter() if own.tag.endswith("text")}


def test_a_figure_has_the_size_asked_for_and_its_text_stays_text(command):
    Path("in.nwk").write_text("(('<b>$x$ &amp':1,Homo_sapiens:2)95/0.9712345:1,(c:1,d:1)40:1,e:1);")
    for name in ("out.svg", "out.png", "out.pdf"):
        options = ["--width", 80, "--height", 50, "--least-support", 50, "--out", name]
        assert command("draw", "in.nwk", *options).status == 0
    found = texts("out.svg")
    assert set(found) == {"<b>$x$ &amp", "Homo sapiens", "c", "d", "e", "95/0.97", "1"}
    assert found["Homo sapiens"].get("font-style") == "italic"
    root = ElementTree.parse("out.svg").getroot()
    assert (root.get("width"), root.get("height")) == ("80mm", "50mm")
    assert image.imread("out.png").shape[:2] == pytest.approx((590, 945), abs=1)
    streams = re.findall(
        rb"(?s)FlateDecode.*?stream\n(.*?)\nendstream", Path("out.pdf").read_bytes()
    )
    shown = b"".join(map(zlib.decompress, streams))
    assert b"/CIDFontType2" in Path("out.pdf").read_bytes() and shown.count(b"BT\n") == len(found)
    assert "--force" in command("draw", "in.nwk", "--out", "out.svg").err
    assert ".pdf, .svg, .png" in command("draw", "in.nwk", "--out", "out.jpg").err


@pytest.mark.parametrize("seed", range(3))
def test_no_two_labels_overlap_and_the_tree_fills_the_width(seed):
    tree = adjacency_of(random_trees(seed, 60, 1)[0])
    drawing = Drawing(tree, texts=dict.fromkeys(tree.children, "100/100"), to_scale=True)
    figure = draw_tree(drawing, 600)
    labels = [shape for shape in figure.shapes if isinstance(shape, Text)]
    widths = np.array([text_width(own.text, own.size) for own in labels])
    lefts = np.array([own.x for own in labels]) - widths * [own.anchor == "end" for own in labels]
    bottoms, sizes = np.array([(own.y, own.size) for own in labels]).T
    meets = (lefts[:, None] < lefts + widths) & ((bottoms - 0.72 * sizes)[:, None] < bottoms)
    assert (meets & meets.T).sum() == len(labels)
    assert lefts.min() > 0 and (lefts + widths).max() == pytest.approx(600 - 8)


@pytest.mark.parametrize(
    "text", ["((a:1,b:2):3,(c:4,(d:5,e:6):7):8);", "((a:1,b:2):3,c:4,(d:5,e:6):7);"]
)
@pytest.mark.parametrize("outgroup", ["a", "ab", "de", "abc", "cde"])
def test_another_root_keeps_each_branch_its_length_and_its_label(text, outgroup):
    given = jp.parse_trees(text)
    before = adjacency_of(given[0])
    after, branches = on_outgroup(before, list(map(given.taxa.index, outgroup)))
    old, new = clades_of(before), clades_of(after)
    assert new[after.children[after.root][0]] == tuple(outgroup)
    assert all(
        set(new[n]) in (set(old[was]), set("abcde") - set(old[was])) for n, was in branches.items()
    )
    assert sorted(tree_of(after).lengths[0]) == sorted(given.lengths[0].tolist())


def test_the_summary_trees_of_other_programs_are_drawn(shared, command):
    assert command("draw", shared / "wild/beast_mcc.tre", "--out", "beast.svg").status == 0
    assert {"95% HPD interval of the age", "1.00"} <= set(texts("beast.svg"))
    options = ["--time-unit", "Ma", "--out", "homo.svg"]
    assert command("draw", shared / "dated/homo_dated.con.tre", *options).status == 0
    assert {"Pleistocene", "Quaternary", "Age (millions of years)"} <= set(texts("homo.svg"))


def test_states_stand_beside_their_taxa(command):
    data = jp.read_matrix(MORPHOLOGY)
    Path("in.nwk").write_text(f"({data.taxa[3]},{data.taxa[0]},(Other,{data.taxa[7]}));")
    outcome = command("draw", "in.nwk", "--data", MORPHOLOGY, "--character", "2", "--out", "o.svg")
    assert "lacks 'Other'" in outcome.err
    rows = {}
    for own in ElementTree.parse("o.svg").iterfind("{*}text"):
        rows.setdefault(own.get("y"), []).append(own.text)
    assert all([data.taxa[t], data.cell(t, 1)] in rows.values() for t in (0, 3, 7))


def test_each_paper_that_the_methods_can_cite_has_its_reference():
    folder = ROOT / "jaxphylo/report"
    text = "".join(
        p.read_text("utf-8") for p in [folder / "methods.py", *folder.glob("templates/*.html")]
    )
    cited = re.findall(
        r"[A-Z]\w+(?: et al\.| &(?:amp;)? (?:St )?[A-Z]\w+)? \(?(?:19|20)\d\d\b", text
    )
    assert len(set(cited)) > 50 and [own for own in cited if len(references_in(own)) != 1] == []
    assert len(references_in(text)) == len(
        (folder / "references.tsv").read_text("utf-8").splitlines()
    )
    assert methods.model("a=HKY{4}+F+G4{0.5},b=MK+ASC,c=MK+ASC") == (
        "The data were divided into 3 parts, whose branch lengths were proportional. Part a "
        "evolved under the HKY model (Hasegawa et al. 1985) with its rates fixed at 4, empirical "
        "frequencies and gamma-distributed rates in 4 categories (Yang 1994; fixed at 0.5). Parts "
        "b and c evolved under the Mk model (Lewis 2001) with a correction for coding only "
        "variable characters."
    )


def sampled_rates(path, name):
    """Return a tip's rate under each clock in each tree, straight from the text."""
    number = re.search(rf"(\d+) {name}", text := Path(path).read_text())[1]
    found = re.findall(rf"clockrate=([^\]]*).*[(,]{number}:([^\[]*)((?:\[[^\]]*\])*)", text)
    return np.array(
        [
            [float(x) / float(t) * float(r) for x in re.findall(r" (\S+?)\]", notes)]
            for r, t, notes in found
        ]
    )


def test_a_relaxed_clock_gives_rates_states_and_a_dated_figure(command):
    Path("parts").write_text("DNA, a = 1-200\nDNA, b = 201-.")
    options = [
        "--clock",
        "iln",
        "--clock-by-part",
        "--partition",
        "parts",
        "--model",
        "K80",
        "--seed",
        1,
    ]
    options += ["--generations", 3900, "--sample-every", 100, "--chains", 1, "--tip-dates", DATES]
    assert command("mcmc", VIRUSES, *options, "--out", "out").status == 0
    tree = read_annotated_tree("out.mcc.tre")
    rates = sampled_rates("out.run1.t", tree.adjacency.taxa[0])[10:]
    for clock, own in enumerate(rates.T, 1):
        assert tree.numbers(f"rate{clock}_median")[0][0] == pytest.approx(np.median(own), rel=1e-4)
        low, high = tree.numbers(f"rate{clock}_95%HPD")[0]
        assert np.mean((own > 0.9999 * low) & (own < 1.0001 * high)) == 29 / 30
    assert float(table("out.splits.tsv")[0]["rate2_upper"]) > 0 and rates.shape == (30, 2)
    prose = re.search(r'(?s)class="methods">(.*?)</p>', Path("out.html").read_text("utf-8"))[1]
    assert "Drummond" in prose and not re.search(r"[=\[{_]|True|False|None", prose)

    assert command("draw", "out.mcc.tre", "--clock", 2, "--out", "dated.svg").status == 0
    found = texts("dated.svg")
    assert {"Year", "2020"} <= set(found) and any("per year" in text for text in found)
    assert float(found["2020"].get("x")) == pytest.approx(
        float(found["virus N 2020"].get("x")) - 5, abs=0.2
    )

    # At the root, each part's states follow from its own clock's lengths.
    assert (
        command("ancestral", VIRUSES, "--samples", "out", "--out", "states").results("states")[
            "trees"
        ]
        == 30
    )
    data, text, expected = jp.read_matrix(VIRUSES), Path("out.run1.t").read_text(), []
    columns = jp.read_samples("out.run1.t").parameters
    for part, sites in ((1, slice(200)), (2, slice(200, None))):
        with warnings.catch_warnings(action="ignore"):
            trees = jp.parse_trees(
                re.sub(rf":[^,)]*?\{{{part}\}} ([^\]]*)", r":\1[", text), data.taxa
            )[10:]
        trees = trees.with_lengths(trees.lengths * columns[f"m{{{part}}}"].reshape(-1, 1))
        model = jp.model("K80").replace(rates=columns[f"kappa{{{part}}}"].reshape(-1, 1))
        expected.append(jp.ancestral_probabilities(trees, data, model)[:, -1, sites].mean(axis=0))
    rows = table("states.states.tsv")[: data.characters]
    found = [[float(row[f"p_{base}"]) for base in "ACGT"] for row in rows]
    np.testing.assert_allclose(found, np.concatenate(expected), atol=1e-4)


def test_a_clades_states_are_averaged_over_the_trees_that_have_it(command):
    """The same unrooted trees are written from different nodes."""
    data, model = (
        jp.read_matrix(MORPHOLOGY).without(jp.read_matrix(MORPHOLOGY).taxa[5:]),
        jp.model("MK"),
    )
    spellings = [
        "({0}:.1,{1}:.2,({2}:.3,({3}:.4,{4}:.5):.6):.7);",
        "({3}:.4,{4}:.5,({2}:.3,({0}:.1,{1}:.2):.7):.6);",
        "({0}:.1,{1}:.2,({3}:.3,({2}:.4,{4}:.5):.6):.7);",
    ]
    Path("in.t").write_text("".join(own.format(*data.taxa) for own in spellings))
    trees = jp.read_trees("in.t", data.taxa)
    alone = np.asarray(jp.ancestral_probabilities(trees, data, model))
    found = jp.ancestral_posterior("in.t", data, model, burn_in=0)
    assert found.clades == [data.taxa[1:], data.taxa[2:], data.taxa[3:]]
    assert found.support.tolist() == [1, 1, 2 / 3]
    pair, three = (
        next(n for n, c in clades_of(adjacency_of(trees[0])).items() if c == own)
        for own in found.clades[:0:-1]
    )
    np.testing.assert_allclose(found.probabilities[2], alone[0, pair], atol=1e-5)
    named = jp.ancestral_posterior("in.t", data, model, burn_in=0, clades=[data.taxa[3:]])
    np.testing.assert_allclose(
        named.probabilities[0], (2 * alone[0, pair] + alone[2, three]) / 3, atol=1e-5
    )
    with pytest.raises(jp.InputError, match="rooted"):
        jp.ancestral_posterior("in.t", data, model, clades=[data.taxa[:2]])
    with pytest.raises(jp.InputError, match="lack alpha"):
        jp.ancestral_posterior("in.t", data, jp.model("MK+G4"))
