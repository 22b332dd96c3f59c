"""The parameters of equations, and the unbounded *latent* variables z in which they are learned."""

import copy
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import torch

from torch_enkbf.state_space.formula import as_number
from torch_enkbf.updates.prior import Prior
from torch_enkbf.updates.support import Support

# A guess is where the search starts. As a prior it is so wide that it only holds what the data say nothing of.
_GUESS_STD = 10.0
_GUESS_SPREAD = 1.3  # of the starts about it, in the logarithm: one in thirteen is ten times off


class Parameters:
    """A Gaussian prior on each z. All attributes but ``names`` are ``(p,)``.

    Attributes:
        centre: The prior's mean.
        std: Its deviation.
        spread: That of the places from which a search starts.
        unit: The change in z over which the equations may be far from linear: 1 if θ has a bound, else ``std``.
        power: k, if the likelihood of a faint parameter is about quadratic in exp(kz): 2 for the size of a noise,
            1 for any other parameter with one bound, else 0.
    """

    def __init__(self, given: Mapping[str, Any], noises: Collection[str]) -> None:
        self.names = tuple(given)
        table = np.array([_described(name, value) for name, value in given.items()]).reshape(-1, 5)
        lower, upper, self.centre, self.std, self.spread = table.T.copy()
        self._support = Support(torch.from_numpy(lower), torch.from_numpy(upper))
        self.bounded = np.isfinite(lower) | np.isfinite(upper)
        self.unit = np.where(self.bounded, 1.0, self.std)
        one_bound = np.isfinite(lower) ^ np.isfinite(upper)
        self.power = one_bound * np.array([2.0 if name in noises else 1.0 for name in given])
        self._ends = np.where(np.isfinite(lower) | ~one_bound, [lower, upper], [upper, lower])

    @property
    def guessed(self) -> np.ndarray:
        """Which have a guess in place of a prior."""
        return self.bounded & (self.std == _GUESS_STD)

    def about(self, centre: np.ndarray, std: np.ndarray) -> "Parameters":
        """Return the same parameters under another prior. A NaN keeps what they have."""
        new = copy.copy(self)
        new.centre, new.std = (
            np.where(np.isnan(centre), self.centre, centre),
            np.where(std > 0, std, self.std),
        )
        new.spread, new.unit = np.where(std > 0, std, self.spread), np.where(self.bounded, 1.0, new.std)
        return new

    def values(self, z: np.ndarray) -> np.ndarray:
        """Return θ. An infinite z gives the bound."""
        theta = self._support.parameters(torch.from_numpy(z)).numpy()
        return np.where(np.isinf(z), np.where(z < 0, *self._ends), theta)

    def bounds(self) -> str:
        """Return each parameter's lower and upper bound, as text."""
        return " ".join(
            f"{low:g}:{high:g}" for low, high in zip(*(side.tolist() for side in self._support), strict=True)
        )

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """Return dθ/dz."""
        return self._support.derivatives(torch.from_numpy(z))[1].numpy()

    def within_reach(self, z: np.ndarray) -> np.ndarray:
        """Stop a parameter that data without noise would drive to its bound."""
        reach = np.where(self.bounded, 3 * _GUESS_STD, np.inf)
        return z.clip(self.centre - reach, self.centre + reach)


def _described(name: str, value: Any) -> tuple[float, ...]:
    """Return the bounds on θ, the prior's mean and deviation in z, and the spread of the starts."""
    if (guess := as_number(value)) is not None:
        if guess == 0 or not math.isfinite(guess):
            raise ValueError(
                f"parameters: the guess for {name} fixes its sign and rough size, which {guess:g} cannot. If it may "
                "have either sign, give a prior: torch.distributions.Normal(0, 10), or in a file {normal = [0, 10]}"
            )
        bounds = (0.0, math.inf) if guess > 0 else (-math.inf, 0.0)
        return *bounds, math.log(abs(guess)), _GUESS_STD, _GUESS_SPREAD
    try:
        prior = Prior([value], (name,))
    except TypeError:
        raise TypeError(
            f"parameters: {name} must be a rough guess, or a distribution of torch or SciPy, not {value!r}"
        ) from None
    except ValueError as error:
        raise ValueError(f"parameters: for {name}, the {str(error).removeprefix('a ')}") from None
    mean, variance = (part.item() for part in prior.moments(torch.empty(1)))
    bounds = tuple(side.item() for side in prior.support) if prior.support else (-math.inf, math.inf)  # type: ignore[assignment]
    return *bounds, mean, math.sqrt(variance), math.sqrt(variance)
