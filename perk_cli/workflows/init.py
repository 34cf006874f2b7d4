"""`perk init`: a commented protocol from sidecars."""

from pathlib import Path

from perk_cli.discover.proposal import propose
from perk_cli.discover.proposal_text import protocol_yaml
from perk_cli.files.atomic import replacing
from perk_cli.files.images import companions
from perk_cli.runtime.journal import Journal
from perk_cli.runtime.options import Hints


def init_protocol(names: list[str], hints: Hints, out: Path | None, overwrite: bool, journal: Journal) -> str:
    """The commented protocol, which is also written to `out` if that is given."""
    proposal = propose(names, hints)
    text = protocol_yaml(proposal)
    for reason in proposal.reasons:
        journal.note(reason)
    for each in proposal.findings:
        journal.report(each)
    for unknown in proposal.unknowns:
        journal.note(f"the sidecars could not tell {unknown}")
    if out:
        used = [str(member.series.path) for member in proposal.members]
        with replacing(out, overwrite, [file for name in (*names, *used) for file in companions(name)]) as temporary:
            temporary.write_text(text, "utf-8")
        journal.note(f"wrote {out}, for {len(proposal.protocol.images)} images")
    return text
