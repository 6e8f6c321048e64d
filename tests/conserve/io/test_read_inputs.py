import io

import numpy as np
import pandas as pd
import pytest

from conserve import read_trajectories
from conserve._cli import _arguments, _files

TS = np.arange(5) / 4
XS, US = np.random.default_rng(0).normal(size=(2, 2, 5))
FRAME = pd.DataFrame(
    {"run": np.repeat([1, 2], 5), "t": np.tile(TS, 2)}
    | {"force": US.ravel(), "x": XS.ravel()}
)


def npz(**arrays):
    np.savez(file := io.BytesIO(), **arrays)
    return io.BytesIO(file.getvalue())


SOURCES = {
    "text": lambda: io.StringIO(FRAME.to_csv(index=False)),
    "out of order": lambda: FRAME.sort_values(["run", "x"]),
    "several files": lambda: [FRAME[:5], FRAME[5:][["x", "force", "t"]]],
    "a variable": lambda: FRAME.melt(["run", "t"]),
    "beside the variables": lambda: FRAME.melt(["run", "t", "force"]),
    "side by side": lambda: (
        {"t": TS}
        | {f"x run {i}": XS[i] for i in (0, 1)}
        | {f"force run {i}": US[i] for i in (0, 1)}
    ),
    "arrays": lambda: npz(ts=TS, ys=XS[..., None], force=US),
}


@pytest.mark.parametrize("name", SOURCES)
def test_an_input_is_no_state_and_stays_with_its_sample(name):
    data = read_trajectories(SOURCES[name](), inputs="force")
    np.testing.assert_array_equal(data.ys, XS[..., None])
    np.testing.assert_array_equal(data.inputs, US[..., None])
    assert (data.input_names, data.hold_inputs, data.dys) == (("force",), False, None)


def test_inputs_go_with_derivatives_and_may_be_held():
    frame = FRAME.assign(dx=2 * FRAME.x, length=FRAME.run / 2)
    data = read_trajectories(
        frame, derivatives="dx", inputs="length,force", hold_inputs=True
    )
    np.testing.assert_array_equal(data.dys, 2 * XS[..., None])
    np.testing.assert_array_equal(data.inputs[1], np.c_[np.ones(5), US[1]])
    assert data.hold_inputs


def test_an_array_may_hold_several_inputs_or_one_for_each_run():
    file = npz(ts=TS, ys=XS[..., None], us=np.stack([US, -US], -1), mass=[3, 4])
    data = read_trajectories(file, inputs=["us", "mass"])
    assert data.input_names == ("us0", "us1", "mass")
    np.testing.assert_array_equal(data.inputs[1], np.c_[US[1], -US[1], np.full(5, 4)])


def test_no_column_is_an_input_unless_it_is_named():
    assert read_trajectories(FRAME).inputs is None


def test_time_is_an_input_only_if_it_is_named_as_both():
    with pytest.raises(ValueError, match="'t', which seems to be the time"):
        read_trajectories(FRAME.assign(step=range(10)), inputs="t")
    data = read_trajectories(FRAME, time="t", inputs="t")
    np.testing.assert_array_equal(data.inputs[0][:, 0], TS)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,x\n0,1\n1,2", {"inputs": "u"}, "inputs= names 'u', but the columns are"),
        ("t,x,u\n0,1,0\n1,2,\n2,1,0", {"inputs": "u"}, "'u' has no value at line 3"),
        ("t,x,u\n0,1,\n1,2,", {"inputs": "u"}, "'u' has no value at lines 2, 3"),
        ("t,x,u\n0,1,on\n1,2,off", {"inputs": "u"}, "line 2.*'on' is not a number"),
        ("t,x\n0,1\n1,2", {"inputs": "x", "states": "x"}, "'x' is named twice"),
        ("t,x\n0,1\n1,2", {"inputs": "x"}, "no column is left for the states"),
        ("t,x\n0,1\n1,2", {"hold_inputs": True}, "Name them with inputs="),
        (
            "t,variable,value,u\n0,x,1,0\n0,v,2,1\n1,x,3,0\n1,v,4,0",
            {"inputs": "u"},
            "one value at a time",
        ),
    ],
)
def test_a_missing_or_gapped_input_is_refused(text, options, message):
    with pytest.raises(ValueError, match=message):
        read_trajectories(io.StringIO(text), **options)


@pytest.mark.parametrize("hold", [False, True])
def test_the_command_reads_inputs(hold, tmp_path):
    FRAME.to_csv(path := tmp_path / "runs.csv", index=False)
    words = ["discover", *["--hold-inputs"] * hold, str(path), "--inputs", "force"]
    data = _files.read(_arguments.parse(words))
    assert (data.names, data.input_names, data.hold_inputs) == (
        ("x",),
        ("force",),
        hold,
    )
