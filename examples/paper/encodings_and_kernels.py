"""Figure 1: the interval encodings. Figure 6: RegHD's kernel. Supplement: spectra."""

import torch
from _shared import D, interval, panels, save

import hdtorch as hd
from hdtorch import plot

x, axes = torch.linspace(0, 1, 400), iter(panels(2, 3))
for bipolar in (False, True):
    encoder, (components, plain, normalized) = (
        interval(0.3, bipolar),
        (next(axes) for _ in range(3)),
    )
    components.plot(x, encoder(x)[:, :3] + 2.5 * torch.arange(3))
    components.set(title=f"Three {'bipolar' if bipolar else 'real'} components", yticks=[])
    for at in (0, 0.25, 0.5, 0.75, 1):
        plot.kernel(encoder, at, ax=plain).set_title("⟨φ(x), φ(x′)⟩")
        plot.kernel(encoder, at, normalized=True, ax=normalized).set_title("⟨Δ(x), Δ(x′)⟩")
save("figure1_encodings")

(ax,) = panels(1, 1)
for at in (3, 5, 7):
    plot.kernel(hd.SinusoidEncoder(1, D, seed=0), at, 10 * x, ax=ax, label=f"x′ = {at}")
ax.legend()
save("figure6_sinusoid_kernel")

positions, heights = (
    torch.tensor([0.12, 0.3, 0.34, 0.6, 0.85]),
    torch.tensor([0.4, 1, 0.6, 0.8, 0.3]),
)
for ax, bipolar in zip(panels(1, 2), (True, False)):
    for scale in (0.04, 0.02, 0.01):
        encoder = interval(scale, bipolar)
        spectrum = hd.Transform(encoder)(positions, heights / encoder.squared_norm(positions))
        ax.plot(x, hd.InverseTransform(encoder)(spectrum, x), label=f"l = {scale}")
    ax.plot(positions, heights, "k.")
    ax.set_title("Bipolar spectrum" if bipolar else "Real-valued spectrum")
    ax.legend()
save("supplement_spectra")
