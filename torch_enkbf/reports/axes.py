"""Draws one thing on one of Matplotlib's axes. A user's names are never read as formulas."""

from collections.abc import Callable
from typing import Any

import numpy as np

from streams.printable import printable
from torch_enkbf.data.labels import Labels
from torch_enkbf.reports.plotted import Band, Series, Spectrum
from torch_enkbf.reports.wording import calendar_name
from torch_enkbf.sums.diagnosis import Allan, Scales

FIT, DATA, FAINT = "#d1491f", "#1f5f99", "#a9c3dc"
NORMAL_95 = 1.96
_MOST_CYCLES = 60  # that are drawn one by one
_OUTAGE_STEPS = 8
_TICKS = {"day": (4, "%H:%M"), "week": (7, "%a"), "year": (6, "%b")}


def short(name: str, most: int = 40) -> str:
    name = printable(name)
    return name if len(name) <= most else f"{name[: most - 1]}…"


def name_axes(axes: Any, x: str, y: str) -> None:
    axes.set_xlabel(x, parse_math=False, usetex=False)
    axes.set_ylabel(y, parse_math=False, usetex=False)


def with_unit(name: str, unit: str | None) -> str:
    return f"{name} ({short(unit)})" if unit else name


def legend(axes: Any) -> None:
    axes.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=3, fontsize="small", frameon=False, borderpad=0
    )


def against_delay(axes: Any, scales: Scales, i: int, name: str, unit: str | None = None) -> None:
    """Draw parameter i at each delay, with the chosen one ringed."""
    lags, means, stds = (part.numpy(force=True) for part in scales[:3])
    std, places = stds[:, i], np.arange(len(lags))
    mean = np.where(np.isfinite(std), means[:, i], np.nan)
    axes.errorbar(places, mean, NORMAL_95 * np.nan_to_num(std, posinf=0), fmt="o-", capsize=3, color=DATA)
    axes.plot(scales.chosen, mean[scales.chosen], "o", ms=13, mfc="none", mec=FIT, mew=2, label="chosen")
    # The delays double, so equal spacing is a logarithmic axis that also has room for 0.
    ticks = [f"{float(f'{lag:.3g}'):g}" for lag in lags]
    every = -(-len(lags) // (6 if max(map(len, ticks)) < 6 else 4))
    axes.set_xticks(places[::every], ticks[::every])
    name_axes(axes, with_unit("delay", unit), name)


def allan(axes: Any, found: Allan, name: str, unit: str | None = None) -> None:
    """Draw the data's Allan deviation, and that of each fitted term."""
    from scipy.special import chdtri

    times, deviation, counts, terms = found
    total = np.sqrt(sum(part**2 for part in terms.values()))
    # Successive differences share a mean, which leaves about two thirds of them independent.
    dof = np.maximum(2 * counts / 3, 1)
    low, high = (total * np.sqrt(chdtri(dof, tail) / dof) for tail in (0.975, 0.025))
    axes.fill_between(times, low, high, color=FIT, alpha=0.15, lw=0)
    axes.loglog(times, total, color=FIT, label="fit, 95% band")
    for (term, part), colour in zip(terms.items(), ("C2", "C4", "C5", "C7", "C8", "C9"), strict=False):
        axes.plot(times, part, "--", color=colour, label=term)
    axes.plot(times, deviation, "o", color=DATA, ms=4, label="data")
    axes.set_ylim(total.min() / 3, 2 * max(total.max(), deviation.max()))
    name_axes(axes, with_unit("time averaged over", unit), f"Allan deviation of {name}")
    legend(axes)


def spectrum(axes: Any, found: Spectrum, x: str, y: str) -> None:
    """Draw the data's power, and the band in which the fit expects it."""
    from scipy.special import chdtri

    _, frequencies, power, counts, fit, _ = found
    axes.loglog(frequencies, power, "o", color=DATA, ms=3.5, label="data", zorder=3)
    if fit is not None:
        # Under Hann's window, neighbouring frequencies are correlated by 4/9, and the next by 1/36.
        dof = 2 * counts**2 / (counts + 8 / 9 * (counts - 1) + np.maximum(counts - 2, 0) / 18)
        low, high = (fit * chdtri(dof, tail) / dof for tail in (0.975, 0.025))
        axes.fill_between(frequencies, low, high, color=FIT, alpha=0.15, lw=0)
        axes.plot(frequencies, fit, color=FIT, label="fit, 95% band")
    name_axes(axes, x, y)
    legend(axes)


def band(axes: Any, curve: Band, x: str, y: str, zero: bool = False) -> None:
    """Draw a fitted function in its band, over the binned data if there are any."""
    if zero:
        axes.axhline(0, color="0.5", lw=0.8)
    finite = np.isfinite(curve.lower + curve.upper)
    axes.fill_between(curve.x, curve.lower, curve.upper, finite, color=FIT, alpha=0.2, lw=0)
    axes.plot(curve.x, curve.mean, color=FIT, label="fit, 95% band")
    if curve.bins is not None:
        at, value, error = curve.bins
        axes.errorbar(at, value, NORMAL_95 * error, fmt="o", ms=4, lw=1, color=DATA, label="data")
        legend(axes)
    name_axes(axes, x, y)


def time_axis(axes: Any, t: np.ndarray, labels: Labels | None, y: str) -> Callable[[np.ndarray], np.ndarray]:
    """Name the axes for the times ``t``, and return what places a time there. No ``labels`` mean samples."""
    axes.margins(x=0.01)
    if labels is None or not all(labels.date(end) for end in t[[0, -1]]):
        name_axes(axes, "sample" if labels is None else with_unit("time", labels.time_unit), y)
        return lambda times: times
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    name_axes(axes, "", y)
    axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    first, seconds = np.datetime64(labels.date(t[0]), "us"), labels.unit_seconds or 0
    return lambda times: first + np.round((times - t[0]) * seconds * 1e6).astype("m8[us]")


def record(axes: Any, series: Series, a: int, name: str, labels: Labels) -> None:
    """Draw coordinate a against the time, with what the fit explains of it."""
    placed = time_axis(axes, series.t, labels if series.timed else None, name)

    def line(t: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the points of a line that breaks at outages."""
        steps = np.diff(t)
        gaps = np.flatnonzero(steps > _OUTAGE_STEPS * np.median(steps)) + 1
        return placed(np.insert(t, gaps, t[gaps])), np.insert(x, gaps, np.nan)

    x, every = series.samples[:, a], "data" if series.block == 1 else f"1 sample in {series.block:,}"
    if series.circle is not None:
        lowest = -series.circle / 2 * (x[0] < 0)
        axes.plot(placed(series.t), (x - lowest) % series.circle + lowest, ".", ms=2, color=DATA, label=every)
    elif series.means is None:
        axes.plot(*line(series.t, x), lw=0.7, color=DATA, label=every)
    else:
        axes.plot(*line(series.t, x), lw=0.5, color=FAINT, label=every)
        times, means = series.means
        axes.plot(*line(times, means[:, a]), lw=0.7, color=DATA, label=f"means of {series.block:,}")
    if series.slow is not None:
        span = series.t[-1] - series.t[0]
        slower = [period for period in series.waves if span <= _MOST_CYCLES * _fundamental(series, period)]
        faster = [period for period in series.waves if period not in slower]
        t = np.linspace(series.t[0], series.t[-1], 1500) if slower and not series.driven else series.t
        fit = np.interp(t, series.t, series.slow[:, a]) + series.waves_at(t, slower)[:, a]
        axes.plot(placed(t), fit, lw=1.6, color=FIT, label="fit")
        if faster:
            swing = series.waves_at(np.linspace(0, 8 * max(faster), 999), faster)[:, a]
            for reach in (swing.min(), swing.max()):
                axes.plot(placed(t), fit + reach, "--", lw=1, color=FIT)
    legend(axes)


def _fundamental(series: Series, period: float) -> float:
    """Return the shortest cycle of which ``period`` is a harmonic."""
    ratios = {cycle: cycle / period for cycle in series.cycles}
    return min(
        (cycle for cycle, n in ratios.items() if round(n) and abs(n - round(n)) < 1e-4), default=period
    )


def folded(axes: Any, series: Series, cycle: float, name: str, labels: Labels) -> None:
    """Draw the first coordinate against the time within a cycle, less all else that was fitted."""
    assert series.slow is not None
    own = [period for period in series.waves if _fundamental(series, period) == cycle]
    # Evenly spaced samples may all fall on a few phases, which the recent ones fill in.
    t, x = map(np.concatenate, zip((series.t, series.samples), *filter(None, [series.recent]), strict=True))
    others = series.waves_at(t, [period for period in series.waves if period not in own])
    x = (x - others)[:, 0] - np.interp(t, series.t, series.slow[:, 0])
    calendar, first, start = calendar_name(cycle, labels), labels.date(series.t[0]), 0.0
    if calendar and first:  # a day begins at midnight, a week on Monday and a year in January
        days = {"day": 0, "week": first.weekday(), "year": first.timetuple().tm_yday - 1}[calendar]
        past = first - first.replace(hour=0, minute=0, second=0, microsecond=0)
        start = series.t[0] - (86_400 * days + past.total_seconds()) / (labels.unit_seconds or 1)
        count, form = _TICKS[calendar]
        ticks = np.arange(count) * cycle / count
        # A little later, so that neither rounding nor a long month puts a tick before its name.
        shown = (labels.date(start + tick + cycle * (0.02 if calendar == "year" else 1e-4)) for tick in ticks)
        axes.set_xticks(ticks, [date.strftime(form) if date else "" for date in shown])
    axes.plot((t - start) % cycle, x, ".", ms=3.5, color=DATA, alpha=0.45, mew=0, label="data")
    phases = np.linspace(0, cycle, 200)
    axes.plot(phases, series.waves_at(start + phases, own)[:, 0], color=FIT, lw=2, label="fit")
    axes.set_xlim(0, cycle)
    within = "" if calendar and first else with_unit("time within the cycle", labels.time_unit)
    name_axes(axes, within, f"cycle of {name}")
    legend(axes)


def histogram(axes: Any, members: np.ndarray, name: str, peaks: list[tuple[float, float]]) -> None:
    """Draw the members' values of one parameter. Each of ``peaks`` is a place and a weight."""
    axes.hist(members, np.linspace(members.min(), members.max(), 41), color=FAINT)
    for place, weight in peaks:
        axes.axvline(place, color=FIT, lw=1)
        axes.text(
            place,
            1,
            f"{weight:.0%}",
            color=FIT,
            ha="center",
            va="bottom",
            transform=axes.get_xaxis_transform(),
        )
    name_axes(axes, name, "members")


def intervals(axes: Any, ends: np.ndarray, name: str, pooled: float | None) -> None:
    """Draw many estimates in rising order. ``ends`` is ``(n, 3)``: each one, and the ends of its interval."""
    mean, lower, upper = ends[ends[:, 0].argsort()].T
    known = np.concatenate([mean, lower, upper])
    low, high = np.quantile(known[np.isfinite(known)], [0.01, 0.99] if len(mean) > 50 else [0, 1])
    margin, places = 0.08 * (high - low) or 1.0, np.arange(1, len(mean) + 1)
    lower, upper = np.nan_to_num(lower, nan=low - margin), np.nan_to_num(upper, nan=high + margin)
    axes.vlines(places, lower, upper, color=FAINT, lw=1.5 if len(mean) < 100 else 0.6)
    axes.plot(places, mean, "o", ms=4 if len(mean) < 100 else 1.5, color=DATA, label="each, 95% interval")
    if pooled is not None:
        axes.axhline(pooled, color=FIT, label="pooled")
    axes.set_ylim(low - margin, high + margin)
    axes.xaxis.get_major_locator().set_params(integer=True)
    name_axes(axes, "rank", name)
    legend(axes)
