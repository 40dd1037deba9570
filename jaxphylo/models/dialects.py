"""Models as IQ-TREE 3, RAxML, RAxML-NG, ModelTest-NG and PartitionFinder spell them."""

import re

from jaxphylo.characters.alphabets import PROTEIN
from jaxphylo.models import codon
from jaxphylo.models.substitutions import ALIASES, DNA_FAMILIES, SUBSTITUTIONS
from jaxphylo.runtime.errors import InputError, warn

AUTO = "auto"
_OURS = {name.upper(): name for name in (*SUBSTITUTIONS, *codon.NAMES) if name != "custom"}
_OURS |= {alias: _OURS[name.upper()] for alias, name in ALIASES.items()}
_PAIRS = {name: pairs for names, pairs in DNA_FAMILIES.items() for name in names}
_PROTEINS = [name for name, own in SUBSTITUTIONS.items() if own.datatype == PROTEIN]
# A suffix of "ef" or "uf" asks for equal or unequal frequencies.
_THEIRS = {
    alias + suffix: twin
    for alias, name in _OURS.items()
    for names in DNA_FAMILIES
    if name in names
    for suffix, twin in zip(("EF", "UF"), names, strict=True)
}
_THEIRS |= {"TRNE": "TNe", "TN93E": "TNe", "JTT-DCMUT": "JTTDCMut", "JONES": "JTT", "JC2": "MK"}
_THEIRS |= {"MTREV24": "mtREV", "BLOSUM": "Blosum62", "HIV-B": "HIVb", "HIV-W": "HIVw"}
_THEIRS |= {
    name.upper() + letter: name + suffix
    for name in _PROTEINS
    for letter, suffix in (("F", "+F"), ("X", "+FO"))
}
_CHOICES = re.compile(r"(?i)(AUTO[FX]?|MFP?|TEST(NEW)?(ONLY)?)(\+MERGE)?")
# Mixtures, and models that we lack. None is the name of a part.
_OTHERS = re.compile(
    r"(?i)MIX|UDM\d+(LCLR)?|C[1-6]0|LG4[MX]?|EX[23]|EHO|UL[23]|EX_EHO|CF4|(N?Q)\.\w+|GTR(2|20|X)|PROTGTR|UNREST|F84"
    r"|STMTREV|DEN|MG[12]K\w*|GY[012]K\w*|ECM\w*|KOSI07|SCHN05|MULTI\d+_GTR|(RY|WS|MK)?\d+\.\d+\w?"
)
_TERM = re.compile(r"([^{}]*)((?:\{[^{}]*\})*)")
_MODIFIERS = {
    "FC": "F",
    "FE": "FQ",
    "X": "FO",
    "IO": "I",
    "IU": "I",
    "ASC_LEWIS": "ASC",
    "A": "ASC",
}
_REFUSED = {
    r"G\d*A": "the medians of gamma categories; +G takes their means",
    r"IC": "a counted share of invariable sites; +I estimates it",
    r"ASC_(FELS|STAM)": "a correction from counts of constant sites; +ASC is Lewis's",
}


def is_choice(spelling: str) -> bool:
    """Whether it asks for the model to be chosen, as "auto", RAxML's AUTO and IQ-TREE's MFP do."""
    return bool(_CHOICES.fullmatch(spelling.strip())) and "+" not in spelling


def names_a_model(text: str) -> bool:
    """Whether this is a model of ours or of another program, and so no mere name."""
    name = re.split("[+*{]", text)[0].upper()
    is_known = name in _OURS or name in _THEIRS or re.fullmatch(r"MULTI\d+_MK", name)
    return bool(is_known or _OTHERS.fullmatch(name) or _CHOICES.fullmatch(name))


def _relative_rates(name: str, text: str) -> str:
    """RAxML-NG gives all six rates, or each distinct one. Ours are relative to that of G and T."""
    pairs = _PAIRS[name]
    distinct = list(dict.fromkeys(pairs))
    try:
        values = [float(value) for value in re.split("[,/]", text[1:-1])]
    except ValueError:
        return text
    is_theirs = len(values) == 6 or (len(values) == len(distinct) and "," not in text)
    if not is_theirs or len(distinct) == 6 or not min(values) > 0:
        return text
    given = list(zip(pairs if len(values) == 6 else distinct, values, strict=True))
    if len(set(given)) > len(distinct):
        raise InputError(f"{name} ties some of its six rates together, but these differ")
    rates = dict(given)
    relative = [f"{rates[rate] / rates[-1]:.10g}" for rate in range(len(distinct) - 1)]
    return "{" + ",".join(relative) + "}" if relative else ""


def _base(name: str, values: str) -> str:
    key = re.sub(r"MULTI\d+_MK", "JC2", name.upper())
    name = name if key in _OURS else _THEIRS.get(key, name)
    family = _OURS.get(name.upper(), "")
    return name + (_relative_rates(family, values) if values and family in _PAIRS else values)


def _modifier(name: str, values: str) -> str:
    """Return "" for one that says only what we do in any case."""
    key = name.upper()
    for pattern, what in _REFUSED.items():
        if re.fullmatch(pattern, key):
            raise InputError(f"+{name} asks for {what}")
    if key in ("B", "BU"):  # each part always has a rate
        if values:
            warn(f"a part's rate in braces, as in +{name}{values}, is not applied")
        return ""
    if key == "FU" or (key == "FO" and values):
        return "F" + values if values else ""
    if re.fullmatch(r"R\d+", key) and values.count("{") == 2:  # rates, and then weights
        rates, weights = (re.split("[,/]", own) for own in values[1:-1].split("}{"))
        if len(rates) == len(weights):
            values = "{" + ",".join(map(",".join, zip(weights, rates, strict=True))) + "}"
    return (key[:-1] if re.fullmatch(r"G\d*M", key) else _MODIFIERS.get(key, name)) + values


def in_our_spelling(spelling: str) -> str:
    """Return a spelling of ours as it is, and translate another program's."""
    texts = re.split(r"\+(?![^{]*\})", "".join(spelling.split()))
    terms = [found.groups() for text in texts if (found := _TERM.fullmatch(text))]
    if len(terms) < len(texts) or not all(name for name, _ in terms):
        return spelling
    try:
        ours = [_base(*terms[0]), *filter(None, (_modifier(*term) for term in terms[1:]))]
    except InputError as error:
        raise InputError(f"model {spelling!r}: {error}") from None
    if [term.partition("{")[0] for term in ours].count("I") == 2 and "I" in ours:
        ours.remove("I")  # IQ-TREE 2.2 writes +I+I+R3
    return spelling if ours == texts else "+".join(re.sub(r"^G(?!\w)", "G4", t) for t in ours)
