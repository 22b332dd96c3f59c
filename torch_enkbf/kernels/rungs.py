"""From the ladder's sums to the estimate, in one compiled call. Its twin is ``methods/sandwich.py``.

The kernel takes small, well-conditioned problems with enough data, and leaves the rest to the twin.
"""

import numpy as np

from torch_enkbf.kernels.choice import LEAST_BLOCKS, choose, is_weak
from torch_enkbf.kernels.dense import invert, lowest_ratio, product, symmetric, transposed
from torch_enkbf.kernels.ladder import BLOCKS, COVERED, SPAN
from torch_enkbf.kernels.residual_check import residual_check
from torch_enkbf.kernels.runtime import compiled

TANGLED = 1e6  # the variance inflation at which features can no longer be told apart
LEAST_DOF = 2.5
MOST_LEVERAGE = 0.75
CHOSEN, STATUS, USABLE, DOF, CHECK, SOLVED = range(6)  # columns of the report


def blocks_for_residuals(width: int) -> int:
    """Return the number of blocks below which residuals say more about overfitting than about the noise."""
    return 4 * width + 8


@compiled
def noise_level(rung: int) -> int:
    """Return the level whose blocks are about twice a rung's delay."""
    return rung - (rung > 1)


@compiled
def _weight(
    known: np.ndarray, squares: np.ndarray, tally: np.ndarray, level: int, crossed: bool
) -> tuple[np.ndarray, bool]:
    weight = symmetric(known, 1.0) if len(known) else symmetric(squares[level], 1 / tally[level, SPAN])
    variances = np.empty(len(weight))
    for a in range(len(weight)):
        variances[a] = weight[a, a]
        for c in range(0 if crossed else len(weight)):
            weight[a, c] *= a == c
    sound = invert(weight)
    for a in range(len(weight)):
        sound = sound and weight[a, a] * variances[a] < TANGLED
    return weight, sound


@compiled
def _contract(
    products: np.ndarray, used: int, weight: np.ndarray, width: int, shared: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return (G, g) side by side, for each segment ``(k, k + m, segments)`` and in total ``(k, k + m)``."""
    rows, columns = products.shape[1:]
    groups = rows // width
    crossed = columns == rows + groups
    parts = np.zeros((width, columns if shared else width + 1, used))
    total = np.zeros(parts.shape[:2])
    for i in range(width):
        for j in range(parts.shape[1]):
            for a in range(groups):
                for c in range(0 if crossed else a, groups if crossed else a + 1):
                    value = 1.0 if shared else weight[a, c]
                    column = j if shared or not crossed else (c * width + j if j < width else rows + c)
                    for s in range(used):
                        parts[i, j, s] += value * products[s, a * width + i, column]
            for s in range(used):
                total[i, j] += parts[i, j, s]
    return parts, total


@compiled
def _solve(
    parts: np.ndarray,
    total: np.ndarray,
    solver: np.ndarray,
    values: np.ndarray,
    influence: np.ndarray,
    leverage: np.ndarray,
) -> float:
    """Fill in a rung's coefficients, and its segments' influences and leverages; return the degrees of freedom."""
    width, used = parts.shape[0], parts.shape[2]
    outputs = parts.shape[1] - width
    errors, scale = np.empty(used), np.empty(used)
    for i in range(width):
        for j in range(width):
            for a in range(outputs):
                values[i * outputs + a] += solver[i, j] * total[j, width + a]
            for s in range(used):
                leverage[s] += solver[i, j] * parts[j, i, s] / width
    concentration = 0.0
    for s in range(used):
        concentration += leverage[s] ** 2
        scale[s] = 1 / np.sqrt(1 - min(max(leverage[s], 0.0), MOST_LEVERAGE))
    for j in range(width):
        for a in range(outputs):
            for s in range(used):
                errors[s] = parts[j, width + a, s]
            for i in range(width):
                for s in range(used):
                    errors[s] -= parts[j, i, s] * values[i * outputs + a]
            for i in range(width):
                for s in range(used):
                    influence[i * outputs + a, s] += solver[i, j] * errors[s] * scale[s]
    return 1 / min(concentration, 1.0) - 1


@compiled
def _diffusion(values: np.ndarray, noise: np.ndarray, time: float, width: int, dim: int) -> np.ndarray:
    rows = len(noise) - dim
    residual = np.zeros((len(noise), dim))
    for a in range(dim):
        residual[rows + a, a] = 1.0
        for i in range(width):
            if len(values) == width:
                residual[a * width + i, a] = -values[i]
            else:
                residual[i, a] = -values[i * dim + a]
    return symmetric(product(transposed(residual), product(noise, residual)), 1 / time)


@compiled
def _covariance(
    influence: np.ndarray, shape: np.ndarray, noise: np.ndarray, dof: float
) -> tuple[np.ndarray, float]:
    """Return Σ uₛuₛᵀ shrunk towards a multiple of ``shape ⊗ noise``, and its degrees of freedom (0 on failure)."""
    count, outputs = len(influence), len(noise)
    cov = product(influence, transposed(influence))
    left, right = symmetric(shape, 1.0), symmetric(noise, 1.0)
    if not (invert(left) and invert(right)):
        return cov, 0.0
    factor, shrink = 0.0, min((count - 1) / dof, 1.0)
    for i in range(count):
        for j in range(count):
            factor += cov[i, j] * left[i // outputs, j // outputs] * right[i % outputs, j % outputs] / count
    for i in range(count):
        for j in range(count):
            model = factor * shape[i // outputs, j // outputs] * noise[i % outputs, j % outputs]
            cov[i, j] += shrink * (model - cov[i, j])
    return cov, dof / ((1 - shrink) ** 2 + shrink * (2 - shrink) / count) if factor > 1e-24 else 0.0


@compiled
def _in_parameters(values: np.ndarray, frame: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Turn the rows of ``values`` from coefficients into the user's parameters; an empty frame is the identity."""
    out = np.zeros(values.shape)
    outputs = len(order) // max(len(frame), 1)
    for n in range(len(order)):
        for j in range(max(len(frame), 1)):
            weight = frame[order[n] // outputs, j] if len(frame) else 1.0
            if weight != 0:
                for s in range(values.shape[1]):
                    out[n, s] += weight * values[j * outputs + order[n] % outputs, s]
    return out


@compiled
def _fit_stream(
    stores: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    known: np.ndarray,
    frame: np.ndarray,
    order: np.ndarray,
    settings: tuple[int, int, int, bool, bool],
    out: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> None:
    products, probes, noise, squares, tally = stores
    used, width, least_blocks, shared, flat = settings
    report, mean, cov, diffusion, scales = out
    rungs, count, dim = len(tally), len(order), len(diffusion)
    crossed = products.shape[3] == products.shape[2] + dim
    values, influence = np.zeros((rungs, count)), np.zeros((rungs, count, used))
    leverage, dofs, strength, blocks = (
        np.zeros((rungs, used)),
        np.zeros(rungs),
        np.zeros(rungs),
        np.zeros(rungs),
    )
    shapes = np.zeros((rungs, width, width))
    undelayed = np.zeros((1, products.shape[2], products.shape[3]))
    for s in range(used):
        for i in range(products.shape[2]):
            for j in range(products.shape[3]):
                undelayed[0, i, j] += products[0, s, i, j]
    usable = 0
    for r in range(rungs - 1):
        blocks[r] = tally[r, BLOCKS]
        if blocks[r] < LEAST_BLOCKS:
            break
        weight, sound = _weight(known, squares, tally, noise_level(r), crossed)
        parts, total = _contract(products[r], used, weight, width, shared)
        reference = symmetric(
            _contract(undelayed, 1, weight, width, shared)[1], tally[r, COVERED] / tally[0, COVERED]
        )
        solver = symmetric(reference, 1.0)
        sound = sound and invert(solver)
        for i in range(width):
            sound = sound and solver[i, i] * reference[i, i] < TANGLED
        if not sound:
            return
        strength[r] = lowest_ratio(total, reference)
        if is_weak(strength, r):
            break
        for i in range(width):
            for j in range(width):
                solver[i, j] = total[i, j]
        invert(solver)
        dofs[r] = _solve(parts, total, solver, values[r], influence[r], leverage[r])
        shape = product(solver, product(reference, transposed(solver)))
        centre = _in_parameters(values[r].reshape((count, 1)), frame, order)
        spread = _in_parameters(influence[r], frame, order)
        for n in range(count):
            variance = 0.0
            for s in range(used):
                variance += spread[n, s] ** 2
            scales[0, r, n], scales[1, r, n] = centre[n, 0], np.sqrt(variance)
        for i in range(width):
            for j in range(width):
                shapes[r, i, j] = shape[i, j]
        usable += 1
    if usable == 0:
        return
    chosen, status = choose(
        values[:usable], influence[:usable], strength[:usable], blocks[:usable], dofs[0], False
    )
    report[CHOSEN], report[STATUS], report[USABLE] = chosen, status, usable
    report[CHECK] = residual_check(
        probes, tally, chosen, values[chosen], influence[chosen], leverage[chosen], width
    )

    level = noise_level(chosen)
    if len(cov) == 0 or dofs[chosen] < LEAST_DOF or tally[level + 2, BLOCKS] < least_blocks:
        return
    gamma = (
        symmetric(known, 1.0)
        if len(known)
        else _diffusion(values[chosen], noise[level], tally[level, SPAN], width, dim)
    )
    if not invert(symmetric(gamma, 1.0)):
        return
    result, report[DOF] = _covariance(
        influence[chosen], shapes[chosen], gamma if shared else np.ones((1, 1)), dofs[chosen]
    )
    if flat:
        result = symmetric(
            _in_parameters(transposed(_in_parameters(result, frame, order)), frame, order), 1.0
        )
    for i in range(count):
        mean[i] = scales[0, chosen, i] if flat else values[chosen, i]
        for j in range(count):
            cov[i, j] = result[i, j]
    for a in range(dim):
        for c in range(dim):
            diffusion[a, c] = gamma[a, c]
    report[SOLVED] = report[DOF] > 0


@compiled
def fit(
    first: int,
    last: int,
    stores: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    known: np.ndarray,
    frame: np.ndarray,
    order: np.ndarray,
    settings: tuple[int, int, int, bool, bool],
    out: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Scan the rungs of streams ``first`` to ``last``, choose one each, and finish its estimate.

    Args:
        stores: The sums of ``methods.sums``.
        known: Γ, or an empty matrix if it is to be estimated.
        frame: With ``order``, turns coefficients into parameters.
        settings: Segments in use, features k, the least blocks for residuals, whether features are shared, and
            whether the answer is wanted in parameters rather than coefficients.
        out: The report, zeros on entry; the mean; the covariance, empty if unwanted; the diffusion; and each
            rung's mean and std. The report's USABLE stays 0 where the scan gave up, and SOLVED where the finish did.
    """
    for b in range(first, last):
        own = (stores[0][b], stores[1][b], stores[2][b], stores[3][b], stores[4][b])
        _fit_stream(
            own, known, frame[b], order, settings, (out[0][b], out[1][b], out[2][b], out[3][b], out[4][b])
        )
