"""A model from a plain function, or from a list of them."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from torch_enkbf.models.base import Model
from torch_enkbf.models.basis import Basis
from torch_enkbf.models.formula import parameter_names
from torch_enkbf.models.nonlinear import Nonlinear


def as_model(model: Any, dim: int = 1) -> Model:
    """Return a model as it is, ``f(x, a, b)`` as ``Nonlinear``, and a list or a dict of functions as ``Basis``."""
    if isinstance(model, Model):
        return model
    if isinstance(model, list | tuple | Mapping):
        return Basis(model, dim)
    if isinstance(model, nn.Module) and not parameter_names(model):
        raise TypeError(
            f"this {type(model).__name__} is no drift f(x, a, b), as it takes no parameters for the filter to "
            "estimate. Wrap it as torch_enkbf.models.Features(module, dim): the drift is then a weighted sum of its "
            "outputs. For a network among hidden states, use it as a formula of Equations"
        )
    if callable(model) and not isinstance(model, type):
        return Nonlinear(model, dim)
    raise TypeError(
        "model must be one of torch_enkbf.models, such as OrnsteinUhlenbeck(), a function such as f(x, a, b), "
        f"or a list of functions of x; not {model!r}"
    )
