"""Writes docs/commands.md from the program, and the README's picture from a simulated scan."""

from pathlib import Path

import click

from perk_cli.commands.main import perk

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
    picture()
