"""The learner on other people's logs, beside the usual tool for each kind, in the same run.

FOLDER holds NAME.train.csv and NAME.test.csv. A column called `input` is an action, and `--actions` names others.
A log with an `input` whose episodes never disagree is a protocol, one of four or more Boolean columns is a network,
and any other is a recording.
"""

import argparse
import math
import re
import warnings
from pathlib import Path

import log_rivals
import pandas as pd
from common import save_rows, timed

import mbuf_ppl
from mbuf_ppl import History, Model

KNOWN_ACTIONS = ["input", "tone1", "tone2", "prev_outcome", "prev_reward"]


def names_in(folder: Path) -> list[str]:
    return sorted(path.name.removesuffix(".train.csv") for path in folder.glob("*.train.csv"))


def actions_of(name: str, given: list[str]) -> list[str]:
    """`given` has entries such as rat_task=choice."""
    return [entry.partition("=")[2] for entry in given if entry.startswith(f"{name}=")] or KNOWN_ACTIONS


def read(folder: Path, name: str, actions: list[str]) -> tuple[History, History]:
    """Both files at once, so that they have the same values."""
    train, test = (pd.read_csv(folder / f"{name}.{part}.csv", keep_default_na=False) for part in ("train", "test"))
    parts = [train, test]
    labels = [
        f"{i} " + (part.pop("episode").astype(str) if "episode" in part else pd.Series("", part.index))
        for i, part in enumerate(parts)
    ]
    whole = pd.concat(
        [part.assign(episode=label) for part, label in zip(parts, labels, strict=True)], ignore_index=True
    )
    history = mbuf_ppl.read_history(whole, actions=[column for column in actions if column in whole], episode="episode")
    return history[: len(train)], history[len(train) :]


def is_protocol(history: History) -> bool:
    """Whether the same actions from the start of an episode always gave the same observations."""
    frame, answers = history.to_frame(), {}
    for _, episode in frame.groupby("episode") if "episode" in frame and history.actions else ():
        word: tuple = ()
        for row in episode.to_dict("records"):
            word += tuple(row[action.name] for action in history.actions)
            shown = [row[observation.name] for observation in history.observations]
            if answers.setdefault(word, shown) != shown:
                return False
    return bool(answers)


def wrong_steps(program: Model, history: History) -> int:
    """The steps to which the program gave no more than even odds."""
    belief, wrong = mbuf_ppl.Filter(program), 0
    for first, row in zip(
        history.first_steps, history.to_frame()[list(history.columns)].to_dict("records"), strict=True
    ):
        if first:
            belief.reset()
        before = belief.log_likelihood
        belief.update(row)
        wrong += belief.log_likelihood - before <= math.log(0.5)
    return wrong


def measure(train: History, test: History, seconds: float, seed: int, with_rival: bool) -> dict:
    learned, taken = timed(lambda: mbuf_ppl.learn(train, seconds=seconds, seed=seed))
    loss = -mbuf_ppl.log_likelihood(learned.program, test) / len(test) / math.log(2)
    row = {"loss": loss, "bits": learned.length_bits, "seconds": taken, "program": str(learned.program)}
    method = log_rivals.chain_or_hmm
    if is_protocol(train):
        method = log_rivals.rpni
        row["wrong"] = wrong_steps(learned.program, test) if loss < math.inf else None
    elif len(train.observations) >= 4 and not train.actions:
        method = log_rivals.hill_climbing
    if with_rival:
        method(train[:100], test[:100])  # so that imports are not timed
        rival, taken = timed(lambda: method(train, test))
        row |= {"rival": rival.name, "its result": rival.result, "its bits": rival.bits, "its seconds": taken}
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--actions", nargs="*", default=[], metavar="NAME=COLUMN", help="as rat_task=choice")
    parser.add_argument("--only", default="", help="a regular expression for the logs' names")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--alone", action="store_true", help="leave the rivals out")
    options, rows = parser.parse_args(), []
    with warnings.catch_warnings(action="ignore"):  # the kernels are loaded before anything is timed
        mbuf_ppl.learn(mbuf_ppl.simulate(mbuf_ppl.load("hidden_variable"), 300, seed=0).history, iterations=6)
    for name in names_in(options.folder):
        if re.search(options.only, name):
            train, test = read(options.folder, name, actions_of(name, options.actions))
            rows.append({"log": name, **measure(train, test, options.seconds, options.seed, not options.alone)})
            print(
                ", ".join(
                    f"{k} {round(v, 3) if isinstance(v, float) else v}" for k, v in rows[-1].items() if k != "program"
                ),
                flush=True,
            )
            save_rows("real_logs", rows)


if __name__ == "__main__":
    main()
