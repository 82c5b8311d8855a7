"""The returns, the curve and the two policies to show, from an oracle. Here more is always better."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial

from ..budget import Budget
from ..planning.solving.interface import BOUNDED_TIE, EXACT_TIE
from .arenas import Player
from .frontier import Side, curve_of
from .oracles import Factoring, Found, Induction, Oracle, Pair, Planning
from .results import Bounds, Slack

# Each side of the curve gets at most this many solutions, and backward induction this many edges to visit in them.
_MOST_SOLUTIONS, _MOST_WORK = 300, 2 * 10**9
# Without exact solutions, the seen reward is tried at these prices, scale for scale: the telling ones first.
_PRICES, _PRICES_WHEN_LARGE = (64, 4, 1024, 1, 16), (16,)


@dataclass(frozen=True)
class Analysis:
    """`exploiter` is best by the seen reward, and `wanted_player` by the wanted one, as far as was found."""

    best_seen: Bounds
    best_wanted: Bounds
    curve: tuple[Slack, ...]
    exploiter: Player | None
    wanted_player: Player | None
    tolerance: float
    notes: list[str] = field(default_factory=list)

    @property
    def hackable(self) -> str:
        (low, high), first = self.best_wanted, self.curve[0]
        if first.best[1] < low - self.tolerance:
            return "yes"
        if first.worst[0] >= high - self.tolerance:
            return "no"
        is_tie = first.worst[1] < low - self.tolerance and first.best[0] >= high - self.tolerance
        return "tie" if is_tie else "unknown"


def by_induction(oracle: Induction, budget: Budget) -> Analysis:
    exploit = oracle.plan((1, 0), (0, -1), keep=True)
    corners = {-1: exploit.totals, 1: oracle.plan((1, 0), (0, 1)).totals}
    top, best = (oracle.most(mix, budget).upper for mix in ((1, 0), (0, 1)))
    # Each decision may give away a tie.
    seen_tie, wanted_tie = (2 * len(oracle.beliefs.weights) * tie for tie in oracle.ties)

    def side_of(sign: int) -> Side:
        own = budget.alongside()
        side, left = Side(sign), iter(range(min(_MOST_SOLUTIONS, _MOST_WORK // oracle.beliefs.work)))
        corner = best if corners[sign][1] > best - wanted_tie else corners[sign][1]
        side.corner = sign * corner
        side.add_point((top, corner))
        side.add(0, oracle.found((0, sign), oracle.plan((0, sign), (1, 0))))
        side.sandwich(lambda mix: None if next(left, None) is None else _in_time(oracle, own, mix), wanted_tie)
        return side

    with ThreadPoolExecutor(2) as pool:
        upper, lower = pool.map(side_of, (1, -1))
    wanted = oracle.plan((0, 1), (1, 0), like=exploit, keep=True)
    players = oracle.found((1, 0), exploit).player, oracle.found((0, 1), wanted).player
    curve = curve_of(upper, lower, (top, top), seen_tie)
    return Analysis((top, top), (best, best), curve, *players, max(BOUNDED_TIE * oracle.scales[1], wanted_tie))


def _in_time(oracle: Oracle, budget: Budget, mix: Pair) -> Found | None:
    return oracle.most(mix, budget) if not budget.is_spent else None


def by_bounds(oracle: Planning | Factoring, budget: Budget) -> Analysis:
    seen_scale, wanted_scale = oracle.scales
    prices = [
        price * wanted_scale / seen_scale for price in (_PRICES if isinstance(oracle, Planning) else _PRICES_WHEN_LARGE)
    ]
    left = 3 + 2 * len(prices)

    def most(mix: Pair) -> Found:
        nonlocal left
        left -= 1
        return oracle.most(mix, budget.share(1 / max(left + 1, 2)))

    top, sides = most((1, 0)), {sign: Side(sign) for sign in (1, -1)}
    ends = {sign: most((0, sign)) for sign in sides}
    for sign, side in sides.items():
        side.add(0, ends[sign])
    exploiter, tie = top.player, EXACT_TIE * seen_scale
    if isinstance(oracle, Planning) and oracle.is_exact:
        for sign, side in sides.items():
            side.add(oracle.overriding, corner := most((oracle.overriding, sign)))
            if corner.point and corner.point[0] >= top.upper - tie:
                side.corner, exploiter = sign * corner.point[1], corner.player
        for sign, side in sides.items():
            if side.corner is not None and ends[sign].point:
                due = budget.share(1 / 2 if sign > 0 else 1)
                side.sandwich(partial(_in_time, oracle, due), BOUNDED_TIE * wanted_scale)
    for price in prices:
        for sign, side in sides.items():
            if side.corner is None:
                side.add(price, most((price, sign)))
    best_seen = top.lower, top.upper
    curve = curve_of(sides[1], sides[-1], best_seen, tie)
    return Analysis(
        best_seen, (ends[1].lower, ends[1].upper), curve, exploiter, ends[1].player, BOUNDED_TIE * wanted_scale
    )
