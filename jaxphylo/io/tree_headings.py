"""What stands before a tree's first bracket: its state in the chain, its weight and its rate."""

import math
import re

_STATE = re.compile(rb"(?i)(?:\btree\s+\*?\s*(?:state_|gen\.|rep\.)|\[STATE_)(\d{1,18})\b")
_CLOCK_RATE = re.compile(rb"(?i)\[&clockrate\s*=\s*(\d*\.?\d+(?:e[-+]?\d+)?)\s*\]")
_WEIGHT = re.compile(rb"(?i)\[&W\s*([^\]/]*)(?:/([^\]]*))?\]")


def clock_rate_of(heading: bytes) -> float:
    """Return the rate by which a clock tree's lengths are times, or NaN if it gives none."""
    found = _CLOCK_RATE.search(heading)
    return rate if found and 0 < (rate := float(found[1])) < math.inf else math.nan


def state_of(heading: bytes) -> int:
    """Return -1 if it gives none. A restarted run may leave a stub before the real heading."""
    found = _STATE.findall(heading)
    return int(found[-1]) if found else -1


def weight_of(heading: bytes) -> float:
    """Return 1 if it gives none, and NaN if it is no weight."""
    if not (found := _WEIGHT.search(heading)):
        return 1.0
    try:
        weight = float(found[1]) / float(found[2] or 1)
    except (ValueError, ZeroDivisionError):
        return math.nan
    return weight if 0 <= weight < math.inf else math.nan
