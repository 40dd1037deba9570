"""The examples, and the code in the README and the guides, run as printed."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import ROOT, slow
from pages import DOWNLOADS, FIGURES, fetch, run_page
from sphinx.cmd.build import build_main

import jaxphylo as jp

SLOW_EXAMPLES = (
    "own_model",
    "many_loci",
    "numpyro_factor",
    "own_dated_move",
    "own_tree_prior",
    "nuts_with_blackjax",
    "laplace",
    "phylodynamics",
    "amortized_inference",
)
CHECKS = {
    "amortized_inference": lambda g: (
        g["spreads"].mean() < 0.5
        and all(abs(found - level).max() < 0.04 for level, found in g["coverage"].items())
    ),
    "laplace": lambda g: all(
        abs(mean - g["mcmc"][name][0]) < 0.3 * error
        and error == pytest.approx(g["mcmc"][name][1], rel=0.15)
        for name, (mean, error) in g["laplace"].items()
    ),
    "phylodynamics": lambda g: (
        Path("phylodynamics.png").exists()
        and all(
            abs(draws[name].mean() - true) < 2 * draws[name].std() < true
            for draws in g["results"].values()
            for name, true in {"clock rate": 0.001, "population": 25}.items()
        )
    ),
    "fit_with_optax": lambda g: abs(g["kappa"] - 4) < 0.6,
    "nuts_with_blackjax": lambda g: (
        abs(g["total"].mean() - g["truth"].lengths.sum()) < 3 * g["total"].std() < 0.15
    ),
    "numpyro_factor": lambda g: abs(g["kappa"].mean() - 4) < 3 * g["kappa"].std() < 1.5,
    "site_rate_network": lambda g: np.allclose(g["predicted"], g["RATES"], rtol=0.3, atol=0.1),
    "nuts_and_topologies": lambda g: (
        abs(g["kappa"].mean() - 4) < 3 * g["kappa"].std() < 1.5 and min(g["supports"]) > 0.5
    ),
    "many_loci": lambda g: g["trees"].shape == (200, 40) and g["correlation"] > 0.9,
    "own_model": lambda g: all(
        g["sampled"][name]["lower"] < g["fitted"][name] < g["sampled"][name]["upper"]
        and g["fitted"][name] == pytest.approx(true, rel=0.1)
        for name, true in {"kappa": 4, "gc": 0.7}.items()
    ),
    "own_dated_move": lambda g: abs(g["root_ages"].mean() - 3.2) < 3 * g["root_ages"].std() / 20,
    "own_tree_prior": lambda g: abs(g["found"]["parameters"]["growth"]["mean"] - 2) < 0.1,
    "own_move": lambda g: (
        abs(g["ends"].lengths.mean() - 0.1) < 0.003
        and (g["ends"].lengths != g["trees"].lengths).mean() > 0.9
    ),
}


@pytest.mark.filterwarnings("ignore::jaxphylo.InputWarning")
@pytest.mark.parametrize("name", [slow(n) if n in SLOW_EXAMPLES else n for n in CHECKS])
def test_an_example_recovers_what_it_simulated(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [name])
    assert CHECKS[name](runpy.run_path(str(ROOT / f"examples/{name}.py")))


@pytest.mark.slow
def test_variational_trees_reach_the_published_evidence(shared, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "sys.argv", ["", str(shared / "sequences/DS2.fasta"), "--steps", "300", "--draws", "2000"]
    )
    runpy.run_path(str(ROOT / "examples/variational_trees.py"))
    assert float(capsys.readouterr().out.split()[-1]) == pytest.approx(-26367.72, abs=1)


@pytest.fixture
def among_the_examples(command):
    assert command("demo", "--files", ".").status == 0


def public(module=jp):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public(value)
        elif not (isinstance(value, type) and issubclass(value, Exception)):
            yield name, value


PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
SLOW_PAGES = (*DOWNLOADS, "dated_tree", "million_trees")


@pytest.mark.filterwarnings("ignore::jaxphylo.InputWarning")
@pytest.mark.parametrize(("name", "value"), [pytest.param(*pair, id=pair[0]) for pair in public()])
def test_each_public_name_has_an_example_that_holds(among_the_examples, name, value):
    names = {"jax": jax, "jp": jp}
    example = doctest.DocTestParser().get_doctest(value.__doc__, names, name, None, 0)
    assert example.examples and not doctest.DocTestRunner().run(example).failed


@pytest.mark.parametrize(
    "page", [slow(p) if p.stem in SLOW_PAGES else p for p in PAGES], ids=lambda page: page.stem
)
def test_a_pages_code_runs_and_its_links_lead_somewhere(among_the_examples, command, page, request):
    """Blocks marked `python` or `console` run. A tutorial must make the figure that it shows."""
    text = page.read_text("utf-8")
    if page.stem in DOWNLOADS:
        fetch(page.stem, request.getfixturevalue("shared"))
    run_page(text, command)
    for link in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert page.parent.joinpath(link).exists(), link
    if page.parent.name == "tutorials":
        assert Path(FIGURES[page.stem]).stat().st_size > 2000


def test_the_site_builds_without_a_warning_and_can_be_searched(tmp_path):
    assert build_main(["-W", "-q", str(ROOT / "docs"), str(tmp_path)]) == 0
    assert "jaxphylo.dating.coalescent" in (tmp_path / "library.html").read_text("utf-8")
    assert "--tip-dates" in (tmp_path / "commands.html").read_text("utf-8")
    assert "inapplic" in (tmp_path / "searchindex.js").read_text("utf-8")


def test_the_reference_names_every_command_option_and_function(command):
    from jaxphylo.cli import COMMANDS

    text = (ROOT / "docs/reference.md").read_text()
    options = {
        option
        for name in COMMANDS
        for option in re.findall(r"(?m)^  (--[a-z-]+)", command(name, "--help").out)
    }
    assert [
        name
        for name in (*COMMANDS, *options, *jp.__all__, *jp.moves.__all__)
        if f"`{name}" not in text
    ] == []


def test_imports_point_down_the_architectures_table():
    table = (ROOT / "docs/architecture.md").read_text().partition("## Layers")[2]
    rows = re.findall(r"(?m)^\| (`\w+/`.*?) \|", table.partition("##")[0])
    layers = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)/`", row)}
    for path in (ROOT / "jaxphylo").glob("*/**/*.py"):
        own = path.relative_to(ROOT).parts[1]
        # Any mention counts, so that an import by name or inside a function is caught too.
        used = set(re.findall(r"jaxphylo(?:\.| import )(\w+)", path.read_text())) & layers.keys()
        used -= {own, "cli" * (path.name == "self_test.py")}  # which runs it in a child process
        assert all(layers[name] > layers[own] for name in used), path
