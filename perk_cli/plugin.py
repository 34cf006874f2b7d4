"""What a package needs to add a sequence of its own. See docs/architecture.md."""

from perk_cli.physics.parameters import KAPPA, T1, T2, Parameter
from perk_cli.physics.tissue import Array, Tissue
from perk_cli.physics.units import Degrees, Milliseconds
from perk_cli.sequences.base import Sequence

__all__ = ["KAPPA", "T1", "T2", "Array", "Degrees", "Milliseconds", "Parameter", "Sequence", "Tissue"]
