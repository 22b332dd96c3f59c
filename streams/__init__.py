"""Sources of samples: synthetic paths, replayed files and live feeds."""

from streams.chunk import Chunk
from streams.synthetic.advection_diffusion import AdvectionDiffusion
from streams.synthetic.ornstein_uhlenbeck import OrnsteinUhlenbeck
from streams.synthetic.potentials import DoubleWell, LorenzDoubleWell, RippledPotential
from streams.synthetic.schedules import Jump, Ramp
from streams.synthetic.sde import SDE
from streams.synthetic.sensors import Dropouts, Rounded, SensorNoise
from streams.synthetic.two_scale import TwoScale

__all__ = [
    "SDE",
    "AdvectionDiffusion",
    "Chunk",
    "DoubleWell",
    "Dropouts",
    "Jump",
    "LorenzDoubleWell",
    "OrnsteinUhlenbeck",
    "Ramp",
    "RippledPotential",
    "Rounded",
    "SensorNoise",
    "TwoScale",
]
