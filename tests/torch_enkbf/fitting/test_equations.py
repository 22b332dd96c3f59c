"""``fit`` with a user's equations."""

import numpy as np
import pandas as pd
import pytest

import streams
import torch_enkbf as enkbf
from tests.torch_enkbf import rooms

ROOM = enkbf.Equations(
    drift={
        "air": "((wall - air) / Ri + heater) / Ci",
        "wall": "((air - wall) / Ri + (outside - wall) / Ro) / Cw",
    },
    noise={"wall": "s_wall"},
    observe={"indoor": "air"},
    error={"indoor": "s_sensor"},
    inputs=["outside", "heater"],
    parameters={"Ri": 0.002, "Ro": 0.02, "Ci": 20, "Cw": 200, "s_wall": 0.5, "s_sensor": 0.03},
)
TRUTH = {"Ri": 0.003, "Ro": 0.015, "Ci": 30, "Cw": 300, "s_wall": 0.3, "s_sensor": 0.02}
HOURS = np.arange(1200) / 60
INPUTS = np.column_stack([5 + 4 * np.sin(HOURS / 3.8), 800 * (HOURS % 1.7 < 0.8)])
STATES, INDOOR = (part.numpy() for part in ROOM.simulate(HOURS, INPUTS, parameters=TRUTH, start=[15, 15]))
FRAME = pd.DataFrame(
    {"heater": INPUTS[:, 1], "door": HOURS % 0.3, "indoor": INDOOR[:, 0], "outside": INPUTS[:, 0]}
)
DATED = FRAME.set_index(pd.date_range("2024-01-01", periods=len(FRAME), freq="min", tz="Europe/Berlin"))


@pytest.mark.long
@pytest.mark.parametrize(("frame", "unit"), [(DATED, "h"), (FRAME.assign(t=HOURS), None)])
def test_a_frame_is_matched_by_name_and_the_filter_goes_on(frame, unit):
    result = enkbf.fit(frame[:1000], model=ROOM, time_unit=unit)
    assert (result.status, any("per h" in step for step in result.steps)) == ("settled", unit == "h")
    for name, value in TRUTH.items():
        assert abs(result[name].mean - value) < 4 * result[name].std < value
    filt, later = result.filter, frame[1000:1150]
    assert float(filt.score(later).z.std()) == pytest.approx(1, abs=0.25)
    filt.update(later)
    assert filt.state().t.item() == pytest.approx(HOURS[1149])
    assert filt.state().mean[0].numpy() == pytest.approx(STATES[1149], abs=0.3)
    assert filt.predict(u=frame[1150:][["outside", "heater"]]).t.numpy() == pytest.approx(HOURS[1150:])
    assert filt.smooth(frame).mean.numpy() == pytest.approx(STATES, abs=0.3)
    path = ROOM.simulate(HOURS, INPUTS, parameters=result, start=[15, 15], noise=False)[1]
    assert path.numpy() == pytest.approx(INDOOR, abs=2)


@pytest.mark.long
def test_a_wrong_unit_of_time_is_warned_of():
    with pytest.warns(enkbf.EstimateWarning) as caught:
        result = enkbf.fit(DATED, model=ROOM)
    assert "time counted in s" in str(caught[0].message)
    assert "per s" in result.steps[0]


@pytest.mark.long
def test_every_form_of_the_data_gives_one_answer(tmp_path):
    equations = rooms.room(tmp_path)
    data = rooms.record(equations)
    frame, path = pd.DataFrame(data), rooms.write(tmp_path / "room.csv", data)
    renamed = frame.rename(columns={"indoor": "T", "heater": "P"})
    results = [
        enkbf.fit(frame, model=tmp_path / "room.toml"),
        enkbf.fit(streams.open(path), model=str(tmp_path / "room.toml")),
        enkbf.fit(streams.open(path, columns="indoor"), model=equations),
        enkbf.fit(renamed, model=equations, columns="T", u="P"),
        enkbf.fit(data["indoor"], t=data["t"], u=data["heater"], model=equations),
        enkbf.fit(frame[["indoor", "heater"]].to_numpy(), 0.25, model=equations),
    ]
    for result in results:
        assert result.mean.numpy() == pytest.approx(rooms.fed(equations, data).estimate().mean.numpy())


@pytest.mark.long
def test_settings_reach_the_filter(tmp_path):
    equations = rooms.room(tmp_path)
    data, settings = rooms.record(equations), {"half_life": 500, "max_gap": 9, "stride": 2}
    result = enkbf.fit(
        pd.DataFrame(data),
        model=equations,
        time_unit="h",
        exposure=pd.Timedelta("6min"),
        errors=0.01,
        interpolation="linear",
        **settings,
    )
    expected = rooms.fed(equations._with(interpolation="linear"), data, 0.01, exposure=0.1, **settings)
    assert result.mean.numpy() == pytest.approx(expected.estimate().mean.numpy())


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (DATED.drop(columns="indoor"), {}, "no column 'indoor', which the equations measure"),
        (DATED.drop(columns="heater"), {}, "no column 'heater', an input"),
        (INDOOR, {"dt": 1}, "have the inputs outside, heater, but the data bring 0"),
        (STATES, {"dt": 1, "u": INPUTS}, "measure indoor, but the data have 2 columns"),
        (DATED, {"trend": 1}, "write it into a formula"),
        (DATED, {"cycles": ["day"]}, "write each into a formula"),
        (DATED, {"method": enkbf.Ito()}, "fitted by their likelihood"),
    ],
)
def test_what_does_not_suit_the_equations_is_refused(data, arguments, message):
    with pytest.raises(ValueError, match=message):
        enkbf.fit(data, model=ROOM, **arguments)
