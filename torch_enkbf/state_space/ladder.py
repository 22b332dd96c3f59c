"""The *rungs*: fits to every value, every second, every fourth, ... and the choice among them.

The likelihood trusts the equations at the step between the values that it is given. A sensor's error with a memory
breaks that trust at short steps, and biases every parameter. So the finest rung is taken whose innovations are white,
and whose estimate the next coarser one, its *witness*, confirms.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from torch_enkbf.state_space.likelihood import Carried, Past, bent
from torch_enkbf.state_space.parameters import Parameters
from torch_enkbf.state_space.whiteness import Finding, Innovations


class _Limits(NamedTuple):
    """When a rung passes."""

    risk: float = 1e-3  # of rejecting the finest rung although it is right, for each of the two tests
    later_risk: float = 0.005  # for the others: the finest has failed, so a faint pattern is likely real
    least_values: int = 250  # of a coarser rung that is chosen; with fewer, its tests would pass anything
    least_for_witness: int = 100  # of one that confirms another
    plain: float = 6.0  # the size, in deviations, of a pattern that cannot be chance
    shrunk: float = 2.0  # how far it must then fall short of the size that fewer values alone would leave it
    fading: float = (
        0.7  # a pattern whose size for each value falls so from one rung to the next is on its way out
    )
    least_share: float = 0.5  # of the stream that a rung which began late must have seen
    longest_stride: int = 1024
    least_spread: float = 0.25  # of the difference between two rungs, as a share of the coarser's variance
    widest: float = 0.5  # the error in z above which a parameter is too uncertain to compare


LIMITS = _Limits()


class Rung(NamedTuple):
    """What has been learned at one stride. All are arrays or records of arrays, so that they can be stored.

    Attributes:
        stride: It takes one value of each column in so many rows with values.
        z: The estimate.
        scatter: The sum of the outer products of the values' scores.
        failure: How many blocks were lost as the filter blew up; the latest one's row and formula; and 1 if the
            next block must begin with vague states.
    """

    stride: np.ndarray
    z: np.ndarray
    past: Past
    scatter: np.ndarray
    carried: Carried
    innovations: Innovations
    failure: np.ndarray

    @property
    def is_lost(self) -> bool:
        """Whether its filter blew up in the last block."""
        return bool(self.failure[-1])

    def is_wide(self, parameters: Parameters, error: float) -> bool:
        """Whether a bounded parameter has a larger error in z. The size of a noise may have any."""
        errors = np.sqrt(self.past.cov(parameters).diagonal())
        return bool((errors[parameters.bounded & (parameters.power < 2)] > error).any())

    def cov(self, parameters: Parameters) -> np.ndarray:
        """Return that of z: from the information, or in any direction in which it is larger from the scores' scatter.

        Under forgetting, the information is scaled to the squares of the weights.
        """
        root, (total, squares) = (
            self.past.root(parameters, lenient=True),
            self.innovations.moments[:, :2].sum(0),
        )
        modelled = self.past.information * (squares / total if total > 0 else 1.0)
        values, vectors = np.linalg.eigh(root.T @ (self.scatter - modelled) @ root)
        lost = root.T @ (self.past.information - modelled) @ root
        return root @ (np.eye(len(root)) - lost + (vectors * values.clip(0)) @ vectors.T) @ root.T

    def widening(self, parameters: Parameters) -> np.ndarray:
        """Return each error over the one that the information alone gives."""
        return np.sqrt(
            self.cov(parameters).diagonal() / (self.past.root(parameters, lenient=True) ** 2).sum(1)
        )


class Choice(NamedTuple):
    """The ``rung`` to report, and whether it ``passes``.

    Attributes:
        finding: The strongest pattern in its innovations.
        moving: If its innovations are white but a coarser rung disagrees, the parameter that moves most; else None.
    """

    rung: int
    passes: bool
    finding: Finding
    moving: int | None = None


def choose(rungs: Sequence[Rung], parameters: Parameters) -> Choice:
    """Return the finest rung that passes. If none does, the finest that is white, or else the finest of all."""
    counts = [rung.innovations.count() for rung in rungs]
    failed, finer = list[Choice](), list[list[Finding]]()
    for k, rung in enumerate(rungs):
        seen = counts[k] * rung.stride >= LIMITS.least_share * counts[0] * rungs[0].stride
        if k and not (seen and counts[k] >= LIMITS.least_values):
            break
        risk, findings = LIMITS.later_risk if k else LIMITS.risk, rung.innovations.findings()
        worst = min(findings, key=lambda finding: (finding.chance, -finding.size))
        witnessed = k + 1 < len(rungs) and counts[k + 1] >= LIMITS.least_for_witness
        if worst.chance < risk or not counts[k]:
            failed.append(Choice(k, False, worst))
        elif lasting := _lasting(findings, finer, counts):
            return Choice(0, False, lasting)
        elif witnessed and (move := _move(rung, rungs[k + 1], parameters))[0] < risk:
            failed.append(Choice(k, False, worst, move[1]))
        elif witnessed or not failed or failed[-1].moving is None:
            return Choice(k, True, worst)
        finer.append(findings)
    return next((choice for choice in failed if choice.moving is not None), failed[0])


def _lasting(findings: list[Finding], finer: list[list[Finding]], counts: list[float]) -> Finding | None:
    """Return a pattern of the finer rungs that the next may only have too few values to show.

    It must be seen to have shrunk since the last rung where it was plain; or if it is a memory, which a longer step
    cures, to have been fading there already.
    """
    for own, *earlier in zip(findings, *finer, strict=True):
        if plain := [k for k, each in enumerate(earlier) if each.size > LIMITS.plain]:
            k, effects = (
                plain[-1],
                [each.size / max(count, 1) ** 0.5 for each, count in zip(earlier, counts, strict=False)],
            )
            fading = own.kind == "memory" and k and effects[k] < LIMITS.fading * effects[k - 1]
            if not fading and effects[k] * counts[len(finer)] ** 0.5 - own.size < LIMITS.shrunk:
                return earlier[k]
    return None


def _move(fine: Rung, coarse: Rung, parameters: Parameters) -> tuple[float, int]:
    """Return the chance of so large a difference between two rungs, and the parameter that differs most.

    The coarser has a part of the finer's data, so the difference's covariance is that of the covariances (Hausman 1978).
    """
    powers, wide, narrow = coarse.past.powers(parameters), coarse.cov(parameters), fine.cov(parameters)
    ours, theirs = (bent(rung.z - coarse.past.at, powers)[0] for rung in (fine, coarse))
    slopes = bent(fine.past.at - coarse.past.at, powers)[1]
    # Once one noise is faint, the coarser rung cannot tell how the others share the variance either.
    unshared = (parameters.power == 2) & (powers == 2).any()
    known = np.flatnonzero((np.sqrt(wide.diagonal()) < LIMITS.widest * parameters.unit) & ~unshared)
    if not len(known):
        return 1.0, 0
    pairs, apart = np.ix_(known, known), (ours - theirs)[known]
    std = np.sqrt(wide.diagonal()[known])
    values, vectors = np.linalg.eigh(wide[pairs] / std / std[:, None])
    whitener = (vectors / np.sqrt(values.clip(1e-12))).T / std
    shares, vectors = np.linalg.eigh(whitener @ (narrow * slopes * slopes[:, None])[pairs] @ whitener.T)
    squares = (apart @ whitener.T @ vectors) ** 2 / np.maximum(abs(1 - shares), LIMITS.least_spread)
    return float(chdtrc(len(known), squares.sum())), int(known[abs(apart / std).argmax()])
