"""A whole analysis of many loci, from their files to the table of results."""

import functools
import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from jaxphylo.characters.alphabets import KINDS
from jaxphylo.characters.matrix import Data, matrix_of
from jaxphylo.io.files import claim, locked, write_text
from jaxphylo.io.gene_trees import read_gene_trees
from jaxphylo.io.locus_tables import SAMPLES, SPLITS, TABLE, TREES, named, read_table
from jaxphylo.io.matrices import read_matrix
from jaxphylo.io.partitions import with_partition
from jaxphylo.io.settings import Settings
from jaxphylo.io.source import PathLike
from jaxphylo.io.spelling import table_row
from jaxphylo.io.stored_models import is_stored_model
from jaxphylo.loci import journal
from jaxphylo.loci.journal import Journal
from jaxphylo.loci.one_locus import Method, analyse_locus
from jaxphylo.loci.sources import Locus, files_of, parts_of
from jaxphylo.models.choice import split_spelling
from jaxphylo.models.dialects import is_choice
from jaxphylo.models.priors import branch_prior as prior_named
from jaxphylo.models.spelling import parse_model
from jaxphylo.runtime import devices, workers
from jaxphylo.runtime.control import Reporter, Timer, check_positive, check_split_error, silent
from jaxphylo.runtime.errors import InputError, listing, option, shorten, warn
from jaxphylo.runtime.loop import INTERRUPT
from jaxphylo.runtime.types import Json
from jaxphylo.trees.gene_trees import GeneTrees

PATTERNS = (TREES, TABLE, SAMPLES, SPLITS, journal.SUFFIX)
_OF_A_SEARCH = ("fast", "hits", "ufboot", "bootstrap", "alrt", "abayes")
_OF_A_POSTERIOR = ("branch_prior", "split_error", "max_generations")


class LocusTrees(NamedTuple):
    """What `locus_trees` found."""

    trees: GeneTrees
    """One for each locus that was not skipped. Of a posterior it is the consensus."""
    samples: GeneTrees | None
    """Weighted topologies from each posterior, which `species_tree` takes too."""
    table: list[Json]
    """The rows of P.loci.tsv."""
    stopped_by: str
    """ "loci" if all were done, or else "time"."""
    seed: int


def _check(asked: Json, loci: Sequence[Locus]) -> None:
    """Refuse at once what would fail for every locus."""
    counted = ("hits", "ufboot", "bootstrap", "alrt", "max_generations")
    check_positive(**{name: asked[name] for name in counted})
    check_split_error(asked["split_error"])
    if asked["branch_prior"]:
        prior_named(asked["branch_prior"])
    for name in _OF_A_SEARCH if asked["posterior"] else _OF_A_POSTERIOR:
        if asked[name]:
            verb = "cannot go with" if asked["posterior"] else "needs"
            raise InputError(
                f"{option('--' + name.replace('_', '-'))} {verb} {option('--posterior')}"
            )
    if asked["fast"] and asked["hits"]:
        raise InputError(f"{option('--fast')} makes one climb, so it takes no {option('--hits')}")
    given = {} if is_stored_model(asked["model"]) else split_spelling(asked["model"])
    if unknown := sorted(given.keys() - {"", *KINDS, *(locus.name for locus in loci)}):
        raise InputError(f"model {asked['model']!r}: there is no locus {listing(unknown)}")
    for text in given.values():
        if not is_choice(text):
            parse_model(text)
    if "" in given and any(locus.model not in (None, given[""]) for locus in loci):
        warn("the model that is given replaces those of the partition")


def _columns(is_posterior: bool) -> list[str]:
    own = ["converged", "split_error", "generations"] if is_posterior else ["bic"]
    first = ["locus", "taxa", "sites", "model", "log_likelihood", *own]
    return [*first, "informative_sites", "tree_length", "parameters", "seed", "tree", "note"]


def _numbered(records: Iterable[Json]) -> Iterator[Json]:
    """Give each row the line of its tree."""
    count = 0
    for record in records:
        count += "newick" in record
        record["row"]["tree"] = count if "newick" in record else None
        yield record


def _write(prefix: str, kept: Journal, names: list[str]) -> None:
    def records() -> Iterator[Json]:
        return _numbered(kept.records(names))

    def cells(row: Json) -> list:
        own = ({"note": ""} | row | {"converged": str(row.get("converged", False)).lower()}).get
        return list(map(own, columns))

    def splits() -> Iterator[str]:
        yield table_row(["locus", "split", "frequency"])
        for record in records():
            yield from (table_row([record["row"]["locus"], *x]) for x in record.get("splits", ()))

    def table() -> Iterator[str]:
        yield table_row(columns)
        yield from (table_row(cells(record["row"])) for record in records())

    columns = _columns(bool(kept.settings["posterior"]))
    write_text(prefix + TREES, (record.get("newick", "") for record in records()))
    write_text(prefix + TABLE, table())
    if kept.settings["posterior"]:
        write_text(prefix + SPLITS, splits())
        lines = (
            f"[&locus={record['row']['tree']}] [&W {weight:g}] {newick}"
            for record in records()
            for weight, newick in record.get("samples", ())
        )
        write_text(prefix + SAMPLES, lines)


def _summed_up(kept: Journal, names: list[str], is_whole: bool) -> Json:
    """Return the figures of P.json, and pass on the loci's warnings, each kind once."""
    found: Json = {"loci": len(names), "trees": 0, "log_likelihood": 0.0, "skipped": {}}
    said, unconverged = dict[str, list[str]](), []
    unmet = {name for key in ("drop_taxa", "outgroup") for name in kept.settings[key] or []}
    for record in kept.records(names):
        row = record["row"]
        unmet -= set(record["named"])
        for text in record["warnings"]:
            said.setdefault(text, []).append(row["locus"])
        if "newick" in record:
            found["trees"] += 1
            found["log_likelihood"] += row["log_likelihood"]
            unconverged += [row["locus"]] * (row.get("converged") is False)
        elif "digest" in record:
            found["skipped"][row["locus"]] = row["note"].removeprefix("skipped: ")
            said.setdefault(row["note"], []).append(row["locus"])
    for text, loci in list(said.items())[:30]:
        warn(f"locus {listing(loci)}: {text}")
    if len(said) > 30:
        warn(f"{len(said) - 30} more notes on loci are in the table and in {kept.path}")
    if unmet and is_whole:
        warn(f"no locus has the taxon {listing(sorted(map(shorten, unmet)))}")
    if kept.settings["posterior"]:
        found |= {"converged": is_whole and not unconverged, "unconverged": unconverged}
    return found


def analyse(
    loci: Sequence[Locus],
    prefix: str,
    asked: Json,
    resume: bool,
    force: bool,
    timer: Timer,
    report: Reporter,
    inputs: Sequence[str] = (),
    own_patterns: Sequence[str] = (),
) -> Json:
    """Do the loci, and write their files. The caller holds the lock on `prefix`.

    `asked` has the fields of a `Method`. Those that are unset are the checkpoint's when resuming.
    """
    asked = {name: own if name == "seed" or own else None for name, own in asked.items()}
    path, names = prefix + journal.SUFFIX, [locus.name for locus in loci]
    if not (resumes := resume and os.path.exists(path)):
        _check(asked, loci)
        if resume:
            warn(f"{path} does not exist, so the work starts from the beginning")
        replaced = claim(prefix, (*PATTERNS, *own_patterns), force, inputs)
        devices.wait_for_all()
        for old in replaced if devices.is_leader() else ():
            old.unlink()
    kept = Journal(path, asked, resumes)
    unset: Json = {"drop_taxa": [], "outgroup": [], "ufboot": 0, "bootstrap": 0, "alrt": 0}
    fields: Json = {n: unset.get(n) if own is None else own for n, own in kept.settings.items()}
    method = Method(**fields)
    waiting = [
        own for own in loci if not (own.name in kept.places and kept.has(own.name, own.digest))
    ]
    for locus in waiting:
        kept.places.pop(locus.name, None)

    def job_of(locus: Locus) -> workers.Job:
        alone = locus.alone()
        return functools.partial(analyse_locus, alone, alone.digest, method)

    # The largest go first, so that no worker is left with one at the end.
    waiting.sort(key=lambda locus: -locus.size)
    done = len(loci) - len(waiting)
    report(done, len(loci), "compiling")
    with timer.catching_interrupts():
        for records in workers.results_of(waiting, job_of, timer, "loci"):
            kept.add(records)
            report(done := done + len(records), len(loci), "")
    reason = "loci" if done == len(loci) else INTERRUPT if timer.interrupted else "time"
    found = {"stopped_by": reason, "seed": method.seed, "settings": kept.settings}
    if devices.is_leader():
        _write(prefix, kept, names)
        found |= _summed_up(kept, names, reason == "loci")
        if reason == "loci" and not found["trees"]:
            raise InputError(f"every locus was skipped; {prefix + TABLE} says why")
    return found


def locus_trees(
    data: Data | PathLike | Sequence[PathLike],
    model: str | None = None,
    *,
    partition: PathLike | None = None,
    out: PathLike | None = None,
    posterior: bool = False,
    fast: bool = False,
    hits: int | None = None,
    ufboot: int = 0,
    bootstrap: int = 0,
    alrt: int = 0,
    abayes: bool = False,
    branch_prior: str | None = None,
    split_error: float | None = None,
    max_generations: int | None = None,
    drop_taxa: Sequence[str] = (),
    outgroup: Sequence[str] = (),
    max_seconds: float | None = None,
    seed: int | None = None,
    resume: bool = False,
    force: bool = False,
) -> LocusTrees:
    """Find the likeliest tree of each locus, or its posterior, on the taxa that it has.

    The loci are the files of a folder or of a list, or the parts of one matrix. `model` is spelled,
    and may be "auto". The other arguments are the options of `jaxphylo loci`, whose files start
    with any `out`. A locus that cannot be analysed is skipped, and its row says why.

    >>> with open("halves.txt", "w") as file:
    ...     print("DNA, left = 1-250", "DNA, right = 251-500", sep="\\n", file=file)
    >>> found = jp.locus_trees("dna.fasta", "K80", partition="halves.txt", seed=1)
    >>> [(row["locus"], row["sites"]) for row in found.table], len(found.trees)
    ([('left', 250), ('right', 250)], 2)
    """
    arguments, timer = locals(), Timer(max_seconds)
    asked = {name: arguments[name] for name in Method._fields}
    asked |= {"drop_taxa": list(drop_taxa), "outgroup": list(outgroup)}
    if not isinstance(model, str | None):
        raise InputError("each locus gets its own model, so spell it, as in 'GTR+F+G4'")
    if resume and out is None:
        raise InputError(f"{option('--resume')} needs {option('--out')}")
    given: list = list(data) if isinstance(data, Sequence) and not isinstance(data, str) else [data]
    if not given:
        raise InputError("there are no loci")
    if not isinstance(given[0], str | os.PathLike):
        if len(given) > 1:
            raise InputError("the loci are files, or the parts of one matrix")
        loci = parts_of(with_partition(matrix_of(given.pop()), partition))
    elif partition is None and (len(given) > 1 or os.path.isdir(given[0])):
        loci = files_of(given, Settings())
    else:
        loci = parts_of(read_matrix(given[0], join=given[1:], partition=partition))
    with tempfile.TemporaryDirectory() as folder:
        with locked(prefix := os.path.join(folder, "loci") if out is None else os.fspath(out)):
            found = analyse(
                loci, prefix, asked, resume, force, timer, silent, list(map(str, given))
            )
        if found["stopped_by"] == INTERRUPT:
            raise KeyboardInterrupt
        devices.wait_for_all()
        samples = read_gene_trees(prefix + SAMPLES) if found["settings"]["posterior"] else None
        trees, table = read_gene_trees(prefix + TREES), read_table(prefix + TABLE)
    return LocusTrees(
        named(trees, table),
        samples and named(samples, table),
        table,
        found["stopped_by"],
        found["seed"],
    )
