"""MrBayes files: what is understood, what is refused, and the columns that are written."""

import re
from pathlib import Path

import numpy as np
import pytest
from helpers import nexus, random_cells

import jaxphylo as jp

EXAMPLES = Path("/usr/share/doc/mrbayes/examples")
DATA = nexus(["".join(row) for row in random_cells(1, 6, 30, "ACGT")], "dna")
FIRST_LINE = DATA.count("\n") + 2
PARTS = "charset a=1-10; charset b=11-.; partition p=2:a,b; set partition=p;"


@pytest.fixture
def understood(command):
    def check(commands):
        Path("in.nex").write_text(f"{DATA}begin mrbayes;\n{commands}\nend;\n")
        return "\n".join(
            line for job in jp.run_mrbayes("in.nex", check=True) for line in job["understood"]
        )

    return check


@pytest.mark.parametrize(
    ("commands", "expected"),
    [
        ("mcmc;", ["F81", "gammadir", "2 run(s) of 4 temperature(s)", "1,000,000"]),
        ("LS Nst=6 ra=invg; mcmc ng=500 nr=1 nch=1;", ["GTR+FO+I+G4", "exactly 500"]),
        (
            f"{PARTS} lset nst=2 rates=gamma; unlink shape=(all);",
            ["tratio = part 1's; ", "shape ~"],
        ),
        (f"lset nst=6; {PARTS}", ["F81", "`set partition` undid nst"]),
        ("exclude 1-5; delete t1;", ["5 taxa", "5 excluded"]),
        ("calibrate t1=fixed(2); prset brl=clock:uniform;", ["until nodeagepr=calibrated"]),
        (
            "constraint c=t1-t3; calibrate c=uniform(1,2) t6=fixed(0.5); prset brl=clock:foss "
            "clockvarpr=igr topologypr=constraints(c) nodeagepr=cal samplestrat=diversity;",
            ["clock: igr", "diversified=True", "t6 fixed(0.5)", "age uniform(1,2)"],
        ),
    ],
)
def test_a_block_is_understood_as_mrbayes_would(understood, commands, expected):
    text = understood(commands)
    assert [part for part in expected if part not in text] == []


@pytest.mark.parametrize(
    ("commands", "cause"),
    [
        ("lset nst=mixed;", "averaging over DNA models"),
        ("lset rates=adgamma;", "autocorrelated"),
        ("lset colour=red;", "colour"),
        ("prset brlenspr=clock:uniform clockvarpr=cpp;", "cpp clock"),
        (f"{PARTS} unlink topology=(all);", "for each part"),
        ("prset shapepr=exp(-1); lset rates=gamma;", "impossible"),
        ("!touch made;", "unknown"),
        ("system touch made;", "unknown"),
        ("execute absent.nex;", "not there"),
        ("mcmc filename=../elsewhere;", "outside"),
        ("ss;", "evidence"),
    ],
)
def test_what_would_change_the_posterior_is_refused_with_its_line(understood, commands, cause):
    with pytest.raises(jp.InputError, match=f"(?s)in.nex, line {FIRST_LINE + 1}.*{cause}"):
        understood("mcmc ngen=100;\n" + commands + " mcmc;")
    assert [path.name for path in Path().iterdir()] == ["in.nex"]


def test_a_file_executes_another_and_writes_mrbayes_columns(command):
    Path("data.nex").write_text(DATA)
    Path("job.nex").write_text(
        f"#NEXUS\nbegin mrbayes; execute data.nex; {PARTS} lset nst=2; lset app=(2) rates=gamma;"
        "unlink statefreq=(all); prset ratepr=variable; prset app=(1) statefreqpr=fixed(equal);"
        "prset app=(all) tratiopr=beta(30,10);"
        "mcmc ngen=40000 nruns=1 nchains=1 samplefreq=100 data=no filename=job; end;"
    )
    assert command("run", "job.nex", "--seed", 1, "--no-report").results("job")["seed"] == 1
    samples = jp.read_samples("job.run1.t").parameters
    frequencies = [f"pi({base}){{2}}" for base in "ACGT"]
    expected = ["LnL", "LnPr", "TL{all}", "kappa{all}", *frequencies, "alpha{2}", "m{1}", "m{2}"]
    assert list(samples) == expected
    shares = samples["kappa{all}"] / (1 + samples["kappa{all}"])
    assert shares.mean() == pytest.approx(0.75, abs=0.02)
    np.testing.assert_allclose(samples["m{1}"] / 3 + samples["m{2}"] * 2 / 3, 1, rtol=1e-4)


def test_the_published_analysis_of_hymenoptera_is_understood(command, shared):
    """The file has its block in a comment, and each analysis in another."""
    text = (shared / "dated/hymfossil.nex").read_text()
    start = text.rindex("[", 0, text.index("begin mrbayes"))
    text = text[:start] + text[start + 1 : text.rindex("]")]
    Path("hym.nex").write_text(re.sub(r"\[(\s*calibrate Triassoxyela=fixed[^]]*)]", r"\1", text))
    outcome = command("run", "hym.nex", "--check")
    for fact in ("114 taxa", "clock: igr", "igrvar ~ exponential(37)", "45 tips are older"):
        assert fact in outcome.out, outcome.err


@pytest.mark.skipif(not EXAMPLES.exists(), reason="Debian's mrbayes-doc is not installed")
def test_each_of_mrbayes_examples_is_taken_or_names_what_is_missing(command):
    missing = {"codon": "codon models", "finch": "species trees"}
    for path in EXAMPLES.glob("*.nex"):
        outcome = command("run", path, "--check")
        assert outcome.status == 0 or missing[path.stem] in outcome.err, outcome.err
