"""Writes docs/commands.md and findings.md from the program, and the pictures from simulated scans."""

import base64
import re
import tempfile
from pathlib import Path

import click
import numpy as np

from perk_cli.commands.main import perk
from perk_cli.runtime.catalogue import CATALOGUE
from perk_cli.sequences.recognition import KINDS, describing, roughly_describing

DOCS = Path(__file__).parent


def commands(group=perk, path="perk"):
    for name, command in group.commands.items():
        if isinstance(command, click.Group):
            yield from commands(command, f"{path} {name}")
        else:
            yield f"{path} {name}", command


def _value(param):
    if getattr(param, "is_flag", False):
        return ""
    if isinstance(param.type, click.Choice):
        return "|".join(param.type.choices)
    return param.metavar or param.name.upper() + "..." * (param.nargs < 0)


def reference():
    lines = ["# Commands", "", "`make docs` writes this page from the program. Each command also has `--help`.", ""]
    lines += ["Logs go to standard error. The exit status is 0 on success, 2 on bad usage, and 1 on any other failure."]
    lines += ["", "For shell completion, add this to `~/.bashrc`; for zsh, write `zsh_source` in `~/.zshrc`:", ""]
    lines += ['    eval "$(_PERK_COMPLETE=bash_source perk)"']
    for path, command in commands():
        arguments = [_value(param) for param in command.params if isinstance(param, click.Argument)]
        lines += ["", f"## {' '.join([path, *arguments])}", "", " ".join(command.help.split())]
        lines += ["", "| Option | Meaning |", "|---|---|"]
        for option in (param for param in command.params if isinstance(param, click.Option)):
            usage = f"{option.opts[0]} {_value(option)}".strip().replace("|", "\\|")
            extra = " Required." if option.required else f" Default: {option.default}." if option.show_default else ""
            lines.append(f"| `{usage}` | {option.help}{extra} |")
    return "\n".join(lines) + "\n"


def findings():
    lines = ["# Findings", "", "`make docs` writes this page from the program.", ""]
    lines += [
        "Each check has a stable code, which its message ends with and `run.json` lists under `findings`. "
        "An error stops the",
        "run. A warning does so only with `--strict`, before any map is written. A notice needs no action.",
        "[Other refusals](inputs.md#other-refusals) have no code.",
        "",
        "| Code | Level | Meaning | Remedy |",
        "|---|---|---|---|",
    ]
    for code, entry in CATALOGUE.items():
        remedy = re.sub(r"--[a-z0-9-]+", r"`\g<0>`", entry.remedy)
        lines.append(f"| `{code}` | {entry.level} | {entry.meaning} | {remedy} |")
    lines += ["", "## What a file is taken for", ""]
    lines += [
        "perk reads the BIDS suffix, SequenceName, PulseSequenceName,",
        "PulseSequenceDetails, PulseSequenceType, ScanningSequence, "
        "SequenceVariant, ImageType, MTState, the times and,",
        "last, the series' description. A protocol with any other built-in sequence than those below is refused.",
        "",
        "| Kind | Fitted as | With a warning |",
        "|---|---|---|",
    ]
    for kind in KINDS:
        fits = ", ".join(describing(kind)) or ("nothing" if kind.image else "left out")
        roughly = ", ".join(roughly_describing(kind))
        lines.append(f"| {kind.description[0].upper()}{kind.description[1:]} | {fits} | {roughly} |")
    return "\n".join(lines) + "\n"


def fine_brain(shape=(768, 896)):
    """Labels of an axial slice, with a cortex of even thickness along winding sulci."""
    from scipy import ndimage

    from perk_cli.simulation.phantoms import brain

    x, y = np.meshgrid(*(np.linspace(-1, 1, count) for count in shape), indexing="ij")
    radius, turn = np.hypot(x / (0.9 - 0.05 * y), y / 0.92), np.arctan2(x, y)
    rng = np.random.default_rng(4)
    bend, depth = (
        field / field.std() for field in ndimage.gaussian_filter(rng.standard_normal((2, *shape)), (0, 15, 15))
    )
    sulci = (abs(np.sin(15 * turn + 0.55 * bend)) < 0.075) & (
        radius > 0.66 + 0.06 * depth + 0.1 * np.cos(5 * turn) ** 2
    )
    fluid = sulci | (radius > 0.855) | ((abs(x - 0.004 * bend) < 0.007) & (radius > 0.45))
    fluid = ndimage.gaussian_filter(fluid * 1.0, 2.5) > 0.3
    labels, coarse = np.where(fluid, 3, 1 + (ndimage.distance_transform_edt(~fluid) < 11)), brain((*shape, 1))[..., 0]
    return np.where((radius > 0.88) | ((radius < 0.43) & (abs(x) + abs(y) < 0.5) & (coarse > 1)), coarse, labels)


def picture():
    from matplotlib.figure import Figure

    import perk_cli
    from perk_cli.physics.noise import PAPER_SIGMA, add_noise
    from perk_cli.report.figures import colour_map
    from perk_cli.simulation.phantoms import BRAIN

    protocol, labels = perk_cli.load_protocol("spgr_dess.yaml"), fine_brain().T
    tissues = {name: [BRAIN[label].values[name] for label in sorted(BRAIN)] for name in ("M0", "T1", "T2")}
    signals = np.pad(perk_cli.simulate(protocol, tissues), ((0, 0), (1, 0)))[:, labels]
    clean = signals.reshape(4, 448, 2, 384, 2).mean(axis=(2, 4))
    images = add_noise(clean, PAPER_SIGMA, protocol.signed, np.random.default_rng(0))
    maps = perk_cli.estimate(perk_cli.train(protocol), images, kappa=1, mask=clean[0] > 0.015)
    figure = Figure((9, 3), layout="constrained")
    for panel, (name, top) in zip(figure.subplots(1, 3), {"M0": 1.1, "T1": 2500, "T2": 240}.items(), strict=True):
        shown = panel.imshow(np.ma.masked_equal(maps[name], 0), colour_map(name), vmin=0, vmax=top, origin="lower")
        panel.set(xticks=[], yticks=[], title=name if name == "M0" else f"{name} (ms)")
        figure.colorbar(shown, shrink=0.85)
    figure.savefig(DOCS / "images/maps.png", dpi=130)


def tutorial_pictures():
    with tempfile.TemporaryDirectory() as folder:
        perk(["-q", "simulate", "--config", "spgr_dess.yaml", "--out", f"{folder}/scan"], standalone_mode=False)
        perk(["-q", "map", f"{folder}/scan", "--out", f"{folder}/maps"], standalone_mode=False)
        page = Path(folder, "maps/exam1_spgr_dess/report.html").read_text("utf-8")
    for name, label in (("fit", "measured and fitted signals"), ("slices", "T1 mosaic")):
        encoded = re.search(f'alt="{label}" src="data:image/png;base64,([^"]*)', page)[1]
        (DOCS / f"images/tutorial_{name}.png").write_bytes(base64.b64decode(encoded))


if __name__ == "__main__":
    (DOCS / "commands.md").write_text(reference(), "utf-8")
    (DOCS / "findings.md").write_text(findings(), "utf-8")
    picture()
    tutorial_pictures()
