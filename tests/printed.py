"""Printed output, compared so as to allow for what another processor rounds the other way."""

import doctest
import re
from decimal import Decimal

# A number with a fraction is rounded. Whole numbers are exact, but for a count of iterations.
ROUNDED = re.compile(r"-?\d[\d,]*\.\d+(?:e[-+]\d+)?|\d+(?= iterations)")


def reads_alike(printed, shown):
    """Return whether two texts have the same lines of words, and numbers within a last digit."""
    if _words(printed) != _words(shown):
        return False
    pairs = zip(_numbers(printed), _numbers(shown), strict=True)
    return all(_within_a_last_digit(first, second) for first, second in pairs)


def _words(text):
    """The spaces go, since a minus sign that comes or goes shifts a table's columns."""
    return [line.split() for line in ROUNDED.sub("#", text).splitlines()]


def _numbers(text):
    return [Decimal(number.replace(",", "")) for number in ROUNDED.findall(text)]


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
