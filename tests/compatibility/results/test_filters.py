"""Every filter gives the answers that it gave when released."""

import pytest

from tests.compatibility import stored
from tests.compatibility.results.filters import FILE, RUNS, results

RELEASED = stored.read(FILE)


@pytest.mark.parametrize("name", RUNS | RELEASED)
def test_the_result_is_as_released(name):
    stored.assert_matches(results(name), RELEASED[name])


def test_the_runs_reach_every_status_every_kind_of_advice_and_an_alarm():
    records = [record for records in RELEASED.values() for record in records]
    assert {record["status"] for record in records} == {"warming up", "settled", "unsettled"}
    kinds = {kind for record in records for kind in record["advice"]}
    assert kinds >= {"angle", "stuck", "cycle", "trend", "shape", "modes", "noise"}
    assert any(record["alarms"] for record in records)
