"""What the ladder adds to a diagnosis."""

from dataclasses import dataclass

from torch_enkbf.sums.diagnosis import Detail, Diagnosis, Scales


@dataclass(frozen=True)
class LadderDetail(Detail):
    """The estimate at each usable rung."""

    scales: Scales

    def why_unsettled(self, names: tuple[str, ...]) -> str:
        lags, mean, std, _ = self.scales
        if len(lags) < 2:
            return (
                "The samples are so far apart that no delay can check the estimate: "
                "sample faster, or take it as a description of this one time scale."
            )
        low, high = mean.aminmax(dim=0)
        moved = ((high - low) / std[-1]).nan_to_num(0.0)
        worst = int((moved >= moved.max() / 2).nonzero()[0])  # the first, so a rate before its offset
        return (
            f"The estimate keeps moving with the delay ({names[worst]} ranges from {low[worst]:.4g} to "
            f"{high[worst]:.4g} over delays up to {lags[-1]:.3g}), so no one value fits every time scale: "
            "follow the advice, or choose your scale with Delayed(lag) or --method delayed:LAG."
        )


def scales_of(found: Diagnosis) -> Scales | None:
    """Return the estimate at each usable rung, or None without a ladder."""
    ladder = found.detail(LadderDetail)
    return None if ladder is None else ladder.scales
