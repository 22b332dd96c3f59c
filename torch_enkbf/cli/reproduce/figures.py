"""The paper's three figures, and one for its experiment with filtered data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import streams
import torch_enkbf as enkbf
from torch_enkbf.cli.reproduce.experiment import DELTA, INNER_STEP, PRIOR_VARIANCE, STEP, TIMES, Cell, Totals

_MEASURED, _THEORY, _OTHER = "#1f5fa8", "#c8352b", "#444444"
_VARIANCES = (0.1, 0.2, 0.5, 1, 2, 4)


def draw(totals: Totals, seed: int) -> dict[str, Figure]:
    """Every figure, by the stem of its file's name."""
    subsampled, every = f"Subsampled, Δt = {STEP:g}", f"Δτ = {INNER_STEP:g}"
    two_scale = _moments(
        totals,
        "Two-scale data, ε = 0.01",
        [
            (subsampled, Cell("subsampled", "two-scale")),
            (f"Rough path, {every}", Cell("rough-path", "two-scale")),
        ],
    )
    uncorrected = two_scale.axes[2]
    uncorrected.plot(
        TIMES, totals.curves(Cell("ito", "two-scale")).mean, "-.", c=_OTHER, label="no correction"
    )
    uncorrected.legend(loc="center right", bbox_to_anchor=(1, 0.43))
    return {
        "figure-1": _paths(seed),
        "figure-2": _moments(
            totals,
            "Ornstein-Uhlenbeck data",
            [(subsampled, Cell("subsampled", "ou")), (f"Itô, {every}", Cell("ito", "ou"))],
        ),
        "figure-3": two_scale,
        "filtered": _moments(
            totals,
            f"Filtered data, δ = {DELTA:g}",
            [("Ornstein-Uhlenbeck", Cell("filtered", "ou")), ("Two-scale", Cell("filtered", "two-scale"))],
            DELTA,
        ),
    }


def _paths(seed: int) -> Figure:
    source = streams.TwoScale(duration=10, dt=1e-3, seed=seed)
    (two_scale, t), (limit, _) = next(source.coupled())
    figure = Figure(figsize=(9, 5.6), layout="constrained")
    figure.suptitle("The same noise as mathematical and as physical Brownian motion")
    for axes, end in zip(figure.subplots(2), (10, 1), strict=True):
        shown = t <= end
        axes.plot(t[shown], limit[shown, 0], c=_MEASURED, lw=1.3, label=r"$X^\dagger_t$: Ornstein-Uhlenbeck")
        axes.plot(
            t[shown], two_scale[shown, 0], c=_THEORY, lw=0.8, label=r"$X^{(\epsilon)}_t$: two-scale, ε = 0.01"
        )
        axes.set(xlim=(0, end), xlabel="time", ylabel="first coordinate")
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def _moments(
    totals: Totals, title: str, rows: Sequence[tuple[str, Cell]], delta: float | None = None
) -> Figure:
    """A row of panels a cell: the mean, and the variances."""
    fine = np.linspace(0, TIMES[-1], 400)
    theory = enkbf.theory.moments(
        streams.TwoScale().drift_matrix, fine, prior_variance=PRIOR_VARIANCE, delta=delta
    )
    figure = Figure(figsize=(9, 6.6), layout="constrained")
    figure.suptitle(f"{title}: {totals.paths:,} paths, with 95% bands")
    for (name, cell), (left, right), letters in zip(
        rows, figure.subplots(2, 2, sharey="col"), ("ab", "cd"), strict=True
    ):
        curves = totals.curves(cell)
        left.axhline(1, c=_OTHER, lw=0.8, ls=":", label="truth")
        _band(left, curves.mean, curves.mean_error, "$m_t$, measured")
        left.plot(fine, theory.mean, c=_THEORY, label="$m_t$, theory (d → ∞)")
        left.set_title(f"{letters[0]}) {name}: mean", loc="left", fontsize=11)
        left.legend(loc="lower right")
        _band(right, curves.variance, curves.variance_error, "$p_t$, measured")
        right.plot(fine, theory.variance, c=_THEORY, label="$p_t$, theory")
        right.plot(TIMES, curves.posterior_variance, "--", c=_MEASURED, label=r"$\sigma_t$, measured mean")
        right.plot(fine, theory.posterior_variance, "--", c=_THEORY, label=r"$\sigma_t$, theory")
        right.set_title(f"{letters[1]}) {name}: variance", loc="left", fontsize=11)
        right.set(yscale="log", ylim=(0.1, PRIOR_VARIANCE))
        right.set_yticks(_VARIANCES, [f"{tick:g}" for tick in _VARIANCES])
        right.minorticks_off()
        right.legend(loc="upper right")
    for axes in figure.axes:
        axes.set(xlim=(0, TIMES[-1]), xlabel="time")
        axes.grid(alpha=0.3)
    return figure


def _band(axes: Any, values: np.ndarray, errors: np.ndarray, label: str) -> None:
    axes.fill_between(
        TIMES, values - 1.96 * errors, values + 1.96 * errors, color=_MEASURED, alpha=0.25, lw=0
    )
    axes.plot(TIMES, values, c=_MEASURED, label=label)
