"""Equations as the native Kalman filter takes them: matrices where they are linear, and else programs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_enkbf.state_space.formula import ZERO, Function, Node, affine, applied, named, number
from torch_enkbf.state_space.parameters import Parameters
from torch_enkbf.state_space.program import Program, compiled


class Formulas(NamedTuple):
    """Checked equations. There is a drift and a noise for each state, an observation and an error for each column."""

    states: tuple[str, ...]
    columns: tuple[str, ...]
    inputs: tuple[str, ...]
    constants: dict[str, float]
    drift: tuple[Node, ...]
    noise: tuple[Node, ...]
    observe: tuple[Node, ...]
    error: tuple[Node, ...]
    initial: dict[str, tuple[Node, Node]]
    interpolation: str

    def trees(self) -> list[Node]:
        """Return all the formulas."""
        initial = (node for pair in self.initial.values() for node in pair)
        return [*self.drift, *self.noise, *self.observe, *self.error, *initial]

    def functions(self) -> list[Function]:
        """Return those that are functions or modules."""
        return [node.value for node in self.trees() if node.operation == "call"]


class System:
    """The programs' variables are the states, the inputs, ``t`` if a formula has it, and the parameters.

    Under an ``exposure`` each column has a further state, which sums what the column measures and is then set to 0.

    Attributes:
        size: The number of states, those sums included.
        timed: Whether ``t`` is among the variables.
        vague: Which of the equations' own states have no ``initial``.
        everything: Gives each drift, noise, observation and error as written, so without the sums.
        places: The names of those formulas.
        dynamics: Gives A, B, c and g of dx = (Ax + Bu + c) dt + g dW, if the equations have that form; else None.
        readings: Likewise, H, D, c and the error of y = Hx + Du + c + error.
        matrix: Gives A alone, if the drift is linear in the states and A depends only on parameters; else None.
        linear: Whether the drift and the observations are linear in the states.
    """

    def __init__(self, formulas: Formulas, parameters: Parameters, exposure: float = 0.0) -> None:
        self.formulas, self.parameters, self.exposure = formulas, parameters, exposure
        states, drift, noise, observe = formulas.states, formulas.drift, formulas.noise, formulas.observe
        own = [*drift, *noise, *observe, *formulas.error]
        self.timed = any("t" in node.names() for node in own)
        self.has_functions = bool(formulas.functions())
        self.vague = np.array([state not in formulas.initial for state in states])
        self.linear = all(affine(node, states) for node in drift + observe)
        if exposure:
            sums = tuple(f"sum of {column}" for column in formulas.columns)
            drift += tuple(applied("/", node, number(exposure)) for node in observe)
            states, noise, observe = states + sums, noise + (ZERO,) * len(sums), tuple(map(named, sums))
        self.size, self._varying = len(states), (*states, *formulas.inputs, *["t"] * self.timed)
        self.drift, self.noise = self._compiled(drift), self._compiled(noise)
        self.sensors = self._compiled(observe + formulas.error)
        variables = (*formulas.states, *self._varying[self.size :])
        self.everything = compiled(own, variables, parameters.names, formulas.constants)
        self.dynamics, self.readings = self._affine(drift, noise), self._affine(observe, formulas.error)
        self.matrix = self._coefficients(formulas.drift, formulas.states, formulas.states)
        self._initial = self._of_parameters(
            [node for state in states for node in formulas.initial.get(state, (ZERO, ZERO))]
        )
        kinds = {
            "drift": formulas.states,
            "noise": formulas.states,
            "observation": formulas.columns,
            "error": formulas.columns,
        }
        self.places = [f"the {kind} of {name}" for kind, names in kinds.items() for name in names]

    def _compiled(self, formulas: Sequence[Node]) -> Program:
        return compiled(formulas, self._varying, self.parameters.names, self.formulas.constants)

    def _of_parameters(self, formulas: Sequence[Node]) -> Program:
        return compiled(formulas, (), self.parameters.names, self.formulas.constants)

    def _affine(self, means: Sequence[Node], sizes: Sequence[Node]) -> Program | None:
        keys = (*self._varying, None)
        return self._coefficients(means, self._varying, keys, sizes)

    def _coefficients(
        self,
        means: Sequence[Node],
        variables: Sequence[str],
        keys: Sequence[str | None],
        sizes: Sequence[Node] = (),
    ) -> Program | None:
        """Return each formula's coefficients of ``keys``, and then its size, if those need only parameters."""
        table: list[Node] = []
        for i, formula in enumerate(means):
            if (terms := affine(formula, variables)) is None:
                return None
            table += [*(terms.get(key, ZERO) for key in keys), *sizes[i : i + 1]]
        return (
            self._of_parameters(table)
            if all(node.names().isdisjoint(self._varying) for node in table)
            else None
        )

    def initial(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and deviations ``(members, size)`` that ``initial`` gives, and 0 for other states."""
        both = self._initial(theta)
        return both[:, 0::2].copy(), both[:, 1::2].copy()

    @np.errstate(all="ignore")
    def culprit(self, variables: np.ndarray) -> int:
        """Return the first formula that is not finite at these variables, or else the drift that is fastest there."""
        values, count = self.everything(variables[None])[0], len(self.formulas.states)
        if not np.isfinite(values).all():
            return int(np.isfinite(values).argmin())
        return int(np.nan_to_num(abs(values[:count] / variables[:count]), posinf=0.0).argmax())
