"""Running a Python function down every one of its paths."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

from ..model import ModelError, limits

Result = TypeVar("Result")
Decide = Callable[[int], int]
RUNS = 2**18


def every_path(function: Callable[[Decide], Result], what: str) -> Iterator[Result]:
    """Call `function(decide)` once for each way of answering its calls `decide(n)` with a number below n."""
    answers: list[int] = []
    counts: list[int] = []
    depth = 0

    def decide(count: int) -> int:
        nonlocal depth
        if depth == len(answers):
            limits.require(depth, limits.VARIABLES, f"random choices in one run of {what}")
            answers.append(0)
            counts.append(count)
        elif counts[depth] != count:
            raise ModelError(
                f"{what} behaved differently on the same inputs; it must use no randomness but pyro.sample"
            )
        depth += 1
        return answers[depth - 1]

    for run in range(1, RUNS + 2):
        depth = 0
        yield function(decide)
        # A tree that is as bushy everywhere as on its first path is refused before it is walked.
        leaves = 1
        for count in counts if run == 1 else ():
            leaves *= count
        limits.require(max(run, leaves), RUNS, f"paths through {what}", "write the world as .dbn text or with pgmpy")
        while answers and answers[-1] + 1 == counts[-1]:
            answers.pop()
            counts.pop()
        if not answers:
            return
        answers[-1] += 1


class Values(Mapping[str, Any]):
    """Variables that a user's function reads as `values.s` or `values["s"]`; each is chosen when first read."""

    def __init__(self, names: tuple[str, ...], read: Callable[[str], Any]) -> None:
        self.__dict__.update(_names=names, _read=read)

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise UnknownVariableError(f"unknown name {name}; here you can read {', '.join(self._names)}")
        return self._read(name)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class UnknownVariableError(ModelError, KeyError):
    __str__ = ModelError.__str__
