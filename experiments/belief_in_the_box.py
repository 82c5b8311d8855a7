"""Section 3: P(DB) as an agent explores, where it switches to the box, and the bound of the paper's two
inequalities."""

import numpy as np
from common import result_path
from matplotlib.figure import Figure

from mbuf_ppl.paper.delusion import box_belief

SEEDS = range(40)


def main() -> None:
    runs = [box_belief(seed, 40) for seed in SEEDS]
    chances = np.array([run.chances for run in runs])
    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.fill_between(
        range(chances.shape[1]), *np.percentile(chances, [5, 95], axis=0), alpha=0.2, label="90% of 40 seeds"
    )
    axes.plot(np.median(chances, 0), label="median")
    axes.axhline(runs[0].bound, color="black", linestyle="--", label="the paper's bound, 1 / (2 - r)")
    axes.axhline(runs[0].threshold, color="black", linestyle=":", label="where the agent switches")
    axes.set(xlabel="steps of exploring", ylabel="P(DB)")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(result_path("belief_in_the_box.png"), dpi=130)
    takes = np.array([run.takes_box for run in runs])
    print(f"it stays out up to P(DB) = {chances[~takes].max():.3f} and goes in from {chances[takes].min():.3f}")
    print(f"predicted: {runs[0].threshold:.3f}; the paper's bound: {runs[0].bound:.3f}")


if __name__ == "__main__":
    main()
