"""Reasons to distrust a result, and the package's warning."""

import inspect
import itertools
import re
import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from enum import StrEnum, auto
from pathlib import Path
from typing import Any, NamedTuple, cast

import xarray as xr


class MixtureWarning(UserWarning):
    """The category of every warning that this package gives.

    Examples
    --------
    Turn the package's warnings into exceptions:

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=mx.MixtureWarning):
    ...     try:
    ...         mx.select(mx.datasets.galaxy(), k=[1, 2], random_seed=1)
    ...     except mx.MixtureWarning as warning:
    ...         print(warning)
    The best K, 2, is the largest tried. Extend k= to see whether more components do better.
    """


class Code(StrEnum):
    """Results store these names, so one that was released stays."""

    DISAGREEMENT = auto()
    UNCONFIRMED = auto()
    BELOW_FLOOR = auto()
    MISREAD = auto()
    LARGE_ERROR = auto()
    UNEVEN_WEIGHTS = auto()
    UNSTABLE_RUNS = auto()
    POOR_MIXING = auto()
    UNWEIGHED_MODES = auto()
    UNFINISHED_SEARCH = auto()
    TOO_FEW_DRAWS = auto()
    DRAWS_DISAGREE = auto()
    INFINITE = auto()
    ROUNDING = auto()
    UNNORMALISED_PRIOR = auto()
    FAILED = auto()
    OUT_OF_BUDGET = auto()


class Doubt(NamedTuple):
    code: Code
    sentence: str
    cure: str

    def __str__(self) -> str:
        return f"{self.sentence} {self.cure}"


def reason_for(doubts: Iterable[Doubt]) -> str:
    """Every doubt's sentence, and then each of their cures once."""
    doubts = list(doubts)
    return " ".join(dict.fromkeys([*(doubt.sentence for doubt in doubts), *_cures(doubts)]))


def reasons_by_k(doubts: Mapping[int, Sequence[Doubt]]) -> str:
    """The same for several K."""
    each = (
        " ".join([f"K={k}:", *dict.fromkeys(doubt.sentence for doubt in own)])
        for k, own in doubts.items()
        if own
    )
    return " ".join([*each, *_cures(itertools.chain(*doubts.values()))])


def _cures(doubts: Iterable[Doubt]) -> list[str]:
    """Of two that begin with the same advice, as in "Raise budget=, or ...", the first."""
    cures: dict[str, str] = {}
    for doubt in doubts:
        cures.setdefault(re.split(r", or |\.$", doubt.cure)[0], doubt.cure)
    return list(cures.values())


class Verdict(NamedTuple):
    """Why some draws may not represent the posterior. Both are empty if nothing says so."""

    codes: str = ""
    reason: str = ""

    @classmethod
    def of(cls, doubts: Iterable[Doubt | None]) -> "Verdict":
        found = list(dict.fromkeys(filter(None, doubts)))
        codes = dict.fromkeys(doubt.code for doubt in found)
        return cls(" ".join(codes), reason_for(found))

    @classmethod
    def recorded_in(cls, group: xr.Dataset) -> "Verdict":
        return cls(str(group.attrs.get("doubts", "")), str(group.attrs.get("reason", "")))

    @property
    def attrs(self) -> dict[str, Any]:
        return {"reliable": int(not self.codes), "doubts": self.codes, "reason": self.reason}

    def announce(self) -> None:
        if self.codes:
            warn(f"The draws may be unsound. {self.reason}")


def warn(message: str) -> None:
    """Warn at the line of the user's code that called the package."""
    package, level, frame = str(Path(__file__).parents[1]), 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, MixtureWarning, stacklevel=level)


class _OwnMessages:
    """Stands for the pattern in a warning filter, and matches in one thread only."""

    def __init__(self, pattern: str) -> None:
        self.pattern = pattern
        self.thread: int | None = threading.get_ident()

    def match(self, text: str) -> bool:
        return threading.get_ident() == self.thread and bool(re.match(self.pattern, text))


@contextmanager
def ignoring(pattern: str = "", category: type[Warning] = Warning) -> Iterator[None]:
    """Silence this thread's warnings whose text starts with the pattern.

    ``warnings.catch_warnings`` saves and restores the filters of all threads. Where two threads
    overlap in it, one's filter stays for good.
    """
    messages, filters = _OwnMessages(pattern), cast(list[Any], warnings.filters)
    entry = "ignore", messages, category, None, 0
    filters.insert(0, entry)
    try:
        yield
    finally:
        # Another thread may have copied the list meanwhile.
        messages.thread = None
        with suppress(ValueError):
            filters.remove(entry)


def infinite_by_ties(ties: str) -> Doubt:
    return Doubt(
        Code.INFINITE,
        f"{ties} make the evidence infinite, because the prior lets a scale shrink onto them.",
        "Use a prior that vanishes at zero scale, such as InverseGamma or LogNormal, or model the "
        "rounding.",
    )
