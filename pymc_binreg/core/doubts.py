"""`Doubt`: a reason not to trust a result. A check returns one or None, and the caller warns."""

from collections.abc import Iterable, Sequence
from enum import Enum, auto
from typing import NamedTuple

from pymc_binreg.core.errors import warn


class About(Enum):
    """What is in doubt, which decides whether another route might do better."""

    APPROXIMATION = auto()
    DRAWS = auto()
    MODES = auto()
    TAIL = auto()
    EVIDENCE = auto()


class Doubt(NamedTuple):
    """The `finding` gives the figure in doubt. Without a `remedy`, the caller's is added.

    If the finding is of one coordinate of the draws, `{}` in it stands for that one's name.
    """

    about: About
    finding: str
    remedy: str = ""
    coordinate: int | None = None


def several_modes(coordinate: int) -> Doubt:
    return Doubt(
        About.MODES,
        "The posterior has several modes, which differ in {}. The draws do not give them their "
        "right shares, and the evidence is wrong too.",
        "Give it a prior that picks one, such as a positive prior where only the sign differs.",
        coordinate,
    )


def warn_of(doubts: Iterable[Doubt | None], labels: Sequence[str], remedy: str = "") -> None:
    for doubt in filter(None, doubts):
        name = "" if doubt.coordinate is None else labels[doubt.coordinate]
        finding = doubt.finding.replace("{}", name) if name else doubt.finding
        warn(f"{finding} {doubt.remedy or remedy}")
