"""Table 2, as the median over 10 seeds, and Figure 8: the losses."""

import torch
from _shared import D, panels, save, save_table

import hdtorch as hd

a, b = 0.145651, 0.3565
SETS = {
    "D1": torch.linspace(0, 1, 100, dtype=torch.float64),
    "D2": torch.cat(
        [
            torch.linspace(0, a, 26, dtype=torch.float64)[:-1],
            torch.linspace(a, b, 50, dtype=torch.float64),
            torch.linspace(b, 1, 26, dtype=torch.float64)[1:],
        ]
    ),
}
PAPER = {
    "D1": [0.90, 1, 0.98, 1, 1, 1, 1, 1, 1],
    "D2": [0.95, 0.97, 0.96, 0.98, 0.98, 0.97, 0.96, 1, 1],
}


def accuracies(x: torch.Tensor, seed: int) -> list[float]:
    y, encoder = (x > a) & (x < b), hd.IntervalEncoder(0, 1, 0.1, D, seed=seed)
    models = [hd.CentroidClassifier(encoder, "sign").fit(x, y)]
    for model in (
        hd.CentroidClassifier(encoder, None),
        hd.EmpiricalClassifier(encoder),
        hd.GenerativeClassifier(encoder),
        hd.RidgeClassifier(encoder, 0.5, normalized=True, fit_intercept=False),
    ):
        models += [model.fit(x, y), model.binarize(calibrate=False)]
    return [float((model.predict(x) == y).double().mean()) for model in models]


rows, worst = {}, 0.0
for name, x in SETS.items():
    rows[name] = torch.tensor([accuracies(x, seed) for seed in range(10)]).quantile(0.5, 0).tolist()
    rows[f"{name}, paper"] = PAPER[name]
    worst = max(worst, *(abs(ours - theirs) for ours, theirs in zip(rows[name], PAPER[name])))
save_table("table2", ["[S₊]−[S₋]", "S₊−S₋", "[S₊−S₋]", "F̂", "[F̂]", "P̂", "[P̂]", "M", "[M]"], rows)
print(f"largest difference from the paper: {worst:.3f}")

(ax,), z = panels(1, 1), torch.linspace(-5, 5, 201)
for y, dashes in ((1, "-"), (-1, "--")):
    losses = {
        "logistic": (1 - y) / 2 * z + (-z).exp().log1p(),
        "update": (z.sign() - y).abs() / 2 * z**2,
        "quadratic": 0.08 * (z - 3 * y) ** 2,
    }
    for colour, (name, loss) in enumerate(losses.items()):
        ax.plot(z, loss, f"C{colour}{dashes}", label=name if y == 1 else None)
ax.set(xlabel="logit", ylabel="loss", ylim=(0, 5))
ax.legend()
save("figure8_losses")
raise SystemExit(worst > 0.01 + 1e-6)
