"""The axis of a time tree: ages, calendar dates, or ages over a geological time scale."""

import dataclasses
import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

from jaxphylo.runtime.errors import InputError

UNITS = {"Ma": "millions of years", "ka": "thousands of years", "years": "years", "days": "days"}
_ONE_UNIT = {"Ma": "million years", "ka": "thousand years", "years": "year", "days": "day"}
_IN_MA = {"Ma": 1.0, "ka": 1e-3}
# The International Chronostratigraphic Chart, v2023/09 (Cohen et al. 2013, updated), in the colours
# of the Commission for the Geological Map of the World: each period with the bases of its epochs.
_PERIODS: dict[tuple[str, str, str], dict[str, float]] = {
    ("Quaternary", "Q", "#F9F97F"): {"Holocene": 0.0117, "Pleistocene": 2.58},
    ("Neogene", "N", "#FFE619"): {"Pliocene": 5.333, "Miocene": 23.03},
    ("Paleogene", "Pg", "#FD9A52"): {"Oligocene": 33.9, "Eocene": 56.0, "Paleocene": 66.0},
    ("Cretaceous", "K", "#7FC64E"): {"Late": 100.5, "Early": 145.0},
    ("Jurassic", "J", "#34B2C9"): {"Late": 161.5, "Middle": 174.7, "Early": 201.4},
    ("Triassic", "Tr", "#812B92"): {"Late": 237.0, "Middle": 247.2, "Early": 251.902},
    ("Permian", "P", "#F04028"): {"Lopingian": 259.51, "Guadalupian": 273.01, "Cisuralian": 298.9},
    ("Carboniferous", "C", "#67A599"): {"Pennsylvanian": 323.2, "Mississippian": 358.9},
    ("Devonian", "D", "#CB8C37"): {"Late": 382.7, "Middle": 393.3, "Early": 419.2},
    ("Silurian", "S", "#B3E1B6"): {
        "Pridoli": 423.0,
        "Ludlow": 427.4,
        "Wenlock": 433.4,
        "Llandovery": 443.8,
    },
    ("Ordovician", "O", "#009270"): {"Late": 458.4, "Middle": 470.0, "Early": 485.4},
    ("Cambrian", "Cm", "#7FA056"): {
        "Furongian": 497.0,
        "Miaolingian": 509.0,
        "Series 2": 521.0,
        "Terreneuvian": 538.8,
    },
    ("Ediacaran", "Ed", "#FED96A"): {"": 635.0},
    ("Cryogenian", "Cr", "#FECC5C"): {"": 720.0},
    ("Tonian", "To", "#FEBF4E"): {"": 1000.0},
    ("Mesoproterozoic", "Mp", "#FDB462"): {"": 1600.0},
    ("Paleoproterozoic", "Pp", "#F74370"): {"": 2500.0},
    ("Archean", "A", "#F0047F"): {"": 4031.0},
    ("Hadean", "H", "#AE027E"): {"": 4567.0},
}
_OLDEST_WITH_EPOCHS = 700.0  # Ma; on a longer axis they are too narrow to name
Span = tuple[float, float]


class Band(NamedTuple):
    """An epoch in row 0, or a period in the last row. The longest of its names that fits shows."""

    row: int
    young: float
    old: float
    names: tuple[str, ...]
    colour: str
    ink: str


class Axis(NamedTuple):
    title: str
    young: float
    old: float
    ticks: list[tuple[float, str]]  # each with its age
    bands: list[Band]


def _lighter(colour: str, share: float) -> str:
    parts = (int(colour[i : i + 2], 16) for i in (1, 3, 5))
    return "#" + "".join(f"{round(part + (255 - part) * share):02X}" for part in parts)


def ink_on(colour: str) -> str:
    """Return black or white, whichever reads better on a colour."""
    red, green, blue = (int(colour[i : i + 2], 16) for i in (1, 3, 5))
    return "#222222" if 0.3 * red + 0.59 * green + 0.11 * blue > 115 else "#FFFFFF"


def _bands(young: float, old: float, in_ma: float) -> list[Band]:
    bands, top, has_epochs = [], 0.0, old * in_ma < _OLDEST_WITH_EPOCHS
    for (period, symbol, colour), epochs in _PERIODS.items():
        names = (period, period[:4] + ".", symbol)
        bands.append(
            Band(int(has_epochs), top, max(epochs.values()), names, colour, ink_on(colour))
        )
        for number, (epoch, base) in enumerate(epochs.items()):
            tint, short = _lighter(colour, 0.7 - 0.12 * number), epoch[:4] + "." * (len(epoch) > 4)
            bands += [
                Band(0, top, base, (epoch, short, epoch[:2]), tint, ink_on(tint))
            ] * has_epochs
            top = base
    scaled = (
        b._replace(young=max(b.young / in_ma, young), old=min(b.old / in_ma, old)) for b in bands
    )
    return [band for band in scaled if band.young < band.old]


def round_numbers(low: float, high: float) -> list[float]:
    """Return about four to nine evenly spaced, round numbers within a range."""
    unit = 10.0 ** math.floor(math.log10((high - low) / 4))
    step = next(unit * factor for factor in (1, 2, 5, 10) if (high - low) / unit / factor <= 9)
    return [
        step * i for i in range(math.ceil(low / step - 1e-6), math.floor(high / step + 1e-6) + 1)
    ]


def age_title(unit: str | None) -> str:
    return f"Age ({UNITS[unit] if unit else 'in the unit of the dates'})"


def check_unit(unit: str | None) -> None:
    if unit is not None and unit not in UNITS:
        raise InputError(f"the unit of time is one of {', '.join(UNITS)}, not {unit!r}")


@dataclasses.dataclass(frozen=True)
class Times:
    """What a time tree shows besides its branches. Each mapping is by node, and in ages."""

    root_age: float
    intervals: Mapping[int, Span] = dataclasses.field(default_factory=dict)
    ranges: Mapping[int, Span] = dataclasses.field(default_factory=dict)  # as tips were dated
    ancestors: Collection[int] = ()
    unit: str | None = None
    latest_date: float | None = None  # the calendar date of age 0

    @property
    def unit_of_rates(self) -> str:
        if self.latest_date is not None:
            return "year"
        return _ONE_UNIT.get(self.unit or "", "unit of time")

    def axis(self, youngest_tip: float) -> Axis:
        ends = [end for span in (*self.intervals.values(), *self.ranges.values()) for end in span]
        young, old = min([youngest_tip, *ends]), max([self.root_age, *ends])
        young = 0 if abs(young) < 1e-3 * old else young
        if (latest := self.latest_date) is not None:
            dates = round_numbers(latest - old, latest - young)
            return Axis("Year", young, old, [(latest - d, f"{d:.8g}") for d in dates], [])
        ticks = [(age, f"{age:.8g}") for age in round_numbers(young, old)]
        bands = _bands(young, old, _IN_MA[self.unit]) if self.unit in _IN_MA else []
        return Axis(age_title(self.unit), young, old, ticks, bands)
