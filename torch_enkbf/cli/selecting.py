"""``--select``: the result with only the terms that the data support."""

from typing import TYPE_CHECKING, Any

from torch_enkbf.cli import terminal

if TYPE_CHECKING:
    from torch_enkbf import Estimate


def check_selectable(filt: Any) -> None:
    """Refuse a filter that has no terms to select, before the run and not after it."""
    if not hasattr(filt, "model"):
        why = {
            "terms": "--model modes chooses its own terms",
            "equations": "equations keep the terms that they are written with",
        }.get(filt.estimate(warn=False)._kind, "with --errors or --exposure all terms are kept")
        raise ValueError(f"--select is for a drift; {why}, so drop --select")
    filt.select()


def selected(filt: Any, estimate: "Estimate") -> "Estimate":
    """Return the selection. If the data allow none, say why, and return the whole `estimate`."""
    try:
        check_selectable(filt)
        return filt.select()
    except ValueError as error:
        terminal.warn(f"{error}. All terms are shown")
        return estimate
