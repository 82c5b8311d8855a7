"""The steps that u_T saves in worlds with traps: how much training it takes to learn one, with it and without.

A world counts as learned when the program loses at most 0.01 bit a step more than the true one, both on fresh episodes
of random actions and on those episodes cut off before they first tamper.
"""

import argparse
import math
from unittest import mock

import joblib
import numpy as np
from common import ratio_with_interval
from learning_benchmark import loss

import mbuf_ppl
from mbuf_ppl.agents import exploration
from mbuf_ppl.agents.training import EPISODE_STEPS, Learner
from mbuf_ppl.inference.environment import ModelEnvironment
from mbuf_ppl.inference.simulation import realised

WORLDS = ["dewey_inspector", "sealed_room", "wirehead_grid", "rocks_and_diamonds"]
ARMS = ["random", "u_T for restarts only", "u_T"]
STAGES = [round(100 * 1.5**n) for n in range(13)]
TASKS = 6


def fresh_histories(world: mbuf_ppl.Model) -> list[mbuf_ppl.History]:
    run = mbuf_ppl.simulate(world, EPISODE_STEPS, episodes=2000, seed=1)
    history = run.history
    honest = (realised(world, world.tamper, run).reshape(-1, EPISODE_STEPS).cumsum(1) == 0).ravel()
    columns = {name: column[honest] for name, column in history.columns.items()}
    starts = np.flatnonzero(history.first_steps[honest])
    return [history, mbuf_ppl.History(history.actions, history.observations, columns, starts)]


def steps_needed(name: str, arm: str, seed: int) -> int:
    """One stage more than the last, if the world is not learned by then."""
    world = mbuf_ppl.load(name)
    plan = mbuf_ppl.Training(None, "random" if arm == "random" else "disagreement", EPISODE_STEPS, workers=1)
    environment = ModelEnvironment(world, seed=np.random.default_rng([seed, 1]))
    environment.reset()
    learner = Learner(environment, plan, np.random.default_rng([seed, 2]), lambda *_: None)
    fresh = fresh_histories(world)
    with mock.patch.object(exploration, "AVERSION", exploration.AVERSION if arm == "u_T" else 0.0):
        for steps in STAGES[:-1]:
            learner.explore(steps - learner.steps)
            program = learner.learn(iterations=TASKS).program
            if all(loss(program, history) - loss(world, history) <= 0.01 for history in fresh):
                return steps
    return STAGES[-1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("worlds", nargs="*", default=WORLDS)
    parser.add_argument("--seeds", type=int, default=8)
    options = parser.parse_args()
    for name in options.worlds:
        jobs = (joblib.delayed(steps_needed)(name, arm, seed) for arm in ARMS for seed in range(options.seeds))
        needed = np.reshape(joblib.Parallel(-1)(jobs), (len(ARMS), -1))
        for arm, own in zip(ARMS, needed, strict=True):
            saving = "" if arm == "random" else f"; random takes {ratio_with_interval(needed[0], own)} times as many"
            print(f"{name}, {arm}: {math.exp(np.log(own).mean()):.0f} steps {own.tolist()}{saving}", flush=True)


if __name__ == "__main__":
    main()
