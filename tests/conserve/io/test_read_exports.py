import io
import json
import pathlib
import re
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from conserve import read_trajectories

EXPORTS = pathlib.Path(__file__).parent / "exports"
EXPECTED = json.loads((EXPORTS / "expected.json").read_text())
TS = np.arange(12) / 20
YS = np.c_[np.cos(9 * TS), np.sin(7 * TS + 1)].round(4)
# These are refused as ambiguous, with the option that settles it.
SETTLED = {
    "matlab_q_p_rows.mat": {"side_by_side": "states"},
    "side_by_side.csv": {"side_by_side": "runs"},
    "settings_and_no_clock.tsv": {"time_step": 0.05},
}


def read(raw, **options):
    raw = raw.encode() if isinstance(raw, str) else raw
    return read_trajectories(io.BytesIO(raw), **options)


def body(template, rows=range(12)):
    cells = ({"i": i, "t": TS[i], "x": YS[i, 0], "y": YS[i, 1]} for i in rows)
    return "".join(template.format(**row) + "\n" for row in cells)


def check(data):
    np.testing.assert_allclose(data.ts, [TS], atol=1e-12)
    np.testing.assert_array_equal(data.ys, [YS])


@pytest.mark.parametrize("name", EXPECTED)
def test_an_export_reads_as_what_it_holds(name, caplog):
    want = EXPECTED[name]
    if name in SETTLED:
        with pytest.raises(ValueError, match=want["cause"]):
            read_trajectories(EXPORTS / name)
    options = want.get("options", {}) | SETTLED.get(name, {})
    data = read_trajectories(EXPORTS / name, **options)
    assert re.search(want.get("mentions", ""), caplog.text)
    # An ephemeris also lists the light time, the range and its rate.
    want = want["also"] if name.startswith("horizons") else want
    assert [len(ts) for ts in data.ts] == [want["samples"]] * want["runs"]
    got = np.ptp(data.ts[0]), *np.sort([data.ys[0][0], np.nanmean(data.ys[0], 0)]).flat
    wanted = want["span"], *want["first"], *want["means"]
    np.testing.assert_allclose(got, wanted, want.get("rtol", 1e-6), 1e-9)


@pytest.mark.parametrize(
    ("name", "names"),
    [
        ("deeplabcut.csv", ("elbow_x", "elbow_y", "tip_x", "tip_y")),
        ("gromacs.xvg", ("Potential", "Kinetic En.")),
        ("labview_x_multi.lvm", ("Angle", "Speed")),
        ("labview_x_no.lvm", ("Angle", "Speed")),
        ("rigol.csv", ("CH1", "CH2")),
        ("horizons_csv.txt", ("X", "Y", "Z", "VX", "VY", "VZ", "LT", "RG", "RR")),
        ("horizons_default.txt", ("X", "Y", "Z", "VX", "VY", "VZ", "LT", "RG", "RR")),
    ],
)
def test_an_export_keeps_its_names(name, names):
    assert read_trajectories(EXPORTS / name).names == names


@pytest.mark.parametrize("name", ["counter_n.csv", "error_column.txt"])
def test_counters_and_errors_are_found_in_any_order(name):
    frame = pd.read_csv(EXPORTS / name, sep=None, engine="python").iloc[:, ::-1]
    assert read_trajectories(frame).state_size == EXPECTED[name]["states"]


SEGMENT = (
    "Channels\t2\t\t\nSamples\t6\t6\t\nDate\t2024/01/15\t2024/01/15\t\n"
    "X_Dimension\tTime\tTime\t\nX0\t0.0E+0\t0.0E+0\t\nDelta_X\t0.05\t0.05\t\n"
    "***End_of_Header***\t\t\t\nX_Value\tx\ty\tComment\n"
)
PROSE = "".join(
    f" Mass {k} (kg) = {k}.5 +- 0.1   Radius, km = 6{k}\n" for k in range(40)
)
ABOVE = {
    "segments": "".join(
        SEGMENT + body("\t{x}\t{y}", rows) + "\t\n" for rows in (range(6), range(6, 12))
    ),
    "remarks on some rows": SEGMENT
    + body("{t}\t{x}\t{y}").replace("\n", "\tstart\n", 1),
    "longer than the table": f"{PROSE}t, x, y,\n****\n$$SOE\n"
    + body("{t}, {x}, {y},")
    + f"$$EOE\n{PROSE} 1 au= 149597870.7 km, c= 299792.458 km/s, 1 day= 86400.0 s\n",
    "records": f"{PROSE}$$SOE\n" + body("{t} = noon\n x ={x}\n y= {y}") + PROSE,
    "labelled cells": body("t={t}, x={x}, y={y}"),
    "many settings": "".join(f"Gain {k},{k}.5\n" for k in range(60))
    + "Label,a,b\n,,\nTIME,x,y\n"
    + body("{t},{x},{y}"),
    "a table of parameters": "m,k,c\n1.5,2.5,0.1\n\nt,x,y\n" + body("{t},{x},{y}"),
    "a table of another width": "in,out\n1,2\n2,4\n3,6\n4,8\nt,x,y\n"
    + body("{t},{x},{y}"),
    "settings below the header": "t,x,y\nRange,10,10\nOffset,0,0\n"
    + body("{t},{x},{y}"),
    "counts": "12 3\n" + body("{t} {x} {y}"),
    "a short title": "Slow mode\n" + body("{t} {x} {y}"),
    "a padded title and number": "Beats,,\n21.5,,\n" + body("{t},{x},{y}"),
    "a rate": "Sampling rate: 20 Hz\nx,y\n" + body("{x},{y}"),
    "a rate in a comment": "# Sample rate (kHz) = 0.02\n" + body("{x} {y}"),
    "an interval and a counter": "Sample interval;50;ms\nSample No.;x;y\n"
    + body("{i};{x};{y}"),
    "a rate below its name": "DataRate\tUnits\n20.0\tmm\n\nx\ty\n" + body("{x}\t{y}"),
    "a rate and a clock": "Sample rate,1000\na,x,y\n" + body("{t},{x},{y}"),
    "markers": "PathFileType\t4\t(X/Y/Z)\ta.trc\n"
    "DataRate\tCameraRate\tNumFrames\tUnits\n"
    "20\t20\t12\tmm\nFrame#\tTime\twrist\t\n\t\tX1\tY1\n\n"
    + body("{i}\t{t}\t{x}\t{y}"),
    "settings beside two channels": "".join(
        f"{key},,{t},{x},,{key},,{t},{y},\n"
        for key, t, (x, y) in zip(
            ["Points,12", "Source,CH1", "Units,V", *[","] * 9], TS, YS, strict=True
        )
    ),
    "a log that goes on": "units lj\nt x y\n"
    + body("{t} {x} {y}")
    + "Loop time 0.5 on 1 procs\nDone\n",
    "a last row cut short": "t,x,y\n" + body("{t},{x},{y}") + "0.6,0.",
    "long and short names": "Run 1\nTime\tx\ty\nt\ta\tb\n" + body("{t}\t{x}\t{y}"),
    "an increment beside the names": "x,y,t0 =0.0e+00, tInc = 5.0e-02,\n"
    + body("{x},{y},,"),
    "labels with colons": body("time:{t},x:{x},y:{y}"),
    "a sequence and a second clock": "time,header.seq,header.stamp,x,y\n"
    + body("{t},{i},{t},{x},{y}"),
    "a graph": '# gmx rms -s\n@ xaxis label "Time (ps)"\n@ legend box on\n'
    + body("{t} {x} {y}")
    + "&\n",
}


@pytest.mark.parametrize("name", ABOVE)
def test_whatever_stands_around_the_table_is_skipped(name):
    check(read(ABOVE[name]))


@given(
    st.lists(st.sampled_from([*PROSE.split("\n")[:2], *SEGMENT.split("\n")[:7], "7"]))
)
def test_any_preamble_is_skipped_and_reported(lines):
    check(read("\n".join([*lines, "t\tx\ty", body("{t}\t{x}\t{y}")])))


@pytest.mark.parametrize("comment", ["% Version: Solver 6.1", "#! SET max pi"])
def test_a_setting_in_a_comment_names_no_columns(comment):
    assert read(f"{comment}\n" + body("{t} {x} {y}")).names[0].startswith("c")


def test_milliseconds_may_follow_a_colon():
    for day in ("", "03/15/2024 "):
        text = f"time,x\n{day}10:20:30:050,1\n{day}10:20:31:000,2"
        assert np.ptp(read(text).ts[0]) == pytest.approx(0.95)


def test_a_time_in_parts_is_not_split_into_runs():
    rows = (f"{1990 + i // 6},{i % 6 + 1},{x}\n" for i, x in enumerate(YS[:, 0]))
    text = "Year,Month,x\n" + "".join(rows)
    with pytest.raises(ValueError, match="'Year', 'Month' seem to be parts"):
        read(text)
    assert len(read(text, run="Year")) == 2
    assert len(read(text, time_step=1, states="x")) == 1


def test_a_named_counter_is_the_time_before_an_index():
    data = read(",x,frame\n" + "".join(f"{i},{YS[i, 0]},{2 * i}\n" for i in range(9)))
    assert (data.names, data.ts[0][1]) == (("x",), 2)


def test_an_overload_is_a_gap(caplog):
    data = read("t,V\n0,1\n1,+9.90000000E+37\n2,-9.9E37\n3,9.91E+37\n4,2")
    assert np.isnan(data.ys[0]).sum() == 3 and "lines 3, 4, 5" in caplog.text


def test_points_are_named_from_the_rows_above_their_axes():
    top = "Export Frame Rate,20\n\n,Type,Marker,Marker,Marker,Marker\n,Name,a,a,b,b\n"
    top += ",ID,7,7,8,8\n,,Position,Position,Position,Position\nFrame,Time,X,Y,X,Y\n"
    data = read(top + body("{i},{t},{x},{y},{y},{x}"))
    assert data.names == ("a_X", "a_Y", "b_X", "b_Y")
    top = "Trajectories\n20\n,,a,,b,\nFrame,Sub Frame,X,Y,X,Y\n,,mm,mm,mm,mm\n"
    assert read(top + body("{i},0,{x},{y},{y},{x}")).names == data.names


@pytest.mark.parametrize(
    "setting",
    ["FREQUENCY\t20", "dt = 0.05", "Delta_X\t0.05\t0.1", "Sample rate: 20 bpm"],
)
def test_a_doubtful_rate_is_only_offered(setting):
    rising = "".join(
        f"{t * t}\t{x}\t{y}\t1\n" for t, (x, y) in zip(TS / 9, YS, strict=True)
    )
    with pytest.raises(ValueError, match=r"suggests time_step=0\.05"):
        read(f"{setting}\n{rising}")


def test_rows_of_another_width_are_not_lost_as_a_preamble():
    with pytest.raises(ValueError, match="line 1 has 4 cells"):
        read(body("{t} {x} {y} 1", range(4)) + body("{t} {x} {y}", range(4, 12)))


@pytest.mark.parametrize("lines", ["1-2,16-", [1, 2, "16-17"]])
def test_skip_lines_takes_ranges(lines):
    text = "0,0,0\n1,1,1\nt,x,y\n" + body("{t},{x},{y}") + "9,9,9\n9,9\n"
    check(read(text, skip_lines=lines))


@pytest.mark.parametrize("header", ["t,x\n", "x-axis,1\ns,V\n", ""])
@pytest.mark.parametrize(
    ("step", "form", "noise"),
    [(0.008, ".2E", 0), (0.008, ".2f", 3), (0.05, ".1f", 0), (0.0004, ".2f", 3)],
)
def test_times_rounded_until_they_collide_are_made_even(header, step, form, noise):
    ts = 0.8 + step * np.arange(400)
    xs = np.sin(np.arange(400) / 5) + noise * np.random.default_rng(0).normal(size=400)
    data = read(
        header + "".join(f"{t:{form}},{x}\n" for t, x in zip(ts, xs, strict=True))
    )
    np.testing.assert_array_equal(data.ys[0][:, 0], xs)
    np.testing.assert_allclose(np.diff(data.ts[0]), step, 0.005)


@given(st.integers(0, 999), st.integers(2, 4), st.sampled_from([0.01, 0.3, 3]))
def test_replicates_are_averaged_or_kept(seed, count, noise):
    ts = np.repeat(np.arange(24.0), count)
    xs = np.exp(-ts / 9) + noise * np.random.default_rng(seed).normal(size=len(ts))
    frame = pd.DataFrame({"t": ts, "x": xs}).drop(index=seed % len(ts))
    means = frame.groupby("t").mean().reset_index()
    for options, want in (({}, means), ({"replicates": "keep"}, frame)):
        data = read_trajectories(frame, **options)
        np.testing.assert_allclose(np.c_[data.ts[0], data.ys[0]], want)


def test_replicates_are_weighed_by_their_errors():
    data = read("t,x,sd\n0,1,0.3\n0,2,0.4\n1,5,0.1")
    np.testing.assert_allclose(
        np.c_[data.ys[0], data.errors[0]], [[1.36, 0.24], [5, 0.1]]
    )


def test_two_bodies_in_turn_are_no_replicates():
    text = "t,x\n" + "".join(f"{t},{t + 1}\n{t},{2 * t + 3}\n" for t in TS)
    with pytest.raises(ValueError, match=r"line 2 and line 3.*replicates='mean'"):
        read(text)
    np.testing.assert_allclose(read(text, replicates="mean").ys[0][:, 0], 1.5 * TS + 2)


def test_a_step_logged_in_two_rows_stays_a_step(caplog):
    text = "t,x,u\n0,1,0\n0,1,5\n1,2,5\n2,3,5\n2,3,0\n3,1,0\n"
    rows = lambda data: np.c_[data.ts[0], data.inputs[0]].tolist()
    assert rows(read(text, inputs="u")) == [[0, 5], [1, 5], [2, 5], [2, 0], [3, 0]]
    held = read(text, inputs="u", hold_inputs=True)
    assert rows(held) == [[0, 5], [1, 5], [2, 0], [3, 0]]
    assert read(text).ys[0][:, 1].tolist() == [5, 5, 0, 0]
    assert "an input steps at lines 3, 6" in caplog.text


@pytest.mark.parametrize(
    "header",
    ["x,x_err,y,y_err", "x,sd,y,sd", "x (m),σx (m),y (m),Error of y", "x,sigma,y,SE"],
)
def test_stated_errors_are_no_states(header):
    text = f"t,{header}\n" + body("{t},{x},0.01,{y},0.02")
    check(data := read(text))
    assert data.errors[0].tolist() == [[0.01, 0.02]] * 12
    assert read(text, states=[3]).errors[0].tolist() == [[0.02]] * 12
    assert read(text, states=[1], errors=[4]).errors[0].tolist() == [[0.02]] * 12
    assert read(text, states=[1], errors=[]).errors is None


@pytest.mark.parametrize(
    "header",
    [
        *(
            "x,±,y,±",
            "x,s.d.,y,s.d.",
            "x,e_x,y,e_y",
            "x,u(x),y,u(y)",
            "v,v_err,V,V_err",
        ),
        *("xMean,xStd,yMean,yStd", "x (mean),x (SD),y (mean),y (SD)"),
        *("x/m,uncertainty in x/m,y/m,uncertainty in y/m", "x,sd （m）,y,sd （s）"),
    ],
)
def test_errors_are_found_however_they_are_spelt(header):
    check(data := read(f"t,{header}\n" + body("{t},{x},0.01,{y},0.02")))
    assert data.errors[0].tolist() == [[0.01, 0.02]] * 12


def test_errors_of_the_time_are_left_out():
    data = read("t,t_err,x,x_err\n" + body("{t},0.001,{x},0.02"))
    assert (len(data), data.names, data.errors[0][0, 0]) == (1, ("x",), 0.02)


def test_errors_are_in_the_unit_of_their_state(caplog):
    rows = "\n0,2,5\n1,-4,5"
    assert read("t,x (m),x error (%)" + rows).errors[0].tolist() == [[0.1], [0.2]]
    assert read("t,x (%),x error (%)" + rows).errors[0].tolist() == [[5], [5]]
    assert read("t,x (m),x error (mm)" + rows).errors is None
    assert "left out 'x error (mm)'" in caplog.text


def test_a_reading_without_an_error_gets_the_largest(caplog):
    data = read("t,x,sd\n0,1,0\n1,2,0.1\n2,3,\n3,4,0.3")
    assert data.errors[0][:, 0].tolist() == [0.3, 0.1, 0.3, 0.3]
    assert "'sd' is 0 or empty at lines 2, 4" in caplog.text


def test_errors_come_from_long_tables_and_arrays_too():
    data = read("t,species,value,sd\n0,A,1,0.1\n0,a,2,0.2\n1,A,3,0.3\n2,a,4,0.4")
    np.testing.assert_allclose(data.errors[0], data.ys[0] / 10)
    np.savez(file := io.BytesIO(), ts=TS, ys=YS, errors=YS + 2, names=["a", "b"])
    np.testing.assert_array_equal(read(file.getvalue()).errors, [YS + 2])
    np.savez(file := io.BytesIO(), t=TS, y=YS.T, errors=YS.T + 2)
    np.testing.assert_array_equal(read(file.getvalue()).errors, [YS + 2])


@pytest.mark.parametrize(
    ("header", "row", "names"),
    [
        ("x,y,y_err", "{x},{y},0.1", "x,y"),
        ("x,error", "{y},{x}", "x,error"),
        ("S,E,SE", "{x},{y},0.01", "S,E,SE"),
        ("strain,sigma", "{t},{i}.5", "strain,sigma"),
        ("x,n", "{x},{i}", "x,n"),
        ("x,u(t)", "{x},0.01", "x,u(t)"),
        ("x,y,e_x", "{x},{y},0.01", "x,y,e_x"),
        ("ill (ND),ill (SD)", "{i}.5,{i}.25", "ill (ND),ill (SD)"),
    ],
)
def test_a_name_alone_makes_no_errors_and_no_counter(header, row, names):
    data = read(f"t,{header}\n" + body("{t}," + row))
    assert (data.names, data.errors) == (tuple(names.split(",")), None)


def test_a_classic_netcdf_file_is_unpacked():
    with scipy.io.netcdf_file(file := io.BytesIO(), "w") as root:
        root.createDimension("time", 12)
        root.createDimension("lat", 1)
        root.createVariable("time", "d", ["time"])[:] = TS
        x = root.createVariable("x", "h", ["time", "lat", "lat"])
        x[:, 0, 0], x.scale_factor, x.add_offset, x.missing_value = (
            range(12),
            0.5,
            20,
            3,
        )
        root.flush()
        raw = file.getvalue()
    want = np.where(np.arange(12) == 3, np.nan, 20 + np.arange(12) / 2)
    np.testing.assert_array_equal(read(raw).ys[0][:, 0], want)


@pytest.mark.parametrize("valid", [np.int16([1, 10]), np.float32([20.4, 25.1])])
def test_values_outside_the_valid_range_are_gaps(valid):
    with h5py.File(file := io.BytesIO(), "w") as root:
        root["t"], root["x"] = TS, np.arange(12, dtype=np.int16)
        root["x"].attrs.update(scale_factor=0.5, add_offset=20, valid_range=valid)
    assert np.flatnonzero(np.isnan(read(file.getvalue()).ys[0])).tolist() == [0, 11]


@pytest.mark.parametrize("hard", [False, True])
def test_a_group_behind_a_link_is_one_run(hard):
    with h5py.File(file := io.BytesIO(), "w") as root:
        for k, path in enumerate(["run1", "run2", "archive/old"]):
            root[f"{path}/t"], root[f"{path}/x"] = TS, YS[:, 0] + k
        for name, target in (
            ("run3", "/archive/old"),
            ("latest", "/run2"),
            ("up", "/"),
        ):
            root[name] = (
                root[target] if hard and name != "up" else h5py.SoftLink(target)
            )
    data = read(file.getvalue())
    assert data.labels == ("run1", "run2", "run3")
    assert [ys[0, 0] for ys in data.ys] == [1, 2, 3]


CELL = np.array([[4.0, 0, 0], [1, 5, 0], [0, 0, 6]])
PATHS = 1 + np.arange(30)[:, None, None] * np.array(
    [[0.3, 0.2, -0.4], [-0.2, 0.4, 0.1]]
)
WRAPPED = (PATHS @ np.linalg.inv(CELL)) % 1 @ CELL
LATTICE = 'Lattice="4 0 0 1 5 0 0 0 6"'


def frames(positions, comment):
    lines = lambda frame: "".join(f"Ar {x} {y} {z}\n" for x, y, z in frame)
    return "".join(
        f"2\n{comment} time={k}\n{lines(x)}" for k, x in enumerate(positions)
    )


def dump(positions):
    top = "ITEM: NUMBER OF ATOMS\n2\nITEM: BOX BOUNDS xy xz yz pp pp pp\n0 5 1\n0 5 0\n"
    top += "0 6 0\nITEM: ATOMS id type x y z vx vy vz\n"
    atom = lambda i, x: f"{i + 1} 2 {x[i, 0]} {x[i, 1]} {x[i, 2]} {i} 2 3\n"
    return "".join(
        f"ITEM: TIMESTEP\n{10 * k}\n{top}{atom(k % 2, x)}{atom(1 - k % 2, x)}"
        for k, x in enumerate(positions)
    )


@pytest.mark.parametrize("positions", [WRAPPED, PATHS], ids=["wrapped", "unwrapped"])
def test_paths_through_a_periodic_cell_are_continuous(positions):
    paths = PATHS.reshape(30, 6)
    np.testing.assert_allclose(read(frames(positions, LATTICE)).ys[0], paths, atol=1e-9)
    data = read(dump(positions))
    velocities = np.tile([0, 2, 3, 1, 2, 3], (30, 1))
    np.testing.assert_allclose(data.ys[0], np.c_[paths, velocities], atol=1e-9)
    assert (data.ts[0][1], data.names[-1]) == (10, "atom2_vz")
    assert read(dump(positions), time_step=0.5).ts[0][1] == 0.5


def test_paths_that_cannot_be_unwrapped_are_refused():
    with pytest.raises(ValueError, match=r"jumps.*Lattice"):
        read(frames(WRAPPED, ""))
    with pytest.raises(ValueError, match="too far"):
        read(frames(WRAPPED[::6], LATTICE))


def ods(rows):
    cell = '<table:table-cell office:value-type="{}" office:{}value="{}"/>'
    kind = lambda x: ("string", "string-") if isinstance(x, str) else ("float", "")
    rows = ("".join(cell.format(*kind(x), x) for x in row) for row in rows)
    table = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml", f'<table:table table:name="a">{table}</table:table>'
        )
    return file.getvalue()


def test_an_open_document_sheet_is_read():
    check(read(ods([["Swings"], ["t", "x", "y"], *np.c_[TS, YS].tolist()])))


def test_sheets_of_metadata_need_no_choosing():
    book = openpyxl.Workbook()
    log = book.create_sheet("Metadata Time")
    for row in [["t", "x", "y"], *np.c_[TS, YS].tolist()]:
        book.active.append(row)
        log.append(row)
    book.save(file := io.BytesIO())
    check(read(file.getvalue()))


def test_the_measured_rigs_and_problems_read_as_saved(data_dir):
    for path in [*data_dir.glob("rigs/*.csv"), *data_dir.glob("calibration/*.csv")]:
        frame, data = pd.read_csv(path), read_trajectories(path)
        frame = frame.drop(columns="run", errors="ignore")
        rows = np.c_[np.concatenate(data.ts), np.concatenate(data.ys)]
        np.testing.assert_allclose(rows, frame, 1e-12, err_msg=path.name)
    data = read_trajectories(path := data_dir / "rigs/torsion.txt")
    rows = np.c_[data.ts[0], data.ys[0], data.errors[0]]
    np.testing.assert_array_equal(rows, np.loadtxt(path))
