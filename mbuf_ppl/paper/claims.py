"""One row of `mbuf paper`."""

from collections.abc import Iterator
from dataclasses import dataclass

from ..formats.worlds.storage import bundled, load
from ..model import Model

# What a check yields: the claim, the paper's value, the measured value, and the status.
Findings = Iterator[tuple[str, str, str, str]]


@dataclass(frozen=True)
class Claim:
    """What the paper says, what we measured, and whether it holds, holds with a caveat, or does not hold."""

    section: str
    claim: str
    paper: str
    measured: str
    status: str


def status(holds: object, caveat: object = False) -> str:
    return "does not hold" if not holds else "holds with a caveat" if caveat else "holds"


def world(name: str) -> Model:
    """A bundled world, even if a file of that name lies in the working folder."""
    return load(bundled()[name])
