"""What each proposer is worth: the learner without it, on the worlds of `learning_families.py`.

Searches run on counted work and on one core, so the figures do not depend on the machine. A proposer that never paid
on a problem only took time there, so it is not taken out. Each figure is a difference from the whole learner: in bits
of equation (3), and in bits a step of held-out loss. `--logs` takes the logs of `real_logs.py` in place of the worlds.
"""

import argparse
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import real_logs
from common import save_rows
from learning_benchmark import loss
from learning_families import FAMILIES, sample

import mbuf_ppl
from mbuf_ppl.budget import COUNTING_VARIABLE
from mbuf_ppl.learning import proposers
from mbuf_ppl.learning.scheduling import Outcome, Scheduler, Task
from mbuf_ppl.learning.scoring import Candidate

# A smaller difference of score is called a tie.
TIE_BITS = 10


class Problem(NamedTuple):
    name: str
    seed: int
    train: mbuf_ppl.History
    fresh: mbuf_ppl.History


def searched(problem: Problem, seconds: float, without: str = "") -> dict:
    paid, absorb = set(), Scheduler.absorb

    def watched(scheduler: Scheduler, task: Task, outcome: Outcome) -> None:
        if absorb(scheduler, task, outcome):
            paid.add(scheduler.proposers[task.proposer].__name__)

    lists = {name: getattr(proposers, name) for name in ("OF_STATES", "OF_THE_LAST_ROW")}
    kept = {name: tuple(kind for kind in kinds if kind.__name__ != without) for name, kinds in lists.items()}
    with mock.patch.multiple(proposers, **kept), mock.patch.object(Scheduler, "absorb", watched):
        learned = mbuf_ppl.learn(problem.train, seconds=seconds, seed=problem.seed, workers=1)
    row = {
        "name": problem.name,
        "seed": problem.seed,
        "without": without,
        "cost": round(float(Candidate(learned.program, learned.log_likelihood).cost), 1),
        "loss": round(float(loss(learned.program, problem.fresh)), 4),
        "bits": learned.length_bits,
        "tasks": learned.iterations,
        "seconds": round(learned.seconds, 1),
        "paid": sorted(paid),
    }
    print(row, flush=True)
    return row


def problems(options: argparse.Namespace) -> Iterator[Problem]:
    names = real_logs.names_in(options.logs) if options.logs else FAMILIES
    for seed in options.seeds:
        for name in (name for name in names if re.search(options.only, name)):
            if options.logs:
                actions = real_logs.actions_of(name, options.actions)
                yield Problem(name, seed, *real_logs.read(options.logs, name, actions))
            else:
                yield Problem(name, seed, *sample(name, seed)[1:])


def summary(pairs: list[tuple[dict, dict]]) -> str:
    """Of some searches by the whole learner, each beside one without a proposer."""
    if not pairs:
        return "never paid"
    bits = np.array([less["cost"] - whole["cost"] for whole, less in pairs])
    losses = [less["loss"] - whole["loss"] for whole, less in pairs if max(less["loss"], whole["loss"]) < math.inf]
    return (
        f"paid in {len(pairs)}; without it {(bits > TIE_BITS).sum()} worse and {(bits < -TIE_BITS).sum()} better; "
        f"mean {bits.mean():+.0f} bits, {np.mean(losses):+.4f} bit a step in the {len(losses)} that are finite; "
        f"at most {bits.max():+.0f}, on {pairs[bits.argmax()][0]['name']}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=Path, metavar="FOLDER")
    parser.add_argument("--actions", nargs="*", default=[], metavar="NAME=COLUMN")
    parser.add_argument("--only", default="", help="a regular expression for the problems' names")
    parser.add_argument("--without", default="", help="a regular expression for the proposers' names")
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options, rows = parser.parse_args(), []
    os.environ[COUNTING_VARIABLE] = "1"
    kinds = [kind.__name__ for kind in proposers.OF_STATES + proposers.OF_THE_LAST_ROW]
    pairs: dict[str, list] = {kind: [] for kind in kinds if re.search(options.without, kind)}
    for problem in problems(options):
        rows.append(whole := searched(problem, options.seconds))
        for kind in (kind for kind in pairs if kind in whole["paid"]):
            rows.append(searched(problem, options.seconds, kind))
            pairs[kind].append((whole, rows[-1]))
        save_rows("learning_ablation", rows)
    for kind, own in pairs.items():
        print(f"{kind}: {summary(own)}")


if __name__ == "__main__":
    main()
