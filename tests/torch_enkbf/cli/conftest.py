import pytest

import streams
from tests.torch_enkbf.cli.harness import Result, write_csv
from torch_enkbf.cli import main


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capfd):
    """Runs the command line in this process, which spares importing torch again."""

    def call(*arguments):
        capfd.readouterr()
        code = main([str(argument) for argument in arguments])
        return Result(code, *capfd.readouterr())

    return call


@pytest.fixture(scope="session")
def ou_path():
    """20,001 samples that revert to 3 at the rate 2, with diffusion 0.5."""
    x, t = next(iter(streams.OrnsteinUhlenbeck(-2.0, mean=3.0, diffusion=0.5, duration=200, dt=0.01)))
    return x.numpy(), t.numpy()


@pytest.fixture
def ou_csv(ou_path):
    return write_csv("ou.csv", *ou_path)
