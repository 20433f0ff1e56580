"""Labels decide which value is a subject's. The panel's order is c, a, b."""

import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_sdemem as sd
from pymc_sdemem.analysis.points import parameter_function
from pymc_sdemem.model.variable import likelihoods_of
from tests.walks import constant_draws, walk, walk_frame, walk_loglik, walk_panel

COORDS = {
    "mouse": list("abc"),
    "animal": list("bca"),
    "colony": list("dbeac"),
    "first": list("b"),
    "rest": list("ac"),
    "arm": ["low", "mid", "high"],
    "kind": ["u", "v"],
    "study": ["only"],
}
RATE = {"a": 0.5, "b": 2.0, "c": 1.0, "d": 7.0, "e": 9.0}
RIGHT = [1.0, 0.5, 2.0]


def along(dim, name="z"):
    return pm.Data(name, [RATE.get(label, 3.0) for label in COORDS[dim]], dims=dim)


def matrix(dims=("mouse", "kind")):
    values = xr.DataArray([[0.5, 0], [2.0, 0], [1.0, 0]], dims=("mouse", "kind"))
    return pm.Data("m", values.transpose(*dims).values, dims=dims)


def named(dim="mouse"):
    return pmd.Data("w", np.array([RATE[label] for label in COORDS[dim]]), dims=dim)


def params(model, point=None):
    """The first likelihood's rows: the rate, sigma and x0."""
    return parameter_function(model, likelihoods_of(model))(point or {})[0]


SERIES = pd.Series(RATE)[list("abc")]
ALIGNED = {
    "dims": lambda: along("mouse"),
    "arithmetic": lambda: pt.exp(pt.log(along("mouse")) + pm.Data("zero", 0.0)),
    "deterministic": lambda: pm.Deterministic("d", pt.constant(SERIES.values), dims="mouse"),
    "column": lambda: matrix()[:, 0],
    "row": lambda: matrix(("kind", "mouse"))[0],
    "product": lambda: (matrix() @ np.eye(2)).T[0],
    "dot": lambda: pm.math.dot(matrix(), np.ones(2)),
    "sum": lambda: matrix().sum(-1),
    "stack": lambda: pt.stack([np.zeros(3), along("mouse")])[1],
    "flattened": lambda: matrix()[:, :1].flatten(),
    "wider": lambda: along("colony"),
    "slice": lambda: along("colony")[1:],
    "mask": lambda: along("colony")[np.array([False, True, False, True, True])],
    "joined": lambda: pt.concatenate([along("first"), along("rest", "w")]),
    "index": lambda: along("mouse")[np.array([2, 0, 1])],
    "index of a column": lambda: matrix()[np.array([2, 0, 1]), 0],
    "reversal": lambda: pm.Data("z", RIGHT[::-1], dims="mouse")[::-1],
    "labelled index": lambda: pm.Data("z", [2.0, 1.0, 0.5], dims="arm")[
        pm.Data("i", [2, 0, 1], dims="mouse")
    ],
    "one for all": lambda: along("mouse") * pm.Data("one", [1.0], dims="study", shape=(1,)),
    "no coords": lambda: pm.Data("z", RIGHT, dims="unlabelled"),
    "array": lambda: np.array(RIGHT),
    "default index": lambda: pd.Series(RIGHT),
    "series": lambda: pd.Series(RATE),
    "series in an expression": lambda: pm.Data("one", 1.0) * SERIES,
    "frame in an expression": lambda: pm.math.dot(SERIES.to_frame(), pm.Data("one", [1.0])),
    "series as data": lambda: pm.Data("z", SERIES),
    "series as data with dims": lambda: pm.Data("z", SERIES, dims="mouse"),
    "frame as data": lambda: pm.Data("z", SERIES.to_frame())[:, 0],
    "default index as data": lambda: pm.Data("z", SERIES.reset_index(drop=True), dims="mouse"),
    "dict": lambda: RATE,
    "dict of variables": lambda: RATE | {"a": pm.Data("z", 0.5)},
    "data array": lambda: SERIES.rename_axis("mouse").to_xarray(),
    "pymc.dims": lambda: 1 * named(),
    "pymc.dims, sliced": lambda: named("colony").isel(colony=slice(1, None)),
    "pymc.dims, indexed": lambda: named().isel(mouse=np.array([2, 0, 1])),
    "pymc.dims, values": lambda: named().values + 0,
}


@pytest.mark.parametrize("kind", ALIGNED)
def test_each_subject_gets_its_own_value(kind):
    with pm.Model(coords=COORDS) as model:
        walk(ALIGNED[kind]())
    np.testing.assert_allclose(params(model)[0], RIGHT)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (lambda: 2 * along("arm"), "'arm'.*lacks subject 'c'"),
        (lambda: along("mouse") + along("arm", "w"), "combines.*'mouse'.*'arm'"),
        (lambda: along("mouse") + along("animal", "w"), "combines.*'mouse'.*'animal'"),
        (lambda: (along("mouse") + along("animal", "w"))[[2, 0, 1]], "'mouse'.*'animal'"),
        (lambda: along("animal") * SERIES, "'animal'.*pandas"),
        (lambda: pm.Data("z", SERIES, dims="animal"), "'animal'.*pandas"),
        (lambda: pm.Normal("r", SERIES, dims="animal"), "'animal'.*pandas"),
        (lambda: pm.Normal("r", along("mouse"), dims="animal"), "'animal'.*'mouse'"),
        (lambda: along("colony")[:3], "'colony'.*lacks subject 'c'"),
        (lambda: along("first"), "'first'.*lacks subject 'c'"),
        (lambda: pt.sort(along("mouse")), "'mouse' through Sort"),
        (lambda: pm.Data("z", np.ones(12), dims="obs"), "'obs'.*repeats"),
        (lambda: SERIES.set_axis(list("abd")), "no value for subject 'c'"),
        (lambda: pd.Series([1, 2, 3, 4], list("abca")), "several values for subject 'a'"),
        (lambda: SERIES.where(SERIES < 2), "missing value for subject 'b'"),
        (lambda: xr.DataArray(RIGHT, {"arm": COORDS["arm"]}), "runs along 'arm'"),
        (lambda: walk_frame()["t"], "several values for subject 'c'.*covariates"),
    ],
)
def test_what_cannot_be_matched_is_refused_by_name(rate, message):
    coords = COORDS | {"obs": range(12)}
    with pm.Model(coords=coords), pytest.raises(ValueError, match=rf"params\['rate'\].*{message}"):
        walk(rate())


@pytest.mark.parametrize("subjects", ["cab", [1, 2, 3], [2, 0, 1]])
@pytest.mark.parametrize(
    "column",
    [
        lambda frame: frame["w"],
        lambda frame: frame["w"] * frame["w"].rename("other") ** 0,
        lambda frame: frame["w"].where(frame["t"] == 1),
        lambda frame: frame.set_index("id")["w"],
        lambda frame: frame.set_index(["t", "id"])["w"],
        lambda frame: frame.groupby("id")["w"].first(),
        lambda frame: frame.drop_duplicates("id")["w"],
        lambda frame: pd.concat([frame, frame.assign(w=9.0)], ignore_index=True)["w"],
    ],
)
def test_a_column_of_the_frame_is_read_by_subject(subjects, column):
    frame = walk_frame(subjects, w=RIGHT)
    assert walk_panel(frame).roster.in_order(column(frame), "w") == RIGHT


def test_an_index_of_numbers_is_refused_where_it_has_two_meanings():
    roster = walk_panel(walk_frame([2, 0, 1])).roster
    assert roster.in_order(pd.Series({0: 0.5, 1: 2.0, 2: 1.0}), "w") == RIGHT
    assert roster.in_order(pd.Series([0.5, 2.0, 1.0]).rename_axis("id"), "w") == RIGHT
    with pytest.raises(ValueError, match="subjects or positions"):
        roster.in_order(pd.Series(RIGHT, name="of a table"), "w")
    single = walk_frame([2, 0, 1], w=RIGHT).query("t == 1").reset_index(drop=True)
    with pytest.raises(ValueError, match="subjects or rows of the frame"):
        walk_panel(single).roster.in_order(single["w"], "w")
    assert walk_panel(single.assign(id=[3, 1, 2])).roster.in_order(single["w"], "w") == RIGHT


def test_numbered_days_are_not_taken_for_numbered_subjects():
    panel = walk_panel(walk_frame([3, 1, 2]))
    with pm.Model(coords=panel.coords | {"day": range(7)}), pytest.raises(ValueError, match="day"):
        walk(pm.Normal("rate", dims="day"), panel)


def test_x0_sigma_and_t0_follow_labels_too():
    with pm.Model(coords=COORDS) as model:
        y = walk(
            0.0,
            sde=lambda: ([0, 0], [1, 1]),
            observe=lambda x, rate: pm.Normal.dist(x[0] + rate),
            sigma=None,
            x0=[along("mouse"), SERIES],
            t0=-SERIES.rename_axis("id").to_xarray(),
        )
    np.testing.assert_allclose(params(model)[1:], [RIGHT, RIGHT])
    records = y.owner.op.cohort.records
    np.testing.assert_allclose(-records.time[records.start[:-1]], RIGHT)
    with pm.Model(coords=COORDS) as model:
        walk(0.0, sigma=[along("animal")])
    np.testing.assert_allclose(params(model)[1], RIGHT)


def test_two_panels_in_different_orders_share_their_effects():
    first, second = walk_panel(), walk_panel(walk_frame().iloc[::-1])
    with pm.Model(coords=first.coords):
        rate = pm.Normal("rate", dims="subject")
        walk(rate, first), walk(rate, second, "again")
        loglik = sd.estimate_loglik({"rate": RIGHT})
    np.testing.assert_allclose(loglik[0], 2 * np.array(walk_loglik(RIGHT)))


def test_a_point_is_read_by_label():
    with pm.Model(coords=COORDS) as model:
        walk(pm.Normal("rate", dims="mouse") + pm.Normal("m", dims=("mouse", "kind"))[:, 0])
    table = pd.DataFrame({"v": 5.0, "u": SERIES[::-1]})
    turned = xr.DataArray(table.rename_axis(index="mouse", columns="kind")).T
    for rate, m in (SERIES[::-1], 0), (RATE, 0), (0, table), (0, turned):
        np.testing.assert_allclose(params(model, {"rate": rate, "m": m})[0], RIGHT)
    draws = constant_draws(2, rate=np.zeros(3)).assign(m=turned.sel(mouse=[*"abc"], kind=[*"uv"]))
    draws["m"] = draws["m"].broadcast_like(draws["draw"]).broadcast_like(draws["chain"])
    states = sd.predict(draws, model=model, progressbar=False, random_seed=1)["x"]
    assert states[0, :, 3::4].values == pytest.approx(3 * np.array([RIGHT] * 2), abs=2)
    with pm.Model() as model:
        walk(pm.Normal("rate", shape=3))
    with pytest.raises(ValueError, match=r"'rate' is given by subject.*no coords"):
        params(model, {"rate": SERIES})


def test_coords_that_change_afterwards_are_noticed():
    with pm.Model(coords=COORDS) as model:
        walk(pm.Normal("rate", along("colony"), dims="colony"))
        pm.set_data({"z": np.zeros(6)}, coords={"colony": list("dbeacf")})
        np.testing.assert_allclose(params(model, {"rate": RATE | {"f": 0}})[0], RIGHT)
        pm.set_data({"z": np.zeros(5)}, coords={"colony": list("abcde")})
    for use in sd.CWPM, pm.sample_prior_predictive, lambda model: model.logp():
        with pytest.raises(ValueError, match=r"labels have changed since 'y'.*'colony'"):
            use(model=model)
