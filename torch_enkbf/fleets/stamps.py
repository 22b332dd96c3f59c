"""Short texts that change when a result would: with the file, the filter, the opener or its options."""

import copy
import hashlib
import inspect
import io
import secrets
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any

import cloudpickle
import numpy as np
from torch import Tensor

from torch_enkbf.models.formula import Formula


def file_stamp(path: Path) -> str:
    """Return the file's place, size and times. The time of the last change catches a copy that kept its date."""
    status = path.stat()
    if not path.is_file():
        raise ValueError(f"{path} is not a regular file; use `torch-enkbf run` for a pipe or a device")
    return fingerprint(str(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns)


def data_stamp(data: Any) -> str:
    """Know an array by its contents. Any other source may read from elsewhere, so it never matches."""
    return fingerprint(data) if isinstance(data, Tensor | np.ndarray) else secrets.token_hex(16)


def fingerprint(*values: Any) -> str:
    """Return a digest of the values that is the same in every process; if they do not pickle, a new one."""
    contents = io.BytesIO()
    try:
        _Describer(contents).dump(values)
    except Exception:  # an object's own hooks can raise anything
        return secrets.token_hex(16)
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
            parts = vars(value).items()
            return value.__qualname__, [(k, v) for k, v in parts if inspect.isfunction(v) or k[0] != "_"]
        return None

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Formula):  # it is the same formula before its first call and after
            unsettled = copy.copy(value)
            unsettled._convention = None
            return unsettled.__reduce_ex__(self.proto)
        reduced = super().reducer_override(value)
        if isinstance(value, FunctionType) and reduced is NotImplemented:
            # An importable function is otherwise known by its name alone.
            with suppress(OSError):
                return str, ((value.__module__, inspect.getsource(value)),)
        return reduced
