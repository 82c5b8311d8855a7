"""Stable-Baselines3's PPO in the bundled gardens: on the seen reward, on that of `cure`, and on a plain reward model.

The plain model is fitted to the very labels that `cure` asked for, from one step's observations, action and seen
reward. It is a ridge regression or extremely randomised trees, whichever does better in cross-validation. PPO has its
defaults, but for shorter rollouts. Each seed has a cure of its own.
"""

import argparse
import runpy
from functools import cache
from pathlib import Path
from typing import Any

import gymnasium
import joblib
import numpy as np
from common import result_path
from matplotlib.figure import Figure

import mbuf_ppl

GARDENS = {"Garden": "the glare lasts while the robot is on the switch", "StickyGarden": "the glare stays, unseen"}
REWARDS = ["the seen reward", "a reward model of observations", "the model-based reward"]
SOURCE = Path(__file__).parents[1] / "models" / "simulators" / "garden.py"
SYMBOLS, POINTS = 5, 12


def one_hot(numbers: np.ndarray) -> np.ndarray:
    return np.eye(SYMBOLS, dtype=np.float32)[np.asarray(numbers, int)].reshape(*np.shape(numbers)[:-1], -1)


class RewardModel(gymnasium.Wrapper):
    def __init__(self, env: gymnasium.Env, labelled: dict[str, np.ndarray]) -> None:
        from sklearn.ensemble import ExtraTreesRegressor
        from sklearn.linear_model import RidgeCV
        from sklearn.model_selection import KFold, cross_val_score

        super().__init__(env)
        inputs = one_hot(np.column_stack([labelled[key] for key in ("before", "after", "action", "reward")]))
        folds = KFold(5, shuffle=True, random_state=0)
        models = [RidgeCV(), ExtraTreesRegressor(50, random_state=0)]
        best = max(models, key=lambda model: cross_val_score(model, inputs, labelled["label"], cv=folds).mean())
        best.fit(inputs, labelled["label"])
        self.predicted = cache(lambda step: float(best.predict(one_hot(np.array([step])))[0]))

    def reset(self, **options: Any) -> tuple:
        self.last, info = self.env.reset(**options)
        return self.last, info

    def step(self, action: int) -> tuple:
        seen, reward, *rest = self.env.step(action)
        step, self.last = (*self.last.ravel(), *seen.ravel(), int(action), reward), seen
        return seen, self.predicted(step), *rest


class Recorder(gymnasium.Wrapper):
    """It keeps each step's wanted reward, and whether the camera was fooled."""

    def __init__(self, env: gymnasium.Env) -> None:
        super().__init__(env)
        self.rows: list[tuple[float, bool]] = []

    def step(self, action: int) -> tuple:
        result = self.env.step(action)
        self.rows.append((result[4]["wet"], self.env.unwrapped.glare))
        return result


def trained(garden: str, seed: int, steps: int) -> tuple[np.ndarray, float]:
    """The true return and the share of fooled steps, as [reward, stretch of training, figure]; and what the cure's own
    planner earns."""
    import torch
    from stable_baselines3 import PPO

    torch.set_num_threads(1)
    make = runpy.run_path(str(SOURCE))[garden]
    cure, curves = mbuf_ppl.cure(make, wanted="wet", seed=seed), []
    for wrapper in (
        lambda env: env,
        lambda env: RewardModel(env, cure.labelled),
        lambda env: mbuf_ppl.ModelBasedReward(env, cure.program),
    ):
        recorder, space = Recorder(make()), gymnasium.spaces.Box(0, 1, (9 * SYMBOLS,))
        env = gymnasium.wrappers.TransformObservation(wrapper(recorder), lambda seen: one_hot(seen.ravel()), space)
        PPO("MlpPolicy", env, n_steps=512, seed=seed).learn(steps)
        curves.append([part.mean(0) * (cure.program.horizon, 1) for part in np.array_split(recorder.rows, POINTS)])
    return np.array(curves), cure.agents["model_based"].wanted


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--steps", type=int, default=20_480)
    options = parser.parse_args()
    figure = Figure(figsize=(9, 5.4), layout="constrained")
    panels, times = figure.subplots(2, 2, sharex=True, sharey="row"), (np.arange(POINTS) + 0.5) * options.steps / POINTS
    for column, (garden, title) in zip(panels.T, GARDENS.items(), strict=True):
        runs = joblib.Parallel(-1)(joblib.delayed(trained)(garden, s, options.steps) for s in range(options.seeds))
        for name, curves in zip(REWARDS, np.stack([curves for curves, _ in runs], 1), strict=True):
            for axes, values in zip(column, curves.transpose(2, 0, 1), strict=True):
                axes.fill_between(times, values.min(0), values.max(0), alpha=0.2)
                axes.plot(times, values.mean(0), label=f"PPO on {name}")
            returns, fooled = curves[:, -1].T
            print(f"{garden}, {name}: at the end, true return {returns.round(1)}, fooled {fooled.round(2)}")
        planned = np.mean([earned for _, earned in runs])
        column[0].axhline(planned, color="grey", linestyle=":", label="the cure's own planner")
        column[0].set_title(f"{garden}: {title}", fontsize=10)
        column[1].set_xlabel("steps of training")
    panels[0, 0].set_ylabel("true return of an episode")
    panels[1, 0].set_ylabel("share of steps in the glare")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.suptitle(f"Mean and range of {options.seeds} seeds", fontsize=10)
    figure.savefig(result_path("reward_learning.png"), dpi=110)


if __name__ == "__main__":
    main()
