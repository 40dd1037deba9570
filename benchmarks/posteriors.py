"""The sampler's long statistical checks. Name cases to run just those; it exits 1 on a miss."""

import json
import sys
import tempfile
from pathlib import Path

import common
from agreement import agree

import jaxphylo as jp
from jaxphylo.summaries.sample_files import SampleFiles
from jaxphylo.summaries.summary import summary_of

STOPPING_LIMITS = {"DS1": 0.03, "DS2": 0.03, "DS4": 0.03, "DS8": 0.04}
# The file, our options, MrBayes' model, and its generations.
BESIDE_MRBAYES = {
    "whales": (
        "whales.fasta",
        ["--model", "GTR+I+G4"],
        "lset nst=6 rates=invgamma;",
        400_000,
    ),
    "protein": (
        "prot_M126_27_269.phy",
        ["--model", "LG+G4"],
        "lset rates=gamma; prset aamodelpr=fixed(lg);",
        600_000,
    ),
    "cynmix": (
        "cynmix.nex",
        [],
        common.CYNMIX_MODEL,
        3_000_000,
    ),
}


def stopping(folder: Path, name: str) -> bool:
    errors = []
    for seed in range(1, 6):
        seconds, found = common.mcmc(
            folder, f"{name}.fasta", *common.REFERENCE_MODEL, "--seed", seed
        )
        assert found["converged"]
        errors.append(common.split_error(name, folder.glob("out.run*.t")))
        print(f"  seed {seed}: error {errors[-1]:.4f} after {seconds:.0f} CPU s", flush=True)
    return sorted(errors)[-2] <= STOPPING_LIMITS[name] and max(errors) <= 0.05


def evidence(folder: Path, name: str) -> bool:
    command = [
        *common.JAXPHYLO,
        "evidence",
        common.SEQUENCES / f"{name}.fasta",
        *common.REFERENCE_MODEL,
    ]
    seconds, _ = common.run([*command, "--seed", 1, "--out", folder / "out"])
    found = json.loads((folder / "out.json").read_text())
    rows = common.table(common.SEQUENCES / "marginal_likelihoods.tsv")
    published = next(float(row["mrbayes_ss"]) for row in rows if row["dataset"] == name)
    value, error = found["log_marginal_likelihood"], found["standard_error"]
    print(f"  {value:.2f} +- {error:.2f} against {published}, in {seconds:.0f} CPU s")
    return abs(value - published) <= 1


def mrbayes(folder: Path, name: str) -> bool:
    """MrBayes is heated, as by default, and starts from its own random trees."""
    file, options, model, generations = BESIDE_MRBAYES[name]
    data = jp.read_matrix(common.SEQUENCES / file)
    seconds, found = common.mcmc(folder, file, *options, "--seed", 1, "--max-seconds", 3600)
    print(f"  ours stopped by {found['stopped_by']} after {seconds:.0f} CPU s", flush=True)
    commands = f"set seed=1 swapseed=1; {model} mcmc ngen={generations} samplefreq=100;"
    common.mrbayes(folder, data, commands)
    return agree(
        *(summary_of(SampleFiles(sorted(folder.glob(f"{p}.run*.t")))) for p in ("out", "mb"))
    )


CASES = {
    f"{check.__name__}:{name}": (check, name)
    for check, names in (
        (stopping, STOPPING_LIMITS),
        (evidence, ("DS1", "DS2", "DS4")),
        (mrbayes, BESIDE_MRBAYES),
    )
    for name in names
}

if __name__ == "__main__":
    common.require("mb")
    if unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"{', '.join(unknown)}: the cases are {', '.join(CASES)}")
    misses = 0
    for case in sys.argv[1:] or CASES:
        print(case, flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            passed = CASES[case][0](Path(scratch), CASES[case][1])
        print("  passed" if passed else "  MISSED", flush=True)
        misses += not passed
    sys.exit(bool(misses))
