"""A protocol's entry for one scan, from its files' sidecars and what the user has set."""

from typing import Any

from perk_cli.discover.grouping import Member, frames_of
from perk_cli.files.series import Settings
from perk_cli.files.sidecars import KEYS
from perk_cli.runtime.errors import PerkError, listing, suggest
from perk_cli.runtime.findings import Finding, finding
from perk_cli.runtime.options import Hints
from perk_cli.sequences.registry import sequence_class, sequence_names

_BY_VOLUME = KEYS.keys() - {"spoil_deg", "shots"}
"""The settings that sidecars give for each volume. They may state an RF phase increment, but it needs T2."""


def require_known_keys(hints: Hints) -> None:
    """Refuse a set key that no sequence has."""
    names = sequence_names() if hints.settings else []
    keys = {key for name in names for key in sequence_class(name).model_fields} - {"name", "sequence"}
    for key in hints.settings.keys() - keys:
        raise PerkError(f"--set {key}: no sequence has this key. {suggest(key, sorted(keys))}")


def _fill(volumes: list[list[Settings]], key: str, values: tuple[float, ...], label: str) -> Finding | None:
    """Give the volumes that lack `key` one value, or one each, or one for each volume of every file."""
    by_file = [[settings for settings in file if key not in settings] for file in volumes]
    lacking = [settings for file in by_file for settings in file]
    if not lacking:
        if {settings[key] for file in volumes for settings in file} == set(values):
            return None
        cause = f"{label}: the {key} that is set is not used, since the sidecars give it."
        return finding("unused-input", cause, "If they are wrong, mend them.")
    if len(values) not in (1, len(lacking)) and any(len(file) not in (0, len(values)) for file in by_file):
        raise PerkError(
            f"{label}: {len(values)} values of {key} are set, but {len(lacking)} volumes lack one. Correct it."
        )
    for index, settings in enumerate(lacking):
        settings[key] = values[index % len(values)]
    return None


def _require_settings(name: str, members: list[Member], volumes: list[list[Settings]], given: dict[str, Any]) -> None:
    """Ask for exactly those that the equation needs and that nothing gives."""
    needed = [key for key, declared in sequence_class(name).model_fields.items() if declared.is_required()]
    for member, file in zip(members, volumes, strict=True):
        missing = [key for key in needed if key not in given and any(key not in settings for settings in file)]
        if missing:
            stated = listing(KEYS[key][0][-1] if key in KEYS else key for key in missing)
            flags = " ".join(f"--set {key}=VALUE" for key in missing)
            raise PerkError(
                f"{member.series.label}: no sidecar gives {stated}, which {name} needs. Add that there, in seconds. "
                f"Or pass {flags}, with times in ms, and commas between the volumes' values where they differ."
            )


def scan_entry(name: str, members: list[Member], hints: Hints) -> tuple[dict[str, Any], list[Finding]]:
    """One scan, with a list for each setting that varies."""
    sequence = sequence_class(name)
    fields, conventions = sequence.model_fields, sequence.conventions
    volumes = [[dict(each.settings) for each in member.series.volumes.values()] for member in members]
    given = {key: values for key, values in hints.settings.items() if key in fields}
    by_volume = _BY_VOLUME - set(conventions.scan_wide)
    findings = [_fill(volumes, key, given[key], members[0].series.label) for key in given if key in by_volume]
    every = [settings for file in volumes for settings in file]
    findings.append(conventions.fill_gaps(every, members[0].series.label))
    whole = {
        key: list(values) if len(values) > 1 else values[0] for key, values in given.items() if key not in by_volume
    }
    whole = conventions.stated(frames_of(members)) | whole
    _require_settings(name, members, volumes, {"sequence": name} | whole)
    rows = sequence.scan_settings(every)
    keys = [key for key in fields if key in by_volume and all(key in row for row in rows)]
    if "mt" not in fields or not any(row.get("mt") for row in rows):
        keys = [key for key in keys if key != "mt"]
    else:  # a sidecar that is silent on MT has none
        rows, keys = [row | {"mt": bool(row.get("mt"))} for row in rows], list(dict.fromkeys([*keys, "mt"]))
    table = [tuple(row[key] for key in keys) for row in rows]
    if all(len(given.get(key, ())) < 2 for key in keys):  # else only their order says which volume is which
        table.sort()
    entry: dict[str, Any] = {"sequence": name}
    for index, key in enumerate(keys):
        column = [row[index] for row in table]
        repeats = index == 0 and len(set(table)) < len(table)
        entry[key] = column if len(set(column)) > 1 or repeats else column[0]
    return entry | conventions.implied(entry) | whole, list(filter(None, findings))
