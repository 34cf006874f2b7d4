"""The top of the BIDS derivative dataset that a study writes."""

import os

from perk_cli import __version__
from perk_cli.files.atomic import json_text, replace_text
from perk_cli.files.bids_outputs import source_root
from perk_cli.files.record import read_record
from perk_cli.runtime.errors import PerkError
from perk_cli.runtime.options import Study

# BIDS has no suffix for these.
_IGNORED = ("*_run.json", "*.html", "*_regions.tsv", "*_param.*", "group.tsv", "logs", "logs/**")


def check_output(study: Study) -> None:
    """Refuse an output folder that is the input, or another program's dataset."""
    if os.path.realpath(study.out_dir) == os.path.realpath(study.bids_dir):
        raise PerkError(
            f"{study.out_dir}: this is the input dataset. Write to another folder, such as derivatives/perk."
        )
    place = os.path.relpath(os.path.realpath(study.out_dir), os.path.realpath(study.bids_dir))
    if place.startswith("sub-"):
        raise PerkError(f"{study.out_dir}: this is among a subject's raw data. Write to derivatives/perk, for example.")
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
        "SourceDatasets": [{"URL": source_root(study.bids_dir).as_uri()}],
        "DatasetLinks": {"raw": source_root(study.bids_dir).as_uri()},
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
