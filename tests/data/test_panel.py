import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from pymc_sdemem.data import Panel

NAN = np.nan


def study(**columns):
    base = {"mouse": list("babbc"), "day": [4, 2, 1, 4, 0], "size": [1.0, 2.0, NAN, 4.0, 5.0]}
    return pd.DataFrame(base | columns, index=[10, 20, 30, 40, 50])


def panel_of(frame, **options):
    return Panel(frame, **{"subject": "mouse", "time": "day", "observed": "size"} | options)


def test_rows_are_sorted_stably_within_subjects_in_order_of_appearance():
    panel = panel_of(study())
    assert panel.subjects.tolist() == ["b", "a", "c"]
    assert_array_equal(panel.records.start, [0, 3, 4, 5])
    assert_array_equal(panel.records.row, [2, 0, 3, 1, 4])
    assert_array_equal(panel.records.time, [1, 4, 4, 2, 0])
    assert_array_equal(panel.records.observed[:, 0], [NAN, 1, 4, 2, 5])
    assert_array_equal(panel.records.obs[:, 0], [-1, 0, 2, 1, 3])
    assert panel.records.bolus.shape == panel.records.infusion.shape == (5, 0)


def test_observations_join_back_to_the_frame():
    panel = panel_of(study())
    assert panel.coords["obs"].tolist() == [10, 20, 40, 50]
    assert panel.observations.to_dict("list") == {
        "row": [10, 20, 40, 50],
        "subject": list("babc"),
        "time": [4, 2, 4, 0],
        "channel": ["size"] * 4,
        "value": [1, 2, 4, 5],
    }


def test_channels_go_missing_separately():
    panel = panel_of(study(mass=[NAN, 7, 8, NAN, NAN]), observed=["size", "mass"])
    assert panel.channels == ("size", "mass")
    assert panel.coords["obs"].tolist() == list(range(6))
    assert panel.observations["value"].tolist() == [1, 2, 7, 8, 4, 5]
    assert panel.observations["row"].tolist() == [10, 20, 20, 30, 40, 50]


@pytest.mark.parametrize(
    "index", [pd.Index([0, 0, 1, 1, 2]), pd.MultiIndex.from_arrays([list("xxyyz"), range(5)])]
)
def test_obs_counts_when_the_index_cannot_label_it(index):
    panel = panel_of(study().set_axis(index))
    assert panel.coords["obs"].tolist() == [0, 1, 2, 3]
    assert panel.observations["row"].tolist() == index[[0, 1, 3, 4]].tolist()


@pytest.mark.parametrize(
    "labels",
    [
        ["007", "7", "é"],
        [3, 1, 2],
        [1.5, 1.0, 2.0],
        [1, "1", "a"],
        [("a", 1), ("a", 2), ("b", 1)],
        pd.Categorical(["z", "y", "x"], categories=list("wxyz")),
        pd.array([3, 1, 2], dtype="Int64"),
        pd.date_range("2024-01-01", periods=3),
        pd.date_range("2024-01-01", periods=3, tz="UTC"),
        [datetime.date(2024, 1, day) for day in (3, 2, 1)],
    ],
)
def test_any_labels_are_kept_and_their_coords_survive_netcdf(labels, tmp_path):
    frame = pd.DataFrame({"mouse": labels, "day": 0, "size": 1.0})
    panel = panel_of(frame.set_axis(pd.Index(frame["mouse"], name=None)))
    assert panel.subjects.tolist() == list(labels)
    coords = {name: list(values) for name, values in panel.coords.items()}
    xr.Dataset(coords=coords).to_netcdf(tmp_path / "coords.nc", engine="h5netcdf")
    loaded = xr.load_dataset(tmp_path / "coords.nc", engine="h5netcdf")
    for name, values in coords.items():
        assert len(set(values)) == 3
        assert loaded.indexes[name].tolist() == values


@pytest.mark.parametrize(("observed", "channels"), [(None, 0), ("size", 1)])
def test_a_design_has_no_observations(observed, channels):
    panel = panel_of(study(size=NAN), observed=observed)
    assert panel.records.observed.shape == panel.records.obs.shape == (5, channels)
    assert len(panel.coords["obs"]) == len(panel.observations) == 0


def test_covariates_hold_forward_and_the_first_also_backward():
    frame = study(weight=[20, 30, NAN, NAN, 40], male=[True, False, True, True, False])
    records = panel_of(frame, covariates=["weight", "male"]).records
    assert_array_equal(records.covariates.T, [[20, 20, 20, 30, 40], [1, 1, 1, 0, 0]])


def test_censoring_applies_to_the_channels_that_have_values():
    frame = study(mass=[NAN, 7, 8, NAN, NAN], flag=[1, -1, 0, NAN, 0])
    shared = panel_of(frame, observed=["size", "mass"], censored="flag").records
    assert_array_equal(shared.censored.T, [[0, 1, 0, -1, 0], [0, 0, 0, -1, 0]])
    single = panel_of(frame, observed=["size", "mass"], censored=["flag", None]).records
    assert_array_equal(single.censored.T, [[0, 1, 0, -1, 0], [0, 0, 0, 0, 0]])


def test_the_frame_is_neither_changed_nor_shared():
    frame = study()
    panel = panel_of(frame)
    pd.testing.assert_frame_equal(frame, study())
    before = pickle.dumps(panel)
    frame.iloc[0] = ["z", 9, 9.0]
    copy = pickle.loads(before)
    pd.testing.assert_frame_equal(panel.observations, copy.observations)
    assert_array_equal(panel.records.observed, copy.records.observed)
    assert repr(panel) == repr(copy)
    assert repr(panel).startswith("Panel of 3 subjects and 4 observations")


DATES = pd.Timestamp("2024-03-01") + pd.to_timedelta([4, 2, 1, 4, 0], unit="D")


@pytest.mark.parametrize(
    "times",
    [DATES, DATES.date, DATES.tz_localize("Asia/Tokyo"), DATES.astype(str), DATES - DATES[-1]],
)
def test_dates_and_durations_count_in_the_unit(times):
    panel = panel_of(study(day=times), time_unit="hours")
    assert_array_equal(panel.records.time, [24, 96, 96, 48, 0])
    assert_array_equal(panel.to_time(times), [96, 48, 24, 96, 0])
    assert panel.to_time(times[1]) == 48
    assert panel.to_time(pd.Timedelta(minutes=30)) == 0.5
    assert_array_equal(panel.to_time([[1, 2]]), [[1.0, 2.0]])


@pytest.mark.parametrize(
    ("value", "message"),
    [(DATES[0], "not dates"), (pd.Timedelta(days=1), "time_unit"), ([1, NAN], "nan"), ("x", "'x'")],
)
def test_to_time_refuses_what_it_cannot_place(value, message):
    with pytest.raises(ValueError, match=message):
        panel_of(study()).to_time(value)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"observed": "Sise"}, "no column 'Sise'.*Did you mean 'size'"),
        ({}, {"observed": ["size", "size"]}, "twice"),
        ({}, {"observed": "day"}, "both time= and observed="),
        ({"size": [1, "BLQ", 3, 4, 5]}, {}, r"'size' has 'BLQ' in row 20 \(subject 'a'\)"),
        ({"size": ["1,5", "BLQ", 3, 4, 5]}, {}, "'BLQ'"),
        ({"size": [1, 2, np.inf, 4, 5]}, {}, "inf in row 30.*finite"),
        ({"size": [1j] * 5}, {}, "must hold numbers"),
        ({"day": [1, 2, 3, NAN, 5]}, {}, "'day' has no value in row 40"),
        ({"day": DATES}, {}, "'day'.*time_unit"),
        ({"day": DATES}, {"time_unit": "months"}, "not 'months'"),
        ({"day": ["2024-01-01"] * 4 + ["2024-02-30"]}, {"time_unit": "d"}, "02-30' in row 50"),
        ({"day": ["01/02/2024"] * 5}, {"time_unit": "d"}, "pd.to_datetime"),
        ({"mouse": ["a", None, "b", "b", "b"]}, {}, "row 20. Every row needs a subject"),
        ({"mouse": ["a", " ", "b", "b", "b"]}, {}, "row 20. Every row needs a subject"),
        ({"w": [1, NAN, 1, 1, 1]}, {"covariates": "w"}, "subject 'a'.*at least one value"),
        ({"w": list("MFMMF")}, {"covariates": "w"}, "'M'.*Code categories"),
        ({"c": [0, 2, 0, 0, 0]}, {"censored": "c"}, "has 2 in row 20"),
        ({"c": [0, 0, 1, 0, 0]}, {"censored": "c"}, "row 30.*Give the limit"),
        ({"c": 0}, {"censored": ["c", "c"]}, "1 observed column"),
        ({"d": -1}, {"dose": "d"}, "dose cannot be negative"),
        ({"r": 1}, {"rate": "r"}, "need dose="),
        ({"d": 1, "r": -1}, {"dose": "d", "rate": "r"}, "rate cannot be negative"),
        ({"d": 0, "r": 1}, {"dose": "d", "rate": "r"}, "has no dose"),
        ({"d": 1, "r": 1e300}, {"dose": "d", "rate": "r"}, "takes no time"),
        ({"d": 1e300, "r": 1e-300}, {"dose": "d", "rate": "r"}, "never ends"),
        *[
            ({"d": 1, "c": number}, {"dose": "d", "compartment": "c"}, "whole number from 1")
            for number in (0, 1.5, 1e9)
        ],
    ],
)
def test_bad_input_is_named(columns, options, message):
    with pytest.raises(ValueError, match=message):
        panel_of(study(**columns), **options)


def test_unusable_frames_are_named():
    with pytest.raises(TypeError, match="read_table"):
        panel_of("study.csv")
    with pytest.raises(TypeError, match="by name"):
        panel_of(study(), observed=study()["size"])
    with pytest.raises(ValueError, match="no rows"):
        panel_of(study().iloc[:0])
    with pytest.raises(ValueError, match="reset_index"):
        panel_of(study().set_index("mouse"))
    with pytest.raises(ValueError, match="2 columns are called 'size'"):
        panel_of(study()[["mouse", "day", "size", "size"]])
