import json
import re
import sys
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import pytest

import torch_enkbf as enkbf
from tests.torch_enkbf.cli.harness import started, wait_for


@pytest.mark.long
def test_a_real_server_starts_and_serves_a_resumed_band(tmp_path, estimates):
    for part in (estimates[:15], estimates[9:]):
        with enkbf.Monitor(tmp_path / "runs" / "auto", truth=[1.0], pictures=False) as monitor:
            for estimate in part:
                monitor.log(estimate)
    command = [sys.executable, "-m", "tensorboard.main", "--logdir", tmp_path / "runs"]
    # The Python loader, since the Rust one is a child process that may outlive a killed server.
    command += ["--host", "127.0.0.1", "--port", "0", "--load_fast", "false"]
    log = tmp_path / "server.log"
    with log.open("w") as file, started(command, stdout=file, stderr=file) as server:

        def address():
            assert server.poll() is None, log.read_text()
            return re.search(r"http://127\.0\.0\.1:\d+/", log.read_text())

        root = wait_for(address)[0]

        def get(route, **query):
            with build_opener(ProxyHandler({})).open(
                f"{root}data/plugin/{route}?{urlencode(query)}"
            ) as reply:
                return json.load(reply)

        wait_for(lambda: "estimate/theta/mean" in get("scalars/tags").get("auto", {}))
        wait_for(lambda: get("scalars/scalars", run="auto", tag="estimate/theta/mean")[-1][1] == 100_000)
        (chart,) = get("custom_scalars/layout")["category"][0]["chart"]
        (band,) = chart["margin"]["series"]
        known = [estimate for estimate in estimates if estimate.std.isfinite().all()]
        for tag, values in {
            band["value"]: [e.mean.item() for e in known],
            band["lower"]: [e.interval()[0].item() for e in known],
            band["upper"]: [e.interval()[1].item() for e in known],
            "truth/theta/value": [1.0] * len(known),
        }.items():
            (points,) = get("custom_scalars/scalars", run="auto", tag=tag)["tag_to_events"].values()
            assert [point[1] for point in points] == [estimate.samples for estimate in known]
            assert [point[2] for point in points] == pytest.approx(values, rel=1e-6)
