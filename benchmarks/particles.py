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
from tests.torch_enkbf.posteriors import DT, PROBLEMS, Exact, simulated


def compare(name: str, seed: int, paths: int, stretch: int = 1, **settings) -> None:
    """Print the distance to the exact quantiles, and the error in the weight of the peak that holds the estimate."""
    problem, rows = PROBLEMS[name], []
    for x in problem.paths(paths, seed, stretch):
        exact, estimate = Exact(problem, x), problem.filter(**settings)(x)
        errors = exact.distance(estimate.ensemble), exact.weight_error(estimate)
        rows.append([*errors, len(estimate.peaks) > 1, estimate.status == "settled"])
    distance, weight, several, settled = np.array(rows).T
    print(
        f"{name:18} T = {problem.duration * stretch:<5g} {settings or ''} distance: median {np.median(distance):.3f}, "
        f"worst {distance.max():.2f}   weight: median {np.median(weight):.3f}, worst {weight.max():.3f}   "
        f"several peaks {several.mean():.2f}   settled {settled.mean():.2f}",
        flush=True,
    )


def exact(seed: int, paths: int) -> None:
    for name in PROBLEMS:
        compare(name, seed, paths)


def gains(seed: int, paths: int) -> None:
    for name in PROBLEMS:
        compare(name, seed, paths, gain="kernel")
        compare(name, seed, paths // 2, gain="constant", method=enkbf.Subsampled(5 * DT), members=64)


def long(seed: int, paths: int) -> None:
    """At ten times the length, and at a hundred, where the opening is a small part of the stream."""
    for name in PROBLEMS:
        compare(name, seed, paths // 2, 10)
        compare(name, seed, paths // 4, 100)


def coverage(label: str, build, x: torch.Tensor, truth: list[float]) -> None:
    estimates, true = [build()(path) for path in x], torch.tensor(truth)
    lower, upper = (torch.stack(ends) for ends in zip(*(each.interval() for each in estimates), strict=True))
    errors = torch.stack([each.mean for each in estimates]) - true
    print(
        f"{label:42} covered {((lower < true) & (true < upper)).double().mean(0).numpy().round(3)}  "
        f"bias {errors.mean(0).numpy().round(3)}  RMSE {errors.square().mean(0).sqrt().numpy().round(3)}  "
        f"window {np.median([each.lag for each in estimates]):.3g}",
        flush=True,
    )


def five(seed: int, paths: int) -> None:
    """Five rates eᶿ of independent coordinates, mixed by a rotation, so that the exact posterior is a product."""
    problem, random = PROBLEMS["skewed"], np.random.default_rng(seed)
    rotation = torch.from_numpy(np.linalg.qr(random.standard_normal((5, 5)))[0])
    model = enkbf.models.Nonlinear(lambda x, theta: -(theta @ rotation).exp() * x, 5, list("abcde"))
    for stretch in (1, 10):
        distances = []
        for x in problem.paths(5 * (paths // 2), seed, stretch).unflatten(0, (-1, 5)):
            members = (
                enkbf.FeedbackParticleFilter(model, prior=problem.prior, dt=DT)(x[..., 0].T).ensemble
                @ rotation
            )
            distances.append(np.mean([Exact(problem, x[i]).distance(members[:, i, None]) for i in range(5)]))
        print(
            f"five parameters, T = {problem.duration * stretch:g}: median distance {np.median(distances):.3f}, "
            f"worst {max(distances):.2f}",
            flush=True,
        )


def two_scale(seed: int, paths: int) -> None:
    """The paper's system, at its own length and step, and at ten and a hundred times the length."""
    for duration, dt, count in ((6, 1e-4, 5 * paths), (60, 1e-3, 5 * paths), (600, 1e-3, 2 * paths)):
        source = partial(streams.TwoScale, duration=duration, dt=dt)
        model = enkbf.models.ScaledLinear(source().drift_matrix)
        methods = {"default": None, "Ito": enkbf.Ito(0.06)}
        if duration == 60:
            methods |= {
                kind.__name__: kind(0.06) for kind in (enkbf.Subsampled, enkbf.Midpoint, enkbf.RoughPath)
            }
        for label, method in methods.items():
            own = paths // 2 if label in ("Ito", "RoughPath") else count  # which go over every sample
            x = (torch.cat([x for x, _ in source(seed=seed + b)]) for b in range(own))
            build = partial(enkbf.FeedbackParticleFilter, model, prior=Normal(0, 2), dt=dt, method=method)
            coverage(f"two-scale, T = {duration}, {label}", build, x, [1.0])


def forced(x, rate, frequency, t):
    return -rate * x + np.sin(frequency * t)


def frequency(seed: int, paths: int) -> None:
    """A forcing whose frequency lies anywhere in a prior that spans a factor of 20."""
    prior, random = [Uniform(0.1, 5), Uniform(0.5, 10)], np.random.default_rng(seed)
    truths = np.column_stack([np.ones(2 * paths), 0.5 * 20 ** random.uniform(0.02, 0.98, 2 * paths)])
    x = simulated(lambda x, t: forced(x, *truths.T[..., None], t), 2 * paths, 100, seed)
    for kind in (enkbf.EnKBF, enkbf.FeedbackParticleFilter):
        rows = []
        for path, truth in zip(x, truths, strict=True):
            estimate = kind(forced, prior=prior, dt=DT)(path)
            lower, upper = (end.numpy() for end in estimate.interval())
            found = abs(estimate.mean[1].item() - truth[1]) < 1 / 100  # a radian over the record
            rows.append(
                [found, *((lower < truth) & (truth < upper)), not found and estimate.status == "settled"]
            )
        print(
            "{:24} found {:.2f}  covered {:.2f}, {:.2f}  settled on another {:.2f}".format(
                kind.__name__, *np.mean(rows, 0)
            ),
            flush=True,
        )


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
    page.legend(loc="outside upper center", ncols=2, frameon=False)
    page.savefig("docs/images/particles.png", dpi=100)


if __name__ == "__main__":
    studies = {each.__name__: each for each in (exact, gains, long, five, two_scale, frequency, cost, figure)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=", ".join(studies))
    parser.add_argument("--seed", type=int, default=5000)
    parser.add_argument("--paths", type=int, default=20)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", enkbf.EstimateWarning)
    for name in arguments.studies or list(studies)[:-1]:
        studies[name](arguments.seed, arguments.paths)
