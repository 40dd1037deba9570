"""The options for mixtures: their files, the guide tree, and the table of sites."""

import os
from collections.abc import Iterator

import numpy as np

from jaxphylo.characters.matrix import Matrix
from jaxphylo.cli import inputs, options, results
from jaxphylo.cli.terminal import progress, say
from jaxphylo.io.spelling import table_row
from jaxphylo.likelihood import pmsf
from jaxphylo.likelihood.choose import with_options
from jaxphylo.likelihood.site_posteriors import site_posteriors
from jaxphylo.models.model import AnyModel
from jaxphylo.models.pmsf import in_place_of_classes
from jaxphylo.models.site_frequencies import read_site_frequencies, site_frequency_lines
from jaxphylo.runtime import devices
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.tree import Tree

FREQUENCIES, SITES = ".sitefreq", ".sites.tsv"


def spelled(spelling: str | None, data: Matrix | None, own: options.Mixtures) -> str | None:
    """Return --model, with what these options add to it."""
    if own.site_frequencies and getattr(own, "guide_tree", None):
        raise InputError(
            "--guide-tree makes the site frequencies, so it takes no --site-frequencies"
        )
    return with_options(spelling, data, own.model_file, own.site_frequencies, own.fit_weights)


def refuse_without_model(own: options.Mixtures) -> None:
    for name in (name for name, value in vars(own).items() if value):
        raise InputError(f"--{name.replace('_', '-')} is for likelihood, so it needs --model")


def patterns(own: options.GuidedMixtures) -> tuple[str, ...]:
    """Only a command that writes P.sitefreq claims it, since another may be reading it."""
    return (FREQUENCIES,) * bool(own.guide_tree)


def guided(
    data: Matrix,
    model: AnyModel,
    own: options.GuidedMixtures,
    reading: options.Reading,
    files: results.Results | None,
    resumes: bool = False,
) -> AnyModel:
    """Apply --guide-tree. The frequencies are read back from their file, as by a later run."""
    if own.guide_tree is None:
        return model
    pmsf.check_has_profiles(model)
    path = files.prefix + FREQUENCIES if files else None
    if files and path and resumes and os.path.exists(path):
        files.keep([FREQUENCIES])
    else:
        tree = inputs.one_tree(data, own.guide_tree, reading, "--guide-tree")
        with progress("trees") as report:

            def watch(total: float) -> bool:
                report(0, None, f"fitting the mixture on the guide tree, at {total:.2f}")
                return True

            guide = pmsf.fit_guide(tree, data, model, watch)
        say(f"on the guide tree, {model.spelling} reaches {guide.log_likelihood:.2f}")
        given = pmsf.guided_frequencies(guide.trees, data, guide.model)
        if files:
            files.write(FREQUENCIES, site_frequency_lines(given.table))
            devices.wait_for_all()
    model = in_place_of_classes(model, read_site_frequencies(path) if path else given, path)
    say(f"model: {model.spelling}, whose likelihood cannot be compared with other models'")
    return model


def site_table(tree: Tree, data: Matrix, model: AnyModel) -> Iterator[str]:
    """Spell each site's mean rate, its likeliest class, and the probability of every class."""
    found = site_posteriors(tree, data, model)
    count = found.classes.shape[1]
    names = ["class", *(f"p({number + 1})" for number in range(count))] * (count > 1)
    yield table_row(["site", "rate", *names])
    for site in np.flatnonzero(found.classes.any(axis=1)).tolist():
        own = [int(found.classes[site].argmax()) + 1, *found.classes[site].round(6).tolist()]
        yield table_row([site + 1, round(float(found.rates[site]), 6), *own * (count > 1)])
