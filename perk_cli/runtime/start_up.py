"""What a command does to start quickly."""

import sys
from importlib import import_module


def import_nibabel_alone() -> None:
    """Else it loads any pydicom, which takes 0.1 s, for a NIfTI extension that perk never reads."""
    if "nibabel" in sys.modules or "pydicom" in sys.modules:
        return
    sys.modules["pydicom"] = None  # type: ignore[assignment]
    try:
        import_module("nibabel")
    finally:
        del sys.modules["pydicom"]
