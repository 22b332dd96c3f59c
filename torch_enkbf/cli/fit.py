"""``torch-enkbf fit``: find the model of a file, and print the ``run`` command for it."""

import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, redirect_stdout
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torch_enkbf.cli import report, run, terminal
from torch_enkbf.cli.cycles import parse_cycle
from torch_enkbf.cli.forecasting import Forecast
from torch_enkbf.cli.models import MODEL_NAMES, check_modes
from torch_enkbf.cli.options import _FORCING, Fitting, Json, Quiet, Reading, Report, Select, flag
from torch_enkbf.cli.predicting import Predicting
from torch_enkbf.cli.prediction_file import PredictionFile, check_place
from torch_enkbf.cli.progress import Progress
from torch_enkbf.cli.selecting import selected

if TYPE_CHECKING:
    from torch_enkbf.data.labels import Labels
    from torch_enkbf.filters.recipe import Recipe
    from torch_enkbf.fitting.record import Record
    from torch_enkbf.fitting.result import FitResult
    from torch_enkbf.predictions.prediction import Prediction

File = Annotated[str, typer.Argument(metavar="SOURCE", help="A file, or - for stdin up to its end.")]


@dataclass(frozen=True)
class Fixing(Fitting):
    """The flags of ``run``, where one that is not given is left to the search."""

    model: Annotated[
        str | None, flag("Fitting", f"{MODEL_NAMES}. By default it is chosen.", metavar="NAME")
    ] = None
    trend: Annotated[
        int | None, flag(_FORCING, "Fix the trend's degree; 0 allows none.", metavar="DEGREE", min=0)
    ] = None  # type: ignore[assignment]
    cycle: Annotated[
        list[str] | None,
        flag(
            _FORCING,
            "Keep a cycle: a period, day, week or year. Repeatable. none allows none.",
            metavar="PERIOD",
        ),
    ] = None
    harmonics: Annotated[
        int | None, flag(_FORCING, "Fix the number of waves in each cycle.", metavar="N", min=1)
    ] = None  # type: ignore[assignment]

    def takes_errors(self) -> bool:
        """Whether the model can use error bars that no flag names."""
        from torch_enkbf.fitting.matching import takes_errors

        method = None if self.method.strip().lower() == "auto" else self.method
        given = {"method": method, "diffusion": self.diffusion, "max_repeats": self.max_repeats}
        return takes_errors(self.model and self.model.lower(), given)

    def start(self, source: Any) -> "Recipe":
        """The first model to try on `source`."""
        from torch_enkbf.fitting.call import searchable

        texts = [text for text in self.cycle or () if text.strip().lower() != "none"]
        if texts and len(texts) < len(self.cycle or ()):
            raise ValueError("--cycle none allows no cycle; drop it, or the other --cycle")
        cycles = [parse_cycle(text, source.report.time_unit) for text in texts]
        forcing = {"cycles": cycles if self.cycle else None, "inputs": source.inputs}
        recipe = replace(self, cycle=texts).recipe(source.dim, forcing)  # run has no --cycle none
        recipe = replace(recipe, errors=bool(source.errors))
        if recipe.no_offset:  # fit's own refusals name only what Python can give
            check_modes(recipe)
        return searchable(recipe)


@dataclass(frozen=True)
class Output:
    """Where the results go."""

    json: Json = False
    plot: Annotated[
        Path | None, flag("Output", "Draw the drift and its band, or the modes.", metavar="FILE")
    ] = None
    report: Report = None
    select: Select = False
    quiet: Quiet = False


def fit(address: File, reading: Reading, fixing: Fixing, predicting: Predicting, output: Output) -> None:
    """Find the model of a file: its trend, cycles, time scales and noise."""
    from torch_enkbf.data.labels import Labels
    from torch_enkbf.fitting.call import fitted, without_copies
    from torch_enkbf.fitting.record import Record
    from torch_enkbf.fitting.result import with_selection
    from torch_enkbf.state_space.equations import Equations

    if "://" in address and not address.startswith("file://"):
        raise ValueError(
            "fit reads its data several times, and a live feed has no end: save a stretch to a file and fit that. "
            "It prints the run command for the feed"
        )
    report.check_page(output.report)
    predicting.check(fixing, json=output.json)
    with ExitStack() as stack:
        find_errors = fixing.takes_errors() and not (output.select or reading.increments)
        source = stack.enter_context(reading.open(address, **fixing.source_keywords(find_errors=find_errors)))
        if source.tracks_warning and fixing.model is None:
            raise ValueError(
                f"{source.address}: {source.tracks_warning}. To fit the table as one series, give --model linear"
            )
        if output.plot is not None:
            run._check_plot(output.plot, source.dim, fixing.model)
        check_place(predicting, source, [output.report, output.plot])
        recipe = fixing.start(source)
        forecast = Forecast.if_asked(predicting, reading, source, recipe.inputs)
        record = stack.enter_context(closing(Record(source, once=source.live)))
        notes = without_copies(record, recipe.model, vars(recipe) | dict(recipe.options), source.columns)
        columns = record.of_columns(source.columns)
        recipe, axes = (
            replace(recipe, dim=len(columns)),
            [f"ln {name}" if reading.transform else name for name in columns],
        )
        if isinstance(recipe.model, Equations) and all(map(str.isdigit, source.columns)):
            axes = list(recipe.model.columns)
        labels = replace(Labels.of_report(source.report), columns=tuple(axes))
        with Progress(quiet=output.quiet) as bar:
            result = fitted(record, recipe, labels, notes, tell=lambda n: bar.tell(f"trying model {n}", None))
        if (
            recipe.dim > 1
            and reading.columns is None
            and not (output.quiet or isinstance(recipe.model, Equations))
        ):
            terminal.note(
                f"fitted {recipe.dim} columns as one system; pick one with --columns, and name any that only "
                "drive it with --inputs"
            )
        command = _command(address, reading, fixing, output, source, columns, result, labels)
        result = replace(result, command=command)
        if output.select:
            result = with_selection(result, selected(result.filter, result))
        if forecast is not None and output.report is not None:
            for x, t, *_ in record:
                forecast.see(x, t)
        # The answer comes first, so that nothing that goes wrong with the predictions can lose it.
        with redirect_stdout(sys.stderr if predicting.on_stdout else sys.stdout):
            run._present(result, result.filter, source, axes, run.Output(**vars(output)), forecast)
            if not output.json:
                terminal.write(
                    "", "The same model in one pass; for a live feed, put its address in place of the file:"
                )
                terminal.write(f"  {command}")
        if predicting.predictions is not None:
            file = stack.enter_context(PredictionFile(predicting, result.filter, source))
            with Progress(quiet=output.quiet or file.on_terminal) as bar:
                bar.tell("predicting each sample", None)
                for x, found in _predictions(result, record, labels):
                    file.write(x, found)


def _command(
    address: str,
    reading: Reading,
    fixing: Fixing,
    output: Output,
    source: Any,
    columns: Sequence[str],
    result: "FitResult",
    labels: "Labels",
) -> str:
    """The ``run`` command for the model that was chosen."""
    from torch_enkbf.flags import as_flags, as_text

    recipe, bad = result._recipe, result._bad
    if bad and (any(map(len, bad.spikes)) or reading.transform or reading.increments or len(bad.codes) > 1):
        recipe = replace(recipe, outliers="skip")
    elif bad:  # the reader can skip codes, from the very first row
        codes = filter(None, [reading.missing, *map(as_text, bad.codes[0].tolist())])
        reading = replace(reading, missing=",".join(codes))
    errors = fixing.errors or (",".join(source.errors) if result._recipe.errors else None)
    if (source.errors and not errors) or recipe.dim < source.dim:  # run would fit the others too
        reading = replace(reading, columns=",".join(columns))
    flags = [
        *as_flags(reading.keywords() | ({"errors": errors} if errors else {})),
        *recipe.flags(labels),
    ]
    return shlex.join(["torch-enkbf", "run", address, *flags, *["--select"] * output.select])


def _predictions(
    result: "FitResult", record: "Record", labels: "Labels"
) -> Iterator[tuple[Any, "Prediction"]]:
    """Yield each chunk's values and predictions, from a new filter of the chosen model.

    It does not learn from the bad values that the fit left out, but they get their z.
    """
    import numpy as np
    import torch

    filt: Any = replace(result._recipe, outliers="keep").filter()
    filt.label(columns=labels.columns, time_unit=labels.time_unit)
    bad, start = result._bad, 0
    for x, *rest in record:
        good, start = np.where(bad.among(x, start), np.nan, x) if bad else x, start + len(x)
        found = filt._score_and_update(good, *rest[: 3 if result._recipe.errors else 2])
        yield x, replace(found, z=(torch.from_numpy(x) - found.mean) / found.std) if bad else found
