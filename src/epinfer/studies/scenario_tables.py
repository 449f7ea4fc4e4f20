"""A scenario's rows as tables, read as the run's own are and on its clock."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Generic, TypeVar

import numpy as np

from epinfer.arrays import Floats, Texts
from epinfer.errors import InputError, counted, listing, located, suggestion
from epinfer.model.spans import Ends, Spans, read_spans
from epinfer.model.totals import as_listed
from epinfer.simulation.replacements import Replacement, Timing
from epinfer.spec.model_file import ModelFile
from epinfer.studies.request import Request
from epinfer.tables.reader import read_table
from epinfer.tables.roles import without_empty_rows
from epinfer.tables.table import Table
from epinfer.tables.time_keys import TimeKey, time_key
from epinfer.tables.times import read_times

Timed = TypeVar("Timed", bound=Timing)


@dataclass(frozen=True)
class Patched(Table):
    """A table of the run's with a scenario's cells among its own. Only those can be at fault, so a cell is placed in
    the patch that has it. With no patches, this is a scenario's short form."""

    patches: tuple[Table, ...] = ()

    @classmethod
    def of(cls, like: Table, headers: tuple[str, ...], cells: Texts, patches: list[Table]) -> "Patched":
        parts = {part.name: getattr(like, part.name) for part in fields(Table)}
        parts |= {"headers": headers, "cells": cells, "rows": np.arange(len(cells)), "read_as": {}}
        parts |= {"notation": like.notation and replace(like.notation, cells=cells), "notes": [], "warnings": []}
        return cls(**parts, patches=tuple(patches))

    def place(self, row: int, column: str | None = None) -> str:
        if column is None:
            return self.name
        for patch in (patch for patch in reversed(self.patches) if patch.knows(column)):
            for own in np.flatnonzero(as_listed(self, patch, column) == self.cells[row, self.position(column)])[:1]:
                return patch.place(own, column)
        return f"{self.name} {column}"


@dataclass(frozen=True)
class ScenarioReader(Generic[Timed]):
    file: ModelFile
    process: Timed
    tables: list[Table] = field(default_factory=list)  # those that it has read
    remarks: list[str] = field(default_factory=list)

    @property
    def notes(self) -> list[str]:
        return [text for table in self.tables for text in (*table.notes, *table.warnings)] + self.remarks

    def table(self, key: str, own: Replacement) -> Table:
        """Its file, or its short form as one row."""
        if own.file is None:
            cells = np.array([list(own.cells.values())], object)
            table: Table = Patched(own.place, tuple(own.cells), cells, np.ones(1, np.int64), b"")
            for column in (column for column in own.cells if table.blank(column)[0]):
                raise InputError(f"{table.place(0, column)}: this is a blank, which replaces nothing. Give a value.")
        else:
            with located(f"{own.place} file"):
                table = read_table(own.file, replace(Request(self.file).options(key), sheet=own.sheet))
            table = without_empty_rows(replace(table, name=own.file.name))
        self.tables.append(table)
        return table

    def times(self, key: TimeKey) -> Floats:
        table, clock = key.table, self.process.clock
        (times,), own = read_times(table, [key.text], clock.order, clock.origin or 0.0, beside=clock)
        if bool(own.origin) != bool(clock.origin):
            wanted = "dates" if clock.origin else "numbers"
            raise InputError(f"{table.name}, {key}: the run has {wanted} for times. Write these so too.")
        times = times + clock.time(own.origin or 0.0)
        table.refuse(
            (times % 1 > 0) & self.process.discrete,
            lambda row: f"{key.cell(row)}: {clock.show(times[row])} is not a whole day. Round it.",
        )
        return np.asarray(times)

    def spans(self, own: Replacement, table: Table, first: str, last: str) -> Spans:
        """From the columns with these names, where it has them."""
        keys = {name: time_key(own.place, table, name) for name in (first, last) if table.knows(name)}
        times = {key: self.times(key) for key in keys.values()}
        step = self.process.resolution or float(self.process.discrete)
        if self.process.clock.origin and "resolution" not in self.file.data:
            step = float(not any((column % 1 > 0).any() for column in times.values()))
        return read_spans(Ends(table, keys.get(first), keys.get(last)), times, step, self.process.clock)

    def check_columns(
        self, own: Replacement, patch: Table, columns: list[str], old: Table, used: Mapping[int, bool]
    ) -> None:
        """`used` has the positions in `old` of the columns that the model reads, and whether it does so as numbers."""
        choices = [old.headers[at] for at in used]
        for column in columns:
            if not old.knows(column):
                raise InputError(f"{own.place}: {old.name} has no column {column!r}. {suggestion(column, choices)}")
        read = [column for column in columns if old.position(column) in used]
        if not read or (own.file is None and read != columns):
            unread = (
                f"`{next(column for column in columns if column not in read)}`" if columns else "any of its columns"
            )
            fix = f"It reads {listing(choices)}." if choices else "Use the column in the rate, and fit again."
            raise InputError(f"{own.place}: the model does not read {unread}, so this would change nothing. {fix}")
        for column in read:
            if used[old.position(column)]:
                patch.numbers(column)
            else:
                known = {"", *old.categories(column).values()}
                if new := [cell for cell in patch.filled(column) if old.category(cell, column) not in known]:
                    patch.note(f"`{column}` takes {counted(len(new), 'value')} that the data lack: {listing(new, 5)}.")
