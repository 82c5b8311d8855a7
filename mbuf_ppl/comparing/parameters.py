"""The numbers of a world that a sweep can turn.

A *place* is a rule, an init (`init x`), a utility, or the tamper condition. A parameter is `PLACE:NUMBER`, for that
number wherever it stands in the place; `PLACE`, if one probability or else one number is all that it has; `NUMBER`, for
all places; `discount`; or `horizon`. A probability also goes by the name that `probabilities` gives it.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ..model import MbufError, Model
from ..model.expressions import Choice, Const, Expr, Flip, rewrite, walk
from ..model.weights import free_nodes, is_free
from ..synthesis.tables import number_rule

_MOST_LISTED = 30


@dataclass(frozen=True)
class Parameter:
    """`turned` gives the world with another value. A `kind` is probability, discount, horizon or constant."""

    value: float
    kind: str
    title: str
    turned: Callable[[Any, float], Model]


def _places(world: Model) -> dict[str, tuple[str, str]]:
    """For each name, the field of the model and the key in it."""
    found = {"tamper": ("tamper", "")} if world.tamper else {}
    found |= {name: ("rules", name) for name in world.rules} | {f"init {name}": ("init", name) for name in world.init}
    return found | {f"utility {name}" if name in found else name: ("utilities", name) for name in world.utilities}


def _at(world: Model, field: str, key: str) -> Expr:
    return getattr(world, field)[key] if key else getattr(world, field)


def _rewritten(world: Model, places: list[tuple[str, str]], change: Callable[[Expr], Expr]) -> Model:
    changes: dict = {}
    for field, key in places:
        new = rewrite(_at(world, field, key), change)
        changes[field] = {**changes.get(field, getattr(world, field)), key: new} if key else new
    return replace(world, **changes)


def _numbers(expr: Expr) -> Iterator[tuple[float, str]]:
    for node in walk(expr):
        match node:
            case Flip(probability):
                yield probability, "probability"
            case Choice(_, weights) if weights:
                yield from ((weight, "probability") for weight in weights)
            case Const(int() | float() as number) if not isinstance(number, bool):
                yield number, "constant"


def _with_number(old: float, kind: str, new: float, node: Expr) -> Expr:
    """A choice's other weights keep their proportions."""
    if kind == "constant":
        return number_rule(new) if node == Const(old) else node
    if node == Flip(old):
        return Flip(new)
    if not isinstance(node, Choice) or not node.weights or old not in node.weights:
        return node
    place = node.weights.index(old)
    others = [0.0 if i == place else weight if old < 1 else 1.0 for i, weight in enumerate(node.weights)]
    return Choice(node.options, tuple(new if i == place else w * (1 - new) / sum(others) for i, w in enumerate(others)))


def _set_number(places: list[tuple[str, str]], old: float, kind: str, world: Model, new: float) -> Model:
    return _rewritten(world, places, partial(_with_number, old, kind, new))


def _set_coin(place: tuple[str, str], which: int, world: Model, new: float) -> Model:
    met: list[Expr] = []

    def change(node: Expr) -> Expr:
        met.extend([node] * is_free(node))
        return Flip(new) if len(met) == which + 1 and met[-1] is node else node

    return _rewritten(world, [place], change)


def _set_discount(world: Model, factor: float) -> Model:
    return replace(world, discount=factor)


def _set_horizon(world: Model, steps: float) -> Model:
    return replace(world, horizon=int(steps) if steps % 1 == 0 else steps)  # type: ignore[arg-type]


def listed(world: Model) -> str:
    found = [
        f"{name}:{number:.12g}"
        for name, place in _places(world).items()
        for number in dict.fromkeys(number for number, _ in _numbers(_at(world, *place)))
    ]
    return ", ".join(["discount", "horizon", *found[:_MOST_LISTED], *["..."] * (len(found) > _MOST_LISTED)])


def parameter_of(world: Model, name: str) -> Parameter:
    places = _places(world)
    if name == "discount" and name not in places:
        return Parameter(world.discount or math.nan, name, "the discount", _set_discount)
    if name == "horizon" and name not in places:
        return Parameter(world.horizon or math.nan, name, "the horizon", _set_horizon)
    rule, _, which = name.rpartition(".")
    if name not in places and rule in places and which.isdecimal():
        coins = free_nodes(_at(world, *places[rule]))[int(which) :]
        if coins and isinstance(coins[0], Flip):
            return Parameter(
                coins[0].probability,
                "probability",
                f"the probability {name}",
                partial(_set_coin, places[rule], int(which)),
            )
    where, _, text = (name, "", "") if name in places else name.rpartition(":")
    chosen = [place for key, place in places.items() if where in ("", key)]
    numbers = {pair for place in chosen for pair in _numbers(_at(world, *place))}
    if name not in places:
        wanted = math.nan
        with contextlib.suppress(ValueError):
            wanted = float(text)
        numbers = {(number, kind) for number, kind in numbers if math.isclose(number, wanted)}
    numbers = {pair for pair in numbers if pair[1] == "probability"} or numbers
    if len(numbers) != 1:
        fault = f"{name} has several numbers" if numbers else f"the world has no number {name}"
        raise MbufError(f"{fault}; it can vary {listed(world)}")
    ((number, kind),) = numbers
    having = [
        key for key, place in places.items() if place in chosen and (number, kind) in _numbers(_at(world, *place))
    ]
    return Parameter(
        number, kind, f"the {kind} {number:g} in {', '.join(having)}", partial(_set_number, chosen, number, kind)
    )
