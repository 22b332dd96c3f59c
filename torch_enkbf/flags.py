"""Settings, printed as the command line's flags. Nothing here reads flags: a program takes the settings themselves."""

import math
from collections.abc import Mapping
from typing import Any

from torch_enkbf.sums.diagnosis import Cure, Quantity, changes_of


def flag_of(name: str) -> str:
    """Return the flag for the setting of that name."""
    return "--cycle" if name == "cycles" else "--" + name.replace("_", "-")


def as_flags(settings: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the words that give those settings. True is a bare flag, and a list repeats its flag."""
    words = []
    for name, values in settings.items():
        flag = flag_of(name)
        for value in values if isinstance(values, list) else [values]:
            text = as_text(value)
            if value is True:
                words.append(flag)
            elif text.startswith("-"):  # on its own it would be read as a flag
                words.append(f"{flag}={text}")
            else:
                words += [flag, text]
    return tuple(words)


def as_text(value: Any) -> str:
    """Return a value with all its digits."""
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def printed(period: Quantity) -> str:
    """Return a period with enough digits for its phase to hold over the record."""
    digits = math.ceil(math.log10(period.mean / period.std)) + 2 if period.std > 0 else 8
    return f"{period.mean:.{min(max(digits, 3), 15)}g}"


def flags_of(cure: Cure, names: Mapping[float, str] | None = None) -> tuple[str, ...]:
    """Return the flags that apply a ``cure``. They call some periods by the ``names`` given."""
    changes = changes_of(cure)
    if cure.cycles:
        changes["cycles"] = [(names or {}).get(period.mean) or printed(period) for period in cure.cycles]
    if cure.max_gap:
        changes["max_gap"] = f"{cure.max_gap:.3g}"
    return as_flags(changes)
