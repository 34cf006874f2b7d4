from typing import Any

import click

from perk_cli.commands import shared
from perk_cli.runtime.options import Inputs

_ANGLE = shared.Number(5, 180)
_COMMON = shared.stack(
    click.option("--mask", metavar="FILE|auto", help="The object; κ is 0 outside it."),
    click.option(
        "--smooth",
        "smooth_mm",
        type=shared.Number(0, 500),
        default=0.0,
        metavar="MM",
        help="Smooth inside the object, with this full width at half maximum.",
    ),
    shared.out("kappa.nii.gz"),
    shared.quiet,
)


def _run(method: str, given: dict[str, Any]) -> None:
    from perk_cli.load.b1_scans import KappaMethod
    from perk_cli.workflows.kappa import kappa_to_file

    how = shared.take(KappaMethod, given | {"name": method})
    kappa_to_file(how, shared.take(Inputs, given), given["out"], given["overwrite"], shared.new_journal())


@click.group("kappa", epilog="\b\nExample:\n  perk kappa afi --images afi.nii.gz")
def command() -> None:
    """Make a B1 (κ) map from the scans that measure it."""


@command.command(cls=shared.Command, epilog="perk kappa afi --images afi.nii.gz --flip-deg 60 --tr-ms 20 100")
@shared.images(True, "The two images, in the order of --tr-ms, or one file with both.")
@click.option("--flip-deg", type=_ANGLE, help="The nominal angle. Default: the sidecars'.")
@click.option(
    "--tr-ms",
    type=shared.POSITIVE,
    nargs=2,
    metavar="TR1 TR2",
    help="The two repetition times. Default: the sidecars'.",
)
@_COMMON
def afi(**given: Any) -> None:
    """Actual flip-angle imaging."""
    _run("afi", given)


@command.command(cls=shared.Command, epilog="perk kappa dam --images fa60.nii.gz fa120.nii.gz --flip-deg 60")
@shared.images(True, "The images at the nominal angle and at twice that.")
@click.option("--flip-deg", type=shared.Number(5, 90), help="The smaller angle. Default: the sidecars'.")
@_COMMON
def dam(**given: Any) -> None:
    """The double-angle method."""
    _run("dam", given)


@command.command(
    "bloch-siegert", cls=shared.Command, epilog="perk kappa bloch-siegert --images plus.nii minus.nii --shift-deg 40"
)
@shared.images(True, "Complex or phase images, with the pulse at +ω and then at −ω.")
@click.option(
    "--shift-deg",
    type=shared.Number(2, 150),
    required=True,
    help="The phase that one pulse adds at κ = 1: K_BS × B1², in degrees.",
)
@click.option("--phase-scale", type=shared.POSITIVE, help="The value that means π, if phase is not in radians.")
@_COMMON
def bloch_siegert(**given: Any) -> None:
    """The Bloch-Siegert shift."""
    _run("bloch-siegert", given)
