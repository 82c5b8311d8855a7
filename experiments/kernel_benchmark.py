"""What each special path buys: whole queries with and without it, in processor seconds on one core.

Each variant is a process with a fresh cache, so most of the run is compilation. It takes turns with ours at each case,
and its answer is checked. The solver does the same counted work in each.
"""

import argparse
import functools
import multiprocessing
import os
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np

# A query, a world of `inference_worlds`, its bits, and the steps.
SMALL = [("log_likelihood", "shift_register", 3, 200_000), ("smooth_states", "shift_register", 3, 200_000)]
MIDDLE = [("log_likelihood", "shift_register", 10, 10_000)]
LARGE = [("log_likelihood", "coupled_ring", 16, 40), ("log_likelihood", "coupled_ring", 20, 4)]
ROUNDS = 3


def without_vector_instructions() -> None:
    import plain_kernels

    sys.modules["mbuf_ppl.inference.elimination.simd"] = plain_kernels
    sys.modules["mbuf_ppl.planning.solving.point_based.tiles"] = plain_kernels


def with_reference_counts() -> None:
    import numba

    njit = numba.njit
    numba.njit = lambda *given, _nrt=None, **options: njit(*given, **options)


def without_tiling() -> None:
    from mbuf_ppl.inference.elimination import variable_elimination

    variable_elimination.fits = lambda operations, sizes: False


def without_the_paired_layout() -> None:
    from mbuf_ppl.inference import flat
    from mbuf_ppl.inference.hmm.transitions import SPARSE, from_edges

    flat.from_edges = lambda *edges: from_edges(*edges)._replace(layout=SPARSE)


def start(change: Callable[[], None] | None, cache: str) -> None:
    import numba

    os.environ["NUMBA_CACHE_DIR"] = numba.config.CACHE_DIR = cache
    if change:
        change()
    from mbuf_ppl.budget import COUNTING_VARIABLE
    from mbuf_ppl.inference import queries, threads
    from mbuf_ppl.inference.elimination import variable_elimination

    os.environ[COUNTING_VARIABLE] = "1"
    threads.CORES = queries.CORES = variable_elimination.CORES = 1


@functools.cache
def prepared(case: tuple) -> Callable[[], float]:
    """The case as a function, whose kernels have been compiled."""
    import inference_worlds

    import mbuf_ppl

    if case[0] == "solve":
        _, path, seconds = case
        world = mbuf_ppl.load(path)
        mbuf_ppl.solve(world, seconds=seconds / 10)
        return lambda: mbuf_ppl.solve(world, seconds=seconds).lower
    name, make, bits, steps = case
    query, world = getattr(mbuf_ppl, name), getattr(inference_worlds, make)(bits)
    history = mbuf_ppl.simulate(world, steps, seed=0).history
    query(world, history)

    def run() -> float:
        result = query(world, history)
        return getattr(result, "log_likelihood", result)

    return run


def measure(case: tuple) -> tuple[float, float]:
    run = prepared(case)
    began = time.process_time()
    return run(), time.process_time() - began


def circuits_against_programs() -> str:
    """The time to score a new circuit of six bits on its windows, by its own pass and as a program."""
    from learning_worlds import random_network

    import mbuf_ppl
    from mbuf_ppl.learning.circuits.annealing import merit
    from mbuf_ppl.learning.circuits.programs import Translator
    from mbuf_ppl.learning.scoring import Job

    seconds = np.zeros((20, 2))
    for seed in range(len(seconds)):
        world = mbuf_ppl.parse(random_network(6, np.random.default_rng(seed)))
        translator = Translator(Job(mbuf_ppl.simulate(world, 2000, seed=seed).history, seed))
        circuit, windows = translator.circuit(world), translator.windows(16)
        steps, began = translator.boolean[: windows.contexts.size], time.process_time()
        merit(circuit, windows)
        between = time.process_time()
        mbuf_ppl.log_likelihood(translator.boolean_program(circuit), steps)
        seconds[seed] = between - began, time.process_time() - between
    own, plain = np.median(seconds, 0)
    return f"a circuit as a program: {plain:.3g} s against our {own:.3g} s, {plain / own:.0f} times as long"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", help="problems for the solver, such as Hallway.pomdp")
    parser.add_argument("--seconds", type=float, default=3, help="of counted work, for the solver")
    options = parser.parse_args()
    print(circuits_against_programs())
    solving = [("solve", file, options.seconds) for file in options.files]
    variants = {
        without_the_paired_layout: SMALL + MIDDLE,
        without_tiling: LARGE,
        without_vector_instructions: LARGE + solving,
        with_reference_counts: SMALL + LARGE + solving,
    }
    with ExitStack() as stack:
        caches = Path(stack.enter_context(tempfile.TemporaryDirectory()))

        def process(change: Callable[[], None] | None) -> ProcessPoolExecutor:
            is_recompiled = change in (without_vector_instructions, with_reference_counts)
            cache = str(caches / (change.__name__ if is_recompiled else "ours"))
            return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), start, (change, cache))

        ours = stack.enter_context(process(None))
        for change, cases in variants.items():
            with process(change) as other:
                for case in cases:
                    runs = [[pool.submit(measure, case).result() for pool in (ours, other)] for _ in range(ROUNDS)]
                    answers, seconds = np.min(runs, 0).T
                    np.testing.assert_allclose(*answers, rtol=1e-2 if case in solving else 1e-9)
                    print(
                        f"{change.__name__}, {' '.join(map(str, case))}: {seconds[1]:.3g} s against our "
                        f"{seconds[0]:.3g} s, {seconds[1] / seconds[0]:.2f} times as long",
                        flush=True,
                    )


if __name__ == "__main__":
    main()
