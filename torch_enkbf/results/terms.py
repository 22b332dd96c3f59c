"""What ``Modes`` adds to a diagnosis."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import block_diag
from torch import Tensor

from torch_enkbf.modes.errors import Errors
from torch_enkbf.modes.terms import RELAX, WALK, places
from torch_enkbf.reports.summary import Summary
from torch_enkbf.sums.diagnosis import Allan, Correlated, Detail, Mode, Quantity

if TYPE_CHECKING:
    from torch_enkbf.modes.analysis import Analysis
    from torch_enkbf.modes.fit import Fit
    from torch_enkbf.reports.panels import Topic

_CAPTION = (
    "The Allan deviation says how much successive means over a time differ. Each dashed line is one hidden term. "
    "Their sum should pass through the data."
)


@dataclass(frozen=True, kw_only=True)
class TermsDetail(Detail):
    """The fitted terms of one stream. ``allan`` is None while there are too few samples to fit them."""

    modes: tuple[Mode, ...]
    derived: dict[str, Quantity]
    bounds: Callable[[float], tuple[Tensor, Tensor]] | None
    spectrum: Callable[[float], float] | None
    diffusion_error: Callable[[], Correlated] | None
    allan: Allan | None
    kind = "terms"
    explains_misfit = True

    @classmethod
    def of(cls, fit: "Analysis", bounds: Callable[[float], tuple[Tensor, Tensor]] | None) -> "TermsDetail":
        """What a user could change is copied, as the filter keeps its analysis for the next estimate."""
        derived, allan = dict(fit.derived), deepcopy(fit.allan)
        return cls(
            modes=fit.modes,
            derived=derived,
            bounds=bounds,
            spectrum=fit.spectrum,
            diffusion_error=partial(_diffusion_error, fit),
            allan=allan,
        )

    def topics(self, summary: Summary) -> list["Topic"]:
        from torch_enkbf.reports import axes, panels

        if self.allan is None:
            return []
        name, unit = panels.measures(summary)[0], summary.labels.time_unit
        return [
            panels.Topic("The modes", _CAPTION, [partial(axes.allan, found=self.allan, name=name, unit=unit)])
        ]


def _std(errors: Errors, directions: np.ndarray) -> np.ndarray:
    return np.sqrt(errors.factors(directions) * np.vecdot(directions @ errors._naive, directions))


@np.errstate(all="ignore")
def _diffusion_error(found: "Analysis") -> Correlated:
    """The diffusion is the sum of the rough terms' strengths, and gets its interval as their parameters do."""
    if found.bounds is None:
        return Correlated(Quantity(found.diffusion, np.inf, 0.0, np.inf), {})
    fit, shown, _, rivals = found.bounds.solution

    def strengths(own: "Fit", values: np.ndarray) -> np.ndarray:
        rough = [
            at.start for term, at in zip(own.terms, places(own.terms), strict=True) if term in (RELAX, WALK)
        ]
        return np.exp(values) * np.isin(np.arange(values.shape[-1]), rough)

    if not (total := strengths(fit, fit.values).sum()):
        return Correlated(Quantity(0.0, 0.0, 0.0, 0.0), {})
    errors, direction = Errors(fit), strengths(fit, fit.values)[None] / total
    ends = errors.ends(direction)
    sums = [total, *strengths(fit, ends.values[0]).sum(1), *np.array([0.0, np.inf])[ends.open[0]]]
    for rival in rivals:  # other terms that came close to being chosen
        sums += strengths(rival, Errors(rival).nearby()).sum(1).tolist()
    # The logarithm of each term's parameters: those of its shape, and then that of its variance.
    blocks = []
    for term, named in zip(fit.terms, shown, strict=True):
        unit = np.eye(term.size)
        blocks.append(
            [*unit[1:], term.variance(unit) - term.variance(0 * unit)] if named.size > 1 else unit[:1]
        )
    # The likelihood overstates each direction by its own factor, so correlations come from errors of differences.
    others = block_diag(*blocks)
    signs = np.sign(errors.correlation(np.vstack([direction, others]))[0, 1:])
    apart = direction / ends.std - others * (signs / _std(errors, others))[:, None]
    correlation = signs * np.nan_to_num(1 - _std(errors, apart) ** 2 / 2).clip(0, 1)
    relative = 1.0, ends.std[0], min(sums) / total, max(sums) / total
    return Correlated(
        Quantity(*(float(found.diffusion * part) for part in relative)),
        dict(zip(found.names, correlation.tolist(), strict=False)),
    )
