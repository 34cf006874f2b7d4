"""Writes docs/commands.md and findings.md from the program, and the README's picture from a simulated scan."""

import re
from pathlib import Path

import click

from perk_cli.commands.main import perk
from perk_cli.inputs.evidence import KINDS
from perk_cli.runtime.catalogue import CATALOGUE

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
        "The [table of evidence](../perk_cli/inputs/evidence.py) reads the BIDS suffix, "
        "SequenceName, PulseSequenceName,",
        "PulseSequenceDetails, PulseSequenceType, ScanningSequence, "
        "SequenceVariant, ImageType, MTState, the times and,",
        "last, the series' description. A protocol with any other built-in sequence than those below is refused.",
        "",
        "| Kind | Fitted as | With a warning |",
        "|---|---|---|",
    ]
    for kind in KINDS.values():
        fits = ", ".join(kind.fits) or ("nothing" if kind.image else "left out")
        lines.append(f"| {kind.description[0].upper()}{kind.description[1:]} | {fits} | {', '.join(kind.roughly)} |")
    return "\n".join(lines) + "\n"


def picture():
    import numpy as np
    from matplotlib.figure import Figure

    import perk_cli
    from perk_cli.inputs.phantom import PhantomOptions, build_phantom
    from perk_cli.physics.noise import PAPER_SIGMA
    from perk_cli.report.figures import colour_map

    protocol = perk_cli.load_protocol("spgr_dess.yaml")
    truth = {
        name: flat.reshape(224, 192)
        for name, flat in build_phantom(protocol, PhantomOptions(shape=(192, 224, 1))).values.items()
    }
    images = perk_cli.simulate(protocol, truth, sigma=PAPER_SIGMA)
    maps = perk_cli.estimate(perk_cli.train(protocol), images, kappa=truth["kappa"], mask=truth["M0"])
    figure = Figure((9, 3), layout="constrained")
    for panel, (name, top) in zip(figure.subplots(1, 3), {"M0": 1.1, "T1": 2500, "T2": 240}.items(), strict=True):
        shown = panel.imshow(np.ma.masked_equal(maps[name], 0), colour_map(name), vmin=0, vmax=top, origin="lower")
        panel.set(xticks=[], yticks=[], title=name if name == "M0" else f"{name} (ms)")
        figure.colorbar(shown, shrink=0.85)
    figure.savefig(DOCS / "images/maps.png", dpi=100)


if __name__ == "__main__":
    (DOCS / "commands.md").write_text(reference(), "utf-8")
    (DOCS / "findings.md").write_text(findings(), "utf-8")
    picture()
