"""What each proposer is worth: the learner without it, on every problem on which it had paid.

A proposer that never paid on a problem only took time there, so it is not taken out. The figure is the cost of the
result under equation (3), in bits above that of the whole learner. FOLDER adds the logs of `real_logs.py`.
"""

import argparse
import re
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import joblib
import real_logs
from common import save_rows
from learning_benchmark import logs
from learning_worlds import worlds

import mbuf_ppl
from mbuf_ppl.learning import proposers
from mbuf_ppl.learning.scheduling import Outcome, Scheduler, Task
from mbuf_ppl.learning.scoring import Candidate

# One of each family, large enough to need some search and small enough to be found on one core.
WORLDS = "latches-4|counter-4|delay_line-6|xor_register-5|random_network-4|noisy_sensors-4|sticky_box-5|many_valued-4"
GALLERY, GALLERY_STEPS = ("tomato_watering", "wirehead_grid", "rocks_and_diamonds"), 4000


def searched(history: mbuf_ppl.History, seconds: float, without: str = "") -> tuple[float, set[str]]:
    """The cost of the result on one core, and the proposers that paid."""
    paid, absorb = set(), Scheduler.absorb

    def watched(scheduler: Scheduler, task: Task, outcome: Outcome) -> None:
        absorb(scheduler, task, outcome)
        paid.update(scheduler.paying)

    lists = {name: getattr(proposers, name) for name in ("OF_STATES", "OF_THE_LAST_ROW")}
    kept = {name: tuple(kind for kind in kinds if kind.__name__ != without) for name, kinds in lists.items()}
    with mock.patch.multiple(proposers, **kept), mock.patch.object(Scheduler, "absorb", watched):
        learned = mbuf_ppl.learn(history, seconds=seconds, workers=1)
    return Candidate(learned.program, learned.log_likelihood).cost, paid


def problems(options: argparse.Namespace) -> Iterator[tuple[str, mbuf_ppl.History]]:
    for name, _, world in worlds(options.seed):
        if re.fullmatch(WORLDS, name):
            yield name, logs(world, options.seed)[0]
    for name in GALLERY:
        yield name, mbuf_ppl.simulate(mbuf_ppl.load(name), GALLERY_STEPS, seed=options.seed).history
    for name in real_logs.names_in(options.folder) if options.folder else ():
        yield name, real_logs.read(options.folder, name, real_logs.actions_of(name, options.actions))[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--actions", nargs="*", default=[], metavar="NAME=COLUMN")
    parser.add_argument("--only", default="", help="a regular expression for the problems' names")
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--seed", type=int, default=100)
    options, rows = parser.parse_args(), []
    chosen = {name: history for name, history in problems(options) if re.search(options.only, name)}
    parallel, search = joblib.Parallel(-1, return_as="generator"), joblib.delayed(searched)
    whole = dict(zip(chosen, parallel(search(h, options.seconds) for h in chosen.values()), strict=True))
    cases = [(name, proposer) for name, (_, paid) in whole.items() for proposer in sorted(paid)]
    results = parallel(search(chosen[name], options.seconds, proposer) for name, proposer in cases)
    for (name, proposer), (cost, _) in zip(cases, results, strict=True):
        rows.append({"problem": name, "without": proposer, "bits more": round(cost - whole[name][0])})
        print("{problem:18} without {without:14} {bits more:+6} bits".format(**rows[-1]), flush=True)
        save_rows("learning_ablation", rows)
    for kind in proposers.OF_STATES + proposers.OF_THE_LAST_ROW:
        own = [(row["bits more"], row["problem"]) for row in rows if row["without"] == kind.__name__]
        print(f"{kind.__name__}: " + ("missed most on {1}, by {0} bits".format(*max(own)) if own else "never paid"))


if __name__ == "__main__":
    main()
