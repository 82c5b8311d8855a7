"""Why a design has no result: it says that it does not apply, the world is past a limit, or something went wrong."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from ..model import BindingError, ImpossibleHistoryError, LimitError, MbufError, Model, ModelError
from ..model.errors import FaultWarning
from .aims import Design
from .results import DOES_NOT_APPLY, FAILED, PAST_A_LIMIT, DesignResult


class Obstacle(NamedTuple):
    kind: str
    reason: str

    def warn_if_failed(self, design: str) -> None:
        if self.kind == FAILED:
            warnings.warn(f"the design {design} failed: {self.reason}", FaultWarning, stacklevel=3)


class DeclinedError(MbufError):
    """The design itself says that it does not apply."""


def made_by(design: Design, world: Model) -> Any:
    """An `MbufError` that a design raises is its refusal, unless it is of a kind that our own functions raise at it."""
    try:
        return design(world)
    except (ModelError, BindingError, ImpossibleHistoryError, LimitError):
        raise
    except MbufError as error:
        raise DeclinedError(str(error)) from error


def obstacle_of(error: MbufError) -> Obstacle:
    if isinstance(error, DeclinedError):
        return Obstacle(DOES_NOT_APPLY, str(error))
    return Obstacle(PAST_A_LIMIT if isinstance(error, LimitError) else FAILED, str(error))


def result_or_obstacle(design: str, result: Callable[[], DesignResult]) -> DesignResult:
    try:
        return result()
    except MbufError as error:
        obstacle = obstacle_of(error)
        obstacle.warn_if_failed(design)
        return DesignResult(False, f"{obstacle.reason[:1].upper()}{obstacle.reason[1:]}.", obstacle=obstacle.kind)
