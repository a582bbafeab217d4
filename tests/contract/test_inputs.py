"""What inputs get: one contract over every encoder, layer and model. See docs/inputs.md."""

import copy
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import safetensors.torch
import torch
from torch.testing import assert_close

import hdtorch as hd
from tests.checks import VARIED, over, same
from tests.zoo import ADDITIVE, ALL, DIM, ENCODERS, LAYERS, MODELS, PACKED, ROWS, interval


def forms(x):
    frozen = x.numpy().copy()
    frozen.flags.writeable = False
    yield from (
        x.to(d) for d in (torch.float64, torch.float16, torch.bfloat16, torch.int64, torch.uint8)
    )
    yield from (x.tolist(), frozen, x.numpy().astype(">f8"), x.numpy().astype(np.uint16))
    yield from (torch.stack([x, x], -1)[..., 0], x.flip(0).numpy()[::-1], np.asfortranarray(x))


def test_the_zoo_holds_every_public_module():
    public = {
        c for c in vars(hd).values() if isinstance(c, type) and issubclass(c, torch.nn.Module)
    }
    held = {kind for case in ALL.values() for m in case.make(0).modules() for kind in type(m).mro()}
    assert public - held == {hd.MMDLoss}  # A loss has no rows; see test_training.py.


@over(ALL, quick=VARIED)
def test_the_form_of_the_input_does_not_matter(case):
    module, x = case.ready(), case.data()[0]
    expected = module(x)
    assert expected.dtype == torch.float32 and expected.isfinite().all()
    for form in forms(x):
        found = module(form)  # Only the solution of an equation answers doubles with doubles.
        same(found.float() if isinstance(module, hd.EquationSolution) else found, expected)
    assert module(x[:0]).shape == (0, *expected.shape[1:])
    same(module(x[5:6]), expected[5:6])


@over(ENCODERS)
def test_the_views_of_an_encoding_agree(case):
    encoder, x = case.ready(), case.data()[0]
    phi, delta = encoder(x), encoder.normalized(x)
    same(delta, phi / encoder.normalizer(x)[:, None])
    same(encoder.squared_norm(x), hd.inner(delta, delta))
    same(encoder(x.unflatten(0, (2, -1))), phi.unflatten(0, (2, -1)))
    same(hd.Transform(encoder)(x), delta.mean(0))
    same(hd.InverseTransform(encoder)(phi[0], x), hd.inner(phi[0], delta))
    assert torch.equal(case.make(0)(x), phi) and not torch.equal(case.make(1)(x), phi)
    if encoder.bipolar:
        assert torch.equal(hd.packed.unpack(encoder.packed(x), DIM), phi)


@over(ENCODERS, quick=VARIED)
def test_every_encoder_serves_every_model_that_needs_no_measure(case):
    x = case.data()[0]
    y = (x.reshape(ROWS, -1).sum(1) > x.reshape(ROWS, -1).sum(1).median()).long()
    for kind in (
        hd.RidgeClassifier,
        hd.CentroidClassifier,
        hd.IterativeClassifier,
        hd.EmpiricalClassifier,
        hd.GenerativeClassifier,
    ):
        assert kind(case.make(0)).fit(x, y)(x).isfinite().all()
    for kind in (
        hd.IterativeRegressor,
        hd.EmpiricalRegressor,
        lambda e: hd.GenerativeRegressor(e, interval(77)),
    ):
        assert kind(case.make(0)).fit(x, y)(x).isfinite().all()
    same(hd.RidgeRegressor(case.make(0), 1e-7).fit(x, y)(x), y.float(), 0.02)


@over({**ENCODERS, **LAYERS})
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_float_forward_passes_nan_on_in_its_row_only(case, value):
    module, x = case.ready(), case.data()[0]
    expected = module(x)
    x.view(ROWS, -1)[0, 0] = value
    assert module(x)[0].isnan().all()
    same(module(x)[1:], expected[1:])
    if hasattr(module, "packed"):
        with pytest.raises(ValueError):
            module.packed(x)
        with pytest.raises(ValueError, match="x holds NaN"):
            module.normalizer(x)


@over(ALL)
def test_wrong_types_are_refused(case):
    module, x = case.ready(), case.data()[0]
    for bad in (x.to(torch.complex64), None, [[1, 2], [3]], {"x": 1}):
        with pytest.raises(ValueError, match="x "):
            module(bad)


@over(
    {n: c for n, c in ALL.items() if any(getattr(m, "_width", 0) > 0 for m in c.make(0).modules())}
)
def test_a_wrong_width_is_refused(case):
    with pytest.raises(ValueError, match="columns"):
        case.ready()(case.data()[0][:, :1])


@over(
    {
        n: ALL[n]
        for n in (
            "symbol",
            "product",
            "real_product",
            "ngram",
            "finite_set",
            "joint_density",
            "ridge",
            "centroid",
            *PACKED,
        )
    }
)
@pytest.mark.parametrize("value", [8, -2, 0.5])
def test_an_unknown_symbol_is_refused(case, value):
    x = case.data()[0]
    x.view(ROWS, -1)[0, -1] = value
    with pytest.raises(ValueError, match="unknown symbol"):
        case.ready()(x)


@over(MODELS, quick=VARIED)
def test_the_form_of_the_training_data_does_not_matter(case):
    data = case.data()
    expected = case.ready()(data[0])
    for form in list(zip(*(forms(t.float()) for t in data)))[::2]:
        same(case.after(case.make(0).fit(*form))(data[0]), expected)
    columns = [t[:, None] if t.dim() == 1 else t for t in data]
    same(case.after(case.make(0).fit(*columns))(columns[0]), expected)


@over({n: c for n, c in MODELS.items() if "iterative" not in n})
def test_a_weight_counts_as_repeated_rows(case):
    data, w = case.data(), torch.arange(ROWS) % 3
    repeated = case.make(0).fit(*(t.repeat_interleave(w, 0) for t in data))
    if not isinstance(repeated, hd.EmpiricalRegressor | hd.EmpiricalClassifier):
        same(case.make(0).fit(*data, sample_weight=w)(data[0]), repeated(data[0]))
    dropped = case.make(0).fit(*(t[w > 0] for t in data))
    same(case.make(0).fit(*data, sample_weight=w > 0)(data[0]), dropped(data[0]))


@over(ADDITIVE, quick=VARIED)
@pytest.mark.parametrize("first", ["fit", "partial_fit"])
def test_partial_fit_equals_fit(case, first):
    data, model = case.data(), case.make(0)
    getattr(model, first)(*(t[:10] for t in data))
    for rows in (slice(10, 10), slice(10, 11), slice(11, None)):
        model.partial_fit(*(t[rows] for t in data))
    same(case.after(model)(data[0]), case.ready()(data[0]))


@over(MODELS)
def test_a_failed_fit_leaves_the_model_as_it_was(case):
    (x, *y), model = case.data(), case.make(0)
    with pytest.raises(RuntimeError, match="not fitted"):
        model(x)
    expected, spoilt = model.fit(x, *y)(x), x.clone()
    spoilt.view(-1)[-1] = torch.nan
    attempts = [
        ("x holds NaN", (spoilt, *y), None),
        ("sample_weight", (x, *y), -torch.ones(ROWS)),
        ("sample_weight", (x, *y), torch.ones(3)),
        ("[xy] must", (x.expand(2, *x.shape), *y), None),
    ]
    if y:
        attempts += [
            ("y must", (x, y[0][:5]), None),
            ("y holds NaN", (x, y[0] / 0.0), None),
            ("y must", (x, None), None),
        ]
    for message, data, w in attempts:
        for method in {"fit", "partial_fit"} & set(dir(model)):
            with pytest.raises(ValueError, match=message):
                getattr(model, method)(*data, sample_weight=w)
    with pytest.raises(ValueError, match="at least one row"):
        model.fit(*(t[:0] for t in (x, *y)))
    with pytest.raises(ValueError, match="x holds NaN"):
        model(spoilt)
    assert torch.equal(model(x), expected)


@over(MODELS)
def test_one_row_and_constant_columns_give_finite_results(case):
    data = case.data()
    for rows in ([0], [0] * 5):
        assert case.make(0).fit(*(t[rows] for t in data))(data[0]).isfinite().all()


@over(MODELS, quick=VARIED)
def test_every_model_has_one_bit_and_trainable_copies(case):
    model, x = case.ready(), case.data()[0]
    for small in (model.binarize(), model.binarize(False), model.binarize(x=x, epochs=1)):
        assert (small.hypervector.abs() == 1).all() and small(x).isfinite().all()
        assert small.hypervector.shape == model.hypervector.shape
    head = model.trainable()
    same(head(x), model(x))
    head(x).sum().backward()
    assert head.hypervector.grad.isfinite().all()


@over(ALL, quick=VARIED)
def test_state_dicts_and_copies(case):
    module, x = case.ready(), case.data()[0]
    file = io.BytesIO()
    torch.save(module.state_dict(), file)
    file.seek(0)
    through_safetensors = safetensors.torch.load(safetensors.torch.save(module.state_dict()))
    for state in (torch.load(file, weights_only=True), through_safetensors):
        fresh = case.make(7).eval()
        fresh.load_state_dict(state)
        assert torch.equal(fresh(x), module(x))
    for clone in (copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        assert torch.equal(clone(x), module(x))


@over(ALL, quick=VARIED)
def test_casts_and_autocast(case):
    module, x = case.ready(), case.data()[0]
    expected = module(x)
    for dtype in (torch.float16, torch.bfloat16, torch.float64):
        cast = copy.deepcopy(module).to(dtype)
        assert cast(x).dtype == dtype
        same(cast(x).float(), expected, 0.02)
        if case in ENCODERS.values():
            assert torch.equal(cast.float()(x), expected)
    with torch.autocast("cpu"):
        same(module(x).float(), expected, 0.02 if case in LAYERS.values() else 2e-5)


def test_threads_and_forked_workers():
    pairs = [(case.ready(), case.data()[0]) for case in ALL.values()]

    def predict(pair):
        return pair[0](pair[1]).detach()

    expected = list(map(predict, pairs))
    # The fork comes first. A thread that is just ending may hold a lock of MKL's allocator, and
    # the child would wait for it for ever.
    loader = torch.utils.data.DataLoader(
        pairs, batch_size=None, num_workers=1, collate_fn=predict, multiprocessing_context="fork"
    )
    assert_close(list(loader), expected)
    with ThreadPoolExecutor(4) as pool:
        assert_close(list(pool.map(predict, pairs * 3)), expected * 3)


def test_doubles_keep_their_precision():
    t = 1.7e9 + torch.arange(100, dtype=torch.float64)
    encoder = hd.IntervalEncoder(t[0], t[-1], 5, 4000).half().float()
    for form in (t, t.tolist(), t.long()):
        same(hd.RidgeRegressor(encoder, 1e-6).fit(form, t % 2)(form), (t % 2).float(), 1e-3)
    assert (hd.Density(encoder).fit(t).sample(50) % 1).std() > 0.1
