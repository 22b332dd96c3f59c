"""The *rungs*: fits to every value, every second, every fourth, ... and the choice among them.

The likelihood trusts the equations at the step between the values that it is given. A sensor's error with a memory
breaks that trust at short steps, and biases every parameter. So the finest rung is taken whose innovations are white,
and whose estimate a coarser one, its *witness*, confirms.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from torch_enkbf.state_space.likelihood import Carried, Evidence, Past, bent
from torch_enkbf.state_space.parameters import Parameters
from torch_enkbf.state_space.system import System
from torch_enkbf.state_space.whiteness import Finding, Innovations


class _Limits(NamedTuple):
    """When a rung passes."""

    risk: float = 1e-3  # of rejecting the finest rung although it is right, for each of the two tests
    later_risk: float = 0.005  # for the others: the finest has failed, so a faint pattern is likely real
    answer_risk: float = 1e-4  # of taking an input for a controller's answer
    least_values: int = 250  # of a coarser rung that is chosen; with fewer, its tests would pass anything
    least_share: float = 0.5  # of the stream, that such a rung must have seen if it began late
    least_for_witness: int = 100  # values
    longest_stride: int = 1024
    farthest_witness: int = 8  # times the stride: a memory that the equations absorb shows only far up
    sharp: float = 1.5  # a witness whose errors are larger by more says little, and its steps may be too long
    curved: float = 0.05  # the share of a column's variance that a longer step may add to its innovations'
    rough_share: float = 0.25  # of its values
    free: float = 1.2  # a factor on the errors that is worth paying for a rung of safety
    plain: float = 6.0  # the size, in deviations, of a pattern that cannot be chance
    shrunk: float = 2.0  # how far it must then fall short of the size that fewer values alone would leave it
    fading: float = 0.7  # a pattern that falls so from rung to rung, for each value, is on its way out
    # The least variance of the difference between two rungs, as a share of the coarser's own:
    least_spread: float = 0.25  # in any direction
    least_own_spread: float = 0.1  # along one parameter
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
        wide_until: Its number of values when a block was last added while it was too wide for a quadratic.
        change: The least chance of any block's score given the blocks before, and the parameter to blame.
        refuted: The parameter on which its witness disagreed in the last exact fit, or -1. That verdict stands, as
            the witness may turn rough.
    """

    stride: np.ndarray
    z: np.ndarray
    past: Past
    scatter: np.ndarray
    carried: Carried
    innovations: Innovations
    failure: np.ndarray
    wide_until: np.ndarray
    change: np.ndarray
    refuted: np.ndarray

    @property
    def is_lost(self) -> bool:
        """Whether its filter blew up in the last block."""
        return bool(self.failure[-1])

    @property
    def is_rough(self) -> bool:
        """Whether much of it rests on a quadratic that could not be trusted."""
        return bool(self.wide_until > LIMITS.rough_share * self.innovations.values())

    def surprise(self, evidence: Evidence, parameters: Parameters) -> np.ndarray:
        """Return what a later block's score is tested against: see ``chance_of``."""
        information = evidence.heights.information[0]
        return np.array([information, evidence.scatter, information @ self.cov(parameters) @ information])

    def revived(self, parameters: Parameters) -> np.ndarray:
        """Return the estimate, but the guess for each parameter that has lost its effect and might not come back."""
        return np.where(self.past.information.diagonal() * parameters.unit**2 < 1, parameters.centre, self.z)

    def is_wide(self, parameters: Parameters, error: float) -> bool:
        """Whether a bounded parameter other than a noise has a larger ``error`` in z; or any that is not faint lies on
        a ridge, which over its length may bend by more than that share of its width."""
        variances, alone = self.past.cov(parameters).diagonal(), self.past.information.diagonal()
        bends = (variances * np.sqrt(alone.clip(0)) > error) & (self.past.powers(parameters) == 0)
        return bool((parameters.bounded & (bends | ((parameters.power < 2) & (variances > error**2)))).any())

    def cov(self, parameters: Parameters) -> np.ndarray:
        """Return that of z: from the information, or in any direction in which it is larger from the scores' scatter.

        Under forgetting, the information is scaled to the squares of the weights.
        """
        root = self.past.root(parameters, lenient=True)
        total, squares = self.innovations.moments[:, :2].sum(0)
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
        answering: If they are white, an input that follows them. It then knows of the values that a coarser rung
            leaves out, which biases that rung; so only the finest can pass, and it has no witness.
    """

    rung: int
    passes: bool
    finding: Finding
    moving: int | None = None
    answering: int | None = None


class Ladder:
    """The ``rungs`` of one stream, the finest first."""

    def __init__(self, rungs: Sequence[Rung], system: System) -> None:
        self._rungs, self._parameters, self._linear = rungs, system.parameters, system.linear
        self._failed: list[Choice] = []
        self._counts = [rung.innovations.values() for rung in rungs]

    @cached_property
    def choice(self) -> Choice:
        """The finest rung that passes. If none does, the finest that is white, or else the finest of all."""
        failed, seen = self._failed, list[tuple[float, list[Finding]]]()
        for k in filter(self._is_usable, range(len(self._rungs))):
            innovations, risk = self._rungs[k].innovations, LIMITS.later_risk if k else LIMITS.risk
            seen.append((self._counts[k], innovations.findings()))
            worst = _worst(seen[-1][1])
            if worst.chance < risk or not self._counts[k]:
                failed.append(Choice(k, False, worst))
                continue
            if (answer := innovations.answer()) and answer.chance < LIMITS.answer_risk:
                return Choice(k, not k, worst, answering=int(answer.kind))
            if k and (lasting := _lasting(seen, self._error_ratio(0, k) < LIMITS.sharp)):
                return Choice(k * (lasting.kind == "memory"), False, lasting)
            witness = self._witness(k)
            if (parameter := int(self._rungs[k].refuted)) >= 0:
                failed.append(Choice(k, False, worst, parameter))
                if k + 1 < len(self._rungs) and self._is_too_long(k + 1):
                    break
            elif witness is None:
                if not failed or failed[-1].moving is None:
                    return self._safer(Choice(k, True, worst))
            elif (move := _move(self._rungs[k], self._rungs[witness], self._parameters)).chance >= risk:
                return self._safer(Choice(k, True, worst))
            else:
                failed.append(Choice(k, False, worst, move.parameter))
                if self._is_too_long(witness):  # it is no better, and the rungs above it are worse
                    break
        return next((choice for choice in failed if choice.moving is not None), failed[0])

    def with_verdicts(self) -> tuple[Rung, ...]:
        """Return the rungs, with those marked that their witnesses have refuted."""
        moving = {each.rung: each.moving for each in (self.choice, *self._failed) if each.moving is not None}
        return tuple(
            rung._replace(refuted=np.array(moving.get(k, -1.0))) for k, rung in enumerate(self._rungs)
        )

    def _safer(self, choice: Choice) -> Choice:
        """A memory that fades gradually still biases the first rung at which it no longer shows. So where the finest
        has failed, the next after that is taken, if it costs next to no precision."""
        k = choice.rung + 1
        if (
            not (1 < k < len(self._rungs) and self._is_usable(k))
            or self._is_too_long(k)
            or self._rungs[k].is_rough
        ):
            return choice
        worst = _worst(self._rungs[k].innovations.findings())
        cheap = self._error_ratio(choice.rung, k) < LIMITS.free
        return Choice(k, True, worst) if cheap and worst.chance >= LIMITS.later_risk else choice

    def reported(self) -> Rung:
        """Return the chosen rung. Its errors take in a difference from its witness that is too small to reject it,
        but more than chance would give, since that may be a bias."""
        (k, passes, *_, answering), witness = self.choice, self._witness(self.choice.rung)
        rung = self._rungs[k]
        if not passes or answering is not None or witness is None or not self._is_sharp(k, witness):
            return rung
        pull = rung.past.information @ _move(rung, self._rungs[witness], self._parameters).excess
        return rung._replace(scatter=rung.scatter + np.outer(pull, pull))

    def missing_strides(self) -> list[int]:
        """Return those that are needed to make or confirm the choice and would have enough values, the finest first."""
        places, (k, passes, *_, answering) = (
            {int(rung.stride): i for i, rung in enumerate(self._rungs)},
            self.choice,
        )
        doublings = range(LIMITS.longest_stride.bit_length() * (answering is None))
        wanted = [min(places) << i for i in doublings if self._counts[0] / 2**i >= LIMITS.least_for_witness]
        if passes:
            chosen = int(self._rungs[k].stride)
            far = max(
                (stride for stride in wanted if stride <= LIMITS.farthest_witness * chosen), default=chosen
            )
            while far > chosen and far in places and not self._is_sharp(k, places[far]):
                far //= 2
            wanted = [stride for stride in wanted if stride == far or stride <= chosen * (2 if k else 1)]
        return [stride for stride in wanted if stride not in places]

    def _is_usable(self, k: int) -> bool:
        whole = self._counts[0] * self._rungs[0].stride / self._rungs[k].stride
        return not k or bool(self._counts[k] >= max(LIMITS.least_values, LIMITS.least_share * whole))

    def _is_too_long(self, k: int) -> bool:
        """Whether the states spread so far in one step that curved equations no longer leave them Gaussian."""
        growth = self._rungs[k].innovations.unforeseen() - self._rungs[0].innovations.unforeseen()
        return not self._linear and bool(growth.max() > LIMITS.curved)

    def _error_ratio(self, fine: int, coarse: int) -> float:
        """Return the largest ratio of two rungs' errors, the sizes of the noises aside if there are others."""
        narrow, wide = (self._rungs[k].past.cov(self._parameters).diagonal() for k in (fine, coarse))
        others = self._parameters.power < 2
        return float((wide / narrow)[others if others.any() else ...].max(initial=1.0)) ** 0.5

    def _is_sharp(self, fine: int, coarse: int) -> bool:
        return not self._is_too_long(coarse) and self._error_ratio(fine, coarse) < LIMITS.sharp

    def _witness(self, k: int) -> int | None:
        """Return the coarsest rung above the k-th that is still about as precise, or else the next."""
        above = [i for i in range(k + 1, len(self._rungs)) if self._counts[i] >= LIMITS.least_for_witness]
        above = [i for i in above if not self._rungs[i].is_rough]
        near = (
            i
            for i in above[:0:-1]
            if self._rungs[i].stride <= LIMITS.farthest_witness * self._rungs[k].stride
        )
        return next((i for i in near if self._is_sharp(k, i)), above[0] if above else None)


def _worst(findings: list[Finding]) -> Finding:
    return min(findings, key=lambda finding: (finding.chance, -finding.size))


def _lasting(rungs: list[tuple[float, list[Finding]]], sharp: bool) -> Finding | None:
    """Return a pattern that the last of these rungs, given with their counts, may only have too few values to show.

    It must be seen to have shrunk since the last rung where it was plain; or if it is a memory, which a longer step
    cures, to have been fading there already. If that was the finest rung, it is enough that the last is as
    ``sharp``: its step is then still short against the drift.
    """
    roots = [max(count, 1) ** 0.5 for count, _ in rungs]
    for *earlier, own in zip(*(findings for _, findings in rungs), strict=True):
        if plain := [k for k, each in enumerate(earlier) if each.size > LIMITS.plain]:
            k, effects = plain[-1], [each.size / root for each, root in zip(earlier, roots, strict=False)]
            fading = own.kind == "memory" and (effects[k] < LIMITS.fading * effects[k - 1] if k else sharp)
            if not fading and effects[k] * roots[-1] - own.size < LIMITS.shrunk:
                return earlier[k]
    return None


class _Move(NamedTuple):
    """The ``chance`` of so large a difference, the ``parameter`` that differs most, and the part in z beyond chance."""

    chance: float
    parameter: int
    excess: np.ndarray


def _move(fine: Rung, coarse: Rung, parameters: Parameters) -> _Move:
    """Compare two rungs' estimates.

    The coarser has a part of the finer's data, so the covariance of their difference is the difference of their
    covariances (Hausman 1978).
    """
    powers, wide, narrow = coarse.past.powers(parameters), coarse.cov(parameters), fine.cov(parameters)
    ours, theirs = (bent(rung.z - coarse.past.at, powers)[0] for rung in (fine, coarse))
    slopes = bent(fine.past.at - coarse.past.at, powers)[1]
    # Once one noise is faint, the coarser rung cannot tell how the others share the variance either.
    unshared = (parameters.power == 2) & (powers == 2).any()
    known = np.flatnonzero((np.sqrt(wide.diagonal()) < LIMITS.widest * parameters.unit) & ~unshared)
    if not len(known):
        return _Move(1.0, 0, 0 * ours)
    pairs, std = np.ix_(known, known), np.sqrt(wide.diagonal()[known])
    apart, both = (ours - theirs)[known] / std, std * std[:, None]
    wide, narrow = wide[pairs] / both, (narrow * slopes * slopes[:, None])[pairs] / both
    values, vectors = np.linalg.eigh(wide)
    whitener = (vectors / np.sqrt(values.clip(1e-12))).T
    shares, vectors = np.linalg.eigh(whitener @ narrow @ whitener.T)
    squares = (apart @ whitener.T @ vectors) ** 2 / np.maximum(abs(1 - shares), LIMITS.least_spread)
    each = apart**2 / np.maximum(abs(1 - narrow.diagonal()), LIMITS.least_own_spread)
    # Both all parameters together and each alone are tested, and they share the risk.
    chance = 2 * min(chdtrc(len(known), squares.sum()), len(known) * chdtrc(1, each.max()))
    usual = 2 * np.log(2 * len(known)) + 1  # about the largest square that chance gives
    excess = np.zeros(len(ours))
    excess[known] = (fine.z - coarse.z)[known] * np.sqrt(1 - usual / max(each.max(), usual))
    return _Move(float(chance), int(known[each.argmax()]), excess * (powers == 0))


def chance_of(score: np.ndarray, spreads: np.ndarray) -> tuple[float, int]:
    """Return the chance of so large a score, and the one parameter whose change would explain the most of it.

    The ``spreads`` are the information, the scores' scatter, and the variance that the estimate's error adds.
    """
    information, scatter, error = spreads
    variances = (information + error).diagonal()
    scale = np.where(variances > 0, variances, np.inf) ** -0.5
    values, vectors = np.linalg.eigh((information + error) * scale * scale[:, None])
    known = values > 1e-7
    direction = scale * (vectors[:, known] @ ((score * scale) @ vectors[:, known] / values[known]))
    if not (size := direction @ score) > 0:
        return 1.0, 0
    # Heavy tails, or noise that has grown, make the scores scatter more than the information says.
    excess = max(direction @ (scatter + error) @ direction / size, 1.0)
    return float(chdtrc(known.sum(), size / excess)), int(abs(score * scale).argmax())
