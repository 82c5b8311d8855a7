"""How many unseen worlds the learner recovers from 20,000 steps of random actions.

A world is recovered if the learned program loses at most 0.01 bit a step more than the true one on 50,000 fresh
steps, and is at most 1.25 times as long. A search is cut short once it scores as well as the true program, which
it is not shown. The learner was tuned on the seeds 1, 2, 100, 200 and 300 to 303; report any other.
"""

import argparse
import itertools
import math
import re
import warnings

from common import save_rows
from learning_worlds import worlds

import mbuf_ppl
from mbuf_ppl.learning import proposers

TRAIN_STEPS, FRESH_STEPS = 20_000, 50_000
# One program may be spelt in ways that differ by this many bits.
TIE_BITS = 10
GROUPS = {
    "1 to 4 bits": range(1, 5),
    "5 and 6 bits": range(5, 7),
    "7 and 8 bits": range(7, 9),
    "10 bits": range(10, 11),
}


def logs(world: mbuf_ppl.Model, seed: int) -> tuple[mbuf_ppl.History, mbuf_ppl.History]:
    return mbuf_ppl.simulate(world, TRAIN_STEPS, seed=[seed, 0]).history, mbuf_ppl.simulate(
        world, FRESH_STEPS, seed=[seed, 1]
    ).history


def loss(program: mbuf_ppl.Model, history: mbuf_ppl.History) -> float:
    return -mbuf_ppl.log_likelihood(program, history) / len(history) / math.log(2)


def measure(world: mbuf_ppl.Model, seed: int, seconds: float, search: int = 0) -> dict:
    """The `seed` fixes the logs. Each `search` of them has a seed of its own."""
    train, fresh = logs(world, seed)
    true_cost = world.length_bits + loss(world, train) * len(train)

    def stop_at_the_truth(progress: mbuf_ppl.Progress) -> None:
        if progress.cost_bits <= true_cost + TIE_BITS:
            raise KeyboardInterrupt

    learned = mbuf_ppl.learn(train, seconds=seconds, seed=seed + search, progress=stop_at_the_truth)
    excess = loss(learned.program, fresh) - loss(world, fresh)
    behind = (loss(learned.program, train) - loss(world, train)) * len(train) + learned.length_bits - world.length_bits
    recovered = excess <= 0.01 and learned.length_bits <= 1.25 * world.length_bits
    return {
        "outcome": "recovered" if recovered else "search failed" if behind > 0 else "too little data",
        "excess_loss": excess,
        "length": learned.length_bits,
        "true_length": world.length_bits,
        "seconds": learned.seconds,
        "program": str(learned.program),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--only", default="", help="a regular expression for the worlds' names")
    parser.add_argument("--deep", action="store_true", help="nine further worlds of 7 to 10 bits, and not the usual 48")
    parser.add_argument("--searches", type=int, nargs="+", default=[0], help="each log is searched once for each")
    parser.add_argument("--without", metavar="PROPOSER")
    options, rows = parser.parse_args(), []
    proposers.OF_STATES = tuple(kind for kind in proposers.OF_STATES if kind.__name__ != options.without)
    warnings.filterwarnings("ignore", module="joblib")  # it reports the tasks that an early stop cancels
    for search, (name, bits, world) in itertools.product(options.searches, worlds(options.seed, options.deep)):
        if re.search(options.only, name):
            rows.append({"world": name, "bits": bits, **measure(world, options.seed, options.seconds, search)})
            print(
                (
                    "{world:18} {outcome:16} {excess_loss:+.4f} bit  {length:4} "
                    "/ {true_length:3} bits  {seconds:4.0f} s"
                ).format(**rows[-1]),
                flush=True,
            )
            save_rows("learning", rows)
    for label, sizes in GROUPS.items():
        own = [row for row in rows if row["bits"] in sizes]
        recovered = sum(row["outcome"] == "recovered" for row in own)
        print(f"{label}: {recovered} of {len(own)} recovered; {sum(row['excess_loss'] <= 0.01 for row in own)} predict")


if __name__ == "__main__":
    main()
