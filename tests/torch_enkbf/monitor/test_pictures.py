import numpy as np
import pytest
import torch

import streams
import torch_enkbf as enkbf
from tests.torch_enkbf.monitor.events import last, read
from torch_enkbf.monitor import pictures


def linear_fit(dim):
    filt = enkbf.EnKBF(enkbf.models.Linear(dim))
    filt.update(*next(iter(streams.OrnsteinUhlenbeck(-np.eye(dim), duration=200, dt=0.01))))
    return filt


@pytest.mark.long
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_monitor_draws_the_delays_always_and_the_drift_up_to_two_dimensions(tmp_path, dim):
    filt = linear_fit(dim)
    with enkbf.Monitor(tmp_path, filt=filt, columns=[r"$\nonsense$", "y", "z"][:dim]) as monitor:
        monitor.log(filt.estimate())
    run = read(tmp_path)
    assert last(run["pictures/estimate_against_delay"])[2].startswith(b"\x89PNG")
    assert ("pictures/drift" in run) == (dim <= 2)


def test_the_drift_picture_shows_the_fitted_line_inside_its_band():
    filt = linear_fit(1)
    (axes,) = pictures.drift_figure(filt).axes
    x, drift = axes.lines[-1].get_data()
    slope, offset = filt.estimate().mean.tolist()
    np.testing.assert_allclose(drift, slope * x + offset, atol=1e-9)
    outline = axes.collections[0].get_paths()[0].vertices
    _, lower, upper = filt.drift(torch.tensor([[x[0]]]))
    assert set(outline[outline[:, 0] == x[0], 1].round(9)) == {round(lower.item(), 9), round(upper.item(), 9)}


def test_the_delay_picture_marks_the_chosen_rung(estimates):
    scales = estimates[-1].scales
    (axes,) = pictures.scales_figure(estimates[-1]).axes
    (mark,) = (line for line in axes.lines if line.get_label() == "chosen")
    assert mark.get_xydata().tolist() == [[scales.chosen, float(scales.mean[scales.chosen, 0])]]
    assert axes.lines[0].get_ydata()[0] < 0.3 < mark.get_ydata()[0]
