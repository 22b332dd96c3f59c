"""Where a command's TensorBoard runs go, and how to view them."""

import hashlib
import itertools
import os
import re
import shlex
import shutil
import sys
import time
from pathlib import Path
from typing import Any

import torch_enkbf as enkbf

RUNS = Path("runs")


def default_logdir(address: str, checkpoint: Path | None) -> Path:
    """A new folder in ``runs``; with a checkpoint always the same one, so that the curve goes on."""
    name = re.sub(r"[^\w-]+", "_", Path(address).stem)[:60]
    if checkpoint is not None:
        return RUNS / f"{name}-{hashlib.sha256(os.fsencode(os.path.relpath(checkpoint))).hexdigest()[:8]}"
    stem = f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
    candidates = (RUNS / (f"{stem}-{n}" if n > 1 else stem) for n in itertools.count(1))
    return next(folder for folder in candidates if not folder.exists())


def open_monitor(logdir: Path, **settings: Any) -> Any:
    try:
        return enkbf.Monitor(logdir, **settings)
    except OSError as error:
        raise ValueError(
            f"cannot write TensorBoard's log in {logdir}: {error.strerror}; give --logdir a writable folder"
        ) from None


def view_command(logdir: Path) -> str:
    """The command that shows `logdir`, which works also where the environment is not activated."""
    program = "tensorboard"
    beside = Path(sys.executable).with_name(program)
    if beside.exists() and shutil.which(program) != str(beside):
        program = str(beside.relative_to(Path.cwd()) if beside.is_relative_to(Path.cwd()) else beside)
    return shlex.join([program, "--logdir", str(logdir)])
