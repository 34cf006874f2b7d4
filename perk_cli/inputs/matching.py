"""Which volume is which image: by sidecar, else by name, else in the order given."""

import re
from collections import defaultdict
from dataclasses import dataclass

from perk_cli.files.images import split_name, stem
from perk_cli.files.sidecars import KEYS
from perk_cli.inputs.opening import Opened, Volume
from perk_cli.physics.acquisition import Image
from perk_cli.runtime.errors import PerkError, listing
from perk_cli.runtime.journal import Journal

BY_ORDER = "order"
# Other ways that file names state an image's setting. BIDS's flip-1 is an index, so it is not one.
_SPELLINGS = {
    "flip_deg": r"(?<![a-z])fa[_-]?(\d+(?:[.p]\d+)?)|(?<![\d.])(\d+(?:[.p]\d+)?)deg",
    "ti_ms": r"(?<![a-z])ti[_-]?(\d+(?:[.p]\d+)?)",
    "te_ms": r"(?<![a-z])te[_-]?(\d+(?:[.p]\d+)?)",
    "echo": r"(?<![a-z0-9])e(?:cho)?[_-]?(\d+)(?![a-z0-9])",
}


@dataclass(frozen=True)
class Match:
    """The volume that serves as an image, and whether its sidecar, its name or its order said so."""

    image: Image
    volume: Volume
    by: str


def _tokens(text: str) -> str:
    return "_" + "_".join(re.findall(r"[^\W_]+", text.casefold())) + "_"


def _gaps(volume: Volume, image: Image) -> dict[str, float]:
    """For each setting that both state, their difference in tolerances: 0.5%, and at least 0.051."""
    return {
        key: min(abs(value - allowed) / max(0.005 * abs(allowed), 0.051) for allowed in image.settings[key])
        for key, value in volume.acquisition.settings.items()
        if key in image.settings
    }


def _contradicts(volume: Volume, image: Image) -> bool:
    return max(_gaps(volume, image).values(), default=0) > 1


def _by_sidecar(volume: Volume, images: list[Image]) -> set[int] | None:
    """The images that the sidecar allows, or None if it says nothing of them."""
    settings = volume.acquisition.settings
    gaps = [_gaps(volume, image) for image in images] if settings else []
    if not any(gaps):
        return None
    worst = [max(each.values(), default=1.0) for each in gaps]
    allowed = {index for index, gap in enumerate(worst) if gap <= 1 and gap <= min(worst) + 1e-6}
    return {index for index in allowed if images[index].sequence in volume.acquisition.kind} or allowed


def _by_name(name: str, volumes: int, names: list[tuple[str, str]]) -> tuple[set[int], bool]:
    """The images whose name, or else whose scan's name, is a whole token; and whether it was their own."""
    tokens = _tokens(name)
    for column in (0, 1) if volumes == 1 else (1,):
        found = {index: pair[column] for index, pair in enumerate(names) if pair[column] in tokens}
        distinct = set(found.values())
        longest = {i for i, own in found.items() if not any(own != other and own in other for other in distinct)}
        if longest and volumes in (1, len(longest)):
            return longest, column == 0
    return set(), False


def _contradiction(volume: Volume, image: Image) -> PerkError:
    def stated(key: str) -> str:
        value, seconds = volume.acquisition.settings[key], KEYS[key][1] != 1
        shown = f"{value / 1000:g} s ({value:g} ms)" if seconds else f"{value:g}"
        return f"{KEYS[key][0][-1]} {shown} where the protocol's {image.name} has {key} {image.settings[key][0]:g}"

    differences = " and ".join(stated(key) for key, gap in _gaps(volume, image).items() if gap > 1)
    return PerkError(
        f"{volume.label}: its sidecar {volume.sidecar.paths[-1].name} has {differences}. "
        "Correct the protocol or, if the sidecar is wrong, pass --ignore-sidecars."
    )


def _spelt(volume: Volume, key: str) -> float | None:
    if key == "echo" and key in volume.acquisition.settings:
        return volume.acquisition.settings[key]
    found = re.findall(_SPELLINGS[key], volume.name.lower()) if volume.source.count == 1 else []
    return float("".join(found[-1]).replace("p", ".")) if found else None


class _Matcher:
    def __init__(self, images: list[Image], volumes: list[Volume], journal: Journal) -> None:
        self.images, self.journal = images, journal
        self.names = [(_tokens(image.name), _tokens(image.scan)) for image in images]
        self.matches: dict[int, Match] = {}
        self.options: dict[Volume, set[int] | None] = {}
        self.misnamed: dict[Volume, int] = {}
        by_source = {v.source: (v.name, v.source.count) for v in volumes}
        named_by_source = {source: _by_name(*pair, self.names) for source, pair in by_source.items()}
        sure = []
        for volume in volumes:
            allowed = _by_sidecar(volume, images)
            named, exactly = named_by_source[volume.source]
            if exactly and allowed is not None:
                if _contradicts(volume, images[min(named)]):
                    self.misnamed[volume] = min(named)
                else:  # a sparse sidecar may fit another image better, but it does not speak against the name
                    allowed |= named
            options = (named or None) if allowed is None else (allowed & named or allowed)
            self.options[volume] = options
            if options and len(options) == 1:
                sure.append((min(options), volume, "sidecar" if options == allowed else "name"))
        for index, volume, by in sure:
            self._assign(index, volume, by)

    @property
    def missing(self) -> list[int]:
        return [index for index in range(len(self.images)) if index not in self.matches]

    def _assign(self, index: int, volume: Volume, by: str) -> None:
        if index in self.matches:
            first = self.matches[index].volume
            for doubled in {first, volume} & set(self.misnamed):
                raise _contradiction(doubled, self.images[self.misnamed[doubled]])
            raise PerkError(
                f"{first.label} and {volume.label} are both image {self.images[index].name}, by {by}. "
                "Leave one out, or list that scan twice in the protocol."
            )
        self.matches[index] = Match(self.images[index], volume, by)
        del self.options[volume]

    def _open_to(self, volume: Volume) -> set[int]:
        options = self.options[volume]
        return set(self.missing) if options is None else options - set(self.matches)

    def by_spelling(self) -> None:
        """Names such as FA5 or e10 count only if they settle every open image of a scan, one file each."""
        for scan in dict.fromkeys(image.scan for image in self.images):
            for key in _SPELLINGS:
                wanted = [i for i in self.missing if self.images[i].scan == scan]
                values = [
                    self.images[i].echo if key == "echo" else self.images[i].settings.get(key, [None])[0]
                    for i in wanted
                ]
                if not wanted or None in values or len(set(values)) < len(values):
                    continue
                numbers = {v: _spelt(v, key) for v in self.options if self._open_to(v) & set(wanted)}
                spelt = [(volume, number) for volume, number in numbers.items() if number is not None]
                if len(spelt) == len(values) and {number for _, number in spelt} == set(values):
                    for volume, number in spelt:
                        if wanted[values.index(number)] in self._open_to(volume):
                            self._assign(wanted[values.index(number)], volume, "name")

    def by_order_among_alike(self) -> None:
        groups: dict[frozenset[int], list[Volume]] = defaultdict(list)
        for volume, options in self.options.items():
            if options:
                groups[frozenset(self._open_to(volume))].append(volume)
        for indices, volumes in sorted(groups.items(), key=lambda group: len(group[0])):
            left = sorted(indices - set(self.matches))
            if len(volumes) == len(left):
                for index, volume in zip(left, volumes, strict=True):
                    self._assign(index, volume, BY_ORDER)

    def by_order(self) -> None:
        missing = self.missing
        volumes = [volume for volume in self.options if self._open_to(volume)]
        strays = [volume for volume, options in self.options.items() if options == set()]
        for volume, index in self.misnamed.items():
            if index in missing:
                raise _contradiction(volume, self.images[index])
        if strays and len(volumes) < len(missing):
            pairs = [(v, self.images[i]) for v in strays for i in missing if _contradicts(v, self.images[i])]
            if pairs:
                raise _contradiction(*min(pairs, key=lambda pair: sum(min(g, 1e3) for g in _gaps(*pair).values())))
        names = listing(self.images[index].name for index in missing)
        if len(volumes) < len(missing):
            given = f"only {listing(v.label for v in volumes)}" if volumes else "no file"
            raise PerkError(
                f"too few images: the protocol has {len(self.images)}, and {given} is left for {names}. "
                "Add what is missing to --images, or correct the protocol."
            )
        if len(volumes) > len(missing) or any(i not in self._open_to(v) for i, v in zip(missing, volumes, strict=True)):
            raise PerkError(
                f"cannot tell which of {listing(v.label for v in volumes)} is {names}. Give only those "
                f"{len(missing)} in that order, or put the images' names in the file names."
            )
        labels = [volume.source.label for volume in volumes]
        natural = sorted(labels, key=lambda label: re.sub(r"\d+", lambda m: m[0].zfill(20), label))
        if self.matches and len(set(labels)) == len(labels):
            self.journal.warn(
                f"nothing identifies {listing(labels)}: taken as {names}, in the order given. Check that."
            )
        elif labels == sorted(labels) != natural:
            self.journal.warn(
                "the files are taken in the order given, which is a shell's, not that of their numbers: "
                f"{listing(labels)}. If that is wrong, list them in the protocol's order."
            )
        for index, volume in zip(missing, volumes, strict=True):
            self._assign(index, volume, BY_ORDER)


def match_images(images: list[Image], opened: Opened, journal: Journal) -> list[Match]:
    """One volume for each image, in the protocol's order. The assignment is always logged."""
    matcher = _Matcher(images, opened.volumes, journal)
    matcher.by_spelling()
    matcher.by_order_among_alike()
    if matcher.missing:
        # A file that was set aside may be the missing image, so the order of the rest means nothing.
        def is_named(name: str) -> bool:
            return bool(_by_name(stem(split_name(name)[0]), 1, matcher.names)[0] & set(matcher.missing))

        if opened.refusals:
            raise opened.refusals[max(opened.refusals, key=is_named)]
        matcher.by_order()
    matches = [matcher.matches[index] for index in range(len(images))]

    swapped = [match.volume.label for match in matches if match.volume in matcher.misnamed]
    if swapped:
        journal.warn(f"{listing(swapped)}: name and sidecar point to different images. The sidecar was followed.")
    for label in [*(volume.label for volume in matcher.options), *opened.refusals]:
        journal.note(f"skipping {label}: every image is matched without it")
    if ordered := [match.image.name for match in matches if match.by == BY_ORDER]:
        journal.note(f"no sidecar or name tells {listing(ordered)} apart: taking them in the order given")
    for line in describe(matches):
        journal.note(line)
    return matches


def describe(matches: list[Match]) -> list[str]:
    """A line for each image, or for a long run of them from one file."""
    if len(matches) > 64 and len({match.volume.source for match in matches}) == 1:
        return [
            f"{matches[0].image.name} to {matches[-1].image.name} <- {matches[0].volume.source.label} (by "
            f"{matches[0].by})"
        ]
    return [f"{match.image.name} <- {match.volume.label} (by {match.by})" for match in matches]
