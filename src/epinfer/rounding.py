"""Numbers as text for people. No value is rounded onto 0, 1 or 100% unless it is that: those mean never, no change
and always."""

import math

MOST_DIGITS = 12


def significant(value: float, digits: int) -> str:
    """With more digits if it would show as 1, and with no power of ten from 0.0001 up to a billion."""
    if not math.isfinite(value):
        return str(value)
    while abs(rounded := float(f"{value:.{digits}g}")) == 1 != abs(value) and digits < MOST_DIGITS:
        digits += 1
    return f"{rounded:,.0f}" if 10 ** (digits - 1) <= abs(rounded) < 1e9 else f"{rounded + 0.0:,.{digits}g}"


def decimals(value: float, places: int) -> str:
    """To so many places, which may be negative, or to more if it would show as 0 or 1."""
    if not math.isfinite(value) or abs(value) >= 1e9:
        return significant(value, 3)
    rounded = round(value, places)
    if rounded != value and abs(rounded) in (0, 1):
        return significant(value, 1 if rounded == 0 else max(places, 1))
    return f"{rounded + 0.0:,.{max(places, 0)}f}"


def percent(share: float) -> str:
    if 0 < share <= 0.005:
        return "<1%"
    return ">99%" if 0.995 <= share < 1 else f"{share:.0%}"


def chance(probability: float) -> str:
    """Draws cannot show that anything is certain or impossible."""
    if probability <= 0.005:
        return "under 1%"
    return "over 99%" if probability >= 0.995 else f"{probability:.0%}"


def length_of_time(middle: float, low: float, high: float, unit: str) -> str:
    """With its interval, unless that has no width. `unit` is as in `4.5 days`, or blank."""
    shown = interval(middle, low, high) if high - low > 1e-9 * abs(middle) else significant(middle, 3)
    value, space, bounds = shown.partition(" ")
    return f"{value} {unit}".rstrip() + space + bounds


def interval(middle: float, low: float, high: float) -> str:
    """As in `1.25 (0.80 to 1.91)`, to the place of the second digit of its width. Whole numbers stay whole."""
    values, width = (middle, low, high), high - low
    if not 0 < width < math.inf:
        shown = [significant(value, 3) for value in values]
    elif (places := 1 - math.floor(math.log10(width))) > 6 or high >= 1e9:
        digits = 2 + math.floor(math.log10(max(abs(middle) / width, 1)))
        shown = [significant(value, min(digits, MOST_DIGITS)) for value in values]
    else:
        whole = not any(value % 1 for value in values)
        shown = [decimals(value, 0 if whole else places) for value in values]
    return "{} ({} to {})".format(*shown)
