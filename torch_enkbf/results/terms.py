"""What ``Modes`` adds to a diagnosis."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from torch import Tensor

from torch_enkbf.reports.summary import Summary
from torch_enkbf.sums.diagnosis import Allan, Detail, Mode, Quantity

if TYPE_CHECKING:
    from torch_enkbf.modes.analysis import Analysis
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
    allan: Allan | None
    kind = "terms"
    explains_misfit = True

    @classmethod
    def of(cls, fit: "Analysis", bounds: Callable[[float], tuple[Tensor, Tensor]] | None) -> "TermsDetail":
        """What a user could change is copied, as the filter keeps its analysis for the next estimate."""
        derived, allan = dict(fit.derived), deepcopy(fit.allan)
        return cls(modes=fit.modes, derived=derived, bounds=bounds, spectrum=fit.spectrum, allan=allan)

    def topics(self, summary: Summary) -> list["Topic"]:
        from torch_enkbf.reports import axes, panels

        if self.allan is None:
            return []
        name, unit = panels.coordinates(summary)[0], summary.labels.time_unit
        return [
            panels.Topic("The modes", _CAPTION, [partial(axes.allan, found=self.allan, name=name, unit=unit)])
        ]
