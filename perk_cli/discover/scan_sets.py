"""The sets of scans in an examination that can be fitted, each with its protocol and its B1 map."""

from dataclasses import dataclass, field, replace

from perk_cli.discover.b1_choice import Choice, Measurement, choose, measurements_among
from perk_cli.discover.collection import Collection, collections_of
from perk_cli.discover.examinations import Examination
from perk_cli.discover.grouping import Grouping, Member, Omission, group
from perk_cli.discover.proposal import Proposal, propose_for
from perk_cli.estimators.protocol import Protocol
from perk_cli.files.series import Series, natural_key, on_one_grid
from perk_cli.load.job import Label
from perk_cli.load.matching import match_images
from perk_cli.load.opening import open_for
from perk_cli.runtime.errors import PerkError, listing
from perk_cli.runtime.findings import Finding, finding
from perk_cli.runtime.journal import Journal
from perk_cli.runtime.options import Inputs, Request


@dataclass(frozen=True)
class ScanSet:
    """The files of one fit. It has a `protocol`, with its reasons in a `proposal`, or else a `cause` why not."""

    label: Label
    files: list[Series]
    protocol: Protocol | None = None
    proposal: Proposal | None = None
    b1: Choice = field(default_factory=Choice)
    cause: str = ""
    findings: tuple[Finding, ...] = ()


@dataclass(frozen=True)
class Sorted:
    """What becomes of an examination's files."""

    sets: list[ScanSet]
    omitted: list[Omission]


def suits(protocol: Protocol, inputs: Inputs) -> bool:
    """Whether the images of `inputs` can be matched to a protocol."""
    silent = Journal(muted=True)
    try:
        return bool(match_images(protocol.images, open_for(protocol, inputs, [], silent), silent))
    except PerkError:
        return False


def _files(members: list[Member]) -> list[Series]:
    both = (series for member in members for series in (member.series, member.partner))
    return list(dict.fromkeys(series for series in both if series))


def left_out(omitted: list[Omission], others: list[list[Series]], chosen: list[Series]) -> list[Finding]:
    """A finding for each file, and each other group of files, that is not among those `chosen`."""
    found = [
        finding("left-out" if each.expected else "not-in-protocol", f"left out {each.label}: {each.why}.")
        for each in omitted
    ]
    for files in others:
        elsewhere = files[0].identity.kind is chosen[0].identity.kind and not on_one_grid(files[0], chosen[0])
        why = "on another grid" if elsewhere else f"{files[0].identity}, which is another set of scans"
        code = "left-out" if elsewhere or len(files) == 1 else "not-in-protocol"
        found.append(finding(code, f"left out {listing((series.label for series in files), 4)}: {why}."))
    return found


def nothing_to_fit(causes: list[str], omitted: list[Omission], others: list[Series]) -> str:
    """Why some files give no fit: the first of their groups' `causes`, and what became of the rest."""
    by_cause: dict[str, list[str]] = {}
    for each in omitted:
        by_cause.setdefault(each.why, []).append(each.label)
    reasons = "; ".join(f"{listing(labels, 3)}: {why}" for why, labels in by_cause.items())
    if not causes:
        return (
            f"{reasons or 'no image is given'}. That leaves no scan to fit. Give the magnitude images of a relaxometry "
            "scan, with the sidecars that dcm2niix writes, or write the protocol by hand. "
            "Where the sidecars name no sequence, pass --sequence."
        )
    apart = f" On another grid, or of another kind: {listing((each.label for each in others), 3)}." if others else ""
    return causes[0] + apart + (f" Left out: {reasons}." if reasons else "")


class _Sorter:
    """Sorts one examination. A `protocol` is the user's own, and serves every set."""

    def __init__(self, examination: Examination, request: Request, protocol: Protocol | None) -> None:
        self._examination, self._request, self._protocol = examination, request, protocol
        self._measurements: list[Measurement] = [] if examination.label else measurements_among(examination.files)
        self._given_kappa = examination.stated.kappa or request.inputs.kappa
        self.omitted: list[Omission] = []

    def _b1(self, files: list[Series]) -> Choice:
        if self._given_kappa or not files:
            return Choice()
        return choose(self._measurements, files, self._request.inputs)

    def _has_kappa(self, b1: Choice) -> bool:
        hints, found = self._request.hints, b1.measurement
        if hints.has_kappa or self._given_kappa:
            return True
        if found is None or not found.is_readable(self._request.inputs):
            return False
        return hints.finds_kappa or found.kind == "TB1map"

    def _proposed(self, collection: Collection, members: list[Member]) -> ScanSet:
        files = _files(members)
        found = ScanSet(collection.label, files, b1=self._b1(files))
        try:
            proposal = propose_for(members, replace(self._request.hints, has_kappa=self._has_kappa(found.b1)))
        except PerkError as error:
            return replace(found, cause=str(error))
        return replace(found, protocol=proposal.protocol, proposal=proposal, findings=tuple(proposal.findings))

    def _as_given(self, collection: Collection, files: list[Series]) -> ScanSet:
        return ScanSet(collection.label, files, self._protocol, b1=self._b1(files))

    def _grouping(self, collection: Collection) -> Grouping:
        grouping = group(collection.files, self._request.hints)
        self.omitted += grouping.omitted
        return grouping

    def _named(self, collection: Collection) -> ScanSet:
        """The largest group that gives a protocol. A file that cannot be read fails the whole collection."""
        if self._protocol:
            return self._as_given(collection, collection.files)
        refused = ScanSet(collection.label, collection.files)
        faults = [series.fault for series in collection.files if series.fault]
        if faults:
            return replace(refused, cause=faults[0])
        grouping, causes = self._grouping(collection), []
        for members in grouping.groups:
            found = self._proposed(collection, members)
            if found.protocol:
                others = [_files(each) for each in grouping.groups if each is not members]
                why = "it does not go with the rest of its collection"
                self.omitted += [Omission(series.label, why) for files in others for series in files]
                return replace(found, findings=(*found.findings, *left_out(grouping.omitted, others, found.files)))
            causes.append(found.cause)
        rest = [series for members in grouping.groups[1:] for series in _files(members)]
        return replace(refused, cause=nothing_to_fit(causes, grouping.omitted, rest))

    def _suited(self, collection: Collection, protocol: Protocol) -> list[ScanSet]:
        """The groups that the user's protocol describes or, failing that, what it can match among all the files."""

        def is_suited(files: list[Series]) -> bool:
            return suits(protocol, replace(self._request.inputs, images=tuple(series.label for series in files)))

        measuring = {series for each in self._measurements for series in each.files}
        named = (self._request.inputs.kappa, self._request.inputs.mask)
        every = [each for each in collection.files if not (each.fault or each in measuring or each.label in named)]
        groups = [] if self._request.inputs.ignore_sidecars else self._grouping(collection).groups
        suited = [files for files in map(_files, groups) if is_suited(files)]
        if not suited and every and is_suited(every):
            suited = [every]
        why = "the given protocol does not describe it"
        self.omitted += [Omission(series.label, why) for members in groups for series in _files(members)]
        return [self._as_given(collection, files) for files in suited]

    def sets(self, collection: Collection) -> list[ScanSet]:
        if collection.label.named:
            return [self._named(collection)]
        if self._protocol:
            return self._suited(collection, self._protocol)
        return [self._proposed(collection, members) for members in self._grouping(collection).groups]


def sort_examination(examination: Examination, request: Request, protocol: Protocol | None) -> Sorted:
    """Sort an examination's files into sets, in the order of their first files' names."""
    sorter = _Sorter(examination, request, protocol)
    sets = [each for collection in collections_of(examination) for each in sorter.sets(collection)]
    return Sorted(sorted(sets, key=lambda each: natural_key(each.files[0].label)), sorter.omitted)
