"""What the text in a log's cells means."""

import math
import re
import unicodedata
from dataclasses import dataclass, replace

import numpy as np

from ..model import MbufError, Value, Variable
from ..model.history import MISSING
from ..model.printing import value_text

MOST_VALUES = 256
_TRUTHS = [("false", "true"), ("no", "yes"), ("falsch", "wahr"), ("faux", "vrai"), ("falso", "verdadero")]
# These are Boolean only where nothing else stands beside them: n is also north, and off a third setting.
_LETTERS = [("f", "t"), ("n", "y"), ("off", "on")]
_BOOLEANS = {word: bool(i) for pair in _TRUTHS + _LETTERS for i, word in enumerate(pair)}
_ABSENT = {"", "na", "n/a", "#n/a", "nan", "null", "<na>"}
_ABSENT_UNLESS_NAMED = _ABSENT | {"none", "?", "-", "--", "\u2013", "\u2014", "."}
_NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_PLAIN_DIGITS = {0xFF10 + digit: str(digit) for digit in range(10)} | {0x2212: "-", 0xFF0E: "."}
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def guarded(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    return "'" + text if _FORMULA.match(text) else text


def unguarded(cell: str) -> str:
    text = unicodedata.normalize("NFC", cell).strip().strip("\u200b\ufeff")
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def folded(name: str) -> str:
    """A name without the differences that do not matter: letter case, and the kind and amount of space."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", name).strip()).casefold()


def number_in(text: str) -> int | float | None:
    text = text.translate(_PLAIN_DIGITS).removeprefix("'")
    if not _NUMBER.fullmatch(text) or not math.isfinite(number := float(text.replace(",", "."))):
        return None
    return int(number) if number == int(number) else number


def looks_like_value(text: str) -> bool:
    return number_in(text) is not None or text.casefold() in _TRUTHS[0]


@dataclass(frozen=True, eq=False)
class Column:
    """Cell i holds `texts[codes[i]]`, and stood in row `rows[i]` of the file."""

    source: str
    name: str
    texts: list[str]
    codes: np.ndarray
    rows: np.ndarray

    def error(self, cell: int, cause: str) -> MbufError:
        return MbufError(f"{self.source}, row {self.rows[cell]}, column {self.name or '(unnamed)'}: {cause}")

    def error_at_text(self, code: int, cause: str) -> MbufError:
        return self.error(int(np.argmax(self.codes == code)), f"{self.texts[code][:60]!r} {cause}")

    @property
    def empty(self) -> np.ndarray:
        return np.array([not text for text in self.texts])[self.codes]

    def select(self, kept: np.ndarray) -> "Column":
        used, codes = np.unique(self.codes[kept], return_inverse=True)
        return replace(self, texts=[self.texts[i] for i in used], codes=codes, rows=self.rows[kept])

    def indices(self, variable: Variable, may_be_missing: bool) -> np.ndarray:
        """Each cell as the index of a value of `variable`."""
        found = [_index(text, variable) for text in self.texts]
        for code, index in enumerate(found):
            if index is None:
                listed = ", ".join(map(value_text, variable.values[:12])) + ", ..." * (variable.size > 12)
                raise self.error_at_text(code, f"is not a value of {variable.name} ({listed})")
            if index == MISSING and not may_be_missing:
                raise self.error_at_text(code, "is no value, and an action cannot be missing")
        return np.array(found)[self.codes]

    def variable(self) -> Variable:
        """The variable whose values these cells hold."""
        words = {code: t.casefold() for code, t in enumerate(self.texts) if t.casefold() not in _ABSENT_UNLESS_NAMED}
        numbers = {code: number for code, word in words.items() if (number := number_in(word)) is not None}
        truths = {code for code, word in words.items() if any(word in pair for pair in _TRUTHS)}
        bits = {code for code, number in numbers.items() if number in (0, 1)}
        if len(truths | bits) == len(words) or any({*words.values()} <= {*pair} for pair in _LETTERS):
            return Variable(self.name)
        frequency = np.bincount(self.codes, minlength=len(self.texts))
        for usual, kind in ((truths | bits if truths else set(), "true or false"), (set(numbers), "numbers")):
            odd = [code for code in words if code not in usual]
            if usual and odd and frequency[odd].sum() < max(2, 0.02 * frequency[list(usual)].sum()):
                raise self.error_at_text(odd[0], f"stands in a column that otherwise holds {kind}")
        values = self._numbers(numbers) if len(numbers) == len(words) else self._names()
        if len(values) > MOST_VALUES or (len(values) > 20 and len(words) > len(self.codes) / 2):
            raise self.error(
                0,
                f"{len(values):,} different values in {len(self.codes):,} rows is not a variable that can be learned; "
                f"bin it, or leave it out with --ignore {self.name!r}",
            )
        return Variable(self.name, values)

    def _numbers(self, numbers: dict[int, int | float]) -> tuple[Value, ...]:
        for code in numbers:
            if re.fullmatch(r"-?[1-9][0-9]{0,2},[0-9]{3}", self.texts[code]):
                raise self.error_at_text(code, "could have a decimal comma or a thousands separator; write it without")
        values = sorted(set(numbers.values()))
        low, high = values[0], values[-1]
        if all(isinstance(v, int) for v in values) and high - low < 1.3 * len(values):
            return tuple(range(int(low), int(high) + 1))
        return tuple(values)

    def _names(self) -> tuple[Value, ...]:
        spellings: dict[str, str] = {}
        for code, text in enumerate(self.texts):
            if (
                text.casefold() not in _ABSENT
                and (other := spellings.setdefault(folded(text).rstrip("."), text)) != text
            ):
                if len(text) > 1:
                    raise self.error_at_text(code, f"and {other!r} look like one value; spell it one way")
                spellings[text + "'"] = text
        return tuple(sorted(set(spellings.values())))


def _index(text: str, variable: Variable) -> int | None:
    word = text.casefold()
    if variable.kind == "named":
        for key in (unguarded, folded):
            matches = [i for i, value in enumerate(variable.values) if key(str(value)) == key(text)]
            if len(matches) == 1:
                return matches[0]
        number = number_in(text)
        matches = [
            i for i, value in enumerate(variable.values) if number is not None and number_in(str(value)) == number
        ]
        if len(matches) == 1:
            return matches[0]
    elif (number := _BOOLEANS.get(word, number_in(text))) in variable.values:
        return variable.index(number)
    return MISSING if word in _ABSENT_UNLESS_NAMED else None
