"""The picture of a forecast, after the latest samples."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from torch_enkbf.data.labels import Labels
from torch_enkbf.reports import axes as draw
from torch_enkbf.reports.panels import Topic

_MOST_COLUMNS, _MOST_POINTS = 4, 2000
_HORIZONS_BEFORE, _FEWEST_BEFORE = 3, 30  # how much of the past is drawn


def topic(
    names: Sequence[str],
    t: np.ndarray,
    mean: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    recent: tuple[np.ndarray, np.ndarray],
    labels: Labels,
    circle: float | None = None,
) -> Topic:
    """Return a panel for each of the first columns.

    Args:
        t: The forecast's times ``(n,)``. Its ``mean`` and the ends of its 95% bands are ``(n, d)``.
        recent: The latest samples ``(m, d)`` and their times; there may be none.
        circle: The period of an angle, or None.
    """
    x, before = recent
    if len(before):
        start = before[-1] - _HORIZONS_BEFORE * (t[-1] - before[-1])
        first = max(min(int(np.searchsorted(before, start)), len(before) - _FEWEST_BEFORE), 0)
        x, before = x[first:], before[first:]
    rows = np.linspace(0, len(t) - 1, min(len(t), _MOST_POINTS)).round().astype(int)
    t, band = t[rows], np.stack([mean[rows], lower[rows], upper[rows]])
    if circle is not None:  # all is drawn on the turn where the forecast starts
        band += np.unwrap(band[0], period=circle, axis=0) - band[0]
        x = x - circle * np.round((x - band[0, 0]) / circle)
    panels = [
        partial(_panel, t=t, band=band[..., j], before=before, x=x[:, j], name=name, labels=labels)
        for j, name in enumerate(names[:_MOST_COLUMNS])
    ]
    caption = (
        "The samples to come, as the fitted model expects them. Each has a chance of 95% to lie in the band, "
        "if the model goes on holding."
    )
    caption += f" These are the first {len(panels)} of {len(names)} columns." * (len(panels) < len(names))
    return Topic("The forecast", caption, panels, wide=True, of_record=True)


def _panel(
    axes: Any, t: np.ndarray, band: np.ndarray, before: np.ndarray, x: np.ndarray, name: str, labels: Labels
) -> None:
    placed = draw.time_axis(axes, np.concatenate([before, t]), labels, draw.short(name, 28))
    mean, lower, upper = np.where(np.isfinite(band).all(0), band, np.nan)
    if (known := np.isfinite(x)).any():
        style = ".-" if known.sum() < 200 else "-"
        axes.plot(placed(before[known]), x[known], style, lw=0.7, ms=3, color=draw.DATA, label="latest data")
    if len(t) == 1:
        axes.vlines(placed(t), lower, upper, color=draw.FIT, alpha=0.4, lw=4)
    else:
        axes.fill_between(placed(t), lower, upper, color=draw.FIT, alpha=0.2, lw=0)
    axes.plot(placed(t), mean, "o" if len(t) == 1 else "-", color=draw.FIT, label="forecast, 95% band")
    draw.legend(axes)
