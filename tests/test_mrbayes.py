"""MrBayes files: what is understood, what is refused, and the columns that are written."""

import re
from pathlib import Path

import numpy as np
import pytest
from helpers import nexus, random_cells, table

import jaxphylo as jp
from jaxphylo.mrbayes.running import Overrides, plan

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
        (
            "lset nst=6; prset statefreqpr=dirichlet(8) revmatpr=dirichlet(6);",
            ["revmat ~ dirichlet(1,1,1,1,1,1)", "statefreq ~ dirichlet(2,2,2,2)"],
        ),
        (f"{PARTS} prset app=(1) statefreqpr=dir(1,1,1,1);", ["statefreq = part 1's"]),
        (f"{PARTS} lset rates=gamma; lset app=(2) ngammacat=8;", ["part 1's; shape ~"]),
        ("calibrate t1=fixed(2); prset brl=clock:foss nodeagepr=cal sampleprob=0;", ["sampled: 0"]),
        ("exclude 1-5; delete t1;", ["5 taxa", "5 excluded"]),
        ("calibrate t1=fixed(2); prset brl=clock:uniform;", ["until nodeagepr=calibrated"]),
        (
            "constraint c=t1-t3; calibrate c=uniform(1,2) t6=fixed(0.5); prset brl=clock:foss "
            "clockvarpr=igr topologypr=constraints(c) nodeagepr=cal samplestrat=diversity;",
            ["clock: igr", "diversified: yes", "t6 fixed(0.5)", "age uniform(1,2)"],
        ),
    ],
)
def test_a_block_is_understood_as_mrbayes_would(understood, commands, expected):
    text = understood(commands)
    assert [part for part in expected if part not in text] == []


@pytest.mark.parametrize(
    ("commands", "cause"),
    [
        ("lset nucmodel=codon;", "codon models"),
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
        (
            "prset brl=clock:uniform nodeagepr=cal; calibrate t1=fixed(10) root=fixed(5);",
            "'t1' has an age of at least 10, but the root",
        ),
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


def test_characters_are_counted_as_mrbayes_counts_them(command, x64):
    """The likelihood is that of a sample of MrBayes 3.2.7a."""
    rows = ["000100", "010111", "101010", "111001", "011101", "322220"]
    Path("in.nex").write_text(nexus(rows) + "begin mrbayes; delete t6; end;")
    (job,) = plan("in.nex", Overrides(), None)
    text = "((t4:0.3527987,t3:3.390544):0.4507639,(t5:2.363368,t2:7.241374):1.215103,t1:0.8972205);"
    tree = jp.parse_trees(text, job.data.taxa)[0]
    assert jp.log_likelihood(tree, job.data, job.model) == pytest.approx(-34.25059, abs=1e-4)

    parts = "charset a=1-4; charset b=5-7; partition p=2:a,b; set partition=p; prset ratepr=var;"
    rows = ["0100010", "0100111", "1000001", "100?100", "1100011"]
    Path("in.nex").write_text(nexus(rows) + f"begin mrbayes; {parts} end;")
    (job,) = plan("in.nex", Overrides(), None)
    assert jp.prepare(job.data, job.model).observed.part_sizes.tolist() == [2, 3]


def test_results_stay_in_the_working_folder_and_bare_commands_are_executed(command, monkeypatch):
    Path("data.nex").write_text(DATA)
    Path("work").mkdir()
    monkeypatch.chdir("work")
    Path("model").write_text("lset nst=2;\n")
    Path("job.nex").write_text("#NEXUS begin mrbayes; execute ../data.nex; execute model; end;")
    (job,) = jp.run_mrbayes("job.nex", check=True)
    assert job["out"] == "data.nex" and job["understood"][1].endswith("HKY+FO")


def test_sumt_leaves_out_the_taxa_that_are_deleted_by_then(command):
    clock = "constraint in=t2-t6; prset brl=clock:uniform topologypr=constraints(in);"
    commands = "mcmc ngen=4000 nchains=1 samplefreq=100 seed=1; delete t1; sumt; restore t1; sumt;"
    Path("in.nex").write_text(f"{DATA}begin mrbayes; {clock} {commands} end;")
    assert command("run", "in.nex", "--out", "out").status == 0
    assert jp.read_trees("out.con.tre").taxa == ("t2", "t3", "t4", "t5", "t6")
    (ingroup,) = (row for row in table("out.sumt2.splits.tsv") if row["split"] == "t2,t3,t4,t5,t6")
    root_age = re.findall(r"age_median=([^,]*)", Path("out.con.tre").read_text())[-1]
    assert float(root_age) == pytest.approx(float(ingroup["median_age"]), rel=1e-4)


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
