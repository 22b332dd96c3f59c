"""Checkpoint files: what is refused, and what a failure leaves behind."""

import errno
import os
from fractions import Fraction

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import Normal

import torch_enkbf as enkbf
from tests.torch_enkbf.support import DT, A, assert_same, assert_same_state, fed, path
from torch_enkbf import models

X = path(2, 200)


def build(kind=enkbf.EnKBF, **options):
    return kind(**{"model": models.ScaledLinear(A), "dt": DT, "method": enkbf.Subsampled(0.06)} | options)


@pytest.fixture
def file(tmp_path):
    enkbf.save(fed(build(), X[:101]), tmp_path / "state.pt", {"row": 101})
    return tmp_path / "state.pt"


def assert_refused(filt, file, message):
    state, contents = filt.state_dict(), file.read_bytes()
    state = {key: value.clone() for key, value in state.items()}
    with pytest.raises(enkbf.CheckpointError, match=message) as caught:
        enkbf.load(filt, file)
    assert file.name in str(caught.value) and "\n" not in str(caught.value)
    assert_same_state(filt, state)
    assert file.read_bytes() == contents


def test_loading_replaces_the_state_and_returns_the_extra(file):
    filt = fed(build(), X[::-1], cuts=[199])
    assert enkbf.load(filt, str(file)) == {"row": 101}
    assert_same(filt(X[101:]), build()(X))


def test_the_file_is_plain_weights_and_stands_alone(file):
    assert torch.load(file, weights_only=True)["version"] == 3
    assert list(file.parent.iterdir()) == [file]


def test_folders_are_made_and_links_are_followed(tmp_path):
    target, link = tmp_path / "new" / "state.pt", tmp_path / "latest.pt"
    enkbf.save(build(), target)
    link.symlink_to(target)
    enkbf.save(build(), link, {"through": "link"})
    assert link.is_symlink() and enkbf.load(build(), target) == {"through": "link"}


def test_a_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError):
        enkbf.load(build(), tmp_path / "none.pt")


@pytest.mark.parametrize("share", [0, 0.001, 0.3, 0.7, 0.99])
def test_a_truncated_file(file, share):
    contents = file.read_bytes()
    file.write_bytes(contents[: int(share * len(contents))])
    assert_refused(fed(build(), X[:9]), file, "damaged")


def test_a_flipped_bit_is_refused_or_harmless(file):
    contents, state, refused = file.read_bytes(), fed(build(), X[:101]).state_dict(), 0
    for position in range(0, len(contents), len(contents) // 100):
        file.write_bytes(contents[:position] + bytes([contents[position] ^ 4]) + contents[position + 1 :])
        try:
            extra = enkbf.load(filt := build(), file)
        except enkbf.CheckpointError:
            refused += 1
        else:
            assert extra == {"row": 101}
            assert_same_state(filt, state)
    assert refused > 20


@pytest.mark.parametrize(
    "write",
    [
        lambda file: file.write_text("t,x\n0,1\n"),
        lambda file: torch.save(torch.ones(3), file),
        lambda file: torch.save(nn.Linear(2, 2).state_dict(), file),
        lambda file: torch.save(build().state_dict(), file),
        lambda file: torch.save({"format": "another tool", "version": 7}, file),
        lambda file: torch.save(torch.load(file) | {"object": Fraction(1, 3)}, file),
    ],
    ids=["text", "tensor", "weights", "bare-state", "other-format", "not-weights-only"],
)
def test_a_foreign_file(file, write):
    write(file)
    assert_refused(fed(build(), X[:9]), file, "not a checkpoint")


def test_a_newer_version_asks_for_an_upgrade(file):
    torch.save({"format": torch.load(file)["format"], "version": 99}, file)
    assert_refused(build(), file, "version 99.*upgrade")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": enkbf.Subsampled(0.08)}, "method"),
        ({"method": enkbf.Midpoint(0.06)}, "method"),
        ({"model": models.Linear(2)}, "model"),
        ({"model": models.ScaledLinear(np.eye(3))}, "dim"),
        ({"model": models.ScaledLinear(A.T)}, "another drift"),
        ({"model": models.ScaledLinear(A, c=[1.0, 0.0])}, "another drift"),
        ({"diffusion": 1.0}, "diffusion"),
        ({"half_life": 5.0}, "half_life"),
        ({"batch": 2}, "batch"),
        ({"alarm": enkbf.ChangeAlarm(100)}, "alarm"),
        ({"innovation": "deterministic", "prior": Normal(0, 1)}, "innovation"),
        ({"kind": enkbf.SGD}, "estimator"),
    ],
)
def test_the_checkpoint_of_another_filter(file, options, message):
    assert_refused(build(**options), file, f"another filter.*{message}")


@pytest.mark.parametrize("last", [0.0, 0.7, 1.0])
def test_another_basis_is_noticed_wherever_the_stream_stopped(tmp_path, last):
    def basis(power):
        return build(model=models.Basis(lambda x: -(x[..., None] ** power), 1, ["rate"]))

    enkbf.save(fed(basis(1), np.append(path(1, 50), [[last]], 0)), tmp_path / "state.pt")
    assert_refused(basis(3), tmp_path / "state.pt", "another drift")


def test_particles_are_not_read_under_another_support(tmp_path):
    """Members are stored as log θ under a positive prior."""
    options = {"innovation": "deterministic", "diffusion": 1.0}
    enkbf.save(
        fed(build(prior=torch.distributions.LogNormal(0, 1), **options), X[:50]), tmp_path / "state.pt"
    )
    assert_refused(build(prior=Normal(0, 1), **options), tmp_path / "state.pt", "another filter.*support")


def test_the_prior_and_the_size_of_a_square_root_ensemble_may_change(file):
    options = {"prior": Normal(0, 1), "members": 10}
    enkbf.load(filt := build(**options), file)
    assert_same(filt(X[101:]), build(**options)(X))


def test_a_state_dict_of_another_filter_is_refused():
    with pytest.raises(RuntimeError, match=r"another filter.*method"):
        build(method=enkbf.Ito()).load_state_dict(build().state_dict())
    with pytest.raises(RuntimeError, match="Missing key"):
        build().load_state_dict({"model.A": torch.tensor(A)})


def test_filters_inside_a_module(tmp_path, file):
    def pair():
        return nn.ModuleDict({"slow": build(), "fast": build(method=enkbf.Ito()), "head": nn.Linear(1, 1)})

    assert_refused(pair(), file, "another module")
    saved, loaded = pair(), pair()
    saved.slow.update(X[:50])
    saved.fast.update(X[50:])
    enkbf.save(saved, tmp_path / "pair.pt")
    enkbf.load(loaded, tmp_path / "pair.pt")
    assert_same_state(loaded, saved.state_dict())


def test_trained_weights_are_loaded_and_weights_that_do_not_fit_are_refused(tmp_path):
    def network(hidden):
        return build(
            model=models.Features(nn.Sequential(nn.Linear(2, hidden), nn.Tanh(), nn.Linear(hidden, 3)), 2)
        )

    enkbf.save(saved := fed(network(5), X), tmp_path / "state.pt")
    enkbf.load(loaded := network(5), tmp_path / "state.pt")
    assert_same_state(loaded, saved.state_dict())
    assert_refused(fed(network(6), X[:30]), tmp_path / "state.pt", "does not fit")


@pytest.mark.parametrize(
    "failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()], ids=repr
)
def test_a_failed_write_leaves_the_old_file(file, monkeypatch, failure):
    def fail(descriptor):
        raise failure

    contents = file.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        enkbf.save(fed(build(), X), file)
    assert file.read_bytes() == contents
    assert list(file.parent.iterdir()) == [file]


def test_an_extra_that_is_not_plain_leaves_the_old_file(file):
    with pytest.raises(TypeError):
        enkbf.save(build(), file, {"row": torch.ones(2)})
    assert enkbf.load(build(), file) == {"row": 101}


def test_what_a_killed_save_left_behind_is_cleared_away(tmp_path):
    stale, recent = tmp_path / ".state.pt.0123abcd.partial", tmp_path / ".state.pt.4567abcd.partial"
    stale.touch()
    recent.touch()
    os.utime(stale, (0, 0))
    enkbf.save(enkbf.EnKBF(enkbf.models.OrnsteinUhlenbeck()), tmp_path / "state.pt")
    assert not stale.exists() and recent.exists()


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_keeps_the_files_mode(file, mode):
    file.chmod(mode)
    enkbf.save(build(), file)
    assert file.stat().st_mode & 0o777 == mode
