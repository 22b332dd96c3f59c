"""Pairs the rows of datasets that have clocks of their own: time vectors, or starts and steps."""

from collections.abc import Sequence

import numpy as np

from streams.errors import quote
from streams.formats.containers import cf
from streams.formats.containers.catalogue import Catalogue
from streams.formats.containers.dataset import Dataset
from streams.formats.containers.step import own_step
from streams.times import units
from streams.times.channels import SLACK, UnpairedError

_BLOCK = 1 << 20


def first_rows(catalogue: Catalogue, data: Sequence[Dataset], starts: bool) -> dict[Dataset, int]:
    """The row of each dataset from which all are sampled together; empty if they are from first to last.

    Without ``starts``, they need only the same steps.
    """
    clocks = {dataset: times[0] for dataset in data if (times := catalogue.nearest_times(dataset))}
    vectors = list(dict.fromkeys(clocks.values()))
    for other in vectors[1:]:
        if (parts := _parting(catalogue, vectors[0], other)) is not None:
            raise UnpairedError(
                f"the data have different times from row {parts + 1:,} on, {catalogue.listed([vectors[0], other])}"
            )
    steps = {dataset: step for dataset in data if (step := own_step(dataset))}
    if clocks and (apart := [dataset for dataset in steps if dataset not in clocks]):
        raise UnpairedError(
            f"{quote(apart[0].path)} has a step of its own, and not the times in {quote(vectors[0].path)}"
        )
    if not steps:
        return {}
    step, *others = steps.values()
    drift = SLACK / max(map(catalogue.rows, data))
    if rival := next((other for other in others if not other.agrees_with(step, drift)), None):
        raise UnpairedError(f"the file gives two steps, {step} and {rival}")
    known = {dataset: dataset.start for dataset in data if dataset.start and starts}
    known = {dataset: start for dataset, start in known.items() if start.since} or known
    if not known:
        return {}
    last = max(known, key=lambda dataset: known[dataset].seconds)
    ahead = {dataset: float(known[last].seconds - start.seconds) for dataset, start in known.items()}
    rows = {dataset: time / step.seconds for dataset, time in ahead.items()}
    unknown = bool(clocks) or len(known) < len(data)
    if max(rows.values()) <= SLACK and (unknown or len(set(map(catalogue.rows, data))) == 1):
        return {}
    for dataset, row in rows.items():
        whole = abs(row - round(row)) <= SLACK and row < catalogue.rows(dataset) - 1
        if row > SLACK and (unknown or not whole):
            raise UnpairedError(
                f"{quote(last.path)} starts {ahead[dataset]:.6g} s, or {row:.6g} steps, after "
                f"{quote(dataset.path)}, and their rows cannot be paired by time"
            )
    return {dataset: round(row) for dataset, row in rows.items()}


def _parting(catalogue: Catalogue, one: Dataset, other: Dataset) -> int | None:
    """The first row at which two time vectors differ, if any."""
    ours, theirs = (d.unit if cf.counts_from_a_date(d) else units.time_unit(d.unit) for d in (one, other))
    if ours and theirs and ours != theirs:
        return 0
    rows = min(one.size, other.size)
    for low in range(0, rows, _BLOCK):
        a, b = (catalogue.first(d, min(low + _BLOCK, rows), low) for d in (one, other))
        if (differ := (a != b) & ((a == a) | (b == b))).any():
            return low + int(np.argmax(differ))
    return None
