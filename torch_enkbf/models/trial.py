"""Calling a user's module on made-up states, to learn something of its form."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn


@contextmanager
def evaluating(module: Any) -> Iterator[None]:
    """Switch to evaluation for a while, so that a trial call moves no running mean and draws no random number."""
    modes = {part: part.training for part in module.modules()} if isinstance(module, nn.Module) else {}
    try:
        for part in modes:
            part.training = False
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode
