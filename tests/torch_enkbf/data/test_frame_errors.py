import numpy as np
import pandas as pd
import pytest

from torch_enkbf.data import frames

DAYS = pd.date_range("2024-01-01", periods=60)
X, ERRORS = np.sin(np.arange(60) ** 2), 0.1 + np.arange(60) % 7 / 100
FRAME = pd.DataFrame({"flux": X, "err": ERRORS}, DAYS)


@pytest.mark.parametrize("order", [1, -1])
def test_errors_are_names_or_values_and_keep_their_rows(order):
    frame = FRAME[::order]
    for data, errors in [
        (frame, "err"),
        (frame, True),
        (frame, FRAME["err"].sample(frac=1, random_state=0)),
        (frame["flux"], ERRORS[::order]),
    ]:
        table = frames.read(data, errors=errors)
        np.testing.assert_array_equal(np.hstack([table.x, table.errors]), FRAME)
        assert (table.labels.columns, table.warnings) == (("flux",), ())


def test_one_number_serves_every_value_and_bad_errors_are_refused():
    assert frames.read(np.ones((3, 2)), dt=1, errors=0.5).errors.tolist() == [[0.5, 0.5]] * 3
    assert frames.read(X, dt=1, errors=True).errors is None
    for errors, message in [(-ERRORS, "row 0 has -0.1"), (ERRORS[1:], "one for each value")]:
        with pytest.raises(ValueError, match=message):
            frames.read(X, dt=1, errors=errors)


def test_an_error_bar_is_a_state_only_if_the_model_needs_it():
    table = frames.read(FRAME)
    assert (table.x.shape, table.errors) == ((60, 1), None)
    assert "name it in errors=" in table.warnings[0]
    table = frames.read(FRAME, errors=True, dim=2)
    assert (table.x.shape, table.errors) == ((60, 2), None)


def test_inputs_count_on_dates_that_the_state_lacks():
    rain, head = FRAME["err"].rename("rain"), FRAME["flux"][::14]
    table = frames.read(head, u=rain, errors=np.arange(5.0))
    np.testing.assert_array_equal(np.c_[table.t, table.u], np.c_[np.arange(57), rain[:57]])
    np.testing.assert_array_equal(np.c_[table.x, table.errors][::14], np.c_[head, np.arange(5)])
    assert np.isfinite(table.x).sum() == 5


def test_partly_filled_rows_stay_whole():
    k = np.arange(6000.0)
    frame = pd.DataFrame(
        {
            "t": k,
            "rare": np.where(k % 300 == 299, k, np.nan),
            "late": [None] * 5900 + [1.5] * 100,
            "u": np.where(k % 2, k % 5, np.nan),
        }
    ).astype({"late": object})
    table = frames.read(frame, u="u", columns=["rare", "late"])
    np.testing.assert_array_equal(np.c_[table.t, table.x, table.u], frame.astype(float))
