import contextlib
import copy
import io
import itertools
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st

import hdtorch as hd
from tests.checks import reloaded
from tests.support import words

DIM = 300
LABELS = ["a", "", 'line\n"two"\u2028\udc80', "1", 1, -(2**70)]


def filled():
    return hd.ItemMemory(DIM).add(words(len(LABELS), DIM), LABELS)


@given(st.lists(st.tuples(st.booleans(), st.lists(st.sampled_from(LABELS), max_size=5))))
def test_it_follows_a_plain_list(changes):
    memory, items = hd.ItemMemory(DIM), []
    for is_added, labels in changes:
        if is_added:
            memory.add(new := words(len(labels), DIM), labels)
            items += zip(labels, new.tolist())
        else:
            memory.remove([label for label in labels if label in memory])
            items = [item for item in items if item[0] not in labels]
        assert list(zip(memory.labels, memory.words.tolist())) == items
        assert all(memory.lookup(label).tolist() == row for label, row in dict(items).items())


def test_noisy_queries_find_their_items():
    memory = hd.ItemMemory(DIM).add(keys := words(500, DIM), np.arange(500) * 2)
    queries = keys[:20] ^ hd.packed.pack(torch.rand(20, DIM) - 0.2)
    labels, similarities = memory.query(queries, 3)
    assert [row[0] for row in labels] == list(range(0, 40, 2))
    assert torch.allclose(similarities, hd.packed.inner(queries, keys, DIM).topk(3).values)
    assert memory.query(queries[4])[0] == [8] and memory.query(queries[:0])[0] == []
    assert memory.add(keys[0], "twin").query(keys[0], 2)[0] == [0, "twin"]


def test_it_keeps_no_view_of_what_it_was_given_or_has_handed_out():
    given = words(4, DIM)
    memory, expected = hd.ItemMemory(DIM).add(given, range(4)).add(given[0], 4), given.clone()
    twin, state = copy.deepcopy(memory), memory.state_dict()
    given.zero_(), memory.lookup(1).zero_(), memory.labels.clear()
    with torch.inference_mode():
        twin.add(given[0], "twin")
    twin.add(given[0], "again"), memory.add(expected[1], 5)
    assert torch.equal(memory.words[:4], expected) and memory.labels == list(range(6))
    assert len(state["words"]) == 5 and not twin.words[5:].any()


def test_it_saves_with_its_labels_and_goes_on():
    memory, file = filled(), io.BytesIO()
    torch.save(memory.state_dict(), file)
    states = [
        torch.load(io.BytesIO(file.getvalue()), weights_only=True),
        safetensors.torch.load(safetensors.torch.save(memory.state_dict())),
    ]
    copies = [hd.ItemMemory(DIM), filled().remove("a"), pickle.loads(pickle.dumps(memory))]
    for fresh, state in zip(copies, states):
        fresh.load_state_dict(state)
    for other in copies:
        assert other.add(memory.words[0], "new").labels == [*LABELS, "new"]
        assert other.query(memory.words)[0] == [[label] for label in LABELS]
    assert reloaded(torch.jit.script(memory))(memory.words, 2)[:, 0].tolist() == list(range(6))
    memory.load_state_dict(hd.ItemMemory(DIM).state_dict())
    assert len(memory) == 0 and "a" not in memory


def test_a_damaged_state_is_refused():
    memory, state = filled(), filled().state_dict()
    for change in ({"words": state["words"][1:]}, {"_spelled": state["_spelled"][:-9]}):
        with pytest.raises(RuntimeError, match="label"):
            memory.load_state_dict({**state, **change})
    assert memory.labels == LABELS


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda m: m.add(torch.randn(1, DIM), "x"), "packed words"),
        (lambda m: m.add(words(1, 64), "x"), "5 words a row"),
        (lambda m: m.add(torch.full((1, 5), -1), "x"), "past dim"),
        (lambda m: m.add(words(2, DIM), "xy"), "one vector for each"),
        (lambda m: m.add(words(1, DIM), [0.5]), "strings or integers"),
        (lambda m: m.remove(["a", "x"]), "'x', which is not in the memory"),
        (lambda m: m.lookup(2), "not in the memory"),
        (lambda m: m.query(words(1, DIM), 7), "holds 6 items"),
        (lambda m: hd.ItemMemory(DIM).query(m.words), "holds 0 items"),
    ],
)
def test_a_bad_call_is_refused_and_changes_nothing(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(memory := filled())
    assert memory.labels == LABELS and len(memory) == 6


@pytest.mark.parametrize("change", ["add", "remove", "state_dict"])
def test_ctrl_c_anywhere_leaves_labels_with_their_vectors(change):
    words = hd.packed.pack(torch.randn(5, 128))
    arguments = {"add": (words[3:], [3, 4]), "remove": (0,), "state_dict": ()}[change]
    for last in itertools.count(0, 3):
        memory, lines = hd.ItemMemory(128).add(words[:3], range(3)), itertools.count()

        def tracer(frame, event, _, last=last, lines=lines):
            if event == "line" and frame.f_code.co_name != "run" and next(lines) == last:
                raise KeyboardInterrupt
            return (
                tracer if frame.f_code.co_filename.endswith(("memory.py", "constants.py")) else None
            )

        sys.settrace(tracer)
        with contextlib.suppress(KeyboardInterrupt):
            getattr(memory, change)(*arguments)
        sys.settrace(None)
        for one in memory, copy.deepcopy(memory).add(words[4], 4):
            assert one.words.equal(words[one.labels]) and one.query(words[2])[0] == [2]
        if next(lines) <= last:
            break
    assert last > 30


def test_threads_may_change_and_search_one_memory():
    words = hd.packed.pack(torch.randn(401, 128))
    memory = hd.ItemMemory(128).add(words[:200], range(200)).add(words[400], 400)

    def work(i):
        memory.remove(i).add(words[200 + i], 200 + i)
        return memory.query(words[[400, 200 + i]])[0] == [[400], [200 + i]]

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(work, range(200)))
    assert memory.words.equal(words[memory.labels]) and len(memory) == 201
