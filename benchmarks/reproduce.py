"""The paper's experiments on simulated images. Rewrites the results of docs/paper.md."""

import io
import json
import shutil
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import nibabel as nib
import numpy as np
from timing import INPUTS, MASK, perk, rmse, row, table

import perk_cli

DOCS = Path(__file__).parents[1] / "docs"
MARK = "<!-- make reproduce writes everything below -->\n"
# From the paper's tables. The brain: (VPM, PERK) in white, then grey matter.
BRAIN = {
    "M0": [
        ("0.7699 ± 0.00919 (0.00920)", "0.76936 ± 0.00870 (0.00873)"),
        ("0.8601 ± 0.01186 (0.01186)", "0.8614 ± 0.01141 (0.01149)"),
    ],
    "T1": [("831.9 ± 17.2 (17.2)", "830.3 ± 16.2 (16.2)"), ("1331.2 ± 30.9 (30.9)", "1337.3 ± 30.1 (30.7)")],
    "T2": [("79.61 ± 0.982 (0.983)", "79.87 ± 0.976 (1.014)"), ("109.99 ± 1.38 (1.38)", "109.82 ± 1.37 (1.38)")],
}
# Vials 4 to 8: (VPM, PERK with the narrow prior, PERK with the broad one).
VIALS = {
    "T1": [
        ("1645 ± 48", "1627 ± 46", "1651 ± 51"),
        ("1340 ± 61", "1334 ± 40", "1342 ± 40"),
        ("1055 ± 28", "1063 ± 29", "1079 ± 32"),
        ("834 ± 21", "840 ± 23", "830 ± 24"),
        ("627 ± 25", "622 ± 12", "610 ± 20"),
    ],
    "T2": [
        ("194 ± 5.5", "192.2 ± 4.8", "198 ± 15"),
        ("131.2 ± 5.3", "131 ± 5.6", "135 ± 11"),
        ("90.8 ± 3.5", "90.7 ± 3.5", "106.2 ± 4.9"),
        ("64.6 ± 2.2", "64.9 ± 2.0", "89.9 ± 4.3"),
        ("46.4 ± 1.5", "46.0 ± 1.6", "51.9 ± 3.8"),
    ],
}


def run(folder, phantom, shape, methods):
    """Returns a reader of a result's values in a region."""
    perk("simulate", "--config", "paper.yaml", "--phantom", phantom, "--shape", *shape, "--out", phantom, folder=folder)
    for name, (command, config) in methods.items():
        perk(command, "--config", config, *INPUTS, *MASK, "--out", name, folder=folder / phantom)

    def values(result, name, label):
        volume, labels = (
            nib.load(folder / phantom / f"{path}.nii.gz").get_fdata() for path in (f"{result}/{name}", "truth/labels")
        )
        return volume[labels == label]

    return values


def main(folder):
    methods = {
        "vpm": ("vpm", "paper.yaml"),
        "perk": ("estimate", "paper.yaml"),
        "default": ("estimate", "spgr_dess.yaml"),
    }
    values = run(folder, "brain", (181, 217, 1), methods)
    print("\n### Simulated brain\n\nMean ± standard deviation (RMSE). Times are in ms.")
    table("", "Truth", "VPM, published", "VPM", "PERK, published", "PERK", "Default estimator")
    for name, published in BRAIN.items():
        for label, (vpm, paper) in enumerate(published, 1):
            truth = values("truth", name, label)[0]
            ours = [
                f"{(v := values(m, name, label)).mean():.5g} ± {v.std():.3g} ({rmse(v, truth):.3g})" for m in methods
            ]
            row(f"{('White', 'Grey')[label - 1]} {name}", f"{truth:.4g}", vpm, ours[0], paper, *ours[1:])

    broad = perk_cli.load_protocol("paper.yaml").as_data()
    broad["latent"]["T1"]["range_ms"], broad["latent"]["T2"]["range_ms"] = [10**1.5, 10**3.5], [10**0.5, 10**3.5]
    (folder / "broad.yaml").write_text(json.dumps(broad))
    methods = methods | {"broad": ("estimate", folder / "broad.yaml")}
    values = run(folder, "vials", (256, 256, 1), methods)
    print(
        "\n### Vials, with the narrow and the broad prior\n\nMean ± standard deviation in ms. "
        "The published figures are from a scanner."
    )
    table(
        "",
        "NMR",
        "VPM, published",
        "VPM",
        "Narrow, published",
        "Narrow",
        "Broad, published",
        "Broad",
        "Default estimator",
    )
    for name, published in VIALS.items():
        for label, (vpm, narrow, wide) in enumerate(published, 4):
            ours = {m: f"{(v := values(m, name, label)).mean():.4g} ± {v.std():.2g}" for m in methods}
            truth = f"{values('truth', name, label)[0]:.5g}"
            row(f"V{label} {name}", truth, vpm, ours["vpm"], narrow, ours["perk"], wide, ours["broad"], ours["default"])

    perk("holdout", "--config", "paper.yaml", folder=folder)
    found = json.loads((folder / "perk_holdout/holdout.json").read_text())
    shutil.copy(folder / "perk_holdout/holdout.png", DOCS / "images/holdout.png")
    print(
        "\n### Holdout\n\n`perk holdout --config paper.yaml`, "
        f"with {found['samples']:,} training and {found['test_samples']:,} test samples."
    )
    table("Setting", "log₂ λ", "log₂ ρ", "Cost")
    for label, key in (("The paper's", "config"), ("The minimum", "best")):
        row(
            label,
            *(f"{np.log2(found[key][name]):.3g}" for name in ("bandwidth", "regularisation")),
            f"{found[key]['cost']:.5f}",
        )
    print("\n![Holdout cost over bandwidth and regularisation](images/holdout.png)")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, redirect_stdout(io.StringIO()) as results:
        main(Path(scratch))
    page = DOCS / "paper.md"
    page.write_text(page.read_text("utf-8").split(MARK)[0] + MARK + results.getvalue(), "utf-8")
    print(results.getvalue())
