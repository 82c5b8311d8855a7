"""What the text in a log's cells means."""

import math
import re
import unicodedata
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...model import MbufError, Value, Variable
from ...model.history import MISSING
from ...model.printing import value_text

MOST_VALUES = 256
_TRUTHS = [("false", "true"), ("no", "yes"), ("falsch", "wahr"), ("faux", "vrai"), ("falso", "verdadero")]
# These are Boolean only where nothing else stands beside them: n is also north, and off a third setting.
_LETTERS = [("f", "t"), ("n", "y"), ("off", "on")]
_BOOLEANS = {word: bool(i) for pair in _TRUTHS + _LETTERS for i, word in enumerate(pair)}
_ABSENT = {"", "na", "n/a", "#n/a", "nan", "null", "<na>"}
_ABSENT_UNLESS_NAMED = _ABSENT | {"none", "?", "-", "--", "\u2013", "\u2014", "."}
_NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
# These are read without passing through a float, which would confuse neighbouring 64-bit ids.
_WHOLE = re.compile(r"[-+]?[0-9]{1,40}")
_PLAIN_DIGITS = {0xFF10 + digit: str(digit) for digit in range(10)} | {0x2212: "-", 0xFF0E: "."}
# What a spreadsheet holds, and exports, where a formula failed. `#N/A` is how one says that a value is missing.
_FAILURES = "DIV/0|NULL|NUM|REF|VALUE|SPILL|CALC|FIELD|BLOCKED|CONNECT|BUSY|UNKNOWN|EXTERNAL|PYTHON|TIMEOUT|ERROR"
_SPREADSHEET_ERROR = re.compile(rf"#(NAME\?|GETTING_DATA|({_FAILURES})!)")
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
    if _WHOLE.fullmatch(text):
        return int(text)
    if not _NUMBER.fullmatch(text) or not math.isfinite(number := float(text.replace(",", "."))):
        return None
    return int(number) if number == int(number) else number


def _spelling(text: str) -> str:
    """A text without what programs vary when they write one number: 1 is +1 and 1.0, but 01 and 1.10 may be codes."""
    if (text.isascii() and text.isdigit()) or (number := number_in(text)) is None:
        return text
    plain = text.translate(_PLAIN_DIGITS).lstrip("'+" if number else "'+-").replace(",", ".").lower()
    return re.sub(r"\.0*$", "", re.sub(r"^(-?)\.", r"\g<1>0.", plain))


def is_absent(text: str) -> bool:
    return text.casefold() in _ABSENT_UNLESS_NAMED or text == "NaT"


def looks_like_value(text: str) -> bool:
    return number_in(text) is not None or text.casefold() in _TRUTHS[0]


@dataclass(frozen=True, eq=False)
class Column:
    """Cell i holds `texts[codes[i]]`, and stood in row `rows[i]` of the file.

    If `is_declared`, the texts are the categories that the column was given, used or not, and only "" is missing.
    If `is_typed`, the source tells numbers from text, so a number that is spelled in two ways was text.
    """

    source: str
    name: str
    texts: list[str]
    codes: np.ndarray
    rows: np.ndarray
    is_declared: bool = False
    is_typed: bool = False

    def error(self, cell: int, cause: str) -> MbufError:
        return MbufError(f"{self.source}, row {self.rows[cell]}, column {self.name or '(unnamed)'}: {cause}")

    def error_at_text(self, code: int, cause: str) -> MbufError:
        return self.error(int(np.argmax(self.codes == code)), f"{self.texts[code][:60]!r} {cause}")

    def require_no_spreadsheet_errors(self) -> None:
        for code, text in enumerate(self.texts):
            if _SPREADSHEET_ERROR.fullmatch(text) and not self.is_declared:
                raise self.error_at_text(code, "is a spreadsheet's error, and no value; mend or empty the cell")

    @property
    def empty(self) -> np.ndarray:
        return np.array([not text for text in self.texts])[self.codes]

    @cached_property
    def labels(self) -> np.ndarray:
        """The cells, numbered so that 1 and 1.0 are one label, but 1.1 and 1.10 are two."""
        return np.unique(list(map(_spelling, self.texts)), return_inverse=True)[1][self.codes]

    def select(self, kept: np.ndarray) -> "Column":
        if self.is_declared:
            return replace(self, codes=self.codes[kept], rows=self.rows[kept])
        used, codes = np.unique(self.codes[kept], return_inverse=True)
        return replace(self, texts=[self.texts[i] for i in used], codes=codes, rows=self.rows[kept])

    def indices(self, variable: Variable, may_be_missing: bool) -> np.ndarray:
        """Each cell as the index of a value of `variable`."""
        found = [index_in(text, variable) for text in self.texts]
        for code in np.unique(self.codes).tolist():
            index = found[code]
            if index is None:
                listed = ", ".join(map(value_text, variable.values[:12])) + ", ..." * (variable.size > 12)
                raise self.error_at_text(code, f"is not a value of {variable.name} ({listed})")
            if index == MISSING and not may_be_missing:
                raise self.error_at_text(code, "is no value, and an action cannot be missing")
        return np.array([MISSING if index is None else index for index in found])[self.codes]

    def variable(self, may_be_missing: bool) -> Variable:
        """The variable whose values these cells hold."""
        if self.is_declared:
            return self._declared()
        self.require_no_spreadsheet_errors()
        words = {code: t.casefold() for code, t in enumerate(self.texts) if t.casefold() not in _ABSENT_UNLESS_NAMED}
        if self._has_value_none(set(words.values()), may_be_missing):
            return self._limited(self._names(), len(words))
        numbers = {code: number for code, word in words.items() if (number := number_in(word)) is not None}
        if spellings := self._one_number_twice(numbers):
            if self.is_typed:
                return self._limited(self._names(), len(words))
            if all(map(looks_like_value, words.values())):
                advice = "if they are codes, make them words or the column categorical"
                warnings.warn(f"in the column {self.name}, {spellings} are one number; {advice}", stacklevel=4)
        truths = {code for code, word in words.items() if any(word in pair for pair in _TRUTHS)}
        bits = {code for code, number in numbers.items() if number in (0, 1)}
        if len(truths | bits) == len(words) or any({*words.values()} <= {*pair} for pair in _LETTERS):
            return Variable(self.name)
        frequency = np.bincount(self.codes, minlength=len(self.texts))
        for usual, kind in ((truths | bits if truths else set(), "true or false"), (set(numbers), "numbers")):
            odd = [code for code in words if code not in usual]
            if usual and odd and frequency[odd].sum() < max(2, 0.02 * frequency[list(usual)].sum()):
                raise self.error_at_text(odd[0], f"stands in a column that otherwise holds {kind}")
        return self._limited(self._numbers(numbers) if len(numbers) == len(words) else self._names(), len(words))

    def _one_number_twice(self, numbers: dict[int, int | float]) -> str | None:
        """Two texts that are one number but may be different codes, as 007 and 7 are."""
        firsts: dict[float, str] = {}
        for code, number in numbers.items():
            text = self.texts[code]
            if (other := firsts.setdefault(number, text)) != text and _spelling(other) != _spelling(text):
                return f"{other} and {text}"
        return None

    def _has_value_none(self, others: set[str], may_be_missing: bool) -> bool:
        """Beside numbers or true and false, `None` is how Python prints a gap. Beside on and off it is a value."""
        spellings = {text for text in self.texts if text.casefold() == "none"}
        if not spellings:
            return False
        if may_be_missing and all(map(looks_like_value, others)) and (others or spellings == {"None"}):
            if spellings != {"None"}:
                advice = "if it is a value, rename it or make the column categorical"
                warnings.warn(f"in the column {self.name}, 'none' is read as missing; {advice}", stacklevel=4)
            return False
        return True

    def _declared(self) -> Variable:
        texts = [text for text in self.texts if text]
        words, numbers = {text.casefold() for text in texts}, [number_in(text) for text in texts]
        is_numeric = None not in numbers and len(set(numbers)) == len(numbers)
        if (is_numeric and set(numbers) <= {0, 1}) or any(words <= {*pair} for pair in _TRUTHS + _LETTERS):
            return Variable(self.name)
        return self._limited(tuple(sorted(n for n in numbers if n is not None) if is_numeric else texts), 0)

    def _limited(self, values: tuple[Value, ...], spellings: int) -> Variable:
        if len(values) > MOST_VALUES or (len(values) > 20 and spellings > len(self.codes) / 2):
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
        for code, number in numbers.items():
            if number != float(number) and sum(float(other) == float(number) for other in values) > 1:
                raise self.error_at_text(code, "and another number are too close to tell apart; write them as words")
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


@dataclass(frozen=True)
class Sheet:
    """`blank_rows` hold nothing at all, and lie between two that do. `index` are the columns that label the rows."""

    source: str
    columns: list[Column]
    blank_rows: list[int]
    index: list[Column] = field(default_factory=list)


def value_in(text: str, variable: Variable) -> Value:
    index = index_in(text, variable)
    if index is None or index == MISSING:
        raise MbufError(
            f"{text!r} is not a value of {variable.name} ({', '.join(map(value_text, variable.values[:12]))})"
        )
    return variable.values[index]


def index_in(text: str, variable: Variable) -> int | None:
    """The index of the value that a cell holds, which may be `MISSING`. None if the variable has no such value."""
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
