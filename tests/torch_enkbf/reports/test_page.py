"""The report, as the commands write it and as a browser shows it."""

import base64
import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import torch_enkbf as enkbf
from tests.torch_enkbf.cli.harness import write_csv
from tests.torch_enkbf.support import DT, path
from torch_enkbf.cli import main

NAME = "<img src=x>$\\a$温度"
# The page runs no script, so one that frames it takes the measurements. A frame can also be as narrow as a phone.
FRAMING = """<!doctype html><body><pre id="found"></pre>{frames}<script>
onload = () => found.textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(frame => {{
  const page = frame.contentDocument;
  return {{
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    title: page.querySelector("h1").textContent,
    verdict: page.querySelector(".cards").getBoundingClientRect().bottom,
    shrunk: [...page.images].map(image => image.naturalWidth && image.width / image.naturalWidth),
    fetched: frame.contentWindow.performance.getEntriesByType("resource").length,
  }};
}}));
</script>"""


def words(page):
    return html.unescape(
        re.sub(r"<style>.*</style>|<[^>]*>", " ", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    )


def record(file, seed=0, header="t (s),x"):
    return str(write_csv(file, path(1, 1500, seed), DT * np.arange(1500), header))


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    file = record(folder / "a&b.csv", header=f"t (s),{NAME}")
    assert main(["run", file, "--no-tensorboard", "--report", str(folder / "a.html")]) == 0
    return folder / "a.html"


def test_the_verdict_and_the_answer_come_first_and_names_stay_text(page):
    rate = enkbf.EnKBF(enkbf.models.OrnsteinUhlenbeck(), dt=DT)(path(1, 1500))["rate"]
    order = [
        "Settled",
        f"{rate.mean:.4g}",
        "The data",
        "against the delay",
        "The drift",
        "What was read",
        "1,500 used",
    ]
    places = [words(page).index(part) for part in order]
    assert places == sorted(places)
    source = page.read_text(encoding="utf-8")
    assert NAME not in source and all(
        link.startswith("data:") for link in re.findall(r'(?:src|srcset|href)="(.*?)"', source)
    )
    picture = base64.b64decode(re.search(r'base64,(.*?)"', source)[1]).decode()
    assert f">{html.escape(NAME)}</text>" in picture


@pytest.mark.long
def test_a_browser_shows_it_wide_and_narrow(page, tmp_path):
    chromium = shutil.which("chromium") or pytest.skip("chromium is not installed")
    content = html.escape(page.read_text(encoding="utf-8"))
    frames = "".join(
        f'<iframe width="{width}" height="700" srcdoc="{content}"></iframe>' for width in (1200, 360)
    )
    (tmp_path / "frames.html").write_text(FRAMING.format(frames=frames), encoding="utf-8-sig")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update" + " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        chromium,
        *flags.split(),
        f"--user-data-dir={tmp_path}",
        "--dump-dom",
        (tmp_path / "frames.html").as_uri(),
    ]
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    wide, narrow = json.loads(html.unescape(re.search(r'"found">(.*?)</pre>', shown)[1]))
    for view in (wide, narrow):
        assert (view["overflow"], view["fetched"], view["title"]) == (0, 0, f"{NAME} in a&b.csv")
        assert view["verdict"] < 700 and len(view["shrunk"]) == 4 and min(view["shrunk"]) > 0.65


def test_fit_shows_its_steps_and_its_command(tmp_path):
    t = DT * np.arange(1500)
    file = write_csv(tmp_path / "a.csv", path(1, 1500) + 3 * np.sin(2 * np.pi * t)[:, None], t)
    assert main(["fit", str(file), "--report", str(tmp_path / "a.html")]) == 0
    assert re.search(
        r"What was found.*cycle.*torch-enkbf run \S+ .*--cycle .*The data",
        words(tmp_path / "a.html"),
        re.DOTALL,
    )


def test_a_fleets_page_has_the_pooled_answer_every_row_and_the_failures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("<b>.csv").write_text("nothing\n")
    files = [record("a.csv", 1), record("b.csv", 2), "<b>.csv"]
    assert main(["fleet", *files, "--pool", "--workers", "1", "--report", "fleet.html"]) == 0
    shown = words(Path("fleet.html"))
    assert all(
        part in shown
        for part in ("1 failed", "half-life", "a.csv", "b.csv", "<b>.csv: found no rows", "3,000")
    )


@pytest.mark.parametrize("x", [[], [1.0] * 30, [1.0, 2.0, 1.5]], ids=["nothing", "constant", "three"])
def test_next_to_no_data_still_give_a_page(x, tmp_path):
    estimate = enkbf.EnKBF(enkbf.models.OrnsteinUhlenbeck(), dt=1.0)(np.array(x))
    assert "Warming up" in words(estimate.report(tmp_path / "new" / "a.html"))


@pytest.mark.parametrize("command", ["run", "fit", "fleet"])
@pytest.mark.parametrize(
    ("target", "cure"), [("a.csv", "ends in .html"), ("no/a.html", "there is no folder")]
)
def test_a_wrong_place_is_refused_before_the_work(command, target, cure, tmp_path, capsys):
    assert main([command, str(tmp_path / "absent.csv"), "--report", str(tmp_path / target)]) == 2
    assert cure in capsys.readouterr().err
