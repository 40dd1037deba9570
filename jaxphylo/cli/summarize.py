"""jaxphylo summarize."""

from typing import Annotated

from typer import Argument, Option

from jaxphylo.cli import options, runtime
from jaxphylo.runtime import defaults
from jaxphylo.runtime.errors import InputError, OtherTaxaError
from jaxphylo.runtime.types import Json


def verdict(found: Json) -> str:
    from jaxphylo.summaries.advice import said_once

    lines = ["Converged." if found["converged"] else "NOT converged:"]
    lines += [f"  {problem}" for problem in said_once(found["problems"])]
    if "mean_split_deviation" in found:
        lines.append(
            f"ASDSF between runs {found['mean_split_deviation']:.4f}, "
            f"largest SDSF {found['largest_split_deviation']:.4f}."
        )
    rows = [row for row in found["parameters"].values() if row["ess"] and row["rhat"]]
    if rows and found["topology_ess"]:
        lines.append(
            f"Topology ESS {found['topology_ess']:.0f}; least parameter ESS "
            f"{min(row['ess'] for row in rows):.0f}; largest R-hat "
            f"{max(row['rhat'] for row in rows):.3f}."
        )
    if met := found.get("usual_limits_met_at"):
        lines.append(
            f"The usual limits of ASDSF, PSRF and ESS were first seen met at generation {met:,}."
        )
    if (
        wanted := found.get("limits", {}).get("split_standard_error", defaults.SPLIT_ERROR)
    ) != defaults.SPLIT_ERROR:
        lines.append(
            f"The splits' standard error was allowed to be {wanted:g}, not {defaults.SPLIT_ERROR}."
        )
    return "\n".join([*lines, *found.get("advice", ())])


def check_time_unit(unit: str | None, is_dated: bool) -> None:
    if unit and not is_dated:
        raise InputError("--time-unit is for time trees, and these trees are not dated")


def summarize(
    trees: Annotated[
        list[str],
        Argument(
            metavar="TREES...",
            help="A tree file for each run, of jaxphylo, MrBayes, BEAST or RevBayes.",
        ),
    ],
    output: options.Output,
    burn_in: Annotated[
        float | None,
        Option(
            help="The fraction of each file to discard as burn-in. Default: 0.25, or 0 for "
            "weighted trees."
        ),
    ] = None,
    threshold: Annotated[
        float,
        Option(
            help="Keep the splits above this frequency in the consensus. 1 gives the strict "
            "consensus, and 0 keeps all compatible splits."
        ),
    ] = defaults.THRESHOLD,
    outgroup: options.Outgroup = None,
    rooted: Annotated[
        bool | None,
        Option(
            help="Whether these are time trees, whose clades and ages are summarized. Default: "
            "only if jaxphylo dated them."
        ),
    ] = None,
    time_unit: options.TimeUnit = None,
) -> None:
    """Summarize sampled trees: consensus, splits, credible set and diagnostics."""
    arguments = dict(locals())
    runtime.start()
    from jaxphylo.cli import inputs, results
    from jaxphylo.report.mcmc import mcmc_page
    from jaxphylo.summaries import summary_files
    from jaxphylo.trees.consensus import check_threshold

    check_threshold(threshold)
    patterns = summary_files.PATTERNS
    files = results.Results(output, (*patterns, ".html"), trees)
    names = inputs.taxon_list(outgroup, "--outgroup")
    try:
        summarized, chosen = summary_files.summarized(trees, burn_in, names, rooted)
    except OtherTaxaError as error:
        check_time_unit(time_unit, False)
        texts, found = summary_files.partial_summary(
            error, trees, burn_in, threshold, names, rooted
        )
        for suffix, text in texts.items():
            files.write(suffix, text)
        files.finish("summarize", results.settings_of(arguments), found)
        results.show(f"{found['trees_summarized']:,} trees; `jaxphylo species` tells more of them.")
        return
    check_time_unit(time_unit, chosen["rooted"])
    summary_files.write_summary(output.out, summarized, threshold)
    found, arguments = summary_files.figures_of(summarized), arguments | chosen
    files.written += [output.out + suffix for suffix in patterns[: 3 + chosen["rooted"]]]
    files.write(
        ".html", mcmc_page(trees[0], summarized, found | {"settings": arguments}, time_unit)
    )
    files.finish("summarize", results.settings_of(arguments), found)
    results.show(verdict(found))
