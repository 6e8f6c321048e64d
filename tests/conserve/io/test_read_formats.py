import gzip
import io
import os
import struct
import sys

import ase
import ase.io.extxyz
import h5py
import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from conserve import read_trajectories
from conserve._io._read import _isolated
from conserve._io._read._context import LIMITS

TS = np.arange(6) / 4
YS = np.random.default_rng(0).normal(size=(3, 6, 2)).round(3)
FRAME = pd.DataFrame(
    {"run": np.repeat(list("abc"), 6), "t": np.tile(TS, 3)}
    | {"x": YS[..., 0].ravel(), "v": YS[..., 1].ravel()}
)
POSITIONS = np.random.default_rng(1).normal(size=(6, 2, 3)).round(3)


def read(raw, **options):
    return read_trajectories(io.BytesIO(raw), **options)


def mat(compress=True, **variables):
    scipy.io.savemat(file := io.BytesIO(), variables, do_compression=compress)
    return file.getvalue()


def cells(items):
    array = np.empty(len(items), object)
    array[:] = list(items)
    return array


def hdf5(arrays, matlab=False):
    with h5py.File(file := io.BytesIO(), "w", userblock_size=512 * matlab) as root:
        for name, array in arrays.items():
            root[name] = array
    raw = file.getvalue()
    return b"MATLAB 7.3".ljust(512) + raw[512:] if matlab else raw


def xyz(comment="time = {t:.3f}, E = -1.5", kinds=("O", "H")):
    lines = []
    for t, frame in zip(TS, POSITIONS, strict=True):
        lines += [" 2", comment.format(t=t)]
        lines += [f"{k} {x} {y} {z}" for k, (x, y, z) in zip(kinds, frame, strict=True)]
    return "\n".join(lines).encode() + b"\n"


def groups(titles, clock=True):
    runs = [{"t": TS} if clock else {} for _ in titles]
    runs = [run | {"p": y[:, 0], "q": y[:, 1]} for run, y in zip(runs, YS, strict=True)]
    pairs = zip(titles, runs, strict=True)
    return {f"{title}/{k}": x for title, run in pairs for k, x in run.items()}


SOURCES = {
    "mat arrays": lambda: mat(ts=TS, ys=YS, g=9.81, note="first try"),
    "mat columns": lambda: mat(False, **{k: FRAME[k].to_numpy() for k in FRAME}),
    "mat matrix": lambda: mat(
        d=FRAME.assign(run=np.repeat([1, 2, 3], 6)).to_numpy(), g=1
    ),
    "mat struct": lambda: mat(data={"t": TS[:, None], "y": YS, "options": {"tol": 1}}),
    "mat structs": lambda: mat(
        runs=np.array([(TS, y) for y in YS], "O,O").astype([("t", "O"), ("y", "O")])
    ),
    "mat runs": lambda: mat(**{f"run{i}": np.c_[TS, y] for i, y in enumerate(YS)}),
    "mat cells": lambda: mat(ts=cells([TS] * 3), ys=cells(YS)),
    "mat 7.3": lambda: hdf5({"ts": TS[None], "ys": YS.T}, matlab=True),
    "hdf5 arrays": lambda: hdf5({"data/ts": TS, "data/ys": YS, "seed": 3}),
    "hdf5 runs": lambda: hdf5(groups(["9", "10", "11"])),
    "hdf5 one clock": lambda: hdf5({"t": TS} | groups(["run1", "run2", "run3"], False)),
    "hdf5 records": lambda: hdf5({"log": FRAME.to_records(False, {"run": "S1"})}),
    "parquet": FRAME.to_parquet,
    "parquet with an index": FRAME.set_index(["run", "t"]).to_parquet,
    "parquet, long": FRAME.melt(["run", "t"]).to_parquet,
}


@pytest.mark.parametrize("name", SOURCES)
def test_every_format_gives_the_same_numbers(name):
    data = read(SOURCES[name]())
    np.testing.assert_array_equal(data.ts, [TS] * 3)
    np.testing.assert_array_equal(data.ys, YS)


def test_names_may_be_stored_beside_the_states():
    assert read(mat(t=TS, y=YS[0], names=cells(["q", "pq"]))).names == ("q", "pq")
    assert read(hdf5({"t": TS, "y": YS[0], "names": ["q", "pq"]})).names == ("q", "pq")
    names = np.array(["θ".encode(), b"\xff"])
    np.savez(file := io.BytesIO(), t=TS, y=YS[0], names=names)
    assert read(file.getvalue()).names == ("θ", "\ufffd")


@pytest.mark.parametrize(
    ("raw", "states"),
    [
        (lambda: hdf5(groups(["earth", "moon", "sun"])), np.hstack(YS)),
        (lambda: mat(t=TS, X=YS[..., 0]), YS[..., 0].T),
    ],
)
def test_arrays_that_could_be_runs_or_states_need_the_option(raw, states):
    with pytest.raises(ValueError, match="side_by_side='runs' or side_by_side='st"):
        read(raw())
    runs = read(raw(), side_by_side="runs")
    np.testing.assert_array_equal(np.array(runs.ys)[..., 0], YS[..., 0])
    np.testing.assert_array_equal(read(raw(), side_by_side="states").ys, [states])


def test_matlab_objects_are_reported_and_the_rest_is_read(caplog):
    sparse = scipy.sparse.eye(3).tocsc()
    data = read(mat(K=sparse, s={"t": TS, "J": sparse, "y": YS[0]}))
    np.testing.assert_array_equal(data.ys, YS[:1])
    assert "left out 'K', 's/J' (a table" in caplog.text
    with pytest.raises(ValueError, match=r"no arrays.*writetable"):
        read(mat(K=sparse))


def test_hdf5_never_reads_another_file(tmp_path, caplog):
    (tmp_path / "other.h5").write_bytes(hdf5({"x": TS}))
    (tmp_path / "other.bin").write_bytes(TS.tobytes())
    with h5py.File(path := tmp_path / "runs.h5", "w") as root:
        root["t"], root["x"] = TS, YS[0, :, 0]
        root["linked"] = h5py.ExternalLink(tmp_path / "other.h5", "x")
        root.create_dataset("stored", 6, float, external=tmp_path / "other.bin")
    assert read_trajectories(path).names == ("x",)
    assert "left out 'linked', 'stored'" in caplog.text


@pytest.mark.parametrize(
    ("raw", "first", "options"),
    [
        (xyz(), "O1_x", {}),
        (gzip.compress(xyz().replace(b"\n", b"\r\n")), "O1_x", {}),
        (xyz("", ("Sun", "Earth")), "Sun1_x", {"time_step": 0.25}),
        (xyz("it's t={t} \"at T=300", ("1", "1")), "atom1_x", {}),
    ],
    ids=["plain", "gzip", "bodies", "types"],
)
def test_xyz_frames_are_samples(raw, first, options):
    data = read(raw, **options)
    np.testing.assert_array_equal(data.ts, [TS])
    np.testing.assert_array_equal(data.ys, [POSITIONS.reshape(6, 6)])
    assert data.names[0] == first


def test_an_xyz_field_of_absurd_width_is_refused_as_a_wrong_property():
    with pytest.raises(ValueError, match="same Properties"):
        read(xyz("Properties=species:S:1:pos:R:3:tag:I:" + "9" * 5000))


def test_extended_xyz_keeps_momenta_as_they_are_written(caplog):
    frames = [
        ase.Atoms(
            "OH",
            q,
            momenta=2 * q,
            tags=[1, 2],
            info={"time": t},
            cell=[90] * 3,
            pbc=True,
        )
        for t, q in zip(TS, POSITIONS, strict=True)
    ]
    ase.io.write(file := io.StringIO(), frames, format="extxyz")
    data = read(file.getvalue().encode())
    assert data.names[5:7] == ("H2_z", "O1_px")
    np.testing.assert_array_equal(data.ys[0][:, 6:], 2 * POSITIONS.reshape(6, 6))
    assert "left out 'tags'" in caplog.text and "periodic" in caplog.text


def odd_floats():
    """Records whose first float has an exponent bias that float64 has not."""
    raw = hdf5({"log": FRAME[["t", "x"]].to_records(False)})
    return raw.replace(b"\x34\xff\x03\0\0", b"\x34\xff\x07\0\0", 1)


BAD = {
    "fields of '/log' overlap": odd_floats,
    "time_step=": lambda: xyz("a comment"),
    "line 21 does not begin a whole frame": lambda: xyz().rsplit(b"H", 1)[0],
    "line 5 lists other particles": lambda: xyz().replace(b"O", b"C", 1),
    "one frame": lambda: b"1\n\nH 0 0 0\n",
    "XYZ file is damaged": lambda: xyz() + b" 2\ntime=9\nO 1 2 3\nH 1 2\n",
    "MATLAB file is damaged": lambda: mat(ts=TS, ys=YS)[:-9],
    "HDF5 file is damaged": lambda: hdf5({"ts": TS, "ys": YS})[:900],
    "Parquet file is damaged": lambda: FRAME.to_parquet()[:-9],
    "'y' holds lists": pd.DataFrame({"t": TS, "y": list(YS[0])}).to_parquet,
    "complex": lambda: mat(ts=TS, ys=1j * YS),
    "MATLAB file is damaged or cut short": lambda: mat(False, ys=cells(YS)).replace(
        struct.pack("<ii", 1, 3), struct.pack("<ii", 2**30, 3)
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_file_is_refused_with_its_cause(message):
    with pytest.raises(ValueError, match=message):
        read(BAD[message]())


@pytest.mark.parametrize(
    ("module", "extra", "raw"),
    [
        ("h5py", "hdf5", SOURCES["hdf5 arrays"]),
        ("pyarrow.parquet", "parquet", FRAME.to_parquet),
        ("ase.io.extxyz", "xyz", xyz),
        ("python_calamine", "excel", lambda: b"\xd0\xcf\x11\xe0\0"),
    ],
)
def test_a_missing_library_is_named_with_its_extra(module, extra, raw, monkeypatch):
    raw = raw()
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=rf"conserve-jax\[{extra}\]"):
        read(raw)


def zeros_in_hdf5():
    with h5py.File(file := io.BytesIO(), "w") as root:
        root.create_dataset("ys", (100_000, 2), float, compression="gzip")
    return file.getvalue()


@pytest.mark.parametrize("what", ["bytes", "cells"])
@pytest.mark.parametrize(
    ("raw", "library", "call"),
    [
        (zeros_in_hdf5, h5py.Dataset, "__getitem__"),
        (
            pd.DataFrame({"x": np.zeros(200_000)}).to_parquet,
            pyarrow.parquet.ParquetFile,
            "read",
        ),
        (lambda: gzip.compress(xyz() * 2000), ase.io.extxyz, "read_xyz"),
    ],
    ids=["hdf5", "parquet", "xyz"],
)
def test_limits_hold_before_a_file_is_unpacked(raw, library, call, what, monkeypatch):
    raw = raw()
    assert len(raw) < 50_000
    monkeypatch.setitem(LIMITS, what, 50_000)
    monkeypatch.setattr(library, call, None)
    with pytest.raises(ValueError, match=f"limit of 50,000 {what}"):
        read(raw)


@pytest.mark.parametrize("what", ["bytes", "cells"])
def test_a_matlab_file_is_limited_by_its_unpacked_size(what, monkeypatch):
    monkeypatch.setitem(LIMITS, what, 50_000)
    with pytest.raises(ValueError, match=f"limit of 50,000 {what}"):
        read(mat(ys=np.zeros((100_000, 2))))


def test_a_helper_process_that_has_ended_is_replaced():
    read(mat(ts=TS, ys=YS))
    (helper := _isolated._idle[os.getpid()]).kill()
    helper.wait()
    np.testing.assert_array_equal(read(mat(ts=TS, ys=YS)).ys, YS)


@given(st.lists(st.tuples(st.integers(128, 700), st.integers(0, 255)), max_size=4))
def test_a_damaged_matlab_file_is_read_or_refused_in_one_line(changes):
    raw = bytearray(mat(False, s={"t": TS, "y": cells(YS)}))
    for place, byte in changes:
        raw[place] = byte
    try:
        data = read(bytes(raw), side_by_side="runs")
    except ValueError as error:
        assert changes and str(error).startswith("file") and "\n" not in str(error)
    else:
        assert len(data) >= 2
