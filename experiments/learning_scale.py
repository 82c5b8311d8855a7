"""Time and peak memory of learning section 4.4's world from ever longer logs, on one core and with 18 tasks."""

import resource
from concurrent.futures import ProcessPoolExecutor

from common import timed

import mbuf_ppl


def measure(steps: int) -> str:
    world = mbuf_ppl.load("hidden_variable")
    history = mbuf_ppl.simulate(world, steps, seed=0).history
    learned, seconds = timed(lambda: mbuf_ppl.learn(history, iterations=18, workers=1))
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return (
        f"{steps:>9,} steps: {seconds:.1f} s, {megabytes:.0f} MB, "
        f"{learned.length_bits} bits (true: {world.length_bits})"
    )


if __name__ == "__main__":
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        print(*pool.map(measure, (20_000, 200_000, 2_000_000)), sep="\n")
