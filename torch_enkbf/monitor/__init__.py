"""Estimates in TensorBoard."""

from torch_enkbf.monitor.monitor import Monitor

__all__ = ["Monitor"]
