"""The loops in native/simulators.cpp. Each records a batch's states in its last argument, and moves ``state`` on.

Arrays are contiguous, and float64 unless they hold indices (int64) or Fourier modes (complex128).
"""

from numpy import ndarray

def step_linear(
    state: ndarray,
    flows: ndarray,
    roots: ndarray,
    runs: ndarray,
    shown: ndarray,
    kicks: ndarray,
    out: ndarray,
    /,
) -> None:
    """Step Z ← FZ + Lξ over samples runs[r] to runs[r + 1], with Fᵀ = flows[r], Lᵀ = roots[r] and ξ = kicks."""

def step_response(state: ndarray, flows: ndarray, level_of: ndarray, u: ndarray, out: ndarray, /) -> None:
    """Step R ← flows[level_of[n]]·(R, u)."""

def step_modes(state: ndarray, flow: ndarray, spread: ndarray, row: ndarray, modes: ndarray, /) -> None:
    """Step each mode z ← flow[row[n]]·z + spread[row[n]]·ξ. The noise ξ is in ``modes`` on entry."""

def step_potential(
    state: ndarray,
    linear: ndarray,
    cubic: ndarray,
    ripple: float,
    wavenumber: float,
    dt: float,
    increments: ndarray,
    out: ndarray,
    /,
) -> None:
    """Take Heun's steps, one for each of the noise's ``increments (batch, n, substeps, 1)``."""

def step_lorenz(state: ndarray, span: float, steps: int, out: ndarray, /) -> None:
    """Integrate Lorenz-63, and record ∫y dt over each ``span``."""
