"""Parquet files, through PyArrow."""

import io

from ._arrays import read_frame
from ._context import Context
from ._guards import check_limit, damaged, require
from ._table import Table


def read_parquet(raw: bytes, context: Context) -> Table:
    parquet = require("pyarrow.parquet", "a Parquet", "parquet")
    with damaged("Parquet file"):
        metadata = parquet.read_metadata(io.BytesIO(raw))
        groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
        columns = [metadata.schema.column(j) for j in range(metadata.num_columns)]
        rows = max(metadata.num_rows, sum(abs(group.num_rows) for group in groups))
        size = sum(abs(group.total_byte_size) for group in groups)
        nested = [x.path for x in columns if x.max_repetition_level > 0]
        words = [x.path for x in columns if x.physical_type == "BYTE_ARRAY"]
        width = sum(max(column.length or 0, 8) for column in columns)
    if nested:
        raise ValueError(
            f"column {nested[0].partition('.')[0]!r} holds lists. Give each sample a "
            "row, and each state a column."
        )
    check_limit(columns=len(columns), cells=rows * len(columns))
    check_limit(bytes=max(size, rows * width))
    with damaged("Parquet file"):
        # As a dictionary, a long text that is repeated takes its memory only once.
        file = parquet.ParquetFile(io.BytesIO(raw), read_dictionary=words)
        frame = file.read(use_threads=False).to_pandas(use_threads=False)
    return read_frame(frame, context)
