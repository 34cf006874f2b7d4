"""What a run fits with: a stored model, a protocol to train from, or a grid to search."""

from dataclasses import dataclass
from pathlib import Path

from perk_cli.estimators.block import Estimator
from perk_cli.estimators.forward import build_forward
from perk_cli.estimators.model import Model
from perk_cli.estimators.protocol import Protocol
from perk_cli.files.model_file import read_model
from perk_cli.files.protocol_file import locate, override, read_protocol
from perk_cli.inputs.image_set import ImageSet
from perk_cli.inputs.survey import Survey
from perk_cli.mapping.residuals import fittable
from perk_cli.mapping.training import train_model
from perk_cli.physics.fisher import require_identifiable
from perk_cli.runtime.errors import about
from perk_cli.runtime.journal import Journal


@dataclass(frozen=True)
class Method:
    """A stored model, a protocol to train from, or a protocol to search a grid of."""

    protocol: Protocol
    path: Path
    model: Model | None = None
    sha256: str | None = None
    grid_search: bool = False

    def estimator(self, image_set: ImageSet, found: Survey, threads: int, journal: Journal) -> Estimator:
        """The stored model, or a model or grid search made for these images."""
        with about(self.path):
            if not self.grid_search:
                return self.model or train_model(self.protocol, (image_set, found), threads, journal)
            from perk_cli.estimators.vpm import GridSearch  # SciPy is slow to import

            with journal.stage("cluster"):
                require_identifiable(self.protocol, jointly=True)
                forward = build_forward(self.protocol, threads, journal)
                known = fittable(image_set, found, self.protocol, 40_000).known
                return GridSearch(
                    forward, known if all(v.size for v in known.values()) else found.known, threads, journal
                )


def open_method(model: Path | None, protocol: Path | None, journal: Journal, seed: int | None = None) -> Method:
    """Read the `model` file if there is one, and else the `protocol`."""
    if model:
        loaded, sha256 = read_model(model)
        return Method(loaded.protocol, model, loaded, sha256)
    assert protocol
    path = locate(protocol, journal)
    return Method(override(read_protocol(path), "training", seed=seed), path)
