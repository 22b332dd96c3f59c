"""A scheme's terms on kept samples, for many values of θ at once."""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.steps import Steps, split
from torch_enkbf.data.windows import Carry
from torch_enkbf.methods.base import Scheme, Terms
from torch_enkbf.models.base import Model, as_linear, feature_matrix
from torch_enkbf.models.design import MemberDrifts

_WORKING_SET = 2**16  # drifts at once, which stay in the cache


class _Trials(MemberDrifts):
    """A value whose drift is not finite is merely impossible, and no reason to refuse the data."""

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor | None]:
        if (linear := as_linear(self.model)) is not None:  # for which one product serves all values
            x, context = split(points, linear.dim)
            drifts, known = feature_matrix(linear, x, context) @ self.ensemble[0].T, linear.known(x, context)
            return (drifts if known is None else drifts + known[..., None]).flatten(-2), None
        with np.errstate(all="ignore"):
            return self._evaluate(points)


def member_terms(
    scheme: Scheme, model: Model, theta: Tensor, carry: Carry, runs: Iterable[tuple[float | None, Steps]]
) -> Iterator[Terms]:
    """Yield the terms of one stream's ``runs`` for ``theta (m, p)``, and leave ``carry`` at their end.

    Instrument and regressor are ``(n, d, m)``, and the response ``(n, d, 1)``.
    """
    design = _Trials(model, theta[None])
    for outage, run in runs:
        if outage is not None:
            vars(carry).update(vars(carry.cleared()))
        # A scheme that looks only at the borders of its windows can take more samples at once.
        size = max(_WORKING_SET // (len(theta) * model.dim), 8)
        if not scheme._left_point_gain and (longest := run.dt.max(initial=0.0)) > 0:
            size *= int(np.clip(scheme._cadence() / longest, 1, 1000))
        for start in range(0, len(run.dt), size):
            if (terms := scheme.terms(carry, run.piece(start, start + size), design)) is not None:
                yield terms._replace(
                    instrument=terms.instrument[0].unflatten(1, (model.dim, -1)),
                    regressor=terms.regressor[0].unflatten(1, (model.dim, -1)),
                    response=terms.response[0, ..., None],
                )


def whitened(whitener: Tensor, values: Tensor) -> Tensor:
    """Apply Γ^(−1/2) to ``values (n, d, m)``."""
    return values * whitener if len(whitener) == 1 else torch.matmul(whitener, values)
