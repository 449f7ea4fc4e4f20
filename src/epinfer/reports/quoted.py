"""The figures that people quote, in words."""

from typing import Any, NamedTuple

import pandas as pd

from epinfer.rounding import length_of_time, percent


class Words(NamedTuple):
    title: str
    definition: str
    sentence: str = ""  # with a place for the figure, if it is among the findings


WORDS = {
    "generation_time": Words(
        "Generation time",
        "the mean time from a source's infection to the infections that it causes.",
        "By the model, the mean generation time is {}.",
    ),
    "serial_interval": Words(
        "Serial interval",
        "the mean time from a source's first recorded entry, such as its onset, to that of those whom it infects, "
        "where both have one.",
    ),
    "before_entry": Words(
        "Transmission before any record",
        "the share of transmission that comes before the source's first recorded entry, or from a source with none.",
        "By the model, {} of transmission comes before any recorded entry of its source.",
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
        "the share of the infections with no recorded entry and no positive test, by the end of the data.",
        "{} of the infections have no recorded entry and no positive test.",
    ),
    "secondary_attack_rate": Words(
        "Secondary attack rate",
        "in the groups that had a case, the share of the other susceptible members whom a member infected. Those who "
        "began infected, or were first infected from outside, are left out.",
        "The secondary attack rate within groups is {}.",
    ),
}
TIMES = ("generation_time", "serial_interval")
OF_THE_OUTBREAK = ("undetected", "secondary_attack_rate")
BASES = {"outbreak": "In this outbreak", "model": "By the model"}
CAPTION = (
    '"In this outbreak" is from the draws of who infected whom. "By the model" follows from the parameters alone, for '
    "a case among people who all stay susceptible. An outbreak's own times are mostly shorter, as susceptibles run "
    "out, or as observation ends."
)


def figure(row: Any, unit: str) -> str:
    """The median with its 95% interval."""
    bounds = row["q50"], row["q2.5"], row["q97.5"]
    if row["name"] in TIMES:
        return length_of_time(*bounds, "days" * (unit == "day"))
    middle, low, high = map(percent, bounds)
    return middle + f" ({low} to {high})" * (low != high)


def _title(name: str, open_ended: bool) -> str:
    return "Not detected so far" if name == "undetected" and open_ended else WORDS[name].title


def cells(table: pd.DataFrame, unit: str, open_ended: bool) -> list[list[str]]:
    """With a row of titles first."""
    rows = [["", *BASES.values()]]
    for name, own in table.groupby("name", sort=False):
        figures = {row["basis"]: figure(row, unit) for _, row in own.iterrows()}
        rows.append([_title(str(name), open_ended), *(figures.get(basis, "") for basis in BASES)])
    return rows


def definitions(table: pd.DataFrame, open_ended: bool) -> list[tuple[str, str]]:
    return [(_title(name, open_ended), WORDS[name].definition) for name in table["name"].unique()]


def sentences(table: pd.DataFrame, unit: str) -> list[str]:
    """A figure that the model file fixes is no finding, and nor is it one that everyone was detected."""
    found = []
    for _, row in table.iterrows():
        if row["name"] in OF_THE_OUTBREAK:
            is_finding = row["basis"] == "outbreak" and row["q97.5"] > 0
        else:
            is_finding = row["basis"] == "model" and row["q97.5"] - row["q2.5"] > 1e-9
        if WORDS[row["name"]].sentence and is_finding:
            found.append(WORDS[row["name"]].sentence.format(figure(row, unit)))
    return found
