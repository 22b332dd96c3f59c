"""A checkpoint of any released format opens whole: the filter goes on as if it had never stopped."""

import json
import lzma

import numpy as np
import pytest
import torch

import torch_enkbf as enkbf
from tests.compatibility import stored
from tests.compatibility.checkpoints.samples import (
    EXTRA,
    HERE,
    LENGTH,
    SAVED_AT,
    data,
    filters,
    run_command,
)
from tests.compatibility.checkpoints.special_samples import RESULTS, SPECIAL
from tests.torch_enkbf.support import assert_same_state

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning")


SAVED = sorted((path.parent.name, path.name.split(".")[0]) for path in HERE.glob("v*/*.xz"))


def unpack(version, name, folder):
    path = folder / "state.pt"
    path.write_bytes(lzma.decompress((HERE / version / f"{name}.pt.xz").read_bytes()))
    return path


@pytest.mark.parametrize("version", [version for version, name in SAVED if name == "command"])
def test_an_old_run_continues_its_file(version, tmp_path, capsys):
    (tmp_path / "fresh").mkdir()
    run_command(tmp_path / "fresh", LENGTH)
    whole = json.loads(capsys.readouterr().out)
    unpack(version, "command", tmp_path)
    run_command(tmp_path, LENGTH)
    resumed = json.loads(capsys.readouterr().out)
    assert resumed["samples"] == whole["samples"] == LENGTH
    assert resumed["parameters"]["rate"] == pytest.approx(whole["parameters"]["rate"], rel=1e-6)


@pytest.mark.parametrize(
    ("version", "name"), [pair for pair in SAVED if pair[1] not in (*SPECIAL, "command")]
)
def test_an_old_checkpoint_resumes(version, name, tmp_path):
    path = unpack(version, name, tmp_path)
    filt = filters()[name]
    assert enkbf.load(filt, path) == EXTRA
    resumed, whole = filt(data(name)[..., SAVED_AT - LENGTH :]), filters()[name](data(name))
    for key in ("mean", "cov", "diffusion", "ensemble", "samples", "skipped", "time", "alarms"):
        torch.testing.assert_close(getattr(resumed, key), getattr(whole, key), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("version", "name"), [pair for pair in SAVED if pair[1] not in (*SPECIAL, "command")]
)
def test_an_old_checkpoint_predicts(version, name, tmp_path):
    enkbf.load(filt := filters()[name], unpack(version, name, tmp_path))
    (fresh := filters()[name]).update(data(name)[..., : SAVED_AT - LENGTH])
    ours, expected = filt.predict(), fresh.predict()
    assert ((ours.mean - expected.mean).abs() < expected.std).all() and ours.std.isfinite().all()


@pytest.mark.parametrize(("version", "name"), [pair for pair in SAVED if pair[1] in SPECIAL])
def test_special_sums_resume(version, name, tmp_path):
    sample, (when_saved, at_the_end) = SPECIAL[name], stored.read(RESULTS)[name]
    enkbf.load(filt := sample.build(), unpack(version, name, tmp_path))
    stored.assert_matches(stored.summary(filt.estimate()), [when_saved])
    resumed = sample.fed(filt, slice(sample.saved_at, None)).estimate()
    whole = sample.fed(sample.build()).estimate()
    stored.assert_matches(stored.summary(resumed), [at_the_end])
    stored.assert_matches(stored.summary(resumed), stored.summary(whole))
    # Skipping changes only the delays that are not chosen.
    torch.testing.assert_close(resumed.scales, whole.scales, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_an_old_checkpoint_is_saved_again_in_the_present_format(version, tmp_path):
    path, first, second = (
        unpack(version, "nonlinear", tmp_path),
        filters()["nonlinear"],
        filters()["nonlinear"],
    )
    enkbf.load(first, path)
    enkbf.save(first, path)
    enkbf.load(second, path)
    assert torch.load(path, weights_only=True)["version"] >= 3
    assert_same_state(second, first.state_dict())


def test_a_checkpoint_of_version_2_goes_on_with_rows_that_have_no_state(tmp_path):
    sample = SPECIAL["inputs"]
    columns, resumed, whole = sample.columns(), sample.build(), sample.build()
    rows = np.arange(len(columns["x"]))
    columns["x"][(rows >= sample.saved_at) & (rows % 3 > 0)] = np.nan
    enkbf.load(resumed, unpack("v2", "inputs", tmp_path))
    later = {name: values[sample.saved_at :] for name, values in columns.items()}
    stored.assert_matches(stored.summary(resumed(**later)), stored.summary(whole(**columns)))


def saved_sums(name, key, folder):
    return torch.load(unpack("v2", name, folder), weights_only=True)["state"][f"groups.0.rule.sums.{key}"]


@pytest.mark.parametrize(("name", "boost"), [("skipping_boosted", 32), ("skipping_plain", 1)])
def test_the_long_samples_were_skipping_delays(name, boost, tmp_path):
    ((first_full_level, saved_boost),) = saved_sums(name, "skipping", tmp_path).tolist()
    assert first_full_level >= 2 and saved_boost == boost


def test_only_the_wide_sample_has_symmetric_noise_sums(tmp_path):
    wide, narrow = (saved_sums(name, "noise", tmp_path) for name in ("wide", "inputs"))
    assert wide.any() and torch.equal(wide, wide.mT)
    assert not torch.allclose(narrow, narrow.mT)


def test_the_present_format_has_samples_and_every_filter_has_one(tmp_path):
    enkbf.save(filters()["sgd"], tmp_path / "state.pt")
    folder = HERE / f"v{torch.load(tmp_path / 'state.pt', weights_only=True)['version']}"
    assert any(folder.iterdir())
    assert {name for _, name in SAVED} == {*filters(), *SPECIAL, "command"}
