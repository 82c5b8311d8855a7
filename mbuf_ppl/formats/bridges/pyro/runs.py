"""The ways of running a Pyro function: on all paths at once, on each in turn, or at one setting."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ....tracing.branching import AllPaths, Undecided
from ....tracing.diagrams import Diagram, Unknown, Unknowns, leaf_at
from ....tracing.enumeration import every_path
from ....tracing.interpreter import Interpreter
from ....tracing.operations import Operations
from ....tracing.paths import EnumeratedPath, Path, Setting, SinglePath, Untraceable
from ....tracing.shadows import Shadows
from .declarations import Cast
from .sites import Fault, Noise, Recorder, Trace, undrawn

# Two runs in float32 that add in different orders differ by about this much.
_ROUNDING = 1e-5


class PossiblePath(SinglePath):
    """The run at a setting, in which each draw of probability zero is changed to a possible one."""

    def allow(self, unknown: Unknown, condition: Diagram) -> None:
        for _ in range(unknown.size):
            if not leaf_at(condition, self.setting):
                self.setting[unknown] = (self.setting[unknown] + 1) % unknown.size


@dataclass
class Subject:
    """A user's step function or, if `is_init`, the function that sets the first states."""

    function: Callable[..., Any]
    cast: Cast
    arguments: int
    is_init: bool
    unknowns: Unknowns = field(default_factory=Unknowns)

    def _recorder(self, shadows: Shadows, trace: Trace, definite: bool) -> tuple[Recorder, list[Any]]:
        settable = self.cast.hidden if self.is_init else self.cast.generated
        recorder = Recorder(settable, self.unknowns, shadows, trace, definite)
        views = [recorder.view(self.cast.remembered, 1), recorder.view(self.cast.chosen, 0)]
        return recorder, views[: self.arguments]

    def interpreted(self) -> Trace:
        path, trace = AllPaths(), Trace()
        shadows = Shadows(path)
        recorder, views = self._recorder(shadows, trace, definite=False)
        interpreter = Interpreter(path, shadows)
        try:
            with path.leaving_no_trace(), Operations(shadows), recorder:
                interpreter.lifting.each(interpreter.call(self.function, views, {}), recorder.finish)
        except Undecided:
            raise Untraceable("it needs one definite value where there are several") from None
        return trace

    def enumerated(self, most: int, definite: bool) -> Trace:
        """Unless the values are `definite` from the start, paths part only where Python asks for one."""
        trace = Trace()
        for _ in every_path(lambda decide: self.run(EnumeratedPath(decide), definite, trace), "the function", most):
            pass
        return trace

    def run(self, path: Path, definite: bool = True, trace: Trace | None = None) -> Trace:
        trace = trace or Trace()
        shadows = Shadows(path)
        recorder, views = self._recorder(shadows, trace, definite)
        with contextlib.nullcontext() if definite else Operations(shadows), recorder:
            returned = self.function(*views)
            recorder.finish(returned)
        trace.returned = returned
        return trace

    def difference(self, trace: Trace, setting: Setting) -> str | None:
        """Where a plain run of the function at `setting` departs from `trace`."""
        run = self.run(PossiblePath(setting))
        for unknown, chances in trace.chances.items():
            if unknown not in run.chances:
                # It was skipped, or it stands for a computed value.
                row = leaf_at(chances, setting)
                setting[unknown] = row.index(max(row))
        for unknown in trace.chances | run.chances:
            assert isinstance(unknown.key, Noise)
            expected = leaf_at(trace.chances.get(unknown, undrawn(unknown)), setting)
            if unknown.key.element >= 0 and not _close(expected, run.chances.get(unknown, undrawn(unknown))):
                return f"the site {unknown.key.site!r}"
        for name in trace.values | run.values:
            if leaf_at(trace.values.get(name, Fault()), setting) != run.values.get(name, Fault()):
                return name
        return None


def _close(one: tuple[float, ...], other: tuple[float, ...]) -> bool:
    return all(math.isclose(p, q, rel_tol=_ROUNDING, abs_tol=_ROUNDING / 100) for p, q in zip(one, other, strict=True))
