"""The names and metadata of the BIDS derivative dataset."""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from perk_cli import __version__
from perk_cli.errors import PerkError
from perk_cli.files.atomic import json_text, replace_text
from perk_cli.workflows.options import Study
from perk_cli.workflows.study.collection import Collection

RECORD_SUFFIX = "_run.json"
FAILURE_SUFFIX = "_failed.json"
_STANDARD = ("M0", "T1", "T2")
# BIDS has no suffix for these.
_IGNORED = ("*_run.json", "*.html", "*_regions.tsv", "*_param.*", "group.tsv", "logs", "logs/**")


def map_stem(collection: Collection, name: str) -> str:
    """A map's file name without its extension. What is not the plain map is told apart by desc-."""
    entities, base = dict(collection.entities), name.removesuffix("_sd")
    if name == "status":
        detail, suffix = "status", "dseg"
    elif base in _STANDARD:
        detail, suffix = "" if base == name else "sd", f"{base}map"
    else:
        detail, suffix = re.sub(r"[^A-Za-z0-9]", "", name), "param"
    if description := entities.pop("desc", "") + detail:
        entities["desc"] = description
    return "_".join([*(f"{key}-{value}" for key, value in entities.items()), suffix])


def record_path(out_dir: Path, collection: Collection) -> Path:
    return out_dir / collection.folder / f"{collection.name}{RECORD_SUFFIX}"


def failure_path(out_dir: Path, name: str) -> Path:
    return out_dir / "logs" / f"{name}{FAILURE_SUFFIX}"


def read_record(path: Path) -> dict[str, Any]:
    """Empty where the file is missing or damaged."""
    with suppress(OSError, ValueError):
        if isinstance(record := json.loads(path.read_bytes()), dict):
            return record
    return {}


def source_root(study: Study) -> Path:
    return (study.bids_dir if study.bids_dir.is_dir() else study.bids_dir.parent).absolute()


def source_uri(study: Study, name: str) -> str:
    path, root = Path(name), source_root(study)
    return f"bids:raw:{path.relative_to(root).as_posix()}" if path.is_relative_to(root) else path.absolute().as_uri()


def check_output(study: Study) -> None:
    if study.out_dir.resolve() == study.bids_dir.resolve():
        raise PerkError(
            f"{study.out_dir}: this is the input dataset. Write to another folder, such as derivatives/perk."
        )
    description = study.out_dir / "dataset_description.json"
    if description.exists() and "'perk'" not in str(read_record(description).get("GeneratedBy")):
        raise PerkError(f"{study.out_dir}: it holds a dataset that perk did not make. Choose another folder.")


def describe_dataset(study: Study) -> None:
    """Every shard writes the same text, each by one rename, so that any may come last."""
    description = {
        "Name": "perk relaxometry maps",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [
            {
                "Name": "perk",
                "Version": __version__,
                "Description": "Parameter estimation via regression with kernels",
            }
        ],
        "SourceDatasets": [{"URL": source_root(study).as_uri()}],
        "DatasetLinks": {"raw": source_root(study).as_uri()},
    }
    path = study.out_dir / "dataset_description.json"
    # What the user added, such as Authors, stays.
    earlier = read_record(path)
    if (merged := description | earlier | {"GeneratedBy": description["GeneratedBy"]}) != earlier:
        replace_text(path, json_text(merged))
    readme = (
        "Relaxometry maps made by perk. Times are in seconds, and 0 means not fitted.\n"
        "Each *status_dseg image says how each voxel's fit ended, and each *_run.json how the maps were made.\n"
    )
    for name, text in {".bidsignore": "\n".join(_IGNORED) + "\n", "README": readme}.items():
        if not (study.out_dir / name).exists():
            replace_text(study.out_dir / name, text)
