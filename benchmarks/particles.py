"""The feedback particle filter against the exact posterior, on two-scale data and on long streams; and its cost.

python -m benchmarks.particles [exact gains long five two_scale frequency cost figure] [--seed N] [--paths N]
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import torch
from torch.distributions import Normal, Uniform

import streams
import torch_enkbf as enkbf
from benchmarks.posteriors import DT, PROBLEMS, Exact, simulated


def compare(name: str, seed: int, paths: int, stretch: int = 1, **settings) -> tuple[np.ndarray, np.ndarray]:
    """Return each path's distance to the exact quantiles, and the error in the weight of a > 0."""
    problem, rows = PROBLEMS[name], []
    for x in problem.paths(paths, seed, stretch):
        exact, estimate = Exact(problem, x), problem.filter(**settings)(x)
        errors = exact.distance(estimate.ensemble), exact.weight_error(estimate)
        rows.append([*errors, len(estimate.peaks) > 1, estimate.status == "unsettled"])
    distance, weight, several, unsettled = np.array(rows).T
    print(
        f"{name:18} T = {problem.duration * stretch:<5g} {settings.get('gain', 'transport'):9} {paths} paths   "
        f"distance: median {np.median(distance):.2f}, worst {distance.max():.2f}   "
        f"weight: median {np.median(weight):.3f}, worst {weight.max():.3f}   "
        f"several peaks {several.mean():.2f}   unsettled {unsettled.mean():.2f}",
        flush=True,
    )
    return distance, weight


def exact(seed: int, paths: int) -> None:
    for stretch in (1, 10):
        for name in PROBLEMS:
            compare(name, seed, paths, stretch)


def gains(seed: int, paths: int) -> None:
    for name in PROBLEMS:
        compare(name, seed, paths, gain="kernel")
        compare(name, seed, paths // 3, gain="constant", method=enkbf.Subsampled(5 * DT), members=64)


def long(seed: int, paths: int) -> None:
    """At a hundred times the length, where the opening is a small part of the stream."""
    for name in PROBLEMS:
        compare(name, seed, paths // 2, 100)


def five_rates(seed: int, paths: int, stretch: int) -> list[float]:
    """Return each path's mean distance for five rates eᶿ of independent coordinates.

    The parameters mix them by a rotation, so that only the exact posterior is known to be a product.
    """
    problem, random, distances = PROBLEMS["skewed"], np.random.default_rng(seed), []
    rotation = torch.from_numpy(np.linalg.qr(random.standard_normal((5, 5)))[0])
    model = enkbf.models.Nonlinear(lambda x, theta: -(theta @ rotation).exp() * x, 5, list("abcde"))
    for x in problem.paths(5 * paths, seed, stretch).unflatten(0, (-1, 5)):
        estimate = enkbf.FeedbackParticleFilter(model, prior=problem.prior, dt=DT)(x[..., 0].T)
        members = estimate.ensemble @ rotation
        distances.append(np.mean([Exact(problem, x[i]).distance(members[:, i, None]) for i in range(5)]))
    return distances


def five(seed: int, paths: int) -> None:
    for stretch in (1, 10):
        distances = five_rates(seed, paths // 2, stretch)
        print(
            f"five parameters, {stretch} times the length, {len(distances)} paths   "
            f"distance: median {np.median(distances):.2f}, worst {max(distances):.2f}",
            flush=True,
        )


def two_scale_coverage(seed: int, paths: int, duration: float, dt: float, method=None) -> float:
    """Return the share of paths of the paper's system on which the interval holds the true 1."""
    source = partial(streams.TwoScale, duration=duration, dt=dt)
    model, rows = enkbf.models.ScaledLinear(source().drift_matrix), []
    for path in range(paths):
        x = torch.cat([x for x, _ in source(seed=seed + path)])
        found = enkbf.FeedbackParticleFilter(model, prior=Normal(0, 2), dt=dt, method=method)(x)["theta"]
        rows.append([found.lower < 1 < found.upper, found.mean - 1])
    covered, bias = np.mean(rows, 0)
    print(
        f"two-scale, T = {duration:<4g} {method or 'default'!s:40} {paths} paths   "
        f"covered {covered:.3f}  bias {bias:.3f}",
        flush=True,
    )
    return covered


def two_scale(seed: int, paths: int) -> None:
    """At the paper's own length and step, and at ten times both."""
    for duration, dt in ((6, 1e-4), (60, 1e-3)):
        two_scale_coverage(seed, 7 * paths, duration, dt)
        two_scale_coverage(seed, paths // 3, duration, dt, enkbf.Ito(0.06))
    for method in (enkbf.Subsampled(0.06), enkbf.Midpoint(0.06)):
        two_scale_coverage(seed, 3 * paths, 60, 1e-3, method)
    two_scale_coverage(seed, paths, 60, 1e-3, enkbf.RoughPath(0.06))  # which goes over every sample


def forced(x, rate, frequency, t):
    return -rate * x + np.sin(frequency * t)


def frequency_found(kind: type, seed: int, paths: int) -> float:
    """Return how often a frequency is found, to a radian over the record, in a prior that spans a factor of 20."""
    prior, random, rows = [Uniform(0.1, 5), Uniform(0.5, 10)], np.random.default_rng(seed), []
    truths = np.column_stack([np.ones(paths), 0.5 * 20 ** random.uniform(0.02, 0.98, paths)])
    x = simulated(lambda x, t: forced(x, *truths.T[..., None], t), paths, 100, seed)
    for path, truth in zip(x, truths, strict=True):
        estimate = kind(forced, prior=prior, dt=DT)(path)
        lower, upper = (end.numpy() for end in estimate.interval())
        found = abs(estimate.mean[1].item() - truth[1]) < 1 / 100
        rows.append([found, *((lower < truth) & (truth < upper)), not found and estimate.status == "settled"])
    found, rate, frequency, misled = np.mean(rows, 0)
    print(
        f"{kind.__name__:24} {paths} paths   found {found:.2f}  covered {rate:.2f}, {frequency:.2f}  "
        f"settled and not found {misled:.2f}",
        flush=True,
    )
    return found


def frequency(seed: int, paths: int) -> None:
    frequency_found(enkbf.EnKBF, seed, 4 * paths)
    frequency_found(enkbf.FeedbackParticleFilter, seed, 2 * paths)


def cost(seed: int, paths: int) -> None:
    """The time for a window, here a sample: over the opening, and over the five times as many after it."""
    for name in ("two peaks", "two peaks, p = 2"):
        problem = PROBLEMS[name]
        x, times = problem.paths(1, seed, 100)[0], {}
        problem.filter()(x[:500])  # imports
        filters = {"EnKBF": enkbf.EnKBF(problem.drift, prior=problem.prior, dt=DT)}
        for label, filt in (filters | {size: problem.filter(members=size) for size in (256, 1024)}).items():
            marks = [time.process_time()]
            for part in (x[:16384], x[16384:]):
                filt.update(part)
                marks.append(time.process_time())
            filt.estimate(warn=False)
            times[label] = np.diff([*marks, time.process_time()]) / [16384e-6, (len(x) - 16384) * 1e-6, 1e-3]
            print(
                "{:18} {:>6}: opening {:.0f} µs, later {:.1f} µs, an estimate {:.0f} ms; to EnKBF {}".format(
                    name, label, *times[label], (times[label] / times["EnKBF"]).round(1)
                ),
                flush=True,
            )


def figure(seed: int, paths: int) -> None:
    from matplotlib.figure import Figure

    from torch_enkbf.reports.axes import DATA, FAINT, FIT

    page = Figure(figsize=(10, 6), layout="constrained")
    for axes, (name, problem) in zip(page.subplots(2, 3).flat, PROBLEMS.items(), strict=True):
        x = problem.paths(1, seed)[0]
        exact, members = Exact(problem, x), problem.filter()(x).ensemble.numpy()
        low, high = members.min(0), members.max(0)
        low, high = low - (high - low) / 8, high + (high - low) / 8
        if len(exact.axes) == 1:
            axes.hist(members[:, 0], 36, density=True, color=FAINT, label="256 members")
            axes.plot(
                exact.axes[0], exact.mass / np.gradient(exact.axes[0]), color=FIT, label="exact posterior"
            )
            axes.set(ylabel="density")
        else:
            sizes = np.sort(exact.mass, None)
            axes.plot(*members.T, ".", color=DATA, ms=4, alpha=0.6)
            axes.contour(
                *exact.axes, exact.mass.T, sizes[sizes.cumsum().searchsorted([0.05, 0.5])], colors=FIT
            )
            axes.set(ylabel="b", ylim=(low[1], high[1]))
        axes.set(
            title=f"{name.split(',')[0].capitalize()}: {problem.formula}", xlabel="a", xlim=(low[0], high[0])
        )
        axes.spines[["top", "right"]].set_visible(False)
    page.legend(*page.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    page.savefig("docs/images/particles.png", dpi=100)


if __name__ == "__main__":
    studies = {each.__name__: each for each in (exact, gains, long, five, two_scale, frequency, cost, figure)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=", ".join(studies))
    parser.add_argument("--seed", type=int, default=5000)
    parser.add_argument("--paths", type=int, default=30)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", enkbf.EstimateWarning)
    for name in arguments.studies or list(studies)[:-1]:
        studies[name](arguments.seed, arguments.paths)
