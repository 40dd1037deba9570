"""Which proposals a time tree's sweep makes, and where: the rows of a table that burn-in tunes."""

import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxphylo.dating import clocks
from jaxphylo.dating.time_prior import TimeTreeSettings
from jaxphylo.runtime.arrays import AnyArray

# In the order of the native kernel's. From "exchange" on they change the topology, and from
# "slide" on they may make or unmake an ancestor.
KINDS = (
    *("age", "stretch", "value", "spread", "sizes", "ridge", "rate", "fresh_rate", "shift"),
    *("exchange", "level", "slide", "near", "guided", "learned"),
)
# Where a proposal is made: at the cursor, after its next step, at any node, a few nodes below the
# root, or at or above a rogue.
STAY, STEP_ON, ANYWHERE, NEAR_ROOT, AT_ROGUE = range(5)
REGRAFT_NAMES = ("exchange", "level", "near", "far", "guided", "closely_guided")
_NEAR_ROOT = 0.04  # the share of the proposals that go there, where the ages are least certain


class Entry(NamedTuple):
    """A proposal, and how often a visit to a node makes it."""

    name: str
    kind: str
    often: float
    index_: int = 0  # of a value, a clock or a variant
    holds_rates: bool = False


class Table(NamedTuple):
    """A row has a kind, a counter, an index, whether it holds the rates, and where it is made."""

    rows: Int[AnyArray, "proposals 5"]


class RandomTable(NamedTuple):
    """Like a `Table`, but burn-in leaves it alone, and its rows are taken at random."""

    rows: Int[AnyArray, "proposals 5"]


def _local_entries(settings: TimeTreeSettings, is_fixed: bool) -> list[Entry]:
    is_independent = settings.clock in clocks.INDEPENDENT
    entries = [Entry("fresh_age", "age", 0.7, 1), Entry("age", "age", 0.7)]
    if is_independent:
        entries.append(Entry("age_with_lengths", "age", 0.1, holds_rates=True))
    for clock in range(1, 1 + settings.relaxed_clocks):
        shares = {"rate": 0.3, "fresh_rate": 0.2, "shift": 0.1 * is_independent}
        entries += [Entry(n, n, x / settings.clocks**0.5, clock) for n, x in shares.items() if x]
    entries += [Entry("slide", "slide", 0.5)] * settings.has_ancestors
    if not is_fixed:
        entries += [Entry("exchange", "exchange", 0.5), Entry("level", "level", 0.1)]
        entries += [Entry("near", "near", 2.5)]
        # These come together, and so share one pass of parsimony.
        entries += [Entry(REGRAFT_NAMES[3 + i], "guided", 0.5, i) for i in (0, 1, 1, 1, 2)]
    entries.append(Entry("stretch_clade", "stretch", 0.06))
    return entries + entries[: 2 * is_independent]


def _global_entries(settings: TimeTreeSettings, nodes: int) -> list[Entry]:
    """Each of these passes over the whole tree, so a tour of any size makes about as many."""
    is_independent, has_rate = settings.clock in clocks.INDEPENDENT, 0 in settings.free
    cheap, costly = min(5 / nodes, 0.5), min((4 if is_independent else 3) / nodes, 0.25)
    sizes = settings.places("population").tolist() if settings.tree_prior == "skygrid" else []
    values = [i for i in settings.free if i and i not in sizes]
    entries = [Entry(settings.names[i], "value", cheap, i) for i in values]
    for number, places in enumerate(settings.epochs * (settings.tree_prior == "fossilized")):
        if set(places) <= set(values):
            entries.append(Entry("births_and_finds", "ridge", cheap, 2 * number))
            entries.append(Entry("deaths", "ridge", cheap, 2 * number + 1))
    if sizes:
        entries += [Entry("popsizes", "sizes", cheap)] * len(sizes)
    if sizes and len(settings.names) - 1 in values:
        entries.append(Entry("precision_with_popsizes", "sizes", cheap, values[-1]))
    scalings = [Entry("clockrate", "value", 1)] * has_rate + [Entry("stretch", "stretch", 1, 1)]
    scalings += [Entry("stretch_and_rate", "stretch", 1, 2)] * has_rate
    often = cheap / 2 if is_independent else costly
    entries += [own._replace(often=often) for own in scalings]
    if is_independent:
        name = f"{scalings[0].name}_with_lengths"
        scaling = scalings[0]._replace(name=name, often=costly, holds_rates=True)
        entries.append(scaling)
        if settings.clock == "igr" and {*range(1 + settings.clocks)} <= {*settings.free}:
            entries.append(scaling._replace(name="clockrate_with_variance", kind="spread"))
    variances = (i for i in values if i <= settings.relaxed_clocks)
    return entries + [
        Entry(f"{settings.names[i]}_with_rates", "spread", costly, i) for i in variances
    ]


def _top_entries(settings: TimeTreeSettings) -> list[Entry]:
    return [
        Entry("age_near_root", "age", 1),
        *[Entry("stretch_top", "stretch", 0.15, 3)] * settings.has_fossils,
    ]


def _aimed_entries(local: list[Entry]) -> list[Entry]:
    """At a rogue, most of the proposals are regrafts."""
    is_free = any(own.kind == "near" for own in local)
    return [*local, *[Entry("rogue_spr", "learned", 8)] * is_free]


class Schedule(NamedTuple):
    """All that a sweep may propose. With `is_fixed`, it keeps the rooted topology."""

    settings: TimeTreeSettings
    tips: int
    is_fixed: bool = False

    @property
    def entries(self) -> tuple[list[Entry], list[Entry]]:
        """Those at one node, and those of the whole tree."""
        nodes = 2 * self.tips - 1
        return _local_entries(self.settings, self.is_fixed), _global_entries(self.settings, nodes)

    @property
    def names(self) -> list[str]:
        local, whole = self.entries
        return list(
            dict.fromkeys(
                own.name for own in (*_aimed_entries(local), *whole, *_top_entries(self.settings))
            )
        )

    @property
    def tour(self) -> int:
        """The proposals that an untuned visit to every node makes."""
        return round((2 * self.tips - 1) * sum(own.often for own in itertools.chain(*self.entries)))

    def _rows(self, entries: list[Entry], places: Iterator[tuple[int, int]]) -> Iterator[tuple]:
        """`places` give where each visit's first proposal is made, and where the others are."""
        counters = {name: number for number, name in enumerate(self.names)}
        dues = [KINDS.index(own.kind) * 0.618 % 1 for own in entries]  # so that kinds take turns
        for first, later in places:
            for i, own in enumerate(entries):
                dues[i] += own.often
                while dues[i] >= 1:
                    dues[i] -= 1
                    index = later - AT_ROGUE if own.kind == "learned" else own.index_
                    yield KINDS.index(own.kind), counters[own.name], index, own.holds_rates, first
                    first = later

    def at_random(self, count: int) -> RandomTable:
        """Return so many rows, each of which is made at any node."""
        rows = self._rows([*itertools.chain(*self.entries)], itertools.repeat((ANYWHERE, ANYWHERE)))
        return RandomTable(np.array(list(itertools.islice(rows, count)), np.int32))

    def table(
        self,
        count: int,
        factors: Mapping[str, float] | None = None,
        shares: Float[np.ndarray, "rogues"] | None = None,
    ) -> Table:
        """Return so many rows. `factors` multiply how often the proposals of a name are made.

        `shares` are the running sum of the rows' shares that go to each rogue.
        """
        if not factors and shares is None:
            return _untuned(self, count)

        local, whole = self.entries
        aimed, touring = (
            [own._replace(often=own.often * (factors or {}).get(own.name, 1)) for own in entries]
            for entries in (_aimed_entries(local), [*local, *whole])
        )
        rows = list[tuple]()
        if shares is not None:
            visits = shares * count / sum(own.often for own in aimed)
            places = (AT_ROGUE + np.searchsorted(visits, np.arange(0.5, visits[-1]))).tolist()
            rows += itertools.islice(self._rows(aimed, zip(places, places, strict=True)), count)
        at_top = self._rows(_top_entries(self.settings), itertools.repeat((NEAR_ROOT, NEAR_ROOT)))
        rows += itertools.islice(at_top, int(_NEAR_ROOT * (count - len(rows))))
        rows += itertools.islice(
            self._rows(touring, itertools.repeat((STEP_ON, STAY))), count - len(rows)
        )
        return Table(np.array(rows, np.int32))


@functools.cache
def _untuned(schedule: Schedule, count: int) -> Table:
    return schedule.table(count, {"age": 1})
