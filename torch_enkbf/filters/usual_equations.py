"""The usual models written as ``Equations``, for what only a likelihood can take: errors, an exposure, hidden modes
with inputs.

They are written about the centre of the stream's first rows, and their guesses are scaled to those. So the search
is the same in any units, and ``reported`` turns what it finds into the parameters that the usual models have.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy.special import comb
from torch.distributions import Normal

from torch_enkbf import models
from torch_enkbf.models.base import Model
from torch_enkbf.models.forcing import Forcing
from torch_enkbf.state_space.equations import Equations
from torch_enkbf.state_space.parameters import Parameters
from torch_enkbf.state_space.rows import Rows

DRIFTS = (models.OrnsteinUhlenbeck, models.Linear, models.Polynomial)


class _Limits(NamedTuple):
    """Each is in multiples of the size that the first rows suggest."""

    prior: float = 300.0  # the deviation of a parameter that may have either sign
    starts: float = 0.3  # that of the places from which its search starts
    driven: float = 3.0  # that of a first state which inputs may have moved


_LIMITS = _Limits()


class Sizes(NamedTuple):
    """What the first rows show. Each has an entry for each column, and then for each input.

    Attributes:
        first: The first value, less the ``centre``.
        jitter: The deviation of a change from row to row, over √2.
        step: The usual time between values.
        rate: About how fast they forget.
        start: The time of the first row.
        span: That from there to the last.
    """

    centre: np.ndarray
    spread: np.ndarray
    first: np.ndarray
    jitter: np.ndarray
    step: np.ndarray
    rate: np.ndarray
    start: np.ndarray
    span: np.ndarray


def sizes_of(rows: Rows) -> np.ndarray:
    """Return the fields of ``Sizes`` as the rows of one array."""
    values, times = np.column_stack([rows.y, rows.u]), rows.dt.cumsum()
    errors = np.nan_to_num(np.column_stack([rows.errors, 0 * rows.u]))
    sizes = np.ones((len(Sizes._fields), values.shape[1]))
    sizes[0], sizes[-2], sizes[-1] = 0.0, rows.t[0], times[-1] or 1.0
    for j, (y, error) in enumerate(zip(values.T, errors.T, strict=True)):
        if (known := ~np.isnan(y)).any():
            precise = known & (error <= np.median(error[known]))
            sizes[:-2, j] = _sizes(y[precise], times[precise])
    return sizes


def _sizes(y: np.ndarray, t: np.ndarray) -> tuple[float, ...]:
    centre, steps = y.mean(), np.diff(t)
    step = steps.mean() if steps.any() else 1.0
    if not np.ptp(y):
        return centre, abs(centre) or 1.0, 0.0, abs(centre) or 1.0, step, 1 / step
    lags = 2 ** np.arange(max(int(math.log2(len(y))), 1))
    apart = np.array([np.mean((y[lag:] - y[:-lag]) ** 2) / 2 for lag in lags])
    # The lag at which they have lost half of the memory that a sensor's noise leaves them.
    half = lags[np.append(apart[:-1] >= (apart[0] + y.var()) / 2, True).argmax()]
    return centre, y.std(), y[0] - centre, math.sqrt(apart[0]), step, 1 / (half * step)


class Draft:
    """Equations in the making. Their formulas call the parameters p0, p1, ... and the inputs u0, u1, ...

    Attributes:
        names: The name under which each parameter is reported.
    """

    def __init__(self) -> None:
        self.names: list[str] = []
        self.parts: dict[str, dict[str, Any]] = {
            key: {} for key in ("drift", "noise", "observe", "error", "initial", "parameters")
        }
        self._priors: list[tuple[float, float, float]] = []

    def positive(self, name: str, guess: float) -> str:
        return self._added(name, 1.0, (math.log(guess), math.nan, math.nan))

    def signed(self, name: str, size: float, centre: float = 0.0, linear: bool = True) -> str:
        """Add a parameter of about that ``size``. It is ``linear`` if it only moves the predictions, in proportion."""
        return self._added(name, Normal(0.0, 1.0), (centre, size, size * (_LIMITS.prior if linear else 3)))

    def _added(self, name: str, kind: Any, prior: tuple[float, float, float]) -> str:
        symbol = f"p{len(self.names)}"
        self.names.append(name)
        self._priors.append(prior)
        self.parts["parameters"][symbol] = kind
        return symbol

    def finished(self, inputs: int, interpolation: str) -> tuple[Equations, Parameters]:
        """Return the equations, and their parameters with the priors and the names."""
        parts: Any = self.parts
        equations = Equations(**parts, inputs=[f"u{j}" for j in range(inputs)], interpolation=interpolation)
        centre, size, unit = np.array(self._priors).T
        parameters = equations._parameters.about(centre, _LIMITS.prior * size)
        parameters.spread = np.where(parameters.bounded, parameters.spread, _LIMITS.starts * size)
        parameters.unit, parameters.names = np.where(parameters.bounded, 1.0, unit), tuple(self.names)
        return equations, parameters


def _number(value: float) -> str:
    return f"({float(value)!r})"


@dataclass(frozen=True)
class Usual:
    """A usual model, with that ``forcing`` and those ``inputs``."""

    dim: int
    forcing: Forcing
    inputs: tuple[str, ...]

    def draft(self, sizes: Sizes) -> Draft:
        raise NotImplementedError

    def reported(self, values: Mapping[str, Any], sizes: Sizes) -> dict[str, Any]:
        """Return the usual parameters, and what follows from them, given the ``values`` of the draft's.

        Those may be complex, which is how it is differentiated.
        """
        raise NotImplementedError

    def _in_time(self, sizes: Sizes) -> dict[str, tuple[str, float]]:
        """Return the formula of each of the forcing's features, and its size."""
        found = [
            (f"(t - {_number(sizes.start[0])}) ** {power}", sizes.span[0] ** power)
            for power in range(1, self.forcing.trend + 1)
        ]
        found += [
            (f"{part}({_number(w)} * t)", 1.0) for w in self.forcing.frequencies for part in ("cos", "sin")
        ]
        return dict(zip(self.forcing.names, found, strict=True))

    def _driving(self, sizes: Sizes, centred: bool) -> dict[str, tuple[str, float]]:
        """Likewise for the inputs."""
        centres, spreads = sizes.centre[self.dim :] * centred, sizes.spread[self.dim :]
        return {
            f"input:{name}": (f"(u{j} - {_number(centres[j])})", spreads[j])
            for j, name in enumerate(self.inputs)
        }

    def _first(self, sizes: Sizes, column: int, driven: bool) -> float:
        """Return how far from rest a track may begin, beyond what its noise explains."""
        return math.hypot(sizes.first[column], driven * _LIMITS.driven * sizes.spread[column])


def _sum(draft: Draft, features: Mapping[str, tuple[str, float]], size: float, name: str = "{}") -> str:
    """Return the ``features``, each with a plus sign and a new coefficient, for a sum of about that ``size``."""
    return "".join(
        f" + {draft.signed(name.format(key), size / own)} * {formula}"
        for key, (formula, own) in features.items()
    )


@dataclass(frozen=True)
class UsualModes(Usual):
    """One column: a level, the forcing, and a sum of ``terms``, each of which has its own gain for each input."""

    terms: tuple[str, ...]

    @property
    def labels(self) -> dict[str, str]:
        """Each term by its label. One that comes more than once is numbered, slowest first."""
        return {
            term + (str(self.terms[: i + 1].count(term)) if self.terms.count(term) > 1 else ""): term
            for i, term in enumerate(self.terms)
        }

    def draft(self, sizes: Sizes) -> Draft:
        draft, labels = Draft(), {key: term for key, term in self.labels.items() if term != "white"}
        drift, noise, initial = (draft.parts[key] for key in ("drift", "noise", "initial"))
        usual, step, spread = sizes.rate[0], sizes.step[0], sizes.spread[0] / math.sqrt(len(labels))
        rates = np.geomspace(usual / 2, max(0.5 / step, 20 * usual), len(labels) + 1)
        first = self._first(sizes, 0, bool(self.inputs))
        slower = {
            "relax": "0",
            "inertial": "0",
        }  # each is faster than the last of its kind, so that none can swap
        for (x, term), rate in zip(labels.items(), rates if len(labels) > 1 else [usual], strict=False):
            inputs, pull = self._driving(sizes, term != "walk"), spread * math.sqrt(rate / step)
            if term == "walk":
                noise[x] = draft.positive(f"{x}:diffusion", spread / math.sqrt(sizes.span[0]))
                drift[x], initial[x] = "0", (0, self._first(sizes, 0, True))
            elif term == "relax":
                decay = slower[term] = f"({slower[term]} + {draft.positive(f'{x}:rate', rate)})"
                noise[x] = draft.positive(f"{x}:variance", spread * math.sqrt(2 * rate))
                drift[x] = f"-{decay} * {x}"
                initial[x] = 0, f"sqrt({noise[x]} ** 2 / (2 * {decay}) + {_number(first**2)})"
            else:
                v, friction = f"{x}_velocity", draft.positive(f"{x}:friction", 3 * rate)
                stiffness = slower[term] = (
                    f"({slower[term]} + {draft.positive(f'{x}:stiffness', 3 * rate**2)})"
                )
                noise[v] = draft.positive(f"{x}:variance", 4 * spread * rate**1.5)
                drift[x] = v
                if self.inputs:  # a noise may enter wherever they do, as in both a room's air and its wall
                    noise[x] = draft.positive(f"{x}:diffusion", spread * math.sqrt(rate) / 3)
                drift[v] = f"-{friction} * {v} - {stiffness} * {x}" + _sum(
                    draft, inputs, pull * rate, x + ":{}:force"
                )
                variance = f"({noise[v]} ** 2 / (2 * {friction} * {stiffness}) + {_number(first**2)})"
                initial[x] = 0, f"sqrt{variance}"
                initial[v] = 0, f"sqrt({stiffness} * {variance} + ({friction} * {_number(first)}) ** 2)"
            drift[x] += _sum(draft, inputs, pull, x + ":{}")
        if "white" in self.terms:
            draft.parts["error"]["x"] = draft.positive("white:variance", sizes.jitter[0] / 2)
        level = "0" if "walk" in self.terms else draft.signed("level", sizes.spread[0])
        forced = _sum(draft, self._in_time(sizes), sizes.spread[0])
        draft.parts["observe"]["x"] = " + ".join([_number(sizes.centre[0]), level, *labels]) + forced
        return draft

    def reported(self, values: Mapping[str, Any], sizes: Sizes) -> dict[str, Any]:
        found, slower = dict(values), {"relax": 0.0, "inertial": 0.0}
        gains, steady = np.zeros((2, len(self.inputs)), complex)
        for x, term in self.labels.items():
            if term == "white":
                found["white:variance"] **= 2
                continue
            own = np.array([values[f"{x}:input:{name}"] for name in self.inputs])
            gains += own
            if term == "walk":
                found[f"{x}:diffusion"] **= 2
            elif term == "relax":
                rate = found[f"{x}:rate"] = slower[term] = slower[term] + values[f"{x}:rate"]
                found[f"{x}:variance"] = values[f"{x}:variance"] ** 2 / (2 * rate)
                steady += own / rate
            else:
                stiffness = found[f"{x}:stiffness"] = slower[term] = slower[term] + values[f"{x}:stiffness"]
                friction = values[f"{x}:friction"]
                power = values[f"{x}:variance"] ** 2
                if self.inputs:
                    found[f"{x}:diffusion"] **= 2
                    power += found[f"{x}:diffusion"] * (stiffness + friction**2)
                found[f"{x}:variance"] = power / (2 * friction * stiffness)
                forces = np.array([values[f"{x}:input:{name}:force"] for name in self.inputs])
                steady += (forces + friction * own) / stiffness
                if (square := friction**2 - 4 * stiffness).real > 0:  # two decays, each with its own gains
                    slow = (forces + own * (friction + square**0.5) / 2) / square**0.5
                    found |= self._each(f"{x}:slow:input:", slow) | self._each(f"{x}:fast:input:", own - slow)
        found |= self._each("input:", gains)
        if "walk" not in self.terms:
            found["level"] += sizes.centre[0] - steady @ sizes.centre[1:]
            found |= self._each("steady:", steady)
        return found

    def _each(self, prefix: str, values: np.ndarray) -> dict[str, Any]:
        return {prefix + name: value for name, value in zip(self.inputs, values, strict=True)}


@dataclass(frozen=True)
class UsualDrift(Usual):
    """One of the ``DRIFTS``, forced as by ``models.Forced``, and read with white noise.

    Each state has a noise of its own, so the columns are mixtures of the states:
    x − centre = L·(states − centre), where L has ones on its diagonal and zeros above it.
    """

    model: Model

    @property
    def forced(self) -> Model:
        return models.Forced(self.model, **vars(self.forcing), inputs=self.inputs)

    @property
    def degree(self) -> int:
        return getattr(self.model, "degree", 1)

    @property
    def _outside(self) -> list[float]:
        """The frequencies of the waves that are added to x itself, so that a linear drift keeps its exact steps."""
        return self.forcing.frequencies if self.degree == 1 else []

    def _powers(self) -> np.ndarray:
        """Return those of the columns in each monomial, ``(monomials, d)``, in the order of ``Polynomial``."""
        lowest = 0 if self.model.offset or self.forcing.trend else 1
        every = (
            np.bincount(np.array(factors, int), minlength=self.dim)
            for degree in range(lowest, self.degree + 1)
            for factors in combinations_with_replacement(range(self.dim), degree)
        )
        return np.array(list(every))

    def _names(self, a: int) -> list[str]:
        """Return those of the coefficients in a column's drift: of the monomials, the inputs and the forcing."""
        model, dim, prefix = self.model, self.dim, f"f{a}:" * (self.dim > 1)
        if isinstance(model, models.Polynomial):
            own = [name for name in model.names if name.startswith(prefix)]
        elif isinstance(model, models.Linear):
            own = [f"b_{a}"] * model.offset + [f"A_{a}_{b}" for b in range(dim)]
        else:
            own = ["offset"] * bool(model.offset) + ["rate"]
        constant = [f"{prefix}trend:0"] * (len(self._powers()) - len(own))
        added = [*(f"input:{name}" for name in self.inputs), *self.forcing.names]
        return [*constant, *own, *(prefix + name for name in added)]

    def _diffusion(self, a: int, b: int) -> str:
        return f"diffusion_{a}_{b}" if self.dim > 1 else "diffusion"

    def _centre(self, sizes: Sizes) -> np.ndarray:
        """Without an offset, the equations would not be the same about another point."""
        return sizes.centre * bool(self.model.offset)

    def draft(self, sizes: Sizes) -> Draft:
        draft, dim, centre = Draft(), self.dim, self._centre(sizes)
        spread, states = (
            np.hypot(sizes.spread, sizes.centre - centre)[:dim],
            [f"state{a}" if dim > 1 else "state" for a in range(dim)],
        )
        x, centred = [], [f"({state} - {_number(centre[a])})" for a, state in enumerate(states)]
        for a in range(dim):
            shares = [
                draft.signed(self._diffusion(a, b), spread[a] / spread[b], linear=False) for b in range(a)
            ]
            x.append(f"({' + '.join([*map('{} * {}'.format, shares, centred), centred[a]])})")
        added = self._driving(sizes, bool(self.model.offset)) | self._in_time(sizes)
        for a, state in enumerate(states):
            names, rate, terms = self._names(a), sizes.rate[a], []
            for name, powers in zip(names, self._powers(), strict=False):
                size, own = rate * spread[a] / np.prod(spread**powers), powers.sum() == powers[a] == 1
                factors = [x[b] for b in range(dim) for _ in range(powers[b])]
                if name == "rate":
                    coefficient = "-" + draft.positive(name, rate)
                else:
                    coefficient = draft.signed(name, size, -rate * own, linear=not factors)
                terms.append(" * ".join([coefficient, *factors]))
            features = dict(zip(names[len(terms) :], added.values(), strict=True))
            waves = {name: features.pop(name) for name in names[len(names) - 2 * len(self._outside) :]}
            pull, column = spread[a] * math.sqrt(rate / sizes.step[a]), f"x{a}" if dim > 1 else "x"
            draft.parts["drift"][state] = " + ".join(terms) + _sum(draft, features, pull)
            draft.parts["observe"][column] = f"{_number(centre[a])} + {x[a]}" + _sum(draft, waves, spread[a])
            noise = draft.positive(self._diffusion(a, a), sizes.spread[a] * math.sqrt(2 * rate))
            white = draft.positive(f"x{a}:" * (dim > 1) + "white:variance", sizes.jitter[a] / 2)
            draft.parts["noise"][state], draft.parts["error"][column] = noise, white
            draft.parts["initial"][state] = (
                sizes.centre[a],
                math.hypot(self._first(sizes, a, bool(self.inputs)), sizes.spread[a]),
            )
        return draft

    def reported(self, values: Mapping[str, Any], sizes: Sizes) -> dict[str, Any]:
        dim, powers, centre = self.dim, self._powers(), self._centre(sizes)
        names, (lower, roots) = [self._names(a) for a in range(dim)], np.zeros((2, dim, dim), complex)
        pairs = [(a, b) for a in range(dim) for b in range(a + 1)]
        for a, b in pairs:
            (roots if a == b else lower)[a, b] = values[self._diffusion(a, b)]
        mixing, signs = lower + np.eye(dim), np.array([-1 if name == "rate" else 1 for name in names[0]])
        drafted = signs * np.array([[values[name] for name in row] for row in names])
        table = mixing @ drafted
        own, gains, _ = np.hsplit(table, [len(powers), len(powers) + len(self.inputs)])
        # (x − c)ⁿ = Σⱼ C(n, j) xʲ (−c)ⁿ⁻ʲ in each column
        excess = (powers[:, None] - powers).clip(0)
        own[:] = own @ (comb(powers[:, None], powers) * (-centre[:dim]) ** excess).prod(-1)
        own[:, 0] -= gains @ centre[dim:]
        for k, w in enumerate(self._outside[::-1], 1):  # a wave p in x is p′ − Ap in its drift
            (cos, sin), matrix = drafted[:, -2 * k :][:, :2].T, own[:, -dim:]
            table[:, -2 * k], table[:, 1 - 2 * k] = w * sin - matrix @ cos, -w * cos - matrix @ sin
        found = {name: value**2 for name, value in values.items() if name.endswith("white:variance")}
        found |= dict(zip(np.ravel(names).tolist(), (signs * table).ravel(), strict=True))
        diffusion = mixing @ roots**2 @ mixing.T
        found |= {self._diffusion(a, b): diffusion[a, b] for a, b in pairs}
        if self.degree == 1 and self.inputs and np.linalg.det(matrix := own[:, -dim:]):
            kinds = ["level"] * (len(powers) - dim) + [f"steady:{name}" for name in self.inputs]
            steady = -np.linalg.solve(matrix, np.hstack([own[:, :-dim], gains]))
            found |= {f"x{a}:" * (dim > 1) + kinds[k]: value for (a, k), value in np.ndenumerate(steady)}
        return found

    def diffusion(self, found: Mapping[str, float]) -> list[list[float]]:
        """Return the matrix, from what is reported."""
        return [
            [found[self._diffusion(max(a, b), min(a, b))] for b in range(self.dim)] for a in range(self.dim)
        ]
