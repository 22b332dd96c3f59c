"""The pictures of equations with hidden states: the fit, the states, and the innovations."""

from functools import partial
from typing import Any

import numpy as np

from torch_enkbf.data.labels import Labels
from torch_enkbf.reports import axes as draw
from torch_enkbf.reports.panels import Topic, coordinates, measures
from torch_enkbf.reports.summary import Summary

_MOST_COLUMNS, _MOST_STATES, _MOST_LAGS = 3, 6, 40
_MOST_VALUES = 1500  # rows with values that are drawn against the time; more would only blot each other out
_VAGUE = 30  # times the usual width of a band
_DENSE = 400  # rows; more are drawn as pixels, which keeps a page small


def topics(summary: Summary, shown: Any) -> list[Topic]:
    """Return the pictures of the latest rows, which ``shown`` holds as a ``results.states.Shown``."""
    measured = np.flatnonzero(np.isfinite(shown.y).any(1))
    if len(measured) < 2:
        return []
    columns, states = coordinates(summary), list(summary.states)
    stride, labels = summary.stride, summary.labels
    rows = slice(measured[-_MOST_VALUES:][0], None)
    t, z = shown.t[rows], _innovations(shown.y, shown.expected, stride)
    seen = [j for j in range(len(columns)) if np.isfinite(z[:, j]).any()][:_MOST_COLUMNS]

    def curves(bands: Any, j: int, name: str, line: str, y: np.ndarray | None = None) -> Any:
        mean, std = bands.mean[rows, j], bands.std[rows, j]
        return partial(_band, t=t, mean=mean, std=std, y=y, name=name, line=line, labels=labels)

    def part(count: int, total: int, what: str) -> str:
        return f" These are {count} of the {total} {what}." * (count < total)

    drawn = min(len(measured), _MOST_VALUES)
    recent = f" These are the latest {drawn:,} samples." * (drawn < summary.samples)
    thinned = f" Only one value in {stride} rows is used." * (stride > 1)
    return [
        Topic(
            "The fit",
            f"Each sample, and its prediction from those before it. About 95% should lie in the band.{thinned}"
            + recent
            + part(len(seen), len(columns), "columns"),
            [curves(shown.expected, j, measures(summary)[j], "prediction", shown.y[rows, j]) for j in seen],
            wide=True,
            of_record=True,
        ),
        Topic(
            "The states",
            "Each state as the samples before and after it show it. The bands hold only if the equations do."
            + part(_MOST_STATES, len(states), "states"),
            [
                curves(shown.states, j, draw.short(name, 28), "estimate")
                for j, name in enumerate(states[:_MOST_STATES])
            ],
            wide=True,
            of_record=True,
        ),
        Topic(
            "The innovations",
            "Each sample less its prediction, in deviations. If the equations are right these show no pattern, and "
            f"about 95% lie between the dashed lines.{thinned}",
            [partial(_over_time, t=t, z=z[rows, j], name=columns[j], labels=labels) for j in seen],
            wide=True,
            of_record=True,
        ),
        Topic(
            "The innovations' memory",
            "The correlation of each innovation with earlier ones. If the equations are right, about 95% of the bars "
            "stay in the band. Many beyond it mean that a state, an input or a noise is missing.",
            [
                partial(_autocorrelation, z=values, name=columns[j])
                for j in seen
                if len(values := z[np.isfinite(z[:, j]), j]) >= 8 and values.any()
            ],
        ),
    ]


@np.errstate(all="ignore")
def _innovations(y: np.ndarray, expected: Any, stride: int) -> np.ndarray:
    """Return those of the values that the filter uses, and NaN for the rest, which it predicts several steps ahead."""
    present = np.isfinite(y)
    runs = (present.any(1).cumsum() - 1) // stride
    z = np.full(y.shape, np.nan)
    for j, column in enumerate(present.T):
        rows = np.flatnonzero(column)
        used = rows[np.diff(runs[rows], prepend=-1) > 0]
        z[used, j] = ((y - expected.mean) / expected.std)[used, j]
    return z


def _band(
    axes: Any,
    t: np.ndarray,
    mean: np.ndarray,
    std: np.ndarray,
    y: np.ndarray | None,
    name: str,
    line: str,
    labels: Labels,
) -> None:
    at, dense = draw.time_axis(axes, t, labels, name)(t), len(t) > _DENSE
    known = np.isfinite(mean + std)
    if known.any():  # a track begins with vague states, of which nothing is to be drawn
        known &= std <= _VAGUE * np.quantile(std[known], 0.9, method="lower")
    at_known, mean, reach = at[known], mean[known], draw.NORMAL_95 * std[known]
    axes.fill_between(
        at_known, mean - reach, mean + reach, color=draw.FIT, alpha=0.22, lw=0, rasterized=dense
    )
    axes.plot(at_known, mean, color=draw.FIT, lw=0.9, label=f"{line}, 95% band")
    if y is not None:
        _dots(axes, at, y)
    if known.any():
        # A few wide bands, as in a gap, must not flatten all the rest.
        usual = reach <= 4 * np.quantile(reach, 0.9, method="lower")
        ends = np.concatenate([(mean - reach)[usual], (mean + reach)[usual], [] if y is None else y])
        low, high = np.nanmin(ends), np.nanmax(ends)
        if high - low > 1e-9 * abs(high):
            axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    draw.legend(axes)


def _dots(axes: Any, at: np.ndarray, y: np.ndarray) -> None:
    dense = bool(np.isfinite(y).sum() > _DENSE)
    axes.plot(at, y, ".", ms=3.2 if dense else 5.5, mew=0, color=draw.DATA, label="data", rasterized=dense)


def _over_time(axes: Any, t: np.ndarray, z: np.ndarray, name: str, labels: Labels) -> None:
    _dots(axes, draw.time_axis(axes, t, labels, f"{name}, in deviations")(t), z)
    for end in (-draw.NORMAL_95, draw.NORMAL_95):
        axes.axhline(end, color=draw.FIT, ls="--", lw=1)


def _autocorrelation(axes: Any, z: np.ndarray, name: str) -> None:
    """The mean stays in, as the equations say that it is 0."""
    lags, reach = np.arange(1, min(len(z) // 4, _MOST_LAGS) + 1), draw.NORMAL_95 / np.sqrt(len(z))
    axes.axhspan(-reach, reach, color=draw.FIT, alpha=0.18, lw=0)
    axes.axhline(0, color="0.5", lw=0.8)
    axes.bar(lags, [z[lag:] @ z[:-lag] / (z @ z) for lag in lags], 0.6, color=draw.DATA)
    axes.use_sticky_edges = False
    axes.xaxis.get_major_locator().set_params(integer=True)
    draw.name_axes(axes, "values apart", f"correlation in {name}")
