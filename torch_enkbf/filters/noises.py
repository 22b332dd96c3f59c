"""The noise that the state of a drift's filter shows: each stream's diffusion."""

import math
from typing import Any

from torch_enkbf.filters.group import StreamGroup
from torch_enkbf.models.base import Model
from torch_enkbf.numerics.state import take_streams
from torch_enkbf.results.learned_noise import LearnedNoise, learn
from torch_enkbf.results.potential import moved_by_errors
from torch_enkbf.updates.noise_sums import NoiseSums
from torch_enkbf.updates.rule import Belief, Rule


def stream_noises(
    rule: Rule[Any], sums: Any, model: Model, group: StreamGroup, belief: Belief
) -> list[LearnedNoise]:
    """Return the diffusion of each of a group's streams, whether it is learned, estimated or given.

    ``sums`` is the accumulator of a learned one, or None.
    """
    setting, noises = rule.setting, []
    if sums is not None and setting.model is not model:  # the sums are in the rule's parameters
        belief = rule.belief(group.rule, group.thinned.x)
    for b, found in enumerate(belief.diagnoses):
        constant = belief.diffusion[b].detach()
        if isinstance(sums, NoiseSums):
            state = take_streams(group.summaries["noise"], slice(b, b + 1))
            drifts = moved_by_errors(sums.model, belief.ensemble.of(b))
            noises.append(learn(sums, state, drifts, group.thinned.points()[b], constant, found.lag))
            continue
        # Over n blocks of up to two lags, Σ (rₙ² + 2rₙrₙ₋₁) has the relative variance 6/n.
        time = min(
            group.clock.samples * group.clock.typical, 2 / math.log(2) * (setting.half_life or math.inf)
        )
        error = math.sqrt(6 * max(2 * found.lag, group.clock.typical) / time) if time > 0 else math.inf
        noises.append(LearnedNoise.flat(constant, error if setting.diffusion is None else 0.0))
    return noises
