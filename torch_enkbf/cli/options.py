"""The flags that several commands share. A command takes a group by naming it as a parameter's type."""

import math
import sys
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torch_enkbf.cli.cycles import parse_cycle
from torch_enkbf.cli.methods import METHOD_NAMES, parse_method
from torch_enkbf.cli.models import MODEL_NAMES, check_modes, miscount, parse_equations, parse_model

if TYPE_CHECKING:
    from torch_enkbf.filters.recipe import Recipe

_FORCING = "Trend, cycles and inputs"
_FORMAT = "Format (found unasked where the file is unambiguous)"


def positive(text: str | float, hint: str | None = None) -> float:
    """A positive, finite number, which may be written as a fraction. `hint` names its flag."""
    top, slash, bottom = str(text).partition("/")
    try:
        value = float(top) / float(bottom if slash else 1)
    except (ValueError, ZeroDivisionError):
        raise typer.BadParameter(
            f"{text!r} is not a number; write one without a unit, such as 0.02, 2e4 or 1/1500",
            param_hint=hint,
        ) from None
    if not 0 < value < math.inf:
        raise typer.BadParameter(f"{value:g} is not a positive number", param_hint=hint)
    return value


def flag(panel: str, text: str, *names: str, metavar: str = " ", **settings: Any) -> Any:
    """A flag with the help `text`, listed under the heading `panel`."""
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel, **settings)


def number(panel: str, text: str, *names: str, metavar: str = "TIME") -> Any:
    """A flag that takes a positive number."""
    return flag(panel, text, *names, metavar=metavar, parser=positive)


Address = Annotated[
    str,
    typer.Argument(
        metavar="SOURCE",
        help="A file, - for stdin, tcp://HOST:PORT or mqtt://HOST/TOPIC; with TLS, tls:// or mqtts://.",
    ),
]
CaFile = Annotated[
    str | None,
    flag("Reading", "For tls:// and mqtts://, the certificate authority to trust.", metavar="FILE"),
]
Json = Annotated[bool, flag("Output", "Print the result as one JSON object.", "--json")]
Select = Annotated[
    bool, flag("Output", "Keep only the terms of the drift that the data support.", "--select")
]
Report = Annotated[
    Path | None,
    flag("Output", "Write the answer and its pictures as one web page.", "--report", metavar="FILE.html"),
]
Quiet = Annotated[bool, flag("Output", "Show no progress.", "--quiet", "-q")]


@dataclass(frozen=True)
class Reading:
    """How a table becomes samples."""

    columns: Annotated[
        str | None, flag("Reading", "The columns to fit, by name or 0-based position.", metavar="A,B")
    ] = None
    time: Annotated[
        str | None,
        flag("Reading", "The time column, or its parts; an obvious one is found unasked.", metavar="A,B"),
    ] = None
    dt: Annotated[float | None, number("Reading", "The step between rows, in place of a time column.")] = None
    time_unit: Annotated[
        str | None,
        flag("Reading", "The unit of time in the results: s, min, h, day, year, ...", metavar="UNIT"),
    ] = None
    time_in: Annotated[
        str | None,
        flag("Reading", "The unit of a time column of bare numbers, to convert from.", metavar="UNIT"),
    ] = None
    transform: Annotated[str | None, flag("Reading", "Fit the logarithm of the values.", metavar="log")] = (
        None
    )
    increments: Annotated[bool, flag("Reading", "The rows are changes, not states.", "--increments")] = False
    reverse: Annotated[bool, flag("Reading", "The rows run backwards in time.", "--reverse")] = False
    sort: Annotated[bool, flag("Reading", "Put the rows in order of time first.", "--sort")] = False
    delimiter: Annotated[
        str | None, flag(_FORMAT, "The mark between cells, tab or space.", metavar="MARK")
    ] = None
    decimal: Annotated[str | None, flag(_FORMAT, "The decimal mark: point or comma.", metavar="MARK")] = None
    encoding: Annotated[str | None, flag(_FORMAT, "The code page, such as cp1252.", metavar="NAME")] = None
    header: Annotated[
        int | None, flag(_FORMAT, "The line that names the columns, from 1; 0 if none does.", metavar="LINE")
    ] = None
    sheet: Annotated[str | None, flag(_FORMAT, "The workbook's sheet, or its position.", metavar="NAME")] = (
        None
    )
    date_order: Annotated[str | None, flag(_FORMAT, "dmy, mdy or ymd.", metavar="ORDER")] = None
    timezone: Annotated[
        str | None, flag(_FORMAT, "The zone of local times, such as Europe/Berlin.", metavar="ZONE")
    ] = None
    epoch: Annotated[
        str | None, flag(_FORMAT, "What times count since 1970: s, ms, us, ns or none.", metavar="UNIT")
    ] = None
    missing: Annotated[
        str | None, flag(_FORMAT, "More values that mean missing, such as -999.", metavar="A,B")
    ] = None

    def keywords(self) -> dict[str, Any]:
        """The flags that were given, as keyword arguments of `streams.open`."""
        return {
            name: value for name, value in asdict(self).items() if value is not None and value is not False
        }

    def open(self, address: str, **more: Any) -> Any:
        """The source at `address`; `more` goes to `streams.open`, where no flag says otherwise."""
        import streams

        _keep_arrow_from_pandas()
        return streams.open(address, **more | self.keywords())


@dataclass(frozen=True)
class Modelling:
    """What is fitted."""

    model: Annotated[
        str | None,
        flag("Fitting", f"{MODEL_NAMES}. By default ou for one column and linear for more.", metavar="NAME"),
    ] = None
    no_offset: Annotated[bool, flag("Fitting", "Fit no constant term.", "--no-offset")] = False
    diffusion: Annotated[
        str | None,
        flag(
            "Fitting",
            "power or poly:DEGREE, to learn how it varies; if known, a number or 1,0;0,2.",
            metavar="GAMMA",
        ),
    ] = None
    max_gap: Annotated[
        float | None, number("Fitting", "A longer step is an outage, and no change is taken across it.")
    ] = None
    max_repeats: Annotated[
        int | None,
        flag("Fitting", "Skip rows once a value has been repeated more often.", metavar="N", min=1),
    ] = None
    outliers: Annotated[
        str | None,
        flag("Fitting", "What to do with bad values, such as spikes: warn, skip or keep.", metavar="WHAT"),
    ] = None

    def recipe(self, dim: int, forcing: dict[str, Any], **options: Any) -> "Recipe":
        """What these flags mean for `dim` columns, with that `forcing` and further `options` for the filter."""
        from torch_enkbf.filters.recipe import Recipe

        typed = {f.name: value for f in fields(self) if (value := getattr(self, f.name)) != f.default}
        model, prior = parse_model(self.model, dim, offset=not self.no_offset)
        # A flag sets the recipe's field of its own name, so only those that are text need a line here.
        settings = typed | forcing | {"model": model, "diffusion": self._diffusion()}
        if "method" in typed:
            settings["method"] = parse_method(typed["method"])
        settings.pop("cycle", None)  # the forcing has their periods
        if "errors" in typed:
            settings["errors"] = typed["errors"].strip().lower() != "none" or None
        return Recipe(dim, spelling=typed).with_given({"prior": prior, **options}, **settings)

    def _diffusion(self) -> Any:
        import torch

        if self.diffusion is None:
            return None
        name, _, degree = self.diffusion.strip().lower().partition(":")
        if (name, degree) == ("power", ""):
            return name
        if name == "poly" and degree.isdecimal():
            return f"poly:{degree}"
        try:
            rows = [[float(entry) for entry in row.split(",")] for row in self.diffusion.split(";")]
            matrix = torch.tensor(rows, dtype=torch.float64)
        except ValueError:
            raise ValueError(
                "--diffusion takes power, poly:DEGREE, a number, or a matrix row by row as in '1,0;0,2'"
            ) from None
        return matrix.item() if matrix.numel() == 1 else matrix


@dataclass(frozen=True)
class Fitting(Modelling):
    """What is fitted, and by which method."""

    method: Annotated[str, flag("Fitting", f"{METHOD_NAMES}.", metavar="NAME")] = "auto"
    trend: Annotated[
        int, flag(_FORCING, "Fit a polynomial in time too; 1 is a straight line.", metavar="DEGREE", min=0)
    ] = 0
    cycle: Annotated[
        list[str] | None,
        flag(_FORCING, "Fit a cycle too: a period, day, week or year. Repeatable.", metavar="PERIOD"),
    ] = None
    harmonics: Annotated[int, flag(_FORCING, "The number of waves in each cycle.", metavar="N", min=1)] = 1
    inputs: Annotated[
        str | None, flag(_FORCING, "Columns that drive the state; each gets a gain.", metavar="A,B")
    ] = None
    feedback: Annotated[
        bool, flag(_FORCING, "The inputs react to the measured state, as a controller does.", "--feedback")
    ] = False
    interpolation: Annotated[
        str | None,
        flag(_FORCING, "An input between its rows: hold, backward, linear or cubic.", metavar="KIND"),
    ] = None
    errors: Annotated[
        str | None,
        flag("Reading", "The error bars, a column for each fitted one; none uses none.", metavar="A,B"),
    ] = None
    exposure: Annotated[
        float | None, number("Fitting", "A sample is the mean over this much time before its stamp.")
    ] = None
    stride: Annotated[
        int | None, flag("Fitting", "Fit by likelihood, to one value in so many rows.", metavar="N", min=1)
    ] = None

    def source_keywords(self, *, find_errors: bool = False) -> dict[str, Any]:
        """What these flags add to the arguments of `streams.open`.

        Args:
            find_errors: Without ``--errors``, use the columns that are plainly error bars.
        """
        from streams.options import Expected

        keywords: dict[str, Any] = {"errors": True} if find_errors else {}
        if equations := parse_equations(self.model):
            keywords |= {"columns": Expected(equations.columns), "inputs": Expected(equations.inputs)}
        if self.inputs is not None:
            keywords["inputs"] = self.inputs
        if self.errors is not None:
            keywords["errors"] = self.errors.strip().lower() != "none" and self.errors
        return keywords

    def recipe(self, dim: int, forcing: dict[str, Any], **options: Any) -> "Recipe":
        """With equations, the `forcing`'s inputs only stand for their own."""
        if equations := parse_equations(self.model):
            given = forcing.get("inputs")
            if given and len(given) != len(equations.inputs):
                raise ValueError(miscount("--inputs", equations.inputs, len(given)))
            forcing = forcing | {"inputs": equations.inputs}
        return super().recipe(dim, forcing, **options)

    def forcing(self, unit: str | None, inputs: Sequence[str] | None = None) -> dict[str, Any]:
        """The arguments of `Forced` that differ from its defaults, for a source with that time `unit` and `inputs`."""
        if inputs is None:
            inputs = [] if self.inputs is None else [name.strip() for name in self.inputs.split(",")]
        given = {
            "trend": self.trend,
            "cycles": [parse_cycle(text, unit) for text in self.cycle or ()],
            "harmonics": self.harmonics > 1 and self.harmonics,
            "inputs": list(inputs),
            "feedback": self.feedback,
        }
        return {key: value for key, value in given.items() if value}

    def filter(self, dim: int, forcing: dict[str, Any], **options: Any) -> Any:
        """A new filter, from the `recipe` with these arguments."""
        from torch_enkbf.models.forcing import Forcing

        recipe = self.recipe(dim, forcing, **options)
        check_modes(recipe)
        Forcing.checked(recipe.trend, recipe.given_periods, recipe.harmonics)  # only fit finds cycles itself
        return recipe.filter()


def _keep_arrow_from_pandas() -> None:
    """Arrow looks for pandas once, and imports it if it is installed. No reader needs it, and it is slow to import."""
    import pyarrow

    class NoPandas:
        def find_spec(self, name: str, *_: object) -> None:
            if name == "pandas":
                raise ImportError

    sys.meta_path.insert(0, finder := NoPandas())
    try:
        pyarrow.array([0])
    finally:
        sys.meta_path.remove(finder)
