"""``--forecast`` and ``--future``, against the closed form for a tank whose equations are known."""

import base64
import re
from pathlib import Path

import numpy as np
import pytest

import torch_enkbf as enkbf

RUN = ("--model", "tank.toml", "--no-tensorboard")
LAST, INFLOW = 1.5, 2.0  # of the last row


def tank(times, header="t", inputs=True, level=lambda value: value):
    """Write the equations, and a few rows at these times. The rate is 1/2, and the diffusion 1."""
    drift = 'inputs = ["inflow"]\ndrift = {x = "inflow - x / 2"}' if inputs else 'drift = {x = "-x / 2"}'
    Path("tank.toml").write_text(
        f'{drift}\nnoise = {{x = 1}}\nobserve = {{depth = "x"}}\nparameters = {{}}\n'
    )
    values = [*np.cos(np.arange(len(times) - 1)), LAST]
    rows = [f"{when},{level(value)},{INFLOW}" for when, value in zip(times, values, strict=True)]
    Path("tank.csv").write_text("\n".join([f"{header},depth,inflow", *rows, ""]))
    return "tank.csv"


def expected(steps, inflows):
    """The means and the half widths. Each inflow holds from its row on."""
    mean, means = LAST, []
    for step, inflow in zip(steps, [INFLOW, *inflows], strict=False):
        means.append(mean := 2 * inflow + (mean - 2 * inflow) * np.exp(-step / 2))
    return means, 1.959964 * np.sqrt(1 - np.exp(-np.cumsum(steps)))


def agrees(forecast, steps, inflows):
    means, reach = expected(steps, inflows)
    found = np.array([forecast[part] for part in ("mean", "lower", "upper")])[..., 0]
    return found == pytest.approx(np.array([means, means - reach, means + reach]), abs=1e-5)


def future(text):
    Path("future.csv").write_text(text)
    return "--future", "future.csv"


DAYS = [f"2024-02-{day}" for day in range(20, 29)]


@pytest.mark.parametrize(
    ("text", "flags", "t", "inflows"),
    [
        ("inflow\n1\n0\n3\n", (), [9, 10, 11], [1, 0]),
        ("1\n0\n3\n", ("--forecast", 2), [9, 10], [1]),
        ("inflow\n4\n", ("--forecast", 3), [9, 10, 11], [4, 4]),
        ("other,Inflow,t\n5,7,7\n1,7,8\n3,1,8.5\n2,0,11\n0,3,12\n", (), [8.5, 11, 12], [1, 0]),
        ("t,inflow\n9,1\n11,0\n12,3\n", ("--forecast", 3), [9, 11], [1]),
    ],
)
def test_the_inputs_to_come_drive_the_forecast(cli, text, flags, t, inflows):
    forecast = cli("run", tank(range(9)), *RUN, *future(text), *flags, "--json").json["forecast"]
    assert forecast["t"] == t and forecast["names"] == ["depth"] and "dates" not in forecast
    assert agrees(forecast, np.diff([8, *t]), inflows)


@pytest.mark.long
@pytest.mark.parametrize(
    ("times", "header", "flags", "later", "shown", "steps"),
    [
        (DAYS, "date", (), ["2024-02-29", "2024-03-02"], None, [1, 2]),
        ([f"2023-{month:02}" for month in range(4, 13)], "date", (), ["2024-01", "2024-03"], None, [1, 2]),
        (
            [f"2024-02-28T0{hour}:00+01:00" for hour in range(9)],
            "date",
            ("--time-unit", "h"),
            ["2024-02-28T08:00Z", "2024-02-28T10:30Z"],
            ["2024-02-28 09:00:00+01:00", "2024-02-28 11:30:00+01:00"],
            [1, 2.5],
        ),
        (range(20, 11, -1), "age", (), [11, 9], None, [1, 2]),
        (range(300_000_000, 300_000_009), "t", (), [300_000_009, 300_000_011], None, [1, 2]),
    ],
)
def test_times_are_read_and_shown_as_the_source_has_them(cli, times, header, flags, later, shown, steps):
    arguments = (
        "run",
        tank(times, header),
        *RUN,
        *flags,
        *future(f"{header},inflow\n{later[0]},1\n{later[1]},0\n"),
    )
    forecast = cli(*arguments, "--json").json["forecast"]
    assert forecast.get("dates", forecast["t"]) == (shown or later) and agrees(forecast, steps, [1])
    assert re.search(rf"depth +{re.escape(str((shown or later)[1]))} ", cli(*arguments).out)


def test_a_reversed_record_is_forecast_towards_the_present(cli):
    path = Path(tank(range(20, 11, -1), "age", inputs=False))
    header, *rows = path.read_text().splitlines()
    path.write_text("\n".join([header, *rows[::-1], ""]))
    forecast = cli("run", path, *RUN, "--reverse", "--forecast", 2, "--json").json["forecast"]
    assert forecast["t"] == [11, 10] and np.ravel(forecast["mean"]) == pytest.approx(
        LAST * np.exp([-0.5, -1])
    )


def test_trading_days_are_followed_by_whole_days(cli):
    days = [f"2024-01-{day:02}" for day in range(1, 18) if day % 7 not in (6, 0)]
    forecast = cli("run", tank(days, "date", inputs=False), *RUN, "--forecast", 2, "--json").json["forecast"]
    assert forecast["dates"] == ["2024-01-18", "2024-01-19"]


def test_a_forecast_of_logarithms_is_also_shown_in_the_values(cli):
    out = cli(
        "run", tank(range(9), inputs=False, level=np.exp), *RUN, "--transform", "log", "--forecast", 1
    ).out
    mean, reach = LAST * np.exp(-0.5), expected([1], [])[1][0]
    shown = [float(word) for word in re.findall(r"-?[\d.]+", out.splitlines()[-1])]
    assert shown[-3:] == pytest.approx(np.exp([mean, mean - reach, mean + reach]), rel=1e-3)


@pytest.mark.parametrize("command", ["run", "fit"])
@pytest.mark.parametrize(
    ("text", "named"),
    [
        (None, "give --future a file with the columns inflow"),
        ("t,outflow\n9,1\n", "a column for each input: inflow"),
        ("t,inflow\n", "future.csv"),
        ("t,inflow\n9,\n10,\n", "no value of inflow"),
        ("date,inflow\n2024-01-01,1\n", "has dates for times, where the source has numbers"),
    ],
)
def test_inputs_that_cannot_serve_are_refused_before_the_run(cli, monkeypatch, command, text, named):
    monkeypatch.setattr(enkbf.StateSpace, "update", lambda *_: pytest.fail("the run began"))
    flags = ("--model", "tank.toml", "--forecast", 2, *(future(text) if text else ()))
    assert named in cli(command, tank(range(9)), *flags).refusal


def test_a_future_without_inputs_or_without_a_file_is_refused(cli):
    assert "the model has none" in cli("run", tank(range(9)), *future("inflow\n1\n")).refusal
    assert "no file gone.csv" in cli("run", "tank.csv", *RUN, "--future", "gone.csv").refusal


@pytest.mark.parametrize(
    ("text", "horizon", "named"),
    [("t,inflow\n1,1\n2,1\n", 1, "last sample, at 8"), ("inflow\n1\n", 1e12, "limit")],
)
def test_a_forecast_that_cannot_be_made_leaves_the_estimate(cli, text, horizon, named):
    result = cli("run", tank(range(9)), *RUN, *future(text), "--forecast", horizon, "--json")
    assert (result.json["samples"], result.json["forecast"]) == (9, None)
    assert "there is no forecast" in result.err and named in result.err


def test_inputs_that_end_early_shorten_the_forecast_with_a_warning(cli):
    result = cli("run", tank(range(9)), *RUN, *future("inflow\n1\n2\n"), "--forecast", 5, "--json")
    assert result.json["forecast"]["t"] == [9, 10] and "end before the horizon" in result.err


@pytest.mark.long
@pytest.mark.parametrize("command", [("fit",), ("run", "--no-tensorboard")])
def test_the_usual_model_relaxes_to_its_level_and_the_report_draws_that(cli, ou_csv, ou_path, command):
    result = cli(*command, ou_csv, "--forecast", 3, "--json", "--report", "page.html").json
    forecast, (rate, offset) = result["forecast"], (entry["mean"] for entry in result["parameters"].values())
    ahead, level = np.array(forecast["t"]) - 200, offset / rate
    assert ahead == pytest.approx(0.01 * np.arange(1, 301))
    spread = np.sqrt(0.5 / (2 * 2))  # of the true process
    means = level + (ou_path[0][-1, 0] - level) * np.exp(-rate * ahead)
    assert np.ravel(forecast["mean"]) == pytest.approx(means, abs=0.1 * spread)
    assert forecast["upper"][-1][0] - forecast["lower"][-1][0] == pytest.approx(2 * 1.96 * spread, rel=0.15)
    picture = re.search(r'alt="The forecast" src="[^,]*,([^"]*)', Path("page.html").read_text())[1]
    assert all(label in base64.b64decode(picture) for label in (b"latest data", b"forecast, 95% band"))


@pytest.mark.long
def test_a_building_is_forecast_for_a_day_that_was_held_back(cli, real_data):
    header, *rows = (real_data / "building_heating.csv").read_text().splitlines(keepends=True)
    Path("past.csv").write_text("".join([header, *rows[:-24]]))
    flags = ("--columns", "Ti", "--inputs", "Ta,Ph,Th", *future("".join([header, *rows[-48:]])))
    forecast = cli("run", "past.csv", *flags, "--no-tensorboard", "--json").json["forecast"]
    cells = [row.split(",") for row in rows[-25:]]
    last, *truth = (float(row[header.split(",").index("Ti")]) for row in cells)
    assert forecast["dates"] == [row[0] for row in cells[1:]]
    assert np.linalg.norm(np.ravel(forecast["mean"]) - truth) < np.linalg.norm(np.subtract(last, truth))
