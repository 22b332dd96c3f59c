"""How often the 95% bands of the filter that ``fit`` returns hold the samples that follow its record.

    python -m benchmarks.predictions [--paths 20] [--seed 0] [--only NAME ...]
    python -m benchmarks.predictions --real FOLDER

Each path is fitted, and then goes on for half as long again. At one step every later sample is scored. Further ahead,
the filter predicts from an origin in each two relaxation times, and takes the samples up to the next.
"""

import argparse
import itertools
import math
import warnings
from pathlib import Path

import numpy as np
import torch

import torch_enkbf as enkbf
from benchmarks import fit, fit_inputs
from benchmarks.families import FAMILIES

RELAXATION = {
    "clean": 2.0,
    "two-scale": 2.0,
    "slow": 2.0,
    "sensor": 2.0,
    "thinned": 2.0,
    "rippled": 1.6,
    "lorenz": 4.0,
}
MOST_ORIGINS = 60


def scorecard_path(key, seed):
    family = FAMILIES[key]
    chunks = list(family.make(dt=family.dt, duration=1.5 * family.duration, seed=seed))
    x, t = (torch.cat(parts).numpy() for parts in zip(*chunks, strict=True))
    return {"x": x, "t": t}, {}, RELAXATION.get(key, 1.0)


def fit_path(name, family, dt, count, seed):
    x = family(np.random.default_rng([seed, *name.encode()]), 1, count * 3 // 2, dt)[0]
    return {"x": x, "t": dt * np.arange(len(x))}, {}, 1.0


def input_path(kind, seed):
    case = kind(np.random.default_rng([seed, 24]))
    t = np.arange(len(case.x), dtype=float) if case.t is None else case.t
    rows = {"x": case.x, "t": t, "u": case.u, "errors": case.errors}
    options = {"exposure": case.exposure} | ({"feedback": True} if kind is fit_inputs.thermostat else {})
    return {key: part for key, part in rows.items() if part is not None}, options, 1 / case.rates[0]


def families():
    """Yield each family's name, and a function of a seed: its rows, the arguments of ``fit``, its relaxation time."""
    for key, family in FAMILIES.items():
        yield family.title, lambda seed, key=key: scorecard_path(key, seed)
    for name, setting in itertools.chain.from_iterable(map(dict.items, fit.SETS.values())):
        yield name, lambda seed, name=name, setting=setting: fit_path(name, *setting, seed)
    for name, kind in fit_inputs.KINDS.items():
        yield name, lambda seed, kind=kind: input_path(kind, seed)


def inside(found, x):
    """Return whether each value that is there lies in its band."""
    return ((found.lower.numpy() <= x) & (x <= found.upper.numpy()))[~np.isnan(x)]


def coverage(rows, options, relaxation):
    """Return the hits at one step, at a relaxation time and at five."""

    def part(start, stop):
        return {key: values[start:stop] for key, values in rows.items()}

    x, t = rows["x"].reshape(len(rows["t"]), -1), rows["t"]
    done = 2 * len(t) // 3
    given = part(0, done)
    filt = enkbf.fit(given.pop("x"), **given, **options).filter
    hits = [[inside(filt.score(**part(done, None)), x[done:])], [], []]
    # As in a loop over single samples, the parameters are refitted only as the stream grows, which saves most time.
    kept = filt._predictors
    filt._predictors = lambda exact=False, later=None: kept(False, later)
    present = np.flatnonzero(~np.isnan(x).any(1))
    for origin in present[
        t[present]
        .searchsorted(np.arange(t[done], t[-1], 2 * relaxation)[:MOST_ORIGINS])
        .clip(0, len(present) - 1)
    ]:
        ahead = t[present].searchsorted(t[origin] + relaxation * np.array([0.999, 4.999]))
        if ahead[-1] == len(present):
            break
        if origin < done:  # two origins fell in one gap
            continue
        filt._score_and_update(**part(done, origin + 1))
        done, later = origin + 1, present[ahead]
        if "errors" in rows:  # the later rows' own errors count, so they are scored with nothing in between
            asked, places = part(done, later[-1] + 1), later - done
            found = filt.score(**asked | {"x": asked["x"] * np.nan})
        elif "u" in rows:
            found, places = (
                filt.predict(times=t[done : later[-1] + 1], u=rows["u"][done : later[-1] + 1]),
                later - done,
            )
        else:
            found, places = filt.predict(times=t[later]), [0, 1]
        for own, place, row in zip(hits[1:], places, later, strict=True):
            own.append((found.lower[place].numpy() <= x[row]) & (x[row] <= found.upper[place].numpy()))
    return [np.concatenate(own) if own else np.empty(0) for own in hits]


def simulated(paths, seed, only):
    print(
        "| Data | One step | Its lowest and highest path | A relaxation time | Five |\n|---|---|---|---|---|"
    )
    for name, path in families():
        if only and not any(word.lower() in name.lower() for word in only):
            continue
        each = [coverage(*path(1000 * seed + k)) for k in range(paths)]
        near, *far = (np.concatenate(hits).mean() for hits in zip(*each, strict=True))
        own = [hits[0].mean() for hits in each]
        print(
            f"| {name} | {near:.3f} | {min(own):.3f}, {max(own):.3f} | {far[0]:.3f} | {far[1]:.3f} |",
            flush=True,
        )


def real_records(folder):
    """Yield each one's name, values, inputs, the arguments of ``fit``, and the regressors that ARIMA may take."""
    import pandas

    def read(name, **options):
        return pandas.read_csv(Path(folder) / name, index_col=0, parse_dates=True, **options)

    weather = read("seattle-weather.csv")["temp_max"]
    angles = np.outer(np.arange(len(weather)), [1, 2]) * math.tau / 365.2425
    yield (
        "Seattle, highest temperature",
        weather,
        None,
        {"cycles": ["year"]},
        np.hstack([np.cos(angles), np.sin(angles)]),
    )
    yield "ENSO, Niño 3.4", read("enso_oras5.csv")["Nino34"], None, {}, None
    yield "10-year yield", read("10yrCMrate.csv")["Rate"].dropna(), None, {}, None
    house = read("building_heating.csv")
    inputs = house[["Ph", "Ta", "Th"]]
    yield "Building", house["Ti"], inputs, {}, np.hstack([inputs.shift(k).bfill() for k in (0, 1, 2)])


def best_rival(x, regressors, split):
    """Return the model of statsmodels with the least AIC on the first rows, and its scores of the others."""
    from statsmodels.tsa.statespace.sarimax import SARIMAX
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    def arima(order):
        return lambda y, exog: SARIMAX(y, exog, order, trend="n" if order[1] else "c", loglikelihood_burn=5)

    def structural(order):
        return lambda y, exog: UnobservedComponents(
            y, "llevel", autoregressive=order, exog=exog, loglikelihood_burn=5
        )

    models = {f"ARIMA{order}": arima(order) for order in itertools.product(range(4), range(2), range(3))}
    models |= {f"local level + AR({order})": structural(order) for order in (1, 2)}
    first = None if regressors is None else regressors[:split]
    with warnings.catch_warnings(action="ignore"):
        fits = {name: make(x[:split], first).fit(disp=False, maxiter=200) for name, make in models.items()}
    name = min(fits, key=lambda name: np.nan_to_num(fits[name].aic, nan=np.inf))
    found = models[name](x, regressors).filter(fits[name].params)
    covered = abs(found.standardized_forecasts_error[0, split:]) < 1.959964
    return name, covered.mean(), found.llf_obs[split:].mean()


def real(folder):
    print(
        "| Record | Model | Covered | Log-score | statsmodels' best | Covered | Log-score |\n"
        + "|---" * 7
        + "|"
    )
    for name, x, u, options, regressors in real_records(folder):
        split = 2 * len(x) // 3
        filt = enkbf.fit(x[:split], u=None if u is None else u[:split], **options).filter
        found = filt.score(x[split:], u=None if u is None else u[split:])
        model = ", ".join(getattr(filt, "terms", ())) or "one mode"
        covered = inside(found, x[split:].to_numpy()[:, None]).mean()
        rival = "{} | {:.3f} | {:.3f}".format(*best_rival(x.to_numpy(), regressors, split))
        print(f"| {name} | {model} | {covered:.3f} | {found.log_density.mean():.3f} | {rival} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--real", metavar="FOLDER")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", enkbf.EstimateWarning)
    if arguments.real:
        real(arguments.real)
    else:
        simulated(arguments.paths, arguments.seed, arguments.only)


if __name__ == "__main__":
    main()
