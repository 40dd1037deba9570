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
        help="Such as HKY+F, GTR+I+G4, LG+G4, MK+ASC, JC69+G4{0.5}, auto, or an earlier P.json.",
    ),
]
ModelFile = Annotated[
    str | None, Option(metavar="FILE", help="A NEXUS file that names models and profiles.")
]
Partition = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="A partition of the matrix, 'types', or a RAxML or NEXUS partition file.",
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
    Option(metavar="PRIOR", help="gammadir (the default), or for each branch one like exp:10."),
]
Seed = Annotated[int | None, Option(help="Default: a random one, recorded in the results.")]
MaxSeconds = Annotated[float | None, Option(help="Stop this long after the start at the latest.")]
SplitError = Annotated[
    float | None,
    Option(
        help=f"The standard error of a split's frequency to reach. Default: {defaults.SPLIT_ERROR}."
    ),
]
Outgroup = Annotated[
    str | None, Option(metavar="A,B", help="The taxa on which to root the trees written.")
]
Precision = Annotated[Literal["float32", "float64"], Option(help="float32 is about twice as fast.")]
Hits = Annotated[
    int, Option(help="Stop once this many independent replicates end at the best score.")
]
MaxTrees = Annotated[int, Option(help="The most best trees to keep.")]


@dataclasses.dataclass
class Output:
    out: Annotated[str, Option(metavar="P", help="Results go to files that start with P.")]
    force: Annotated[bool, Option("--force", help="Replace existing results.")] = False


Hierarchy = Annotated[
    list[str] | None,
    Option(
        metavar="C:SET",
        help="1:2-3 says that character 1 controls 2 and 3; 1=0:2-3 that its state 0 enables "
        "them. Repeatable. Default, where one is needed: auto, which infers it from the gaps.",
    ),
]


@dataclasses.dataclass
class Gaps:
    gaps: Annotated[
        Literal["inapplicable", "missing", "state", "xform", "hsj"] | None,
        Option(
            help="What a gap means. Default: inapplicable for parsimony on morphology, else "
            "missing. A model takes the first two."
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
        Option(metavar="R", help="Extend them to missing cells, at this ratio; 0.5 is usual."),
    ] = None
    profile: Annotated[bool, Option("--profile", help="Use profile parsimony.")] = False
    alpha: Annotated[
        float | None, Option(help="For --gaps hsj: the dependents' joint weight. Default: 1.")
    ] = None


@dataclasses.dataclass
class Mixtures:
    """What goes with --model."""

    model_file: ModelFile = None
    site_frequencies: Annotated[
        str | None,
        Option(metavar="FILE", help="Amino-acid frequencies for each site: a P.sitefreq."),
    ] = None
    fit_weights: Annotated[
        bool, Option("--fit-weights", help="Estimate the weights that a mixture comes with.")
    ] = False


@dataclasses.dataclass
class GuidedMixtures(Mixtures):
    guide_tree: Annotated[
        str | None,
        Option(
            metavar="FILE", help="Turn a profile mixture into PMSF on this tree; write P.sitefreq."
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
        bool, Option("--fast", help="With --model: one quick climb, as IQ-TREE's -fast.")
    ] = False
    start_tree: StartTree = None
    starts: Annotated[
        int | None,
        Option(min=1, help=f"With --model: the most starts. Default: {defaults.ML_STARTS}."),
    ] = None
    ufboot: Annotated[
        int | None,
        Option(min=1, help="With --model: ultrafast bootstrap replicates, such as 1000."),
    ] = None
    alrt: Annotated[
        int | None, Option(min=1, help="With --model: SH-aLRT replicates, such as 1000.")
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
        Option(help="Blocks, data sets or sheets, by number or title: 2, or 1,2, or all."),
    ] = None
    joined: Annotated[
        list[str] | None,
        Option("--with", metavar="FILE", help="Join this matrix or folder by taxon. Repeatable."),
    ] = None
    datatype: Annotated[
        Literal["dna", "protein", "standard"] | None, Option(help="For a file that does not say.")
    ] = None
    ordered: Annotated[
        str | None, Option(metavar="SET", help="Order these characters too, such as 1-5,9 or all.")
    ] = None
    exclude: Annotated[str | None, Option(metavar="SET", help="Exclude these characters too.")] = (
        None
    )
    weight: Annotated[
        list[str] | None,
        Option(metavar="W:SET", help="Give these characters weight W. Repeatable."),
    ] = None
    ignore_assumptions: Annotated[
        bool, Option("--ignore-assumptions", help="Drop the file's weights, types and exclusions.")
    ] = False
    apply_commands: Annotated[
        bool,
        Option("--apply-commands", help="Apply the file's exclude, ctype, set partition and piwe."),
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
            metavar="FILE", help="Keep this tree's splits; polytomies and absent taxa are free."
        ),
    ] = None


def _prior(text: str, metavar: str = "PRIOR") -> Any:
    return Option(metavar=metavar, help=text)


FixedTree = Annotated[
    str | None, _prior("Hold this tree's topology; with a clock, its root too.", "FILE")
]
TimeUnit = Annotated[
    Literal["Ma", "ka", "years", "days"] | None,
    Option(help="The unit of the ages, for the axis. Ma and ka add a geological time scale."),
]
TIP_DATES = "A table of taxa with an age, a range of ages or a date."
Years = Annotated[
    bool | None,
    Option(help="Whether tip dates run forwards, as calendar years do. Default: as they show."),
]
DateColumn = Annotated[
    str | None,
    _prior("The tip dates' column, or two such as min,max. Default: by heading.", "NAME"),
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
        Option(help="Of time trees. Default: uniform."),
    ] = None
    tip_dates: Annotated[str | None, _prior(TIP_DATES, "FILE")] = None
    years: Years = None
    date_column: DateColumn = None
    date_order: DateOrder = None
    calibrate: Annotated[
        list[str] | None,
        _prior("A clade and its age, such as 'A,B=offsetexp(10,15)'. Repeatable.", "A,B=AGE"),
    ] = None
    root_age: Annotated[str | None, _prior("Such as 'uniform(40,60)'.", "AGE")] = None
    clock_rate: Annotated[str | None, _prior("Such as 'lognormal(-7,0.5)', or a number.")] = None
    clock_variance: Annotated[str | None, _prior("Of a relaxed clock, such as 'exp(10)'.")] = None
    clock_by_part: Annotated[
        bool, Option("--clock-by-part", help="Give each part its own branch rates.")
    ] = False
    diversification: Annotated[str | None, _prior("Births less deaths.")] = None
    turnover: Annotated[str | None, _prior("Deaths over births.")] = None
    fossilization: Annotated[str | None, _prior("Finds over finds and deaths.")] = None
    shifts: Annotated[str | None, _prior("Ages at which those three change.", "66,252")] = None
    sampled: Annotated[float | None, Option(help="The share of extant species sampled.")] = None
    diversified: Annotated[
        bool, Option("--diversified", help="They were chosen to span the most diversity.")
    ] = False
    ancestors: Annotated[
        bool | None, Option(help="Whether fossils may be ancestors. Default: yes.")
    ] = None
    population: Annotated[str | None, _prior("The mean time for two lineages to meet.")] = None
    growth: Annotated[
        str | None, _prior("Of an exponential population, such as 'normal(0,2)'.")
    ] = None
    grid_points: Annotated[
        int | None, Option(help="How often a skygrid's population changes. Default: 20.")
    ] = None
    grid_end: Annotated[
        float | None, Option(help="The age of its earliest change. Default: the oldest date.")
    ] = None
    grid_precision: Annotated[str | None, _prior("How smooth it is, such as 'gamma(1,0.1)'.")] = (
        None
    )


@dataclasses.dataclass
class Hardware:
    device: Annotated[
        Literal["cpu", "gpu"] | None, Option(help="Default: a GPU, unless the work is too small.")
    ] = None
    cores: Annotated[
        int | None,
        Option(min=1, help="The cores that this process uses. Default: all that it may."),
    ] = None
    memory: Annotated[
        str | None,
        Option(metavar="2G", help="The most memory to use. Default: what is free."),
    ] = None
    coordinator: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Where process 0 of a cluster listens.")
    ] = None
    processes: Annotated[
        int | None, Option(min=1, help="In the cluster. Default: as SLURM or MPI says, else 1.")
    ] = None
    process_id: Annotated[int | None, Option(min=0, help="This process's number, from 0.")] = None


@dataclasses.dataclass
class Planned(Hardware):
    """For the commands whose work the planner lays out."""

    layout: Annotated[
        Literal["chains", "sites"] | None,
        Option(help="Give each core or process its own chains or starts, or some of the sites."),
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
