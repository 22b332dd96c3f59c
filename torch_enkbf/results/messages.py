"""A diagnosis in words."""

from torch_enkbf.sums.diagnosis import SETTLED, WARMING_UP, Diagnosis

_SHOWN = 20


def status_message(found: Diagnosis, names: tuple[str, ...]) -> str:
    if found.message is not None:
        return found.message
    if found.status == WARMING_UP:
        return (
            "The record is too short for the interval to be trusted: "
            "feed more data, over ten relaxation times or more; a half-life, if set, must be as long."
        )
    if found.status == SETTLED:
        return ""
    return next(filter(None, (detail.why_unsettled(names) for detail in found.details)), "")


def warnings_of(found: Diagnosis, names: tuple[str, ...]) -> tuple[str, ...]:
    sentences = list(found.notes)
    inputs = dict.fromkeys(names[i].partition("input:")[2] for i in found.collinear if "input:" in names[i])
    if inputs:
        sentences.append(
            f"The gain of {', '.join(inputs)} cannot be found: the input has been constant, or has only followed "
            "the state or another input. Vary it on its own, or drop it from inputs (--inputs)."
        )
    elif found.collinear:
        listed = ", ".join(names[i] for i in found.collinear[:_SHOWN])
        sentences.append(
            f"The data cannot tell these parameters apart, or say nothing about them: {listed}. "
            "Drop one from the model, or give a prior."
        )
    if found.misshapen and not any(detail.explains_misfit for detail in found.details):
        cure = next((advice.message for advice in found.advice if advice.kind == "shape"), None)
        sentences.append(
            cure
            or "The residuals still depend on the state, so the model has the wrong shape: follow the advice first."
        )
    return tuple(sentences)
