"""The flags that ask `fit` and `run` for predictions."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from torch_enkbf.cli.options import Fitting, flag, number

_PANEL = "Predictions"


@dataclass(frozen=True)
class Predicting:
    """What is predicted."""

    forecast: Annotated[
        float | None, number(_PANEL, "Forecast this much time beyond the last row.", metavar="HORIZON")
    ] = None
    future: Annotated[
        Path | None, flag(_PANEL, "The inputs to come; there is a forecast for each row.", metavar="FILE")
    ] = None
    predictions: Annotated[
        Path | None,
        flag(_PANEL, "Write each sample's prediction and z as CSV; - is stdout.", metavar="FILE"),
    ] = None

    @property
    def on_stdout(self) -> bool:
        return str(self.predictions) in ("-", "/dev/stdout")

    def check(self, fitting: Fitting, *, json: bool, json_lines: bool = False) -> None:
        """Refuse what cannot work, before the source is opened."""
        if self.on_stdout and (json or json_lines):
            raise ValueError(
                f"--predictions - and --json{'-lines' * json_lines} both use stdout; give --predictions a file"
            )
        inputs = fitting.source_keywords().get("inputs")
        if inputs and self.forecast is not None and self.future is None:
            names = inputs if isinstance(inputs, str) else ", ".join(inputs)
            raise ValueError(
                f"a forecast needs the inputs to come; give --future a file with the columns {names}. "
                "One row without a time holds for the whole --forecast"
            )
        if self.future is not None and not inputs:
            raise ValueError(
                "--future holds the inputs to come, but the model has none; name them with --inputs, "
                "or give --forecast HORIZON alone"
            )
        if self.future is not None and not self.future.expanduser().is_file():
            raise ValueError(f"there is no file {self.future} for --future; check the path")
