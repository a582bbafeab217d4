"""Figures 2 to 4: the transform of functions, and its empirical estimates."""

import matplotlib.pyplot as plt
import torch
from _shared import interval, panels, plane, protein_map, proteins, ripple, save, wave
from torch import Tensor
from torch import distributions as td

import hdtorch as hd
from hdtorch import plot

grid = torch.cartesian_prod(*[torch.linspace(0, 1, 80)] * 2)
found = proteins()
if found:
    sequences, is_yeast = found
    places, chosen = protein_map(sequences), torch.randperm(len(is_yeast))[:250]


def image(ax: plt.Axes, values: Tensor, title: str) -> None:
    ax.imshow(
        values.reshape(80, 80).T, origin="lower", extent=(0, 1, 0, 1), cmap="RdBu", vmin=-1, vmax=1
    )
    ax.set_title(title)


def on_proteins(ax: plt.Axes, values: Tensor, title: str) -> None:
    plt.colorbar(ax.scatter(*places.T, c=values, s=6, cmap="RdBu"))
    ax.set(title=title, xticks=[], yticks=[])


def lines(axes: list[plt.Axes]) -> list[tuple[plt.Axes, hd.IntervalEncoder, str]]:
    for ax, title in zip(axes, ("Bipolar", "Real-valued")):
        ax.set_title(title)
    return [
        (ax, interval(s, ax is axes[0]), f"l = {s}")
        for ax in axes[:2]
        for s in (0.05, 0.1, 0.2, 0.4)
    ]


axes = panels(2, 3)
for ax, encoder, label in lines(axes):
    plot.reconstruction(encoder, wave, ax=ax, label=label).legend()
    if encoder.bipolar:
        F = hd.Transform(encoder).of_function(wave)
        calibrated = hd.sign(F) * hd.inner(F, F) / hd.inner(F, hd.sign(F))
        plot.reconstruction(encoder, wave, calibrated, ax=axes[3]).set_title("Calibrated [F]")
inverse = hd.InverseTransform(plane())
F = hd.Transform(inverse.encoder).of_function(ripple)
image(axes[2], inverse(F, grid), "Two dimensions")
axes[4].plot(inverse(F, grid[::7]), inverse(hd.sign(F), grid[::7]), ".", markersize=2)
axes[4].set(xlabel="⟨F, Δ(x)⟩", ylabel="⟨[F], Δ(x)⟩", title="[F] against F, two dimensions")
if found:
    F = hd.Transform(sequences).of_function(lambda x: 2.0 * is_yeast - 1)
    on_proteins(
        axes[5], hd.InverseTransform(sequences)(F, sequences.universe), "Yeast (+) or human (−)"
    )
save("figure2_transform")

axes = panels(1, 4)
bumps = td.MixtureSameFamily(
    td.Categorical(torch.ones(2)), td.Beta(torch.tensor([6.0, 20]), torch.tensor([18.0, 8]))
)
x, line = bumps.sample((400,)), torch.linspace(0.001, 0.999, 300)
for ax, encoder, label in lines(axes):
    plot.density(hd.Density(encoder).fit(x), ax=ax, label=label).plot(
        line, bumps.log_prob(line).exp(), "k--"
    )
    ax.legend()
x = bumps.sample((100, 2))
plot.density(hd.Density(plane()).fit(x), ax=axes[2]).plot(*x.T, "k.", markersize=2)
if found:
    density = hd.Density(sequences).fit(sequences.universe[is_yeast][:250])
    on_proteins(
        axes[3], density.log_prob(sequences.universe).clamp(-2, 2), "log p of 250 yeast proteins"
    )
save("figure3_empirical_densities")

axes, x = panels(1, 4), torch.rand(50)
for ax, encoder, label in lines(axes):
    F = hd.EmpiricalRegressor(encoder).fit(x, wave(x)).hypervector
    plot.reconstruction(encoder, wave, F, ax=ax, label=label).plot(x, wave(x), "k.")
    ax.legend()
x = torch.rand(500, 2)
image(axes[2], hd.EmpiricalRegressor(plane()).fit(x, ripple(x))(grid), "From 500 points")
if found:
    model = hd.EmpiricalRegressor(sequences).fit(
        sequences.universe[chosen], 2.0 * is_yeast[chosen] - 1
    )
    on_proteins(axes[3], model(sequences.universe), "From 250 proteins")
save("figure4_empirical_functions")
