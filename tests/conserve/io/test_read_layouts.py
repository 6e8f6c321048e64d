import io
import pathlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from conserve import read_trajectories

LAYOUTS = pathlib.Path(__file__).parent / "layouts"
CLEAN = pd.read_csv(LAYOUTS / "clean.csv")
TS = CLEAN.t.to_numpy().reshape(3, 6)
YS = CLEAN[["x", "v"]].to_numpy().reshape(3, 6, 2)
TIDY = CLEAN.melt(["run", "t"])


def read(text, **options):
    return read_trajectories(io.StringIO(text.replace("/ ", "\n")), **options)


def check(data, lengths=(6, 6, 6)):
    assert len(data) == 3
    for i, n in enumerate(lengths):
        np.testing.assert_array_equal(data.ts[i], TS[i, :n])
        np.testing.assert_array_equal(data.ys[i], YS[i, :n])


def beside(header, clocks, lengths=(6, 6, 6), gap=()):
    """The three runs side by side under a header, with a clock each or just one."""
    lines = [header]
    for k in range(6):
        cells = [] if clocks else [TS[0, k]]
        for i, n in enumerate(lengths):
            sample = [TS[i, k]] * clocks + [*YS[i, k]]
            cells += [*(x if k < n else "" for x in sample), *gap]
        lines.append(",".join(map(str, cells)))
    return "\n".join(lines)


def each(template, tags="123"):
    return ",".join(template.replace("@", tag) for tag in tags)


@pytest.mark.parametrize("path", sorted(LAYOUTS.iterdir()), ids=lambda path: path.name)
def test_every_layout_gives_the_clean_runs(path):
    data = read_trajectories(path)
    check(data)
    assert [name.split()[0] for name in data.names] in (["x", "v"], ["x", "Tempo"])


LONG = {
    "tidy": TIDY,
    "shuffled": TIDY.sample(frac=1, random_state=0).sort_values(
        ["run", "variable"], ascending=[True, False]
    ),
    "time starts again": TIDY.drop(columns="run"),
    "name and value": TIDY.rename(columns={"variable": "name"}),
    "species": TIDY.rename(columns={"variable": "species", "value": "mM"}),
    "errors and units": TIDY.assign(sd=0.1, unit=TIDY.variable + "/s"),
    "unnamed roles": TIDY.rename(columns={"run": "cart", "t": "a"}).sort_values(
        ["cart", "a"], kind="stable"
    ),
    "conditions": TIDY.rename(columns={"run": "condition"}).assign(replicate=1),
    "dates": TIDY.assign(t=pd.to_datetime((TIDY.t * 1e3).round(), unit="ms")),
}


@pytest.mark.parametrize("name", LONG)
def test_the_variables_of_a_long_table_become_states(name):
    for source in (LONG[name], io.StringIO(LONG[name].to_csv(index=False))):
        data = read_trajectories(source)
        check(data)
        assert data.names == ("x", "v")


@given(st.lists(st.booleans(), min_size=36, max_size=36))
def test_variables_may_be_measured_at_different_times(kept):
    rows = TIDY[np.array(kept) | (TIDY.t < 0.15)]
    data = read_trajectories(rows)
    wide = rows.pivot(index=["run", "t"], columns="variable", values="value")
    np.testing.assert_array_equal(np.concatenate(data.ys), wide[["x", "v"]])
    np.testing.assert_array_equal(np.concatenate(data.ts), wide.reset_index().t)


@pytest.mark.parametrize("words", [["high", "low"] * 9, np.repeat(list("aab"), 6)])
def test_words_that_annotate_one_state_make_no_long_table(words):
    data = read_trajectories(CLEAN.drop(columns="v").assign(signal=words))
    np.testing.assert_array_equal(data.ys, YS[..., :1])


def test_a_long_table_may_have_a_filler_row_or_a_variable_measured_once():
    data = read("t,variable,value/ -,,-/ 0,a,1/ 1,a,2/ 0.5,b,3")
    np.testing.assert_array_equal(data.ys, [[[1, np.nan], [np.nan, 3], [2, np.nan]]])


def test_options_name_a_long_tables_columns_and_choose_its_variables(caplog):
    frame = TIDY.drop(columns="run").set_axis(["t", "gene", "level"], axis=1)
    assert len(read_trajectories(frame[TIDY.run == 1])) == 2
    assert "if 'gene' names variables, pass it as variable=" in caplog.text
    check(read_trajectories(frame, variable="gene"))
    frame = frame.assign(quality=np.linspace(0, 1, 36) ** 2)
    with pytest.raises(ValueError, match=r"'level', 'quality'.*value="):
        read_trajectories(frame, variable="gene")
    data = read_trajectories(frame, value="level", states="x", derivatives="v")
    np.testing.assert_array_equal(data.dys, YS[..., 1:])
    assert read_trajectories(TIDY, variable="variable,run").names[:2] == ("x_1", "x_2")
    assert len(read_trajectories(TIDY, run="run,variable")) == 6


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,x,1,m/ 1,x,2,mm/ 0,v,3,s/ 1,v,3,s", "'x' is given in 'm' and in 'mm'"),
        ("0,x,1,m/ 1,x,2,m/ 0,,3,s/ 1,v,3,s", "line 4.*names no variable"),
        ("0,x,1,/ 1,x,2,/ 0,x,3,/ 1,x,4,/ 0,v,5,/ 1,v,6,", "more often.*run="),
    ],
)
def test_a_long_table_that_contradicts_itself_is_refused(rows, message):
    with pytest.raises(ValueError, match=message):
        read(f"t,variable,value,unit/ {rows}")


OWN_CLOCKS = [
    each("Run @: Time (s),Run @: x,Run @: v"),
    each("@:Time(s),@:x,@:v", ["Data Set 1", "Heavy", "Latest"]),
    each("Time (s) Run #@,x Run #@,v Run #@"),
    each("t_@,x_@,v_@"),
    each("@ t,@ x,@ v"),
    each("t,x,v"),
    each("t@,x@,v@", ["", ".1", ".2"]),
    each("Time@,x@,v@", ["", " 2", " 3"]),
    each("Run #@,Run #@,Run #@") + "\n" + each("Time,x,v"),
    each("Trial @,,") + "\n" + each("Time,x,v"),
]
ONE_CLOCK = [
    "t," + each("xRun@,vRun@"),
    "t," + each("run_@_x,run_@_v", "abc"),
    "t," + each("x Run #@,v Run #@"),
    "t," + each("run@_x,run@_v"),
    "t," + each("x (trial @),v (trial @)", "ABC"),
    "," + each("Run @,") + "\nt," + each("x,v"),
    "t," + each("Run @,") + "\n," + each("x,v"),
    "t," + each("x,v") + "\n," + each("Run @,Run @"),
]


@pytest.mark.parametrize("lengths", [(6, 6, 6), (4, 6, 2)], ids=str)
@pytest.mark.parametrize("header", OWN_CLOCKS + ONE_CLOCK)
def test_runs_side_by_side_are_separate_runs(header, lengths):
    data = read(beside(header, header in OWN_CLOCKS, lengths))
    check(data, lengths)
    assert data.names == ("x", "v")


def test_runs_may_be_set_apart_or_leave_their_rows_short():
    check(read(beside(each("t,x,v,"), True, gap=[""])))
    text = beside(OWN_CLOCKS[0], True, (6, 2, 2))
    check(read("\n".join(line.rstrip(",") for line in text.split("\n"))), (6, 2, 2))


def test_options_apply_to_each_run_or_pick_single_columns():
    path = LAYOUTS / "side_by_side.csv"
    data = read_trajectories(path, time="Time", states="v")
    np.testing.assert_array_equal(data.ys, YS[..., 1:])
    assert data.labels == ("1", "2", "3")
    data = read_trajectories(path, time=3, states=["Run 2: x (m)", 5])
    np.testing.assert_array_equal(data.ys, YS[1:2])


def test_an_empty_run_and_a_column_of_no_run_are_reported(caplog):
    data = read("t,Trial 1,Trial 2,Trial 3,Mean/ 0,1,3,,2/ 1,2,6,,4")
    assert np.array(data.ys).tolist() == [[[1], [2]], [[3], [6]]]
    assert "'Trial 3' (empty)" in caplog.text
    assert "'Mean' (belongs to no run)" in caplog.text


@pytest.mark.parametrize(
    "states",
    [
        each("x@,v@"),
        each("x_@ (m),v_@ (m/s)"),
        each("@_x,@_v", ["sun", "earth", "moon"]),
        each("Ball @: x,Ball @: v"),
        each("T@,p@"),
    ],
)
def test_numbered_and_named_bodies_are_states_of_one_run(states):
    text = beside(f"t,{states}", False)
    assert (len(data := read(text)), data.names) == (1, tuple(states.split(",")))
    check(read(text, side_by_side="runs"))


def test_a_word_for_a_run_is_no_tag_without_a_count():
    assert read("t,sim_x,sim_y,traj_a,traj_e/ 0,1,2,3,4/ 1,5,6,7,8").state_size == 4
    np.savez(file := io.BytesIO(), t=TS[0], traj=YS[0])
    file.seek(0)
    np.testing.assert_array_equal(read_trajectories(file).ys, YS[:1])


def test_states_that_end_at_different_rows_get_a_hint(caplog):
    assert len(read(beside("t," + each("x@,v@"), False, (6, 4, 6)))) == 1
    assert "side_by_side='runs'" in caplog.text


@pytest.mark.parametrize(
    ("header", "clocks"),
    [
        ("t," + each("x,v"), False),
        ("t," + each("x #@,v #@"), False),
        ("," + each("mass @,", "ABC") + "\nt," + each("x,v"), False),
        (each("@_t,@_x,@_v", "abc"), True),
    ],
)
def test_groups_that_could_be_runs_or_states_need_the_option(header, clocks):
    text = beside(header, clocks)
    with pytest.raises(ValueError, match="side_by_side='runs' or side_by_side='st"):
        read(text)
    check(read(text, side_by_side="runs"))
    data = read(text, side_by_side="states")
    np.testing.assert_array_equal(data.ys, [np.hstack(YS)])


def test_any_columns_can_be_declared_runs():
    data = read("t,warm,cold/ 0,1,3/ 1,2,6", side_by_side="runs")
    assert (data.labels, data.names) == (("warm", "cold"), ("value",))


def test_a_name_does_not_decide_against_the_values():
    data = read_trajectories(CLEAN.set_axis(["run", "Sek", "track", "Tempo"], axis=1))
    check(data)
    assert read("t,Tempo (m/s)/ 0,0/ 1,2/ 2,4").names == ("Tempo (m/s)",)
    assert read("tempo,x/ 0,5/ 1,2/ 1,2/ 3,4").ts[0].tolist() == [0, 1, 3]


@pytest.mark.parametrize(
    ("comment", "names"),
    [
        ("# x, v", ("x", "v")),
        ("# t x [m] v [m/s]", ("x [m]", "v [m/s]")),
        ("# columns: prey predator", ("prey", "predator")),
        ("# Damped pendulum", ("c2", "c3")),
        ("# seed 3", ("c2", "c3")),
        ("# x v a", ("c2", "c3")),
    ],
)
def test_a_comment_may_name_only_some_columns(comment, names):
    text = f"{comment}\n{CLEAN.to_csv(header=False, index=False)}"
    check(data := read(text))
    assert data.names == names
    check(read(text, states=names))
    check(read(text, states="c2,c3"))


@pytest.mark.parametrize("states", [[2, 3], [3], "c2"])
def test_choosing_states_keeps_the_time_that_was_found_without(states):
    text = "0 0 5 1/ 0 0.1 3 7/ 0 0.35 4 2/ 0 0.4 1 3"
    assert read(text).ts[0].tolist() == [0, 0.1, 0.35, 0.4]
    assert read(text, states=states).ts[0].tolist() == [0, 0.1, 0.35, 0.4]


@pytest.mark.parametrize(
    ("text", "span"),
    [
        ("".join(f"{t} 7 2 3\n4 5\n" for t in range(9)), 2),
        (
            "".join(
                f"ITEM: TIMESTEP\n{t}\nITEM: ATOMS id x y\n1 0 1\n2 1 0\n"
                for t in range(3)
            ),
            5,
        ),
    ],
)
def test_records_of_several_lines_are_called_that(text, span):
    with pytest.raises(ValueError, match=f"span {span} lines") as error:
        read(text)
    assert "skip_lines" not in str(error.value)


XYZ = np.random.default_rng(0).normal(size=(3, 60))
COMPUTED = {
    "sqrt('x'^2 + 'y'^2 + 'z'^2)": np.linalg.norm(XYZ, axis=0),
    "'x' + 'y' + 'z'": XYZ.sum(axis=0),
    "57.3*'y'": np.degrees(XYZ[1]),
    "2*'x'^2 + 0.5*'z'^2": 2 * XYZ[0] ** 2 + XYZ[2] ** 2 / 2,
}


@pytest.mark.parametrize("digits", ["%.4f", "%.6g", "%.17g"])
@pytest.mark.parametrize("formula", COMPUTED)
def test_a_function_of_other_columns_is_reported_and_kept(formula, digits, caplog):
    frame = pd.DataFrame(dict(zip("xyzf", [*XYZ, COMPUTED[formula]], strict=True)))
    data = read(frame.to_csv(index_label="t", float_format=digits))
    assert data.names == ("x", "y", "z", "f")
    assert caplog.text.count("is a function") == 1
    assert (
        f"'f' is a function of other columns at every sample: {formula}." in caplog.text
    )


def test_a_total_is_named_wherever_it_stands(caplog):
    parts = np.random.default_rng(0).integers(20, size=(9, 60))
    columns = {"total": parts.sum(0)} | dict(zip("abcefgijk", parts, strict=True))
    read_trajectories(columns, time_step=1)
    assert "'total' is a function" in caplog.text


def test_a_relation_that_fails_at_one_sample_or_by_noise_is_not_reported(caplog):
    xyz = np.random.default_rng(1).normal(size=(3, 3000))
    for error in (1e-3 * xyz[2], np.arange(3000) == 1234):
        columns = {"x": xyz[0], "y": xyz[1], "f": xyz[0] + xyz[1] + error}
        read_trajectories(columns, time_step=1)
    read_trajectories(CLEAN)
    assert "is a function" not in caplog.text


def test_species_that_sum_to_a_constant_are_all_kept(data_dir):
    assert read_trajectories(data_dir / "pinene.csv").state_size == 5
