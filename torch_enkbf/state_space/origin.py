"""Where a track begins, if ``initial`` does not say, and the sizes of things that its first rows show."""

from typing import NamedTuple

import numpy as np

from torch_enkbf.state_space.kalman import Gaussians, Kalman
from torch_enkbf.state_space.rows import Rows, Stops, filled
from torch_enkbf.state_space.system import System

# A vague state's deviation, over its `scale`. Where the equations are not linear, only a state that the first row
# measures can be much wider than its range, as the other's cubature points must stay where the equations hold.
_WIDE, _WIDE_IF_MEASURED = 30.0, 10.0
_FLOOR = 1e-10  # the least deviation of a column, over its spread
_MOST_STEPS = 256  # pairs of Runge-Kutta steps in a usual step of the data
_GRID = np.concatenate([-np.geomspace(1e15, 1e-15, 601), [0.0], np.geomspace(1e-15, 1e15, 601)])
# By whether the equations are linear. A state that is solved for through more drifts than this swings too wildly with
# the parameters to follow them; and linear equations let it be so vague that it need not.
_DEEPEST_LINK = {True: 0, False: 2}
_RESPONSE_ROWS = {True: 1024, False: 64}  # by whether the equations are linear: chaos forgets any scale


class Origin(NamedTuple):
    """All are arrays, so that they can be stored.

    Attributes:
        mean: That of each of the equations' states at the first row.
        scale: About how far each ranges.
        width: The deviation of each at the first row, over its ``scale``.
        centre: The mean of each column, then of each input.
        spread: Their deviations.
        step: The usual time between rows with values.
        theta: The parameters under which the states were placed.
    """

    mean: np.ndarray
    scale: np.ndarray
    width: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    step: np.ndarray
    theta: np.ndarray

    def kalman(self, system: System, most_steps: int | None = None) -> Kalman:
        """Return the filter, with at most so many pairs of Runge-Kutta steps in a usual step."""
        vague = (self.scale * (_WIDE if system.linear else 1.0)) ** 2
        floor = (_FLOOR * self.spread[: len(system.formulas.columns)]) ** 2
        return Kalman(system, vague, floor, float(self.step) / (most_steps or _MOST_STEPS))

    def first(
        self, system: System, theta: np.ndarray, given: bool = True, rest: "Rest | None" = None
    ) -> Gaussians:
        """Return each member's states at a track's first row. Unless ``given``, all are vague.

        With a ``rest``, vague states move with that under each member's own parameters. Otherwise their place would
        favour the parameters that it was found under, and pass for information.
        """
        (mean, std), vague = system.initial(theta), np.flatnonzero(system.vague | (not given))
        mean[:, vague] = (self.mean if rest is None else self.under(system, theta, rest))[..., vague]
        std[:, vague] = (self.width * self.scale)[vague]
        return Gaussians(mean, std[..., None] ** 2 * np.eye(system.size))

    def under(self, system: System, theta: np.ndarray, rest: "Rest") -> np.ndarray:
        """Return the ``mean`` for other parameters ``(members, p)``."""
        places = rest.under(system, np.vstack([self.theta, theta]), self.scale)
        return self.mean + (places[1:] - places[0])

    def least_stride(self, system: System) -> int:
        """Return the least power of 2 of rows between values whose exposures do not overlap."""
        return 2 ** int(np.ceil(np.log2(max(system.exposure / float(self.step) / 1.1, 1.0))))


def sizes_of(rows: Rows, system: System) -> Origin:
    """Return an origin whose states are yet to be placed."""
    columns = [values[~np.isnan(values)] for values in np.column_stack([rows.y, rows.u]).T]
    centre = np.array([values.mean() if len(values) else 0.0 for values in columns])
    spread = np.array([values.std() if len(values) and np.ptp(values) else 0.0 for values in columns])
    spread = np.where(spread > 0, spread, np.where(centre != 0, abs(centre), 1.0))
    steps = np.diff(rows.dt.cumsum()[rows.measured()])
    step = next((np.median(some[some > 0]) for some in (steps, rows.dt) if some.any()), 1.0)
    ones = np.ones(len(system.vague))
    return Origin(
        0 * ones,
        spread[0] * ones,
        ones * (_WIDE if system.linear else 1.0),
        centre,
        spread,
        np.array(step),
        np.zeros(len(system.parameters.names)),
    )


class Rest(NamedTuple):
    """States that give each column's first value, and at which those that are known so far do not move.

    Attributes:
        point: The variables of the formulas there.
        links: In order, each state that moves with the parameters, and the formula of ``System.everything`` that
            it is to give a value.
        direct: Which states the first row with values fixes.
    """

    point: np.ndarray
    links: list[tuple[int, int, float]]
    direct: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, rows: Rows, system: System, theta: np.ndarray, given: bool = True) -> "Rest":
        """Find them under ``theta``. Unless ``given``, also those that have an ``initial``."""
        formulas, count = system.formulas, len(system.vague)
        unknown, inputs = (
            set(np.flatnonzero(system.vague | (not given)).tolist()),
            filled(rows.u, rows.dt, "hold")[0],
        )
        point = np.concatenate(
            [system.initial(theta[None])[0][0, :count], inputs, rows.t[: system.timed], theta]
        )
        if not np.isfinite(system.everything(point[None])).all():
            point[list(unknown)] = 1.0
        firsts, rest = (~np.isnan(rows.y)).argmax(0), cls(point, [], np.zeros(count, bool))
        equations = [
            (2 * count + j, node, rows.y[firsts[j], j], 0) for j, node in enumerate(formulas.observe)
        ]
        equations += [(i, formulas.drift[i], 0.0, 1) for i in range(count) if i not in unknown]
        for result, node, target, depth in equations:  # the list grows as states become known
            names = node.names()
            for state in [i for i in sorted(unknown) if formulas.states[i] in names]:
                far = depth > max(_DEEPEST_LINK.values())  # then it is put where its neighbour is
                if (
                    root := point[result] if far else _root(system, point, state, result, target)
                ) is not None:
                    point[state] = root
                    if depth <= _DEEPEST_LINK[system.linear]:
                        rest.links.append((state, result, target))
                    rest.direct[state] = (
                        result >= count and firsts[result - 2 * count] == rows.measured().argmax()
                    )
                    unknown.remove(state)
                    equations.append((state, formulas.drift[state], 0.0, depth + 1))
                    break
        return rest

    @np.errstate(all="ignore")
    def under(self, system: System, theta: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Return the same states ``(members, s)`` for other parameters, by two of Newton's steps for each."""
        points = np.tile(self.point, (2, len(theta), 1))
        points[..., len(self.point) - theta.shape[1] :] = theta
        for state, result, target in (link for link in self.links for _ in range(2)):
            points[1, :, state] += (nudge := 1e-3 * scale[state])
            here, there = system.everything(points.reshape(2 * len(theta), -1))[:, result].reshape(2, -1)
            change = np.nan_to_num(nudge * (target - here) / (there - here), posinf=0.0, neginf=0.0)
            points[:, :, state] = points[0, :, state] + change
        return points[0, :, : len(scale)]


@np.errstate(all="ignore")
def placed(origin: Origin, rest: Rest, stops: Stops, system: System) -> Origin:
    """Place the states at ``rest``, and size them by their effect on the columns."""
    count, theta = len(rest.direct), rest.point[len(rest.point) - len(system.parameters.names) :]
    mean, width = (
        rest.point[:count],
        _WIDE if system.linear else np.where(rest.direct, _WIDE_IF_MEASURED, 1.0),
    )
    origin = origin._replace(mean=mean, theta=theta, width=width * np.ones(count))
    blind = stops.at(slice(0, _RESPONSE_ROWS[system.linear]))
    blind = blind._replace(
        y=np.full_like(blind.y, np.nan), forgets=blind.forgets * ~blind.begins, begins=blind.begins & False
    )
    nudges = 1e-4 * np.where(mean != 0, abs(mean), origin.scale)
    first = Gaussians(np.zeros((count + 1, system.size)), np.zeros((count + 1, system.size, system.size)))
    first.mean[:, :count] = mean + np.vstack([0 * nudges, np.diag(nudges)])
    expected = (
        origin.kalman(system).run(np.tile(theta, (count + 1, 1)), blind, first, expect=True).expected[:, 0]
    )
    responses = np.nan_to_num(abs(expected[1:] - expected[0]), posinf=0.0) / origin.spread[: blind.y.shape[1]]
    scale = nudges / responses.max((1, 2))
    return origin._replace(scale=np.where(np.isfinite(scale), scale, origin.scale))


def _root(system: System, point: np.ndarray, state: int, result: int, target: float) -> float | None:
    """Return the value of one state, the nearest to 0 and positive if it can be, at which a formula is ``target``."""
    grid = _GRID
    for _ in range(5):
        points = np.tile(point, (len(grid), 1))
        points[:, state] = grid
        misses = system.everything(points)[:, result] - target
        crossings = np.flatnonzero(
            (np.sign(misses[:-1]) * np.sign(misses[1:]) <= 0) & np.isfinite(np.diff(misses))
        )
        if not (len(crossings) and np.nan_to_num(misses).any()):
            return None
        at = min(crossings, key=lambda i: abs(grid[i] + grid[i + 1]) * (2 - np.sign(grid[i])))
        low, high, share = grid[at], grid[at + 1], np.nan_to_num(misses[at] / (misses[at] - misses[at + 1]))
        grid = np.linspace(low, high, 32)
    return float(low + share * (high - low))


@np.errstate(all="ignore")
def smoothed(origin: Origin, stops: Stops, system: System, theta: np.ndarray, given: bool = True) -> Origin:
    """Place and size the states again, as the smoother finds them under ``theta``."""
    runs = origin.kalman(system).smoothed(theta[None], stops, origin.first(system, theta[None], given))
    mean, variance = np.concatenate([states[0] for _, states in runs][::-1], 1)[..., : len(origin.mean)]
    # A state that the data have not narrowed keeps its scale.
    scale = np.sqrt(mean.var(0) + np.minimum(9 * np.median(variance, 0), origin.scale**2))
    if not (np.isfinite(scale).all() and np.isfinite(mean[0]).all()):
        return origin
    scale = np.maximum(scale, origin.scale * (1.0 if system.linear else 1e-3))
    # A state that the first row measures is placed well already, and its range says nothing of its first value.
    measured = (origin.width == _WIDE_IF_MEASURED) & (not system.linear)
    return origin._replace(
        mean=np.where(measured, origin.mean, mean[0]), scale=np.where(measured, origin.scale, scale)
    )
