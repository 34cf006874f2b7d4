"""From a protocol to a model, with whatever the protocol takes from maps and images."""

from pathlib import Path

import numpy as np

from perk_cli.errors import PerkError, about, listing
from perk_cli.estimators import training
from perk_cli.estimators.forward import Forward
from perk_cli.estimators.model import Calibration, Model
from perk_cli.estimators.settings import Config, Training
from perk_cli.files.atomic import replacing
from perk_cli.files.images import open_volume, read_volumes, split_name
from perk_cli.files.model_file import model_bytes
from perk_cli.files.protocol_file import locate, override, read_config
from perk_cli.files.stores import Storage
from perk_cli.files.text import aligned
from perk_cli.journal import Journal
from perk_cli.physics.priors import Prior
from perk_cli.physics.tissue import Array
from perk_cli.workflows.inputs.plan import make_plan
from perk_cli.workflows.inputs.scan import Scan, load
from perk_cli.workflows.inputs.survey import Survey, sigma_needed, survey
from perk_cli.workflows.inputs.trial import trial_fit
from perk_cli.workflows.options import Inputs, Output

Seen = tuple[Scan, Survey]
_M0_OVER_PEAK = 6.67


def needs_images(config: Config) -> bool:
    return config.training.raw or any(prior.unfitted and not prior.maps for prior in config.known.values())


def prior_files(config: Config) -> list[Path]:
    return [split_name(name)[0] for prior in config.priors.values() for name in prior.maps]


def _fitted(name: str, prior: Prior, at_hand: Array | None) -> Prior:
    if prior.maps:
        volumes = (read_volumes(open_volume(path)).ravel(order="K") for path in prior.maps)
        values = np.concatenate([(v := each[each != 0])[:: 1 + len(v) // 200_000] for each in volumes])
    elif at_hand is None:
        raise PerkError(f"the empirical prior of {name} needs 'maps', a list of earlier maps. Add it to the protocol.")
    else:
        values = at_hand
    low, high = prior.stated
    inside = values[(values >= low) & (values <= high)]
    if inside.size <= 0.05 * values.size:
        raise PerkError(
            f"{listing(prior.maps) or name}: hardly any value lies within {name}'s range, {low:g} to {high:g}. "
            "Give times in milliseconds and κ as a ratio, or widen the range."
        )
    return prior.fitted_to(inside)


def probe_for(forward: Forward, threads: int) -> Model | None:
    """A quick least-squares model, for the trial fit of another kind of estimator. None if it would be blind."""
    if forward.degrees_of_freedom < 1:
        return None
    plain = forward.config.model_copy(update={"training": Training(samples=16_384)}).settled()
    sampler = training.Sampler(forward.under(plain), None)
    return training.fit(sampler, threads, Journal(chatty=False))


def adapt(config: Config, seen: Seen | None, threads: int, journal: Journal) -> tuple[Config, Calibration | None]:
    """Fit the empirical priors and, for raw regressors, take the calibration from the images."""
    if seen is None and needs_images(config):
        raise PerkError("this protocol is trained for the images at hand. Pass them with --images and --kappa.")
    at_hand = seen[1].known if seen else {}
    roles = {
        role: {n: _fitted(n, p, at_hand.get(n)) if p.unfitted else p for n, p in getattr(config, role).items()}
        for role in ("latent", "known")
    }
    config = config.model_copy(update=roles)
    if seen is None or not config.training.raw:
        return config, None
    scan, found = seen
    sigma, source = found.sigma, found.sigma_source
    if sigma is None and (probe := probe_for(Forward(config), threads)):
        sigma, source = trial_fit(scan, found, probe, Journal(muted=True)), "residuals"
    if sigma is None:
        raise sigma_needed(scan)
    means = [
        *found.means.tolist(),
        *(float(np.mean(p.quantile(np.linspace(0, 1, 99)))) for p in config.known.values()),
    ]
    calibration = Calibration(_M0_OVER_PEAK * found.peak, sigma, found.data_scale, tuple(means))
    journal.note(f"from the images: M0 up to {calibration.m0_max:.4g}, σ = {sigma:.4g} ({source})")
    return config, calibration


def train_model(config: Config, seen: Seen | None, threads: int, journal: Journal) -> Model:
    with journal.stage("train"):
        config, calibration = adapt(config, seen, threads, journal)
        return training.fit(training.prepare(config, calibration, threads, journal), threads, journal)


def look_at(config: Config, inputs: Inputs, threads: int, journal: Journal) -> Seen | None:
    """Read and survey the images, if there are any and training needs them."""
    if not inputs.images:
        return None
    if not needs_images(config):
        journal.note("this protocol is trained without images, so --images is not used")
        return None
    with journal.stage("read"):
        scan = load(make_plan(config, inputs, journal), storage := Storage(), threads)
        return scan, survey(scan, inputs, storage, threads, journal)


def named_files(inputs: Inputs) -> list[Path]:
    return [split_name(name)[0] for name in (*inputs.images, inputs.kappa, inputs.mask, *inputs.known.values()) if name]


def error_table(model: Model) -> str:
    rows = [
        (
            name,
            f"{e['median_relative']:.2%}",
            f"{e['p95_relative']:.2%}",
            f"{e['rmse']:.4g} {model.config.unit(name)}",
        )
        for name, e in model.errors.items()
    ]
    snr = model.config.training.snr
    assert snr
    noise = f"σ = {model.calibration.sigma:.4g}" if model.calibration else f"SNR {snr[0]:g} to {snr[1]:g}"
    heading = f"Error on unseen samples from the whole prior, at {noise}:\n"
    return heading + aligned(("parameter", "median", "95th percentile", "RMSE"), rows)


def train_to_file(config_path: Path, inputs: Inputs, output: Output, seed: int | None, threads: int) -> None:
    journal = Journal()
    config = override(read_config(path := locate(config_path, journal)), "training", seed=seed)
    with replacing(output.out, output.overwrite, [path, *named_files(inputs), *prior_files(config)]) as temporary:
        seen = look_at(config, inputs, threads, journal)
        with about(config_path):
            model = train_model(config, seen, threads, journal)
        temporary.write_bytes(model_bytes(model))
    journal.note(f"wrote {output.out}")
    journal.note(error_table(model))
