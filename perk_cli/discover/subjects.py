"""Which subjects a run takes."""

from perk_cli.runtime.errors import PerkError, listing
from perk_cli.runtime.options import Study


def chosen_subjects(subjects: list[str], study: Study) -> list[str]:
    """Those of `subjects` that --participant-label and --shard leave."""
    wanted = [label.removeprefix("sub-") for label in study.participants]
    if absent := [label for label in wanted if label not in subjects]:
        raise PerkError(f"{study.bids_dir}: no subject {listing(absent)}. It has {listing(subjects)}.")
    if not subjects:
        raise PerkError(f"{study.bids_dir}: no sub-* folder. Give a BIDS dataset's root, or a TSV manifest.")
    subjects = [subject for subject in subjects if not wanted or subject in wanted]
    return subjects[(study.shard[0] - 1) % study.shard[1] :: study.shard[1]] if study.shard else subjects
