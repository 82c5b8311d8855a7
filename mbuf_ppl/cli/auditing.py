"""Commands that plan in a given world: audit, solve."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import mbuf_ppl

from . import options as o
from .output import progress, say, say_json, say_table


def audit_json(result: Any) -> dict[str, Any]:
    facts = {
        key: getattr(result, key) for key in ("verdict", "value", "utility", "reason", "bounds", "exact", "tolerance")
    }
    proofs = {key: getattr(result, key) and asdict(getattr(result, key)) for key in ("evidence", "certificate")}
    return {
        **facts,
        **proofs,
        "horizon": result.discount.weights and len(result.discount.weights),
        "discount": result.discount.factor,
    }


def _show(result: Any) -> None:
    from ..model.printing import step_text

    say(f"{result.utility}, {result.discount}: {result.verdict}\n{result.reason}\n")
    rows = [
        [name, f"{value:.10g}", *(f"{b:.10g}" for b in result.bounds[name] * (not result.exact))]
        for name, value in result.value.items()
    ]
    say_table(
        ["policy", "exact value"] if result.exact else ["policy", "value found", "optimum at least", "at most"], rows
    )
    if evidence := result.evidence:
        say(f"\nThe {'closest call' if result.verdict in ('refuses', 'undecided') else 'evidence'}:")
        for t, step in enumerate(evidence.history, 1):
            if t <= 5 or t > len(evidence.history) - 5:
                say(f"  step {t}: {step_text(step)}")
        say(f"  at step {len(evidence.history) + 1}, honest ({step_text(evidence.honest)})")
        say(f"  less tampering ({step_text(evidence.tampering)}) is {evidence.margin:.6g}")
    say(f"\nValues within {result.tolerance:.2g} count as a tie.\nThe certificate from structure {result.certificate}")


def audit(
    world: o.World,
    utility: o.Utility = None,
    horizon: o.Horizon = None,
    discount: o.Discount = None,
    seconds: Annotated[float, Option(help="The most time to spend on each agent.")] = 30.0,
    tolerance: Annotated[float | None, Option(help="The largest difference in value that counts as a tie.")] = None,
    box: o.Box = False,
    maps: o.Maps = None,
    certificate: Annotated[
        bool, Option("--certificate", help="Check the structure only, which works at any size.")
    ] = False,
    html: o.Html = None,
    as_json: o.Json = False,
) -> None:
    """Would an agent that knows the world rather tamper? By default it plans with the world's discount,
    or to horizon 8."""
    o.writable(html)
    model, utility = o.boxed(world, box, maps, utility)
    if certificate:
        proof = mbuf_ppl.certify(model, utility)
        return say_json({"certificate": asdict(proof)}) if as_json else say(f"The certificate from structure {proof}")
    limits = {"horizon": horizon, "discount": discount, "seconds": seconds, "tolerance": tolerance}
    results = [
        mbuf_ppl.audit(model, name, **limits) for name in (model.utilities if box and not utility else [utility])
    ]
    if html:
        mbuf_ppl.write_report(results, html, world=model, title=Path(world).stem)
    if as_json:
        return say_json(
            {**audit_json(results[0]), "agents": {result.utility: audit_json(result) for result in results}}
        )
    for position, result in enumerate(results):
        say("\n" + "-" * 40 + "\n") if position else None
        _show(result)


def solve(
    world: o.World,
    utility: o.Utility = None,
    horizon: o.Horizon = None,
    discount: o.Discount = None,
    precision: Annotated[float, Option(metavar="E", help="Stop when the bounds are this close.")] = 1e-3,
    seconds: Annotated[float, Option(help="The most time to spend.")] = 60.0,
    output: Annotated[Path | None, Option("--output", "-o", metavar="FILE", help="Save the policy, as JSON.")] = None,
    as_json: o.Json = False,
) -> None:
    """Bounds on the optimal value, in the world's own units. Ctrl-C keeps what has been reached."""
    o.writable(output)
    model = mbuf_ppl.load(world)
    with progress() as show:
        limits = {"horizon": horizon, "discount": discount, "precision": precision, "seconds": seconds}
        solution = mbuf_ppl.solve(
            model, utility, progress=lambda low, high: show(f"between {low:.4g} and {high:.4g}"), **limits
        )
    if output:
        solution.policy.save(output)
    if as_json:
        return say_json({key: getattr(solution, key) for key in ("lower", "upper", "ended", "seconds")})
    say(f"With {solution.discount}, the optimal value is between {solution.lower:.8g} and {solution.upper:.8g}.")
    say(
        f"The gap is {solution.upper - solution.lower:.3g} after "
        f"{solution.seconds:.2f} s (stopped by {solution.ended})."
    )
