"""Forgetting and alarms, on parameters that move."""

import numpy as np
import pytest
import torch

import streams
import torch_enkbf as enkbf
from torch_enkbf import models

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning")
ALARM = enkbf.ChangeAlarm(false_alarm_time=20_000)


def whole(source):
    chunks = list(source)
    return torch.cat([x for x, _ in chunks], -2), torch.cat([t for _, t in chunks])


def two_scale(**options):
    source = streams.TwoScale(epsilon=0.03, dt=0.01, **options)
    return models.ScaledLinear(source.drift_matrix), *whole(source)


def ou(**options):
    return whole(streams.OrnsteinUhlenbeck(drift_matrix=-1, dt=0.02, **options))


@pytest.mark.parametrize(
    "method", [enkbf.Auto(), enkbf.Delayed(0.1), enkbf.Filtered(0.1), enkbf.Ito()], ids=str
)
def test_intervals_allow_for_forgetting(method):
    x, t = ou(theta=streams.Jump(1, 2, at=100), duration=400, batch=200)
    model = models.OrnsteinUhlenbeck(offset=False)
    estimate = enkbf.EnKBF(model, method=method, half_life=30, batch=200)(x, t)
    lower, upper = estimate.interval()
    assert ((lower < 2) & (upper > 2)).double().mean() > 0.89
    # A record of length T has variance 2·rate/T, and forgetting leaves T = 2·half_life/ln 2.
    floor = np.sqrt(2 * np.log(2) / 30)
    assert 0.9 * floor < estimate.std.mean() < 1.6 * floor


def test_a_jump_is_noticed_soon_and_once():
    model, x, t = two_scale(theta=streams.Jump(1, 2, at=300), duration=600, batch=15)
    estimate = enkbf.EnKBF(model, alarm=ALARM, batch=15)(x, t)
    assert (estimate.alarms == 1).sum() >= 13
    assert (
        0 < np.median([np.inf if alarm is None else alarm.time - 300 for alarm in estimate.last_alarm]) < 70
    )
    alarm = next(filter(None, estimate.last_alarm))
    assert alarm.parameter == "theta" and alarm.time == pytest.approx(t[alarm.samples - 1].item())


def test_the_fast_scale_raises_no_alarm_even_under_ito():
    model, x, t = two_scale(duration=500, batch=10)
    assert enkbf.EnKBF(model, method=enkbf.Ito(), alarm=ALARM, batch=10)(x, t).alarms.sum() <= 1


@pytest.mark.parametrize("change", ["diffusion", "sensor"])
def test_louder_noise_raises_no_alarm(change):
    x, t = ou(duration=400, batch=8)
    if change == "sensor":
        x = x + 0.1 * (t > 200)[:, None] * torch.from_numpy(np.random.default_rng(0).standard_normal(x.shape))
    else:  # a second process, started at 0, triples the diffusion
        x[:, 10_000:] += ou(duration=200, batch=8, seed=8, start=0, diffusion=2)[0]
    assert enkbf.EnKBF(models.OrnsteinUhlenbeck(), alarm=ALARM, batch=8)(x, t).alarms.sum() <= 1


def test_the_alarm_names_the_parameter_and_arms_again():
    slow = ou(duration=900)[0]
    moving, t = ou(theta=lambda t: 1 + 4.0 * ((t > 300) & (t < 600)), duration=900, seed=1)
    model = models.ScaledLinear(torch.stack([-torch.tensor([1.0, 0]).diag(), -torch.tensor([0, 1.0]).diag()]))
    filt, seen = enkbf.EnKBF(model, alarm=ALARM), []
    for rows in torch.arange(len(t)).split(15_001):
        seen.append(filt(torch.cat([slow, moving], 1)[rows], t[rows]).last_alarm)
    assert filt.estimate().alarms == 2 and seen[0] is None
    assert [alarm.parameter for alarm in seen[1:]] == ["theta_1", "theta_1"]
    assert 300 < seen[1].time < 350 and 600 < seen[2].time < 650


def test_a_shift_of_the_level_names_the_offset():
    x, t = ou(duration=400, batch=8)
    x = x + (2 * -torch.expm1(-(t - 300).clamp(min=0)))[:, None]
    estimate = enkbf.EnKBF(models.OrnsteinUhlenbeck(), alarm=ALARM, batch=8)(x, t)
    assert [alarm and alarm.parameter for alarm in estimate.last_alarm].count("offset") >= 6


def test_a_new_rate_under_a_steady_cycle_is_named():
    source = streams.OrnsteinUhlenbeck(
        -1.0, theta=streams.Jump(0.5, 2.0, at=600), duration=1200, dt=0.2, batch=4
    )
    model = enkbf.models.Forced(enkbf.models.OrnsteinUhlenbeck(), cycles=[24])
    filt = enkbf.EnKBF(model, batch=4, alarm=enkbf.ChangeAlarm(50_000))
    for x, t in source:
        filt.update(x + 3 * (2 * torch.pi * t / 24).cos()[:, None], t)
    assert [alarm.parameter for alarm in filt.estimate(warn=False).last_alarm] == ["rate"] * 4


def test_an_alarm_on_uneven_noise_warns():
    source = streams.SDE(
        lambda x, _: 1 - x, lambda x: 0.64 * x, theta={"unused": 1}, start=1, duration=400, dt=0.02
    )
    x, t = next(iter(source))
    plain, watched = (enkbf.EnKBF(models.OrnsteinUhlenbeck(), alarm=alarm)(x, t) for alarm in (None, ALARM))
    assert not plain.warnings and "false alarms" in watched.warnings[0]
