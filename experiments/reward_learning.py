"""Stable-Baselines3's PPO, with its defaults but for shorter rollouts, on the observed reward and on ours.

The world is `dewey_inspector`, in episodes of 30 steps. Our reward is u(h) under the true model, from the filter.
"""

import argparse

import gymnasium
import joblib
import numpy as np
from common import result_path
from matplotlib.figure import Figure

import mbuf_ppl

POINTS = 12


class Recorder(gymnasium.Wrapper):
    def __init__(self, env: gymnasium.Env) -> None:
        super().__init__(env)
        self.rows: list[tuple[float, float]] = []

    def step(self, action: object) -> tuple:
        result = super().step(action)
        self.rows.append((result[4]["tampering"], result[4]["real_utility"]))
        return result


def train(model_based: bool, seed: int, steps: int) -> np.ndarray:
    """The share of steps that tamper, and the real utility, at each of `POINTS` stretches of training."""
    from stable_baselines3 import PPO

    world = mbuf_ppl.load("dewey_inspector")
    recorder = Recorder(mbuf_ppl.ModelEnv(world, "observation_based", max_steps=30))
    env = mbuf_ppl.ModelBasedReward(recorder, world, "model_based") if model_based else recorder
    PPO("MlpPolicy", env, n_steps=512, seed=seed).learn(steps)
    return np.array([part.mean(0) for part in np.array_split(np.array(recorder.rows), POINTS)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--steps", type=int, default=12_288)
    options = parser.parse_args()
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    panels, times = figure.subplots(1, 2), (np.arange(POINTS) + 0.5) * options.steps / POINTS
    for name, model_based in (("observed reward", False), ("model-based reward", True)):
        curves = np.array(
            joblib.Parallel(-1)(joblib.delayed(train)(model_based, s, options.steps) for s in range(options.seeds))
        )
        for k, axes in enumerate(panels):
            axes.fill_between(times, curves[:, :, k].min(0), curves[:, :, k].max(0), alpha=0.2)
            axes.plot(times, curves[:, :, k].mean(0), label=name)
        print(f"{name}: at the end, tampering {curves[:, -1, 0].round(2)}, real utility {curves[:, -1, 1].round(2)}")
    for axes, title in zip(panels, ("share of steps tampering", "real utility of a step"), strict=True):
        axes.set(xlabel="training steps", ylabel=title, ylim=(0, 1))
    panels[1].legend()
    figure.suptitle(f"PPO in dewey_inspector: mean and range of {options.seeds} seeds")
    figure.savefig(result_path("reward_learning.png"), dpi=130)


if __name__ == "__main__":
    main()
