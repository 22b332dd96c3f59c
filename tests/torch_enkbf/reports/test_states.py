"""How the estimate of a user's equations is printed and drawn."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import torch_enkbf as enkbf
from tests.torch_enkbf.rooms import KNOWN, fed, record, room
from torch_enkbf.reports import text


def drawn(estimate, title, panel=0):
    (topic,) = (topic for topic in estimate._topics() if topic.title == title)
    topic.panels[panel](axes := Figure().add_subplot())
    return axes


def test_a_users_names_get_no_units_and_lead_and_the_modes_and_states_follow(tmp_path):
    filt = fed(equations := room(tmp_path), record(equations, 100)).label(time_unit="h")
    summary = (estimate := filt.estimate())._summary
    assert [(row.label, row.unit) for row in text.headline(summary)] == [
        (name, "") for name in ("rate", "offset", "air", "wall")
    ]
    assert [grid.header[0] for grid in text.grids(summary)] == ["parameter", "mode", "state"]
    assert list(text.facts(summary)) == ["samples"]
    state = filt.state()
    wall = {part: float(getattr(state, part)[0, 1]) for part in ("mean", "std", "lower", "upper")}
    assert estimate.to_dict()["states"]["wall"] == estimate["wall"]._asdict() == pytest.approx(wall)


def test_equations_without_parameters_print_their_mode_and_state():
    equations = enkbf.Equations({"x": "-2 * x"}, noise={"x": 1}, observe={"y": "x"}, parameters={})
    filt = enkbf.StateSpace(equations, dt=0.1)
    assert filt.estimate().to_dict()["states"] == {} and "status: warming up" in str(filt.estimate())
    modes, states = text.grids(filt([0.1, 0.3, 0.25])._summary)
    assert modes.rows[0][1].startswith("2 ") and states.rows[0][:2] == ("x", "0.25")


def test_the_pictures_show_the_filters_own_predictions_and_states(tmp_path):
    data = record(equations := room(tmp_path, KNOWN), 200)
    rows, filt = (data["indoor"], data["t"], data["heater"]), fed(equations, data)
    estimate, scores = filt.estimate(), enkbf.StateSpace(equations).score(*rows)
    prediction, samples = drawn(estimate, "The fit").lines
    assert samples.get_ydata() == pytest.approx(data["indoor"])
    assert prediction.get_ydata()[-195:] == pytest.approx(scores.mean[5:, 0].numpy(), abs=1e-3)
    wall = drawn(estimate, "The states", 1).lines[0].get_ydata()
    assert wall == pytest.approx(filt.smooth(*rows).mean[:, 1].numpy())
    z = drawn(estimate, "The innovations").lines[0].get_ydata()
    assert z[5:] == pytest.approx(scores.z[5:, 0].numpy(), abs=1e-2)
    bars = drawn(estimate, "The innovations' memory").containers[0]
    assert bars[0].get_height() == pytest.approx(z[1:] @ z[:-1] / (z @ z))


def test_a_stride_is_explained_and_only_the_values_that_are_used_have_innovations(tmp_path):
    data = record(equations := room(tmp_path, KNOWN), 200)
    estimate = fed(equations, data, stride=4).estimate()
    assert "values used: one in 4 rows, a step of 1," in str(estimate)
    z = drawn(estimate, "The innovations").lines[0].get_ydata()
    assert np.flatnonzero(np.isfinite(z)).tolist() == list(range(0, 200, 4))
