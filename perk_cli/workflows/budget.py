"""Whether a run's volumes stay in memory or go to a scratch file, and how many threads fit beside them."""

from dataclasses import dataclass, replace

from perk_cli.errors import PerkError
from perk_cli.files.grid import Reorientation
from perk_cli.files.source import Source
from perk_cli.memory import require_memory
from perk_cli.workflows.inputs.plan import Plan
from perk_cli.workflows.mapping import default_block, float_maps
from perk_cli.workflows.options import Fitting

_INTERPRETER = 130e6
_FILE_BUFFERS = 25e6


@dataclass(frozen=True)
class Budget:
    fitting: Fitting
    on_disk: bool
    bytes: float


def budget(plan: Plan, fitting: Fitting, form: str) -> Budget:
    protocol, size = plan.protocol, plan.grid.size
    images, latent = len(protocol.images), len(protocol.latent)
    sources = [source for source in plan.known.values() if isinstance(source, Source)]
    per_image = 8 if protocol.signed.any() else 4
    volumes = size * (per_image * images + 4 * len(sources) + 4 * len(float_maps(protocol, fitting)) + 2)
    # These are held whole in either case: maps to resample, and old MATLAB files.
    whole = sum(10 * s.grid.size for s in sources if s not in plan.turns) + sum(s.working_bytes for s in plan.turns)
    whole += 8 * size * (form == "mat")
    block = fitting.block_size or default_block(images, latent, fitting.threads)
    per_voxel = (12 * images * (2 + latent) + 300) * (
        2 if fitting.uncertainty or fitting.rician or fitting.report else 1
    )
    fixed, per_thread = _INTERPRETER + whole, max(block * per_voxel, _FILE_BUFFERS)

    in_memory = fixed + volumes + fitting.threads * per_thread
    if fitting.max_memory is None or in_memory <= fitting.max_memory:
        require_memory(plan.reference.label, in_memory, "Pass --max-memory to work through it slab by slab.")
        return Budget(fitting, False, in_memory)
    fixed += sum(per_image * size * source.count for source, turn in plan.turns.items() if turn != Reorientation())
    threads = min(fitting.threads, int((fitting.max_memory - fixed) // per_thread))
    if threads < 1:
        raise PerkError(
            f"{plan.reference.label}: this needs at least {(fixed + per_thread) / 1e6 + 1:,.0f} MB, even slab by slab. "
            "Raise --max-memory."
        )
    return Budget(replace(fitting, threads=threads), True, fixed + threads * per_thread)
