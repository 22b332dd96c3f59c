"""Reads a run back as TensorBoard's Python server does, purges included."""

from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.util.tensor_util import make_ndarray


def read(folder):
    """A dict from each tag to its list of (step, value)."""
    events = EventAccumulator(str(folder), size_guidance={"tensors": 0}).Reload()
    return {
        tag: [(event.step, make_ndarray(event.tensor_proto)) for event in events.Tensors(tag)]
        for tag in events.Tags()["tensors"]
    }


def steps(points):
    return [step for step, _ in points]


def last(points):
    return points[-1][1]


def text(points):
    return "\n".join(value.item().decode() for _, value in points)
