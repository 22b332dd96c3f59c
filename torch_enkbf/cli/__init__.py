"""The ``torch-enkbf`` command, one subcommand a file.

Nothing here imports torch or `streams` at the top of a file, so that ``--help`` answers at once.
"""

from torch_enkbf.cli.app import main

__all__ = ["main"]
