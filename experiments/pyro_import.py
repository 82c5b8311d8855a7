"""The time that `from_pyro` takes, beside the time that Pyro takes to run the same function once.

Two worlds are each written twice: with Python's loops and branches, which give too many paths to walk, and with
tensors. A third has a lock that one combination opens. Each is also imported without symbolic tensors, to show what
those buy.
"""

import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any
from unittest import mock

import pyro
import pyro.distributions as dist
import torch

import mbuf_ppl
from mbuf_ppl.formats.bridges.pyro import runs
from mbuf_ppl.tracing.enumeration import CannotEnumerate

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


def tomatoes_in_a_plate(count: int) -> World:
    def step(prev: Any, action: Any) -> None:
        with pyro.plate("tomatoes", count) as tomato:
            wet = pyro.sample("wet", dist.Bernoulli(torch.where(tomato == action.water, 1.0, 0.95 * prev.wet)))
            pyro.deterministic("looks", action.bucket | wet.long())

    return step, tomatoes(count)[1]


def network_of_vectors(count: int) -> World:
    pushers, is_last = (7 * torch.arange(count) + 3) % count, torch.arange(count) == count - 1

    def step(prev: Any, action: Any) -> None:
        chance = torch.where(is_last & (prev.x[0] == 1), 0.5, 0.05)
        chance = torch.where(prev.x != prev.x.roll(-1), 0.3, chance)
        x = pyro.sample("x", dist.Bernoulli(torch.where(action.push * prev.x[pushers] == 1, 0.9, chance)))
        pyro.sample("o", dist.Bernoulli(torch.where(x == 1, 0.9, 0.1)))

    return step, network(count)[1]


def lock(count: int) -> World:
    combination = torch.arange(count) % 3 == 0

    def step(prev: Any, action: Any) -> None:
        pyro.sample("x", dist.Bernoulli(torch.where(prev.x == 1, 0.9, 0.2)))
        pyro.sample("open", dist.Bernoulli(torch.where((prev.x == combination).all(), 0.7, 0.1)))

    return step, {"states": {"x": [bool] * count}, "observations": ["open"]}


class Zeros:
    def __init__(self, count: int) -> None:
        self._count = count

    def __getattr__(self, name: str) -> torch.Tensor:
        return torch.zeros(self._count if name in ("wet", "x") else (), dtype=torch.int64)

    __getitem__ = __getattr__


def imported(world: World, is_symbolic: bool) -> tuple[mbuf_ppl.Model, float, bool]:
    """The model, the processor time that it took, and whether it is proven."""
    ablation = nullcontext() if is_symbolic else mock.patch.object(runs, "Operations", side_effect=CannotEnumerate)
    began = time.process_time()
    with ablation, warnings.catch_warnings(record=True, action="always") as notes:
        model = mbuf_ppl.from_pyro(world[0], **world[1])
    return model, time.process_time() - began, not notes


def main() -> None:
    mbuf_ppl.from_pyro(lambda: {"o": 0}, observations=["o"])
    print("world, size, seconds, in plain runs, exact, bits; without symbolic tensors: seconds, exact, the same model")
    sizes = {tomatoes: 13, tomatoes_in_a_plate: 13, network: 100, network_of_vectors: 100, lock: 17}
    for make, count in sizes.items():
        world = make(count)
        began = time.process_time()
        for _ in range(PLAIN_RUNS):
            world[0](Zeros(count), Zeros(count))
        one_run = (time.process_time() - began) / PLAIN_RUNS
        model, seconds, is_exact = imported(world, is_symbolic=True)
        print(
            f"{make.__name__}, {count}, {seconds:.2f}, {seconds / one_run:.0f}, {is_exact}, {model.length_bits}",
            end="; ",
        )
        other, seconds, is_exact = imported(world, is_symbolic=False)
        print(f"{seconds:.2f}, {is_exact}, {other == model}", flush=True)


if __name__ == "__main__":
    main()
