"""The layout of --help: commands and options in groups, and an example of each command."""

from typing import Any

from typer.core import TyperCommand, TyperGroup

# Each command with its example, under what a user wants to do.
COMMANDS = {
    "Getting started": {
        "demo": "--files .",
        "info": "morphology.nex",
    },
    "Bayesian analysis": {
        "mcmc": "dna.fasta --model GTR+G4 --out run",
        "run": "analysis.nex",
        "summarize": "run.run1.t run.run2.t --burn-in 0.5 --out later",
        "evidence": "dna.fasta --model HKY+G4 --out hky",
    },
    "Parsimony and maximum likelihood": {
        "search": "dna.fasta --model auto --ufboot 1000 --out best",
        "score": "morphology.nex best.nwk --details",
        "fit": "dna.fasta trees.nwk --model GTR+G4 --out fitted",
        "test": "dna.fasta candidates.nwk --model GTR+F+G4",
        "compare": "morphology.nex --out gaps",
        "profiles": "proteins.fasta tree.nwk --model LG+G4 --out own",
        "date": "viruses.fasta viruses.nwk --tip-dates dates.tsv --out quick",
    },
    "Many loci": {
        "loci": "genes/ --model auto --out loci",
        "species": "loci.nwk --outgroup Xenopus --out species",
    },
    "After an analysis": {
        "changes": "morphology.nex best.nwk --outgroup Primus --out changes",
        "ancestral": "morphology.nex --samples run --character 2 --out states",
        "rogues": "best.nwk --threshold 1 --out rogues",
        "draw": "run.mcc.tre --time-unit Ma --out figure.pdf",
    },
    "Other tools": {
        "simulate": "--taxa 10 --sites 500 --model 'HKY{4}' --out simulated",
        "recode": "morphology.nex --characters 6 --out additive",
        "bench": "--seconds 0.5",
    },
}
EXAMPLES = {name: example for group in COMMANDS.values() for name, example in group.items()}
# Any other option is listed first.
_OPTIONS = {
    "The model": "model partition lengths merge branch-prior model-file fit-weights guide-tree "
    "site-frequencies",
    "Gaps and weights": "gaps hierarchy concavity extended profile alpha",
    "Supports": "bootstrap jackknife symmetric bremer ufboot alrt abayes",
    "Constraints and starting trees": "constraint constraint-tree fixed-tree start-tree",
    "Chains": "runs chains temperatures moves sample-every prior-only",
    "Stopping and resuming": "generations max-generations split-error standard-error hits starts "
    "max-steps max-seconds resume",
    "Dates and clocks": "tip-dates years date-column date-order time-unit latest-date calibrate "
    "root-age clock clock-rate clock-variance clock-by-part rates",
    "The prior on time trees": "tree-prior diversification turnover fossilization shifts sampled "
    "diversified ancestors population growth grid-points grid-end grid-precision",
    "Reading the matrix": "with block datatype header transpose drop-taxa ordered exclude weight "
    "ignore-assumptions apply-commands",
    "Hardware": "cores memory device precision layout coordinator processes process-id",
}
_GROUPS = {f"--{name}": heading for heading, names in _OPTIONS.items() for name in names.split()}


def _write(formatter: Any, sections: dict[str, list[tuple[str, str]]]) -> None:
    for heading, rows in sections.items():
        if rows:
            with formatter.section(heading):
                formatter.write_dl(rows)


class Command(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        with formatter.section("Example"):
            formatter.write(f"  jaxphylo {self.name} {EXAMPLES[str(self.name)]}\n")
        sections: dict[str, list] = {heading: [] for heading in ("Arguments", "Options", *_OPTIONS)}
        for parameter in self.get_params(ctx):
            is_option = parameter.param_type_name == "option"
            heading = _GROUPS.get(parameter.opts[0], "Options") if is_option else "Arguments"
            sections[heading] += filter(None, [parameter.get_help_record(ctx)])
        _write(formatter, sections)


class Commands(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        sections = {
            heading: [(name.ljust(9), self.commands[name].help or "") for name in names]
            for heading, names in COMMANDS.items()
        }
        _write(formatter, sections)
        formatter.write_paragraph()
        formatter.write_text("Each command has its own help, as in: jaxphylo mcmc --help")
