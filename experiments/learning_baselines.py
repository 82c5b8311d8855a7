"""A flat input-output HMM and AALpy's Alergia, on the worlds and logs of `learning_benchmark.py`.

Both are told which actions matter. The HMM is also given four times the true number of states, at most 128, and is
fitted by Baum-Welch from one start. Alergia needs many traces from one initial state, so it gets the log in pieces
of 40 steps; it is scored on the last 30 steps of such pieces, and falls back on frequencies where it has no edge.
"""

import argparse
import math
import sys
from collections import Counter

import joblib
import numpy as np
from aalpy.learning_algs import run_Alergia
from common import save_rows, timed
from learning_benchmark import GROUPS, logs, loss
from learning_worlds import worlds

from mbuf_ppl import History, Model
from mbuf_ppl.learning.iohmm.baum_welch import converged, random_hmm, trained
from mbuf_ppl.learning.iohmm.fitting import wiring_of
from mbuf_ppl.learning.scoring import Job

PIECE, SETTLING, BACK_OFF = 40, 10, 0.005


def baum_welch(world: Model, train: History, fresh: History) -> tuple[float, int]:
    job, wiring = Job(train, 0), wiring_of(world)
    size, steps = min(128, 4 * math.prod(state.size for state in world.states)), wiring.steps(train)
    machine = converged(job, trained(job, random_hmm(wiring, train, size, job.rng), steps, 15), steps, 15)[0]
    return -machine.log_likelihood(wiring.steps(fresh), 0.02) / len(fresh) / math.log(2), size


def alergia(world: Model, train: History, fresh: History) -> tuple[float, int]:
    wiring = wiring_of(world)
    names = sorted(set(wiring.movers).union(*wiring.contexts.values())), list(wiring.contexts)

    def pieces(history: History) -> list[list[tuple[str, str]]]:
        rows = [
            [str(row) for row in np.array([history.columns[n] for n in group]).reshape(-1, len(history)).T.tolist()]
            for group in names
        ]
        steps = list(zip(*rows, strict=True))
        return [steps[at : at + PIECE] for at in range(0, len(steps), PIECE)]

    sys.setrecursionlimit(100_000)
    machine = run_Alergia(pieces(train), automaton_type="smm", eps=0.05)
    frequencies, losses = Counter(seen for piece in pieces(train) for _, seen in piece), []
    for piece in pieces(fresh):
        state = machine.initial_state
        for t, (action, seen) in enumerate(piece):
            edges, usual = state.transitions.get(action, []), (frequencies[seen] + 1) / (len(train) + len(frequencies))
            state, chance = next(((to, p) for to, shown, p in edges if shown == seen), (machine.initial_state, 0.0))
            losses += [-math.log2((1 - BACK_OFF) * chance + BACK_OFF * usual if edges else usual)] * (t >= SETTLING)
    return float(np.mean(losses)), len(machine.states)


def measure(name: str, bits: int, world: Model, seed: int) -> list[dict]:
    train, fresh = logs(world, seed)
    rows = []
    for method in (baum_welch, alergia):
        (found, states), seconds = timed(lambda method=method: method(world, train, fresh))
        excess = found - loss(world, fresh)
        rows.append(
            {
                "world": name,
                "bits": bits,
                "method": method.__name__,
                "excess_loss": excess,
                "states": states,
                "seconds": seconds,
            }
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=100)
    seed = parser.parse_args().seed
    rows = [
        row
        for pair in joblib.Parallel(-1)(joblib.delayed(measure)(*entry, seed) for entry in worlds(seed))
        for row in pair
    ]
    save_rows("learning_baselines", rows)
    for method in ("baum_welch", "alergia"):
        for label, sizes in GROUPS.items():
            own = [row for row in rows if row["method"] == method and row["bits"] in sizes]
            excess, states, seconds = (
                np.median([row[key] for row in own]) for key in ("excess_loss", "states", "seconds")
            )
            close = sum(row["excess_loss"] <= 0.01 for row in own)
            print(
                f"{method:10} {label}: {close} of {len(own)} within 0.01 bit; medians "
                f"{excess:+.4f} bit, {states:.0f} states, {seconds:.1f} s"
            )


if __name__ == "__main__":
    main()
