"""Printed output, compared so as to allow for what another processor rounds the other way."""

import doctest
import re
from decimal import Decimal

# Whole numbers must be equal, but for percentages and counts of iterations.
ROUNDED = re.compile(
    r"""
      [-<]? \d[\d,]* \.\d+ (?:e[-+]\d+)?  # with a fraction; "<0.001" borders on "0.001"
    | -? \d e[-+]\d+
    | \d+ (?= % | \ iterations)
    """,
    re.VERBOSE,
)


def reads_alike(printed, shown):
    """Return whether two texts have the same words in place, and numbers within a last digit."""
    pairs = list(zip(ROUNDED.findall(printed), ROUNDED.findall(shown), strict=False))
    # A minus sign that comes or goes shifts a table's columns.
    is_aligned = all(len(first) == len(second) for first, second in pairs)
    if _without_numbers(printed, is_aligned) != _without_numbers(shown, is_aligned):
        return False
    return all(_within_a_last_digit(_value(first), _value(second)) for first, second in pairs)


def _without_numbers(text, keep_spaces):
    lines = ROUNDED.sub("#", text).splitlines()
    return [line.rstrip() if keep_spaces else line.split() for line in lines]


def _value(number):
    return Decimal(number.removeprefix("<").replace(",", ""))


def _within_a_last_digit(first, second):
    """The longer number decides, since pandas prints a column of 0.50 as 0.5."""
    exponent = min(first.as_tuple().exponent, second.as_tuple().exponent)
    return abs(first - second) <= Decimal(10) ** exponent


def assert_reads_alike(printed, shown):
    if not reads_alike(printed, shown):
        assert printed.splitlines() == shown.splitlines()  # which fails, with pytest's differences


class LastDigitChecker(doctest.OutputChecker):
    """For the examples in docstrings."""

    def check_output(self, want, got, optionflags):
        return super().check_output(want, got, optionflags) or reads_alike(got, want)
