"""A chunk as a caller gave it, once it is checked."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data import boundary
from torch_enkbf.data.clock import Clock
from torch_enkbf.data.labels import Labels
from torch_enkbf.data.pairing import column_names, is_names, paired


class Given(NamedTuple):
    """Checked rows: ``x``, their ``errors`` or None, and inputs ``u`` or None, each ``(batch, n, ...)``; and ``t``."""

    x: Tensor
    t: np.ndarray | None
    u: Tensor | None
    errors: Tensor | None
    labels: Labels

    def at(self, rows: slice) -> "Given":
        x, t, u, errors = (None if part is None else part[:, rows] for part in self[:4])
        return Given(x, t, u, errors, self.labels)  # type: ignore[arg-type]

    def tables(self, clocks: list[Clock], dt: float | None) -> list[np.ndarray]:
        """Return each stream's rows as they would follow its clock: see ``predictions/fitted.py``."""
        x, t, u, errors, _ = self
        parts = [x, torch.zeros_like(x) if errors is None else errors, *([] if u is None else [u])]
        for name, values in zip(("x", "errors", "u"), parts, strict=False):
            boundary.valid_rows(name, values)
        tables = []
        for stream, (values, clock) in enumerate(
            zip(torch.cat(parts, -1).numpy(force=True), clocks, strict=True)
        ):
            stamps = None if t is None else t[stream % len(t)]
            tables.append(np.column_stack([*clock.preview(len(values), stamps, dt), values]))
            if stamps is not None:
                tables[-1][np.isnan(stamps), 2 : 2 + x.shape[2]] = np.nan
        return tables


def errors_of(errors: Any, x: Any) -> Any:
    """Return the errors' values, which may be named as columns of ``x``."""
    if not is_names(errors):
        return paired("errors", errors, x)
    names = [errors] if isinstance(errors, str) else list(errors)
    if not set(names) <= set(column_names(x)):
        raise ValueError(f"errors names {names}, but x is no data frame with those columns")
    return np.column_stack([np.asarray(x[name]) for name in names])
