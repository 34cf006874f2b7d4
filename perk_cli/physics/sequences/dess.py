"""Dual-echo steady state."""

from dataclasses import replace

import numpy as np

from perk_cli.physics.acquisition import Image
from perk_cli.physics.parameters import KAPPA, T1, T2
from perk_cli.physics.sequence import Sequence
from perk_cli.physics.tissue import Array, Tissue
from perk_cli.physics.units import Degrees, GradientEchoMs, RepetitionMs


class Dess(Sequence):
    """Two images for each flip angle: echo 1 comes TE after a pulse, echo 2 TE before the next.

    With v = (E1 − cos a) / (1 − E1 cos a) and η² = (1 − E2²) / (1 − E2² v²), they are
    tan(a/2) (1 − η v) exp(−TE / T2) and tan(a/2) (1 − η) exp(+TE / T2). Diffusion and T2′ are neglected.
    """

    flip_deg: Degrees
    tr_ms: RepetitionMs
    te_ms: GradientEchoMs

    parameters = (T1, T2, KAPPA)
    analytic = ("T1", "T2")
    nonnegative = True

    def signal(self, tissue: Tissue) -> Array:
        angle, e1, e2 = tissue.flip(self.flip_deg), tissue.decay("T1", self.tr_ms), tissue.decay("T2", self.tr_ms)
        v = (e1 - np.cos(angle)) / (1 - e1 * np.cos(angle))
        eta = np.sqrt((1 - e2 * e2) / (1 - np.square(e2 * v)))
        decay, tangent = tissue.decay("T2", self.te_ms), np.abs(np.tan(angle / 2))
        echoes = np.broadcast_arrays((1 - eta * v) * decay * tangent, (1 - eta) / decay * tangent)
        return np.stack(echoes, axis=1).reshape(2 * self.count, -1)

    def slopes(self, tissue: Tissue) -> tuple[Array, dict[str, Array]]:
        tangent = tissue.half_tangent(self.flip_deg)
        u, u_slope = tissue.recovery(self.tr_ms)
        one_minus_v = 2 * u / (u + tangent * tangent)
        v = 1 - one_minus_v
        w = one_minus_v * (1 + v)  # 1 − v²
        twice_tr = tuple(2 * tr for tr in self.tr_ms)
        remaining = 1 - tissue.decay("T2", twice_tr)
        excess = w * tissue.decay("T2", twice_tr) / remaining  # 1 / η² − 1
        eta_squared = 1 / (1 + excess)
        eta = np.sqrt(eta_squared)
        excess *= eta_squared  # now 1 − η²
        one_minus_eta = excess / (1 + eta)
        excess *= eta
        excess *= -0.5  # now dη / d log(1 / η² − 1)
        eta_by_t1 = excess * (v * u_slope)
        minus_eta_by_t2 = excess * (tissue.exponent("T2", twice_tr) / remaining)

        decay, exponent = tissue.decay("T2", self.te_ms), tissue.exponent("T2", self.te_ms)
        first, second = tangent * decay, tangent / decay
        signal, by_t1, by_t2 = out = np.empty((3, self.count, 2, tissue.voxels), tissue.dtype)
        np.multiply(first, one_minus_v + v * one_minus_eta, out=signal[:, 0])
        np.multiply(second, one_minus_eta, out=signal[:, 1])
        np.multiply(first, 0.5 * eta * (w * u_slope) - v * eta_by_t1, out=by_t1[:, 0])
        np.multiply(second, -eta_by_t1, out=by_t1[:, 1])
        np.subtract(first * (v * minus_eta_by_t2), signal[:, 0] * exponent, out=by_t2[:, 0])
        np.add(second * minus_eta_by_t2, signal[:, 1] * exponent, out=by_t2[:, 1])
        signal, by_t1, by_t2 = out.reshape(3, 2 * self.count, tissue.voxels)
        return signal, {"T1": by_t1, "T2": by_t2}

    def images(self, name: str) -> list[Image]:
        echoes = []
        for image, tr, te in zip(super().images(name), self.each("tr_ms"), self.each("te_ms"), strict=True):
            # Scanners time the second echo from the next pulse, from the last, or from the one before.
            for echo, times in ((1, (te,)), (2, (te, tr - te, 2 * tr - te))):
                settings = image.settings | {"te_ms": times, "echo": (float(echo),)}
                echoes.append(
                    replace(image, name=f"{image.name}_e{echo}", settings=settings, echo=echo, bright=echo == 1)
                )
        return echoes
