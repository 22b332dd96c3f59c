"""The public interface is a promise, so it changes only on purpose, and only by growing."""

import ast
import hashlib
from pathlib import Path

import pytest

from tests.compatibility import stored
from tests.compatibility.results import filters
from tests.public_names import pinned_names, public_names

HERE = Path(__file__).parent

# How many lines of public_names.txt each release promised, and their SHA-256. Add a row at a release; never edit one.
RELEASED = {"0.2.0": (1683, "257a33f2dd7f11e0ec4814046b10462794c82c016804d9dbd23d08a16ea5be33")}


@pytest.mark.parametrize("release", RELEASED)
def test_no_released_line_has_left_the_file(release):
    count, digest = RELEASED[release]
    found = hashlib.sha256("\n".join(pinned_names()[:count]).encode()).hexdigest()
    assert found == digest, "restore public_names.txt from git, then run python -m tests.public_names"


@pytest.mark.parametrize("value", ["auto", "always", "never"])
def test_each_released_value_of_the_compile_variable_is_accepted(value, monkeypatch):
    monkeypatch.setenv("TORCH_ENKBF_COMPILE", value)
    stored.assert_matches(filters.results("clean"), stored.read(filters.FILE)["clean"])


def test_the_public_names_are_as_pinned():
    pinned, present = set(pinned_names()), set(public_names())
    assert pinned - present == set(), "these are promised to users"
    assert present - pinned == set(), "pin these, or make them private"


@pytest.mark.parametrize(("package", "other"), [("streams", "torch_enkbf"), ("torch_enkbf", "streams")])
def test_only_the_command_line_and_the_boundary_join_the_packages(package, other):
    for path in (HERE.parent / package).rglob("*.py"):
        # The boundary reads data frames by the rules for files.
        if path.relative_to(HERE.parent).parts[:2] not in (("torch_enkbf", "cli"), ("torch_enkbf", "data")):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
                names += [node.module or ""] if isinstance(node, ast.ImportFrom) else []
                # The one sanitiser of text serves both packages. It imports nothing, and knows no source.
                names = [name for name in names if name != "streams.printable"]
                assert other not in [name.split(".")[0] for name in names], path
