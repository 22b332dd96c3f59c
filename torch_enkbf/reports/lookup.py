"""The rows of the table as values: by name, and as a data frame. Each function takes one summary a stream."""

import math
from collections.abc import Sequence
from typing import Any

from torch_enkbf.reports import text
from torch_enkbf.reports.summary import Summary
from torch_enkbf.sums.diagnosis import Quantity

_UNKNOWN = Quantity(math.nan, math.inf, -math.inf, math.inf)


def quantities(summary: Summary) -> dict[str, Quantity]:
    """Return one stream's, under their names and as they are printed."""
    rows = text.rows(summary)
    found = {row.label: row.quantity for row in rows} | {row.name: row.quantity for row in rows}
    # The mode with most of the variance or, where no shares are known, the slowest.
    main = max(summary.modes, key=lambda mode: mode.share or 0.0)._asdict() if summary.modes else {}
    aliases = {key: value for key, value in main.items() if isinstance(value, Quantity)}
    return aliases | summary.noise | summary.states | found


def named(summaries: Sequence[Summary], name: str) -> list[Quantity]:
    """Return each stream's quantity of that name, which at least one must have."""
    each = [quantities(summary) for summary in summaries]
    if not any(name in found for found in each):
        claimed = name in ("half_life", "half-life", "level") and summaries[0].modes
        why = ", which is claimed only once the data show that x reverts to one level" if claimed else ""
        listed = ", ".join([*(row.name for row in text.rows(summaries[0], 20)), *summaries[0].states])
        raise KeyError(f"the estimate has no {name}{why}; it has {listed}")
    return [found.get(name, _UNKNOWN) for found in each]


def frame(summaries: Sequence[Summary]) -> Any:
    """Return a pandas frame with a row for each stream and name."""
    try:
        import pandas
    except ImportError:
        raise ImportError("to_frame needs pandas: pip install pandas, or use to_dict()") from None
    rows = [
        (stream, row.name, *row.quantity, row.unit)
        for stream, summary in enumerate(summaries)
        for row in text.rows(summary)
    ]
    table = pandas.DataFrame(rows, columns=["stream", "name", *Quantity._fields, "unit"])
    return table.set_index(["stream", "name"])
