"""The public data files, with the flags that a user would expect, against their published figures."""

import math

import pytest

TRAP_STEP = 0.00066667


@pytest.fixture
def run(cli, real_data):
    return lambda name, *flags: cli("run", real_data / name, *flags, "--json", "--no-tensorboard").json


def rate(result):
    return result["parameters"]["rate"]["mean"]


def lag_one_rate(result):
    """Itô gives Euler's (1 − slope)/dt; the published figures are −ln(slope)/dt."""
    step = result["source"]["step"]
    return -math.log(1 - rate(result) * step) / step


@pytest.mark.long
@pytest.mark.parametrize("name", ["optical_trap.csv", "optical_trap.xlsx"])
def test_optical_trap(run, name):
    ito, auto = run(name, "--dt", TRAP_STEP, "--method", "ito"), run(name, "--dt", TRAP_STEP)
    assert ito["samples"] == 30_000
    assert (rate(ito), lag_one_rate(ito)) == pytest.approx((232, 252), abs=1)
    assert 120 < rate(auto) < 180
    assert auto["status"] == "unsettled"


def test_enso(run):
    result = run("enso_oras5.csv", "--columns", "Nino34,WWV", "--dt", 1, "--no-offset", "--method", "ito")
    published = [-0.07438, 0.01933, -1.2506, -0.0051]
    assert [entry["mean"] for entry in result["parameters"].values()] == pytest.approx(published, abs=1e-3)
    by_dates = run("enso_oras5.csv", "--columns", "Nino34,WWV", "--no-offset", "--method", "ito")
    assert [entry["mean"] for entry in by_dates["parameters"].values()] == pytest.approx(published, abs=1e-3)


def test_ice_core(run):
    flags = ["--time", "Age_BP", "--columns", "Ca", "--transform", "log", "--reverse"]
    assert 1000 * lag_one_rate(run("NGRIP_10yr.csv", *flags, "--method", "ito")) == pytest.approx(
        3.07, rel=0.05
    )
    auto = run("NGRIP_10yr.csv", *flags)
    assert 1000 * rate(auto) == pytest.approx(1.0, abs=0.4)
    assert auto["status"] == "settled"


@pytest.mark.long
def test_treasury_bills_do_not_revert(run):
    result = run("fred_DTB3.csv")
    assert result["parameters"]["rate"]["lower"] < 0 < result["parameters"]["rate"]["upper"]
    assert "derived" not in result
    assert result["skipped"] > 0 and result["outages"] == 0


@pytest.mark.long
def test_alanine_dipeptide(run):
    ito = run("ala2_stateA.COLVAR", "--columns", "phi", "--method", "ito")
    assert lag_one_rate(ito) == pytest.approx(1.3, abs=0.05)
    assert run("ala2_stateA.COLVAR", "--columns", "phi")["status"] == "unsettled"


def test_gromacs_output(run, real_data):
    result = run("lysozyme_prod11_dihed.xvg")
    lines = (real_data / "lysozyme_prod11_dihed.xvg").read_text().splitlines()
    assert result["samples"] == sum(not line.startswith(("#", "@")) for line in lines)
    assert result["source"]["step"] == pytest.approx(0.2, rel=1e-4)
    assert list(result["parameters"]) == ["rate", "offset"]
