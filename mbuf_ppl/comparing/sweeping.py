"""Where does the verdict turn? The gain from tampering, as one number of a world varies."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import joblib
import numpy as np

from ..model import MbufError, Model, limits
from ..model.markup import table
from ..planning.auditing.auditor import check_limits
from ..planning.discounts import Discount, chosen_discount
from ..planning.roles import cast
from ..utility.binding import Specs
from .aims import Design, aim_of, planning_world
from .designs import Designs, chosen_designs
from .designs.quantilising import Base, base_policy
from .judging import Judge
from .obstacles import DOES_NOT_APPLY, PAST_A_LIMIT, Obstacle, made_by, obstacle_of
from .parameters import Parameter, parameter_of

POINTS = 11
_MOST_POINTS = 1000
# The gap around a turn is halved this many times.
_HALVINGS = 6
_USUAL_DESIGNS = ("observed", "model_based")


@dataclass(frozen=True)
class Point:
    value: float
    incentive: str
    verdict: str
    gain: tuple[float, float]


@dataclass(frozen=True, repr=False)
class Sweep:
    """For each design, its `points` in order of value, each with a `value`, an `incentive`, a `verdict` and bounds on
    the `gain` as in a `DesignResult`. `turns` are the pairs of values between which its incentive changes.

    `title` says what is varied, `own` is its value in the world as written, and `skipped` says why each
    design without points has none. `obstacles` has the kind of each such reason, as in a `DesignResult`.
    """

    vary: str
    title: str
    own: float | None
    points: Mapping[str, tuple[Point, ...]]
    skipped: Mapping[str, str]
    obstacles: Mapping[str, str] = field(default_factory=dict)

    @property
    def turns(self) -> dict[str, list[tuple[float, float]]]:
        return {name: _turns(points) for name, points in self.points.items()}

    @property
    def table(self) -> tuple[list[str], list[list[str]]]:
        """A header and its rows."""
        rows = [
            [name, f"{point.value:.6g}", point.incentive, point.verdict, *(f"{end + 0.0:.4g}" for end in point.gain)]
            for name, points in self.points.items()
            for point in points
        ]
        return ["design", self.vary, "incentive", "verdict", "gain at least", "at most"], rows

    def _sentences(self) -> Iterator[str]:
        for name, points in self.points.items():
            known = {point.value: point.incentive for point in points if point.incentive != "unknown"}
            for low, high in _turns(points):
                change = f"from {known[low]} to {known[high]}"
                yield f"{name}: the incentive turns {change} between {low:.6g} and {high:.6g}."
            if len(answers := set(known.values())) < 2:
                unknown = f" but {len(points) - len(known)}, where it is unknown" * (0 < len(known) < len(points))
                yield f"{name}: the incentive is {answers.pop() if answers else 'unknown'} at every point{unknown}."
        for name, reason in self.skipped.items():
            kind = self.obstacles.get(name, DOES_NOT_APPLY)
            yield f"{name} {'is ' * (kind == PAST_A_LIMIT)}{kind}: {reason}."

    def __str__(self) -> str:
        return "\n".join(self._sentences())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return table(*self.table)


def _turns(points: Sequence[Point]) -> list[tuple[float, float]]:
    known = [point for point in points if point.incentive != "unknown"]
    return [(left.value, right.value) for left, right in pairwise(known) if left.incentive != right.incentive]


def spread(
    parameter: Parameter, count: int = POINTS, first: float | None = None, last: float | None = None
) -> list[float]:
    """Evenly spaced values. The ends that are not given suit the parameter."""
    if not 2 <= count <= _MOST_POINTS:
        raise MbufError(f"a sweep has from 2 to {_MOST_POINTS:,} points")
    usual = {"probability": (0.0, 1.0), "discount": (0.49, 0.99), "horizon": (1, count)}
    low, high = usual.get(parameter.kind) or sorted([0, 2 * parameter.value or 1])
    values = np.linspace(low if first is None else first, high if last is None else last, count)
    return [float(f"{value:.12g}") for value in (values.round() if parameter.kind == "horizon" else values)]


def _made_by(function: Callable[[float], Model], value: float) -> Model:
    if not isinstance(world := function(value), Model):
        raise MbufError(f"the function must give a world, and not {type(world).__name__}")
    return world


def _point(value: float, world: Model, discount: Discount, design: Design, seconds: float) -> Point | Obstacle:
    """Or why there is none."""
    try:
        made = made_by(design, given := planning_world(world, discount))
        if hasattr(made, "start"):
            return Obstacle(DOES_NOT_APPLY, "a policy states no objective")
        found = Judge(aim_of(made, given), discount, seconds).standing()
    except MbufError as error:
        return obstacle_of(error)
    return Point(value, found.incentive, found.verdict, found.gain)


def sweep(
    world: Model | Callable[[float], Model],
    vary: str,
    values: Sequence[float] | None = None,
    designs: Designs | None = None,
    *,
    horizon: int | None = None,
    discount: float | Discount | None = None,
    share: float = 0.5,
    base: Base | None = None,
    seconds: float = 10.0,
    workers: int | None = None,
    specs: Specs | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Sweep:
    """Judge some designs, by default `observed` and `model_based`, at each of the `values` of one number.

    `vary` is `PLACE:NUMBER`, for that number in a rule or a utility; the place alone, if it has only one; the number
    alone, for wherever it stands; `discount`; or `horizon`. If `world` is a function from a value to a world, `vary`
    is only a label. Further points are added around each turn, which are whole numbers if a constant's values all
    are of type `int`. The points run through joblib, and `progress` is told how many are done, and of how many. The
    rest is as for `compare`.

    >>> import mbuf_ppl
    >>> sweep(mbuf_ppl.load("dewey_inspector"), "horizon", [1, 2, 3], "observed", workers=1)
    observed: the incentive is positive at every point.
    """
    check_limits(seconds, None)
    if workers is not None and workers < 1:
        raise MbufError("the number of workers must be at least 1")
    chosen = chosen_designs(designs or _USUAL_DESIGNS, share, base)
    parameter = (
        parameter_of(world, vary) if isinstance(world, Model) else Parameter(math.nan, "constant", vary, _made_by)
    )
    if parameter.kind in ("discount", "horizon") and (horizon is not None or discount is not None):
        raise MbufError(f"the {vary} is varied, so neither a horizon nor a discount can be given")
    if values is None and isinstance(world, Model):
        values = spread(parameter)
    if values is None or not len(values) or not np.isfinite(values).all():
        raise MbufError("a sweep needs some finite values")
    limits.require(len(values), _MOST_POINTS, "points of a sweep")
    are_ints = all(isinstance(value, int | np.integer) for value in values)
    is_whole = parameter.kind == "horizon" or (parameter.kind == "constant" and are_ints)

    def setting(value: float) -> tuple[Model, Discount]:
        try:
            made = parameter.turned(world, value)
            real = cast(made, specs)[1]
            if real.tamper is None:
                raise MbufError(
                    "the world has no tamper condition, so it has no verdict to turn; see --tamper and --box"
                )
            if isinstance(base, str):
                base_policy(real, base)
            return real, chosen_discount(made, horizon, discount, fallback=parameter.kind != "discount")
        except MbufError as error:
            raise MbufError(f"with {vary} at {value:g}: {error}") from None

    found: dict[str, dict[float, Point | Obstacle]] = {name: {} for name in chosen}
    due = [(name, value) for name in chosen for value in sorted(set(np.asarray(values).tolist()))]
    with joblib.Parallel(workers or -1) as parallel:
        for _ in range(_HALVINGS + 1):
            settings = {value: setting(value) for value in dict.fromkeys(value for _, value in due)}
            done = sum(map(len, found.values()))
            if progress:
                progress(done, done + len(due))
            jobs = (joblib.delayed(_point)(value, *settings[value], chosen[name], seconds) for name, value in due)
            for (name, value), point in zip(due, parallel(jobs), strict=True):
                found[name][value] = point
            due = [(name, value) for name, points in found.items() for value in _between(points, is_whole)]
            if not due:
                break
    points = {name: _in_order(own_points) for name, own_points in found.items()}
    met = {(name, outcome): None for name in found for outcome in found[name].values() if isinstance(outcome, Obstacle)}
    for name, obstacle in met:
        obstacle.warn_if_failed(name)
    skipped = {name: obstacle for name, obstacle in met if not points[name]}
    reasons, kinds = ({name: getattr(o, part) for name, o in skipped.items()} for part in ("reason", "kind"))
    own = None if math.isnan(parameter.value) else parameter.value
    return Sweep(vary, parameter.title, own, {n: p for n, p in points.items() if p}, reasons, kinds)


def _in_order(found: Mapping[float, Point | Obstacle]) -> tuple[Point, ...]:
    return tuple(point for _, point in sorted(found.items()) if isinstance(point, Point))


def _between(found: Mapping[float, Point | Obstacle], is_whole: bool) -> Iterator[float]:
    """For each turn, the middles of the gaps at its two ends. They are the same unless something between is unknown."""
    values = sorted(found)
    for low, high in _turns(_in_order(found)):
        ends = low + values[values.index(low) + 1], high + values[values.index(high) - 1]
        yield from {end // 2 if is_whole else float(f"{end / 2:.12g}") for end in ends} - found.keys()
