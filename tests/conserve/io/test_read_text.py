import gzip
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from conserve import read_trajectories

TS = np.arange(5) * 0.25
YS = np.array(
    [
        [[0.5, 1200.5], [-0.125, 1.234], [0.75, -3.5], [0.1, 4.0], [-0.9, 0.001]],
        [[1.5, -20.25], [1.25, 7.0], [-1.75, 8.5], [2.5, -9.0], [0.3, 10.5]],
    ]
)
ROWS = [
    f"{run + 1},{t},{x},{v}"
    for run, ys in enumerate(YS)
    for t, (x, v) in zip(TS, ys, strict=True)
]
BODY = "\n".join(ROWS) + "\n"
HEAD = "run,t,x,v\n"
CLEAN = HEAD + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(text, **options):
    raw = text if isinstance(text, bytes) else text.encode()
    return read_trajectories(io.BytesIO(raw), **options)


def each_line(template):
    return "".join(template.format(line) + "\n" for line in CLEAN.splitlines())


def numbered(template):
    return "".join(template.format(i, row) + "\n" for i, row in enumerate(ROWS, 1))


SAME = {
    "clean": CLEAN,
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": ("run,t,x (µm),v (°/s)\n" + BODY).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": each_line("  {}").replace(",", "   "),
    "stray spaces": CLEAN.replace(",", " , "),
    "comma and tab": CLEAN.replace(",", ",\t"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "decimal commas in quotes": each_line('"{}"').replace(",", '","').replace(".", ","),
    "grouped digits": GERMAN.replace("1200,5", "1.200,5"),
    "declared delimiter": "sep=;\n" + GERMAN,
    "capitals": "RUN,T,X,V\n" + BODY,
    "capitals, shuffled": "RUN,T,X,V\n" + "\n".join(ROWS[2::-1] + ROWS[:2:-1]),
    "minus signs": CLEAN.replace("-", "−"),
    "fortran": CLEAN.replace("1200.5", "1.2005D+03"),
    "title": "Swings, second attempt\n\n" + CLEAN,
    "title, no header": "The swings of the second day\n" + BODY.replace(",", " "),
    "padded title": "Swings,,,\nRate,4,,\nDate:,2024-03-02,,\n,,,\n" + CLEAN,
    "comments": '# by "A, B\n% more\n' + CLEAN.replace("\n2,0.0", "\n# next\n2,0.0"),
    "commented header": "# a note\n# " + CLEAN.replace(",", " "),
    "units": HEAD + "-,s,m,m/s\n" + BODY,
    "units with ones": HEAD + "1,s,1,1/s\n" + BODY,
    "units above": ",[s],[m],[m/s]\n" + CLEAN,
    "units in names": "run time [s] x [m] v [m/s]\n" + BODY.replace(",", " "),
    "descriptions": HEAD + "swing,clock reading,height,speed\n" + BODY,
    "no header": BODY,
    "no header, spaces": BODY.replace(",", " "),
    "odd names": "a,b,c,d\n" + BODY,
    "numbers as names": "run,t,0.1,0.2\n" + BODY,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "empty columns": each_line(",{},,"),
    "trailing commas in the body": HEAD + BODY.replace("\n", ",\n"),
    "header again": CLEAN.replace("\n2,0.0", "\n" + HEAD + "2,0.0"),
    "footer": CLEAN + "End of export\n",
    "totals": CLEAN + "Total,,3.5,1200\n",
    "copied row": CLEAN + ROWS[-1],
    "pandas index": "," + HEAD + numbered("{},{}"),
    "R row names": '"run" "t" "x" "v"\n' + numbered('"{}",{}').replace(",", " "),
    "notes": "run,t,x,v,note\n" + BODY.replace("\n", ',"ok; fine\nreally"\n'),
    "interleaved": HEAD + "\n".join(ROWS[i // 2 + 5 * (i % 2)] for i in range(10)),
    "time starts again": "\n".join(line.partition(",")[2] for line in CLEAN.split()),
    "and no header": "\n".join(row.partition(",")[2] for row in ROWS),
    "labels once": HEAD + "\n".join(r[i % 5 > 0 :] for i, r in enumerate(ROWS)),
    "a label missing": CLEAN.replace("\n2,0.0", "\n,0.0"),
    "labels with #": HEAD + numbered("#{1}"),
}


@pytest.mark.parametrize("name", SAME)
def test_a_file_as_people_save_it_gives_the_clean_numbers(name):
    data = read(SAME[name])
    np.testing.assert_array_equal(data.ts, [TS, TS])
    np.testing.assert_array_equal(data.ys, YS)


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("clean", "time 't'; run 'run'; states 'x', 'v'"),
        ("utf-16", "utf-16"),
        ("code page", "cp1252"),
        ("decimal commas", "decimal commas"),
        ("title", "skipped line 1 (above the header)"),
        ("comments", "skipped lines 1, 2, 9 (comment)"),
        ("units", "skipped line 2 (units)"),
        ("footer", "skipped line 12 (below the table)"),
        ("totals", "skipped line 12 (no time)"),
        ("copied row", "skipped line 12 (a copy"),
        ("notes", "left out 'note'"),
        ("pandas index", "left out 'c0'"),
        ("time starts again", "a run, at line 7"),
    ],
)
def test_every_choice_and_omission_is_reported(name, said, caplog):
    read(SAME[name])
    assert said in caplog.text
    assert {(r.name, r.levelname) for r in caplog.records} == {("conserve", "WARNING")}


def test_names_survive_their_encoding():
    assert read(SAME["code page"]).names == ("x (µm)", "v (°/s)")
    assert read(SAME["commented header"]).names == ("x", "v")
    russian = ("run,t,угол,v\n" + BODY).encode("cp1251")
    assert read(russian, encoding="cp1251").names == ("угол", "v")
    assert len(read("run,t,x\né,0,1\n".encode() + "é,1,2".encode("cp1252"))) == 1


@pytest.mark.parametrize("word", ["", " ", "NA", "n/a", "NaN", "null", "#N/A", "-"])
@pytest.mark.parametrize("text", [CLEAN, GERMAN], ids=["points", "commas"])
def test_the_usual_spellings_of_na_are_gaps(word, text):
    text = text.replace("1200.5", word).replace("1200,5", word)
    np.testing.assert_array_equal(read(text).ys, np.where(YS == 1200.5, np.nan, YS))


@pytest.mark.parametrize(
    ("text", "message", "options", "first"),
    [
        ("t;x\n0;1,234\n1;2,345", "line 2.*'x'.*decimal=", {"decimal": ","}, 1.234),
        ("t;x\n0;1.234\n1;2.345", "line 2.*'x'.*decimal=", {"decimal": "."}, 1.234),
        ("t;x\n0,5;1.234\n1;987", "line 2.*'x'.*decimal=", {"decimal": ","}, 1234),
        ('t,x\n0.5,"1,234"\n1,987', "line 2.*decimal=", {"decimal": "."}, 1234),
        ("t,x\n0,1\n1,ERR\n2,3", "line 3.*'ERR'.*missing=", {"missing": "err"}, 1),
        ("t,x\n0,1\n1,inf\n2,3", "line 3.*missing='inf'", {"missing": "inf"}, 1),
        ("t,x\n0,1\n1,1_0\n2,3", "line 3.*skip_lines=", {"skip_lines": 3}, 1),
        ("t,x,y\n0,1,2\n1,3\n2,4,5", "skip_lines=3", {"skip_lines": [3]}, 1),
        ("t,x,y\n0,1,2\n1,3,5,4\n2,4,5", "skip_lines=3", {"skip_lines": [3]}, 1),
        ("t x y\n0 1 2\n1   3\n2 4 5", "skip_lines=3", {"skip_lines": [3]}, 1),
        ('t,x,n\n0,1,a\n1,2,"b\n2,3,c', "line 3.*quot", {"skip_lines": [3]}, 1),
        ("t,x,y\n0,1,2 m\n1,2,3 m", "line 2.*'y'.*states=", {"states": "x"}, 1),
        ("0,1,2\n0.5,7,3\n1,4,5\n1.5,6,1", "header=1", {"header": 1}, 7),
        ("a,b\nc,d\n0,5\n1,3\n2,4", "header=1 or header=2", {"header": 2}, 5),
        (
            "t,x\n0,1\n1,2" + "".join(f"\n{t},low" for t in range(2, 12)),
            "line 4",
            {"missing": "low"},
            1,
        ),
        ("t\t\tx\n0\t\t1\n1\t2\t\n", "delimiter='space'", {"delimiter": "space"}, 1),
        ("t,x,x\n0,1,2\n1,3,4", "named 'x'.*states=", {"states": [2]}, 2),
    ],
)
def test_doubt_is_refused_with_the_option_that_settles_it(
    text, message, options, first
):
    with pytest.raises(ValueError, match=message) as error:
        read(text)
    assert "\n" not in str(error.value)
    assert read(text, **options).ys[0][0, 0] == first


def test_decimal_commas_between_commas_are_not_taken_for_columns():
    with pytest.raises(ValueError, match="line 2 has 6 cells, but the table has 3"):
        read("t,x,v\n0,0,1,5,2,5\n0,1,1,6,2,7")


def test_a_sentinel_is_a_gap_however_it_is_written():
    data = read("t,x\n0,1\n1,-999.00\n2,3", missing=-999)
    np.testing.assert_array_equal(data.ys[0][:, 0], [1, np.nan, 3])


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=9),
    st.sampled_from([",.", ";,", "\t,", " .", ";."]),
)
def test_every_float_comes_back_bit_for_bit(values, marks):
    lines = ["t x", *(f"{i + 0.5} {x!r}" for i, x in enumerate(values))]
    text = "\n".join(lines).translate(str.maketrans(" .", marks))
    assert read(text).ys[0][:, 0].tolist() == values
