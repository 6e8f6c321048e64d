import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from conserve import read_trajectories
from conserve._io._read._context import LIMITS

TS = np.arange(6) / 4
YS = np.random.default_rng(0).normal(size=(3, 6, 2)).round(3)
FRAME = pd.DataFrame(
    {"run": np.repeat([0, 1, 2], 6), "t": np.tile(TS, 3)}
    | {"x": YS[..., 0].ravel(), "v": YS[..., 1].ravel()}
)
ROWS = [list(FRAME), *FRAME.to_numpy().tolist()]


def check(data):
    np.testing.assert_array_equal(data.ts, [TS] * 3)
    np.testing.assert_array_equal(data.ys, YS)


def saved(save, *args, **kwargs):
    file = io.BytesIO()
    save(file, *args, **kwargs)
    file.seek(0)
    return file


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


SOURCES = {
    "frame": lambda: FRAME,
    "indexed frame": lambda: FRAME.set_index(["run", "t"]),
    "nullable frame": lambda: FRAME.convert_dtypes(),
    "frame of text": lambda: FRAME.astype(str),
    "frame of dates": lambda: FRAME.assign(
        t=pd.to_datetime(FRAME.t, unit="s", utc=True)
    ),
    "frame of durations": lambda: FRAME.assign(t=pd.to_timedelta(FRAME.t, unit="s")),
    "frame of days and clocks": lambda: FRAME.drop(columns="t").assign(
        date=pd.Timestamp("2024-03-02"), time=[f"10:00:{t:05.2f}" for t in FRAME.t]
    ),
    "frames": lambda: [frame for _, frame in FRAME.groupby("run")],
    "dict": lambda: FRAME.to_dict("list"),
    "npy table": lambda: saved(np.save, FRAME.to_numpy()),
    "npy records": lambda: saved(np.save, FRAME.to_records(index=False)),
    "npy runs": lambda: saved(np.save, FRAME.to_numpy()[:, 1:].reshape(3, 6, 3)),
    "npz": lambda: saved(np.savez, ts=TS, ys=YS, seed=3),
    "npz columns": lambda: saved(np.savez, **FRAME),
    "npz by state": lambda: saved(np.savez, t=TS, x=YS[..., 0], v=YS[..., 1]),
    "npz by run": lambda: saved(np.savez, t=TS, run1=YS[0], run2=YS[1], run3=YS[2]),
    "solve_ivp": lambda: [saved(np.savez, t=TS, y=ys.T) for ys in YS],
    "xlsx": lambda: workbook(data=ROWS),
    "xlsx with notes": lambda: workbook(
        notes=[["Measured on", datetime.date(2024, 3, 2)]],
        data=[["Swings"], [], ROWS[0], [None, "s", "m", "m/s"], *ROWS[1:]],
    ),
}


@pytest.mark.parametrize("name", SOURCES)
def test_every_source_gives_the_same_numbers(name):
    check(read_trajectories(SOURCES[name]()))


def test_npz_may_hold_derivatives_names_and_labels():
    arrays = {"ts": np.tile(TS, (3, 1)), "ys": YS, "dys": 2 * YS}
    file = saved(np.savez, **arrays, names=["q", "p"], labels=list("abc"))
    data = read_trajectories(file)
    check(data)
    np.testing.assert_array_equal(data.dys, 2 * YS)
    assert (data.names, data.labels) == (("q", "p"), ("a", "b", "c"))


def test_an_array_without_times_needs_a_time_step():
    with pytest.raises(ValueError, match="time_step="):
        read_trajectories(saved(np.save, YS))
    check(read_trajectories(saved(np.save, YS), time_step=0.25))


def test_a_time_step_that_overflows_is_refused():
    with pytest.raises(ValueError, match=r"time_step=1e\+308 overflows"):
        read_trajectories(saved(np.save, YS), time_step=1e308)


@pytest.mark.parametrize("summary", ["sum", "mean"])
@pytest.mark.parametrize("first", ["run", "variable"])
def test_a_last_row_of_totals_is_no_run_and_no_variable(first, summary, caplog):
    frame = FRAME.assign(run=np.repeat(list("abc"), 6))
    if first == "variable":
        frame = frame.melt(["run", "t"])[["variable", "run", "t", "value"]]
    last = {first: "All", **frame.select_dtypes("number").agg(summary).round(5)}
    frame.loc[len(frame)] = last
    check(read_trajectories(io.StringIO(frame.to_csv(index=False))))
    assert f"skipped line {len(frame) + 1} (the totals" in caplog.text


def test_a_variable_that_was_measured_once_is_kept_whatever_its_name():
    text = "species,time,value\nA,0,1\nA,1,2\nA,2,4\nB,0,3\nB,1,1\nTotal,2,5\n"
    assert read_trajectories(io.StringIO(text)).names == ("A", "B", "Total")


def test_several_sheets_of_numbers_need_choosing():
    sheets = {name: [ROWS[0], *ROWS[1 + 6 * i :][:6]] for i, name in enumerate("abc")}
    with pytest.raises(ValueError, match=r"'a', 'b', 'c'.*sheet="):
        read_trajectories(workbook(**sheets))
    check(read_trajectories(workbook(**sheets), sheet=["a", "B", "c"]))


def test_files_are_runs_and_their_columns_are_matched_by_name(tmp_path):
    headers = ["t,x,v", "V,Time,X", "t,v,x"]
    for i, columns in enumerate(["txv", "vtx", "tvx"]):
        body = FRAME[FRAME.run == i][list(columns)].to_csv(index=False, header=False)
        (tmp_path / f"swing{i}.csv").write_text(f"{headers[i]}\n{body}")
    paths = sorted(tmp_path.iterdir())
    for sources in (paths, [paths], [tmp_path / "*.csv"]):
        data = read_trajectories(*sources)
        check(data)
        assert data.labels == ("swing0", "swing1", "swing2")
    with pytest.raises(ValueError, match="twice"):
        read_trajectories(paths[0], paths[0])
    with pytest.raises(FileNotFoundError, match=r"absent\.csv"):
        read_trajectories(tmp_path / "absent.csv")


BAD = {
    "pickled": lambda: saved(np.save, np.array([{}, []], object)),
    "never loaded": lambda: saved(np.savez, ts=TS, ys=np.array([{}], object)),
    "complex": lambda: saved(np.savez, ts=TS, ys=1j * YS),
    "does not fit": lambda: saved(np.savez, ts=TS[:4], ys=YS),
    "NumPy file is damaged": lambda: io.BytesIO(saved(np.save, YS).read(200)),
    "damaged .*utf-32": lambda: saved(
        np.savez, ts=TS, ys=YS, names=np.array([0xD800, 2**31 - 1], "u4").view("U1")
    ),
    "cut short": lambda: io.BytesIO(workbook(data=ROWS).read(900)),
    "zip file version": lambda: io.BytesIO(
        saved(np.savez, ys=YS).read().replace(b"PK\1\2-\3-", b"PK\1\2-\3\xff")
    ),
    "formula": lambda: workbook(data=[*ROWS, [2, 9, "=1+1", 0]]),
    "workbook is damaged": lambda: io.BytesIO(b"\xd0\xcf\x11\xe0\0"),
    "no rows": lambda: io.StringIO("t,x\n"),
    "No files": lambda: [],
    "conserve.Trajectories": lambda: YS,
    "frame 1 has the states x,": lambda: [FRAME, FRAME.drop(columns="v")],
    "'x' in 'mm'": lambda: [io.StringIO(f"t,x\ns,{u}\n0,1\n1,2") for u in ("m", "mm")],
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_source_is_refused_with_its_cause(message):
    with pytest.raises(ValueError, match=message):
        read_trajectories(BAD[message]())


@pytest.mark.parametrize(
    ("what", "limit"), [("bytes", 99), ("cells", 30), ("columns", 3)]
)
def test_a_table_past_a_limit_is_refused(what, limit, monkeypatch):
    monkeypatch.setitem(LIMITS, what, limit)
    for file in (io.StringIO(FRAME.to_csv()), workbook(data=ROWS)):
        with pytest.raises(ValueError, match=f"limit of {limit} {what}"):
            read_trajectories(file)


def test_an_archive_is_limited_by_its_unpacked_size(monkeypatch):
    monkeypatch.setitem(LIMITS, "bytes", 10_000)
    file = saved(np.savez_compressed, ys=np.zeros((10_000, 2)))
    assert len(file.getvalue()) < 10_000
    with pytest.raises(ValueError, match="limit of 10,000 bytes"):
        read_trajectories(file)


@given(st.integers(0, 150), st.text('\n\t ,;"#.:-e1t', max_size=4))
def test_damaged_text_is_read_or_refused_in_one_line(place, junk):
    text = FRAME.to_csv(index=False)
    try:
        data = read_trajectories(io.StringIO(text[:place] + junk + text[place + 1 :]))
    except ValueError as error:
        assert str(error).startswith("file: ") and "\n" not in str(error)
    else:
        assert len(data) >= 3


@pytest.mark.parametrize(
    ("name", "runs"), [("pendulum", 36), ("double_pendulum", 30), ("satellites", 90)]
)
def test_measured_files_need_no_options(name, runs, data_dir):
    path = data_dir / f"{name}.csv"
    data = read_trajectories(path)
    frame = pd.read_csv(path, dtype=object)
    assert (len(data), data.names) == (runs, tuple(frame.columns[2:]))
    np.testing.assert_array_equal(np.concatenate(data.ts), frame.t.map(float))
    np.testing.assert_array_equal(np.concatenate(data.ys), frame.iloc[:, 2:].map(float))
