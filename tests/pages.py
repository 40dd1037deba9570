"""Running the manual's pages. As a script, it redraws the tutorials' figures."""

import contextlib
import gzip
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

from helpers import JAXPHYLO, ROOT

FIGURES = {
    "first_posterior": "run.html",
    "inapplicable_data": "tail.character2.svg",
    "dated_tree": "dated.html",
    "likelihood_search": "ml.html",
    "million_trees": "scores.png",
    "own_model": "surface.png",
    "differentiable": "checks.png",
    "species_tree": "species.html",
    "long_branches": "sites.html",
    "synapomorphies": "fishes.svg",
    "canids": "canids.svg",
}
DOWNLOADS = {  # the files that a tutorial has its reader fetch, and their copies in the shared data
    "species_tree": {"turtle.fa": "loci/turtle_29.fasta.gz", "turtle.nex": "loci/turtle_29.nex"},
    "long_branches": {"microspo.fa": "large/microsporidia.fasta.gz"},
    "synapomorphies": {"fishes.nex": "wild/morphobank_X1686.nex"},
    "canids": {"canids.nex": "dated/canids.nex", "ages.tsv": "dated/canids_ages.tsv"},
}


def fetch(tutorial, folder):
    for name, source in DOWNLOADS[tutorial].items():
        content = (folder / source).read_bytes()
        Path(name).write_bytes(gzip.decompress(content) if source.endswith(".gz") else content)


def run_page(text, command):
    names = {}
    for language, code in re.findall(r"(?s)```(python|console)\n(.*?)```", text):
        if language == "python":
            exec(code, names)
        for line, target in re.findall(r"(?m)^\$ jaxphylo (.*?)(?: > (\S+))?$", code):
            outcome = command(*shlex.split(line, comments=True))
            assert outcome.status == 0, outcome.err
            if target:
                Path(target).write_text(outcome.out, "utf-8")


def _command(*arguments):
    done = subprocess.run([*JAXPHYLO, *arguments], capture_output=True, text=True)
    print(done.stderr, done.stdout[:1500])
    return SimpleNamespace(status=done.returncode, out=done.stdout, err=done.stderr)


def _redraw(browser, name):
    made, image = Path(FIGURES[name]).resolve(), ROOT / f"docs/images/{name}.png"
    _command("demo", "--files", ".")
    if name in DOWNLOADS:
        fetch(name, ROOT.parent / "shared/data")
    run_page((ROOT / f"docs/tutorials/{name}.md").read_text("utf-8"), _command)
    if made.suffix == ".png":
        shutil.copy(made, image)
        return
    browser.goto(made.as_uri())
    figure = browser.locator("figure" if made.suffix == ".html" else "svg").first
    if name == "first_posterior":  # the README's: all of the page down to its tree
        box = figure.bounding_box()
        clip = {"x": 0, "y": 0, "width": 900, "height": box["y"] + box["height"] + 10}
        browser.screenshot(path=image, clip=clip, full_page=True)
    else:
        figure.screenshot(path=image)


if __name__ == "__main__":
    import sys

    from playwright.sync_api import sync_playwright

    with sync_playwright() as session:
        chromium = session.chromium.launch(executable_path=shutil.which("chromium"))
        for tutorial in sys.argv[1:] or FIGURES:
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                _redraw(chromium.new_page(viewport={"width": 900, "height": 900}), tutorial)
