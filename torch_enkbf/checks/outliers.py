"""What a filter says of the bad values that it has taken."""

import math

from torch_enkbf.data.outliers import LIMITS, Screen
from torch_enkbf.sums.diagnosis import UNSETTLED, Advice, Cure, Diagnosis

_CURE = (
    "Add --outliers skip; in Python, give the filter outliers='skip', and start again. If such values are real, "
    "give 'keep'."
)


def note_outliers(found: Diagnosis, screen: Screen, stream: int, dim: int) -> None:
    """Unsettle a stream's diagnosis if bad values move its estimate."""
    if any(advice.kind == "angle" for advice in found.advice):  # which flickers where it wraps
        return
    for a in range(dim):
        if (own := screen.column(stream, a)) is None:
            return
        name = "The series" if dim == 1 else f"Coordinate {a}"
        if own.matters(own.squares):
            count = "a bad value" if own.count == 1 else f"{own.count:,.0f} bad values"
            finding = (
                f"{name} has {count}, far from the samples on both sides, such as {own.value:.6g} in row "
                f"{math.floor(own.row):,} (counting from 0)."
            )
        elif 0 < own.held <= LIMITS.longest and own.matters(own.size * own.size):
            finding = (
                f"{name} has just leapt from {own.good:.6g} to {own.latest:.6g}, and it is too early to tell a bad "
                "value from a real jump."
            )
        else:
            continue
        advice = Advice(
            "outlier", f"{finding} {_CURE}", ("--outliers", "skip"), Cure(finding, outliers="skip")
        )
        # Whatever else was found may be their work.
        found.status, found.message, found.advice = UNSETTLED, finding, (advice,)
        return
