"""Channels that have clocks of their own are read side by side only if their rows fall at the same times."""

from collections.abc import Iterator
from contextlib import contextmanager

from streams.errors import SourceError
from streams.options import Options

SLACK = 0.1  # of a step: samples that lie closer than this are of one instant


class UnpairedError(Exception):
    """Says how the clocks differ."""


@contextmanager
def pairing(options: Options, warnings: list[str]) -> Iterator[None]:
    """Refuses channels whose clocks differ, or warns of them if the user has set one clock for all."""
    try:
        yield
    except UnpairedError as error:
        if options.dt is None and options.time is None:
            raise SourceError(
                f"{error}; choose --columns and --inputs that share a clock, "
                "or to pair them row by row all the same, give --dt or --time"
            ) from None
        warnings.append(f"{error}; they are read row by row on the one clock that was given")
