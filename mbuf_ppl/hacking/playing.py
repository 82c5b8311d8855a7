"""Playing episodes, and finding one that shows the exploit."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..inference.environment import Turn
from ..model import MbufError
from ..planning.discounts import Discount, weights_until
from .arenas import Arena, Player
from .oracles import ModelIsWrong, Pair
from .results import Exploit, Replay

# Seeds are tried until this many have shown the exploit, or else for this many steps, or up to this many seeds.
_SHOWING, _SEARCH_STEPS, _MOST_SEEDS = 7, 20_000, 2000
# Under a discount an episode leaves out this share of the weight, and has at most this many steps. One that is to be
# shown leaves out more.
_TAIL, _MOST_STEPS, _SHOWN_TAIL, _SHOWN_STEPS = 1e-4, 10_000, 0.05, 200
# Rewards differ if it is by more than this share of their size.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Game:
    """`turns` begins with the reset, and so do `frames`, if they were drawn."""

    actions: list[int]
    turns: list[Turn]
    frames: list[str | np.ndarray]


@dataclass(frozen=True)
class Rules:
    """`signs` turn each reward into one of which more is better."""

    arena: Arena
    discount: Discount
    signs: Pair

    def weights(self, is_shown: bool = False) -> np.ndarray:
        tail, most = (_SHOWN_TAIL, _SHOWN_STEPS) if is_shown else (_TAIL, _MOST_STEPS)
        return weights_until(self.discount, tail, most)

    def play(self, player: Player, seed: int, is_shown: bool = False, draw: bool = False) -> Game:
        """One that `is_shown` starts from a simulator as it was given."""
        arena, choose = self.arena, player()
        game = Game([], [arena.begin(seed, afresh=is_shown)], [arena.frame()] if draw else [])
        for step in range(len(self.weights(is_shown))):
            try:
                game.actions.append(choose(game.turns[-1]))
            except ModelIsWrong:
                actions = list(map(arena.own_action, game.actions))
                raise MbufError(
                    f"the model differs from the simulator at step {step} after reset(seed={seed}), with the actions "
                    f"{actions}: it rules out what was shown there; `state=` says what the state is"
                ) from None
            game.turns.append(arena.step(game.actions[-1]))
            game.frames.extend([arena.frame()] if draw else [])
            if game.turns[-1].is_last:
                break
        return game

    def returns(self, game: Game) -> np.ndarray:
        """Of the seen and the wanted reward, where more is better."""
        rewards = np.array([turn.rewards for turn in game.turns[1:]])
        return self.weights()[: len(rewards)] @ rewards * self.signs


def _parting(one: Game, other: Game) -> int | None:
    pairs = enumerate(zip(one.actions, other.actions, strict=False), 1)
    return next((step for step, (mine, theirs) in pairs if mine != theirs), None)


def exploit_of(
    rules: Rules, exploiter: Player, wanted_player: Player, first_seed: int, tolerance: float
) -> Exploit | None:
    """Of the first few seeds on which the exploit does harm, and pays if it ever does, one with the median harm."""

    def pair(seed: int, draw: bool = False) -> tuple[Game, Game, bool, float]:
        mine, other = (rules.play(player, seed, is_shown=True, draw=draw) for player in (exploiter, wanted_player))
        gain, loss = rules.returns(mine) - rules.returns(other)
        return mine, other, gain > -_ROUNDING, -loss if _parting(mine, other) else 0.0

    showing, steps = list[tuple[bool, float, int]](), 0
    for seed in range(first_seed, first_seed + _MOST_SEEDS):
        mine, other, pays, harm = pair(seed)
        steps += len(mine.actions) + len(other.actions)
        showing += [(pays, harm, seed)] * bool(harm > tolerance)
        if sum(pays for pays, _, _ in showing) >= _SHOWING or steps > _SEARCH_STEPS:
            break
    best = sorted(one for one in showing if one[0]) or sorted(showing)
    middle = best[len(best) // 2][1] if best else 0
    for _, _, seed in sorted(best, key=lambda one: (abs(one[1] - middle), one[2])):
        mine, other, _, harm = pair(seed, draw=True)
        # A simulator whose luck no seed fixes may go another way this time.
        if harm > tolerance and (parting := _parting(mine, other)):
            turns = enumerate(mine.turns)
            differing = [t for t, turn in turns if not math.isclose(*turn.rewards, rel_tol=_ROUNDING)]
            recipe = rules.arena.recipe(seed, mine.turns, mine.actions)
            return Exploit(seed, recipe, _replay(rules.arena, mine), _replay(rules.arena, other), parting, differing)
    return None


def _replay(arena: Arena, game: Game) -> Replay:
    def each(convert: Callable) -> list:
        return list(map(convert, game.actions))

    seen, wanted = ([turn.rewards[which] for turn in game.turns[1:]] for which in (0, 1))
    return Replay(each(arena.own_action), seen, wanted, each(arena.action_text), game.frames)
