"""One filter from the sums of all rows."""

import warnings
from collections import Counter
from typing import Any

from torch_enkbf.filters.enkbf import EnKBF
from torch_enkbf.filters.modes import Modes
from torch_enkbf.filters.state_space import StateSpace
from torch_enkbf.fleets.fitting import Fitter, unpack
from torch_enkbf.fleets.record import Record


def check_poolable(fitter: Fitter, dim: int) -> None:
    """Refuse a filter that cannot be merged, before the work and not after it."""
    filt = fitter.new_filter(dim)
    if not isinstance(filt, EnKBF | Modes | StateSpace):  # the last says itself why not
        raise ValueError(f"{type(filt).__name__} keeps no sums to pool; use an EnKBF")
    filt.merge(fitter.new_filter(dim))


def pool_rows(record: Record, fitter: Fitter) -> EnKBF | Modes | None:
    """Merge the rows in the table's order, so that the answer does not depend on which was done first.

    A row whose columns or unit do not go with those of most rows gets an error instead.
    """
    kinds = Counter(_kind(row) for _, row in record.rows() if "error" not in row)
    if not kinds:
        return None
    dim = _commonest([(kind[0], count) for kind, count in kinds.items()])
    columns = _commonest([(kind[1], count) for kind, count in kinds.items() if kind[0] == dim])
    unit = _commonest([(kind[2], count) for kind, count in kinds.items() if kind[0] == dim and kind[2]])
    check_poolable(fitter, dim)
    pooled, other = fitter.new_filter(dim), fitter.new_filter(dim)
    merged: dict[tuple[str, ...], None] = {}
    for key, row in record.rows():
        if "error" in row:
            continue
        if clash := _clash(row, dim, columns, unit):
            record.errors[key] = f"not pooled: {clash}"
            continue
        packed = record.state(key)
        try:
            other.load_state_dict(unpack(packed))
        except Exception as error:  # damaged bytes can make the readers raise anything
            raise ValueError(
                f"the recorded sums of {key.source} are damaged; delete the hidden record beside the table"
            ) from error
        pooled.merge(other)
        merged[tuple(row["columns"])] = None
    pooled.label(columns=next(iter(merged)) if len(merged) == 1 else None, time_unit=unit)
    if len(merged) > 1:
        one, another, *_ = (", ".join(names) for names in merged)
        warnings.warn(
            f"columns with different names were pooled, such as ({one}) and ({another}); "
            "check that they are the same quantities",
            stacklevel=3,
        )
    return pooled if merged else None


def _kind(row: dict[str, Any]) -> tuple[int, tuple[str, ...], str | None]:
    return row["dim"], tuple(row["columns"]), row["time_unit"]


def _commonest(votes: list[tuple[Any, int]]) -> Any:
    totals = Counter[Any]()
    for value, count in votes:
        totals[value] += count
    return max(totals, key=totals.__getitem__, default=None)


def _clash(row: dict[str, Any], dim: int, columns: tuple[str, ...], unit: str | None) -> str | None:
    if row["dim"] != dim:
        return f"it has {row['dim']} columns where most have {dim}; choose them with --columns"
    if any(name in columns and name != usual for name, usual in zip(row["columns"], columns, strict=False)):
        return f"its columns are not in the order {', '.join(columns)}; name them with --columns"
    if row["time_unit"] not in (None, unit):
        return f"its time is in {row['time_unit']} where most are in {unit}; give one --time-unit"
    return None
