"""The clock of a table whose columns each have their own, as those of a LabVIEW file do."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta

from streams.errors import SourceError, quote
from streams.options import Options
from streams.series.columns import Survey
from streams.tables.table import Channel, Heading
from streams.times.channels import SLACK, UnpairedError, pairing


def on_own_clock(survey: Survey, read: Sequence[int], options: Options, warnings: list[str]) -> Heading:
    """The heading with the clock of the columns that are ``read``, which they must share."""
    heading, every = survey.heading, survey.heading.channels
    if not (channels := {j: every[j] for j in read if j in every}):
        return heading
    (j, first), *others = channels.items()
    with pairing(options, warnings):
        for k, other in others:
            if how := _difference(first, other):
                raise UnpairedError(f"columns {quote(heading.names[j])} and {quote(heading.names[k])} {how}")
    heading = replace(heading, not_data=heading.not_data | {channel.times for channel in every.values()})
    if options.dt is not None or options.time is not None:
        return heading
    if survey.kind(first.times) == "empty":
        step = (first.step, "s") if first.step else heading.noted_step
        return replace(heading, noted_step=step, origin=_date_at(first, first.start))
    # A single column of times is that of the first channel.
    owner = next(channel for channel in every.values() if channel.times == first.times)
    if owner.step and first.step not in (0, owner.step):
        raise SourceError(
            f"the file's times are not those of column {quote(heading.names[j])}; give its step with --dt {first.step}"
        )
    rest = sorted({channel.times for channel in channels.values()} - {first.times})
    return replace(
        heading, clock=first.times, same_times=rest, origin=_date_at(first, first.start - owner.start)
    )


def _date_at(channel: Channel, seconds: float) -> datetime | None:
    return channel.date and channel.date + timedelta(seconds=seconds)


def _difference(one: Channel, other: Channel) -> str | None:
    if not (one.step and other.step):
        return None
    if one.step != other.step:
        return f"have steps of {one.step} s and {other.step} s"
    apart = other.start - one.start
    if one.date and other.date:
        apart += (other.date - one.date).total_seconds()
    return f"start {abs(apart):.6g} s apart" if abs(apart) > SLACK * one.step else None
