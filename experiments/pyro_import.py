"""The time that `from_pyro` takes, beside the time that Pyro takes to run the same function once.

Each world is imported twice: as written, and as a function whose source cannot be read, as at a prompt.
"""

import time
import warnings
from collections.abc import Callable
from types import FunctionType
from typing import Any

import pyro
import pyro.distributions as dist
import torch

import mbuf_ppl

PLAIN_RUNS = 20
World = tuple[Callable[..., Any], dict[str, Any]]


def tomatoes(count: int) -> World:
    def step(prev: Any, action: Any) -> None:
        for i in range(count):
            wet = pyro.sample(f"wet{i}", dist.Bernoulli(1.0 if action.water == i else 0.95 if prev[f"wet{i}"] else 0.0))
            pyro.deterministic(f"looks{i}", action.bucket | wet.long())

    names = {
        role: [f"{stem}{i}" for i in range(count)] for role, stem in (("states", "wet"), ("observations", "looks"))
    }
    return step, {"actions": {"water": count, "bucket": bool}, **names}


def network(count: int) -> World:
    def step(prev: Any, action: Any) -> None:
        early = bool(prev["x0"])
        for i in range(count):
            if action.push and prev[f"x{(7 * i + 3) % count}"]:
                chance = 0.9
            elif prev[f"x{i}"] != prev[f"x{(i + 1) % count}"]:
                chance = 0.3
            else:
                chance = 0.5 if early and i == count - 1 else 0.05
            x = pyro.sample(f"x{i}", dist.Bernoulli(chance))
            pyro.sample(f"o{i}", dist.Bernoulli(0.9 if x else 0.1))

    names = {role: [f"{stem}{i}" for i in range(count)] for role, stem in (("states", "x"), ("observations", "o"))}
    return step, {"actions": ["push"], **names}


def without_source(step: Any) -> Callable[..., Any]:
    return FunctionType(step.__code__.replace(co_filename="<prompt>"), step.__globals__, closure=step.__closure__)


class Zeros:
    def __getattr__(self, name: str) -> torch.Tensor:
        return torch.tensor(0)

    __getitem__ = __getattr__


def main() -> None:
    mbuf_ppl.from_pyro(lambda: {"o": 0}, observations=["o"])
    print("world, source, seconds, in plain runs, exact, bits")
    for name, (step, declared) in {"13 tomatoes": tomatoes(13), "100 states and 100 sensors": network(100)}.items():
        began = time.perf_counter()
        for _ in range(PLAIN_RUNS):
            step(Zeros(), Zeros())
        one_run = (time.perf_counter() - began) / PLAIN_RUNS
        for has_source, function in ((True, step), (False, without_source(step))):
            began = time.perf_counter()
            with warnings.catch_warnings(record=True, action="always") as notes:
                model = mbuf_ppl.from_pyro(function, **declared)
            seconds = time.perf_counter() - began
            print(f"{name}, {has_source}, {seconds:.2f}, {seconds / one_run:.0f}, {not notes}, {model.length_bits}")


if __name__ == "__main__":
    main()
