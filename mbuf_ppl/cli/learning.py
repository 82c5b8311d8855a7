"""The command that learns a program from a log."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import mbuf_ppl

from . import options as o
from .output import best_so_far, progress, say, say_json, say_table, warn


def learned_json(learned: Any) -> dict[str, Any]:
    rivals = [
        {
            "program": str(r.program),
            "log_likelihood": r.log_likelihood,
            "length_bits": r.program.length_bits,
            "log2_odds": r.log2_odds,
        }
        for r in learned.runners_up
    ]
    facts = (
        "log_likelihood",
        "length_bits",
        "loss",
        "flat_loss",
        "flat_states",
        "warnings",
        "ended",
        "iterations",
        "seconds",
    )
    return {"program": str(learned.program), "runners_up": rivals, **{key: getattr(learned, key) for key in facts}}


def learn(
    log: o.Log,
    actions: o.Actions = "",
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE.dbn", help="Where to save the program.")
    ] = None,
    observations: o.Observations = None,
    ignore: o.Ignore = "",
    episode: o.Episode = None,
    seconds: Annotated[float | None, Option(help="The most time to search: 60 unless --iterations is given.")] = None,
    iterations: Annotated[
        int | None, Option(help="The most tasks to run. The result then depends on the seed alone.")
    ] = None,
    start: Annotated[str | None, Option(metavar="WORLD", help="Go on from this program.")] = None,
    fit: Annotated[
        str | None, Option(metavar="WORLD", help="Keep this structure and fit only its probabilities.")
    ] = None,
    max_bits: o.MaxBits = None,
    workers: o.Workers = None,
    dask: Annotated[
        str | None, Option(metavar="ADDRESS", help="Search on the Dask cluster with this scheduler.")
    ] = None,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Search for the most probable program of a log, hidden variables included. Ctrl-C keeps the best so far."""
    o.writable(output)
    if output:
        from ..formats.worlds.storage import check_ending

        check_ending(output)
    if start and fit:
        raise mbuf_ppl.MbufError("give --start or --fit, not both")
    known = mbuf_ppl.load(given) if (given := start or fit) else None
    columns: dict[str, Any] = {
        "actions": o.names(actions),
        "observations": observations and o.names(observations),
        "ignore": o.names(ignore),
    }
    history = mbuf_ppl.read_history(
        log, known if fit or not (actions or observations) else None, episode=episode, **columns
    )
    with progress() as show:
        stage = f"learning {', '.join(v.name for v in history.observations)} from {len(history):,} steps"
        show(stage)
        if fit and known:
            learned = mbuf_ppl.fit_probabilities(known, history)
        else:
            budget: dict[str, Any] = {
                "seconds": seconds,
                "iterations": iterations,
                "max_bits": max_bits,
                "workers": workers,
                "dask": dask,
            }
            learned = mbuf_ppl.learn(
                history, seed=seed, start=known, progress=lambda s: show(stage, best_so_far(s)), **budget
            )
    if output:
        mbuf_ppl.save(learned.program, output)
    if as_json:
        return say_json(learned_json(learned))
    say(learned.program)
    say(
        f"{learned.length_bits} bits; log-likelihood {learned.log_likelihood:.2f}; "
        f"{learned.seconds:.1f} s ({learned.ended})"
    )
    if learned.flat_loss is not None:
        say(
            f"loss on the last steps: {learned.loss:.4f} bit a step; a flat model "
            f"of {learned.flat_states} states: {learned.flat_loss:.4f}"
        )
    if learned.runners_up:
        say()
        rows = [
            (f"2^{r.log2_odds:.1f}", r.program.length_bits, f"{r.log_likelihood:.2f}", len(r.program.states))
            for r in learned.runners_up
        ]
        say_table(["runner-up's odds", "bits", "log-likelihood", "states"], rows)
    warn(learned.warnings)
