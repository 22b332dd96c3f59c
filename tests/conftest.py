import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick", max_examples=25, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

# The suite runs in parallel processes, which would fight over the cores.
torch.set_num_threads(1)
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data files that TORCH_ENKBF_DATA names."""
    folder = os.environ.get("TORCH_ENKBF_DATA")
    if not folder:
        pytest.skip("set TORCH_ENKBF_DATA to the folder of real data files")
    return Path(folder)


def pytest_itemcollected(item):
    if item.path.is_relative_to(Path(__file__).parent / "statistical"):
        item.add_marker(pytest.mark.long)


def pytest_make_parametrize_id(val, argname):
    """Bytes may hold the clock, as gzip's do, and parallel workers must all collect the same ids."""
    return argname if isinstance(val, bytes) else None


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Where everything must be installed, a skipped test is a failure."""
    report = yield
    if report.skipped and os.environ.get("TORCH_ENKBF_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"skipped with TORCH_ENKBF_NO_SKIPS set: {report.longrepr}"
    return report
