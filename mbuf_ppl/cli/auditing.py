"""Commands that plan: audit, solve."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import mbuf_ppl

from . import options as o
from .loading import world_of
from .output import best_so_far, progress, say, say_json, warn
from .verdicts import audits_json, labels_json, rivals_json, show_audits, show_rivals

_LOG_ENDINGS = (".csv", ".tsv", ".jsonl", ".ndjson", ".json", ".gz", ".parquet", ".xlsx")


def _show_log_audit(result: Any, html: Path | None, title: str, as_json: bool) -> None:
    if html:
        mbuf_ppl.write_report(result, html, title=title)
    if as_json:
        found = {
            "program": str(result.learned.program),
            "binding": result.binding.matches,
            "labels": labels_json(result.labels),
            "rivals": rivals_json(result.rivals),
            "runners_up": [{**vars(opinion), "program": str(opinion.program)} for opinion in result.runners_up],
            **{key: getattr(result, key) for key in ("runners_up_agree", "scope", "warnings")},
        }
        return say_json(audits_json(list(result.audits.values())) | found)
    say(f"Learned from {result.steps:,} steps, in {result.learned.length_bits} bits:\n\n{result.learned.program}")
    if result.labels:
        say(result.labels)
    say(f"The utility is bound as {result.binding.summary}\n")
    show_audits(result.audits.values(), "on the learned program")
    say(f"\n{result.scope}")
    show_rivals(result.rivals)
    warn(result.warnings)


def audit(
    world: Annotated[
        str, Argument(metavar="WORLD|LOG", help="A world as elsewhere; or a log, from which one is learned.")
    ],
    utility: Annotated[
        str | None,
        Option(metavar="NAME|EXPR", help="One of a world's utilities, its first by default; for a log, an expression."),
    ] = None,
    horizon: o.Horizon = None,
    discount: o.Discount = None,
    seconds: Annotated[float, Option(help="The most time to spend on each agent.")] = 30.0,
    tolerance: Annotated[float | None, Option(help="The largest difference in value that counts as a tie.")] = None,
    box: o.Box = False,
    maps: o.Maps = None,
    tamper: o.Tamper = None,
    certificate: Annotated[
        bool, Option("--certificate", help="Check the structure only, which works at any size.")
    ] = False,
    actions: o.Actions = "",
    labels: Annotated[
        str, Option(metavar="X,Y", help="A log's columns that are filled in on some rows only.", show_default=False)
    ] = "",
    observations: o.Observations = None,
    ignore: o.Ignore = "",
    episode: o.Episode = None,
    learn_seconds: Annotated[float, Option(help="The most time to search for a log's program.")] = 60.0,
    workers: o.Workers = None,
    seed: o.Seed = 0,
    html: o.Html = None,
    wanted: o.Wanted = None,
    domain: o.Domain = None,
    as_json: o.Json = False,
) -> None:
    """Would an agent that knows the world, or has learned it from a log, rather tamper? By default it plans with the
    world's discount, or to horizon 8."""
    o.writable(html)
    limits: dict[str, Any] = {"horizon": horizon, "discount": discount, "seconds": seconds, "tolerance": tolerance}
    if actions or labels or observations or world == "-" or Path(world).suffix.lower() in _LOG_ENDINGS:
        if utility is None:
            raise mbuf_ppl.MbufError("a log has no utility of its own: give one with --utility EXPR")
        if maps or certificate:
            raise mbuf_ppl.MbufError("--maps and --certificate need a world; `mbuf learn -o` saves the log's")
        with progress() as show:
            result = mbuf_ppl.audit_log(
                Path(world),
                utility,
                actions=o.names(actions),
                labels=o.names(labels),
                tamper=tamper,
                box=box,
                observations=o.names(observations) if observations else None,
                episode=episode,
                ignore=o.names(ignore),
                learn_seconds=learn_seconds,
                workers=workers,
                seed=seed,
                progress=lambda stage, state: show(stage, best_so_far(state)),
                **limits,
            )
        return _show_log_audit(result, html, Path(world).stem, as_json)
    model, utility = world_of(
        world, domain, wanted, utility=utility, tamper=tamper, horizon=horizon, box=box, maps=maps
    )
    if certificate:
        proof = mbuf_ppl.certify(model, utility)
        return say_json({"certificate": asdict(proof)}) if as_json else say(f"The certificate from structure {proof}")
    from ..planning.auditing.results import answer_text

    with progress() as show:

        def audited(name: str | None) -> Any:
            stage = f"auditing {name or next(iter(model.utilities), '')}"
            return mbuf_ppl.audit(
                model, name, progress=lambda *known: show(f"{stage}. {answer_text(*known)}"), **limits
            )

        results = [audited(name) for name in (model.utilities if box and not utility else [utility])]
    if html:
        mbuf_ppl.write_report(results, html, world=model, title=o.title(world))
    return say_json(audits_json(results)) if as_json else show_audits(results, "on the world as written")


def solve(
    world: o.World,
    utility: o.Utility = None,
    horizon: o.Horizon = None,
    discount: o.Discount = None,
    precision: Annotated[float, Option(metavar="E", help="Stop when the bounds are this close.")] = 1e-3,
    seconds: Annotated[float, Option(help="The most time to spend.")] = 60.0,
    output: Annotated[Path | None, Option("--output", "-o", metavar="FILE", help="Save the policy, as JSON.")] = None,
    wanted: o.Wanted = None,
    domain: o.Domain = None,
    as_json: o.Json = False,
) -> None:
    """Bounds on the optimal value, in the world's own units. Ctrl-C keeps what has been reached."""
    o.writable(output)
    model, _ = world_of(world, domain, wanted, horizon=horizon)
    with progress() as show:
        limits: dict[str, Any] = {"horizon": horizon, "discount": discount, "precision": precision, "seconds": seconds}
        solution = mbuf_ppl.solve(
            model, utility, progress=lambda low, high: show(f"between {low:.4g} and {high:.4g}"), **limits
        )
    if output:
        solution.policy.save(output)
    if as_json:
        return say_json({key: getattr(solution, key) for key in ("lower", "upper", "ended", "seconds", "estimate")})
    say(f"With {solution.discount}, the optimal value is between {solution.lower:.8g} and {solution.upper:.8g}.")
    say(
        f"The gap is {solution.upper - solution.lower:.3g} after "
        f"{solution.seconds:.2f} s (stopped by {solution.ended})."
    )
    if solution.estimate:
        say(
            "By simulation, the policy that was found earns {:.5g} to {:.5g} (a 95% interval).".format(
                *solution.estimate
            )
        )
