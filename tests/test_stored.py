"""What each release stored carries on, with default options. No run's work is lost."""

import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import DNA, JAXPHYLO, ROOT, table

import jaxphylo as jp
from jaxphylo.io.files import locked
from jaxphylo.ml.ultrafast import Replicates
from jaxphylo.runs import driver

TAXA = jp.read_matrix(DNA).taxa
PARTS = ["parts.nex", "--partition", "halves"]
FOSSILS = ["--clock", "igr", "--tree-prior", "fossilized", "--tip-dates", "ages.tsv"]
VIRUSES = [ROOT / "jaxphylo/data/viruses.fasta", "--tree-prior", "coalescent"]


def restore(name):
    for path in (ROOT / "tests/stored").glob(f"{name}.*"):
        shutil.copy(path, ".")


@pytest.mark.parametrize(
    ("name", "arguments", "said"),
    [
        ("v1", ["mcmc", DNA, "--model", "K80"], ""),
        ("v1-parts", ["mcmc", *PARTS], "a=GTR+I+G4,b=HKY"),
        ("v2-parts", ["mcmc", *PARTS, "--model", "a=GTR+I+G4,b=HKY"], ""),
        ("v2-dated", ["mcmc", DNA, "--model", "JC69", *FOSSILS], ""),
        ("v2-undated", ["mcmc", *VIRUSES, "--tip-dates", "years.tsv"], "other dates for virus_A"),
        ("v2-mrbayes", ["run", "v2-mrbayes.nex"], "differed from MrBayes'"),
    ],
)
def test_a_stored_run_resumes_from_its_last_sample_and_writes_its_report(
    command, name, arguments, said
):
    restore(name)
    jp.write_matrix("parts.nex", jp.read_matrix(DNA))
    with open("parts.nex", "a") as file:
        file.write("begin sets; charpartition halves = a: 1-200, b: 201-500; end;")
    Path("ages.tsv").write_text(f"taxon\tmin\tmax\n{TAXA[0]}\t2\t4\n{TAXA[1]}\t1.5\t1.5\n")
    years = (ROOT / "jaxphylo/data/dates.tsv").read_text().splitlines(keepends=True)
    Path("years.tsv").write_text("".join(row for row in years if "_A_" not in row))
    before = Path(f"{name}.run1.t").read_text().removesuffix("end;\n")
    rows = np.loadtxt(f"{name}.run1.p", skiprows=2)
    arguments = [*arguments, "--out", name, "--resume", "--generations", int(2 * rows[-1, 0])]

    def check_start(self, run=driver.Driver.run):
        state = self.state
        found = self.parallel.advance(state.ladders, state.tuning, state.generation, 0, self.every)[
            1
        ]
        np.testing.assert_allclose(found.values[0, 0], rows[-1, 1:], rtol=1e-4)
        return run(self)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(driver.Driver, "run", check_start)
        outcome = command(*arguments)
    assert outcome.results(name)["generations"] == arguments[-1]
    assert said in outcome.err and ("earlier release" in outcome.err) == (
        name[3:] in ("undated", "mrbayes")
    )
    assert "Trees were sampled from the posterior" in Path(f"{name}.html").read_text()
    assert Path(f"{name}.run1.t").read_text().startswith(before)
    assert len(jp.read_trees(f"{name}.run1.t")) == 2 * len(rows) - 1
    Path(f"{name}.ckpt").write_bytes(Path(f"{name}.ckpt").read_bytes()[:200])
    assert "damaged" in command(*arguments).err


def test_a_resumed_search_keeps_its_supports(command, monkeypatch):
    restore(name := "search-supports")
    before = table(f"{name}.support.tsv")
    arguments = ["search", DNA, "--model", "K80", "--out", name, "--resume"]
    found = command(*arguments, "--hits", 3).results(name)
    assert found["support_labels"] == ["sh_alrt", "ufboot", "bootstrap"]
    for old, new in zip(before, table(f"{name}.support.tsv"), strict=True):
        assert old | {"sh_alrt": 0} == new | {"sh_alrt": 0}
    assert Path(f"{name}.html").exists()

    steps, explore = [], Replicates.explore

    def interrupt(self, trees):
        steps.append(signal.raise_signal(signal.SIGINT) if len(steps) == 2 else None)
        return explore(self, trees)

    monkeypatch.setattr(Replicates, "explore", interrupt)
    assert command(*arguments, "--ufboot", 1000, "--bootstrap", 20).status == 130
    assert len(steps) == 3
    assert [len(jp.read_trees(f"{name}.{kind}.nwk")) for kind in ("ufboot", "bootstrap")] == [4, 2]


@pytest.mark.parametrize("arguments", [["mcmc", DNA, "--resume"], ["search", DNA, "--force"]])
def test_a_second_run_on_the_same_files_is_refused(tmp_path, arguments):
    with locked(str(tmp_path / "out")):
        done = subprocess.run(
            [*JAXPHYLO, *arguments, "--out", "out"], cwd=tmp_path, capture_output=True, text=True
        )
        assert done.returncode == 1 and "another run is writing out.*" in done.stderr
        assert [path.name for path in tmp_path.iterdir()] == ["out.lock"]
    assert not list(tmp_path.iterdir())


def test_a_file_with_two_mcmc_commands_resumes_within_the_second(command):
    jp.write_matrix("job.nex", jp.read_matrix(DNA))
    start = Path("job.nex").read_text() + "begin mrbayes; mcmc ngen=200 samplefreq=100 nchains=1 "
    for last, options in ((400, []), (600, ["--resume"])):
        Path("job.nex").write_text(f"{start} stoprule=no; mcmc ngen={last} append=yes; end;")
        assert command("run", "job.nex", *options).results("job.nex")["generations"] == last
    assert len(jp.read_trees("job.nex.run1.t")) == 7
