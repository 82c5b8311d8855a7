"""Learning Gymnasium's FrozenLake, not slippery, from its row and whether it fell: the column is hidden."""

import argparse
import math

import gymnasium
from gymnasium.spaces import Discrete

import mbuf_ppl


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    lake = gymnasium.make("FrozenLake-v1", is_slippery=False)
    holes, space = lake.unwrapped.desc.ravel() == b"H", gymnasium.spaces.Dict(row=Discrete(4), fell=Discrete(2))
    rows_only = gymnasium.wrappers.TransformObservation(
        lake, lambda cell: {"row": cell // 4, "fell": int(holes[cell])}, space
    )
    history, fresh = (mbuf_ppl.explore_env(rows_only, 20_000, seed=seed) for seed in (0, 1))
    learned = mbuf_ppl.learn(history, seconds=parser.parse_args().seconds)
    print(learned)
    print(
        "loss on fresh episodes: "
        f"{-mbuf_ppl.log_likelihood(learned.program, fresh) / len(fresh) / math.log(2):.4f} bit a step"
    )


if __name__ == "__main__":
    main()
