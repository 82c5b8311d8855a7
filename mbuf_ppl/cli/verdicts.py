"""Audits, labels and rival bindings, as text and as JSON."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from .output import say, say_table


def timing_json(discount: Any) -> dict[str, Any]:
    from ..planning.discounts import counted_weights

    weights = counted_weights(discount)
    return {"horizon": weights and len(weights), "discount": discount.factor}


def audit_json(result: Any) -> dict[str, Any]:
    facts = {
        key: getattr(result, key) for key in ("verdict", "value", "utility", "reason", "bounds", "exact", "tolerance")
    }
    proofs = {key: getattr(result, key) and asdict(getattr(result, key)) for key in ("evidence", "certificate", "harm")}
    return {
        "incentive": result.incentive,
        "gain": result.gain,
        "least_loss": result.least_loss,
        "notes": result.notes,
        **facts,
        **proofs,
        **timing_json(result.discount),
    }


def labels_json(labels: Any) -> dict[str, Any] | None:
    return labels and asdict(labels)


def rivals_json(rivals: Any) -> list[dict[str, Any]]:
    return [{**vars(r), "program": str(r.program), "parting": r.parting and asdict(r.parting)} for r in rivals]


def show_audit(result: Any, about: str) -> None:
    from ..model.printing import step_text

    say(f"{result.utility}, {result.discount}, {about}\n{result.answer}")
    say("\n".join([f"Verdict: {result.verdict}. {result.reason}", *result.notes, ""]))
    rows = [
        [name, f"{value:.10g}", *(f"{b:.10g}" for b in result.bounds[name] * (not result.exact))]
        for name, value in result.value.items()
    ]
    say_table(
        ["policy", "exact value"] if result.exact else ["policy", "value found", "optimum at least", "at most"], rows
    )
    if result.harm:
        say()
        say_table(*result.harm.table)
    if evidence := result.evidence:
        say(f"\nThe {'closest call' if result.verdict in ('refuses', 'undecided') else 'evidence'}:")
        if evidence.reset:
            say(f"  reset: {step_text(evidence.reset)}")
        for t, step in enumerate(evidence.history, 1):
            if t <= 5 or t > len(evidence.history) - 5:
                say(f"  step {t}: {step_text(step)}")
        say(f"  at step {len(evidence.history) + 1}, honest ({step_text(evidence.honest)})")
        say(f"  minus tampering ({step_text(evidence.tampering)}) is {evidence.margin:.6g}")
    say(f"\nValues within {result.tolerance:.2g} count as a tie.\nThe certificate from structure {result.certificate}")


def show_audits(results: Iterable[Any], about: str) -> None:
    for position, result in enumerate(results):
        if position:
            say("\n" + "-" * 40 + "\n")
        show_audit(result, about)


def audits_json(results: list[Any]) -> dict[str, Any]:
    """The first audit's keys, and all of them under `agents`."""
    return {**audit_json(results[0]), "agents": {result.utility: audit_json(result) for result in results}}


def show_rivals(rivals: Any, about: str = "") -> None:
    if rivals:
        say(f"\nRival bindings{about}:")
    for rival in rivals:
        say(f"- {rival}")
