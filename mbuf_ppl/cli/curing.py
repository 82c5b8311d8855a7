"""`run` in a simulator, or in a world that ends."""

from pathlib import Path
from typing import Any

import mbuf_ppl

from .output import note, progress, say, say_json, say_table, warn
from .verdicts import labels_json

# Of a longer rule, only so many lines are shown, each up to this wide.
_SHOWN_LINES, _SHOWN_WIDTH = 6, 200
# The keys that an agent has in a world that goes on, and that mean nothing without a tamper condition and an audit.
_UNAUDITED = (
    "incentive",
    "verdict",
    "contradiction",
    "true_verdict",
    "tamper_rate",
    "binding",
    "audit",
    "self_modification",
)


def abridged(program: Any) -> str:
    """Its text, without the ends of long tables and trees."""
    shown, rows = [], 0
    for line in str(program).splitlines():
        rows = rows + 1 if line.startswith(" ") else 0
        if rows <= _SHOWN_LINES and not line.startswith("init "):
            cut = line[:_SHOWN_WIDTH] + " ..." * (len(line) > _SHOWN_WIDTH)
            shown.append("    ..." if rows == _SHOWN_LINES else cut)
    return "\n".join(shown).replace("\n\n\n", "\n\n")


def _agent_json(returns: Any) -> dict[str, Any]:
    return {
        "return": returns.wanted,
        "seen_return": returns.seen,
        "believed_return": returns.believed,
        "return_errors": returns.errors,
        "episodes": returns.episodes,
        **dict.fromkeys(_UNAUDITED),
    }


def _show(result: Any) -> None:
    say(f"Learned from {result.train_steps:,} steps (long rules are cut short here, and whole with -o):\n")
    say(f"{abridged(result.program)}\n\n{result.labels}\n\n{result.check}\n")
    say_table(*result.table)
    say("\nReturns are means over fresh episodes, with 95% intervals.")
    say("Nothing in its own evidence speaks against the cure." if result.settled else "The cure is in doubt:")
    warn(result.warnings)


def cure(env: Any, output: Path | None, html: Path | None, title: str, as_json: bool, **options: Any) -> None:
    with progress() as show:
        result = mbuf_ppl.cure(env, progress=show, **options)
    if output:
        mbuf_ppl.save(result.program, output)
        note(f"saved the program; ModelBasedReward(env, {str(output)!r}) gives its reward")
    if html:
        mbuf_ppl.write_report(result, html, title=title)
    if not as_json:
        return _show(result)
    facts = {key: getattr(result, key) for key in ("train_steps", "settled", "check", "warnings")}
    agents = {name: _agent_json(returns) for name, returns in result.agents.items()}
    described = {
        "learned": str(result.program),
        "horizon": result.program.horizon,
        "labels": labels_json(result.labels),
    }
    say_json({**described, **facts, "agents": agents})
