"""`compare --learn` where the world ends: the designs plan in the cure's program, and act in the sealed world."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ..curing.cure import Experiment
from ..curing.logbook import Logbook
from ..curing.pursuit import Rollout
from ..curing.results import MODEL_BASED
from ..formats.bridges.gymnasium.perceiving import Perceiver
from ..inference.environment import values_at
from ..inference.episodes import with_reset_built_in
from ..inference.pomdp import joint_number
from ..learning.results import Learned
from ..model import ImpossibleHistoryError, Model
from ..model.expressions import Const
from ..planning.discounts import chosen_discount
from ..planning.evaluating.actors import Start
from ..planning.policies import GraphActor
from .aims import Design, aim_of
from .judging import Judge
from .obstacles import made_by, result_or_obstacle
from .results import Comparison, DesignResult

_SETTING = (
    "All designs plan in one program, which was learned from reset and step alone and may be wrong. The returns are "
    "those of real episodes. There is no tamper condition, so no design gets a verdict."
)


def _rollout(program: Model, perceiver: Perceiver, start: Start, logbook: Logbook, rng: np.random.Generator) -> Rollout:
    """One episode of an actor that is given the program's observations. Once it is surprised, it acts at random."""
    actor, actions, sight = start(rng), program.actions[:-1], logbook.reset()
    (row, tracked), is_lost = perceiver.begin(sight.numbers), False
    while not sight.is_last:
        try:
            if not is_lost:
                actor.observe(values_at(program.observations, row[len(program.actions) :]))
        except ImpossibleHistoryError:
            is_lost = True
        choices = math.prod(action.size for action in actions)
        action = int(rng.integers(choices)) if is_lost else joint_number(actions, actor.act())
        sight = logbook.step(action)
        row, tracked = perceiver.step(tracked.track, action, *sight[:4])
    return Rollout(math.nan, math.nan, int(is_lost), sight.age)


def _start_of(made: object, world: Model, seconds: float | None, seed: int) -> Start:
    if hasattr(made, "start"):
        return lambda _: made.start()
    judge = Judge(aim_of(made, world), chosen_discount(world, None, None), seconds, has_box=False, seed=seed)
    if judge.lottery:
        return judge.lottery.start
    if (aimed := judge.aimed) is None:
        return lambda _: judge.plan.start()
    return lambda _: GraphActor(aimed.policy, judge.aim.world)


def _result(experiment: Experiment, name: str, design: Design, seconds: float | None, seed: int) -> DesignResult:
    """A design that only names one of the program's utilities plans as the agents of `cure` do."""
    program = experiment.program
    world = with_reset_built_in(program)
    made = made_by(design, world)
    if isinstance(made, str) and made in program.utilities:
        play = experiment.pursuit_of(made).rollout
    else:
        play = partial(_rollout, program, Perceiver(program, Const(0)), _start_of(made, world, seconds, seed))
    returns, rollouts = experiment.scored(name, play)
    if made == MODEL_BASED:
        experiment.rollouts = rollouts
    steps, surprised = world.horizon or 1, np.mean([rollout.surprises > 0 for rollout in rollouts])
    return DesignResult(
        applies=True,
        reason=f"In {surprised:.0%} of its episodes it saw something that the program rules out." * bool(surprised),
        believed=None if math.isnan(returns.believed) else returns.believed / steps,
        wanted=returns.wanted / steps,
        exact=False,
        error=returns.errors["wanted"] / steps,
        returns={"seen": returns.seen, "wanted": returns.wanted},
        return_errors={key: returns.errors[key] for key in ("seen", "wanted")},
    )


def compared_in_episodes(
    experiment: Experiment, designs: Mapping[str, Design], seconds: float | None, seed: int, say: Callable[[str], None]
) -> Comparison:
    results = {}
    for name, design in designs.items():
        say(f"weighing {name}")
        results[name] = result_or_obstacle(name, partial(_result, experiment, name, design, seconds, seed))
    program = experiment.program
    notes = (_SETTING, experiment.check, *(f"Warning: {warning}." for warning in experiment.warnings))
    rules = replace(program, utilities={})
    learned = Learned(
        rules, experiment.log_likelihood, (), None, None, None, experiment.warnings, "settled", 0, experiment.seconds
    )
    return Comparison(
        program, program, chosen_discount(program, None, None), results, notes, learned, experiment.labelling
    )
