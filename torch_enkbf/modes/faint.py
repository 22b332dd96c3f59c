"""How far a second mode that is too faint to be found could move the rate of the first."""

from typing import NamedTuple

import numpy as np

from torch_enkbf.modes.fit import Fit
from torch_enkbf.modes.terms import RELAX, places
from torch_enkbf.sums.diagnosis import Quantity


class _Limits(NamedTuple):
    """Which modes are allowed for."""

    apart: float = 5.0  # the least ratio of two rates; closer ones are one mode, with a rate between theirs
    normal: float = 1.96


_LIMITS = _Limits()


@np.errstate(all="ignore")
def rate_beside_a_faint_mode(fit: Fit, rate: Quantity) -> Quantity:
    """Return the ``rate`` of a fit's one ``relax`` term, with an interval that holds whatever other mode there is.

    Each possible mode is added to the fit to first order. It moves the rate in proportion to its strength, which is
    not negative, and whose error then joins the rate's own.
    """
    (likelihood, slopes), sampling = fit.linearised, fit.problem.sampling
    at = places(fit.terms)[fit.terms.index(RELAX)].start + 1
    shapes = RELAX.grid(sampling.longest)
    shapes = shapes[abs(shapes[:, 0] - fit.values[at]) > np.log(_LIMITS.apart)]
    columns = likelihood.slopes(np.moveaxis(RELAX.covariance(shapes, sampling), 0, -1))
    inverse = np.linalg.pinv(slopes)
    rest = columns - slopes @ (taken := inverse @ columns)
    information, error = (rest**2).sum(0), rate.std / rate.mean
    shifts = -taken[at] * (likelihood.residuals().ravel() @ rest / information).clip(0)
    # The likelihood overstates what is known of a strength as it does for the rate.
    errors = error * np.sqrt(1 + taken[at] ** 2 / information / (inverse[at] @ inverse[at]))
    ends = rate.mean * np.exp(shifts - np.sign(taken[at]) * _LIMITS.normal * errors)
    return rate._replace(
        lower=float(np.fmin.reduce(ends, initial=rate.lower)),
        upper=float(np.fmax.reduce(ends, initial=rate.upper)),
    )
