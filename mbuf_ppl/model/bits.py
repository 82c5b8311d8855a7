"""Prefix codes for the numbers in a program, each with its decoder."""

from collections.abc import Iterator
from decimal import Context, Decimal
from functools import lru_cache
from itertools import islice

_EXACT = Context(prec=400)
_ROUND_DIGITS = {1: "0", 2: "10", 5: "11"}


def index_code(index: int, count: int) -> str:
    """One of `count` things, in ceil(log2 count) bits."""
    width = (count - 1).bit_length()
    return format(index, f"0{width}b") if width else ""


def natural_code(number: int) -> str:
    """0, 1, 2, ... in Elias's gamma code."""
    digits = format(number + 1, "b")
    return "0" * (len(digits) - 1) + digits


def integer_code(number: int) -> str:
    return natural_code(2 * number - 1 if number > 0 else -2 * number)


def real_code(number: float) -> str:
    exponent = int(Decimal(repr(number)).normalize(_EXACT).as_tuple().exponent)
    return integer_code(int(Decimal(repr(number)).scaleb(-exponent, _EXACT))) + integer_code(exponent)


@lru_cache(maxsize=4096)
def probability_code(probability: float) -> str:
    """A round value (0.5, 0.2, 0.1, 0.05, ...) by its place, any other by its digits, one above a half as 1 - p."""
    value = Decimal(repr(float(probability)))
    smaller = min(value, _EXACT.subtract(1, value)).normalize(_EXACT)
    places = max(1, -int(smaller.as_tuple().exponent))
    digits = int(smaller.scaleb(places, _EXACT))
    if digits in _ROUND_DIGITS:
        return ("0" if smaller == value else "110") + "1" * (places - 1) + "0" + _ROUND_DIGITS[digits]
    return ("10" if smaller == value else "111") + natural_code(places - 1) + index_code(digits, 10**places // 2)


class BitReader:
    """Reads the codes above from the front of a stream of bits."""

    def __init__(self, bits: Iterator[str]) -> None:
        self._bits = bits

    def take(self, count: int) -> str:
        taken = "".join(islice(self._bits, count))
        if len(taken) < count:
            raise EOFError("the code word ends early")
        return taken

    def flag(self) -> bool:
        return self.take(1) == "1"

    def index(self, count: int) -> int:
        return int("0" + self.take((count - 1).bit_length()), 2)

    def natural(self) -> int:
        zeros = 0
        while not self.flag():
            zeros += 1
        return int("1" + self.take(zeros), 2) - 1

    def integer(self) -> int:
        number = self.natural()
        return (number + 1) // 2 if number % 2 else -number // 2

    def real(self) -> float:
        return float(Decimal(self.integer()).scaleb(self.integer(), _EXACT))

    def probability(self) -> float:
        unusual = self.flag()
        complement = unusual and self.flag()
        if self.flag() if complement else unusual:
            places = self.natural() + 1
            digits = self.index(10**places // 2)
        else:
            places = 1
            while self.flag():
                places += 1
            digits = (5 if self.flag() else 2) if self.flag() else 1
        value = Decimal(digits).scaleb(-places, _EXACT)
        return float(_EXACT.subtract(1, value) if complement else value)
