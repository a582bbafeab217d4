import pytest
import torch

import hdtorch as hd
from tests.support import words


def problems(sizes, dim, count=20, flipped=0.0):
    books = [words(size, dim) for size in sizes]
    truth = torch.stack([torch.randint(size, (count,)) for size in sizes], 1)
    bound = hd.packed.pack(torch.rand(count, dim) - flipped)
    for book, chosen in zip(books, truth.T):
        bound ^= book[chosen]
    return bound, books, truth


@pytest.mark.parametrize(
    "sizes, dim, flipped",
    [
        ([200] * 3, 1500, 0),
        ([60] * 3, 1500, 0.2),
        ([12] * 4, 1000, 0),
        ([3] * 6, 1000, 0),
        ([1, 5, 300], 700, 0),
        ([2, 1000, 2], 1500, 0),
        ([500, 500], 1024, 0.1),
        ([50], 200, 0.1),
    ],
)
def test_the_factors_are_found(sizes, dim, flipped):
    bound, books, truth = problems(sizes, dim, flipped=flipped)
    indices, solved = hd.factorize(bound, books, dim)
    assert solved.all() and torch.equal(indices, truth)


def test_what_no_binding_explains_is_not_solved():
    bound, books, truth = problems([20] * 3, 1000)
    assert not hd.factorize(words(20, 1000), books, 1000).solved.any()
    found = hd.factorize(bound, [books[0][:10], *books[1:]], 1000)
    assert torch.equal(found.solved, truth[:, 0] < 10)


def test_a_row_that_ran_out_of_steps_is_not_solved():
    bound, books, truth = problems([40] * 3, 1500, 100)
    indices, solved = hd.factorize(bound, books, 1500, steps=3)
    assert 0 < solved.sum() < 100 and torch.equal(solved, (indices == truth).all(1))


def test_min_similarity_decides_what_counts_as_explained():
    bound, books, _ = problems([10] * 3, 2000, flipped=0.1)
    assert hd.factorize(bound, books, 2000, min_similarity=0.7).solved.all()
    assert not hd.factorize(bound, books, 2000, steps=50, min_similarity=0.9).solved.any()


def test_keys_that_resemble_each_other_give_no_wrong_answer():
    places = torch.arange(20)
    books = [hd.IntervalEncoder(0, 20, 4, 2000, seed=s).packed(places) for s in range(3)]
    truth = torch.randint(20, (50, 3))
    indices, solved = hd.factorize(
        books[0][truth[:, 0]] ^ books[1][truth[:, 1]] ^ books[2][truth[:, 2]], books, 2000
    )
    assert solved.sum() >= 45 and torch.equal(indices[solved], truth[solved])


def test_a_row_gets_the_same_in_any_batch():
    bound, books, _ = problems([100] * 3, 1000, 12)
    whole = hd.factorize(bound.reshape(3, 4, -1), torch.stack(books), 1000, steps=100)
    assert whole.indices.shape == (3, 4, 3) and 0 < whole.solved.sum() < 12
    for row, expected in zip(bound, whole.indices.flatten(0, 1)):
        assert torch.equal(hd.factorize(row.numpy(), books, 1000, steps=100).indices, expected)
    assert hd.factorize(bound[:0], books, 1000).indices.shape == (0, 3)


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"words": torch.randn(2, 100)}, "words must be packed"),
        ({"words": torch.full((2,), -1)}, "past dim"),
        ({"codebooks": []}, "one or more"),
        ({"codebooks": words(4, 100)}, "list of one or more"),
        ({"codebooks": [words(0, 100)]}, "none of them empty"),
        ({"codebooks": [words(4, 200)]}, "codebooks must be packed"),
        ({"steps": 0}, "steps"),
        ({"min_similarity": 0}, "min_similarity"),
    ],
)
def test_bad_arguments_are_named(change, cause):
    with pytest.raises(ValueError, match=cause):
        hd.factorize(**{"words": words(2, 100), "codebooks": [words(4, 100)], "dim": 100, **change})
