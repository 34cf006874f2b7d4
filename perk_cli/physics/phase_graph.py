"""Extended phase graphs for hard pulses and ideal dephasing."""

import numpy as np

from perk_cli.physics.tissue import Array

_MAX_STEADY_ORDERS = 3000
"""This bounds the loop as T2 grows. It cuts in above T2 = 430 TR, where the orders that are dropped have decayed by
less than the usual e⁻⁷."""


class PhaseGraph:
    """Configurations F+, F− and Z of a train of pulses about one axis, each of shape (orders, voxels).

    One axis keeps every configuration real. In a `cpmg` train the magnetisation starts along that axis, and the pulses
    lie midway between echoes: they see only the orders ½, 1½ and so on.
    `shifts` is the number of calls to `dephase`; orders that cannot return by then are dropped.
    """

    def __init__(self, voxels: int, shifts: int, cpmg: bool = False, dtype: type = float) -> None:
        # F+ and F− slide through longer buffers, so that dephasing copies nothing.
        self._plus: Array = np.zeros((2 * shifts + 2, voxels), dtype)
        self._minus: Array = np.zeros((2 * shifts + 2, voxels), dtype)
        self._z: Array = np.zeros((shifts // 2 + 2, voxels), dtype)
        self._left, self._done = shifts, 0
        self._cpmg = cpmg
        self._angle: Array | None = None

    def _states(self) -> tuple[Array, Array, Array]:
        orders = min(self._done, self._left) + 1
        return self._plus[self._left :][:orders], self._minus[self._done :][:orders], self._z[:orders]

    @property
    def echo(self) -> Array:
        """The signal now, F+ of order 0; in a CPMG train, what comes to order 0 at the next echo."""
        return -self._minus[self._done].conj() if self._cpmg else self._plus[self._left].copy()

    def start(self, transverse: Array | float = 0.0, longitudinal: Array | float = 0.0) -> None:
        """Set the magnetisation before the first pulse."""
        plus, minus, z = self._states()
        plus[0], minus[0], z[0] = transverse, 0 if self._cpmg else transverse, longitudinal

    def pulse(self, angle: Array) -> None:
        """Rotate every configuration by `angle` radians."""
        plus, minus, z = self._states()
        mean = plus + minus
        mean *= 0.5
        if angle is not self._angle:  # a train repeats one pulse
            self._angle, self._turn = angle, (np.cos(angle) - 1, np.sin(angle))
        change, sine = self._turn
        step = mean * change
        step += z * sine
        z *= change + 1
        mean *= sine
        z -= mean
        plus += step
        minus += step

    def precess(self, turn: Array) -> None:
        """Turn about z by the phase of `turn`. This needs a complex graph."""
        plus, minus, _ = self._states()
        plus *= turn
        minus *= turn.conj()

    def relax(self, e1: Array, e2: Array, regrow: bool = True) -> None:
        """Decay by the factors `e1` and `e2`, and let Z recover if `regrow`."""
        plus, minus, z = self._states()
        plus *= e2
        minus *= e2
        z *= e1
        if regrow:
            z[0] += 1 - e1

    def dephase(self) -> None:
        """Apply one cycle of the gradient, which moves every transverse order by one."""
        self._left -= 1
        self._done += 1
        self._plus[self._left] = -self._minus[self._done - 1].conj() if self._cpmg else self._minus[self._done]


def steady_state(
    angle: Array, e1: Array, e2: Array, increment: Array | float = 0.0, diffusion: tuple[Array, Array] | None = None
) -> tuple[Array, Array]:
    """Order 0 just after a pulse and just before one, when the RF phase grows quadratically by `increment` radians.

    In the frame of each pulse the graph does not change with time: order k gains the phase k × increment
    in each TR. Its steady state is then a continued fraction over the orders, from the highest down,
    and no transient has to be waited out. `diffusion` is q² D × TR and q² D × the duration of the spoiler, whose
    area gives the wave number q.
    """
    cosine, (whole, ramp) = np.cos(angle), diffusion or (np.zeros(1), np.zeros(1))
    orders = min(_MAX_STEADY_ORDERS, 2 - 7 / np.log(np.clip(e2.max(), 1e-9, 1 - 1e-9)))
    orders = min(orders, 3 + (25 / (whole.min() + 1e-30)) ** (1 / 3))
    turn = np.exp(1j * increment) if np.any(increment) else 1.0
    returned: Array = np.zeros(1)  # F− coming back to an order, per unit of F+ that left it
    for order in range(int(orders), 0, -1):
        stored = e1 * turn**order * np.exp(-whole * order**2)
        kept = 0.5 * ((cosine - stored) / (1 - stored * cosine) + 1)
        swapped = kept - 1
        reflected = swapped + kept**2 * returned / (1 - swapped * returned)
        there_and_back = np.exp(ramp / 3 - whole * (order**2 + (order - 1) ** 2))
        returned = reflected * (e2**2 * turn ** (2 * order - 1) * there_and_back)
    slant = -returned.imag / (1 + returned.real)
    feedback = (cosine - e1) * (returned.real - returned.imag * slant)
    after = np.sin(angle) * (1 - e1) / (1 - e1 * cosine - feedback) * (1 + 1j * slant)
    return after, -returned * after
