"""Extended phase graphs for hard pulses and ideal dephasing, without diffusion."""

import numpy as np

from perk_cli.physics.tissue import Array

_MAX_STEADY_ORDERS = 3000


class PhaseGraph:
    """Configurations F+, F− and Z of a train of pulses about one axis, each of shape (orders, voxels).

    One axis keeps every configuration real. Magnetisation that starts `along_axis` (CPMG) is a quarter
    turn from that which the pulses tip, which flips the sign where F− passes into F+.
    `shifts` is the number of calls to `dephase`; orders that cannot return by then are dropped.
    """

    def __init__(self, voxels: int, shifts: int, along_axis: bool = False) -> None:
        # F+ and F− slide through longer buffers, so that dephasing copies nothing.
        self._plus = np.zeros((2 * shifts + 2, voxels))
        self._minus = np.zeros((2 * shifts + 2, voxels))
        self._z = np.zeros((shifts // 2 + 2, voxels))
        self._left, self._done = shifts, 0
        self._sign = -1.0 if along_axis else 1.0

    def _states(self) -> tuple[Array, Array, Array]:
        orders = min(self._done, self._left) + 1
        return self._plus[self._left :][:orders], self._minus[self._done :][:orders], self._z[:orders]

    @property
    def echo(self) -> Array:
        """The signal now: F+ of order 0."""
        return self._plus[self._left].copy()

    def start(self, transverse: Array | float = 0.0, longitudinal: Array | float = 0.0) -> None:
        """Set the magnetisation before the first pulse."""
        plus, minus, z = self._states()
        plus[0], minus[0], z[0] = transverse, self._sign * transverse, longitudinal

    def pulse(self, angle: Array) -> None:
        """Rotate every configuration by `angle` radians."""
        plus, minus, z = self._states()
        mean = plus + minus
        mean *= 0.5
        change = np.cos(angle) - 1
        sine = np.sin(angle)
        step = mean * change
        step += z * sine
        z *= change + 1
        mean *= sine
        z -= mean
        plus += step
        minus += step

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
        self._plus[self._left] = self._sign * self._minus[self._done]


def spoiled_steady_state(angle: Array, e1: Array, e2: Array, increment: Array) -> Array:
    """F+ of order 0 just after a pulse, when the RF phase grows quadratically by `increment` radians.

    In the frame of each pulse the graph does not change with time: order k gains the phase k × increment
    in each TR. Its steady state is then a continued fraction over the orders, from the highest down,
    and no transient has to be waited out.
    """
    cosine = np.cos(angle)
    orders = int(min(_MAX_STEADY_ORDERS, 2 - 7 / np.log(np.clip(e2.max(), 1e-9, 1 - 1e-9))))
    returned: Array = np.zeros(1, complex)  # F− coming back to an order, per unit of F+ that left it
    for order in range(orders, 0, -1):
        stored = e1 * np.exp(1j * order * increment)
        kept = 0.5 * ((cosine - stored) / (1 - stored * cosine) + 1)
        swapped = kept - 1
        reflected = swapped + kept**2 * returned / (1 - swapped * returned)
        returned = reflected * (e2**2 * np.exp(1j * (2 * order - 1) * increment))
    slant = -returned.imag / (1 + returned.real)
    feedback = (cosine - e1) * (returned.real - returned.imag * slant)
    return np.sin(angle) * (1 - e1) / (1 - e1 * cosine - feedback) * (1 + 1j * slant)
