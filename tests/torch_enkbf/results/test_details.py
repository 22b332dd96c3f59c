"""A filter reports what is its own by writing one class."""

import pickle

import pytest
import torch

import torch_enkbf as enkbf
from tests.torch_enkbf.support import DT, path
from torch_enkbf.reports.panels import Topic
from torch_enkbf.sums.diagnosis import UNSETTLED, Detail, Mode, Quantity

RATE, HEIGHT = Quantity(2.0, 0.1, 1.8, 2.2), Quantity(7.0, 1.0, 5.0, 9.0)


class Peaks(Detail):
    modes = (Mode(RATE, None),)

    @property
    def derived(self):
        return {"height": HEIGHT}

    def bounds(self, level):
        return torch.full((2,), -100 * level), torch.full((2,), 100 * level)

    def why_unsettled(self, names):
        return f"There are two peaks in {names[0]}."

    def topics(self, summary):
        return [Topic("The peaks", "Each has a weight.", [lambda axes: axes.plot([0, 1])])]


class PeakFilter(enkbf.EnKBF):
    def _belief(self, group):
        belief = super()._belief(group)
        for found in belief.diagnoses:
            found.status = UNSETTLED
            found.put(Peaks())
        return belief


@pytest.fixture(scope="module")
def estimate():
    found = PeakFilter(enkbf.models.OrnsteinUhlenbeck(), dt=DT)(path(1, 3000))
    return pickle.loads(pickle.dumps(found))


def test_the_estimate_gives_its_modes_quantities_intervals_and_message(estimate):
    assert estimate.modes == Peaks.modes and estimate["height"] == HEIGHT
    assert [end.tolist() for end in estimate.interval(0.5)] == [[-50, -50], [50, 50]]
    assert estimate.to_dict()["message"] == "There are two peaks in rate."


def test_the_report_shows_its_picture_beside_those_of_other_layers(estimate, tmp_path):
    page = estimate.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The peaks" in page and "The estimate against the delay" in page


def test_changing_one_estimate_of_modes_leaves_the_next_alone():
    filt = enkbf.Modes(["relax"], dt=DT)
    first = filt(path(1, 3000))
    expected = dict(first.derived), first.allan.deviation.tolist()
    first.derived["height"], first.allan.deviation[:] = HEIGHT, 0
    assert (filt.estimate().derived, filt.estimate().allan.deviation.tolist()) == expected
