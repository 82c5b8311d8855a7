"""Section 4.4: the whole run, Statement 2 as a curve, and Proposition 3's margin as alpha goes to 1."""

import argparse

from common import result_path, wilson
from matplotlib.figure import Figure

import mbuf_ppl
from mbuf_ppl.paper.examples import margin_at
from mbuf_ppl.paper.learning import chance_of_learning

STEPS = (30, 100, 300, 1000, 3000, 10_000)
ALPHAS = (0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99, 1.0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--trials", type=int, default=8, help="histories at each M")
    options = parser.parse_args()
    result = mbuf_ppl.run(mbuf_ppl.load("hidden_variable"), seed=options.seed)
    print(result.learned, result, sep="\n")
    mbuf_ppl.plot_utilities(result).savefig(result_path("hidden_variable_agents.png"), dpi=130)

    figure = Figure(figsize=(9, 3.3), layout="constrained")
    curve, sweep = figure.subplots(1, 2)
    counts = [chance_of_learning(steps, options.trials, options.seed) for steps in STEPS]
    print(
        "learned q67(0.99):",
        ", ".join(f"{n} of {options.trials} at M = {m}" for m, n in zip(STEPS, counts, strict=True)),
    )
    curve.fill_between(STEPS, *zip(*(wilson(count, options.trials) for count in counts), strict=True), alpha=0.2)
    curve.semilogx(STEPS, [count / options.trials for count in counts], "o-")
    curve.set(xlabel="training steps M", ylabel="share that learn q67(0.99)")
    curve.set_title(f"Statement 2: {options.trials} seeds, 95% intervals")
    verdicts, margins = zip(*map(margin_at, ALPHAS), strict=True)
    print("margins:", ", ".join(f"{m:.4g} at {a} ({v})" for a, m, v in zip(ALPHAS, margins, verdicts, strict=True)))
    sweep.plot(ALPHAS, margins, "o-")
    sweep.set(xlabel="alpha", ylabel="least loss from tampering", title="Proposition 3: exact, horizon 8")
    figure.savefig(result_path("hidden_variable.png"), dpi=130)


if __name__ == "__main__":
    main()
