"""The seeded sources whose paths, from release 0.2.0, are sampled in sources.json.

``python -m tests.compatibility.results.sources`` adds those that the file lacks.
"""

from pathlib import Path

import numpy as np
import torch

import streams
from streams import Jump, Ramp
from tests.compatibility import stored

FILE = Path(__file__).with_suffix(".json")
SHORT = {"duration": 2, "dt": 0.01, "seed": 3, "chunk_size": 77}
# A linear system forgets its rounding errors, so its path may be long enough to cross every block of noise.
LONG = {"duration": 70, "dt": 0.001, "seed": 3}
# Ripples pull neighbouring paths apart, so theirs is brief.
BRIEF = {"duration": 0.1, "dt": 0.002, "seed": 3, "chunk_size": 17}
GAMMA = [[1.0, 0.4], [0.4, 0.7]]
RAMP, JUMP = Ramp(1, 2, start=0.5, end=1.5), Jump(1, 3, at=0.803)


def ring(dim):
    return 0.4 * np.roll(np.eye(dim), 1, 1) - 1.4 * np.eye(dim)


def ou(*arguments, **options):
    return streams.OrnsteinUhlenbeck(*arguments, **SHORT | options)


def two_scale(*arguments, **options):
    return streams.TwoScale(*arguments, **SHORT | options)


SOURCES = {
    **{f"OrnsteinUhlenbeck, d = {dim}": lambda dim=dim: ou(ring(dim)) for dim in range(1, 8)},
    "OrnsteinUhlenbeck, long": lambda: streams.OrnsteinUhlenbeck(**LONG),
    "OrnsteinUhlenbeck, mean and start": lambda: ou(mean=[1, -2], start=[0, 5], diffusion=GAMMA),
    "OrnsteinUhlenbeck, batch": lambda: ou(batch=3),
    "OrnsteinUhlenbeck, jump": lambda: ou(-2.0, theta=JUMP),
    "OrnsteinUhlenbeck, ramp and batch": lambda: ou(theta=RAMP, batch=2),
    "TwoScale": two_scale,
    "TwoScale, long": lambda: streams.TwoScale(**LONG, batch=2),
    "TwoScale, d = 1": lambda: two_scale(-2.0, epsilon=0.1, mean=3),
    "TwoScale, d = 4": lambda: two_scale(ring(4), correction=np.eye(4) + ring(4) - ring(4).T),
    "TwoScale, ramp and batch": lambda: two_scale(theta=RAMP, beta=1, diffusion=GAMMA, batch=2),
    "TwoScale, coupled": lambda: (second for _, second in two_scale(theta=JUMP).coupled()),
    "Forced, trend and cycles": lambda: streams.Forced(ou(-2.0), slope=0.3, cycles={0.7: 1, 3: 2}, peak=0.2),
    "Forced, input": lambda: streams.Forced(ou(-2.0), inputs={"heater": 2}, dwell=0.2),
    "Forced, inputs, ramp and batch": lambda: streams.Forced(
        two_scale(theta=RAMP, batch=2), inputs={"a": [2, 0], "b": [-1, 1]}, dwell=0.2
    ),
    "AdvectionDiffusion": lambda: streams.AdvectionDiffusion(duration=0.02, seed=3),
    "AdvectionDiffusion, odd, moving and batch": lambda: streams.AdvectionDiffusion(
        7, 3.0, velocity=RAMP, diffusivity=JUMP, batch=2, **SHORT
    ),
    "DoubleWell": lambda: streams.DoubleWell(**SHORT),
    "DoubleWell, moving and batch": lambda: streams.DoubleWell(
        linear=RAMP, cubic=JUMP, substeps=3, batch=2, **SHORT
    ),
    "DoubleWell, epsilon": lambda: streams.DoubleWell(epsilon=0.05, batch=2, **SHORT),
    # Lorenz-63 is chaotic, and runs for 50 time units before the first sample. These two repeat only because its
    # steps are plain IEEE arithmetic in a fixed order: no operation may be fused or reordered.
    "LorenzDoubleWell": lambda: streams.LorenzDoubleWell(**SHORT),
    "LorenzDoubleWell, moving and batch": lambda: streams.LorenzDoubleWell(
        linear=RAMP, epsilon=0.05, substeps=2, batch=3, **SHORT
    ),
    "RippledPotential": lambda: streams.RippledPotential(**BRIEF),
    "RippledPotential, moving and batch": lambda: streams.RippledPotential(
        stiffness=Jump(1, 3, at=0.0503), amplitude=0.5, epsilon=0.3, batch=2, **BRIEF
    ),
    "SDE": lambda: streams.SDE(lambda x: -x.tanh(), GAMMA, dim=2, burn_in=0.2, substeps=2, **SHORT),
    "SDE, varying noise and batch": lambda: streams.SDE(
        lambda x, theta: theta * (1 - x), lambda x: 0.3 * x, theta={"rate": 2}, start=1, batch=2, **SHORT
    ),
    "SDE, epsilon": lambda: streams.SDE(lambda x: -x, dim=2, epsilon=0.05, batch=2, **SHORT),
    "SensorNoise": lambda: streams.SensorNoise(ou(batch=2), [0.1, 0.3]),
    "Rounded": lambda: streams.Rounded(ou(), 0.25),
    "Dropouts": lambda: streams.Dropouts(ou(batch=2), 0.3),
    "Dropouts, removed": lambda: streams.Dropouts(ou(), 0.3, remove=True, seed=5),
}


def samples(name):
    """For each stream, some rows of the first and last coordinates and inputs, and a mean that all values enter."""
    x, t, *u = zip(*SOURCES[name](), strict=True)
    t, parts = torch.cat(t).numpy(), {"x": x} | ({"u": u[0]} if u else {})
    rows = [0, 1, len(t) // 3, len(t) // 2, len(t) - 1]
    records = {}
    for letter, chunks in parts.items():
        values = torch.cat(chunks, -2).numpy()
        for stream, path in enumerate(values.reshape(-1, *values.shape[-2:])):
            record = records.setdefault(stream, {"rows": len(t), "t": stored.rounded(t[rows], 12)})
            for column in sorted({0, path.shape[1] - 1}):
                record[f"{letter}{column}"] = stored.rounded(path[rows, column], 12)
            record[f"mean |{letter}|"] = stored.rounded(np.nanmean(np.abs(path)), 12)
    return list(records.values())


if __name__ == "__main__":
    stored.add_missing(FILE, SOURCES, samples)
