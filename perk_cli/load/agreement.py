"""Which of a protocol's images a volume's sidecar allows."""

from bisect import bisect_left, bisect_right
from collections.abc import Hashable

from perk_cli.load.opening import Volume
from perk_cli.physics.acquisition import Image
from perk_cli.sequences.recognition import describing, rules_out
from perk_cli.sequences.registry import conventions_of

_RELATIVE = 0.005
"""Headers and protocols round to three digits, so two values agree within half a percent."""
_ABSOLUTE = 0.051
"""Or to one decimal, in ms or degrees."""


def gaps(volume: Volume, image: Image) -> dict[str, float]:
    """For each setting that both state, their difference in tolerances."""
    return {
        key: min(abs(value - allowed) / max(_RELATIVE * abs(allowed), _ABSOLUTE) for allowed in image.settings[key])
        for key, value in volume.settings.items()
        if key in image.settings
    }


def ruled_out(volume: Volume, image: Image) -> bool:
    """Whether the volume is of another kind of scan than the image."""
    switches = conventions_of(image.sequence).switches
    unforeseen = any(volume.settings.get(key) and key not in image.settings for key in switches)
    return unforeseen or rules_out(volume.series.identity.kind, image.sequence)


def contradicts(volume: Volume, image: Image) -> bool:
    """Whether the volume's sidecar says that it is not this image."""
    return ruled_out(volume, image) or max(gaps(volume, image).values(), default=0) > 1


class _Alike:
    """Images of one sequence that state the same settings, sorted by each so that a value finds its own at once."""

    def __init__(self, images: dict[int, Image]) -> None:
        self.indices, self.first = list(images), next(iter(images.values()))
        self._sorted = {
            key: sorted((value, index) for index, image in images.items() for value in image.settings[key])
            for key in self.first.settings
        }

    def near(self, volume: Volume) -> list[int]:
        """The images that may agree with the volume: those near it in the setting that leaves the fewest."""
        windows = []
        for key in self._sorted.keys() & volume.settings.keys():
            value, pairs = volume.settings[key], self._sorted[key]
            reach = 2 * max(_RELATIVE * abs(value), _ABSOLUTE)
            start, stop = bisect_left(pairs, (value - reach,)), bisect_right(pairs, (value + reach,))
            windows.append((stop - start, start, key))
        if not windows:
            return self.indices
        count, start, key = min(windows)
        return [index for _, index in self._sorted[key][start : start + count]]


class Agreement:
    """Answers for one protocol's images. A volume costs about the same however many there are."""

    def __init__(self, images: list[Image]) -> None:
        groups: dict[Hashable, dict[int, Image]] = {}
        for index, image in enumerate(images):
            groups.setdefault((image.sequence, frozenset(image.settings)), {})[index] = image
        self._images, self._groups = images, [_Alike(each) for each in groups.values()]
        self._known: dict[Hashable, frozenset[int] | None] = {}

    def allowed(self, volume: Volume) -> frozenset[int] | None:
        """The images that the sidecar allows, or None if it says nothing of them."""
        telling = {key for group in self._groups for key in group.first.settings}
        telling |= {key for group in self._groups for key in conventions_of(group.first.sequence).switches}
        key = volume.series.identity.kind, frozenset(pair for pair in volume.settings.items() if pair[0] in telling)
        if key not in self._known:
            self._known[key] = self._allowed(volume)
        return self._known[key]

    def _allowed(self, volume: Volume) -> frozenset[int] | None:
        possible = [group for group in self._groups if not ruled_out(volume, group.first)]
        if not any(group.first.settings.keys() & volume.settings.keys() for group in possible):
            if len(possible) == len(self._groups):
                return None
            return frozenset(index for group in possible for index in group.indices)
        near = [index for group in possible for index in group.near(volume)]
        worst = {index: max(gaps(volume, self._images[index]).values(), default=1.0) for index in near}
        limit = min(1, min(worst.values(), default=1) + 1e-6)
        allowed = frozenset(index for index, gap in worst.items() if gap <= limit)
        usual = describing(volume.series.identity.kind)[:1]
        return frozenset(index for index in allowed if self._images[index].sequence in usual) or allowed
