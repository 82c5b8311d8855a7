"""The errors that a user's input can cause, and the warning of a fault that a long job goes on past."""


class MbufError(ValueError):
    """A mistake in the input. The message names the cause and the place."""


class ModelError(MbufError):
    """A world that is not well formed.

    `culprits` holds the offending objects, innermost first, so that a parser can point at their text.
    """

    def __init__(self, message: str, *culprits: object) -> None:
        super().__init__(message)
        self.culprits = culprits


class CyclicRulesError(ModelError):
    """Some variables read each other within one step."""


class LimitError(MbufError):
    """A request past one of the limits in `limits.py`."""


class BindingError(MbufError):
    """A specification that matches no state variable, or several."""

    def __init__(self, message: str, candidates: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.candidates = candidates


class ImpossibleHistoryError(MbufError):
    """A query on a history of probability zero. `step` is the first impossible step, counted from 1."""

    def __init__(self, step: int) -> None:
        super().__init__(f"the history is impossible under this model: step {step} has probability zero")
        self.step = step


class FaultWarning(RuntimeWarning):
    """A part of a search or of a comparison failed. It is no `UserWarning`, so that ignoring notes does not hide it."""
