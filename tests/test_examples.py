"""Each example runs, and does the job that it claims."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

EXAMPLES = Path(__file__).parent.parent / "examples"


def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_the_bead_is_calibrated_despite_the_detectors_noise():
    names = example("bead_calibration")
    results, true = names["main"](), names["STIFFNESS"]
    drag, stiffness, lower, upper = results["Auto"]
    assert abs(stiffness - true) < upper - lower < 0.2 * true
    assert drag == pytest.approx(names["DRAG"], rel=0.1)
    assert results["Ito"][0] < 0.5 * drag


def test_the_double_well_is_learned():
    states, mean, lower, upper = example("double_well")["main"]()
    true = states - states**3
    assert mean.sign().diff(dim=0).count_nonzero() == 3  # two wells and the barrier between them
    assert (mean - true).square().mean().sqrt() < 0.2
    assert ((lower < true) & (true < upper)).double().mean() >= 0.75


@pytest.mark.long
def test_the_network_learns_the_drift():
    names = example("online_network")
    losses, filt, recent = names["main"]()
    states = torch.linspace(-1.5, 1.5, 50, dtype=torch.float64)[:, None]
    true = names["true_drift"](states)

    x, t = (torch.cat(part) for part in zip(*recent, strict=True))

    def judge():
        filt.reset()
        filt.update(x, t)
        return (filt.drift(states)[0] - true).norm() / true.norm(), filt.loss(x, t)

    error, loss = judge()
    assert np.mean(losses[-40:]) < np.mean(losses[:40]) and error < 0.3
    filt.model.module[0].reset_parameters()  # the filter alone, on an untrained network, does worse
    untrained_error, untrained_loss = judge()
    assert untrained_error > 1.5 * error and untrained_loss > loss + 0.02


@pytest.mark.long
def test_the_network_learns_a_force_through_a_hidden_velocity():
    names = example("hidden_network")
    acceleration, losses = names["main"]()
    x = torch.linspace(-1.5, 1.5, 50, dtype=torch.float64)
    true = names["true_force"](x)
    assert (acceleration.force(x) - true).norm() < 0.25 * true.norm()
    assert acceleration.friction.item() == pytest.approx(names["FRICTION"], rel=0.15)
    assert losses["trained"] - losses["true"] < 0.1 * (losses["untrained"] - losses["true"])


@pytest.mark.long
def test_the_controller_learns_its_plant_through_a_noisy_sensor():
    names = example("controller")
    error, estimate = names["main"](learning=True)
    assert error < 0.2  # with the plant known it would be 0.1
    truth = np.array([names["RATE"], names["OFFSET"], names["GAIN"]])
    assert (abs(estimate.mean.numpy() - truth) < 3.5 * estimate.std.numpy()).all()
    assert names["main"](learning=False)[0] > 2 * error
