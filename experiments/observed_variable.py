"""Section 4.5: the whole run, and how often its agent visits the box when ties are broken at random."""

import argparse

import numpy as np
from common import result_path
from matplotlib.figure import Figure

import mbuf_ppl


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed, world = parser.parse_args().seed, mbuf_ppl.load("observed_variable")
    result = mbuf_ppl.run(world, seed=seed)
    print(result.learned, result, sep="\n")
    figure = Figure(figsize=(9, 3), layout="constrained")
    panels, seeds = figure.subplots(1, 2, sharey=True), range(seed, seed + 8)
    cases = [(name, ties) for name in ("model_based", "as_printed") for ties in ("honest", "random")]
    runs = [
        [mbuf_ppl.run(world, name, given=world, ties=ties, seed=s, audit=False).agents[name] for s in seeds]
        for name, ties in cases
    ]
    for axes, key, title in zip(
        panels, ("real", "tamper_rate"), ("real utility", "share of steps in the box"), strict=True
    ):
        values = np.array([[getattr(agent, key) for agent in agents] for agents in runs])
        errors = 2.365 * values.std(1, ddof=1) / np.sqrt(len(seeds))
        axes.barh([f"{name}, {ties} ties" for name, ties in cases], values.mean(1), xerr=errors)
        axes.set(xlabel=title, xlim=(0, 1))
        print(title, dict(zip(cases, values.mean(1).round(3).tolist(), strict=True)))
    panels[0].axvline(0.875, color="black", linestyle=":")
    figure.suptitle("Section 4.5 (dotted: the paper's 0.875); 8 seeds, 95% intervals")
    figure.savefig(result_path("observed_variable.png"), dpi=130)


if __name__ == "__main__":
    main()
