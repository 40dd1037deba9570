"""Models, priors and datings as sentences that can go into a paper."""

import re
from collections import defaultdict
from collections.abc import Sequence

from jaxphylo.models.terms import named_spellings, split_outside_braces, without_files
from jaxphylo.runtime.types import Json

_MOST_NAMED = 8
_SOURCES = {
    "JC|JC69": "Jukes & Cantor 1969",
    "F81": "Felsenstein 1981",
    "K80|K2P": "Kimura 1980",
    "HKY(85)?": "Hasegawa et al. 1985",
    "TN(93)?|TRN": "Tamura & Nei 1993",
    "GTR": "Tavaré 1986",
    "LG": "Le & Gascuel 2008",
    "LG4[MX]": "Le et al. 2012",
    "WAG": "Whelan & Goldman 2001",
    "JTT": "Jones et al. 1992",
    r"Q\..*": "Minh et al. 2021",
    "C[1-6]0": "Le et al. 2008",
    "GY": "Goldman & Yang 1994",
    "MGK?": "Muse & Gaut 1994",
}
_BASES = {
    "MK": "the Mk model (Lewis 2001)",
    "ORDERED": "the Mk model with ordered states (Lewis 2001)",
    "MIXED": "an average over all submodels of GTR (Huelsenbeck et al. 2004)",
}
# Each with the number that follows its letters, and that number's default.
_TERMS = {
    "F": ("empirical frequencies", ""),
    "FO": ("estimated frequencies", ""),
    "FQ": ("equal frequencies", ""),
    "FDIR": ("frequencies that varied among characters by a symmetric Dirichlet distribution", ""),
    "I": ("a proportion of invariable sites", ""),
    "G": ("gamma-distributed rates in {} categories (Yang 1994)", "4"),
    "LN": ("lognormally distributed rates in {} categories", "4"),
    "R": ("{} free categories of rates (Yang 1995)", "4"),
    "C": ("a mixture of {} profiles (Le et al. 2008)", ""),
    "UDM": ("a mixture of {} profiles (Schrempf et al. 2020)", ""),
    "ASC": ("a correction for coding only variable characters", ""),
    "ASC_INF": ("a correction for coding only parsimony-informative characters", ""),
    "CODON": ("genetic code {}", "1"),
    "SSF": ("posterior mean frequencies for each site (PMSF; Wang et al. 2018)", ""),
    "MWOPT": ("estimated weights", ""),
    **dict.fromkeys(("ED", "EDO", "EDN", "EDON"), ("embedded dependency (Tarasov 2023)", "")),
}
_OF_RATES = {
    "exponential": "exponential with rate {}",
    "gamma": "gamma with shape {} and rate {}",
    "lognormal": "lognormal with log mean {} and log standard deviation {}",
    "normal": "normal with mean {} and standard deviation {}",
    "beta": "beta with shapes {} and {}",
    "uniform": "uniform from {} to {}",
    "fixed": "fixed at {}",
}
_OF_AGES = _OF_RATES | {
    "offsetexponential": "offset exponential with minimum {} and mean {}",
    **{n: n + " with mean {} and standard deviation {}" for n in ("gamma", "lognormal")},
    **{
        name.replace(" ", ""): name + " with minimum {}, mean {} and standard deviation {}"
        for name in ("offset lognormal", "offset gamma", "truncated normal")
    },
}
_CLOCKS = {
    "strict": "a strict clock",
    "igr": "the independent gamma rates (white noise) relaxed clock (Lepage et al. 2007)",
    "gamma": "an uncorrelated gamma relaxed clock",
    "iln": "an uncorrelated lognormal relaxed clock (Drummond et al. 2006)",
    **dict.fromkeys(
        ("tk02", "brownian"), "an autocorrelated lognormal relaxed clock (Thorne & Kishino 2002)"
    ),
}
_TREE_PRIORS = {
    "uniform": "a uniform prior on time trees (Ronquist et al. 2012)",
    "birth-death": "a birth-death prior (Yang & Rannala 1997)",
    "fossilized": "the fossilized birth-death prior (Stadler 2010; Heath et al. 2014)",
    "coalescent": "a coalescent prior with a constant population (Kingman 1982)",
    "exponential": "a coalescent prior with exponential growth (Kingman 1982)",
    "skygrid": "the skygrid coalescent prior (Gill et al. 2013)",
    "custom": "a custom prior on time trees",
}
_PARAMETERS = {
    "root_age": "the age of the root",
    "clockrate": "the clock rate",
    r"\w+var": "the variance of the relaxed clock",
    "net_speciation": "net diversification",
    "relative_extinction": "turnover",
    "relative_fossilization": "the proportion of fossils sampled",
    "popsize": "the population size",
    "growth": "the growth rate",
    r"\w*precision": "the precision of the skygrid",
    "origin": "the time of origin",
}


def joined(items: Sequence[str], mark: str = ",") -> str:
    last = f"{mark} and " if mark != "," else " and "
    return last.join(filter(None, [f"{mark} ".join(items[:-1]), *items[-1:]]))


def counted(count: float, singular: str) -> str:
    return f"one {singular}" if count == 1 else f"{count:,} {singular}s"


def _held(term: str) -> tuple[str, str]:
    name, _, values = term.partition("{")
    return name, f" fixed at {values[:-1].replace(',', ', ')}" * bool(values)


def _one_model(spelling: str) -> str:
    rest, files = without_files(re.sub(r"(?i)\+SSF(?!\{)", "+SSF{.}", spelling))
    first, *terms = split_outside_braces(rest + "+SSF" * ("SSF" in files), "+")
    name, held = (first, "") if first.upper().startswith("MIX{") else _held(first)
    source = next(
        (f" ({s})" for known, s in _SOURCES.items() if re.fullmatch(known, name, re.I)), ""
    )
    phrases = [f"its rates{held}"] * bool(held)
    for term in terms:
        letters, held = _held(term[1:].upper())
        found = re.fullmatch(r"([A-Z_]+)(\d*)", letters)
        if not found or found[1] not in _TERMS or (found[1] == "F" and found[2]):
            phrases.append(f"the term {term}")
            continue
        phrase, default = _TERMS[found[1]]
        phrase = phrase.format(int(found[2] or default or 0))
        if held:
            phrase = f"frequencies{held}" if letters == "F" else f"{phrase} ({held.strip()})"
        phrases.append(phrase.replace(") (", "; "))
    base = _BASES.get(name.upper(), f"the {name} model{source}")
    return base + f" with {joined(phrases)}" * bool(phrases)


def model(spelling: str, lengths: str | None = None) -> str:
    """Return sentences on a model, whose parts share their `lengths` in this way."""
    parts = defaultdict(list)
    for name, own in named_spellings(spelling):
        parts[own].append(name)
    if (count := sum(map(len, parts.values()))) == 1:
        return f"Characters evolved under {_one_model(next(iter(parts)))}."
    sharing = {
        "linked": "which shared their branch lengths",
        "unlinked": "each with its own branch lengths",
    }.get(lengths or "", "whose branch lengths were proportional")
    sentences = [f"The data were divided into {count} parts, {sharing}."]
    if len(parts) > _MOST_NAMED:
        return f"{sentences[0]} They had {len(parts)} different substitution models."
    for own, names in parts.items():
        who = (
            f"{len(names)} parts"
            if len(names) > _MOST_NAMED
            else f"Part{'s' * (len(names) > 1)} {joined(names)}"
        )
        sentences.append(
            f"{'Each part' if len(parts) == 1 else who} evolved under {_one_model(own)}."
        )
    return " ".join(sentences)


def distribution(spelling: str, of_ages: bool = False) -> str:
    family, *values = filter(None, re.split("[(:,)]", spelling))
    phrases = _OF_AGES if of_ages else _OF_RATES
    phrase = phrases.get("exponential" if family == "exp" else family, "of our own choice")
    return phrase.format(*(f"{float(value):.6g}" for value in values))


def branch_prior(spelling: str) -> str:
    if not spelling.startswith("gammadir"):
        return f"The prior on each branch length was {distribution(spelling)}."
    total = distribution(spelling.replace("gammadir", "gamma"))
    return (
        f"The prior on the tree length was {total}, with a flat Dirichlet on the branches' "
        "proportions (Rannala et al. 2012)."
    )


def hierarchy(text: str) -> str:
    """Return a sentence on a hierarchy, which is spelled as --hierarchy takes it."""
    entries = [entry.strip().partition(":") for entry in text.split(";")]
    if len(entries) > _MOST_NAMED:
        return f"Of the characters, {len(entries)} controlled whether others were applicable."
    phrases = [
        f"character {controller.partition('=')[0]} controlled {joined(dependents.split())}"
        for controller, _, dependents in entries
    ]
    return f"In the hierarchy of characters, {joined(phrases, ';')}."


def _tree_prior_options(options: Json) -> list[str]:
    sentences, shifts = [], sorted({age for own in options.get("shifts", ()) for age in own})
    if "ancestors" in options:
        sentences.append(
            f"Fossils were {'' if options['ancestors'] else 'not '}allowed to be sampled ancestors."
        )
    if "sampled" in options:
        how = "to maximize diversity (Zhang et al. 2016)" if options["diversified"] else "at random"
        share = f"{100 * options['sampled']:.6g}%"
        sentences.append(
            f"Of the living species, {share} were taken to be sampled, {how}."
            if options["sampled"]
            else "No living species was sampled."
        )
    if shifts:
        sentences.append(
            f"The rates could shift at an age of {joined([f'{age:g}' for age in shifts])}."
        )
    if "grid_points" in options:
        points = counted(options["grid_points"], "evenly spaced point")
        sentences.append(
            f"The population could change at {points}, back to age {options['grid_end']:.4g}."
        )
    return sentences


def dating(description: Json) -> str:
    """Return sentences on a dating, from its description in P.json."""
    clock, prior = _CLOCKS[description["clock"]], _TREE_PRIORS[description["tree_prior"]]
    sentences = [f"The trees were dated under {clock} and {prior}."]
    if (clocks := sum("var{" in name for name in description["priors"])) > 1:
        sentences.append(f"The parts followed {clocks} independent clocks.")
    sentences += _tree_prior_options(description["options"])
    if dates := list(description["tip_dates"].values()):
        free = sum(not age.startswith("fixed") for age in dates)
        uncertain = f", and for {'all' if free == len(dates) else free} of them the age had a prior"
        sentences.append(f"We dated {counted(len(dates), 'tip')}{uncertain * bool(free)}.")
    for clade in (clades := description["clades"])[:_MOST_NAMED]:
        names, age = clade["taxa"], clade["age"]
        whose = joined(names if len(names) < 4 else [*names[:2], f"{len(names) - 2} other taxa"])
        calibrated = f", with an age that was {distribution(age, True)}" * (
            "(" in age and "inf" not in age
        )
        sentences.append(
            f"The clade of {whose} was {age if age == 'forbidden' else 'enforced'}{calibrated}."
        )
    if len(clades) > _MOST_NAMED:
        sentences.append(
            f"We also constrained {counted(len(clades) - _MOST_NAMED, 'further clade')}."
        )
    phrases = []
    for name, spelling in description["priors"].items():
        stem = re.sub(r"(_\d+|\{.*\})$", "", name)
        words = next((w for known, w in _PARAMETERS.items() if re.fullmatch(known, stem)), stem)
        if "(" in spelling and "inf" not in spelling:
            phrases.append(f"{distribution(spelling, stem in ('root_age', 'origin'))} for {words}")
    return " ".join([*sentences, f"The priors were {joined(list(dict.fromkeys(phrases)), ';')}."])
