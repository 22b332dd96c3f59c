"""Streaming estimation of the drift of a noisy process, with ensemble Kalman-Bucy filters.

The public names are those in ``__all__``. They are imported on first use, so that the command line starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_enkbf import diagnostics, models, noise, theory
    from torch_enkbf.checks.alarm import Alarm, ChangeAlarm
    from torch_enkbf.filters.checkpoint import CheckpointError, load, save
    from torch_enkbf.filters.enkbf import EnKBF
    from torch_enkbf.filters.feedback import FeedbackParticleFilter
    from torch_enkbf.filters.modes import Modes
    from torch_enkbf.filters.sgd import SGD
    from torch_enkbf.filters.state_space import StateSpace
    from torch_enkbf.fitting.call import fit
    from torch_enkbf.fleets.run import FleetResult, fleet
    from torch_enkbf.methods.auto.method import Auto
    from torch_enkbf.methods.base import Scheme, Terms
    from torch_enkbf.methods.delayed import Delayed
    from torch_enkbf.methods.filtered import Filtered
    from torch_enkbf.methods.ito import Ito
    from torch_enkbf.methods.midpoint import Midpoint
    from torch_enkbf.methods.rough_path import RoughPath
    from torch_enkbf.methods.subsampled import Subsampled
    from torch_enkbf.monitor import Monitor
    from torch_enkbf.predictions.prediction import Prediction
    from torch_enkbf.results.estimate import Estimate, EstimateWarning
    from torch_enkbf.state_space.equations import Equations
    from torch_enkbf.sums.diagnosis import Scales

__version__ = "0.2.0"

_MODULES = ("diagnostics", "models", "noise", "theory")
_HOMES = {
    "Alarm": "checks.alarm",
    "Auto": "methods.auto.method",
    "ChangeAlarm": "checks.alarm",
    "CheckpointError": "filters.checkpoint",
    "Delayed": "methods.delayed",
    "EnKBF": "filters.enkbf",
    "Equations": "state_space.equations",
    "Estimate": "results.estimate",
    "EstimateWarning": "results.estimate",
    "FeedbackParticleFilter": "filters.feedback",
    "Filtered": "methods.filtered",
    "FleetResult": "fleets.run",
    "Ito": "methods.ito",
    "Midpoint": "methods.midpoint",
    "Modes": "filters.modes",
    "Monitor": "monitor",
    "Prediction": "predictions.prediction",
    "RoughPath": "methods.rough_path",
    "SGD": "filters.sgd",
    "Scheme": "methods.base",
    "Terms": "methods.base",
    "Scales": "sums.diagnosis",
    "StateSpace": "filters.state_space",
    "Subsampled": "methods.subsampled",
    "fit": "fitting.call",
    "fleet": "fleets.run",
    "load": "filters.checkpoint",
    "save": "filters.checkpoint",
}

__all__ = [
    "SGD",
    "Alarm",
    "Auto",
    "ChangeAlarm",
    "CheckpointError",
    "Delayed",
    "EnKBF",
    "Equations",
    "Estimate",
    "EstimateWarning",
    "FeedbackParticleFilter",
    "Filtered",
    "FleetResult",
    "Ito",
    "Midpoint",
    "Modes",
    "Monitor",
    "Prediction",
    "RoughPath",
    "Scales",
    "Scheme",
    "StateSpace",
    "Subsampled",
    "Terms",
    "diagnostics",
    "fit",
    "fleet",
    "load",
    "models",
    "noise",
    "save",
    "theory",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
