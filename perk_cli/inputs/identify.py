"""Which sequence a sidecar describes."""

from perk_cli.physics.acquisition import Acquisition
from perk_cli.physics.registry import BUILT_IN, sequence_class, sequence_names


def _built_in(acquisition: Acquisition) -> str | None:
    words, settings = acquisition.kind, acquisition.settings
    if "dess" in words:
        return "dess"
    if words & {"bssfp", "ssfp", "trufi", "truefisp", "fiesta"}:
        return "bssfp"
    # A prepared gradient-echo train (MPRAGE) has an inversion time too, but another equation.
    if "ti_ms" in settings and not words & {"gr", "mprage", "mp2rage"}:
        return "ir"
    if "cpmg" in words:
        return "cpmg"
    if words & {"se", "mese", "spin"} or (not words and set(settings) - {"echo"} == {"te_ms"}):
        return "se"
    if words & {"ep", "ir"} or "ti_ms" in settings:
        return None
    if words & {"spgr", "gr", "gre", "vfa", "flash", "gradient"} or (not words and "flip_deg" in settings):
        return "spgr"
    return None


def identify(acquisition: Acquisition) -> str | None:
    """The name of the built-in sequence that a sidecar describes, or else of the first plug-in that claims it."""
    plug_ins = [name for name in sequence_names() if name not in BUILT_IN]
    return _built_in(acquisition) or next((n for n in plug_ins if sequence_class(n).recognises(acquisition)), None)
