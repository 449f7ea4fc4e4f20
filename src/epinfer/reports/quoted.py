"""The figures that people quote, in words."""

from typing import Any, NamedTuple

import pandas as pd

from epinfer.rounding import percent, significant


class Words(NamedTuple):
    title: str
    definition: str
    sentence: str = ""  # with a place for the figure, if it is among the findings


WORDS = {
    "generation_time": Words(
        "Generation time",
        "the mean time from a source's infection to the infections that it causes.",
        "The mean generation time is {}.",
    ),
    "serial_interval": Words(
        "Serial interval",
        "the mean time from a source's first recorded entry, such as its onset, to that of those whom it infects, "
        "where both have one.",
    ),
    "before_entry": Words(
        "Transmission before any record",
        "the share of transmission that comes before the source's first recorded entry, or from a source with none.",
        "{} of transmission comes from sources that have no recorded entry by then.",
    ),
    "before_entry_of_recorded": Words(
        "The same, from recorded cases",
        "that share among the sources that do have a recorded entry.",
    ),
    "never_recorded": Words(
        "Never recorded",
        "the chance that an infection never has a recorded entry, whatever a test might find.",
    ),
    "undetected": Words(
        "Never detected",
        "the share of the infections so far with no recorded entry and no positive test, by the end of the data.",
        "{} of the infections went undetected.",
    ),
    "secondary_attack_rate": Words(
        "Secondary attack rate",
        "in the groups that had a case, the share of the other susceptible members whom a member infected. Those who "
        "began infected, or were first infected from outside, are left out.",
        "The secondary attack rate within groups is {}.",
    ),
}
TIMES = ("generation_time", "serial_interval")
BASES = {"outbreak": "In this outbreak", "model": "By the model"}
CAPTION = (
    '"In this outbreak" is from the draws of who infected whom. "By the model" follows from the parameters alone, for '
    "a case among people who all stay susceptible. An outbreak's own intervals are mostly shorter, as susceptibles run "
    "out, or as observation ends."
)


def figure(row: Any, unit: str) -> str:
    """The median with its 95% interval."""
    is_time = row["name"] in TIMES
    low, middle, high = (significant(row[key], 2) if is_time else percent(row[key]) for key in ("q2.5", "q50", "q97.5"))
    return middle + " days" * (is_time and unit == "day") + f" ({low} to {high})" * (low != high)


def cells(table: pd.DataFrame, unit: str) -> list[list[str]]:
    """With a row of titles first."""
    rows = [["", *BASES.values()]]
    for name, own in table.groupby("name", sort=False):
        figures = {row["basis"]: figure(row, unit) for _, row in own.iterrows()}
        rows.append([WORDS[str(name)].title, *(figures.get(basis, "") for basis in BASES)])
    return rows


def definitions(table: pd.DataFrame) -> list[tuple[str, str]]:
    return [WORDS[name][:2] for name in table["name"].unique()]


def sentences(table: pd.DataFrame, unit: str) -> list[str]:
    """By the model where it gives the figure. A share that must be none or all is no finding."""
    found = []
    for _, row in table.drop_duplicates("name", keep="last").iterrows():
        certain = row["name"] not in TIMES and (row["q97.5"] < 1e-9 or row["q2.5"] > 1 - 1e-9)
        if WORDS[row["name"]].sentence and not certain:
            found.append(WORDS[row["name"]].sentence.format(figure(row, unit)))
    return found
