"""Other tools, called as their own documentation shows. They are installed for the benchmarks only."""

import contextlib
import functools
import io

import numpy as np

from torch_enkbf import models


@functools.cache
def _sfi_basis(kind, matrix):
    import jax.numpy as jnp
    from SFI.statefunc import make_basis

    if kind is models.ScaledLinear:
        return make_basis(lambda x: (jnp.array(matrix) @ x)[:, None], dim=len(matrix), rank=1, n_features=1)
    if kind is models.OrnsteinUhlenbeck:
        return make_basis(lambda x: jnp.stack([-x, jnp.ones(1)], -1), dim=1, rank=1, n_features=2)
    return make_basis(lambda x: jnp.stack([jnp.ones(1), x, x**2, x**3], -1), dim=1, rank=1, n_features=4)


def sfi_fit(model, x, t, errors=True):
    """Return StochasticForceInference's mean and std for ``model``: ``infer_force_linear`` at its defaults."""
    from SFI import OverdampedLangevinInference, TrajectoryCollection

    matrix = tuple(map(tuple, model.A.tolist())) if isinstance(model, models.ScaledLinear) else None
    steps = np.diff(t)
    clock = {"dt": float(steps[0])} if np.allclose(steps, steps[0]) else {"t": t}
    with contextlib.redirect_stdout(io.StringIO()):
        inference = OverdampedLangevinInference(TrajectoryCollection.from_arrays(X=x, **clock))
        inference.compute_diffusion_constant()
        inference.infer_force_linear(_sfi_basis(type(model), matrix))
        mean = np.array(inference.force_coefficients)
        if not errors:
            return mean
        inference.compute_force_error()
    return np.stack([mean, np.array(inference.force_coefficients_stderr)])
