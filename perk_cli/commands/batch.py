import re
from typing import Any

import click

from perk_cli.commands import shared
from perk_cli.runtime.errors import PerkError
from perk_cli.runtime.options import Cluster, FitOptions, Hints, Study


def _shard(ctx: click.Context, param: click.Parameter, text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    found = re.fullmatch(r"(\d{1,9})/([1-9]\d{0,8})", text)
    if not found or int(found[1]) > int(found[2]):
        raise click.BadParameter(f"'{text}' is not I/N with I up to N, such as 3/10.")
    return int(found[1]), int(found[2])


@click.command("batch", cls=shared.Command, epilog="perk batch study study/derivatives/perk participant --mask auto")
@click.argument("bids_dir", type=shared.PATH)
@click.argument("out_dir", type=shared.PATH)
@click.argument("level", type=click.Choice(["participant", "group"]))
@click.option(
    "--participant-label",
    "--participant_label",
    "participants",
    cls=shared.Many,
    metavar="LABEL...",
    help="Only these subjects, with or without 'sub-'.",
)
@shared.model
@shared.config(required=False)
@click.option("--mask", type=click.Choice(["auto"]), help="Leave out the background.")
@shared.kappa_scale
@click.option(
    "--smooth-kappa",
    type=shared.Number(0, 500),
    default=0.0,
    metavar="MM",
    help="Smooth κ that is made from raw AFI or DAM scans.",
)
@click.option(
    "--afi-tr-ms",
    type=shared.POSITIVE,
    nargs=2,
    metavar="TR1 TR2",
    help="The two repetition times of AFI scans, if their sidecars lack them.",
)
@shared.hints
@shared.ignore_sidecars
@shared.register
@shared.strict
@shared.sigma
@shared.uncertainty
@shared.rician
@shared.report
@shared.max_memory
@click.option("--overwrite", is_flag=True, help="Also redo what is complete and unchanged.")
@click.option("--dry-run", is_flag=True, help="List the plan, and any job script; write nothing.")
@click.option(
    "--shard",
    metavar="I/N",
    callback=_shard,
    help="Take every Nth subject from the Ith. Count I from 1, or from 0.",
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
@click.option(
    "--cluster",
    "system",
    type=click.Choice(["slurm", "pbs", "sge"]),
    help="Start Dask workers through this queue system.",
)
@click.option(
    "--jobs",
    type=click.IntRange(1, 10_000),
    default=4,
    show_default=True,
    help="Workers to ask the queue for.",
)
@click.option("--queue", help="The queue or partition.")
@click.option("--account", help="The account or project to charge.")
@click.option("--walltime", default="01:00:00", show_default=True, help="Each worker's time limit.")
@click.option("--job-memory", default="4GB", show_default=True, help="Each worker's memory.")
@click.option(
    "--job-directive",
    "directives",
    multiple=True,
    metavar="TEXT",
    help="A further line for the job script's header.",
)
@click.option("--interface", help="The network interface that the scheduler and workers use.")
@shared.running
def command(level: str, **given: Any) -> None:
    """Map a whole study, as a BIDS App. BIDS_DIR may also be a TSV manifest."""
    for pair in (("model", "config"), ("scheduler", "system")):
        if all(given[name] for name in pair):
            raise click.UsageError(f"Give only one of --{pair[0]} and --{pair[1].replace('system', 'cluster')}.")
    study = shared.take(Study, given | {"hints": shared.take(Hints, given)})
    if (study.hints.sequence or study.hints.fix or study.hints.settings) and (study.config or study.model):
        raise click.UsageError(
            "--sequence, --set and --fix shape the protocol that the sidecars give. Leave them out, and edit your own."
        )
    if level == "group":
        from perk_cli.study.group import summarise

        click.echo(summarise(study))
        return
    if study.ignore_sidecars and not (study.config or study.model):
        raise click.UsageError("--ignore-sidecars needs --config or --model: otherwise the sidecars are the protocol.")
    from perk_cli.workflows.batch import run_study

    source = click.get_current_context().get_parameter_source("threads")
    if (given["scheduler"] or given["system"]) and source is click.core.ParameterSource.DEFAULT:
        given["threads"] = 1  # this machine's size says nothing of a worker's
    table, failed = run_study(study, shared.take(FitOptions, given), shared.take(Cluster, given), shared.new_journal())
    click.echo(table)
    if failed:
        raise PerkError(f"{failed} failed: see the table. Mend them and run again; what is complete is skipped.")
