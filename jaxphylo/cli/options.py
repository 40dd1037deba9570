"""Options that commands share. A parameter typed as one of these groups expands to its fields."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, Literal

from typer import Argument, Option

from jaxphylo.runtime import defaults
from jaxphylo.runtime.types import Json

Data = Annotated[
    str, Argument(metavar="DATA", help="A matrix in any common format, or a folder of loci.")
]
Trees = Annotated[
    str,
    Argument(
        metavar="TREES", help="Newick, NEXUS, TNT, PAML or RevBayes trees; - is standard input."
    ),
]
ModelName = Annotated[
    str | None,
    Option(
        "--model",
        metavar="M",
        help="The substitution model, such as GTR+I+G4, LG+G4 or MK+ASC. Braces fix a value,"
        " as in JC69+G4{0.5}. auto chooses a model by BIC, and the P.json of a fit "
        "reuses its model.",
    ),
]
ModelFile = Annotated[
    str | None,
    Option(
        metavar="FILE",
        help="A NEXUS file that defines further models and profiles, as for IQ-TREE's -mdef.",
    ),
]
Partition = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="Give each part of the data its own model. Name a partition of the matrix, a "
        "RAxML or NEXUS partition file, or 'types' for a part for each data type.",
    ),
]
Lengths = Annotated[
    Literal["proportional", "linked", "unlinked"] | None,
    Option(help="How parts share branch lengths. Default: proportional."),
]
Merge = Annotated[
    bool, Option("--merge", help="Merge parts while that lowers BIC, and write P.scheme.nex.")
]
BranchPrior = Annotated[
    str | None,
    Option(
        metavar="PRIOR",
        help="The prior on branch lengths, such as exp:10. Default: gammadir, the "
        "gamma-Dirichlet prior of MrBayes.",
    ),
]
Seed = Annotated[
    int | None,
    Option(
        help="The seed of the random numbers. Default: a random seed, which the results record."
    ),
]
MaxSeconds = Annotated[
    float | None, Option(help="Stop after this many seconds, and write the results so far.")
]
SplitError = Annotated[
    float | None,
    Option(
        help="Run until the standard error of every split's frequency is below this. "
        f"Default: {defaults.SPLIT_ERROR}."
    ),
]
Outgroup = Annotated[
    str | None, Option(metavar="A,B", help="Root the resulting trees on these taxa.")
]
Precision = Annotated[
    Literal["float32", "float64"],
    Option(help="The precision of the arithmetic. float32 is about twice as fast."),
]
Hits = Annotated[
    int, Option(help="Stop once this many independent replicates end at the best score.")
]
MaxTrees = Annotated[int, Option(help="Keep at most this many equally good trees.")]


@dataclasses.dataclass
class Output:
    out: Annotated[str, Option(metavar="P", help="Results go to files that start with P.")]
    force: Annotated[bool, Option("--force", help="Replace existing results.")] = False


Hierarchy = Annotated[
    list[str] | None,
    Option(
        metavar="C:SET",
        help="Which characters depend on which. 1:2-3 says that characters 2 and 3 apply "
        "unless 1 is in its first state, and 1=0:2-3 that they apply in its state 0. "
        "Repeatable. Default, where one is needed: auto, which infers it from the gaps.",
    ),
]


@dataclasses.dataclass
class Gaps:
    gaps: Annotated[
        Literal["inapplicable", "missing", "state", "xform", "hsj"] | None,
        Option(
            help="What a gap means. With a model it is inapplicable or missing. Default: "
            "inapplicable for parsimony on morphology, and otherwise missing."
        ),
    ] = None
    hierarchy: Hierarchy = None


@dataclasses.dataclass
class Weighting:
    concavity: Annotated[
        float | None, Option(metavar="K", help="Use implied weights with this concavity.")
    ] = None
    extended: Annotated[
        float | None,
        Option(
            metavar="R",
            help="Use extended implied weights, taking missing cells to have this proportion of "
            "the homoplasy of observed ones. 0.5 is usual.",
        ),
    ] = None
    profile: Annotated[bool, Option("--profile", help="Use profile parsimony.")] = False
    alpha: Annotated[
        float | None,
        Option(
            help="With --gaps hsj: the weight of all of a character's dependents together. "
            "Default: 1."
        ),
    ] = None


@dataclasses.dataclass
class Mixtures:
    """What goes with --model."""

    model_file: ModelFile = None
    site_frequencies: Annotated[
        str | None,
        Option(
            metavar="FILE",
            help="Give each site its amino-acid frequencies from this .sitefreq file (PMSF).",
        ),
    ] = None
    fit_weights: Annotated[
        bool,
        Option(
            "--fit-weights",
            help="Estimate the weights of a mixture's classes, in place of the published ones.",
        ),
    ] = False


@dataclasses.dataclass
class GuidedMixtures(Mixtures):
    guide_tree: Annotated[
        str | None,
        Option(
            metavar="FILE",
            help="Approximate a profile mixture by frequencies for each site (PMSF), which are "
            "estimated on this tree and written to P.sitefreq.",
        ),
    ] = None


SiteRates = Annotated[
    bool,
    Option("--site-rates", help="With --model: write each site's rate and class to P.sites.tsv."),
]
StartTree = Annotated[
    str | None, Option(metavar="FILE", help="Start from the tree or trees in this file.")
]


@dataclasses.dataclass
class Likelihood:
    """What `search` takes only with a model."""

    model: ModelName = None
    partition: Partition = None
    lengths: Lengths = None
    merge: Merge = False
    fast: Annotated[
        bool, Option("--fast", help="With --model: make one quick search, as IQ-TREE's -fast does.")
    ] = False
    start_tree: StartTree = None
    starts: Annotated[
        int | None,
        Option(
            min=1,
            help="With --model: make at most this many independent starts. Default: "
            f"{defaults.ML_STARTS}.",
        ),
    ] = None
    ufboot: Annotated[
        int | None,
        Option(
            min=1,
            help="With --model: add ultrafast bootstrap support from this many replicates, such "
            "as 1000.",
        ),
    ] = None
    alrt: Annotated[
        int | None,
        Option(
            min=1, help="With --model: add SH-aLRT support from this many replicates, such as 1000."
        ),
    ] = None
    site_rates: SiteRates = False
    abayes: Annotated[bool, Option("--abayes", help="With --model: add aBayes support.")] = False
    resume: Annotated[
        bool, Option("--resume", help="With --model: carry on from the checkpoint.")
    ] = False


@dataclasses.dataclass
class Reading:
    block: Annotated[
        str | None,
        Option(
            help="Read these blocks, data sets or sheets of the file, by number or title, such "
            "as 2 or 1,2 or all."
        ),
    ] = None
    joined: Annotated[
        list[str] | None,
        Option(
            "--with",
            metavar="FILE",
            help="Add the characters of this matrix or folder, matching the taxa by name. "
            "Repeatable.",
        ),
    ] = None
    datatype: Annotated[
        Literal["dna", "protein", "standard"] | None,
        Option(
            help="The type of data, for a file that does not say. Default: a guess from its "
            "symbols."
        ),
    ] = None
    ordered: Annotated[
        str | None,
        Option(
            metavar="SET",
            help="Treat these characters as ordered, such as 1-5,9 or all, besides any that the "
            "file orders.",
        ),
    ] = None
    exclude: Annotated[
        str | None,
        Option(metavar="SET", help="Exclude these characters, besides any that the file excludes."),
    ] = None
    weight: Annotated[
        list[str] | None,
        Option(
            metavar="W:SET",
            help="Weight some characters: 2:1-5 gives the first five a weight of 2. Repeatable.",
        ),
    ] = None
    ignore_assumptions: Annotated[
        bool, Option("--ignore-assumptions", help="Drop the file's weights, types and exclusions.")
    ] = False
    apply_commands: Annotated[
        bool,
        Option(
            "--apply-commands",
            help="Apply the commands for MrBayes, PAUP or TNT in the file that change the "
            "matrix, such as exclude and ctype.",
        ),
    ] = False
    drop_taxa: Annotated[
        str | None, Option(metavar="A,B", help="Leave these taxa out of the matrix and the trees.")
    ] = None
    header: Annotated[
        bool | None, Option(help="Whether a table's first row is a header. Default: a guess.")
    ] = None
    transpose: Annotated[
        bool | None, Option(help="Whether a table's columns are the taxa. Default: a guess.")
    ] = None


@dataclasses.dataclass
class Constraints:
    constraint: Annotated[
        list[str] | None, Option(metavar="A,B,C", help="These taxa must form a clade. Repeatable.")
    ] = None
    constraint_tree: Annotated[
        str | None,
        Option(
            metavar="FILE",
            help="Keep the splits of this tree. Its polytomies may be resolved, and taxa that it"
            " lacks may go anywhere.",
        ),
    ] = None


def _prior(text: str, metavar: str = "PRIOR") -> Any:
    return Option(metavar=metavar, help=text)


FixedTree = Annotated[
    str | None,
    _prior("Fix the topology to that of this tree. With a clock, its root is fixed too.", "FILE"),
]
TimeUnit = Annotated[
    Literal["Ma", "ka", "years", "days"] | None,
    Option(help="The unit of the ages, for the axis. Ma and ka add a geological time scale."),
]
TIP_DATES = "A table of taxa with an age, a range of ages or a date."
Years = Annotated[
    bool | None,
    Option(
        help="Whether the tip dates are calendar years, and not ages. Default: a guess, "
        "which is printed."
    ),
]
DateColumn = Annotated[
    str | None,
    _prior(
        "The column that holds the tip dates, or two for a range, such as min,max. "
        "Default: a guess from the headings.",
        "NAME",
    ),
]
DateOrder = Annotated[
    Literal["dmy", "mdy"] | None, Option(help="Whether 04/03/2019 is in March or in April.")
]


@dataclasses.dataclass
class Clocks:
    """Any of these makes the trees time trees."""

    clock: Annotated[
        Literal["strict", "igr", "iln", "tk02", "gamma", "brownian"] | None,
        Option(help="Sample time trees under this clock. Default, with dates: strict."),
    ] = None
    tree_prior: Annotated[
        Literal["uniform", "birth-death", "fossilized", "coalescent", "exponential", "skygrid"]
        | None,
        Option(help="The prior on time trees. Default: uniform."),
    ] = None
    tip_dates: Annotated[str | None, _prior(TIP_DATES, "FILE")] = None
    years: Years = None
    date_column: DateColumn = None
    date_order: DateOrder = None
    calibrate: Annotated[
        list[str] | None,
        _prior(
            "Enforce a clade and give its age a prior, such as 'A,B=offsetexp(10,15)'. Repeatable.",
            "A,B=AGE",
        ),
    ] = None
    root_age: Annotated[
        str | None, _prior("The prior on the age of the root, such as 'uniform(40,60)'.", "AGE")
    ] = None
    clock_rate: Annotated[
        str | None,
        _prior("The prior on the clock rate, such as 'lognormal(-7,0.5)'. A number fixes it."),
    ] = None
    clock_variance: Annotated[
        str | None, _prior("The prior on the variance of a relaxed clock, such as 'exp(10)'.")
    ] = None
    clock_by_part: Annotated[
        bool, Option("--clock-by-part", help="Give each part its own branch rates.")
    ] = False
    diversification: Annotated[
        str | None,
        _prior("The prior on net diversification: the speciation rate less the extinction rate."),
    ] = None
    turnover: Annotated[
        str | None, _prior("The prior on turnover: the extinction rate over the speciation rate.")
    ] = None
    fossilization: Annotated[
        str | None,
        _prior(
            "The prior on the proportion of fossils sampled: the fossil sampling rate over "
            "its sum with the extinction rate."
        ),
    ] = None
    shifts: Annotated[
        str | None,
        _prior(
            "The ages at which diversification, turnover and fossilization may change.", "66,252"
        ),
    ] = None
    sampled: Annotated[
        float | None,
        Option(help="The proportion of the living species that were sampled. Default: 1."),
    ] = None
    diversified: Annotated[
        bool,
        Option(
            "--diversified",
            help="The living species were chosen to span the most diversity, and not at random.",
        ),
    ] = False
    ancestors: Annotated[
        bool | None, Option(help="Whether fossils may be ancestors. Default: yes.")
    ] = None
    population: Annotated[
        str | None,
        _prior(
            "The prior on the population size, measured as the mean time for two lineages "
            "to coalesce."
        ),
    ] = None
    growth: Annotated[
        str | None,
        _prior("The prior on the growth rate of an exponential population, such as 'normal(0,2)'."),
    ] = None
    grid_points: Annotated[
        int | None,
        Option(help="The number of times that a skygrid's population changes. Default: 20."),
    ] = None
    grid_end: Annotated[
        float | None,
        Option(help="The age of a skygrid's earliest change. Default: the oldest date."),
    ] = None
    grid_precision: Annotated[
        str | None,
        _prior(
            "The prior on a skygrid's precision, such as 'gamma(1,0.1)'. A higher precision"
            " is smoother."
        ),
    ] = None


@dataclasses.dataclass
class Hardware:
    device: Annotated[
        Literal["cpu", "gpu"] | None,
        Option(
            help="Where to compute. Default: on a GPU if there is one, unless the work is too "
            "small for it."
        ),
    ] = None
    cores: Annotated[
        int | None,
        Option(min=1, help="The number of cores to use. Default: all."),
    ] = None
    memory: Annotated[
        str | None,
        Option(metavar="2G", help="The most memory to use. Default: what is free."),
    ] = None
    coordinator: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="On a cluster: the address at which process 0 listens."),
    ] = None
    processes: Annotated[
        int | None,
        Option(min=1, help="On a cluster: the number of processes. Default: as SLURM or MPI says."),
    ] = None
    process_id: Annotated[
        int | None, Option(min=0, help="On a cluster: the number of this process, from 0.")
    ] = None


@dataclasses.dataclass
class Planned(Hardware):
    """For the commands whose work the planner lays out."""

    layout: Annotated[
        Literal["chains", "sites"] | None,
        Option(
            help="Whether each core or process takes its own chains or starts, or a share of the"
            " sites. Default: whichever should be faster."
        ),
    ] = None


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    parameters = inspect.signature(command).parameters.values()
    groups: Json = {
        p.name: p.annotation for p in parameters if dataclasses.is_dataclass(p.annotation)
    }
    flat = [
        member.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for p in parameters
        for member in (
            inspect.signature(p.annotation).parameters.values() if p.name in groups else [p]
        )
    ]

    @functools.wraps(command)
    def expanded(**values: object) -> None:
        for name, group in groups.items():
            values[name] = group(**{f.name: values.pop(f.name) for f in dataclasses.fields(group)})
        command(**values)

    expanded.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    expanded.__annotations__ = {p.name: p.annotation for p in flat}
    return expanded
