"""The models beyond the basic ones: IQ-TREE's 22, free rates, protein matrices, and codons."""

import re
import shutil
import subprocess

import jax
import likelihood_oracle as oracle
import numpy as np
import pytest
from helpers import matrix, random_trees, slow
from scipy.stats import kstest

import jaxphylo as jp
from jaxphylo.characters.codons import CODES
from jaxphylo.models.protein import published
from jaxphylo.models.substitutions import DNA_FAMILIES

TREE = jax.device_get(random_trees(1, 6, 1, 0.2)[0])
DNA_MODELS = [
    name + "{" + ",".join(("1.7", "4.1", "0.6", "2.3", "7")[: max(pairs) + 1]) + "}" + frequencies
    for names, pairs in list(DNA_FAMILIES.items())[1:]
    for name, frequencies in zip(names, ("+FQ", "+F"), strict=True)
]


def simulated(spelling, sites=200):
    return jp.simulate(jax.random.key(1), TREE, jp.model(spelling), sites)


def assert_iqtree_agrees(folder, data, spelling, *options, ours=None, tolerance=1e-3):
    """It fits the lengths, and any codon parameters, which its braces cannot fix."""
    if not shutil.which("iqtree2"):
        pytest.skip("IQ-TREE is not installed")
    rows = ("".join(data.cell(t, c) for c in range(data.characters)) for t in range(6))
    (folder / "data").write_text("".join(f">t{i}\n{row}\n" for i, row in enumerate(rows, 1)))
    jp.write_trees(folder / "tree", TREE)
    command = ["iqtree2", "-s", "data", "-m", spelling, "-te", "tree", "-redo", *options]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    report, model = (folder / "data.iqtree").read_text(), jp.model(ours or spelling)
    log = (folder / "data.log").read_text()
    for name in {"omega", "kappa"} & {*model.parameters}:
        model = model.replace(**{name: float(re.search(rf"\({name}\): (\S+)", log)[1])})
    if "+I" in spelling:  # it then fits the free rates too
        pairs = re.findall(r"\(([\d.]+),([\d.]+)\)", report)
        model, tolerance = model.replace(free_rates=np.array(pairs, float).T), 0.01
    found = jp.log_likelihood(jp.read_trees(folder / "data.treefile", data.taxa)[0], data, model)
    expected = float(re.search(r"of the tree: (\S+)", report)[1])
    assert found == pytest.approx(expected, abs=tolerance), ours or spelling


def test_dna_models_and_free_rates_equal_iqtree_s(x64, tmp_path):
    data = simulated("HKY{3}+F{0.4,0.1,0.2,0.3}")
    for spelling in (
        "JC",
        "F81+F",
        *DNA_MODELS,
        "JC+R3{0.5,0.2,0.3,1,0.2,3}",
        "JC+I{0.2}+R2{0.5,0.4,0.5,1.6}",
    ):
        assert_iqtree_agrees(tmp_path, data, spelling)


@pytest.mark.parametrize("names", [["Dayhoff", "mtMAM"], slow(list(published()))])
def test_protein_matrices_equal_iqtree_s(x64, tmp_path, names):
    data = simulated("LG")
    for name in names:
        assert_iqtree_agrees(tmp_path, data, name, "-st", "AA", tolerance=0.01)


def test_a_paml_file(x64, tmp_path):
    random, path = np.random.default_rng(0), tmp_path / "my matrix.dat"
    rows = [" ".join(map(str, random.random(i).round(4) + 0.01)) for i in range(1, 20)]
    text = "\r\n".join([*rows, "", "0.03 0.07 " * 10, "A R N D and any other words"])
    path.write_text(text, "utf-8-sig")
    (tmp_path / "own.dat").write_text(text)
    data = simulated("LG")
    assert_iqtree_agrees(tmp_path, data, "own.dat+G4{0.7}", "-st", "AA", ours=f"{path}+G4{{0.7}}")
    path.write_text(text.replace("0.03 0.07 ", "0.03 x ", 1))
    with pytest.raises(jp.InputError, match=r"my matrix\.dat, line 21: 'x' is no rate"):
        jp.model(str(path))


CODON_CASES = [("GY+F3X4", 2), ("MGK+F1X4", 1)]
ALL_CODON_CASES = [(f"GY+{f}", 1) for f in ("F", "FQ", "F1X4")] + [("MG+F3X4", 1)]


@pytest.mark.parametrize(
    "cases", [CODON_CASES, slow(ALL_CODON_CASES + [("GY+FQ", code) for code in CODES])]
)
def test_codon_models_equal_iqtree_s(x64, tmp_path, cases):
    for spelling, code in cases:
        data = simulated(f"GY{{0.5,3}}+CODON{code}", 150)
        ours = f"{spelling}+CODON{code}"
        assert_iqtree_agrees(
            tmp_path, data, spelling, "-st", f"CODON{code}", ours=ours, tolerance=0.01
        )


def test_codons_in_float32_and_their_gradient():
    data, model = simulated("GY{0.5,3}", 40), jp.model("GY+FQ")
    short = TREE.with_lengths(TREE.lengths * 1e-3)

    def value(omega):
        return jp.log_likelihood(short, data, model.replace(omega=omega))

    single = jax.jit(value)(0.5)
    with jax.enable_x64():
        double, slope = jax.value_and_grad(value)(0.5)
        assert slope == pytest.approx(float(value(0.5 + 1e-4) - value(0.5 - 1e-4)) / 2e-4, rel=1e-4)
    assert single == pytest.approx(float(double), abs=0.01)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (["ATGTAAGGG", "ATGCAAGGG"], "stop codon in 't1' at site 4"),
        (["ATGC", "ATGC"], "no whole number of codons"),
    ],
)
def test_a_bad_reading_frame_is_refused(rows, cause):
    with pytest.raises(jp.InputError, match=cause):
        jp.model("GY", matrix(rows, "dna"))


def test_free_rates_in_chains_and_their_prior(back_end):
    """Under the flat prior on two categories, a weight and the ratio of the rates are uniform."""
    data, model = simulated("JC69", 50), jp.model("JC69+R2")
    model = model.replace(free_rates=[[0.7, 0.3], [0.1, 3.1]])
    tips = 1.0 * (data.codes[..., None] == np.arange(4))
    rates, equal = oracle.reversible([1] * 6, np.full(4, 0.25)), np.full(4, 0.25)
    each = [np.exp(oracle.site_logs(TREE, tips, rates, equal, [rate])) for rate in (0.1, 3.1)]
    expected = np.log(0.7 * each[0] + 0.3 * each[1]).sum()
    assert jp.sampler(data, model, "local").init(TREE).log_likelihood == pytest.approx(
        expected, rel=1e-5
    )
    if back_end == "native":
        init, step = jp.sampler(data, model, "parameters", generations=200, prior_only=True)
        states = jax.jit(jax.vmap(lambda key: step(key, init(TREE))[0]))(
            jax.random.split(jax.random.key(0), 500)
        )
        weights, speeds = np.moveaxis(states.model.others["free_rates"], 1, 0)
        assert kstest(weights[:, 0], "uniform").pvalue > 0.01
        assert kstest(speeds[:, 0] / speeds[:, 1], "uniform").pvalue > 0.01
