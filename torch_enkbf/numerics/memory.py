"""Refuses what cannot fit in memory, before any of it is allocated."""

import math
import os
import sys


def check_room(numbers: int, what: str, cure: str) -> None:
    """Refuse so many float64 ``numbers`` if this process could never hold them."""
    if (needed := 8 * numbers) > (room := _room()):
        raise ValueError(
            f"{what} would need {needed / 1e9:,.1f} GB, and this process can have {room / 1e9:,.1f} GB; {cure}"
        )


def _room() -> float:
    if sys.platform == "win32":  # which refuses such an allocation itself
        return math.inf
    import resource

    caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_DATA, resource.RLIMIT_AS))
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *(cap for cap in caps if cap > 0)])
