"""The names under which the state is stored, and the migration of older formats: see docs/checkpoints.md.

A name is the path of fields that leads to a value, as in ``groups.0.rule.sums.products``. A number is stored as a
tensor without axes, and None as one without entries. So renaming a field needs a new version, with a migration.
To add a field, give it a default that suits a stream under way, and list it in ``_ADDED_SINCE_2``.
"""

import json
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import MISSING, fields
from functools import cache
from typing import Any, get_args, get_type_hints

import torch
from torch import Tensor

from torch_enkbf.data.labels import Labels
from torch_enkbf.filters.group import StreamGroup
from torch_enkbf.numerics.state import State

VERSION = 3

# The endings of names that a state may lack, and which then start from their defaults. The checksum tells a state
# that never had one from a state that has lost it.
_ADDED_SINCE_2 = (
    ".clock.knots",
    ".recent.inputs",
    ".recent.earlier",
    ".recent.page",
    ".recent.total",
    ".rule.peaks",
    ".rule.pivot",
    ".screen",
    ".summaries.input_timing",
)

_RULE = r"^(\d+\.(?:rule\.tape\.before|watch\.rule|rule)\.)"
# Applied in order to the names of version 1, less the leading "groups.".
_RENAMED_SINCE_1 = [
    (_RULE + r"(steps|position|length|span|squared|unbroken|origin)$", r"\1sums.\2"),
    (_RULE + r"carry\.(?!(?:opened|moves|history|phase)$)", r"\1carry.values."),
    (_RULE + r"seed$", r"\1carry.seed"),
    (_RULE + r"random1_", r"\1carry.noise.word"),
    (_RULE + r"random2_", r"\1noise.word"),
    (r"\.tape\.(?=before|oldest|reviewed)", "."),
    (r"\.tape\.", ".recent."),
    (r"^(\d+)\.trace\.", r"\1.thinned."),
    (r"^(\d+)\.watch\.", r"\1.alarm."),
]
# Version 1 always held these. It left out whatever else was unset, and has none of the later fields.
_ALWAYS_IN_1 = re.compile(
    r"\.(clock\.(waited|typical|seen|paused|elapsed|samples|skipped|outages)|thinned\.(x|kept|stride)|rule\.carry\.seed"
    r"|sums\.(products|probes|noise|squares|tally|steps|position|length|span|squared)|recent\.(rows|count)"
    r"|rule\.(latent|windows|time)|alarm\.(alarms|checks|due|moments\.(products|noise|tally|factor)))$"
)
# Where it held a name with the first ending, it held the one with the second too.
_TOGETHER_IN_1 = [
    *(
        pair
        for one in (("anchor", "frame"), ("history", "phase"), ("mean", "cov"))
        for pair in (one, one[::-1])
    ),
    ("carry.history", "sums.origin"),
    ("anchor", "sums.origin"),
    ("rule.carry.history", "last"),
    ("last", "clock.stamp"),
    ("around.centre", "refresh"),
]


class StoredStateError(ValueError):
    """The tensors are not a whole state. ``missing`` lists the names that should be there."""

    def __init__(self, message: str, missing: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.missing = missing


def store(groups: list[StreamGroup], kind: dict[str, Any]) -> dict[str, Tensor]:
    """Return copies of the state by name, after ``kind``: the filter's settings, the version and a checksum."""
    tensors = dict(_entries(dict(enumerate(groups)), ""))
    text = json.dumps(kind | {"version": VERSION, "layout": _checksum(tensors)})
    stored = {"kind": torch.tensor(list(text.encode()), dtype=torch.uint8)}
    return stored | {f"groups.{name}": value for name, value in tensors.items()}


def _entries(values: dict[Any, Any], prefix: str) -> Iterator[tuple[str, Tensor]]:
    for key, value in values.items():
        name = f"{prefix}{key}"
        if isinstance(value, State | dict):
            yield from _entries(value if isinstance(value, dict) else vars(value), f"{name}.")
        elif isinstance(value, Tensor):
            yield name, value.detach().clone()
        else:
            dtype = torch.int64 if isinstance(value, int) else torch.float64
            yield name, torch.tensor([] if value is None else value, dtype=dtype)


def _checksum(tensors: dict[str, Tensor]) -> str:
    """A digest of the names and shapes, which notices an entry that was dropped or cut."""
    return f"{zlib.crc32(repr(sorted((name, tuple(value.shape)) for name, value in tensors.items())).encode()):08x}"


def read_kind(kind: Any) -> dict[str, Any]:
    """Return what ``store`` put under ``kind``."""
    try:
        found = {"version": 1, **json.loads(bytes(kind.to(torch.uint8).tolist()))}
    except (AttributeError, TypeError, ValueError):
        raise StoredStateError("its entry kind is damaged") from None
    if found["version"] > VERSION:
        raise StoredStateError(
            f"it has format version {found['version']}, from a newer torch-enkbf; upgrade to open it"
        )
    return found


def read_labels(kind: dict[str, Any]) -> Labels:
    """Return the labels in what ``read_kind`` gave. Version 1 has none."""
    return Labels.checked(*(kind.get("labels", {}).get(item.name) for item in fields(Labels)))


def restore(
    tensors: dict[str, Any], kind: dict[str, Any], empty: Callable[[int], StreamGroup], device: torch.device
) -> tuple[list[StreamGroup], list[str]]:
    """Return the groups that ``tensors`` hold, and the names that are no part of them. Names omit ``groups.``.

    ``empty`` gives the state of that many streams without data, which tells the parts and their shapes.
    """
    for name, value in tensors.items():
        if not isinstance(value, Tensor) or not (
            value.dtype == torch.float64 or (value.dtype == torch.int64 and value.ndim == 0)
        ):
            raise StoredStateError(
                f"groups.{name} is {getattr(value, 'dtype', type(value).__name__)}, but a filter's sums must stay "
                "float64 and its counts int64; load the state as it was saved, and cast the module instead"
            )
    reader, groups, batch = _Reader(tensors, kind["version"], device), list[StreamGroup](), kind["batch"] or 1
    while (left := batch - sum(group.streams for group in groups)) > 0:
        name = f"{len(groups)}.streams"
        if name not in tensors:
            raise StoredStateError("the state is incomplete", (f"groups.{name}",))
        if tensors[name].ndim or tensors[name].item() not in (1, left):
            raise StoredStateError(f"groups.{name} does not fit a batch of {batch}")
        groups.append(reader.group(empty(int(tensors[name])), str(len(groups))))
    if reader.missing:
        raise StoredStateError("the state is incomplete", tuple(f"groups.{name}" for name in reader.missing))
    used = {name: value for name, value in reader.tensors.items() if name in reader.used}
    if kind["version"] > 1 and _checksum(used) != kind.get("layout"):
        raise StoredStateError(
            "an entry under groups is missing, or has not the shape that it was saved with"
        )
    return groups, [f"groups.{name}" for name in reader.tensors if name not in used]


class _Reader:
    """Builds states from named tensors, and notes which names it used and which it missed."""

    def __init__(self, tensors: dict[str, Tensor], version: int, device: torch.device) -> None:
        self._old, self._device = version == 1, device
        self.used: set[str] = set()
        self.missing: list[str] = []
        self.tensors = tensors
        if self._old:
            self.tensors = {_renamed(name): value for name, value in tensors.items()}
            for held, other in _TOGETHER_IN_1:
                implied = (
                    name.removesuffix(held) + other for name in self.tensors if name.endswith(f".{held}")
                )
                self.missing += [
                    name for name in implied if name not in self.tensors and not name.endswith("alarm.last")
                ]

    def group(self, empty: StreamGroup, name: str) -> StreamGroup:
        self._streams = empty.streams
        group = self._state(StreamGroup, empty, name)
        if self._old and group.clock.stamp is not None:
            group.clock.start = group.clock.stamp - group.clock.elapsed
        return group

    def _state(self, kind: Any, empty: State | None, path: str) -> Any:
        values = {}
        for item in fields(kind):
            default = item.default_factory() if callable(item.default_factory) else item.default
            default = default if empty is None else getattr(empty, item.name)
            values[item.name] = self._value(_hints(kind)[item.name], default, f"{path}.{item.name}")
        return kind(**values)

    def _may_lack(self, name: str) -> bool:
        if self._old:
            return ".summaries." in name or not _ALWAYS_IN_1.search(name)
        return any(f"{ending}." in f"{name}." for ending in _ADDED_SINCE_2)

    def _value(self, hint: tuple[Any, ...], empty: Any, name: str) -> Any:
        if isinstance(empty, State):
            return self._state(type(empty), empty, name)
        if isinstance(empty, dict):
            inside = [key.removeprefix(f"{name}.") for key in self.tensors if key.startswith(f"{name}.")]
            keys = list(empty) if Tensor not in hint else inside
            return {key: self._value(hint, empty.get(key), f"{name}.{key}") for key in keys}
        if name not in self.tensors:
            part = next((kind for kind in hint if isinstance(kind, type) and issubclass(kind, State)), None)
            if part is not None and any(key.startswith(f"{name}.") for key in self.tensors):
                return self._state(part, None, name)
            if empty is MISSING or not self._may_lack(name):
                self.missing.append(name)
            return empty
        self.used.add(name)
        value = self.tensors[name]
        if value.shape == (0,) and type(None) in hint:
            return None
        if Tensor not in hint:
            sound = value.ndim == 0 and not (int in hint and value.is_floating_point())
        elif self._old and isinstance(empty, Tensor):
            sound = value.shape == empty.shape
        else:
            sound = value.shape[:1] == (self._streams,)
        if not sound:
            raise StoredStateError(
                f"groups.{name} has the wrong shape or type: {tuple(value.shape)}, {value.dtype}"
            )
        return value.detach().to(self._device, copy=True).contiguous() if value.ndim else value.item()


@cache
def _hints(kind: type) -> dict[str, tuple[Any, ...]]:
    """Return the types that each field may hold."""
    return {name: get_args(hint) or (hint,) for name, hint in get_type_hints(kind).items()}


def _renamed(name: str) -> str:
    for pattern, replacement in _RENAMED_SINCE_1:
        name = re.sub(pattern, replacement, name)
    return name
