"""`save` and `load`."""

import datetime as dt
import decimal
import enum
import json
import pickle
from unittest import mock

import dateutil.tz
import numpy as np
import pandas as pd
import polars as pl
import pytest
import safetensors.torch
import sklearn
import torch
from sklearn.exceptions import NotFittedError

import hdtorch as hd
from hdtorch.auto.tuning import likelihood
from hdtorch.sklearn import HDClassifier, HDDensity, HDRegressor, load
from hdtorch.sklearn.archive import file, names, tree

ROWS = 60
DAYS = pd.date_range("2021-03-01", periods=ROWS, freq="37h")
TEXTS = [f"{a} {b} number {i}" for i, (a, b) in enumerate(zip("xyz" * 20, ["up", "down"] * 30))]


@pytest.fixture(autouse=True)
def hasty(monkeypatch):
    monkeypatch.setattr(likelihood, "_STEPS", 6)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.safetensors"


def frame():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "number": np.where(rng.random(ROWS) < 0.1, np.nan, rng.lognormal(size=ROWS)),
            ("two", 2): pd.array(rng.integers(9, size=ROWS), dtype="Int16"),
            3: [f"€ {i},50" for i in range(ROWS)],
            "colour": pd.Categorical(rng.choice(["red", "green", None], ROWS), ordered=True),
            "bin": pd.cut(rng.random(ROWS), 3),
            "word": pd.array(rng.choice(["a", "b"], ROWS), dtype="string"),
            "zoned": DAYS.tz_localize("UTC").tz_convert("Europe/Paris"),
            "spelled": DAYS.strftime("%d/%m/%Y"),
            "month": DAYS.to_period("M"),
            "wait": DAYS - DAYS[0],
            "void": None,
            "text": TEXTS,
        }
    )


def again(model, path):
    model.save(path)
    return load(path)


def test_a_regressor_answers_the_same_with_no_pickle(path, monkeypatch):
    x = frame()
    y = np.stack([np.exp(np.arange(ROWS) / 15), np.arange(ROWS) % 7], 1)
    model = HDRegressor(256, np.random.RandomState(0)).fit(x, y)
    with monkeypatch.context() as patch:
        for name in ("load", "loads", "dump", "dumps", "Pickler", "Unpickler"):
            patch.setattr(pickle, name, None)
        loaded = again(model, path)
    for method in (lambda m: m.predict(x, return_std=True), lambda m: m.predict_interval(x, 0.8)):
        np.testing.assert_array_equal(method(loaded), method(model))
    assert loaded.columns_ == model.columns_ and loaded.dim == 256
    assert torch.equal(*(torch.jit.script(m.module_)(m.to_tensor(x)) for m in (model, loaded)))
    np.testing.assert_array_equal(loaded.fit(x, y).predict(x), model.fit(x, y).predict(x))


def test_dates_as_targets_keep_their_zone(path):
    x, y = np.arange(ROWS)[:, None], frame().zoned
    model = HDRegressor(256, 0).fit(x, y)
    pd.testing.assert_index_equal(again(model, str(path)).predict(x), model.predict(x))


@pytest.mark.parametrize("x", [frame(), TEXTS, pl.DataFrame({"a": range(ROWS)})], ids=type)
@pytest.mark.parametrize("labels", [["a", "bb", "ç"], [True, False], np.int8([3, 1])], ids=str)
def test_a_classifier_and_its_1_bit_copy(path, x, labels):
    model = HDClassifier(256, 0).fit(x, pd.Series(np.resize(labels, ROWS)))
    for one in model, model.binarize():
        loaded = again(one, path)
        np.testing.assert_array_equal(loaded.predict_proba(x), one.predict_proba(x))
        np.testing.assert_array_equal(loaded.predict(x), one.predict(x), strict=True)


def test_a_density_scores_and_samples_the_same(path):
    for columns in (["number", "colour", "zoned"], [("two", 2), "bin", "month", "word", "wait"]):
        x = frame()[columns]
        model = HDDensity({"number": (0, None)} if "number" in x else None, 2048, 0).fit(x)
        loaded = again(model, path)
        np.testing.assert_array_equal(loaded.score_samples(x), model.score_samples(x))
        pd.testing.assert_frame_equal(*(m.sample(9, 0, as_frame=True) for m in (loaded, model)))


@pytest.mark.parametrize(
    "value",
    [
        *(float("inf"), 2**80, "\ud800", b"\x00", 1j, decimal.Decimal("1.10"), range(2, 9, 3)),
        *({1: {2}}, frozenset("a"), slice(3), np.float32(0.1), np.str_("a"), np.dtype("m8[ms]")),
        *(dt.datetime(2020, 1, 2, 3, tzinfo=dt.timezone(dt.timedelta(hours=2))), dt.time(1)),
        *(pd.Timestamp("2020-10-25 01:30", tz="UTC").tz_convert("Europe/Paris"), pd.Timedelta(3)),
        *(pd.Period("2020Q2"), pd.Interval(1, 2), pd.NA, pd.NaT, pd.Float32Dtype()),
    ],
    ids=ascii,
)
def test_values_come_back_as_they_were(value):
    tensors = {}
    found = tree.rebuild(json.loads(json.dumps(tree.flatten(value, tensors, ""))), tensors)
    assert type(found) is type(value) and repr(found) == repr(value)


def test_another_librarys_time_zone_keeps_its_rules():
    zone = tree.rebuild(tree.flatten(dateutil.tz.gettz("Europe/Paris"), {}, ""), {})
    assert [zone.utcoffset(dt.datetime(2020, month, 1)).seconds for month in (1, 7)] == [3600, 7200]


def test_what_cannot_be_saved_leaves_the_file_alone(path):
    path.write_text("before")
    with pytest.raises(NotFittedError):
        HDRegressor().save(path)
    x = pd.DataFrame({enum.Enum("Label", "A").A: np.arange(9.0)})
    with pytest.raises(TypeError, match="a Label cannot be saved"):
        HDRegressor(64).fit(x, np.arange(9)).save(path)
    model = HDRegressor(64).fit(x.to_numpy(), np.arange(9))
    model.module_.register_forward_hook(print)
    with pytest.raises(TypeError, match="hooks"):
        model.save(path)
    assert path.read_text() == "before"


def test_a_bad_file_is_refused(path, monkeypatch):
    model = HDRegressor(64).fit(np.arange(9)[:, None], np.arange(9))
    model.save(path)
    whole = path.read_bytes()
    for content, message in (
        (whole[:-9], "cut short"),
        (whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:], "checksum"),
        (pickle.dumps(model), "no safetensors file"),
        (safetensors.torch.save({"a": torch.ones(1)}), "not written by"),
        (whole.replace(b'"hdtorch":"2"', b'"hdtorch":"9"'), "newer format 9"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            load(path)
    with pytest.raises(FileNotFoundError):
        load(path.with_name("absent"))


@pytest.mark.parametrize(
    "name",
    [
        ["Path"],
        ["pathlib", "Path"],
        ["hdtorch.archive.file", "Path"],
        ["hdtorch.sklearn.archive.file", "write"],
        ["regression.ridge", "RidgeRegressor"],
    ],
)
def test_a_file_can_name_only_the_packages_classes(path, monkeypatch, name):
    monkeypatch.setattr(file, "flatten", lambda *args: ["object", *name, ["names", {}]])
    file.write(None, path)
    with pytest.raises(ValueError, match="no class of hdtorch"):
        load(path)


def test_files_name_classes_by_names_that_outlast_a_move(path):
    for name in names.PATHS:
        assert names.name_of(names.class_of(name)) == name
    modules = (
        c for c in vars(hd).values() if isinstance(c, type) and issubclass(c, torch.nn.Module)
    )
    assert [c for c in modules if not names.name_of(c)] == [hd.Encoder]
    model = HDRegressor(64).fit(x := np.arange(9.0)[:, None], x[:, 0])
    model.save(path)
    assert b"hdtorch." not in path.read_bytes()
    assert (load(path).predict(x) == model.predict(x)).all()


@pytest.fixture
def small():
    return HDRegressor(64, 0).fit(np.arange(9)[:, None], range(9))


@pytest.mark.parametrize("error", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_save_that_fails_leaves_the_folder_as_it_was(small, path, monkeypatch, error):
    path.write_text("older")
    monkeypatch.setattr(file.os, "fsync", mock.Mock(side_effect=error))
    with pytest.raises(type(error), match=path.name if isinstance(error, OSError) else None):
        small.save(path)
    assert path.read_text() == "older" and list(path.parent.iterdir()) == [path]


def test_saving_keeps_links_and_permissions_and_spares_a_reader(small, path):
    path.write_text("older")
    path.chmod(0o600)
    (link := path.with_name("latest")).symlink_to(path)
    with path.open() as reader:
        small.save(link)
        assert reader.read() == "older"
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600 and load(path).dim == 64
    for unreadable in path.parent, path.with_name("absent"):
        with pytest.raises(OSError, match=unreadable.name):
            load(unreadable)


def test_metadata_requests_are_kept(small, path):
    with sklearn.config_context(enable_metadata_routing=True):
        small.set_fit_request(groups="site", sample_weight=False).set_score_request(
            sample_weight=True
        )
    assert str(again(small, path).get_metadata_routing()) == str(small.get_metadata_routing())
