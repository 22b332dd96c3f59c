"""Short texts that change when a result would: with the file, the filter, the opener or its options."""

import hashlib
import inspect
import io
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any

import cloudpickle
from torch import Tensor


def file_stamp(path: Path) -> str:
    """Return the file's place, size and times. The time of the last change catches a copy that kept its date."""
    status = path.stat()
    if not path.is_file():
        raise ValueError(f"{path} is not a regular file; use `torch-enkbf run` for a pipe or a device")
    return fingerprint(str(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns)


def fingerprint(*values: Any) -> str:
    """Return a digest of the values that is the same in every process."""
    contents = io.BytesIO()
    _Describer(contents).dump(values)
    return hashlib.sha256(contents.getbuffer()).hexdigest()[:32]


class _Describer(cloudpickle.Pickler):
    """Pickles for comparison only: without memory addresses or hash order, and with the text of functions."""

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return str(value.dtype), value.detach().cpu().double().numpy()
        if type(value) is str:
            return value.encode("utf-8", "backslashreplace")  # equal texts may or may not be one object
        if type(value) in (set, frozenset):
            return sorted(map(repr, value))
        if isinstance(value, type) and value.__module__ == "__main__":
            # Cloudpickle would give it a random number.
            return value.__qualname__, [item for item in vars(value).values() if inspect.isfunction(item)]
        return None

    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        if isinstance(value, FunctionType) and reduced is NotImplemented:
            # An importable function is otherwise known by its name alone.
            with suppress(OSError):
                return str, ((value.__module__, inspect.getsource(value)),)
        return reduced
