import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_enkbf.cli import feeding


class Recorder:
    def __init__(self):
        self.pieces = []

    def update(self, x, t):
        assert x == t
        self.pieces.append(x)

    def estimate(self):
        return self.pieces[-1].stop


def estimated_at(sizes, **settings):
    recorder = Recorder()
    feeder = feeding.Feeder(recorder, **settings)
    chunks = itertools.starmap(range, itertools.pairwise(itertools.accumulate(sizes, initial=0)))
    return [rows for chunk in chunks for rows in feeder.feed(chunk, chunk)], recorder.pieces


@given(st.lists(st.integers(0, 3000), max_size=20), st.integers(1, 500))
def test_every_row_is_fed_once_and_estimates_are_never_too_far_apart(sizes, longest):
    points, pieces = estimated_at(sizes, longest=longest)
    assert list(itertools.chain(*pieces)) == list(range(sum(sizes)))
    assert all(b - a <= longest for a, b in itertools.pairwise([0, *points, sum(sizes)]))


def test_a_short_file_gets_a_curve_and_a_long_one_few_more_points():
    assert len(estimated_at([500])[0]) > 40
    points, pieces = estimated_at([65_536] * 153)
    assert len(points) < 200 and len(pieces) < 350


def test_rows_that_trickle_in_are_estimated_within_half_a_second(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(feeding.time, "monotonic", lambda: now[0])
    feeder = feeding.Feeder(Recorder())
    list(feeder.feed(range(10_000), range(10_000)))
    assert list(feeder.feed(range(10_000, 10_001), range(10_000, 10_001))) == []
    now[0] = 0.5
    assert list(feeder.feed(range(0), range(0))) == [10_001]
    now[0] = 5.0
    assert list(feeder.feed(range(0), range(0))) == []


def test_what_the_caller_spends_on_estimates_counts_toward_their_share(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(feeding.time, "monotonic", lambda: now[0])
    monkeypatch.setattr(feeding.time, "thread_time", lambda: now[0] - waited)
    feeder, waited = feeding.Feeder(Recorder()), 0.0
    for row in range(2000):
        now[0], waited = now[0] + 0.1, waited + 0.1
        for _ in feeder.feed(range(row, row + 1), range(row, row + 1)):
            now[0] += 1.0
    assert now[0] - waited == pytest.approx(0.1 * now[0], abs=3)
