"""Table 1, as the median over 5 seeds, and new sequences by Metropolis–Hastings."""

import torch
from _shared import proteins, save_table

import hdtorch as hd

MIXTURES = [(250, 0), (250, 125), (250, 250), (125, 250), (0, 250)]
PAPER = {
    "MMD to human": [0.911, 1.03, 1.15, 1.49, 2.05],
    "MMD to yeast": [2.04, 1.45, 1.12, 1.03, 0.94],
    "human weight": [0.99, 0.65, 0.49, 0.33, 0.02],
    "yeast weight": [0.01, 0.35, 0.51, 0.67, 0.98],
}

tables = []
for seed in range(5):
    if (found := proteins(seed)) is None:
        raise SystemExit
    encoder, is_yeast = found
    transform, species = (
        hd.Transform(encoder),
        [encoder.universe[~is_yeast], encoder.universe[is_yeast]],
    )
    pure, columns = [transform(x) for x in species], []
    for counts in MIXTURES:
        mixed = transform(
            torch.cat([x[torch.randperm(len(x))[:n]] for x, n in zip(species, counts)])
        )
        columns.append([*(hd.mmd(mixed, p) for p in pure), *hd.deconvolve(mixed, pure)])
    tables.append(torch.tensor(columns).T)

median = torch.stack(tables).median(0).values
rows = {**dict(zip(PAPER, median.tolist())), **{f"{key}, paper": row for key, row in PAPER.items()}}
save_table("table1", [f"{h} human, {y} yeast" for h, y in MIXTURES], rows)
distance, weight = (median - torch.tensor(list(PAPER.values()))).abs().reshape(2, -1).amax(1)
print(f"largest difference from the paper: {distance:.3f} in a distance, {weight:.3f} in a weight")


def mutate(tokens: torch.Tensor) -> torch.Tensor:
    """Replaces one residue of each sequence at random, which is a symmetric proposal."""
    places = (torch.rand(len(tokens), 1) * (tokens >= 0).sum(1, keepdim=True)).long()
    return tokens.scatter(1, places, torch.randint(encoder.encoder.num_symbols, places.shape))


density, start = hd.Density(encoder).fit(species[1]), species[1][:16, :300]
chains = density.sample(16, proposal=mutate, start=start, steps=40)
changed = (chains != start).sum(1).float().mean()
before, after = (density(x).median() for x in (start, chains))
print(
    f"40 steps changed {changed:.0f} residues a chain; median density {before:.2f} -> {after:.2f}"
)
raise SystemExit(bool(distance > 0.1 or weight > 0.05))
