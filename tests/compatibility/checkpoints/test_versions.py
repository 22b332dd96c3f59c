"""A checkpoint of any released format opens whole: the filter goes on as if it had never stopped."""

import json
import lzma

import pytest
import torch

import torch_enkbf as enkbf
from tests.compatibility.checkpoints.samples import (
    EXTRA,
    HERE,
    LENGTH,
    SAVED_AT,
    data,
    filters,
    run_command,
)

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning")


versions = pytest.mark.parametrize("version", sorted(folder.name for folder in HERE.glob("v*")))


def unpack(version, name, folder):
    path = folder / "state.pt"
    path.write_bytes(lzma.decompress((HERE / version / f"{name}.pt.xz").read_bytes()))
    return path


@versions
def test_an_old_run_continues_its_file(version, tmp_path, capsys):
    (tmp_path / "fresh").mkdir()
    run_command(tmp_path / "fresh", LENGTH)
    whole = json.loads(capsys.readouterr().out)
    unpack(version, "command", tmp_path)
    run_command(tmp_path, LENGTH)
    resumed = json.loads(capsys.readouterr().out)
    assert resumed["samples"] == whole["samples"] == LENGTH
    assert resumed["parameters"]["rate"] == pytest.approx(whole["parameters"]["rate"], rel=1e-6)


SAVED = sorted((path.parent.name, path.name.split(".")[0]) for path in HERE.glob("v*/*.xz"))


@pytest.mark.parametrize(("version", "name"), [pair for pair in SAVED if pair[1] != "command"])
def test_an_old_checkpoint_resumes(version, name, tmp_path):
    path = unpack(version, name, tmp_path)
    filt = filters()[name]
    assert enkbf.load(filt, path) == EXTRA
    resumed, whole = filt(data(name)[..., SAVED_AT:]), filters()[name](data(name))
    for key in ("mean", "cov", "diffusion", "ensemble", "samples", "skipped", "time", "alarms"):
        torch.testing.assert_close(getattr(resumed, key), getattr(whole, key), rtol=1e-6, atol=1e-9)


def test_the_present_format_has_its_samples(tmp_path):
    enkbf.save(filters()["sgd"], tmp_path / "state.pt")
    folder = HERE / f"v{torch.load(tmp_path / 'state.pt', weights_only=True)['version']}"
    assert {path.name.split(".")[0] for path in folder.iterdir()} == {*filters(), "command"}
