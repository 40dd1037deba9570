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

# In the order of the native kernel's. The last five change the topology; the last three may make
# or unmake an ancestor.
KINDS = (
    *("age", "stretch", "value", "spread", "sizes", "rate", "fresh_rate", "shift"),
    *("exchange", "level", "slide", "near", "guided"),
)
# Where a proposal is made: at the cursor, after its next step, at any node, or above a tip.
STAY, STEP_ON, ANYWHERE, AT_TIP = range(4)
REGRAFT_NAMES = ("exchange", "level", "near", "far", "guided", "closely_guided")


class Entry(NamedTuple):
    """A proposal, and how often a visit to a node makes it."""

    name: str
    kind: str
    often: float
    index_: int = 0  # of a value, a clock or a variant
    holds_rates: bool = False
    is_scored: bool = True  # whether it needs the likelihood


class Table(NamedTuple):
    """A row has a kind, a counter, an index, whether it holds the rates, and where it is made."""

    rows: Int[AnyArray, "proposals 5"]


def _local_entries(settings: TimeTreeSettings, is_fixed: bool) -> list[Entry]:
    is_independent = settings.clock in clocks.INDEPENDENT
    entries = [Entry("age", "age", 1, is_scored=not is_independent)]
    if is_independent:
        entries.append(Entry("age_with_lengths", "age", 0.3, holds_rates=True))
    for clock in range(1, 1 + settings.relaxed_clocks):
        shares = {"rate": 0.5, "fresh_rate": 0.3, "shift": 0.3 * is_independent}
        entries += [Entry(n, n, x / settings.clocks**0.5, clock) for n, x in shares.items() if x]
    entries += [Entry("slide", "slide", 0.5)] * settings.has_ancestors
    if not is_fixed:
        entries += [Entry("exchange", "exchange", 0.5), Entry("level", "level", 0.1)]
        entries += [Entry("near", "near", 1), Entry("near", "near", 1)]
        entries += [Entry(name, "guided", 0.25, i) for i, name in enumerate(REGRAFT_NAMES[3:])]
    entries.append(Entry("stretch_clade", "stretch", 0.1, is_scored=not is_independent))
    return entries + entries[:is_independent]


def _global_entries(settings: TimeTreeSettings, nodes: int) -> list[Entry]:
    """Each of these passes over the whole tree, so a tour of any size makes about as many."""
    is_independent, has_rate = settings.clock in clocks.INDEPENDENT, 0 in settings.free
    cheap, costly = min(8 / nodes, 0.5), min(2 / nodes, 0.25)
    sizes = settings.places("population").tolist() if settings.tree_prior == "skygrid" else []
    values = [i for i in settings.free if i and i not in sizes]
    entries = [Entry(settings.names[i], "value", cheap, i, is_scored=False) for i in values]
    if sizes:
        entries += [Entry("popsizes", "sizes", cheap, is_scored=False)] * len(sizes)
    if sizes and len(settings.names) - 1 in values:
        entries.append(Entry("precision_with_popsizes", "sizes", cheap, values[-1], False, False))
    scalings = [Entry("clockrate", "value", 1)] * has_rate + [Entry("stretch", "stretch", 1, 1)]
    scalings += [Entry("stretch_and_rate", "stretch", 1, 2)] * has_rate
    often = cheap / 2 if is_independent else costly
    entries += [own._replace(often=often, is_scored=not is_independent) for own in scalings]
    if is_independent:
        name = f"{scalings[0].name}_with_lengths"
        entries.append(scalings[0]._replace(name=name, often=costly, holds_rates=True))
    variances = (i for i in values if i <= settings.relaxed_clocks)
    return entries + [
        Entry(f"{settings.names[i]}_with_rates", "spread", costly, i) for i in variances
    ]


def _aimed_entries(local: list[Entry]) -> list[Entry]:
    """Above a wandering tip, most of the proposals are regrafts."""
    near = [own._replace(name="aimed") for own in local if own.kind == "near"]
    return [*local, *near, *near]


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
        return list(dict.fromkeys(own.name for own in (*_aimed_entries(local), *whole)))

    @property
    def tour(self) -> int:
        """The proposals that an untuned visit to every node makes."""
        return round((2 * self.tips - 1) * sum(own.often for own in itertools.chain(*self.entries)))

    def _rows(self, entries: list[Entry], places: Iterator[tuple[int, int]]) -> Iterator[tuple]:
        """`places` give where each visit's first proposal is made, and where the others are."""
        counters = {name: number for number, name in enumerate(self.names)}
        dues = (np.arange(len(entries)) * 0.618 % 1).tolist()  # so that they do not come together
        for first, later in places:
            for i, own in enumerate(entries):
                dues[i] += own.often
                if dues[i] >= 1:
                    dues[i] -= 1
                    yield KINDS.index(own.kind), counters[own.name], *own[3:5], first
                    first = later

    def table(
        self,
        count: int,
        factors: Mapping[str, float] | None = None,
        wanderers: Float[np.ndarray, "tips"] | None = None,
    ) -> Table:
        """Return so many rows. `factors` multiply how often the proposals of a name are made.

        `wanderers` are the shares of the rows that go to each tip, in place of the tour.
        """
        if not factors and wanderers is None:
            return _untuned(self, count)
        local, whole = (
            [own._replace(often=own.often * (factors or {}).get(own.name, 1)) for own in entries]
            for entries in self.entries
        )
        aimed, rows = _aimed_entries(local), list[tuple]()
        if wanderers is not None and wanderers.any():
            visits = np.cumsum(wanderers) * count / sum(own.often for own in aimed)
            tips = AT_TIP + np.searchsorted(visits, np.arange(0.5, visits[-1]))
            rows += self._rows(aimed, zip(tips.tolist(), tips.tolist(), strict=True))
        touring = self._rows([*local, *whole], itertools.repeat((STEP_ON, STAY)))
        rows += itertools.islice(touring, count - len(rows))
        return Table(np.array(rows, np.int32))


@functools.cache
def _untuned(schedule: Schedule, count: int) -> Table:
    return schedule.table(count, {"age": 1})
