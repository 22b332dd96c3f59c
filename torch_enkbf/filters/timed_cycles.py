"""Cycles that were given by name or as durations. Their periods shape all of a filter, which learns its unit of time
only later, so in a new unit it is built again."""

from dataclasses import dataclass, replace
from typing import Any

from torch import nn

from torch_enkbf.models.forced import Forced
from torch_enkbf.models.forcing import Cycles


@dataclass(frozen=True)
class TimedCycles:
    """The ``cycles`` of a filter of that ``kind``, its ``arguments``, and the ``unit`` that they count in now."""

    cycles: Cycles
    kind: Any
    arguments: dict[str, Any]
    unit: str | None = "s"

    @classmethod
    def of(cls, kind: type, names: dict[str, Any]) -> "TimedCycles | None":
        """Take the ``locals()`` that a constructor begins with. Return None if all periods are plain numbers."""
        model = names.get("model")
        cycles = model._cycles if isinstance(model, Forced) else names.get("cycles")
        arguments = {name: value for name, value in names.items() if name not in ("self", "__class__")}
        return cls(cycles, kind, arguments) if cycles and any(cycles.timed) else None

    def check(self, unit: str | None) -> None:
        """Refuse times that are in another unit, or in none that is known."""
        if unit != self.unit and self.cycles.counted_in(unit) != self.cycles.counted_in(self.unit):
            raise ValueError(
                f"these times are in {unit}, and the filter's cycles count in {self.unit}; call "
                f"label(time_unit={unit!r}) before it takes data"
            )

    def rebuild(self, filt: Any, unit: str | None) -> None:
        """Build a filter without data again, in place. It keeps its labels, and all that it has as a module."""
        arguments, before = dict(self.arguments), dict(vars(filt))
        if "model" in arguments:
            arguments["model"] = arguments["model"]._counted_in(unit)
        else:
            arguments["cycles"] = self.cycles.counted_in(unit)
        filt._timed = None
        try:
            self.kind.__init__(filt, **arguments)
        except BaseException:
            vars(filt).update(before)
            raise
        before["_modules"].update(filt._modules)
        kept = (*vars(nn.Module()), "_dtype", "_device", "_given_labels")
        vars(filt).update({name: before[name] for name in kept}, _timed=replace(self, unit=unit))
        vars(filt).pop("_description", None)
        filt.reset()
