"""The commands with ``--model FILE.toml``."""

import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest

import torch_enkbf as enkbf
from tests.torch_enkbf.cli.harness import COMMAND, started, strict, wait_for
from tests.torch_enkbf.rooms import KNOWN, ROOM, fed, figures, record, room, write

RUN = ["--model", "room.toml", "--no-tensorboard"]
SAVING = [*RUN, "--json", "--checkpoint", "state.pt"]


def expected(*arguments, **settings):
    return pytest.approx(figures(fed(*arguments, **settings).estimate().to_dict()), rel=1e-6)


def table(text):
    return np.genfromtxt(text.splitlines(), delimiter=",", names=True)


@pytest.mark.parametrize(
    ("columns", "header", "flags"),
    [
        ("t,heater,wall,indoor", None, ""),
        ("t,heater,wall,indoor", "t,P,w,T", "--columns T --inputs 1"),
        ("t,indoor,heater", "", ""),
        ("t,heater,indoor", "", "--columns 2"),
    ],
)
def test_columns_go_by_name_by_flag_or_by_position(cli, columns, header, flags):
    data = record(equations := room(text=KNOWN), 60)
    result = cli("run", write("a.csv", data, columns, header), *RUN, "--json", *flags.split()).json
    assert figures(result) == expected(equations, data)


def test_errors_exposure_and_interpolation_reach_the_filter(cli):
    data = record(room(text=KNOWN), 60)
    data["bar"] = np.linspace(0.1, 0.3, 60)
    flags = ["--errors", "bar", "--exposure", 0.2, "--interpolation", "linear", "--json"]
    result = cli("run", write("a.csv", data, "t,bar,heater,indoor"), *RUN, *flags).json
    linear = room(text='interpolation = "linear"' + KNOWN)
    assert figures(result) == expected(linear, data, data["bar"], exposure=0.2)


def test_a_row_with_one_of_two_sensors_counts_as_used(cli):
    data = record(room(text=KNOWN), 60)
    room(text=KNOWN.replace('indoor = "air"', 'indoor = "air"\nprobe = "wall"'))
    data["probe"] = np.where(np.arange(60) % 10, np.nan, data["wall"])
    data["indoor"][[3, 4]] = np.nan
    out = cli("run", write("a.csv", data, "t,indoor,probe,heater"), *RUN).out
    assert "58 used, 2 skipped (2 missing value), 0 outages" in out and "rows skipped: 2, outages: 0" in out


@pytest.mark.parametrize(
    ("command", "said"),
    [
        ("run a.csv --select", "equations keep the terms"),
        (
            "run a.csv --columns indoor,wall",
            "--columns gives 2, but needs a column for each of the equations' indoor",
        ),
        ("run a.csv --inputs heater,wall", "--inputs gives 2"),
        ("run a.csv --header 0 --model none.toml", "no file of equations none.toml"),
        ("run other.csv", "there is no column 'indoor'; give --columns"),
        ("run bare.csv", "no header, and 3 columns of numbers for indoor, heater"),
        ("scales a.csv", "use run"),
        ("fleet a.csv --pool", "drop --pool"),
    ],
)
def test_what_cannot_be_done_is_refused_with_a_way_on(cli, command, said):
    data = record(room(text=KNOWN), 30)
    write("a.csv", data), write("other.csv", data, "t,air,heater"), write("bare.csv", data, header="")
    name, *words = command.split()
    assert said in cli(name, "--model", "room.toml", *words).refusal
    assert not Path("fleet.csv").exists()


@pytest.mark.long
def test_the_table_ends_with_the_states_and_the_pictures_are_written(cli):
    data = record(equations := room())
    out = cli("run", write("a.csv", data), *RUN, "--plot", "a.png", "--report", "a.html").out
    header, _, wall = out.split("\n\n")[-2].splitlines()
    assert header.split()[0] == "state"
    assert float(wall.split()[1]) == pytest.approx(float(fed(equations, data).state().mean[0, 1]), rel=1e-3)
    assert Path("a.png").stat().st_size > 20_000 and "The innovations" in Path("a.html").read_text()


@pytest.mark.long
def test_a_checkpoint_of_other_equations_is_refused_and_left_untouched(cli):
    write("a.csv", record(room(text=KNOWN), 30))
    assert cli("run", "a.csv", *SAVING).code == 0
    saved = Path("state.pt").read_bytes()
    room(text=KNOWN.replace("+ heater", "+ 2 * heater"))
    assert "formulas" in cli("run", "a.csv", *SAVING).refusal and Path("state.pt").read_bytes() == saved


def saved_rows():
    if not Path("state.pt").exists():
        return 0
    enkbf.load(filt := enkbf.StateSpace(enkbf.Equations.load("room.toml")), "state.pt")
    return filt._groups()[0].clock.samples


@pytest.mark.long
@pytest.mark.parametrize("piped", [True, False], ids=["pipe", "file"])
@pytest.mark.parametrize("signals", [("SIGKILL", "SIGTERM"), ("SIGTERM", "SIGKILL")], ids="-".join)
def test_a_run_survives_a_kill_before_its_first_fit_is_kept_and_after(piped, signals):
    data = record(equations := room(), 3000)
    header, *lines = Path(write("all.csv", data)).read_text().splitlines(keepends=True)
    command = [*COMMAND, "run", "-" if piped else "a.csv", *SAVING]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}

    def send(process, first, last):
        if piped:  # The sensor repeats a few rows.
            process.stdin.write("".join([header, *lines[max(first - 5, 0) : last]]))
            process.stdin.flush()

    def grow(first, last):
        with Path("a.csv").open("a") as file:
            file.writelines([header] * (first == 0) + lines[first:last])

    for name, (first, last) in zip(signals, [(0, 700), (700, 2500)], strict=True):
        grow(first, last)
        every = ["--checkpoint-every", "1e-9", *["--follow"] * (not piped)]
        with started([*command, *every], **pipes) as process:
            send(process, first, last)
            wait_for(lambda last=last: process.poll() is not None or saved_rows() == last)
            process.send_signal(number := getattr(signal, name))
            assert process.wait() == (0 if name == "SIGTERM" else -number)
    grow(2500, 3000)
    with started(command, **pipes) as process:
        send(process, 2500, 3000)
        result = strict(process.communicate()[0])
    assert figures(result) == expected(equations, data)


def test_a_simulated_path_follows_its_equations_across_blocks(cli, monkeypatch):
    monkeypatch.setattr("torch_enkbf.cli.equation_paths._BLOCK", 7)
    equations = room(text=ROOM.replace('"0.5"', "0").replace('"0.05"', "0"))
    flags = "--dt 0.5 --duration 20 --theta offset:3 --start wall:1 --inputs heater:2:5 --dwell 2 --states"
    result = cli("simulate", "room.toml", *flags.split())
    path = table(result.out)
    assert path.dtype.names == ("t", "indoor", "heater", "true_air", "true_wall")
    assert path["t"].tolist() == [k / 2 for k in range(41)] and set(path["heater"]) == {2, 5}
    assert path["true_wall"] == pytest.approx(3 - 2 * np.exp(-0.3 * path["t"]))
    whole = equations.simulate(path["t"], path["heater"], parameters={"offset": 3}, start={"wall": 1})[1]
    assert path["indoor"] == pytest.approx(whole[:, 0].numpy())
    assert "41 rows" in result.err and "rate = 0.3, offset = 3" in result.err


def test_simulate_takes_times_and_inputs_from_a_file(cli):
    room()
    Path("u.csv").write_text(
        "time,door,heater\n2024-01-01 00:00,1,4\n2024-01-01 00:30,0,6\n2024-01-01 02:00,0,5\n"
    )
    path = table(cli("simulate", "room.toml", "--inputs", "u.csv", "--time-unit", "h").out)
    assert (path["t"].tolist(), path["heater"].tolist()) == ([0, 0.5, 2], [4, 6, 5])


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("room.toml --theta 2", "NAME:VALUE"),
        ("room.toml --inputs missing.csv", "takes a file"),
        ("room.toml --start floor:1", "among air, wall"),
        ("room.toml --jump 2@3", "--jump does not apply"),
        ("ou --states", "--states is for FILE.toml"),
    ],
)
def test_simulate_refuses_flags_that_do_not_fit(cli, words, said):
    room()
    assert said in cli("simulate", *words.split()).refusal


@pytest.mark.long
def test_run_reads_back_what_simulate_writes(cli):
    room()
    flags = "--dt 0.25 --duration 2000 --theta rate:0.6,offset:-1 --states --out a.csv"
    assert cli("simulate", "room.toml", *flags.split()).code == 0
    result = cli("run", "a.csv", *RUN, "--json").json
    found = result["parameters"] | result["states"]
    truth = {"rate": 0.6, "offset": -1, "wall": table(Path("a.csv").read_text())["true_wall"][-1]}
    assert all(abs(found[name]["mean"] - value) < 4 * found[name]["std"] for name, value in truth.items())
    assert found["rate"]["std"] < 0.05


@pytest.mark.long
def test_a_fleet_has_a_row_a_file_and_notices_changed_equations(cli):
    records = [record(equations := room(), 100, seed) for seed in (0, 1)]
    for data, name, columns in zip(
        records, "ab", ["t,bar,heater,indoor", "t,indoor,heater,bar"], strict=True
    ):
        write(f"{name}.csv", data | {"bar": np.full(100, 0.1)}, columns)
    command = ["fleet", "a.csv", "b.csv", "--model", "room.toml", "--errors", "bar", "--json"]
    for row, data in zip(cli(*command).json["rows"], records, strict=True):
        alone = fed(equations, data, 0.1).estimate()
        assert [row["rate_mean"], row["state:wall_mean"]] == pytest.approx(
            [alone["rate"][0], alone["wall"][0]]
        )
    assert cli(*command).json["fleet"]["reused"] == 2
    room(text=ROOM.replace('"0.5"', '"0.6"'))
    assert cli(*command).json["fleet"]["reused"] == 0
