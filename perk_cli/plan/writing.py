"""Jobs as the text of a plan."""

import json
import textwrap
from typing import Any

from perk_cli.files.identity import MAGNITUDE
from perk_cli.files.series import Series
from perk_cli.load.job import Job
from perk_cli.load.known import as_number
from perk_cli.load.matching import BY_ORDER, match_images
from perk_cli.load.opening import Opened, Volume, open_for
from perk_cli.load.parts import join_parts
from perk_cli.plan.names import Writer
from perk_cli.plan.schema import FORMAT, FOUND_ANEW, PlannedInputs, PlannedOptions
from perk_cli.runtime.journal import Journal
from perk_cli.runtime.options import FitOptions, Inputs
from perk_cli.runtime.privacy import as_plain_text

_HEADER = """\
# Written by perk map --write-plan. Edit it, and run it with perk map --plan FILE.
# Names are relative to this file. Those such as exam1/series3.nii are made from the scanner's files in the sources.
# A job's images are in the order of its protocol. Its inputs and options are the flags of those names.
"""


def _flow(value: Any) -> str:
    """JSON is YAML too, and quotes whatever a name holds."""
    return json.dumps(value, ensure_ascii=False)


def _comment(text: str, indent: str = "") -> list[str]:
    lines = textwrap.wrap(as_plain_text(text), 110, break_long_words=False, break_on_hyphens=False)
    return [f"{indent}# {line}" for line in lines]


def _images(job: Job, files: dict[str, Series]) -> tuple[list[tuple[str, int]], bool]:
    """Each image's file and volume, and whether their headers alone would find that order again."""
    if job.inputs.assigned:
        return [(job.inputs.images[file], index) for file, index in job.inputs.assigned], False
    opened = open_for(job.protocol, job.inputs, [], Journal(muted=True)) if job.config or job.model else Opened()
    if not opened.volumes:
        own = [files[label] for label in job.inputs.images]
        for series in join_parts(own) if job.protocol.signed.any() else own:
            opened.volumes += [Volume(series, series.source, index) for index in series.volumes if series.source]
    matches = match_images(job.protocol.images, opened, Journal(muted=True))
    by_headers = all(match.by != BY_ORDER for match in matches)
    return [(match.volume.source.label, match.volume.index) for match in matches], by_headers


def _inputs(job: Job, names: Writer) -> dict[str, Any]:
    def named(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: named(each) for key, each in value.items()}
        if isinstance(value, tuple):
            return [named(each) for each in value]
        return (as_number(value) or names.file(value)) if isinstance(value, str) else value

    keys = [declared.alias or key for key, declared in PlannedInputs.model_fields.items()]
    given = {key: getattr(job.inputs, key) for key in keys if getattr(job.inputs, key) != getattr(Inputs(), key)}
    return {key: named(value) for key, value in given.items()}


def _section(name: str, values: dict[str, Any]) -> list[str]:
    return [f"    {name}:", *(f"      {key}: {_flow(value)}" for key, value in values.items())] if values else []


def _job(job: Job, name: str, doubt: str, files: dict[str, Series], names: Writer) -> list[str]:
    (images, by_headers), redact = _images(job, files), names.redact
    lines = ["", *_comment(f"Only offered: {doubt}. To fit it, set run to true.", "  ")] if doubt else [""]
    lines += [f"  - name: {name}", f"    run: {_flow(not doubt)}", "    images:"]
    for (label, index), image in zip(images, job.protocol.images, strict=True):
        volume = f", volume: {index + 1}" if index or len(files[label].volumes) > 1 else ""
        lines.append(f"      - {{file: {_flow(names.file(label))}{volume}}}  # {image.name}")
    listed = {label for label, _ in images}
    parts = [label for label in job.inputs.images if label not in listed and files[label].part != MAGNITUDE]
    if parts and job.protocol.signed.any():
        lines.append(f"    parts: {_flow([names.file(label) for label in parts])}  # these give the images their sign")
    lines.append(f"    match: {'headers' if by_headers else 'order'}")
    lines += _section("inputs", _inputs(job, names))
    options = {key: getattr(job.options, key) for key in PlannedOptions.model_fields}
    lines += _section("options", {key: value for key, value in options.items() if value != getattr(FitOptions(), key)})
    if job.model:
        lines.append(f"    model: {_flow(names.file(str(job.model)))}")
    else:
        text = [line for line in job.protocol_text.splitlines() if not line.startswith("# Written by")]
        lines += ["    protocol:", *(f"      {line}" for line in text)]
    kept = [each for each in job.findings if each.code not in FOUND_ANEW]
    lines += ["    findings:  # these go into the record; remove one that you have dealt with"] if kept else []
    for each in kept:
        lines += [f"      - code: {each.code}", f"        message: {_flow(redact(each.message))}"]
        lines.append(f"        remedy: {_flow(redact(each.remedy))}")
    return lines


def plan_text(
    jobs: list[tuple[Job, str]], questions: list[str], sources: list[str], files: dict[str, Series], names: Writer
) -> str:
    """A Job that comes with a doubt is not run. The `questions` become comments. `files` are all, by label."""
    lines = [_HEADER + f"format: {FORMAT}", f"sources: {_flow([names.source(name) for name in sources])}", "jobs:"]
    taken: set[str] = set()
    for job, doubt in jobs:
        name = job.label.name
        while name in taken:
            name += "_offered"
        taken.add(name)
        lines += _job(job, name, doubt, files, names)
    for question in questions:
        lines += ["", *_comment(f"No job yet: {names.redact(question)}")]
    if names.digests:
        lines += ["", "identified:  # by these, the files are found again"]
        lines += [f"  - {{file: {_flow(name)}, digest: {_flow(digest)}}}" for name, digest in names.digests.items()]
    return "\n".join(lines) + "\n"
