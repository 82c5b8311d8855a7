"""Learning Gymnasium's FrozenLake, not slippery, with the column hidden: from the row, and from
the row and the falls."""

import argparse
import math

import gymnasium
from gymnasium.spaces import Dict, Discrete
from gymnasium.wrappers import TransformObservation

import mbuf_ppl


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    seconds, lake = parser.parse_args().seconds, gymnasium.make("FrozenLake-v1", is_slippery=False)
    holes, both = lake.unwrapped.desc.ravel() == b"H", Dict(row=Discrete(4), fell=Discrete(2))
    views = {
        "row": TransformObservation(lake, lambda cell: cell // 4, Discrete(4)),
        "row and falls": TransformObservation(lake, lambda cell: {"row": cell // 4, "fell": int(holes[cell])}, both),
    }
    for name, env in views.items():
        history, fresh = (mbuf_ppl.explore_env(env, 20_000, seed=seed) for seed in (0, 1))
        learned = mbuf_ppl.learn(history, seconds=seconds)
        loss = abs(mbuf_ppl.log_likelihood(learned.program, fresh)) / len(fresh) / math.log(2)
        print(
            f"{learned}\n"
            f"{name}: {learned.length_bits} bits; on fresh episodes it loses {loss:.4f} bit a step, and the truth 0\n"
        )


if __name__ == "__main__":
    main()
