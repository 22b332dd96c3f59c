"""``load_state_dict`` takes a whole state or none."""

import io
import lzma
import re

import pytest
import torch

import torch_enkbf as enkbf
from tests.compatibility.checkpoints.samples import HERE, SAVED_AT, data, filters
from tests.torch_enkbf.support import assert_same_state


def saved(name):
    filt = filters()[name]
    filt.update(data(name)[..., :SAVED_AT])
    return filt.state_dict()


def released(name):
    contents = io.BytesIO(lzma.decompress((HERE / "v1" / f"{name}.pt.xz").read_bytes()))
    return {key: value for key, value in torch.load(contents)["state"].items() if "fingerprint" not in key}


@pytest.mark.parametrize("name", ["auto", "particles", "sgd"])
def test_any_missing_entry_is_noticed(name):
    state, filt = saved(name), filters()[name]
    before = filt.state_dict()
    for key in state:
        with pytest.raises(RuntimeError, match="issing"):
            filt.load_state_dict({other: value for other, value in state.items() if other != key})
    assert_same_state(filt, before)


@pytest.mark.parametrize(
    "key", ["clock.samples", "rule.sums.noise", "rule.frame", "rule.carry.phase", "last"]
)
def test_a_missing_entry_of_format_1_is_noticed(key):
    state, filt = released("auto"), filters()["auto"]
    filt.load_state_dict(state)
    assert filt.estimate().samples == SAVED_AT
    del state[f"groups.0.{key}"]
    with pytest.raises(RuntimeError, match=f"Missing.*{key}"):
        filt.load_state_dict(state)


@pytest.mark.parametrize("source", [saved, released])
def test_a_cast_a_cut_and_a_stranger_are_refused(source):
    state, filt, key = source("auto"), filters()["auto"], "groups.0.rule.sums.products"
    for changed, cause in (
        ({name: value.float() for name, value in state.items()}, "must stay float64"),
        (state | {key: state[key][:, :5]}, "shape"),
        (state | {"kind": state["kind"][:9]}, "damaged"),
    ):
        with pytest.raises(RuntimeError, match=cause):
            filt.load_state_dict(changed)
        assert filt.estimate().samples == 0
    with pytest.raises(RuntimeError, match="Unexpected"):
        filt.load_state_dict(state | {"groups.0.stranger": state[key]})


def test_without_strictness_an_incomplete_state_is_reported_and_not_taken():
    state, filt = saved("sgd"), filters()["sgd"]
    del state["groups.0.rule.mean"]
    assert filt.load_state_dict(state, strict=False).missing_keys == ["groups.0.rule.mean"]
    assert filt.estimate().samples == 0


def test_the_package_states_its_version():
    assert re.fullmatch(r"\d+\.\d+\.\d+", enkbf.__version__)
