"""A protocol from sidecars, for `perk init` and for studies that bring none."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from perk_cli.estimators.protocol import Protocol
from perk_cli.files.images import open_image, split_name
from perk_cli.files.protocol_file import explain
from perk_cli.files.sidecars import KEYS, read_sidecar
from perk_cli.inputs.advice import Settings, assumptions, listed_settings, proposals
from perk_cli.inputs.identify import identify
from perk_cli.inputs.opening import is_magnitude
from perk_cli.physics.fisher import require_identifiable
from perk_cli.physics.registry import sequence_class
from perk_cli.physics.schema import SettingError
from perk_cli.runtime.errors import PerkError, listing


@dataclass
class Proposal:
    """A protocol as plain data, and what the sidecars could not tell."""

    data: dict[str, Any] = field(default_factory=dict)
    unknowns: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)


def _volumes(name: str) -> int:
    """How many volumes a sidecar describes. It may come without its image."""
    try:
        return open_image(name).count
    except PerkError:
        fields = read_sidecar(split_name(name)[0]).fields
        values = [fields.get(key) for keys, _ in KEYS.values() for key in keys]
        return max([1, *(len(value) for value in values if isinstance(value, list))])


def _collect(names: list[str], forced: str | None, proposal: Proposal) -> dict[str, list[tuple[str, Settings]]]:
    """Each sequence's volumes, with the settings that it takes."""
    found: dict[str, list[tuple[str, Settings]]] = defaultdict(list)
    seen: set[Path] = set()
    for name in sorted(names, key=lambda name: name.lower().endswith(".json")):
        path = split_name(name)[0]
        if not path.is_file():
            raise PerkError(f"{path}: no such file. Name the images, or their JSON sidecars.")
        sidecar = read_sidecar(path)
        own = {file.absolute() for file in sidecar.paths[-1:]}
        if path.suffix.lower() in (".json", ".img") and own & seen:
            continue
        seen |= own
        if not is_magnitude(path, "", sidecar) or sidecar.suffix.lower().startswith("tb1"):
            proposal.skipped.append(f"{name} (not a magnitude image of a relaxometry scan)")
            continue
        for acquisition in sidecar.acquisitions(_volumes(name)):
            kind = forced or identify(acquisition)
            if kind is None or not acquisition.settings:
                proposal.skipped.append(f"{name} ({'no sequence fits its sidecar' if sidecar.paths else 'no sidecar'})")
                break
            if acquisition.settings.get("tr_ms", 0) > 1e5 or acquisition.settings.get("te_ms", 0) > 3000:
                raise PerkError(
                    f"{sidecar.paths[-1]}: its times look like milliseconds. Sidecars are in seconds; mend it."
                )
            found[kind].append((name, acquisition.settings))
    return found


def _scan_entry(kind: str, volumes: list[tuple[str, Settings]], proposal: Proposal) -> dict[str, Any]:
    sequence = sequence_class(kind)
    for name, settings in volumes:
        for key, declared in sequence.model_fields.items():
            if declared.is_required() and key not in ("sequence", *settings):
                wanted = KEYS[key][0][-1] if key in KEYS else key
                raise PerkError(
                    f"{name}: its sidecar has no {wanted}, which {kind} needs. Add it, or write the protocol by hand."
                )
    rows = listed_settings(kind, [settings for _, settings in volumes])
    keys = [
        key for key in sequence.model_fields if key in KEYS and key != "spoil_deg" and all(key in row for row in rows)
    ]
    table = sorted(tuple(row[key] for key in keys) for row in rows)
    entry: dict[str, Any] = {"sequence": kind}
    for index, key in enumerate(keys):
        column = [row[index] for row in table]
        entry[key] = column if len(set(column)) > 1 or (index == 0 and len(set(table)) < len(table)) else column[0]
    proposal.unknowns += assumptions(entry)
    return entry


def propose(names: list[str], forced: str | None) -> tuple[Protocol, Proposal]:
    """The protocol that the sidecars of `names` describe. `forced` is the sequence of them all, if given."""
    proposal = Proposal()
    try:
        found = _collect(names, forced and forced.lower(), proposal)
        scans = [_scan_entry(kind, found[kind], proposal) for kind in sorted(found, reverse=True)]
    except SettingError as error:
        raise PerkError(f"--sequence: {error}") from error
    if not scans:
        raise PerkError(
            f"{listing(proposal.skipped or names)}: no scan could be told. Convert with dcm2niix, which writes "
            "sidecars; name the sequence with perk init --sequence; or adapt a bundled protocol."
        )
    try:
        built = tuple(sequence_class(scan["sequence"]).model_validate(scan) for scan in scans)
        data: dict[str, Any] = {"scans": scans, "latent": {}, "known": {}, "fixed": {}}
        for parameter in {p.name: p for scan in built for p in scan.parameters}.values():
            users = [scan for scan in built if parameter in scan.parameters]
            logarithmic = parameter.unit == "ms"
            prior = {
                "prior": "loguniform" if logarithmic else "uniform",
                parameter.range_key: list(parameter.usual),
            }
            if all(parameter.name in proposals(scan) for scan in users):
                choice = proposals(users[0])[parameter.name]
                data["latent" if isinstance(choice, dict) else "fixed"][parameter.name] = choice
            elif parameter.name == "kappa":
                data["known"]["kappa"] = prior
            elif parameter.default is None and not all(scan.can_omit(parameter.name, built) for scan in users):
                data["latent"][parameter.name] = prior
        proposal.data = {key: value for key, value in data.items() if value}
        protocol = Protocol.model_validate(proposal.data)
        require_identifiable(protocol, jointly=True)
    except (ValidationError, PerkError) as error:
        cause = explain(error)[1] if isinstance(error, ValidationError) else error
        raise PerkError(f"{listing(names, 3)}: the sidecars give no usable protocol: {cause}") from error
    return protocol, proposal
