import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from conserve import read_trajectories


def read(text, **options):
    return read_trajectories(io.StringIO(text.replace("/ ", "\n")), **options)


def times(cells, header="time", **options):
    rows = [f"{cell};{i}.5" for i, cell in enumerate(cells)]
    return read("\n".join([f"{header};x", *rows]), **options).ts[0].tolist()


@pytest.mark.parametrize(
    ("text", "names", "labels"),
    [
        ("T,t,x/ 300,0,1/ 290,1,2", ("T", "x"), ("file",)),
        ("step,T,p/ 0,300.1,1/ 1,290.7,4/ 2,295.2,2/ 3,281,3", ("T", "p"), ("file",)),
        ("date,T/ 2024-01-01,1/ 2024-01-02,2/ 2024-01-03,3", ("T",), ("file",)),
        ("frame,Time (s),x/ 1,0,1/ 2,0.1,2", ("x",), ("file",)),
        ("id,t,x/ 1,0,1/ 2,1,5/ 3,2,2", ("x",), ("file",)),
        ("t,n/ 0,5/ 1,5/ 2,7/ 3,7", ("n",), ("file",)),
        ("t,m,x/ 0,5,1/ 1,5,2/ 0,9,3/ 1,9,4", ("m", "x"), ("0", "1")),
        ("t,x,ball/ 0,1,a/ 0,2,b/ 1,3,a/ 1,4,b", ("x",), ("a", "b")),
        ("cart,t,x/ 1 kg,0,1/ 1 kg,1,2/ 2 kg,0,3/ 2 kg,1,4", ("x",), ("1 kg", "2 kg")),
        ("run,t,x/ 1.1,0,1/ 1.1,1,2/ 1.10,0,3/ 1.10,1,4", ("x",), ("1.1", "1.10")),
        ("run,t,x/ NA,0,1/ NA,1,2/ EU,0,3/ EU,1,4", ("x",), ("NA", "EU")),
        ("Trial ID,t,x/ 7,0,1/ 7,1,2/ 3,2,3/ 3,3,4", ("x",), ("7", "3")),
        ("CAR,T,X/ a,1,5/ b,1,3/ b,0,2/ a,0,1", ("X",), ("a", "b")),
        ("t,x,y/ 0,1,/ 1,2,NA", ("x",), ("file",)),
    ],
)
def test_columns_get_their_roles_by_name_and_shape(text, names, labels):
    data = read(text)
    assert (data.names, data.labels) == (names, labels)


def test_options_choose_columns_by_name_or_position():
    text = "a,b,Clock,X (m),y,dx,dy/ p,1,0,1,2,3,4/ p,1,1,5,6,7,8/ p,2,0,0,0,0,0"
    data = read(text, time="clock", run=["a", 1], states="y, x", derivatives=[6, "5"])
    assert (data.names, data.labels) == (("y", "X (m)"), ("p/1", "p/2"))
    assert data.ys[0].tolist() == [[2, 1], [6, 5]]
    assert data.dys[0].tolist() == [[4, 3], [8, 7]]


@pytest.mark.parametrize(
    ("text", "message", "options", "ts"),
    [
        ("x,y/ 1,5/ 4,2/ 2,3", "time_step=", {"time_step": 2}, [[0, 2, 4]]),
        ("x,y/ 1,5/ 4,2/ 5,3", "time_step=", {"time": "x"}, [[1, 4, 5]]),
        (
            "t,variable,a,b/ 0,x,1,2/ 0,v,2,3/ 1,x,3,5/ 1,v,4,1",
            "'variable'.*variable=.*run=",
            {"run": "variable"},
            [[0, 1], [0, 1]],
        ),
        ("t,time,x/ 0,5,1/ 1,6,2", "'t', 'time'.*time=", {"time": "time"}, [[5, 6]]),
        (
            "t,x/ 0,1/ 1,2/ 2,5/ 1,3",
            "backwards=",
            {"backwards": "sort", "replicates": "keep"},
            [[0, 1, 1, 2]],
        ),
        (
            "run,t,x/ a,0,1/ a,1,2/ a,0,3/ a,1,4",
            "line 2 and line 4.*backwards='split'",
            {"backwards": "split"},
            [[0, 1], [0, 1]],
        ),
        (
            "t,x/ 10,1/ 11,2/ 15,3/ 0,4/ 2,5/ 5,6",
            "line 5.*backwards=",
            {"backwards": "sort"},
            [[0, 2, 5, 10, 11, 15]],
        ),
        (
            "run,trial,t,x/ 1,1,0,1/ 1,1,1,2/ 1,2,0,3/ 2,1,0,4",
            "'run', 'trial'.*run=",
            {"run": "run,trial"},
            [[0, 1], [0], [0]],
        ),
    ],
)
def test_doubt_is_refused_with_the_option_that_settles_it(text, message, options, ts):
    with pytest.raises(ValueError, match=message):
        read(text)
    assert [t.tolist() for t in read(text, **options).ts] == ts


@pytest.mark.parametrize(
    "options",
    [
        *({name: "z"} for name in ("time", "run", "states", "derivatives", "sheet")),
        *({name: "zz"} for name in ("encoding", "delimiter", "decimal", "backwards")),
        *({"replicates": "zz"}, {"errors": "z"}, {"skip_lines": "5-3"}),
        *({name: -1} for name in ("header", "time_step", "skip_lines")),
        {"time_format": "day first"},
        {"states": []},
        {"header": 9},
        {"states": "x", "derivatives": "y,w"},
        {"time": "t", "states": "t"},
        {"time": "t", "time_step": 1},
    ],
    ids=str,
)
def test_a_wrong_option_is_refused_by_name(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}="):
        read("t,x,y,w/ 0,1,2,3/ 1,4,5,6", **options)


@given(st.permutations(range(18)), st.booleans())
def test_the_order_of_rows_does_not_matter(order, labelled):
    if labelled:
        rows = ["run,t,x", *(f"{i // 6},{(i % 6) ** 2},{i}" for i in order)]
    else:
        rows = ["t,x", *(f"{i / 10},{i}" for i in order)]
    runs = sorted(y[:, 0].tolist() for y in read("\n".join(rows)).ys)
    assert runs == np.arange(18).reshape(3 if labelled else 1, -1).tolist()


def test_runs_with_irregular_times_are_split_where_time_starts_again():
    ts = np.sort(np.random.default_rng(0).uniform(size=(20, 30)))
    data = read("t,x\n" + "\n".join(f"{t},1" for t in ts.flat))
    np.testing.assert_array_equal(data.ts, ts)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["2024-03-02T10:00:00", "2024-03-02 10:00:00.000000001"], [0, 1e-9]),
        (["2024-03-31T01:59:59+01:00", "2024-03-31T03:00:00+02:00"], [0, 1]),
        (["2024-02-28", "2024-03-01"], [0, 172800]),
        (["01.02.2024 10:00:00", "02.02.2024 10:00:00,25"], [0, 86400.25]),
        (["12/02/2024", "13/02/2024"], [0, 86400]),
        (["2/12/2024 11:59 PM", "2/13/2024 12:01 AM"], [0, 120]),
        (["01/02/2024 10:00", "01/02/2024 10:01"], [0, 60]),
        (["2 Mar 2024", "3 Mar 2024"], [0, 86400]),
        (["23:59:59.5", "00:00:00.5"], [86399.5, 86400.5]),
        (["00:59.5", "01:00.5"], [59.5, 60.5]),
        (["1700000000.001", "1700000000.002"], [1700000000.001, 1700000000.002]),
    ],
)
def test_dates_become_seconds_with_no_precision_lost(cells, expected, dtype):
    assert times(cells) == expected


def test_dates_and_times_of_day_in_two_columns_are_joined():
    cells = ["2024-03-02;23:59:59", "2024-03-03;00:00:01"]
    assert times(cells, "Date;Time") == [0, 2]


@pytest.mark.parametrize(
    ("cells", "time_format", "step"),
    [
        (["01/02/2024", "02/02/2024"], "%d/%m/%Y", 86400),
        (["10:30", "10:31"], "%M:%S", 1),
        (["20240131", "20240201"], "%Y%m%d", 86400),
    ],
)
def test_ambiguous_dates_need_their_format(cells, time_format, step):
    with pytest.raises(ValueError, match=r"line 2.*time_format="):
        times(cells, "date")
    assert times(cells, "date", time_format=time_format) == [0, step]


@pytest.mark.parametrize("bad", ["2024-02-30 10:00:00Z", "2024-02-03 10:00:00", "soon"])
def test_a_bad_date_is_refused_by_line(bad):
    with pytest.raises(ValueError, match="line 4"):
        times(["2024-02-01 10:00:00Z", "2024-02-02 10:00:00Z", bad])
