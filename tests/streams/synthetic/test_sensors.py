import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

import streams
from tests.streams.synthetic.paths import assert_mean, outer, whole


def clean(**options):
    return streams.OrnsteinUhlenbeck(duration=20, **options)


def test_noise_has_its_deviation_and_is_independent_of_the_path():
    x, _ = whole(clean())
    noise = whole(streams.SensorNoise(clean(), [0.1, 2]))[0] - x
    assert_mean(outer(noise, noise), np.diag([0.01, 4]))
    assert_mean(outer(noise[1:], noise[:-1]), 0.0)
    for shifted in (noise[1:], noise[:-1]):
        assert_mean(outer(shifted, x.diff(dim=0)), 0.0)


def test_two_layers_of_noise_are_independent():
    noisy = streams.SensorNoise(streams.SensorNoise(clean(), 1), 1)
    assert_mean((whole(noisy)[0] - whole(clean())[0]) ** 2, 2.0)


def test_rounding_goes_to_the_nearest_multiple():
    chunks = [(np.array([[0.13, 0.13], [-0.4, np.nan]]), np.arange(2))]
    x, _ = whole(streams.Rounded(chunks, [0.25, 0.1]))
    np.testing.assert_allclose(x, [[0.25, 0.1], [-0.5, np.nan]])
    assert chunks[0][0][0, 0] == 0.13


def test_lost_rows_are_blanked_or_removed():
    x, t = whole(clean())
    blanked, times = whole(streams.Dropouts(clean(), 0.7))
    lost = blanked[:, 0].isnan()
    assert_mean(lost.double(), 0.7)
    assert blanked[lost].isnan().all()
    assert torch.equal(blanked[~lost], x[~lost])
    assert torch.equal(times, t)
    kept, times = whole(streams.Dropouts(clean(batch=2, chunk_size=999), 0.7, remove=True))
    assert torch.equal(kept, whole(clean(batch=2))[0][:, ~lost])
    assert torch.equal(times, t[~lost])


def test_the_empty_chunks_of_an_idle_feed_pass_through():
    idle = [(torch.empty(0, 2), torch.empty(0))]
    (chunk,) = streams.Dropouts(streams.Rounded(streams.SensorNoise(idle, 1), 1), 0.5)
    assert chunk.x.shape == (0, 2)


def test_a_wrapper_reports_the_truth_but_not_the_clean_path():
    source = streams.Rounded(streams.SensorNoise(streams.TwoScale(theta=3), 0.1), 0.1)
    assert (source.truth, source.dim) == ({"theta": 3}, 2)
    assert not hasattr(source, "coupled")


class Divided(IterableDataset):
    def __iter__(self):
        for first in range(get_worker_info().id, 4, 2):
            yield torch.zeros(1, 1), torch.tensor([first])


def test_a_source_that_divides_itself_among_workers_is_not_divided_again():
    x, t = whole(DataLoader(streams.SensorNoise(Divided(), 1), batch_size=None, num_workers=2))
    assert t.tolist() == [0, 1, 2, 3]
    assert len(x.unique()) == 4


@pytest.mark.parametrize(
    ("wrapper", "value", "message"),
    [
        (streams.SensorNoise, -1, "std"),
        (streams.SensorNoise, [1, 2, 3], "std"),
        (streams.Rounded, 0, "resolution"),
        (streams.Dropouts, 1, "below 1"),
    ],
)
def test_bad_arguments_are_named(wrapper, value, message):
    with pytest.raises(ValueError, match=message):
        wrapper(clean(), value)


def test_a_chunk_without_a_column_axis_is_refused():
    with pytest.raises(ValueError, match=r"\(n, d\)"):
        whole(streams.Rounded([(torch.zeros(3), torch.arange(3))], 1))
