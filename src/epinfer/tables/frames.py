"""DataFrames of pandas, polars and Arrow, and Parquet files, as the text of a CSV file."""

import csv
from decimal import Decimal
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from epinfer.errors import InputError
from epinfer.tables.limits import check_size

if TYPE_CHECKING:
    import pandas as pd

PARQUET = b"PAR1"


class ArrowStream(Protocol):
    """A table that can hand over its columns in Arrow's format, as those of polars and pyarrow can."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


def is_parquet(raw: bytes) -> bool:
    """Its first page follows the mark, and begins with a byte that no text has."""
    return raw.startswith(PARQUET) and (raw.endswith(PARQUET) or raw[4:5] == b"\x15")


def read_parquet(name: str, raw: bytes) -> ArrowStream:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(raw))
        check_size(name, file.metadata.num_rows, file.metadata.num_columns)
        table: ArrowStream = file.read(use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} cannot be opened as Parquet. Save it again, or as CSV. ({error})") from None
    return table


def frame_as_csv(name: str, data: object, decimal_comma: bool) -> bytes:
    """With `decimal_comma`, as where the model says so, 1.234 must not be taken for a thousand and more."""
    frame = _as_pandas(name, data)
    check_size(name, *frame.shape)
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index()
    plain = _without_arrow(frame).convert_dtypes()
    if decimal_comma:
        plain = plain.astype(object).map(_with_comma, na_action="ignore")
    return plain.to_csv(index=False, quoting=csv.QUOTE_ALL).encode(errors="replace")


def _as_pandas(name: str, data: Any) -> "pd.DataFrame":
    import pandas as pd

    if isinstance(data, pd.DataFrame):
        return data
    kind = type(data).__name__
    if kind == "LazyFrame":
        data = data.collect()
    if not hasattr(data, "columns") or not (hasattr(data, "__arrow_c_stream__") or hasattr(data, "to_arrow")):
        raise InputError(f"data must be a path, or a DataFrame of pandas, polars or Arrow, not {kind}.")
    import pyarrow as pa

    try:
        table = data.to_arrow() if hasattr(data, "to_arrow") else pa.table(data)
        for at, column in enumerate(table.columns):
            table = table.set_column(at, table.column_names[at], _flat(column))
        frame: pd.DataFrame = table.to_pandas(integer_object_nulls=True, use_threads=False)
    except (pa.ArrowException, ValueError, OverflowError) as error:
        raise InputError(f"{name} cannot be read. Keep only columns of text, numbers and dates. ({error})") from None
    return frame


def _without_arrow(frame: "pd.DataFrame") -> "pd.DataFrame":
    """pandas cannot convert or write every type of column that Arrow backs."""
    import pandas as pd

    plain = frame.reset_index(drop=True)
    for at, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.ArrowDtype):
            import pyarrow as pa

            plain.isetitem(at, _flat(pa.array(frame.iloc[:, at])).to_pandas(integer_object_nulls=True).array)
    return plain


def _flat(column: Any) -> Any:
    """A column of Arrow's, with any lists or records in it as text."""
    import pyarrow as pa

    if not pa.types.is_nested(column.type):
        return column
    return pa.array([None if value is None else str(value) for value in column.to_pylist()], pa.string())


def _with_comma(value: object) -> object:
    if isinstance(value, float | np.floating | Decimal):
        return str(value).removesuffix(".0").replace(".", ",")
    return value
