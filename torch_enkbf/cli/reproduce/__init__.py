"""``torch-enkbf reproduce``: the paper's experiment, through the public API alone."""

from torch_enkbf.cli.reproduce.command import reproduce

__all__ = ["reproduce"]
