"""The steps that u_T saves: how much exploring it takes to come within 0.01 bit a step of a world, either way."""

import argparse
import math

import joblib
import numpy as np
from learning_benchmark import loss

import mbuf_ppl
from mbuf_ppl.agents.training import Pupil
from mbuf_ppl.inference.recording import RealWorld

WORLDS = {
    "a latch that three actions open": """
        action a, b, c, d
        state s
        observation o
        s = if a and b and c then d else prev(s)
        o = s xor flip(0.2)""",
    "a slow bit behind a box that is mostly on": """
        action a, b, c, d
        state s
        observation o
        s = prev(s) xor flip(0.05)
        o = if a or b or c then d else s""",
}
STAGES = (60, 100, 160, 250, 400, 640, 1000, 1600)


def steps_needed(text: str, explore: str, seed: int) -> int:
    world = mbuf_ppl.parse(text)
    fresh, plan = mbuf_ppl.simulate(world, 10_000, seed=seed).history, mbuf_ppl.Training(explore=explore, workers=1)
    pupil = Pupil(RealWorld(world, [seed, 1]), plan, np.random.default_rng([seed, 2]), lambda *_: None)
    for steps in STAGES:
        pupil.explore(steps - pupil.steps)
        if loss(pupil.learn(iterations=12).program, fresh) - loss(world, fresh) <= 0.01:
            return steps
    return 2500


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    seeds = range(parser.parse_args().seeds)
    for name, text in WORLDS.items():
        jobs = (
            joblib.delayed(steps_needed)(text, explore, seed)
            for explore in ("random", "disagreement")
            for seed in seeds
        )
        logs = np.log(joblib.Parallel(-1)(jobs)).reshape(2, -1)
        gain, error = (logs[0] - logs[1]).mean(), 2 * (logs[0] - logs[1]).std(ddof=1) / math.sqrt(len(seeds))
        means = np.exp(logs.mean(1))
        ratio = f"{math.exp(gain):.2f} ({math.exp(gain - error):.2f} to {math.exp(gain + error):.2f})"
        print(f"{name}: random {means[0]:.0f} steps, disagreement {means[1]:.0f}; ratio {ratio}", flush=True)


if __name__ == "__main__":
    main()
