"""The installed command, as a user runs it: with reports, from an empty cache and a full one."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import slow

import jaxphylo as jp
from jaxphylo.models.protein import published

COMMAND = Path(sys.executable).with_name("jaxphylo")
DATA = {
    "dna": "dna.fasta --model HKY+G4",
    "protein": "protein.fasta --model LG",
    "codon": "codon.fasta --model GY",
    "paml": "protein.fasta --model own.dat",
    "morphology": "morphology.fasta --datatype standard --model MK+ASC",
    "mixed": "dna.fasta --with morphology.fasta",
    "dated": "dna.fasta --model JC69 --tip-dates dates.tsv --tree-prior coalescent",
}
CHAINS = "--chains 2 --temperatures 1 --seed 1 --out out"
STEPS = {
    "mcmc": [
        f"mcmc {{data}} {CHAINS} --generations 400",
        "mcmc {data} --out out --generations 800 --resume",
        "summarize out.run1.t out.run2.t --out again",
        "rogues out.run1.t --out rogues",
    ],
    "search": [
        "search {data} --model-or-default --seed 1 --hits 2 --alrt 100 --ufboot 100 --out out"
    ],
    "parsimony": [
        "search {matrix} --seed 1 --bremer --bootstrap 4 --out out",
        "changes {matrix} out.nwk --outgroup a --out changes",
        "draw out.support.tre --out figure.svg",
    ],
    "compare": ["compare {matrix} --seed 1 --out out"],
    "fit": ["fit {data} trees.nwk --out out"],
    "auto": ["fit {matrix} trees.nwk --model auto --out out"],
    "test": ["test {data} trees.nwk --seed 1 --replicates 100 --out out"],
    "score": [
        "score {data} --model-or-default trees.nwk",
        "score {matrix} trees.nwk",
        "info {matrix}",
    ],
    "ancestral": ["ancestral {data} --model-or-default trees.nwk --character 1 --out out"],
    "evidence": ["evidence {data} --seed 1 --standard-error 5 --out out"],
    "simulate": ["simulate {model} --taxa 5 --sites 30 --seed 1 --out out"],
    "run": ["run {kind}.nex --out out"],
    "loci": ["loci {data} --seed 1 --out loci", "species loci.nwk --seed 1 --out out"],
}
UNDATED = [kind for kind in DATA if kind != "dated"]
TAKES = {
    "mcmc": list(DATA),
    "run": ["dna", "protein", "morphology", "mixed", "dated"],
    "simulate": ["dna", "protein", "codon", "paml", "morphology"],
    "auto": ["dna", "protein", "morphology", "mixed"],
    "parsimony": ["dna", "protein", "morphology", "mixed"],
    "compare": ["morphology", "mixed"],
}
# Every command and every type of data.
COVERING = {
    *[("mcmc", "dated"), ("search", "paml"), ("parsimony", "mixed"), ("compare", "morphology")],
    *[("fit", "mixed"), ("test", "protein"), ("score", "morphology")],
    *[("ancestral", "paml"), ("evidence", "dna"), ("simulate", "codon"), ("run", "morphology")],
    ("loci", "dna"),
}
CASES = [
    (name, kind) if (name, kind) in COVERING else slow(name, kind)
    for name in STEPS
    for kind in TAKES.get(name, UNDATED)
]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder, key = tmp_path_factory.mktemp("inputs"), jax.random.key(1)
    trees = jp.random_trees(key, list("abcdef"), 2, 0.15)
    jp.write_trees(folder / "trees.nwk", trees)
    models = {"dna": "K80{3}", "protein": "LG", "codon": "GY{0.5,2}+FQ", "morphology": "MK+ASC"}
    for kind, spelling in models.items():
        data = jp.simulate(key, trees[0], jp.model(spelling), 60)
        jp.write_matrix(folder / f"{kind}.fasta", data, format="fasta")
    numbers, rates = np.array(published()["WAG"], float), np.zeros((20, 20))
    rates[np.triu_indices(20, 1)] = numbers[:190]
    np.savetxt(folder / "own.dat", [*rates.T[np.tril_indices(20, -1)], *numbers[190:]])
    (folder / "dates.tsv").write_text("".join(f"{n}\t{2000 + i}\n" for i, n in enumerate("abcdef")))
    clock = "calibrate a=fixed(2); prset brlenspr=clock:uniform nodeagepr=calibrated;"
    for kind in TAKES["run"]:
        first = folder / f"{kind if kind in models else 'dna'}.fasta"
        path, others = folder / f"{kind}.nex", [folder / "morphology.fasta"] * (kind == "mixed")
        jp.write_matrix(path, jp.read_matrix(first, join=others))
        block = clock * (kind == "dated") + "mcmc ngen=400 nchains=1 samplefreq=100 seed=1;"
        path.write_text(f"{path.read_text()}begin mrbayes; {block} end;\n")
    return folder


def arguments_of(step, kind):
    matrix, _, model = DATA[kind].partition(" --model ")
    default = "--model dna=GTR+G4,standard=MK+ASC" * (not model)
    text = step.format(data=DATA[kind], matrix=matrix, model=f"--model {model}", kind=kind)
    return text.replace("--model-or-default", default).replace("GY ", "GY+FQ ").split()


def comparable(path):
    """Return a result without what depends on the clock."""
    if path.suffix == ".json":
        return {k: v for k, v in json.loads(path.read_text()).items() if "seconds" not in k} | {
            "advice": None,
            "searches": None,
        }
    return re.sub(r"which is [\d,]+ \w+ more", "", path.read_text())


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_a_command_gives_the_same_results_from_an_empty_cache_and_a_full_one(
    inputs, tmp_path, name, kind
):
    variables = {k: v for k, v in os.environ.items() if not k.startswith(("JAX", "XLA"))}
    variables["XDG_CACHE_HOME"], found = str(tmp_path / "cache"), []
    for folder in (tmp_path / "cold", tmp_path / "warm"):
        shutil.copytree(inputs, folder)
        printed = ""
        for step in STEPS[name]:
            arguments = [COMMAND, *arguments_of(step, kind)]
            done = subprocess.run(
                arguments, cwd=folder, env=variables, capture_output=True, text=True, timeout=1800
            )
            assert done.returncode == 0, done.stderr
            assert len(warnings := re.findall("warning.*", done.stderr)) == len(set(warnings))
            printed += re.sub(r"which is [\d,]+ \w+ more", "", done.stdout)
        new = [
            p for p in folder.iterdir() if not (inputs / p.name).exists() and p.suffix != ".ckpt"
        ]
        found.append({"printed": printed} | {path.name: comparable(path) for path in new})
    assert found[0] == found[1]
    assert found[0]["printed"] or "out.json" in found[0]
    assert ("out.html" in found[0]) == (
        name in ("mcmc", "search", "parsimony", "compare", "run", "loci")
    )
    assert not list(tmp_path.glob("*/*.lock"))
    if name == "mcmc":
        assert found[0]["out.json"]["generations"] == 800
    if name in ("mcmc", "search", "auto", "run"):
        assert list((tmp_path / "cache").rglob("programs/*"))
