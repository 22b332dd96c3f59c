"""``--diffusion power``, ``--diffusion poly:DEGREE`` and ``--select``."""

from pathlib import Path

import pytest

from tests.torch_enkbf.cli.harness import write_csv


@pytest.mark.long
@pytest.mark.parametrize(("shape", "name", "truth"), [("power", "exponent", 0.0), ("poly:0", "const", 0.5)])
def test_a_learned_diffusion_is_in_the_table_and_the_json(cli, ou_csv, shape, name, truth):
    command = ("run", ou_csv, "--no-tensorboard", "--diffusion", shape)
    entry = cli(*command, "--json").json["noise"][name]
    assert abs(entry["mean"] - truth) < 3.5 * entry["std"] < 0.3
    assert f"{name}  " in cli(*command).out


@pytest.mark.long
def test_select_gives_only_the_supported_terms(cli, ou_path):
    x, t = ou_path
    command = ("run", write_csv("centred.csv", x - 3, t), "--no-tensorboard", "--model", "poly:2", "--select")
    result = cli(*command, "--json").json
    assert list(result["parameters"]) == ["x"]
    assert cli(*command).out.count(result["equation"][0]) == 1


def test_a_pooled_fleet_has_both(cli, ou_path):
    x, t = ou_path
    files = [write_csv(f"{k}.csv", x[k * 10_000 :][:10_000] - 3, t[:10_000]) for k in range(2)]
    flags = ("--model", "poly:2", "--diffusion", "poly:1", "--workers", 1, "--select")
    result = cli("fleet", *files, *flags, "--pool", "--json").json
    assert list(result["parameters"]) == ["x"] and list(result["noise"]) == ["const", "x"]
    assert "noise:x_mean" in Path("fleet.csv").read_text()
    assert "add --pool" in cli("fleet", *files, *flags).refusal


def test_a_library_that_is_too_large_still_gives_the_whole_result(cli, ou_path):
    x, t = ou_path
    result = cli(
        "run", write_csv("far.csv", x + 1e5, t), "--no-tensorboard", "--model", "poly:3", "--select", "--json"
    )
    assert len(result.json["parameters"]) == 4 and "more terms than the data can tell apart" in result.err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--diffusion", "poly"), "poly:DEGREE"),
        (("--diffusion", "poly:20"), "at most 8"),
        (("--diffusion", "power", "--model", "modes"), "--diffusion"),
        (("--select", "--model", "modes"), "drop --select"),
        (("--select", "--model", "angle"), "named terms"),
    ],
)
def test_what_cannot_work_is_refused_at_once(cli, ou_csv, flags, words):
    assert words in cli("run", ou_csv, "--no-tensorboard", *flags).refusal
