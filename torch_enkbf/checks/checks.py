"""What a filter needs to look for what its model leaves out: see docs/advice.md."""

from torch_enkbf.checks.advice import advise
from torch_enkbf.checks.findings import Finder, Findings
from torch_enkbf.checks.harm import Subject
from torch_enkbf.checks.overview import OverviewState
from torch_enkbf.data.steps import Needs
from torch_enkbf.models.base import Model
from torch_enkbf.models.forcing import Forcing
from torch_enkbf.sums.diagnosis import Diagnosis

_CHANCE_PEAK = (
    14.0  # times the spectrum: the highest of a thousand frequencies passes it once in a thousand records
)
OVERVIEW = "overview"  # the summary's name in checkpoints


class Checks:
    """The checks of a drift ``model`` plus a ``forcing``. Without a model, hidden modes are left to the filter.

    Attributes:
        overview: The accumulator, which the filter must feed.
    """

    def __init__(self, model: Model | None, forcing: Forcing, needs: Needs, half_life: float | None) -> None:
        dim, curved = (1, False) if model is None else (model.dim, not model._linear_in_x)
        self._finder = Finder(dim, needs, forcing, half_life, curved, memory=model is not None)
        self._subject = Subject(model, forcing, dim, bool(needs.inputs))
        self.overview = self._finder.overview

    def amend(self, diagnoses: list[Diagnosis], groups: list[tuple[OverviewState, int]]) -> None:
        """Add advice to the diagnoses of all streams. Each group is its overview and its number of streams."""
        first = 0
        for state, streams in groups:
            own, first = diagnoses[first : first + streams], first + streams
            found = self._finder.findings(state, own, len(diagnoses))
            for diagnosis, findings in zip(own, found, strict=True):
                advise(diagnosis, _unexplained(findings, diagnosis), self._subject)


def _unexplained(found: Findings, diagnosis: Diagnosis) -> Findings:
    """Drop the lines that the terms of ``Modes`` would give by chance, as a damped oscillation or a walk does."""
    spectrum, modes = diagnosis.given("spectrum"), diagnosis.given("modes")
    if spectrum is None or any(advice.kind == "cycle" for advice in diagnosis.advice):
        return found
    # A line may have been seen in a short window only, where a damped oscillation is as narrow as any.
    peaks = [(1 / mode.period.mean, mode.rate.mean) for mode in modes or () if mode.period]
    lines = [
        line
        for line in found.lines
        if (line.amplitude * found.std[0]) ** 2 * found.span / 4 > _CHANCE_PEAK * spectrum(line.frequency)
        and not any(
            abs(line.frequency - centre) < rate + 3 * line.std for centre, rate in peaks if rate < centre
        )
    ]
    return found._replace(lines=tuple(lines))
