"""Running a Pyro function: down every path in turn, or at one assignment. It is always Python that runs it."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from pyro.poutine.messenger import Messenger

from ....model import ModelError, limits
from ....tracing.diagrams import Diagram, Symbol, Symbols, leaf_at
from ....tracing.enumeration import every_path
from ....tracing.paths import Assignment, EnumeratedPath, Path, SinglePath
from ....tracing.tensors.operations import Operations
from ....tracing.tensors.shadow_memory import ShadowMemory, unobserved
from ....tracing.user_code import is_library
from .declarations import Schema
from .draws import Widths
from .inputs import Inputs
from .memory import Memory
from .randomness import Taint, torch_state
from .sites import Recorder
from .traces import Noise, Run, Trace, are_alike


class Allowance(NamedTuple):
    paths: int
    work: int


class TorchDrew(BaseException):
    """Torch's own generator moved in a run that was not watched for it. The work must start again."""


class PossiblePath(SinglePath):
    """The run at an assignment, in which each draw of probability zero is changed to a possible one."""

    def allow(self, symbol: Symbol, condition: Diagram) -> None:
        for _ in range(symbol.size):
            if not leaf_at(condition, self.assignment):
                self.assignment[symbol] = (self.assignment[symbol] + 1) % symbol.size


class Subject:
    """A user's step function or, if `is_init`, the function that sets the first states.

    `work` counts the sites and draws of all runs. `disturbed_at` is where the function first changed its memory.
    """

    def __init__(self, function: Callable[..., Any], schema: Schema, arguments: int, is_init: bool) -> None:
        self.function, self.is_init = function, is_init
        self.memory = Memory(function)
        self.disturbed_at: dict[Symbol, int] | None = None
        self.is_watched = False
        self.work = 0
        self.widths = Widths()
        self._arguments, self._parameters = arguments, _FixedParameters()
        self.redeclare(schema)

    def redeclare(self, schema: Schema) -> None:
        self.schema, self.symbols = schema, Symbols()
        inputs = [Inputs(schema.remembered, 1, self.symbols), Inputs(schema.chosen, 0, self.symbols)]
        self._inputs = inputs[: self._arguments]

    def walked(self, most: Allowance, is_concrete: bool) -> list[Run]:
        """Unless the run `is_concrete`, paths part only where Python asks for a number."""
        runs, start = [], self.work
        for run in every_path(lambda choose: self.run(EnumeratedPath(choose), is_concrete), most.paths):
            limits.require(self.work - start, most.work, "sites on all paths")
            runs.append(run)
        return runs

    def run(self, path: Path, is_concrete: bool = True) -> Run:
        taint = Taint() if self.is_watched else None
        shadow = ShadowMemory(path, taint.note_use if taint else None)
        settable = self.schema.hidden if self.is_init else self.schema.generated
        recorder = Recorder(settable, self.symbols, self.widths, shadow, is_concrete)
        views = [inputs.view(shadow, recorder.index) for inputs in self._inputs]
        tracing = contextlib.nullcontext() if is_concrete else Operations(shadow)
        watching = taint.watching() if taint else contextlib.nullcontext()
        generator = torch_state()
        try:
            with tracing, recorder, self._parameters, watching:
                run = recorder.finish(self.function(*views))
        finally:
            self.work += max(len(recorder.run.sites), len(recorder.run.chances), 1)
            if not taint and torch_state() != generator:
                self.is_watched = True
                raise TorchDrew
        if path.failure:
            raise path.failure
        if self.disturbed_at is None and self.memory.is_disturbed():
            self.disturbed_at = path.witness()
        return run

    def departs(self, trace: Trace, assignment: Assignment) -> bool:
        """Whether a concrete run of the function at `assignment` departs from `trace`."""
        run = self.run(PossiblePath(assignment))
        for symbol, chances in trace.chances.items():
            if symbol not in run.chances:
                # It was skipped, or it stands for a computed value.
                row = leaf_at(chances, assignment)
                assignment[symbol] = row.index(max(row))
        for key, _ in trace.parts() + run.parts():
            is_computed = isinstance(key, Symbol) and isinstance(key.key, Noise) and key.key.element < 0
            if not is_computed and not are_alike(leaf_at(trace.part(key), assignment), run.part(key)):
                return True
        return False


class _FixedParameters(Messenger):
    """Pyro's store of parameters outlives a call too."""

    def __init__(self) -> None:
        super().__init__()
        self._first: dict[str, torch.Tensor] = {}

    @unobserved
    def _pyro_post_param(self, msg: Any) -> None:
        if not self._first.setdefault(msg["name"], msg["value"].clone()).allclose(msg["value"], equal_nan=True):
            raise ModelError(f"the function remembers its calls in the parameter {msg['name']!r}; make that a state")


def place_in_code() -> tuple:
    """Where the user's code is now, with the calls that led there."""
    frame: Any = sys._getframe()
    calls = []
    while frame.f_code is not Subject.run.__code__:
        if not is_library(frame.f_globals.get("__name__", "")):
            calls.append((frame.f_code, frame.f_lasti))
        frame = frame.f_back
    return tuple(calls)
