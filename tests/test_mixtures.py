"""Mixtures of profiles and of matrices, and frequencies for each site."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import jax
import likelihood_oracle as oracle
import numpy as np
import pytest
from helpers import (
    DNA,
    TRUE_TREE,
    matrix,
    on_every_back_end,
    random_cells,
    random_trees,
    slow,
    table,
)
from scipy import special, stats

import jaxphylo as jp
from jaxphylo.likelihood.one_fit import fit_parameters
from jaxphylo.likelihood.pmsf import guided_frequencies
from jaxphylo.models.pmsf import in_place_of_classes
from jaxphylo.models.process import process_of
from jaxphylo.models.protein import published

KEY, ACIDS = jax.random.key(1), "ARNDCQEGHILKMFPSTWYV"
LG = np.array(published()["LG"][:190], float)
PROFILES = np.random.default_rng(1).dirichlet(np.ones(20), 40) * 0.98 + 0.001
TREE = jax.device_get(random_trees(1, 6, 1, 0.3)[0])
CELLS = random_cells(1, 6, 36, [*ACIDS, "?", "ND"])
DATA = matrix([[*row, "A", "A", "W", row[0]] for row in CELLS], "protein")
TIPS = oracle.tips_of(DATA, ACIDS)
RATES, WEIGHTS = np.array([0.5, 1, 2]), np.array([0.5, 0.3, 0.2])


def braces(values):
    return "F{" + ",".join(map(str, values)) + "}"


THREE = "FMIX{" + ",".join(f"{braces(PROFILES[c])}:{RATES[c]}:{WEIGHTS[c]}" for c in range(3)) + "}"


def class_logs(tree, exchange=LG, stretch=1.0):
    """The log of each class's weight and likelihood, under THREE and +G3{0.6}."""
    each = (
        oracle.site_logs(
            tree,
            TIPS,
            oracle.reversible(exchange, own),
            own,
            stretch * rate * oracle.gamma_means(0.6, 3),
        )
        for own, rate in zip(PROFILES, RATES / (RATES @ WEIGHTS), strict=False)
    )
    return np.log(WEIGHTS)[:, None] + np.array(list(each))


def mixed(tree, exchange=LG):
    frozen = 0.2 * TIPS.prod(axis=0) @ (WEIGHTS @ PROFILES[:3])
    return np.log(0.8 * np.exp(class_logs(tree, exchange, 1 / 0.8)).sum(axis=0) + frozen)


def by_site(tree):
    rates = oracle.gamma_means(0.6, 3)
    return np.concatenate(
        [
            oracle.site_logs(tree, TIPS[:, [site]], oracle.reversible(LG, own), own, rates)
            for site, own in enumerate(PROFILES)
        ]
    )


CASES = {
    "profiles": (lambda: jp.model(f"LG+{THREE}+I{{0.2}}+G3{{0.6}}"), mixed),
    "poisson": (lambda: jp.model(f"Poisson+{THREE}+I{{0.2}}+G3{{0.6}}"), lambda t: mixed(t, LG**0)),
    "sitewise": (lambda: jp.model("LG+G3{0.6}", site_frequencies=PROFILES), by_site),
}


@on_every_back_end(slowly=["portable", "cuda-emulated"])
@pytest.mark.parametrize("name", ["profiles", slow("poisson"), "sitewise"])
def test_whole_trees_and_chains_agree_with_the_oracle(name, back_end, x64):
    model, expected = CASES[name][0](), CASES[name][1]
    tree = TREE.with_lengths(np.asarray(TREE.lengths, float))
    np.testing.assert_allclose(
        jp.site_log_likelihoods(tree, DATA, model), expected(tree), rtol=1e-9
    )
    slopes = jax.grad(lambda b: jp.log_likelihood(tree.with_lengths(b), DATA, model))(tree.lengths)
    step = 1e-6 * np.random.default_rng(1).normal(size=len(slopes))
    ends = [expected(tree.with_lengths(tree.lengths + sign * step)).sum() for sign in (1, -1)]
    assert slopes @ step == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-5)
    init, advance = jp.sampler(DATA, model, "local,curvature", generations=20)
    moved = advance(KEY, init(tree))[0]
    assert not np.allclose(moved.tree.lengths.sum(), tree.lengths.sum())
    assert moved.log_likelihood == pytest.approx(expected(moved.tree).sum(), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_chains_derivatives_are_the_portable_ones(name, back_end, x64, monkeypatch):
    """The curvature move proposes from them, so a wrong one would lead elsewhere."""

    def lengths():
        init, step = jp.sampler(DATA, CASES[name][0](), "curvature", generations=20)
        return step(KEY, init(TREE))[0].tree.lengths

    found = lengths()
    monkeypatch.setenv("JAXPHYLO_BACKEND", "portable")
    np.testing.assert_allclose(found, lengths(), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("spelling", ["LG+F3+F+I+G2", "LG4X", "EX2+R2", "sitewise"])
def test_every_parameter_has_first_and_second_derivatives(spelling, x64):
    model = CASES[spelling][0]() if spelling in CASES else jp.model(spelling, DATA)
    point = jax.tree.map(lambda x: np.asarray(x, float), (TREE.lengths, model))

    def slopes(autodiff):
        gradient = jax.grad(
            lambda x: jp.log_likelihood(TREE.with_lengths(x[0]), DATA, x[1], autodiff=autodiff)
        )
        return jax.tree.leaves(jax.jvp(gradient, (point,), (jax.tree.map(np.sin, point),)))

    for fast, plain in zip(slopes(False), slopes(True), strict=True):
        np.testing.assert_allclose(fast, plain, rtol=1e-5, atol=1e-5)


def test_each_sites_class_rate_and_frequencies_are_the_oracles():
    found = jp.site_posteriors(TREE, DATA, jp.model(f"LG+{THREE}+G3{{0.6}}"))
    shares = special.softmax(class_logs(TREE), axis=0).T
    np.testing.assert_allclose(found.classes, shares, atol=1e-5)
    np.testing.assert_allclose(found.frequencies, shares @ PROFILES[:3], atol=1e-5)
    rates = np.outer(RATES / (RATES @ WEIGHTS), oracle.gamma_means(0.6, 3))
    logs = [
        np.log(weight) + oracle.site_logs(TREE, TIPS, oracle.reversible(LG, own), own, [rate])
        for own, weight, each in zip(PROFILES, WEIGHTS, rates, strict=False)
        for rate in each
    ]
    np.testing.assert_allclose(
        found.rates, rates.ravel() @ special.softmax(logs, axis=0), rtol=1e-4
    )


@pytest.mark.parametrize("name", ["profiles", slow("sitewise")])
def test_a_hidden_tips_probabilities_are_ratios_of_likelihoods(name, x64):
    model, rows = CASES[name][0](), [[DATA.cell(t, c) for c in range(40)] for t in range(6)]
    hidden = matrix([["?"] * 40, *rows[1:]], "protein")
    ratios = np.exp(
        jp.site_log_likelihoods(TREE, DATA, model) - jp.site_log_likelihoods(TREE, hidden, model)
    )
    found = jp.ancestral_probabilities(TREE, hidden, model)
    np.testing.assert_allclose((found[0] * TIPS[0]).sum(axis=1), ratios, rtol=1e-5)
    np.testing.assert_allclose(found.sum(axis=2), 1)


def test_simulated_patterns_are_as_frequent_as_they_are_likely():
    tree = random_trees(2, 3, 1, 0.3)[0]
    model = jp.model("MIX{JC:0.5:0.3,HKY{6}+F{0.6,0.1,0.1,0.2}:2:0.7}+I{0.2}+G2{0.8}")
    states = np.asarray(jp.simulate_states(KEY, tree, model, 40_000))
    every = matrix(np.array(list("ACGT"))[np.indices((4, 4, 4)).reshape(3, -1)].tolist(), "dna")
    chances = np.exp(np.asarray(jp.site_log_likelihoods(tree, every, model), float))
    assert chances.sum() == pytest.approx(1, abs=1e-5)
    counts = np.bincount([16, 4, 1] @ states, minlength=64)
    assert stats.chisquare(counts, 40_000 * chances / chances.sum()).pvalue > 0.001


def published_case(folder, options):
    """Return the model of some options of IQ-TREE's, and any guide tree."""
    words = shlex.split(options)
    given = {
        flag: words[words.index(flag) + 1]
        for flag in words
        if flag in ("-m", "-mdef", "-fs", "-ft")
    }
    files = {flag: folder / name for flag, name in given.items() if (folder / name[:50]).exists()}
    spelling = re.sub(r"\+G4", "+G4{0.7}", given["-m"])
    spelling += "+G4{0.7}" * (spelling in ("Poisson+C20", "LG4M"))
    own = {"model_file": files.get("-mdef"), "site_frequencies": files.get("-fs")}
    return jp.model(spelling, fit_weights="-mwopt" in words, **own), files.get("-ft")


@pytest.mark.parametrize("rows", [[8, 15, 23], slow(range(30))], ids=["some", "all"])
def test_iqtrees_values(shared, rows, x64):
    data = jp.read_matrix(shared / "sequences/prot_M126_27_269.phy")
    tree = jp.read_trees(shared / "models/prot_M126.nwk", data.taxa)[0]
    lines = (shared / "models/test_values.tsv").read_text().splitlines()[1:]
    assert len(lines) == 30
    for options, value, note in (lines[row].split("\t") for row in rows):
        model, guide = published_case(shared / "models", options)
        if better := re.search(r"(maximum is|published weights give) (-[\d.]+)", note):
            value, model = better[2], fit_parameters(tree, data, model)
        if guide:
            model = in_place_of_classes(model, guided_frequencies(tree, data, model))
        assert jp.log_likelihood(tree, data, model) == pytest.approx(float(value), abs=1e-3), (
            options
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spelling", "total", "count"), [("LG+C20+F+G4", -4861.321, 91), ("LG4X", -4932.094, 57)]
)
def test_fits_reach_iqtrees(shared, spelling, total, count):
    data = jp.read_matrix(shared / "sequences/prot_M126_27_269.phy")
    tree = jp.read_trees(shared / "models/prot_M126.nwk", data.taxa)[0]
    found = jp.fit(tree, data, jp.model(spelling))
    assert found.converged and found.log_likelihood > total - 0.01 and found.parameters == count


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("C10", "Poisson+C10+G4"),
        ("lg + g4 + c10", "LG+C10"),
        ("LG+F+C10+R2", "LG+C10+F+R2"),
        ("UDM4", "Poisson+UDM0004LCLR"),
        ("LG4M+G4{0.5}", "MIX{LG4M1, LG4M2, LG4M3, LG4M4}*G4{0.5}"),
        ("MIX{LG,WAG}+FQ", "MIX{LG+FQ,WAG+FQ}"),
    ],
)
def test_spellings_that_mean_the_same(one, other):
    first, second = map(jp.model, (one, other))
    assert (first.categories, first.fixed) == (second.categories, second.fixed)
    classes = [
        [c._replace(spelling="") for c in m.substitution.process.args[0]] for m in (first, second)
    ]
    assert classes[0] == classes[1]


@pytest.mark.parametrize(
    ("spelling", "cause"),
    [
        ("MIX{JC,LG}", "different types of data"),
        ("MIX{MK,MK}", "DNA or amino acids"),
        ("MIX{JC+G4,HKY}", "after the braces"),
        ("MIX{JC:-1,HKY}", "name:rate:weight"),
        ("MIX{JC,HKY}*G4", "a category for each of its 2"),
        ("MIX{JC,Nothing}", "NOTHING is neither"),
        ("GTR+C20", "20 states, and GTR has 4"),
        ("LG+C20+C10", "given twice"),
        ("LG+FMIX{C10pi1,nothing}", "no frequency is named 'nothing'"),
        ("LG+C25", "C25 is unknown"),
        ("LG+F1", "2 to 999"),
        ("LG+G4+SSF", "takes one file"),
    ],
)
def test_a_wrong_mixture_is_refused_with_its_cause(spelling, cause):
    with pytest.raises(jp.InputError, match=re.escape(cause)):
        jp.model(spelling)


EVEN = " ".join(["0.05"] * 20)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("frequency b = 0.5 0.5;", "line 4: frequency b has 2 numbers"),
        (f"frequency b =\n{EVEN[5:]} -0.05;", "line 5: frequency b: '-0.05' is negative"),
        (f"frequency b = {EVEN}\nfrequency c = {EVEN};", "line 5: .*is a semicolon missing"),
        (f"frequency b = {EVEN[:-4]} 0.5;", "line 4: .*sum to 1"),
        ("[two\nlines] frequency b = FMIX{a,c};", "line 5: frequency b: no frequency is named 'c'"),
        ("model m = MIX{LG,WIG};", "line 4: model m: .*WIG is neither"),
        ("model m = m+G4;", "line 4: .*defined by itself"),
        (f"model m = {EVEN};", "line 4: model m has 20 numbers, but takes 190 rates"),
        (f"frequency A = {EVEN};", "line 4: frequency A is defined on line 3 too"),
        ("profile b = a;", "line 4: expected 'frequency NAME"),
    ],
)
def test_a_fault_in_a_model_file_is_named_with_its_line(tmp_path, text, cause):
    (path := tmp_path / "my models.nex").write_text(
        f"#NEXUS\nbegin models;\nfrequency a = {EVEN};\n{text}\nend;"
    )
    with pytest.raises(jp.InputError, match=f"my models.nex, {cause}"):
        jp.model("LG+a", model_file=path)


def test_a_model_file_may_define_a_matrix_and_parts_may_use_it(tmp_path):
    rates = np.zeros((20, 20))
    rates[np.triu_indices(20, 1)] = LG
    numbers = " ".join(map(str, [*rates.T[np.tril_indices(20, -1)], *published()["LG"][190:]]))
    (path := tmp_path / "a=b, c.nex").write_text(f"begin models; model my_LG = {numbers}; end;")
    (parts := tmp_path / "parts.nex").write_text(
        "#nexus\nbegin sets; charset a=1-20; charset b=21-40;\n"
        "charpartition p = my_LG+G4:a, MIX{WAG+FMIX{FO}:1:0.4,my_LG:2:0.6}*G2:b; end;"
    )
    model = jp.model(None, DATA, partition=parts, model_file=path)
    with pytest.warns(jp.InputWarning, match="replaces those of partition"):
        assert jp.model(model.spelling, DATA, partition=parts).spelling == model.spelling
        same = jp.model("a=LG+G4,b=MIX{WAG+FO,LG}*G2", DATA, partition=parts)
    for one, other in zip(model.models, same.models, strict=True):
        found = jax.jit(lambda *own: [process_of(m, 20).rate_matrix for m in own])(one, other)
        np.testing.assert_allclose(*found, rtol=1e-5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"1 {EVEN}\n2 {EVEN[5:]}", "line 2: expected 20 frequencies, not 19"),
        (f"1 {EVEN}\n1 {EVEN}", "line 2: site 1 is listed twice"),
        (f"0 {EVEN}", "line 1: expected a site's number from 1"),
        (f"1 {EVEN[5:]} 0", "line 1: the frequencies must be above 0"),
        (f"41 {EVEN}", "has site 41, but test only 40"),
    ],
)
def test_wrong_site_frequencies_are_refused(tmp_path, text, cause):
    (tmp_path / "sites").write_text(text)
    with pytest.raises(jp.InputError, match=cause):
        jp.log_likelihood(TREE, DATA, jp.model("LG", site_frequencies=tmp_path / "sites"))


def test_site_frequencies_enter_no_comparison_of_models(tmp_path):
    model = CASES["sitewise"][0]()
    with pytest.raises(jp.InputError, match="cannot be compared"):
        jp.evidence(DATA, model)
    with pytest.raises(jp.InputError, match="suits no other"):
        jp.simulate(KEY, TREE, model, 40)
    (tmp_path / "sites").write_text(f"2 {EVEN}\n")
    with pytest.warns(jp.InputWarning, match="lacks site 1, 3, "):
        jp.prepare(DATA, jp.model("LG", site_frequencies=tmp_path / "sites"))


def test_a_skewed_sequence_fails_the_test_of_composition(command):
    rows = ["ACGT" * 25] * 19 + ["AAGT" * 20 + "-" * 10 + "N" * 10]
    found = jp.composition_test(data := matrix(rows, "dna"))
    counts = np.array([[25] * 4] * 19 + [[40, 0, 20, 20]])
    expected = stats.chisquare(counts[-1], 80 * counts.sum(axis=0) / counts.sum()).pvalue
    assert found["t20"] == pytest.approx(expected) and found["t1"] > 0.9
    jp.write_matrix("data.nex", data)
    outcome = command("score", "data.nex", "absent.nwk", "--model", "JC")
    assert "1 of 20 sequences differ from the rest in composition, at p < 0.05: t20" in outcome.err


@pytest.fixture
def proteins(command):
    tree = random_trees(3, 7, 1, 0.25)
    jp.write_trees("tree.nwk", tree)
    jp.write_matrix("data.fasta", jp.simulate(KEY, tree[0], jp.model("LG+C10+G4{0.8}"), 300))
    return tree[0]


def test_a_guide_tree_gives_frequencies_that_later_commands_read(command, proteins):
    options = ["data.fasta", "tree.nwk", "--model", "LG+C10+G4"]
    found = command(
        "fit", *options, "--guide-tree", "tree.nwk", "--out", "out", "--site-rates"
    ).results()
    assert found["settings"]["model"] == "LG+G4+SSF{out.sitefreq}" and found["bic"] is None
    assert np.loadtxt("out.sitefreq").shape == (300, 21)
    assert np.mean([float(row["rate"]) for row in table("out.sites.tsv")]) == pytest.approx(
        1, abs=0.05
    )
    again = command("score", "data.fasta", "out.nwk", "--model", "out.json").rows()
    assert float(again[1][1]) == pytest.approx(found["log_likelihood"], abs=1e-3)
    refused = command("fit", *options[:3], "LG", "--guide-tree", "tree.nwk", "--out", "other")
    assert "needs a mixture of amino-acid profiles" in refused.err


def test_a_mixture_that_cannot_fit_is_refused_before_any_work(command, proteins):
    outcome = command(
        "mcmc", "data.fasta", "--model", "UDM64+G32", "--memory", "1G", "--out", "out"
    )
    assert outcome.status == 1 and "cannot fit in --memory 1" in outcome.err


@pytest.mark.slow
def test_a_search_under_a_mixture_ends_at_its_fit_and_resumes(command, proteins):
    options = ["data.fasta", "--model", "LG+C10+F+G4", "--out", "out"]
    quick = command("search", *options, "--fast", "--seed", 1).results()
    found = command("search", *options, "--resume", "--alrt", 100, "--site-rates").results()
    assert (
        found["stopped_by"] == "hits" and found["log_likelihood"] > quick["log_likelihood"] - 0.01
    )
    assert jp.robinson_foulds(jp.read_trees("out.nwk", proteins.taxa)[0], proteins) == 0
    fitted = command("fit", "data.fasta", "tree.nwk", *options[1:3], "--out", "fit").results("fit")
    assert found["log_likelihood"] == pytest.approx(fitted["log_likelihood"], abs=0.01)
    assert list(table("out.sites.tsv")[0])[2:4] == ["class", "p(1)"]


@pytest.mark.slow
@pytest.mark.parametrize("spelling", ["LG4X", "LG+C10+G4"])
def test_the_other_commands_take_a_mixture(command, proteins, spelling):
    given = ["data.fasta", "tree.nwk", "--model", spelling]
    assert command("ancestral", *given, "--out", "states").status == 0
    assert len(command("test", *given).rows()) == 2
    found = command(
        "mcmc", "data.fasta", *given[2:], "--generations", 600, "--seed", 1, "--out", "out"
    )
    fitted = jp.fit(proteins, jp.read_matrix("data.fasta"), jp.model(spelling)).trees
    length = found.results()["parameters"]["TL"]["mean"]
    assert length == pytest.approx(float(fitted.lengths.sum()), rel=0.3)
    assert (
        command("mcmc", "data.fasta", "--generations", 800, "--resume", "--out", "out").status == 0
    )


@pytest.mark.slow
def test_the_evidence_of_equal_classes_is_that_of_one():
    data = jp.read_matrix(DNA).without([f"t{i}" for i in range(6, 11)])
    one, two = (
        jp.evidence(data, jp.model(own), seed=1) for own in ("K80{3}", "MIX{K80{3},K80{3}}")
    )
    assert one.log_marginal_likelihood == pytest.approx(two.log_marginal_likelihood, abs=0.5)


@pytest.mark.slow
def test_bootstraps_carry_each_sites_frequencies_along(command, proteins):
    options = ["--model", "LG+C10+G4", "--guide-tree", "tree.nwk", "--seed", 1, "--out", "out"]
    found = command("search", "data.fasta", *options, "--ufboot", 200, "--bootstrap", 10).results()
    assert (
        found["support_labels"] == ["ufboot", "bootstrap"]
        and "PMSF" in Path("out.html").read_text()
    )
    assert command("search", "data.fasta", *options, "--resume").results()["bic"] is None
    model, data = jp.model("out.json"), jp.read_matrix("data.fasta")
    drawn = np.random.default_rng(1).integers(0, 300, 300)
    rows = [[data.cell(t, c) for c in drawn] for t in range(7)]
    moved = jp.model("LG+G4", site_frequencies=model.site_frequencies.table[drawn])
    expected = jp.log_likelihood(
        proteins, matrix(rows, "protein"), moved.replace(**model.parameters)
    )
    weights = np.bincount(drawn, minlength=300)
    assert jp.log_likelihood(proteins, data, model, weights=weights) == pytest.approx(
        float(expected), rel=1e-5
    )


@pytest.mark.slow
def test_auto_says_when_a_mixture_would_fit_far_better(command):
    tree = random_trees(3, 20, 1, 0.25)
    jp.write_trees("tree.nwk", tree)
    for spelling in ("LG+C10+G4", "Q.plant+G4"):
        jp.write_matrix("data.fasta", jp.simulate(KEY, tree[0], jp.model(spelling), 600))
        outcome = command(
            "fit", "data.fasta", "tree.nwk", "--model", "auto", "--out", "out", "--force"
        )
        assert ("a mixture would fit far better" in outcome.err) == ("C10" in spelling)
    assert outcome.results()["settings"]["model"] == "Q.plant+G4"


@pytest.mark.slow
def test_cross_validation_finds_the_profiles_that_made_the_data(command):
    tree, true = random_trees(4, 16, 1, 0.3), PROFILES[:3]
    spelling = "LG+FMIX{" + ",".join(map(braces, true)) + "}"
    jp.write_trees("tree.nwk", tree)
    jp.write_matrix("data.fasta", jp.simulate(KEY, tree[0], jp.model(spelling), 1500))
    options = ["--model", "LG", "--classes", "2,3,8,20", "--seed", 1, "--out", "out"]
    found = command("profiles", "data.fasta", "tree.nwk", *options).results()
    assert found["classes"] == 3 and list(found["held_out"]) == ["2", "3", "8"]
    fitted = np.array(process_of(jp.model("LG+FITTED", model_file="out.nex"), 20).frequencies)
    assert abs(fitted[:, None] - true).max(axis=2).min(axis=0).max() < 0.03
    if shutil.which("iqtree2"):
        given = "-s data.fasta -te out.nwk -blfix -mdef out.nex -m LG+FITTED"
        text = subprocess.run(["iqtree2", *given.split()], capture_output=True, text=True).stdout
        assert float(re.findall(r"BEST SCORE FOUND : (\S+)", text)[0]) == pytest.approx(
            found["log_likelihood"], abs=0.02
        )


@pytest.mark.slow
def test_a_mixture_of_dna_models_has_iqtrees_parameters():
    data = jp.read_matrix(DNA)
    tree = jp.read_trees(TRUE_TREE, data.taxa)[0]
    held = jp.model("MIX{JC:1:0.2,HKY{3}:1:0.3,K80{9}:1:0.5}+G4{0.7}")
    # The figures are those of IQ-TREE 2.0.7.
    assert jp.log_likelihood(tree, data, held) == pytest.approx(-2630.862, abs=0.01)
    mixture, plain = (jp.fit(tree, data, jp.model(m)) for m in ("MIX{JC,HKY,GTR}+G4", "GTR+F+G4"))
    assert mixture.parameters == 29 and mixture.log_likelihood > plain.log_likelihood - 0.01


@pytest.mark.slow
def test_one_matrix_joins_two_long_branches_and_the_mixture_does_not():
    true = jp.parse_trees("((a:1.2,b:0.05):0.04,c:1.2,d:0.05);")[0]
    data = jp.simulate(KEY, true, jp.model("LG+C20+G4{0.7}"), 30_000)
    for spelling, distance in (("LG+F+G4", 2), ("LG+C20+G4", 0)):
        found = jp.ml_search(data, jp.model(spelling), seed=1)
        assert jp.robinson_foulds(found.tree, true) == distance
        assert (
            {"a", "c"}
            in [{*s} for k in jp.split_frequencies(found.tree) for s in (k, {*"abcd"} - k)]
        ) == bool(distance)


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "search {} --partition parts --lengths unlinked",
        "search {} --partition parts --merge",
        "search {} --max-seconds 1",
        "loci {} --partition parts",
        "mcmc {} --partition parts --generations 400",
        "mcmc {} --clock igr --generations 400",
    ],
)
def test_a_mixture_goes_with_parts_clocks_and_time_limits(command, proteins, line):
    Path("parts").write_text("LG, a = 1-40\nLG, b = 41-80\n")
    given = line.format("data.fasta --model LG+C10+G4 --seed 1 --out out")
    assert "C10" in str(command(*given.split()).results())
