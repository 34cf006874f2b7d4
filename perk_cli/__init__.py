"""Fast MRI relaxometry by kernel regression. The public API is `__all__` here and in `perk_cli.plugin`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from perk_cli.runtime.errors import PerkError

if TYPE_CHECKING:
    from perk_cli.api import Maps, estimate, load_model, load_protocol, save_model, simulate, train

__version__ = "0.1.0"
__all__ = ["Maps", "PerkError", "estimate", "load_model", "load_protocol", "save_model", "simulate", "train"]


def __getattr__(name: str) -> Any:
    """Load the API on first use, so that `perk --help` imports no numerical library."""
    if name in __all__:
        return getattr(import_module("perk_cli.api"), name)
    raise AttributeError(f"module 'perk_cli' has no attribute {name!r}")
