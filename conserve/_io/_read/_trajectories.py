"""The reader's public function."""

import pathlib
from collections.abc import Iterable

import numpy as np

from ..._data._trajectories import Trajectories
from ._context import Context, checked
from ._guards import blame
from ._long import widen
from ._parts import combine, read_part, report
from ._side_by_side import separate_runs
from ._sources import list_sources, read_tables

# A name or a position, and one or several of those.
Column = str | int | np.integer
Columns = Column | Iterable[Column]


def read_trajectories(
    source: object,
    /,
    *more: object,
    time: Column | None = None,
    run: Columns | None = None,
    states: Columns | None = None,
    derivatives: Columns | None = None,
    errors: Columns | None = None,
    inputs: Columns | None = None,
    hold_inputs: bool = False,
    variable: Columns | None = None,
    value: Column | None = None,
    side_by_side: str | None = None,
    time_step: float | np.number | None = None,
    time_format: str | None = None,
    backwards: str | None = None,
    replicates: str | None = None,
    header: int | np.integer | None = None,
    skip_lines: int | str | Iterable[int | np.integer | str] | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: Columns | None = None,
) -> Trajectories:
    """Read runs from text tables, workbooks, files of arrays, or data frames.

    ```python
    data = conserve.read_trajectories("runs.csv", states="x,v", inputs="force")
    ```

    The formats are text, `.xlsx`, `.xls`, `.ods`, `.npy`, `.npz`, `.mat`, HDF5, netCDF,
    Parquet, `.xyz` and LAMMPS dumps. Runs may lie below each other or side by side, and
    a table may be long.

    What was chosen or skipped is logged to the logger `"conserve"` as warnings, so it
    shows on stderr unless that is silenced.

    A column is given by its name, in any letter case, or by its position from 0.
    Several are a list, or one string with commas. Lines count from 1.

    Args:
        source: A path, a pattern like `"runs/*.csv"`, an open file, a data frame, or a
            list of these.
        *more: Further sources. A run never continues from one into the next.
        time: The column of times. Dates become seconds since the table's earliest.
        run: The column or columns that label the runs, or `[]` for none.
        states: The columns of states. The default is all other columns of numbers.
        derivatives: The column of each state's time derivative, in the same order.
        errors: The column of each state's standard deviation, or `[]` for none. By
            default they are found by name, like `x_err`.
        inputs: The columns of what drives the system from outside. They are never
            guessed, and need a value at every sample.
        hold_inputs: Whether an input keeps its value until the next sample, as a switch
            does. By default it is interpolated linearly.
        variable: In a long table, the column or columns that name each row's variable.
            The options above then choose among the variables.
        value: In a long table, the column of values.
        side_by_side: Whether groups of like columns, such as `x1, v1, x2, v2`, are
            separate `"runs"`, or the `"states"` of one.
        time_step: The interval between rows, where no column holds the time.
        time_format: The `strptime` format of the times, like `"%d/%m/%Y %H:%M"`.
        backwards: Where time goes back, `"split"` starts a new run, and `"sort"` puts
            the rows in order.
        replicates: Of rows at one time, take the `"mean"`, or `"keep"` them all. By
            default it is the mean, unless they seem to be something else.
        header: The line that names the columns, or 0 if none does.
        skip_lines: Lines to ignore, like `[3, 17]`, or `"1-20,90-"` with ranges.
        missing: Further words or numbers that mark a gap, like `-999`.
        delimiter: The character between cells, or `"tab"` or `"space"`.
        decimal: The decimal mark, `"."` or `","`.
        encoding: The text's encoding, like `"cp1251"`.
        sheet: The sheet or sheets of a workbook.

    Returns:
        The runs in order of first appearance, with their `names` and `labels`.

    Raises:
        ValueError: The content is wrong or ambiguous. The message is one line, and
            names the place and the option that settles it.
        OSError: A file cannot be opened.
    """
    given = dict(locals())
    options = checked({k: given[k] for k in given.keys() - {"source", "more"}})
    parts, n_tables = [], 0
    with np.errstate(all="ignore"):
        for name, item in list_sources(source, more).items():
            with blame(name):
                tables = read_tables(item, Context(options))
            for (kind, title), table in tables.items():
                where = f"{name}, {kind} {title!r}" if title else name
                short = title if len(tables) > 1 else pathlib.PurePath(name).stem
                with blame(where):
                    runs = separate_runs(table)
                for tag, columns in runs.items():
                    with blame(f"{where}, run {tag!r}" if tag else where):
                        parts.append(read_part(where, short, tag, widen(columns)))
                n_tables += 1
        data = combine(parts, n_tables, bool(hold_inputs))
        report(parts, data)
    return data
