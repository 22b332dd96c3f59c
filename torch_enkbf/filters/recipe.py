"""The one specification of a model and its filter.

The command line's flags and the arguments of ``fit`` both make a ``Recipe``. A cure changes it, the filter is built
from it, and the flags for ``run`` are printed from it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from torch_enkbf import models, noise
from torch_enkbf.data import validate
from torch_enkbf.data.labels import Labels
from torch_enkbf.filters.enkbf import EnKBF
from torch_enkbf.filters.modes import Modes, _checked_terms
from torch_enkbf.filters.state_space import StateSpace
from torch_enkbf.filters.usual_equations import DRIFTS, Usual, UsualDrift, UsualModes
from torch_enkbf.filters.usual_states import UsualStates
from torch_enkbf.flags import as_flags, as_text, flag_of, printed
from torch_enkbf.methods.auto.method import Auto
from torch_enkbf.methods.base import Method
from torch_enkbf.models.base import Model
from torch_enkbf.models.forcing import Forcing
from torch_enkbf.reports.wording import calendar_name
from torch_enkbf.state_space.equations import Equations
from torch_enkbf.sums.diagnosis import Cure, Quantity, changes_of

# The fields that a filter takes as arguments of the same name.
FILTER_FIELDS = ("diffusion", "max_gap", "max_repeats", "method", "outliers")
CHOSEN = 0  # the stride that asks for a likelihood, but leaves the step to it
_WITHOUT_FLAG = {"dim", "errors", "options", "given", "given_periods", "spelling"}
# All that ``Modes`` takes. Any other setting asks for a drift.
_FOR_MODES = {
    "model",
    "trend",
    "cycles",
    "harmonics",
    "dt",
    "half_life",
    "max_gap",
    "max_repeats",
    "outliers",
}
_INPUT_FIELDS = {"inputs", "feedback", "interpolation"}
# All that ``StateSpace`` takes.
_FOR_EQUATIONS = {
    "model",
    "errors",
    "exposure",
    "dt",
    "half_life",
    "max_gap",
    "outliers",
    "stride",
    "alarm",
    *_INPUT_FIELDS,
}
_FORCING_FIELDS = {"trend", "cycles", "harmonics"}
_INSTEAD = {
    "trend": "write it into a formula, as in slope * t",
    "cycles": "write each into a formula, as in a * cos(w * t) + b * sin(w * t)",
    "harmonics": "write each wave into a formula, as in a * cos(2 * w * t) + b * sin(2 * w * t)",
    "method": "they are fitted by their likelihood, so drop it; stride fixes the step",
    "prior": "give each parameter's prior in their parameters",
    "diffusion": "write it as their noise",
    "max_repeats": "mark a stuck sensor's values as missing",
}
_DRIVEN_TERMS = "relax,relax,white"  # of hidden modes that run as equations, which cannot choose their own


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that it takes to build a filter. A field that is not listed here is the argument or flag of its name.

    Attributes:
        dim: The number of columns.
        model: A drift, ``Equations``, or a name as ``--model`` has it. By default ``ou`` for one column, and
            ``linear`` for more.
        diffusion: As ``EnKBF`` takes it, or a shape's name as ``--diffusion`` has it.
        periods: Those of the cycles. One that was given, or is the calendar's, has no error.
        errors: Whether the rows bring errors.
        interpolation: None is ``"hold"``, or the equations' own.
        options: The filter's further arguments.
        given: The names of the settings that the user gave.
        given_periods: The cycles that the user gave.
        spelling: The settings that came as flags, as they were typed: an object cannot be printed as a flag.
    """

    dim: int
    model: Model | Equations | str = ""
    no_offset: bool = False
    diffusion: Any = None
    max_gap: float | None = None
    max_repeats: int | None = None
    outliers: str | None = None
    method: Method | None = None
    trend: int = 0
    periods: tuple[Quantity, ...] = ()
    harmonics: int = 1
    inputs: tuple[str, ...] = ()
    feedback: bool = False
    interpolation: str | None = None
    errors: bool = False
    exposure: float | None = None
    stride: int | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    given: frozenset[str] = frozenset()
    given_periods: tuple[float, ...] = ()
    spelling: Mapping[str, Any] = field(default_factory=dict)

    def __eq__(self, other: object) -> bool:
        # Dicts compare by identity first, which a diffusion that is an array needs.
        return isinstance(other, Recipe) and vars(self) == vars(other)

    def with_given(self, options: Mapping[str, Any], **settings: Any) -> "Recipe":
        """Add what the user gave: ``options``, and fields by name, with ``cycles`` as numbers. None is not given."""
        options = {name: value for name, value in options.items() if value is not None}
        settings = {name: value for name, value in settings.items() if value is not None}
        given = self.given | {*options, *settings}
        if "cycles" in settings:
            periods = Forcing.checked(0, settings.pop("cycles"), 1).cycles
            exact = tuple(Quantity(period, 0.0, period, period) for period in periods)
            settings |= {"periods": exact, "given_periods": periods}
        new = replace(self, **settings, options={**self.options, **options}, given=given)
        if "stride" in settings:
            validate.whole("stride", new.stride)
        if new.interpolation is not None:
            validate.interpolation(new.interpolation)
        forcing = Forcing.checked(new.trend, 1.0, new.harmonics)  # harmonics may wait for a cycle to be found
        return replace(new, trend=forcing.trend, harmonics=forcing.harmonics)

    @property
    def kind(self) -> str:
        """What comes before the colon in the model's name, such as ``poly``; empty if it has no name."""
        return self.model.partition(":")[0] if isinstance(self.model, str) else ""

    def with_terms(self, *terms: str) -> "Recipe":
        """Return it with hidden modes of those terms as its model."""
        return replace(self, model="modes:" + ",".join(terms))

    @property
    def detail(self) -> str:
        """What follows the colon in the model's name, such as a degree, a turn or terms."""
        return self.model.partition(":")[2] if isinstance(self.model, str) else ""

    @property
    def forcing(self) -> Forcing:
        periods = tuple(period.mean for period in self.periods)
        return Forcing(self.trend, periods, self.harmonics if periods else 1)

    @property
    def fixed(self) -> frozenset[str]:
        """The names of the choices that the user has made, which no cure changes."""
        fixed = self.given - _INPUT_FIELDS - {"dt"}
        if self.given_periods:  # they stay, but others may join them
            fixed -= {"cycles"}
        return fixed | {"model"} if self.no_offset or "prior" in fixed else fixed

    @property
    def needs_equations(self) -> bool:
        """Whether only ``StateSpace`` can run it."""
        driven = self.kind == "modes" and self.inputs
        exact = self.errors or self.exposure or self.stride is not None
        return bool(isinstance(self.model, Equations) or driven or exact)

    @property
    def needing_a_drift(self) -> list[str]:
        """The names of the given settings that hidden modes cannot take."""
        if self.needs_equations:
            return self.not_for_equations
        return sorted(self.given - _FOR_MODES - _INPUT_FIELDS) + ["feedback"] * self.feedback

    @property
    def not_for_equations(self) -> list[str]:
        """The names of the given settings that ``StateSpace`` cannot take."""
        names = self.given - _FOR_EQUATIONS - _FORCING_FIELDS
        if isinstance(self.method, Auto):  # which is the default
            names -= {"method"}
        if isinstance(self.model, Equations):
            forced = {"trend": self.trend, "cycles": self.periods, "harmonics": self.harmonics > 1}
            return sorted(names | {name for name, value in forced.items() if value})
        if self.kind == "modes":
            return sorted(names)
        usual = self.kind in ("", "ou", "linear", "poly") and type(self.model) in (str, *DRIFTS)
        return sorted(names - {"no_offset"}) if usual else ["model"]

    def filter(self) -> EnKBF | Modes | StateSpace:
        """Build the filter."""
        if self.needs_equations:
            return self._state_space()
        arguments = {name: value for name in FILTER_FIELDS if (value := getattr(self, name)) is not None}
        arguments.update(self.options)
        if self.kind == "modes":
            return Modes(self.detail or None, **vars(self.forcing), **arguments)
        if isinstance(self.diffusion, str):
            degree = self.diffusion.partition(":")[2]
            arguments["diffusion"] = noise.Polynomial(int(degree)) if degree else noise.Power()
        model = self._drift()
        if self.forcing.names or self.inputs or self.feedback:
            model = models.Forced(
                model,
                **vars(self.forcing),
                inputs=self.inputs,
                interpolation=self.timing,
                feedback=self.feedback,
            )
        return EnKBF(model, **arguments)

    @property
    def timing(self) -> str:
        """The interpolation that a usual model gives its inputs."""
        return self.interpolation if self.inputs and self.interpolation else "hold"

    def _state_space(self) -> StateSpace:
        self.check_equations()
        settings = {"exposure": self.exposure or 0, "max_gap": self.max_gap, **self.options}
        # Inputs that have answered a value would bias a fit that leaves it out.
        settings |= {
            "stride": self.stride or (1 if self.feedback else None),
            "outliers": self.outliers or "warn",
        }
        if isinstance(equations := self.model, Equations):
            if self.interpolation not in (None, equations.interpolation):
                equations = equations._with(interpolation=self.interpolation)
            return StateSpace(equations, **settings)
        if self.kind == "modes":
            terms = tuple(term.name for term in _checked_terms(self.detail or _DRIVEN_TERMS) or ())
            if terms == ("white",):
                raise ValueError(
                    "with inputs, errors or an exposure, a term must have a memory, as in modes:relax,white"
                )
            usual: Usual = UsualModes(1, self.forcing, tuple(self.inputs), terms)
        else:
            usual = UsualDrift(self.dim, self.forcing, tuple(self.inputs), self._drift())
        return UsualStates(usual, self.timing, self.errors, **settings)

    def check_equations(self) -> None:
        """Refuse a setting that ``StateSpace`` cannot take."""
        if not (unusable := self.not_for_equations):
            return
        name = unusable[0]
        setting = f"{name} ({flag_of(name)})" if name in vars(self) or name == "cycles" else name
        if isinstance(self.model, Equations):
            raise ValueError(f"equations take no {setting}: {_INSTEAD.get(name, 'drop it')}")
        needing = [key for key in ("errors", "exposure") if getattr(self, key)]
        cause = f"{needing[0]} ({flag_of(needing[0])})" if needing else "a stride"
        cause = "inputs to hidden modes" if not needing and self.kind == "modes" and self.inputs else cause
        if name == "model":
            raise ValueError(
                f"only the models ou, linear, poly and modes take {cause}: use one of those, or write the model "
                "as Equations"
            )
        raise ValueError(
            f"{setting} cannot be used with {cause}: drop one of the two, or write the model as Equations"
        )

    def _drift(self) -> Model:
        if isinstance(self.model, Model):
            return self.model
        offset = not self.no_offset
        match self.kind or ("ou" if self.dim == 1 else "linear"):
            case "ou":
                return models.OrnsteinUhlenbeck(offset=offset)
            case "linear":
                return models.Linear(self.dim, offset=offset)
            case "poly":
                return models.Polynomial(self.dim, int(self.detail), offset=offset)
            case "angle":
                return models.Angle(float(self.detail)) if self.detail else models.Angle()
            case "random":
                count, _, scale = self.detail.partition(":")
                return models.RandomFeatures(self.dim, int(count), length_scale=float(scale or 1))
        raise ValueError(f"no drift is named {self.model!r}")

    def cured(self, cure: Cure) -> "Recipe":
        """Return the recipe with those changes of a ``cure`` that leave alone what is fixed."""
        changes = {name: value for name, value in changes_of(cure).items() if name not in self.fixed}
        if changes.pop("cycles", None):
            changes["periods"] = self._periods_after(cure)
        if not changes.get("periods", self.periods):
            changes.pop("harmonics", None)
        return replace(self, **changes)

    def _periods_after(self, cure: Cure) -> tuple[Quantity, ...]:
        # The period is the one that is printed, so that the command for a live feed gives the same numbers.
        new = [each._replace(mean=float(printed(each))) if each.std else each for each in cure.cycles]
        for period in self.given_periods:
            if period not in cure.kept_cycles and new:  # it stays, and not the correction that was advised
                new.remove(min(new, key=lambda each: abs(1 / each.mean - 1 / period)))
        old = [each for each in self.periods if each.mean in (*cure.kept_cycles, *self.given_periods)]
        return (*old, *(each for each in new if each not in old))

    def flags(self, labels: Labels) -> tuple[str, ...]:
        """Return the flags with which ``run`` builds the same filter, for a recipe that was made from flags."""
        found = [period for period in self.forcing.cycles if period not in self.given_periods]
        cycles = [calendar_name(period, labels) or as_text(period) for period in found]
        settings: dict[str, Any] = {}
        for name, value in vars(self).items():
            if name == "periods":
                settings["cycles"] = [*self.spelling.get("cycle", ()), *cycles]
            elif name == "model" and self.kind == "modes":  # the search may have chosen the terms
                settings[name] = value
            elif name == "harmonics":
                settings[name] = value if self.forcing.harmonics > 1 else None
            elif name == "inputs" and isinstance(self.model, Equations):  # which name their own
                settings[name] = self.spelling.get(name)
            elif name not in _WITHOUT_FLAG:
                settings[name] = self.spelling.get(name, value)
        return as_flags({name: value for name, value in settings.items() if value})
