"""The loops over samples, which are written in C++, and how a batch is shared among threads."""

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import torch

from torch_enkbf.numerics.threads import together

_THREADED_WORK = 200_000  # samples; below this, waking a thread costs more than it saves
# By the instruction set that torch has found. The first runs on any processor.
_BUILDS = {"DEFAULT": "_loops", "AVX2": "_loops_avx2", "AVX512": "_loops_avx512"}

Result = TypeVar("Result")


def _best_build() -> Any:
    name = _BUILDS.get(torch.backends.cpu.get_cpu_capability(), "_loops")
    try:
        return importlib.import_module(f"{__package__}.{name}")
    except ModuleNotFoundError:
        raise ImportError(
            "torch-enkbf's C++ core is not built here. To work in a checkout, run `make` or `pip install -e .` "
            "in it; to use an installed torch-enkbf, start Python outside the checkout"
        ) from None


if TYPE_CHECKING:
    from torch_enkbf.numerics import _loops as loops
else:
    loops = _best_build()

__all__ = ["loops", "over_streams"]


def over_streams(loop: Callable[..., Result], batch: int, samples: int, *arguments: Any) -> list[Result]:
    """Run ``loop(first, last, *arguments)`` over a batch, on as many threads as torch is set to use."""
    if batch == 1 or batch * samples < _THREADED_WORK:
        return [loop(0, batch, *arguments)]
    threads = min(batch, torch.get_num_threads())
    return together(lambda i: loop(batch * i // threads, batch * (i + 1) // threads, *arguments), threads)
