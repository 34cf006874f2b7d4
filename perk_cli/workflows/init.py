"""`perk init`: a commented protocol from sidecars."""

from pathlib import Path
from typing import Any

from perk_cli.files.atomic import replacing
from perk_cli.files.images import split_name
from perk_cli.inputs.proposal import propose
from perk_cli.runtime.errors import listing
from perk_cli.runtime.journal import Journal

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
    protocol, proposal = propose(names, forced)
    if len(protocol.scans) > 1:
        proposal.unknowns.append("whether all scans share one receiver gain, as a joint fit needs")
    if protocol.known:
        proposal.unknowns.append("whether you have a κ (B1) map")
    proposal.unknowns.append("the range of your tissue's values")
    lines = [
        "# Written by perk init. The sidecars could not tell:",
        *(f"# - {text}" for text in proposal.unknowns),
    ]
    for section, content in proposal.data.items():
        lines.append(f"{section + ':':9}# {_COMMENTS[section]}")
        items = (
            [f"- {_flow(scan)}" for scan in content]
            if section == "scans"
            else [f"{k}: {_flow(v)}" for k, v in content.items()]
        )
        lines += [f"  {item}" for item in items]
    text = "\n".join(lines) + "\n"
    if proposal.skipped:
        journal.warn(f"left out: {listing(proposal.skipped)}")
    for unknown in proposal.unknowns:
        journal.note(f"the sidecars could not tell {unknown}")
    if out:
        with replacing(out, overwrite, [split_name(name)[0] for name in names]) as temporary:
            temporary.write_text(text, "utf-8")
        journal.note(f"wrote {out}, for {len(protocol.images)} images")
    return text
