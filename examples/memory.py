"""Binds a scene into one vector, damages it, and reads it back."""

import torch

import hdtorch as hd

torch.manual_seed(0)
D = 2048
attributes = [
    ["red", "green", "blue", "yellow", "black", "white"],
    ["ball", "cube", "cone", "ring", "star"],
    [f"in column {i}" for i in range(200)],
    [f"in row {i}" for i in range(200)],
]
memories = [
    hd.ItemMemory(D).add(hd.packed.pack(torch.randn(len(names), D)), names) for names in attributes
]

scene = hd.packed.pack(torch.rand(D) - 0.1)  # A tenth of the bits will be wrong.
for memory, name in zip(memories, ["blue", "cone", "in column 17", "in row 140"]):
    scene = hd.packed.bind(scene, memory.lookup(name))

indices, solved = hd.factorize(scene, [memory.words for memory in memories], D)
print("solved:", bool(solved))
print("one of 1,200,000 scenes:", *(memory.labels[i] for memory, i in zip(memories, indices)))
