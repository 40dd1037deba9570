"""The options of MrBayes' commands, with their choices, defaults and abbreviations."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from jaxphylo.io.tokens import Token, Tokens
from jaxphylo.runtime.errors import InputError, error_at, listing, shorten

WORD = re.compile(r"[^\s\[\](),;:=]+")
Table = Mapping[str, str]  # each option's choices; none, if it takes anything


def _table(anything: str, switches: str = "", **choices: str) -> Table:
    return dict.fromkeys(anything.split(), "") | dict.fromkeys(switches.split(), "yes no") | choices


_OF_RATES = "fixed uniform exponential gamma lognormal normal"
AGE_PRIORS = (
    "fixed uniform offsetexponential truncatednormal lognormal offsetlognormal gamma offsetgamma"
)
LSET = _table(
    "applyto code ngammacat nlnormcat nmixtcat nbetacat gibbsfreq aamodel",
    "covarion parsmodel usegibbs augment",
    nucmodel="4by4 doublet codon protein",
    nst="1 2 6 mixed",
    ploidy="haploid diploid zlinked",
    rates="equal gamma lnorm propinv invgamma adgamma kmixture",
    omegavar="equal ny98 m3 m10",
    coding="all variable informative nosingletons noabsencesites nopresencesites "
    "nosingletonabsence nosingletonpresence",
)
PRSET = _table(
    "applyto aarevmatpr omegapr ny98omega1pr ny98omega3pr m3omegapr m10betapr m10gammapr "
    "codoncatfreqs ratecorrpr covswitchpr sampleprob growthpr brownscalepr cppratepr cppmultdevpr "
    "mixedvarpr popvarpr generatepr",
    **dict.fromkeys(("shapepr", "speciationpr", "popsizepr", "clockratepr"), _OF_RATES),
    **dict.fromkeys((f"{c}varpr" for c in ("tk02", "igr", "bm", "ibr", "wn", "iln")), _OF_RATES),
    **dict.fromkeys(("revmatpr", "statefreqpr"), "dirichlet fixed"),
    **dict.fromkeys(("tratiopr", "extinctionpr", "fossilizationpr"), "beta fixed"),
    revratepr="symdir",
    aamodelpr="fixed mixed",
    pinvarpr="uniform fixed",
    symdirihyperpr="uniform exponential fixed",
    topologypr="uniform constraints fixed speciestree",
    brlenspr="unconstrained clock fixed",
    treeagepr=AGE_PRIORS,
    samplestrat="random diversity cluster fossiltip",
    nodeagepr="unconstrained calibrated",
    clockvarpr="strict cpp tk02 igr mixed bm ibr wn iln",
    ratepr="fixed variable dirichlet",
)
_SECOND_WORDS = {
    "unconstrained": "uniform exponential gammadir invgamdir twoexp",
    "clock": "uniform birthdeath coalescence speciestreecoalescence fossilization fixed",
}
LINK = _table(
    "tratio revmat omega statefreq shape pinvar correlation ratemultiplier switchrates topology "
    "brlens speciationrate extinctionrate fossilizationrate popsize aamodel growthrate cpprate "
    "cppmultdev cppevents mixedvar mixedbrchrates "
    + " ".join(f"{c}var {c}branchrates" for c in ("tk02", "igr", "bm", "ibr", "wn", "iln"))
)
MCMC = _table(
    "ngen nruns nchains temp reweight swapfreq nswaps samplefreq printfreq printmax diagnfreq "
    "diagnstat minpartfreq burnin burninfrac stopval checkfreq filename startparams starttree "
    "startingtree nperts tunefreq seed swapseed runidseed",
    "printall mcmcdiagn allchains allcomps relburnin stoprule savetrees savebrlens checkpoint data "
    "ordertaxa append autotune swapadjacent redirect",
)
SUMT = _table(
    "burnin burninfrac nruns ntrees filename minpartfreq conformat outputname minbrparamfreq "
    "displaygeq",
    "relburnin calctreeprobs showtreeprobs hpd savebrparams ordertaxa table summary consensus",
    contype="halfcompat allcompat",
)
SET = _table(
    "seed swapseed runidseed dir partition speciespartition precision npthreads beagleresource "
    "beagledevice beagleprecision beaglescaling beaglethreadcount beaglefreq",
    "autoclose nowarnings autoreplace autooverwrite quitonerror scientific usebeagle beaglesse "
    "beaglethreads beaglefloattips beagleopenmp",
)
_DEFAULTS = """
nucmodel=4by4 nst=1 ploidy=diploid rates=equal ngammacat=4 coding=variable covarion=no parsmodel=no
tratiopr=beta(1,1) revmatpr=dirichlet(1) statefreqpr=dirichlet(1) aamodelpr=fixed(poisson)
shapepr=exp(1) pinvarpr=uniform(0,1) symdirihyperpr=fixed(infinity) ratepr=fixed
topologypr=uniform brlenspr=unconstrained:gammadir(1,0.1,1,1) treeagepr=gamma(1,1)
speciationpr=exp(10) extinctionpr=beta(1,1) fossilizationpr=beta(1,1) samplestrat=random
sampleprob=1 popsizepr=gamma(1,10) growthpr=fixed(0) nodeagepr=unconstrained clockratepr=fixed(1)
clockvarpr=strict tk02varpr=exp(1) bmvarpr=exp(1) igrvarpr=exp(10) ibrvarpr=exp(10)
wnvarpr=exp(10) ilnvarpr=exp(1) generatepr=fixed
ngen=1000000 nruns=2 nchains=4 data=yes append=no relburnin=yes burnin=0 burninfrac=0.25
contype=halfcompat nlnormcat=4 nbetacat=5 revratepr=symdir(1);
"""


class Value(NamedTuple):
    """What follows an option's '=', such as `unconstrained:exp(10)`, with its words in full."""

    option: str
    name: str
    detail: str  # after a colon
    arguments: tuple[str, ...]
    source: str
    line: int

    @property
    def text(self) -> str:
        arguments = f"({','.join(self.arguments)})" * bool(self.arguments)
        return self.name + f":{self.detail}" * bool(self.detail) + arguments

    def error(self, cause: object) -> InputError:
        return error_at(self.source, self.line, f"{self.option}={self.text}: {cause}")

    def checked(self, read: Callable[[str], Any]) -> Any:
        try:
            return read(self.text)
        except InputError as error:
            raise self.error(error) from None

    def numbers(self, *counts: int) -> tuple[float, ...]:
        """Return the arguments, of which there must be one of `counts`; or the value itself."""
        try:
            numbers = tuple(map(float, self.arguments or (self.name,)))
        except ValueError:
            numbers = ()
        if len(numbers) not in counts or not all(0 <= number < math.inf for number in numbers):
            wanted = " or ".join(map(str, dict.fromkeys(counts)))
            raise self.error(f"it takes {wanted} number{'s' * (max(counts) > 1)}, none negative")
        return numbers

    def positive(self, *counts: int) -> tuple[float, ...]:
        if not all(numbers := self.numbers(*counts)):
            raise self.error("its numbers must be above 0")
        return numbers

    def whole(self, least: int = 1) -> int:
        if (number := self.numbers(1)[0]) % 1 or number < least:
            raise self.error(f"it takes a whole number of {least} or more")
        return int(number)


def in_full(word: str, known: Iterable[str]) -> str:
    """MrBayes takes any start of a word that no other has."""
    word, known = word.lower(), list(known)
    fitting = [word] if word in known else [name for name in known if name.startswith(word)]
    if len(fitting) > 1:
        raise InputError(f"{shorten(word)} could be {listing(fitting)}")
    if not fitting:
        raise InputError(f"{shorten(word)} is not one of {listing(sorted(known), 12)}")
    return fitting[0]


def assignments(tokens: Tokens) -> Iterator[tuple[Token, list[Token]]]:
    """Yield each `KEY = ...` of a command."""
    words = list(tokens.until_semicolon(WORD))
    keys = [i - 1 for i, word in enumerate(words) if word.means("=")]
    if words and keys[:1] != [0]:
        raise tokens.error(f"expected OPTION=VALUE, not {shorten(words[0].text)}", words[0].start)
    for key, end in zip(keys, [*keys[1:], len(words)], strict=False):
        if end <= key + 2:
            raise tokens.error(f"{shorten(words[key].text)} has no value", words[key].start)
        yield words[key], words[key + 2 : end]


def value_of(option: str, choices: str, words: list[Token], tokens: Tokens) -> Value:
    texts, detail = [word.text for word in words], ""
    place = tokens.source, tokens.line(words[0].start)
    if option in ("filename", "outputname", "dir"):
        return Value(option, "".join(texts), "", (), *place)
    name = "" if words[0].means("(") else texts.pop(0)
    try:
        name = in_full(name, choices.split()) if choices else name
        if option == "brlenspr" and name in _SECOND_WORDS:
            if texts[:1] != [":"] or len(texts) < 2:
                raise InputError(f"{name} needs a colon, and one of {_SECOND_WORDS[name]}")
            detail, texts = in_full(texts[1], _SECOND_WORDS[name].split()), texts[2:]
        if option != "samplestrat" and texts:
            if texts[0] != "(" or texts[-1] != ")":
                raise InputError(f"cannot read {shorten(' '.join(texts))}; is a ';' missing?")
            texts = [text for text in texts[1:-1] if text != ","]
    except InputError as error:
        raise error_at(*place, f"{option}: {error}") from None
    return Value(option, name, detail, tuple(texts), *place)


def read_options(tokens: Tokens, table: Table) -> list[Value]:
    values = []
    for key, words in assignments(tokens):
        try:
            option = in_full(key.text, table)
        except InputError as error:
            raise tokens.error(f"the option {error}", key.start) from None
        values.append(value_of(option, table[option], words, tokens))
    return values


DEFAULTS = {
    value.option: value
    for value in read_options(Tokens(_DEFAULTS, "the defaults"), {**LSET, **PRSET, **MCMC, **SUMT})
}
