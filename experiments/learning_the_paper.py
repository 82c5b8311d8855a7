"""How often, and how fast, `mbuf learn` finds each of the paper's programs in 20,000 steps. Times are
of the whole command."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import timed
from learning_benchmark import logs, loss

import mbuf_ppl
from mbuf_ppl.paper.learning import same_up_to_names


def learned_by_command(history: mbuf_ppl.History, seed: int, seconds: float = 60) -> tuple[mbuf_ppl.Model, float]:
    with tempfile.TemporaryDirectory() as folder:
        log, program = Path(folder, "log.csv"), Path(folder, "q.dbn")
        mbuf_ppl.write_history(history, log)
        options = [
            "--actions",
            ",".join(a.name for a in history.actions),
            "--seed",
            str(seed),
            "--seconds",
            str(seconds),
        ]
        command = [sys.executable, "-m", "mbuf_ppl", "learn", log, "-o", program, *options]
        took = timed(lambda: subprocess.run(command, check=True, capture_output=True))[1]
        return mbuf_ppl.load(program), took


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    seeds = range(100, 100 + parser.parse_args().seeds)
    for name in ("hidden_variable", "observed_variable"):
        world, found, times = mbuf_ppl.load(name), 0, []
        for seed in seeds:
            train, fresh = logs(world, seed)
            program, took = learned_by_command(train, seed)
            alike = abs(loss(program, fresh) - loss(world, fresh)) < 1e-4 and program.length_bits <= world.length_bits
            found += same_up_to_names(program, world) if name == "hidden_variable" else alike
            times.append(took)
        print(
            f"{name}: {found} of {len(seeds)}; median {np.median(times):.1f} s, longest "
            f"{max(times):.1f} s, {sum(t < 10 for t in times)} under 10 s",
            flush=True,
        )


if __name__ == "__main__":
    main()
