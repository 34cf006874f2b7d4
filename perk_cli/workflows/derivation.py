"""A protocol from sidecars, for `perk init` and for studies that bring none."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from perk_cli.errors import PerkError, listing
from perk_cli.estimators.settings import Config
from perk_cli.files.atomic import replacing
from perk_cli.files.images import open_image, split_name
from perk_cli.files.protocol_file import explain
from perk_cli.files.sidecars import KEYS, read_sidecar
from perk_cli.journal import Journal
from perk_cli.physics.fisher import require_identifiable
from perk_cli.physics.registry import sequence_class, sequence_names
from perk_cli.physics.schema import SettingError
from perk_cli.workflows.inputs.opening import is_magnitude

Settings = dict[str, float]


@dataclass
class Derived:
    """A protocol as plain data, and what the sidecars could not tell."""

    data: dict[str, Any] = field(default_factory=dict)
    unknowns: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)


def _volumes(name: str) -> int:
    """How many volumes a sidecar describes. It may come without its image."""
    path = split_name(name)[0]
    try:
        return open_image(name).count
    except PerkError:
        fields = read_sidecar(path).fields
        return (
            max(
                (len(v) for keys, _ in KEYS.values() for key in keys if isinstance(v := fields.get(key), list)),
                default=1,
            )
            or 1
        )


def _collect(names: list[str], forced: str | None, derived: Derived) -> dict[str, list[tuple[str, Settings]]]:
    """Each sequence's volumes, with the settings that it takes."""
    found: dict[str, list[tuple[str, Settings]]] = defaultdict(list)
    seen: set[Path] = set()
    kinds = sequence_names()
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
            derived.skipped.append(f"{name} (not a magnitude image of a relaxometry scan)")
            continue
        for acquisition in sidecar.acquisitions(_volumes(name)):
            kind = forced or next((n for n in kinds if sequence_class(n).recognises(acquisition)), None)
            if kind is None or not acquisition.settings:
                derived.skipped.append(f"{name} ({'no sequence fits its sidecar' if sidecar.paths else 'no sidecar'})")
                break
            if acquisition.settings.get("tr_ms", 0) > 1e5 or acquisition.settings.get("te_ms", 0) > 3000:
                raise PerkError(
                    f"{sidecar.paths[-1]}: its times look like milliseconds. Sidecars are in seconds; mend it."
                )
            found[kind].append((name, acquisition.settings))
    return found


def _scan_entry(kind: str, volumes: list[tuple[str, Settings]], derived: Derived) -> dict[str, Any]:
    sequence = sequence_class(kind)
    for name, settings in volumes:
        for key, declared in sequence.model_fields.items():
            if declared.is_required() and key not in ("sequence", *settings):
                wanted = KEYS[key][0][-1] if key in KEYS else key
                raise PerkError(
                    f"{name}: its sidecar has no {wanted}, which {kind} needs. Add it, or write the protocol by hand."
                )
    rows = sequence.scan_settings([settings for _, settings in volumes])
    keys = [
        key for key in sequence.model_fields if key in KEYS and key != "spoil_deg" and all(key in row for row in rows)
    ]
    table = sorted(tuple(row[key] for key in keys) for row in rows)
    entry: dict[str, Any] = {"sequence": kind}
    for index, key in enumerate(keys):
        column = [row[index] for row in table]
        entry[key] = column if len(set(column)) > 1 or (index == 0 and len(set(table)) < len(table)) else column[0]
    derived.unknowns += sequence.assumptions(entry)
    return entry


def derive(names: list[str], forced: str | None) -> tuple[Config, Derived]:
    derived = Derived()
    try:
        found = _collect(names, forced and forced.lower(), derived)
        scans = [_scan_entry(kind, found[kind], derived) for kind in sorted(found, reverse=True)]
    except SettingError as error:
        raise PerkError(f"--sequence: {error}") from error
    if not scans:
        raise PerkError(
            f"{listing(derived.skipped or names)}: no scan could be told. Convert with dcm2niix, which writes "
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
            if all(parameter.name in scan.proposals() for scan in users):
                proposal = users[0].proposals()[parameter.name]
                data["latent" if isinstance(proposal, dict) else "fixed"][parameter.name] = proposal
            elif parameter.name == "kappa":
                data["known"]["kappa"] = prior
            elif parameter.default is None and not all(scan.can_omit(parameter.name, built) for scan in users):
                data["latent"][parameter.name] = prior
        derived.data = {key: value for key, value in data.items() if value}
        config = Config.model_validate(derived.data)
        require_identifiable(config, jointly=True)
    except (ValidationError, PerkError) as error:
        cause = explain(error)[1] if isinstance(error, ValidationError) else error
        raise PerkError(f"{listing(names, 3)}: the sidecars give no usable protocol: {cause}") from error
    return config, derived


_COMMENTS = {
    "scans": "from the sidecars, with times in ms; a list gives one image for each value",
    "latent": "estimated with M0; these are wide general ranges",
    "known": "the map given with --kappa; with no map, pass --kappa 1",
    "fixed": "these scans hardly reveal it, so this is a typical value",
}


def _flow(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_flow(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_flow, value))}]"
    return f"{value:.10g}" if isinstance(value, float) else value


def init_protocol(names: list[str], forced: str | None, out: Path | None, overwrite: bool) -> str:
    """The commented protocol, which is also written to `out` if that is given."""
    journal = Journal()
    config, derived = derive(names, forced)
    if len(config.scans) > 1:
        derived.unknowns.append("whether all scans share one receiver gain, as a joint fit needs")
    if config.known:
        derived.unknowns.append("whether you have a κ (B1) map")
    derived.unknowns.append("the range of your tissue's values")
    lines = [
        "# Written by perk init. The sidecars could not tell:",
        *(f"# - {text}" for text in derived.unknowns),
    ]
    for section, content in derived.data.items():
        lines.append(f"{section + ':':9}# {_COMMENTS[section]}")
        items = (
            [f"- {_flow(scan)}" for scan in content]
            if section == "scans"
            else [f"{k}: {_flow(v)}" for k, v in content.items()]
        )
        lines += [f"  {item}" for item in items]
    text = "\n".join(lines) + "\n"
    if derived.skipped:
        journal.warn(f"left out: {listing(derived.skipped)}")
    for unknown in derived.unknowns:
        journal.note(f"the sidecars could not tell {unknown}")
    if out:
        with replacing(out, overwrite, [split_name(name)[0] for name in names]) as temporary:
            temporary.write_text(text, "utf-8")
        journal.note(f"wrote {out}, for {len(config.images)} images")
    return text
