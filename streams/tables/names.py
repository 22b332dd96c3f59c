"""Which columns a name that the user gives may mean."""

import re
import unicodedata
from collections.abc import Sequence


def _loose(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def without_unit(name: str) -> str:
    return re.sub(r"[(\[].*[)\]]\s*$", "", name)


def called(text: str, names: Sequence[str]) -> list[int]:
    """The columns of exactly that name, or else in another case, or else with a unit after it."""
    key = _loose(text)
    return (
        [j for j, name in enumerate(names) if name == text]
        or [j for j, name in enumerate(names) if _loose(name) == key]
        or [j for j, name in enumerate(names) if _loose(without_unit(name)) == key]
    )


def starting(text: str, names: Sequence[str]) -> list[int]:
    """The columns whose names start with these words, or else with these letters if they are three or more."""
    key = _loose(text)
    rests = {j: name[len(key) :] for j, name in enumerate(map(_loose, names)) if key and name.startswith(key)}
    return [j for j, rest in rests.items() if not rest[:1].isalnum()] or list(rests) * (len(key) > 2)


def parts_of(text: str, names: Sequence[str]) -> list[int]:
    """The columns ``x_0``, ``x_1`` and so on, for ``x``."""
    return [j for j, name in enumerate(names) if re.fullmatch(re.escape(text) + r"_\d+", name)]
