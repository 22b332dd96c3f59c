import numpy as np
import pytest

import torch_enkbf as enkbf
from tests.torch_enkbf.monitor.events import last, read, steps
from tests.torch_enkbf.rooms import KNOWN, fed, record, room


def test_the_states_get_curves_with_bands_at_the_monitors_level(tmp_path):
    data = record(equations := room(tmp_path, KNOWN), 50)
    filt = enkbf.StateSpace(equations)
    with enkbf.Monitor(tmp_path, level=0.8, pictures=False, thin=False) as monitor:
        monitor.log(filt.estimate())
        for rows in (slice(0, 20), slice(20, 50)):
            monitor.log(filt(data["indoor"][rows], data["t"][rows], data["heater"][rows]))
    run, state = read(tmp_path), filt.state(0.8)
    for part in ("mean", "lower", "upper"):
        assert steps(run[f"states/wall/{part}"]) == [20, 50]
        assert last(run[f"states/wall/{part}"]) == pytest.approx(float(getattr(state, part)[0, 1]))
    assert b"states/wall/lower" in last(run["custom_scalars__config__"]).item()


def test_a_batch_shows_its_median_state(tmp_path):
    equations = enkbf.Equations({"x": "-x"}, noise={"x": 1}, observe={"y": "x"}, parameters={})
    with enkbf.Monitor(tmp_path) as monitor:
        monitor.log(
            enkbf.StateSpace(equations, dt=1, batch=3)(np.array([[0, 1.0], [0, 5], [0, 2]])[..., None])
        )
    assert last(read(tmp_path)["states/x/mean"]) == pytest.approx(2)


@pytest.mark.long
def test_a_filters_own_pictures_are_logged(tmp_path):
    with enkbf.Monitor(tmp_path) as monitor:
        monitor.log(fed(equations := room(tmp_path), record(equations)).estimate())
    pictures = {tag.removeprefix("pictures/") for tag in read(tmp_path) if tag.startswith("pictures/")}
    assert pictures == {"fit", "states", "innovations", "innovations_memory", "power_spectrum"}
