"""`profiles_from_shapes`, against the same profiles written out for each element."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

import pp_linopf as lo
from benchmarks import cases
from tests.combinations.nets import ring
from tests.combinations.test_table import RECIPES

SHAPES = pd.DataFrame(
    {"home": [0.4, 1.0, 0.7, 0.5], "shop_pload": [0.2, 0.9, 1.2, 0.3], "shop_qload": 0.5, "sun": [0.0, 0.5, 1.0, 0.2]}
).assign(sun_pload=9.0)  # Only a load of that name would take it.

pytestmark = pytest.mark.filterwarnings("ignore:.*at (its|their) set points? although controllable")


def named_ring(sun_mw=2.0):
    net = ring()
    net.load["profile"] = ["home", "shop", None, "home", "", "shop"]
    net.sgen[["profile", "p_mw"]] = "sun", sun_mw
    return net


def by_hand(net):
    def loads(column, shop):
        shapes = {0: "home", 1: shop, 3: "home", 5: shop}
        return pd.DataFrame({load: SHAPES[shape] * net.load[column][load] for load, shape in shapes.items()})

    return {
        ("load", "p_mw"): loads("p_mw", "shop_pload"),
        ("load", "q_mvar"): loads("q_mvar", "shop_qload"),
        ("sgen", "p_mw"): pd.DataFrame({0: SHAPES.sun * net.sgen.p_mw[0]}),
    }


def test_a_shape_multiplies_the_table_s_power():
    profiles, expected = lo.profiles_from_shapes(net := named_ring(), SHAPES), by_hand(net)
    assert set(profiles) == set(expected)
    for key, frame in expected.items():
        pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(profiles[key])).to_frame(), frame)


@pytest.mark.quick_every(5)
@pytest.mark.parametrize("study", RECIPES)
def test_every_study_takes_them(study):
    recipe = RECIPES[study]
    net = named_ring(min(recipe.most_sun, 6.0))
    own, expected = (
        np.asarray(recipe.figures(recipe.run(copy.deepcopy(net), profiles, step_h=1.0)))
        for profiles in (lo.profiles_from_shapes(net, SHAPES), by_hand(net))
    )
    assert expected.any() and own == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "choose",
    [
        lambda own: own.iloc[1:3],
        lambda own: own.loc[[3, 0]],
        lambda own: own.loc[1:, [5, 0]],
        lambda own: own[[1, 3]],
        lambda own: np.float64(1.5) * own / 2,
        lambda own: own.set_axis(pd.date_range("2026-01-01", periods=4, freq="12h")).loc["2026-01-02"],
    ],
)
def test_steps_and_elements_are_chosen_as_in_a_dataframe(choose):
    own, frame = lo.profiles_from_shapes(net := named_ring(), SHAPES)["load", "p_mw"], by_hand(net)["load", "p_mw"]
    pd.testing.assert_frame_equal(choose(own).to_frame(), choose(frame), check_freq=False)
    assert own.loc[2, 5] == frame.loc[2, 5] and own[3].equals(frame[3]) and own.sum().equals(frame.sum())


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        (SHAPES.drop(columns="home"), "load 0, 3: the shape 'home' is missing"),
        (SHAPES.assign(sun=[0.0, np.nan, 1.0, 0.0]), "sgen 0: the shape 'sun' is NaN .* step 1"),
        (SHAPES.assign(sun="bright"), "sgen 0: the shape 'sun'"),
        ({"a": SHAPES, "b": 2 * SHAPES}, "given twice"),
        ({"a": SHAPES, "b": SHAPES.iloc[:2]}, "the same steps"),
        ([0.5, 1.0], "must be a DataFrame"),
        (None, "shapes are required"),
    ],
)
def test_bad_shapes_are_named(shapes, message):
    with pytest.raises(lo.InvalidInput, match=message):
        lo.profiles_from_shapes(named_ring(), shapes)


def test_a_net_that_names_no_shape_is_refused():
    with pytest.raises(lo.InvalidInput, match="no element names a shape"):
        lo.profiles_from_shapes(ring(), SHAPES)


@pytest.mark.slow
@pytest.mark.parametrize("code", ["1-MV-rural--2-sw", "1-LV-urban6--2-sw", "1-HV-mixed--2-sw"])
def test_simbench_s_own_absolute_values(code):
    import simbench

    net = cases.get(code)
    profiles = lo.profiles_from_shapes(net)
    for key, frame in simbench.get_absolute_values(net, profiles_instead_of_study_cases=True).items():
        if not frame.empty:
            np.testing.assert_allclose(profiles[key].to_frame()[frame.columns], frame, rtol=1e-12, err_msg=str(key))


def test_q_follows_shapes_without_expanding_them():
    net = named_ring()
    profiles = lo.profiles_from_shapes(net, SHAPES)
    given = {("load", "p_mw"): profiles["load", "p_mw"], ("load", "q_mvar"): profiles["load", "q_mvar"][[1]]}
    expected = lo.keep_cos_phi(net, {key: own.to_frame() for key, own in given.items()})["load", "q_mvar"]
    pd.testing.assert_frame_equal(lo.keep_cos_phi(net, given)["load", "q_mvar"].to_frame(), expected)
    assert expected[5].tolist() == pytest.approx(0.1 * SHAPES.shop_pload) and (expected[1] == 0.05).all()


def test_shapes_that_are_lost_or_have_no_effect_get_a_warning():
    net = named_ring()
    one_meter = {("load", "p_mw"): pd.DataFrame({0: [0.1, 0.2, 0.3, 0.2]})}
    with pytest.warns(lo.LinopfWarning, match="load 1, 3, 5: q_mvar follows a shape, but p_mw has no profile"):
        lo.run_pf_series(net, lo.profiles_from_shapes(net, SHAPES) | one_meter, 1.0)
    with pytest.warns(lo.LinopfWarning, match="sgen 0: p_mw is 0 in the table"):
        lo.profiles_from_shapes(named_ring(0.0), SHAPES)


def test_shapes_may_be_numbered():
    net = ring()
    net.load["profile"] = [1, 2, None, 1, 1, 1]
    profile = lo.profiles_from_shapes(net, pd.DataFrame({"1": [1.0], 2: [0.5]}))["load", "p_mw"]
    assert profile.loc[0].tolist() == [0.5, 0.2, 0.3, 0.5, 0.2]
