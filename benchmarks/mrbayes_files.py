"""MrBayes files for the reference data, which both programs run."""

import dataclasses
import re
import warnings
from pathlib import Path

import common

import jaxphylo as jp
from jaxphylo.characters.matrix import with_taxa

DATED, EXAMPLES = common.SHARED / "data/dated", Path("/usr/share/doc/mrbayes/examples")
_FOSSILS = "prset brlenspr=clock:fossilization speciationpr=exp(10) sampleprob=1;"
_IGR, _TK02 = "prset clockvarpr=igr;", "prset clockvarpr=tk02;"
_UNHEATED = "nruns=4 nchains=1 samplefreq=500"
BEARS = {
    "bears": f"{_FOSSILS} {_IGR} mcmc ngen=1000000 samplefreq=500;",
    "bears_tips": f"{_FOSSILS} {_IGR} prset samplestrat=fossiltip; mcmc ngen=3000000 {_UNHEATED};",
    "bears_tk02": f"prset brlenspr=clock:uniform; {_TK02} mcmc ngen=600000 {_UNHEATED};",
    "prior_strict": f"{_FOSSILS} mcmc data=no ngen=2000000 {_UNHEATED};",
    "prior_tk02": f"{_FOSSILS} {_TK02} mcmc data=no ngen=2000000 {_UNHEATED};",
}


def _bears(path: Path) -> str:
    rows = [line.split() for line in (DATED / "bears_taxa.tsv").read_text().splitlines()[1:]]
    with warnings.catch_warnings(action="ignore"):
        data = jp.read_matrix(DATED / "bears_morphology.nex", join=[DATED / "bears_cytb.nex"])
    data = with_taxa(data, tuple(row[0] for row in rows if row))
    jp.write_matrix(path, dataclasses.replace(data, partitions={}, charsets={}))
    ages = " ".join(f"{n}=uniform({a},{b})" for n, a, b in filter(None, rows) if float(a))
    return (
        "lset applyto=(1) rates=gamma; lset applyto=(2) nst=6 rates=gamma;\n"
        f"prset applyto=(all) ratepr=variable;\ncalibrate {ages};\n"
        "prset nodeagepr=calibrated treeagepr=offsetexp(38,45) clockratepr=lognorm(-4.6,1);\n"
    )


def _dengue(path: Path) -> str:
    data = jp.read_matrix(DATED / "dengue4.nex")
    jp.write_matrix(path, data)
    ages = " ".join(f"{n}=fixed({94 - int(n[-2:])})" for n in data.taxa if not n.endswith("94"))
    return (
        f"lset nst=2 rates=gamma;\ncalibrate {ages};\nprset brlenspr=clock:uniform "
        "nodeagepr=calibrated treeagepr=uniform(38,500) clockratepr=lognorm(-7,1.5);\n"
        f"mcmc ngen=1500000 {_UNHEATED};"
    )


def _primates(path: Path) -> str:
    jp.write_matrix(path, jp.read_matrix(EXAMPLES / "primates.nex"))
    return (
        "charset a=2-457\\3 660-896\\3; charset b=3-457\\3 661-896\\3;\n"
        "charset c=4-457\\3 662-896\\3; charset d=1 458-659 897 898;\n"
        "partition sites=4:a,b,c,d; set partition=sites;\n"
        "lset applyto=(1,2,3) nst=6 rates=gamma; lset app=(4) nst=2 rates=invgamma;\n"
        "unlink statefreq=(3) shape=(3,4); prset applyto=(1,2,3) ratepr=dirichlet(2,1,3);\n"
        "prset applyto=(4) tratiopr=beta(4,2) pinvarpr=uniform(0,0.6) shapepr=uniform(0.2,20);\n"
        f"mcmc ngen=500000 {_UNHEATED};"
    )


def _hymfossil(path: Path) -> str:
    text = (EXAMPLES / "hymfossil.nex").read_text()
    path.write_text(re.sub(r"mcmcp nruns.*", "", text))
    return "mcmc ngen=150000 nruns=2 nchains=1 samplefreq=200;"


def write(name: str, folder: Path) -> Path:
    path = folder / f"{name}.nex"
    others = {"dengue": _dengue, "primates": _primates, "hymfossil": _hymfossil}
    commands = _bears(path) + BEARS[name] if name in BEARS else others[name](path)
    settings = "set autoclose=yes nowarn=yes usebeagle=yes beaglescaling=dynamic beaglesse=yes;"
    with open(path, "a") as file:
        file.write(f"begin mrbayes;\n{settings}\nmcmcp printfreq=100000;\n{commands}\nend;\n")
    return path
