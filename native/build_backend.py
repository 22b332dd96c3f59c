"""scikit-build-core's build backend, which brings its own C++ compiler, Zig's, where the machine has none."""

import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from scikit_build_core import build
from scikit_build_core.build import (  # noqa: F401
    build_sdist,
    get_requires_for_build_sdist,
    prepare_metadata_for_build_editable,
    prepare_metadata_for_build_wheel,
)

_ZIG = "ziglang>=0.15,<0.18"


def _has_compiler() -> bool:
    """Whether CMake will find a compiler. On Windows it looks for Visual Studio itself, and names it if it fails."""
    return (
        bool(os.environ.get("CXX")) or sys.platform == "win32" or any(map(_runs, ("c++", "g++", "clang++")))
    )


def _runs(program: str) -> bool:
    try:
        return subprocess.run([program, "--version"], capture_output=True).returncode == 0
    except OSError:
        return False


@contextmanager
def _zig_options() -> Iterator[dict[str, str]]:
    """Yield the settings that make CMake use Zig. It is called by its path, which an isolated build does not hide."""
    found = find_spec("ziglang")
    if found is None or found.origin is None:
        raise SystemExit(
            "Building torch-enkbf needs a C++ compiler: install g++ or clang++, or pip install ziglang."
        )
    zig = shlex.quote(str(Path(found.origin).with_name("zig")))
    # Left to itself, Zig would build for this very processor, and fill a cache in the user's home.
    tools = {"CXX_COMPILER": "c++ -mcpu=baseline", "AR": "ar", "RANLIB": "ranlib"}
    with tempfile.TemporaryDirectory() as scratch:
        cache = shlex.quote(scratch)
        for name, command in tools.items():
            script = Path(scratch, name)
            script.write_text(
                f'#!/bin/sh\nZIG_GLOBAL_CACHE_DIR={cache} ZIG_LOCAL_CACHE_DIR={cache} exec {zig} {command} "$@"\n'
            )
            script.chmod(0o755)
        yield {f"cmake.define.CMAKE_{name}": str(Path(scratch, name)) for name in tools}


def _asking_for_a_compiler(hook: Callable[..., list[str]]) -> Callable[..., list[str]]:
    @wraps(hook)
    def requirements(config_settings: Any = None) -> list[str]:
        return hook(config_settings) + ([] if _has_compiler() else [_ZIG])

    return requirements


def _with_a_compiler(hook: Callable[..., str]) -> Callable[..., str]:
    @wraps(hook)
    def built(
        wheel_directory: str, config_settings: Any = None, metadata_directory: str | None = None
    ) -> str:
        if _has_compiler():
            return hook(wheel_directory, config_settings, metadata_directory)
        with _zig_options() as options:
            return hook(wheel_directory, options | (config_settings or {}), metadata_directory)

    return built


get_requires_for_build_wheel = _asking_for_a_compiler(build.get_requires_for_build_wheel)
get_requires_for_build_editable = _asking_for_a_compiler(build.get_requires_for_build_editable)
build_wheel = _with_a_compiler(build.build_wheel)
build_editable = _with_a_compiler(build.build_editable)
