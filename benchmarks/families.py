"""The kinds of data on which the methods are scored. Each is a source with known parameters and its model."""

from collections.abc import Callable
from dataclasses import dataclass

import streams
from torch_enkbf import models


@dataclass(frozen=True)
class Family:
    """``make(seed=, batch=)`` gives the source; the parameters that are not zero are scored."""

    title: str
    make: Callable
    model: Callable
    dt: float
    duration: float

    def source(self, seed, batch):
        return self.make(dt=self.dt, duration=self.duration, seed=seed, batch=batch)


def scaled(source):
    return models.ScaledLinear(source.drift_matrix)


def reverting(source):
    return models.OrnsteinUhlenbeck()


def cubic(source):
    return models.Polynomial(1, 3)


def unit_ou(**common):
    return streams.OrnsteinUhlenbeck(drift_matrix=-1, diffusion=2, mean=0, **common)


def cir(**common):
    return streams.SDE(
        lambda x, theta: theta[..., 1:] - theta[..., :1] * x,
        diffusion=lambda x: 0.64 * x,
        theta={"rate": 1, "offset": 1},
        start=1,
        burn_in=5,
        **common,
    )


FAMILIES = {
    "clean": Family("Clean", streams.OrnsteinUhlenbeck, scaled, 0.002, 200),
    "two-scale": Family("Two-scale, ε = 0.01", streams.TwoScale, scaled, 0.002, 200),
    "slow": Family("Two-scale, ε = 0.1", lambda **c: streams.TwoScale(epsilon=0.1, **c), scaled, 0.005, 500),
    "sensor": Family(
        "Sensor noise, sd 0.2",
        lambda **c: streams.SensorNoise(streams.OrnsteinUhlenbeck(**c), 0.2),
        scaled,
        0.002,
        200,
    ),
    "rounded": Family(
        "Rounded to 0.25", lambda **c: streams.Rounded(unit_ou(**c), 0.25), reverting, 0.002, 400
    ),
    "coarse": Family("Coarse step", unit_ou, reverting, 0.25, 1000),
    "thinned": Family(
        "Two-scale, 30% kept",
        lambda **c: streams.Dropouts(streams.TwoScale(**c), 0.7, remove=True),
        scaled,
        0.001,
        200,
    ),
    "cir": Family("CIR, noise 0.8√x", cir, reverting, 0.005, 400),
    "rippled": Family("Rippled potential", streams.RippledPotential, reverting, 0.005, 500),
    "lorenz": Family("Lorenz-driven well", streams.LorenzDoubleWell, cubic, 0.002, 500),
}
