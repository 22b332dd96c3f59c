"""The ends of a rate's interval on a record that is not long against its relaxation time.

There t = (estimate − rate) / error is not Student's: fitting a level, a trend or a slow wave makes any path seem to
revert. The interval is the set of rates that t does not reject, each by the quantiles of its own law (Stock 1991;
Hansen 1999). A quantile is Student's plus a shift, which a table gives by rate·T and by the number of fitted terms.

The table is for a state that only noise moves. An input or a transient shrinks the error, and with it the shift,
so each shift is scaled by the error's ratio to its usual size. All rates and errors here are in units of 1/T.

benchmarks/unit_root_table.py writes unit_root_table.csv. A row has the terms, the rate, the median standard error,
and the shift of each normal deviate that heads a column.
"""

from functools import cache
from importlib import resources

import numpy as np
import torch
from torch import Tensor

_BEYOND = (4.0, 16.0, 1e2, 1e4, 1e8)  # multiples of the table's last rate; shifts fall as 1/√rate out there


@cache
def _table(deviate: float) -> tuple[Tensor, Tensor, Tensor]:
    """Return the terms, the rates, and ``(terms, 3, rates)``: the usual error, and the shifts at ±``deviate``."""
    heading, *lines = (resources.files(__package__) / "unit_root_table.csv").read_text("ascii").splitlines()
    deviates, rows = np.array(heading.split(",")[3:], float), np.loadtxt(lines, delimiter=",")
    terms, rates, root = np.unique(rows[:, 0]), np.unique(rows[:, 1]), np.sqrt(_BEYOND)
    at_deviate = [[row[2], *np.interp([deviate, -deviate], deviates, row[3:])] for row in rows]
    near = np.reshape(at_deviate, (len(terms), len(rates), 3)).swapaxes(1, 2)
    far = near[..., -1:] * np.stack([root, 1 / root, 1 / root])
    rates, table = np.append(rates, rates[-1] * np.array(_BEYOND)), np.concatenate([near, far], -1)
    return torch.from_numpy(terms), torch.from_numpy(rates), torch.from_numpy(table)


def _passed(x: Tensor, grid: Tensor) -> Tensor:
    """Return the share of each cell of a rising ``grid`` that lies below ``x``."""
    return ((x[..., None] - grid[..., :-1]) / grid.diff().clamp(min=1e-9)).clamp(0, 1)


def shifts(
    rate: Tensor, std: Tensor, terms: Tensor, runs: Tensor, quantile: Tensor, deviate: float
) -> tuple[Tensor, Tensor]:
    """Return by how many errors the lower end and the upper end of each ``rate`` lie below Student's.

    Args:
        terms: The number of slow terms that were fitted with it: 1 for a level. It may be a fraction, down to −1.
        runs: The number of unbroken runs in the record.
        quantile: Student's, for the level whose normal quantile is ``deviate``.
    """
    with torch.inference_mode(False):  # what is cached may later be saved for a gradient
        counts, rates, table = (part.to(rate.device) for part in _table(deviate))
    rows = table[0] + torch.einsum("...t,tcr->...cr", _passed(terms, counts), table.diff(dim=0))
    usual, above, below = rows.unbind(-2)
    ratio, share = std[..., None] / usual, (1 + terms).clamp(0, 1)[..., None]
    # Many short tracks have a larger error and smaller shifts. One track with outages has as many runs, but its
    # shifts stay. So each end takes the case that widens the interval.
    above = share * above * ratio.clamp(max=1)
    below = share * below * torch.minimum(ratio, 1 / ratio) / runs[..., None]
    # For each rate of the table, the highest and the lowest estimate that would not reject it.
    highest = (rates + std[..., None] * (above + quantile[..., None])).cummax(-1).values
    lowest = (rates + std[..., None] * (below - quantile[..., None])).flip(-1).cummin(-1).values.flip(-1)
    lower, upper = (
        shift[..., 0] + (_passed(rate, limit) * shift.diff()).sum(-1)
        for shift, limit in ((above, highest), (below, lowest))
    )
    return lower, upper
