"""The Python API gives right values for sound input, and a PerkError for any other."""

import pickle
from contextlib import suppress
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from perk_cli import PerkError, estimate, load_model, load_protocol, save_model, simulate, train
from tests.helpers import perk, read, save

T1 = np.linspace(600, 1500, 24).reshape(4, 6)
KAPPA = np.linspace(1.1, 0.9, 24).reshape(4, 6)
HIDDEN = np.arange(24).reshape(4, 6) % 5 == 1


def spgr(flip_deg):
    angle, e1 = np.radians(flip_deg) * KAPPA, np.exp(-15 / T1)
    return 1e5 * np.sin(angle) * (1 - e1) / (1 - e1 * np.cos(angle))


IMAGES = np.array([spgr(4), spgr(18)])
SOURCE = load_protocol("vfa.yaml").as_data() | {"scans": [{"sequence": "spgr", "flip_deg": [4, 18], "tr_ms": 15}]}
SOURCE["training"] = {"samples": 2000}


@pytest.fixture(scope="module")
def model():
    return train(load_protocol(SOURCE))


@pytest.fixture
def call(model):
    """Call a public function with sound arguments, but for the `changes`."""
    sound = {
        load_protocol: {"source": SOURCE},
        train: {"protocol": model.protocol},
        save_model: {"model": model, "path": "saved.h5", "overwrite": True},
        load_model: {"path": "saved.h5"},
        simulate: {"protocol": model.protocol, "tissue": {"M0": 1e5, "T1": T1, "kappa": KAPPA}},
        estimate: {"model": model, "images": IMAGES, "kappa": KAPPA},
    }
    return lambda function, **changes: function(**sound[function] | changes)


def test_a_closed_form_there_and_back(call):
    assert_allclose(call(simulate), IMAGES, rtol=1e-5)
    assert_allclose(call(estimate)["T1"], T1, rtol=1e-3)


def test_a_phase_graph_there_and_back(trained):
    """With pulses of 180°, a train is one exponential."""
    model, t2 = trained("cpmg"), np.array([40.0, 80, 80, 150])
    times = np.ravel([image.settings["te_ms"] for image in model.protocol.images])
    assert_allclose(simulate(model.protocol, {"T2": t2, "kappa": 1}), np.exp(-times[:, None] / t2), rtol=1e-4)
    assert_allclose(estimate(model, simulate(model.protocol, {"T2": t2, "kappa": 0.8}))["T2"], t2, rtol=5e-3)


FAULTS = [
    (load_protocol, {"source": None}, "source is None"),
    (load_protocol, {"source": "a\0b"}, "source .* character"),
    (load_protocol, {"source": "scans: " * 100}, "source"),
    (load_protocol, {"source": {"scans": 3}}, "source: scans"),
    (train, {"protocol": "vfa.yaml"}, "protocol is the text 'vfa.yaml'.* load_protocol"),
    (train, {"protocol": load_protocol("paper.yaml")}, "protocol: .* load_model"),
    (train, {"seed": 1.5}, "seed is 1.5"),
    (train, {"seed": 2**63}, "seed"),
    (train, {"threads": "2"}, "threads is the text"),
    (save_model, {"model": load_protocol(SOURCE)}, "model is a protocol"),
    (save_model, {"overwrite": "no"}, "overwrite .* True or False"),
    (save_model, {"path": "."}, "path: .* folder"),
    (load_model, {"path": 3}, "path is 3"),
    (load_model, {"path": "absent.h5"}, "path: absent.h5"),
    (simulate, {"tissue": [800]}, "tissue is of type list"),
    (simulate, {"tissue": {}}, "tissue lacks T1"),
    (simulate, {"tissue": {"T1": 800, "t1": 900}}, "tissue has T1 twice"),
    (simulate, {"tissue": {"T1": 800, "T3": 1}}, "tissue has T3"),
    (simulate, {"tissue": {1: 800}}, "a key of tissue"),
    (simulate, {"tissue": {"T1": T1 + 1j}}, r"tissue\['T1'\] is complex"),
    (simulate, {"tissue": {"T1": []}}, r"tissue\['T1'\] is empty"),
    (simulate, {"tissue": {"T1": np.nan}}, "tissue: T1 is NaN"),
    (simulate, {"tissue": {"T1": T1, "M0": [1, 2]}}, "tissue has the shapes"),
    (simulate, {"sigma": np.nan}, "sigma is nan"),
    (simulate, {"sigma": -1}, "sigma is -1"),
    (simulate, {"seed": -1}, "seed is -1"),
    (estimate, {"model": "m.h5"}, "model is the text .* load_model"),
    (estimate, {"images": dict(enumerate(IMAGES))}, "images is of type dict"),
    (estimate, {"images": (each for each in IMAGES)}, "images is of type generator"),
    (estimate, {"images": ["a.nii", "b.nii"]}, r"images\[0\] is the text .* Read a file"),
    (estimate, {"images": [[1, [2, 3]], [1, 2]]}, r"images\[0\] makes no array"),
    (estimate, {"images": IMAGES.astype(object)}, r"images\[0\] is an array of object"),
    (estimate, {"images": [IMAGES[0], IMAGES[1].T]}, r"images\[1\] has shape \(6, 4\)"),
    (estimate, {"kappa": None}, "kappa is missing"),
    (estimate, {"kappa": "b1.nii.gz"}, "kappa is the text 'b1.nii.gz'"),
    (estimate, {"kappa": KAPPA + 0j}, "kappa is complex"),
    (estimate, {"kappa": np.ma.masked}, "kappa is .* finite"),
    (estimate, {"kappa": 900 * KAPPA}, "kappa: .* Scale the map to a ratio.$"),
    (estimate, {"known": {"Kappa": 1}}, "kappa is given twice"),
    (estimate, {"known": {"kapa": 1}}, "known has kapa.* 'kappa'"),
    (estimate, {"mask": "auto"}, "mask is the text"),
    (estimate, {"sigma": 0}, "sigma is 0"),
    (estimate, {"sigma": np.ones(3)}, "sigma has shape"),
    (estimate, {"sigma": -KAPPA}, "sigma: σ is zero or missing"),
    (estimate, {"uncertainty": True}, "Pass it as sigma"),
    (estimate, {"rician": "no"}, "rician is the text"),
    (estimate, {"coils": np.nan}, "coils is nan"),
    (estimate, {"threads": 0}, "threads is 0"),
]


@pytest.mark.parametrize(("function", "changes", "says"), FAULTS, ids=[fault[2] for fault in FAULTS])
def test_a_fault_is_named(call, function, changes, says):
    with pytest.raises(PerkError, match=says):
        call(function, **changes)


def test_a_model_file_is_replaced_only_when_asked(call):
    call(save_model)
    with pytest.raises(PerkError, match="add overwrite=True"):
        call(save_model, overwrite=False)
    assert_array_equal(call(estimate, model=call(load_model))["T1"], call(estimate)["T1"])


ODD = [None, True, -1, 0, 2, 2.5, 1e-300, 1e300, 10**400, np.nan, np.inf, 1j, "", "x", "\ud800", b"x", Path("x")]
ODD += [[], {}, {1}, {1: 2}, [None], [[1], [1, 2]], range(2), iter([1]), object(), dict, Fraction(1, 2), np.ma.masked]
ODD += [np.array(2), np.array("x"), np.datetime64(1, "s"), np.timedelta64(1, "s"), np.zeros((2, 0)), np.zeros(2, "f,f")]
ODD += [np.ma.zeros((4, 6), "f,f"), np.ma.masked_all((4, 6)), np.ma.masked_all((4, 6), object), np.full((4, 6), 1e300)]
ODD += [np.ones((4, 6), kind) for kind in ("?", "u1", "f2", ">f4", "g", "c8", "O", "U1")]
ARGUMENTS = {
    load_protocol: "source",
    train: "protocol seed threads",
    save_model: "model path overwrite",
    load_model: "path",
    simulate: "protocol tissue sigma seed",
    estimate: "model images kappa known mask sigma uncertainty rician coils threads",
}


@pytest.mark.parametrize(("function", "name"), [(f, name) for f, names in ARGUMENTS.items() for name in names.split()])
def test_nothing_but_perk_error_is_raised(call, function, name):
    inside = {"images": lambda odd: [odd, odd], "tissue": lambda odd: {"T1": odd}, "known": lambda odd: {"T1": odd}}
    for value in [*ODD, *map(inside.get(name, lambda odd: [odd]), ODD)]:
        with suppress(PerkError):
            call(function, **{name: value})


def places(data):
    """Each container in nested `data`, with each of its keys."""
    for key in data if isinstance(data, dict) else range(len(data)):
        yield data, key
        if isinstance(data[key], dict | list):
            yield from places(data[key])


@pytest.mark.filterwarnings("ignore:.*converting a masked element")
@settings(max_examples=200)
@given(st.sampled_from(["vfa", "cpmg", "design", "myelin_dess"]), st.integers(0, 999), st.integers(0, len(ODD) - 1))
def test_nor_by_anything_within_a_protocols_dictionary(name, place, odd):
    data = load_protocol(f"{name}.yaml").as_data()
    found = list(places(data))
    container, key = found[place % len(found)]
    container[key] = ODD[odd]
    with suppress(PerkError):
        load_protocol(data)


@pytest.mark.parametrize(
    "changes",
    [
        {"images": IMAGES.tolist(), "kappa": KAPPA.tolist()},
        {"images": tuple(np.asfortranarray(image) for image in IMAGES)},
        {"images": IMAGES * 1j, "mask": np.ones((4, 6))},
        {"kappa": None, "known": {"KAPPA": 100 * KAPPA}},
        {"threads": np.int64(1), "sigma": np.array(0.5), "uncertainty": 1, "rician": np.False_},
        {"threads": 2.0, "sigma": np.float32(0.5), "coils": 1, "known": {}},
    ],
)
def test_other_spellings_of_sound_input(call, changes):
    assert_allclose(call(estimate, **changes)["T1"], T1, rtol=1e-3)


def test_other_spellings_of_sound_tissue_and_noise(call):
    tissue = {"m0": Fraction(10**5), "t1": T1.astype(object), "kappa": KAPPA.tolist()}
    assert_allclose(call(simulate, tissue=tissue, sigma=None, seed=np.uint8(3)), IMAGES, rtol=1e-5)
    noisy = call(simulate, sigma=np.reshape([0, 5], (2, 1, 1)))
    assert_array_equal(noisy, [call(simulate)[0], call(simulate, sigma=5)[1]])


def test_a_missing_map_is_both_errors(call):
    maps = call(estimate)
    for key in ("T1_sd", 0, ["T1"]):
        with pytest.raises(KeyError, match="Use one of: M0, T1") as caught:
            maps[key]
        assert isinstance(caught.value, PerkError)
        assert pickle.loads(pickle.dumps(caught.value)).args[0] == key


def hide(values):
    return np.ma.masked_array(values, np.broadcast_to(HIDDEN, values.shape))


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"images": hide(IMAGES)}, 2),
        ({"images": [IMAGES[0], hide(IMAGES[1])]}, 2),
        ({"images": [list(hide(image)) for image in IMAGES]}, 2),
        ({"images": [hide(np.asfortranarray(image.round(), "i2")) for image in IMAGES]}, 2),
        ({"kappa": hide(KAPPA)}, 3),
        ({"kappa": None, "known": {"kappa": hide(KAPPA)}}, 3),
        ({"mask": hide(np.ones((4, 6), bool))}, 1),
    ],
)
def test_what_a_masked_array_hides_is_not_fitted(call, changes, status):
    maps = call(estimate, **changes)
    assert_array_equal(maps.status, status * HIDDEN)
    assert_allclose(maps["T1"], T1 * ~HIDDEN, rtol=2e-3)


def test_masked_tissue_is_background(call):
    tissue = {"M0": 1e5, "T1": hide(np.where(HIDDEN, -1, T1)), "kappa": KAPPA}
    assert_allclose(call(simulate, tissue=tissue), IMAGES * ~HIDDEN, rtol=1e-5)


def test_a_map_of_sigma_scales_each_voxels_deviation(call):
    sigma = np.linspace(1, 3, 24).reshape(4, 6)
    unit = call(estimate, sigma=1, uncertainty=True)["T1_sd"]
    maps = call(estimate, sigma=hide(sigma), uncertainty=True)
    assert maps.sigma == pytest.approx(np.median(sigma[~HIDDEN]))
    assert_allclose(maps["T1_sd"], unit * np.where(HIDDEN, maps.sigma, sigma), rtol=1e-3)


def test_a_map_of_sigma_gives_the_commands_deviations(scan):
    sigma = np.linspace(3e-4, 6e-4, scan.inside.size, dtype="f4").reshape(scan.inside.shape)
    save("sigma.nii.gz", sigma)
    perk(scan.command(), "--sigma sigma.nii.gz --uncertainty")
    images = np.moveaxis(scan.stack, 3, 0)
    maps = estimate(load_model("m.h5"), images, kappa=read("b1.nii.gz"), sigma=sigma, uncertainty=True)
    assert_allclose(maps["T2_sd"][scan.inside], read("perk_maps/T2_sd.nii.gz")[scan.inside], rtol=1e-3)


def test_numbers_may_come_as_text(trained):
    model = trained("vfa")
    images = simulate(model.protocol, {"T1": ["800", "1200"], "kappa": "0.9"})
    assert estimate(model, images, kappa="0.9")["T1"] == pytest.approx([800, 1200], rel=1e-3)
