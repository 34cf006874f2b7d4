"""A batch of voxels, as a signal model sees it."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from perk_cli.engine.traced import is_traced, traced

Array = NDArray[Any]


class Tissue:
    """Parameters by name, each of shape (voxels,), or (1,) where all voxels share it.

    Scans of one protocol often need the same exponentials, so the helpers remember their results.
    Never change a returned array in place. While a kernel is being made, the arrays hold symbolic values.
    """

    def __init__(self, values: Mapping[str, Array | float], dtype: DTypeLike = np.float64) -> None:
        self.dtype = np.dtype(dtype)
        self.values: dict[str, Array] = {
            name: traced(value) if is_traced(value) else np.atleast_1d(np.asarray(value, self.dtype))
            for name, value in values.items()
        }
        self.voxels = max((value.size for value in self.values.values() if value.size != 1), default=1)
        self._memory: dict[Hashable, Any] = {}

    def __getitem__(self, name: str) -> Array:
        return self.values[name]

    def __contains__(self, name: str) -> bool:
        return name in self.values

    def column(self, per_image: tuple[float, ...]) -> Array:
        """A scan setting as shape (images, 1), to broadcast against the voxels."""
        return np.array(per_image, self.dtype)[:, None]

    def _remember(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        if key not in self._memory:
            self._memory[key] = compute()
        return self._memory[key]

    def exponent(self, name: str, time_ms: tuple[float, ...]) -> Array:
        """−t / T for the relaxation time `name`: (images, voxels)."""
        rate = self._remember(name, lambda: -1 / self[name])
        return self._remember((name, time_ms), lambda: self.column(time_ms) * rate)

    def decay(self, name: str, time_ms: tuple[float, ...]) -> Array:
        """exp(−t / T): (images, voxels)."""
        return self._remember(("decay", name, time_ms), lambda: np.exp(self.exponent(name, time_ms)))

    def flip(self, flip_deg: tuple[float, ...]) -> Array:
        """The actual flip angle, κ × nominal, in radians: (images, voxels)."""
        return np.radians(self.column(flip_deg)) * self["kappa"]

    def tipped(self, flip_deg: tuple[float, ...]) -> Array:
        """The transverse magnetisation that one pulse makes of relaxed tissue: (images, voxels)."""
        return np.sin(self.flip(flip_deg))

    def half_tangent(self, flip_deg: tuple[float, ...]) -> Array:
        """|tan(a / 2)| of the actual flip angle."""
        return np.abs(np.tan((self.column(flip_deg) * (np.pi / 360)) * self["kappa"]))

    def regrowth(self, tr_ms: tuple[float, ...]) -> Array:
        """u = (1 − E1) / (1 + E1): (images, voxels).

        Steady states written in u and tan(a / 2) have no 1 − E1 or 1 − cos a, which lose digits in float32.
        """
        return self._remember(("regrowth", tr_ms), lambda: np.tanh(-0.5 * self.exponent("T1", tr_ms)))

    def recovery(self, tr_ms: tuple[float, ...]) -> tuple[Array, Array]:
        """`regrowth`, and the derivative of its logarithm by that of T1."""
        half, u = -0.5 * self.exponent("T1", tr_ms), self.regrowth(tr_ms)
        return u, half * u - half / u
