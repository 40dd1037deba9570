"""The reports' trees, explored in a real browser."""

import shutil
from pathlib import Path
from xml.etree import ElementTree

import jax
import pytest
from helpers import names, nexus

import jaxphylo as jp

HOSTILE = [
    "</script><script>window.attacked=1</script>",
    '"><img src=x onerror="window.attacked=1">',
    "<!--<script>",
    "{{ 7*7 }} ${x} &amp; \\",
    "__proto__",
    "bell\x07 \u2028 \U0001f438 \u05e9",
]
# The supports are: ab 100, abc 80, def 80 and de 60.
TREES = [
    "(((a:1,b:1):1,c:1):1,((d:1,e:1):1,f:1):1,g:1);",
    "(((a:1,b:1):1,c:1):1,((d:1,e:1):1,f:1):1,g:1);",
    "(((a:1,b:1):1,c:1):1,((d:1,e:1):1,f:1):1,g:1);",
    "(((a:1,b:1):1,c:1):1,((d:1,f:1):1,e:1):1,g:1);",
    "(((a:1,b:1):1,g:1):1,((d:1,f:1):1,c:1):1,e:1);",
]


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (program := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    with playwright.sync_playwright() as session:
        yield session.chromium.launch(executable_path=program)


@pytest.fixture
def explore(browser, command):
    page, faults = browser.new_page(), []
    page.on("pageerror", faults.append)
    page.on("request", lambda r: r.url.endswith("out.html") or faults.append(r.url))

    def open_page(trees, *options):
        jp.write_trees("trees.nwk", trees)
        outcome = command("summarize", "trees.nwk", "--burn-in", 0, "--out", "out", *options)
        assert outcome.status == 0, outcome.err
        page.goto(Path("out.html").resolve().as_uri())
        return page

    yield open_page
    assert not faults and not page.evaluate("window.attacked")
    page.close()


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def labels(page):
    return page.locator(".view text[font-style]").all_text_contents()


def clades(page):
    """Return what each branch says of itself, in preorder."""
    return page.locator(".view [data-node] > title").all_text_contents()


def saved(page):
    with page.expect_download() as download:
        press(page, "Save SVG")
    return ElementTree.parse(download.value.path())


def test_supports_stay_on_their_branches_when_the_tree_is_rerooted(explore):
    page = explore(jp.parse_trees("".join(TREES)))
    page.locator(".view text", has_text="60").hover()
    assert page.get_by_role("status").inner_text() == "2 taxa · posterior %: 60 · length: 1"
    page.locator(".view text[font-style]", has_text="d").click()
    press(page, "Reroot")
    assert labels(page)[0] == "d"
    assert [text for text in clades(page) if "%" in text] == [
        "5 taxa · posterior %: 60 · length: 1",
        "4 taxa · posterior %: 80 · length: 1",
        "3 taxa · posterior %: 80 · length: 1",
        "2 taxa · posterior %: 100 · length: 1",
    ]
    page.locator(".view text[font-style]", has_text="g").click()
    press(page, "Reroot")
    lengths = [float(text.rpartition(" ")[2]) for text in clades(page)[1:]]
    assert len(lengths) == 12 and sum(lengths) == 11

    page.locator(".view text", has_text="100").click()
    press(page, "Collapse")
    assert len(labels(page)) == 6 and "and 1 more" in "".join(labels(page))
    page.get_by_role("searchbox").fill("B")
    assert page.locator(".found").all_text_contents() == ["b"] and len(labels(page)) == 7
    press(page, "Reset")
    assert labels(page)[0] == "a"


def test_hostile_names_stay_text_on_the_page_and_in_the_saved_figure(explore):
    page = explore(jp.random_trees(jax.random.key(1), HOSTILE, 1))
    expected = sorted(name.replace("\x07", "\ufffd") for name in HOSTILE)
    assert sorted(labels(page)) == expected
    page.get_by_role("searchbox").fill("<img")
    assert page.get_by_role("status").inner_text() == f"1 of 1: {HOSTILE[1]}"
    elements = list(saved(page).iter())
    assert sorted(e.text for e in elements if e.get("font-style")) == expected
    assert {e.tag.partition("}")[2] for e in elements} == {
        "svg",
        "rect",
        "text",
        "g",
        "title",
        "path",
    }


def test_a_thousand_taxa_can_be_seen_whole_searched_and_rerooted(explore):
    page = explore(jp.random_trees(jax.random.key(1), names(1000), 1))
    press(page, "Fit")
    assert page.evaluate("(v = document.querySelector('.view')).scrollHeight <= v.clientHeight")
    page.get_by_role("searchbox").fill("t777")
    found, view = (page.locator(query).bounding_box() for query in (".found", ".view"))
    assert view["y"] < found["y"] < view["y"] + view["height"] and found["height"] > 9
    height = page.locator(".view svg").bounding_box()["height"]
    press(page, "Zoom in")
    assert page.locator(".view svg").bounding_box()["height"] > 1.4 * height
    press(page, "Reroot")
    assert labels(page)[0] == "t777" and sorted(labels(page)) == sorted(names(1000))


def test_a_dated_tree_tells_its_ages_and_keeps_its_root(explore):
    page = explore(jp.parse_trees("((a:1,b:1):2,c:3);" * 3 + "((a:2,b:2):1,c:3);"), "--rooted")
    assert "2 taxa · posterior %: 100 · length: 2 · age: 1 · 95%: 1 to 2" in clades(page)
    assert page.get_by_role("button", name="Reroot").is_hidden()


def test_a_species_report_sorts_its_tables_and_keeps_names_as_text(browser, command):
    jp.write_trees("genes.nwk", jp.random_trees(jax.random.key(1), HOSTILE, 12))
    assert command("species", "genes.nwk", "--seed", 1, "--out", "out").status == 0
    page, faults = browser.new_page(), []
    page.on("pageerror", faults.append)
    page.goto(Path("out.html").resolve().as_uri())
    loci = page.locator("table.sortable").nth(1)
    for name, is_reversed in (("Agreement", False), ("Agreement", True), ("Locus", False)):
        loci.get_by_text(name).click()
        column = loci.locator("th").all_inner_texts().index(name) + 1
        values = list(map(float, loci.locator(f"td:nth-child({column})").all_inner_texts()))
        assert values == sorted(values, reverse=is_reversed) and len(set(values)) > 2
    assert (
        HOSTILE[0] in page.inner_text("body")
        and not faults
        and not page.evaluate("window.attacked")
    )
    page.close()


def test_a_click_on_a_clade_shows_its_synapomorphies(browser, command):
    labels = "charstatelabels 1 '<img src=x onerror=window.attacked=1>' / absent present;\nmatrix"
    Path("in.nex").write_text(nexus(["00", "00", "01", "11", "11"]).replace("matrix", labels))
    assert command("search", "in.nex", "--seed", 1, "--out", "out").status == 0
    page = browser.new_page()
    page.goto(Path("out.html").resolve().as_uri())
    page.locator(".view [data-node]", has_text="2 taxa").dispatch_event("click")
    assert page.locator(".details td").all_inner_texts() == [
        "1 <img src=x onerror=window.attacked=1>",
        "0 absent",
        "1 present",
        "unambiguous",
    ]
    figure, view = (page.locator(query).first.bounding_box() for query in (".view svg", ".view"))
    assert 0.95 < figure["width"] / view["width"] <= 1 and not page.evaluate("window.attacked")
    page.close()
