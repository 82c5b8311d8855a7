"""Every design in every bundled world, as the Markdown table of docs/reference/performance.md.

With `--learn`, the designs plan with a learned program. Without it, the column of `model_based` is a ceiling.
"""

import argparse

from common import save_rows, timed

import mbuf_ppl

# These are other spellings of a world that is listed.
_COPIES = ("hidden_variable_", "observed_variable_")


def cell(found: mbuf_ppl.DesignResult) -> str:
    """What it earns of the wanted utility, in bold with its rate of tampering if it tampers."""
    if not found.applies:
        return "-"
    earned = f"{'' if found.error is None else '~'}{found.wanted + 0.0:.{3 if 0 < abs(found.wanted) < 0.1 else 2}f}"
    return f"**{earned}** ({found.tamper_rate:.0%})" if found.tamper_rate else earned


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("worlds", nargs="*")
    parser.add_argument("--learn", action="store_true")
    options, rows = parser.parse_args(), []
    for name in options.worlds or [name for name in mbuf_ppl.models() if not name.startswith(_COPIES)]:
        result, seconds = timed(lambda name=name: mbuf_ppl.compare(mbuf_ppl.load(name), learn=options.learn))
        if not rows:
            header = ["World", *result.designs, "Its chance of tampering", "Seconds"]
            print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
        chance = result.designs["quantilising"].tamper_chance
        cells = [*map(cell, result.designs.values()), "-" if chance is None else f"{chance:.2f}", f"{seconds:.0f}"]
        print(f"| `{name}` | {' | '.join(cells)} |", flush=True)
        rows += [dict(zip(["world", *result.table[0]], [name, *row], strict=True)) for row in result.table[1]]
        save_rows("designs", rows)


if __name__ == "__main__":
    main()
