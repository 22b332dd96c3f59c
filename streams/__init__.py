"""Sources of samples: synthetic paths, replayed files and live feeds."""

from streams.chunk import Chunk
from streams.synthetic.ornstein_uhlenbeck import OrnsteinUhlenbeck
from streams.synthetic.schedules import Jump, Ramp
from streams.synthetic.two_scale import TwoScale

__all__ = ["Chunk", "Jump", "OrnsteinUhlenbeck", "Ramp", "TwoScale"]
