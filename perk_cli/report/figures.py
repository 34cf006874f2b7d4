"""The pictures, as PNG bytes."""

import io
from typing import Any

import numpy as np
from cmcrameri import cm
from matplotlib import colormaps
from matplotlib.colors import BoundaryNorm, Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from scipy.ndimage import gaussian_filter

from perk_cli.estimators.status import Status
from perk_cli.files.thumbnails import pixels_of
from perk_cli.physics.tissue import Array
from perk_cli.report.results import View

_INK, _ACCENT = "#3b5b7d", "#c0392b"
_OUTLINE = [withStroke(linewidth=2, foreground="black")]
_STATUS_COLOURS = ("#c9ced4", "#000000", "#cc79a7", "#0072b2", "#e69f00", "#d55e00", "#009e73", "#f0e442")
# The axis that is cut, the plane's name, and the letters at its left, right, bottom and top.
_PLANES = ((2, "axial", "LRPA"), (1, "coronal", "LRIS"), (0, "sagittal", "PAIS"))


def _png(figure: Figure) -> bytes:
    out = io.BytesIO()
    figure.savefig(out, format="png", dpi=110, metadata={"Software": None})
    return out.getvalue()


def colour_map(name: str) -> Colormap:
    """The consensus maps for T1 and T2. Black is kept for what was not fitted."""
    if name.endswith(" error") or name == "off_resonance":
        chosen = colormaps["coolwarm"]  # its ends are far from black
    elif name.endswith("_sd") or name in ("residual", "fraction", "kappa", "inversion"):
        chosen = colormaps["viridis"]
    else:
        chosen = {"T1": cm.lipari, "T2": cm.navia}.get(name.split("_")[0], colormaps["gray"])
    return chosen.with_extremes(bad="black")


def window(name: str, values: Array) -> tuple[float, float]:
    """A colour range that shows most tissue, and lets fluid saturate."""
    if not values.size:
        return 0.0, 1.0
    if name.endswith(" error") or name == "off_resonance":
        reach = float(min(np.quantile(np.abs(values), 0.99), 6 * np.median(np.abs(values)))) or 1.0
        return -reach, reach
    low, middle, high = np.quantile(values, [0.01, 0.5, 0.99]).tolist()
    if name in ("fraction", "kappa", "inversion"):
        return low, max(high, low + 1e-3)
    return 0.0, min(1.05 * high, (5 if name == "residual" else 3) * middle) or 1.0


def _draw_planes(figure: Figure, view: View, volume: Array, extra: list[float], **style: Any) -> tuple[Any, list[Any]]:
    """A panel for each plane that has area, with its true aspect, then empty panels of the `extra` widths."""
    extent = np.array(volume.shape) * view.voxel_mm
    planes = [plane for plane in _PLANES if min(np.delete(volume.shape, plane[0])) > 1] or [_PLANES[0]]
    widths = [float(np.clip(np.divide(*np.delete(extent, cut)), 0.3, 1.6)) for cut, _, _ in planes]
    figure.set_figwidth(min(figure.get_figwidth(), 2.4 + 2.6 * sum(widths + extra)))
    panels = list(figure.subplots(1, len(planes) + len(extra), width_ratios=widths + extra, squeeze=False)[0])
    for panel, (cut, title, letters) in zip(panels, planes, strict=False):
        wide, high = np.delete(extent, cut)
        image = panel.imshow(
            volume.take(view.centre[cut], cut).T,
            origin="lower",
            extent=(0, wide, 0, high),
            interpolation="nearest",
            **style,
        )
        panel.set(xticks=[], yticks=[], aspect="equal" if min(np.delete(volume.shape, cut)) > 1 else "auto")
        panel.set_title(title if view.oriented else f"across axis {cut}, as stored", fontsize=9)
        for letter, x, y in zip(
            letters if view.oriented else "", (0.03, 0.97, 0.5, 0.5), (0.5, 0.5, 0.035, 0.96), strict=False
        ):
            panel.text(
                x,
                y,
                letter,
                transform=panel.transAxes,
                color="white",
                ha="center",
                va="center",
                fontsize=8,
                path_effects=_OUTLINE,
            )
    return figure.colorbar(image, ax=panels[: len(planes)], shrink=0.8, pad=0.02), panels[len(planes) :]


def slices(
    view: View,
    volume: Array,
    fitted: Array,
    name: str,
    unit: str,
    limits: tuple[float, float],
    counted: Array | None = None,
    small: bool = False,
) -> bytes:
    """Three planes of a map and, if some voxels are to be `counted`, their histogram."""
    figure = Figure((7.5, 2.3) if small else (11.5, 3.1), layout="constrained")
    label = f"{name} ({unit})" if unit else name
    shown = np.ma.masked_array(volume, ~fitted)
    bar, rest = _draw_planes(
        figure, view, shown, [] if counted is None else [1.0], cmap=colour_map(name), norm=Normalize(*limits)
    )
    bar.set_label(label)
    if counted is not None and counted.any():
        values = volume[counted]
        beyond = float(np.mean((values < limits[0]) | (values > limits[1])))
        rest[0].hist(values, bins=80, range=limits, color=_INK)
        rest[0].set(xlabel=label, yticks=[])
        rest[0].locator_params(axis="x", nbins=4)
        rest[0].set_title(f"median {np.median(values):.4g}; {beyond:.0%} off scale", fontsize=9)
        rest[0].spines[["top", "right", "left"]].set_visible(False)
    return _png(figure)


def status_slices(view: View, status: Array) -> bytes:
    """Three planes of the status map, with its legend."""
    figure = Figure((11.5, 3.1), layout="constrained")
    norm = BoundaryNorm(np.arange(len(Status) + 1) - 0.5, len(Status))
    bar, _ = _draw_planes(figure, view, status, [], cmap=ListedColormap(_STATUS_COLOURS), norm=norm)
    bar.set_ticks(list(Status), labels=[f"{code.value} {code.key.replace('_', ' ')}" for code in Status])
    bar.minorticks_off()
    return _png(figure)


def spread(columns: dict[str, list[tuple[float, bool]]]) -> bytes:
    """A dot for each scan's median, with outliers marked."""
    figure = Figure((10, 0.4 + 1.1 * len(columns)), layout="constrained")
    for panel, (name, points) in zip(figure.subplots(len(columns), squeeze=False)[:, 0], columns.items(), strict=True):
        heights = np.random.default_rng(0).uniform(-1, 1, len(points))
        panel.scatter([value for value, _ in points], heights, c=[_ACCENT if odd else _INK for _, odd in points], s=18)
        panel.set(xlabel=f"median {name}", yticks=[], ylim=(-1.5, 1.5))
        panel.spines[["top", "right", "left"]].set_visible(False)
    return _png(figure)


def holdout_map(log2_bandwidths: Array, log2_regularisations: Array, costs: Array, own: tuple[float, float]) -> bytes:
    """The holdout cost over λ and ρ, with its minimum and the protocol's `own` setting."""
    figure = Figure((8, 5), layout="constrained")
    panel, best = figure.subplots(), float(np.nanmin(costs))
    norm = LogNorm(best, max(min(float(np.nanmax(costs)), 3 * best), 1.01 * best))
    mesh = panel.pcolormesh(log2_regularisations, log2_bandwidths, costs, shading="nearest", cmap="viridis", norm=norm)
    bar = figure.colorbar(mesh, label="weighted normalised RMSE", extend="max")
    ticks = np.geomspace(best, norm.vmax or best, 5)
    bar.set_ticks(ticks.tolist(), labels=[f"{tick:.3g}" for tick in ticks])
    bar.minorticks_off()
    row, column = np.unravel_index(np.nanargmin(costs), costs.shape)
    panel.plot(
        log2_regularisations[column],
        log2_bandwidths[row],
        "*",
        ms=17,
        mfc="white",
        mec="black",
        label=f"minimum, {best:.4g}",
    )
    panel.plot(own[1], own[0], "o", ms=11, mfc="none", mec=_ACCENT, mew=2, label="the protocol's setting")
    panel.set(xlabel="log₂ regularisation ρ", ylabel="log₂ bandwidth λ")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return _png(figure)


def edges(still: dict[str, Any], moved: list[dict[str, Any]]) -> bytes:
    """The outline of the image that the maps lie on, over each image that moved most, before and after."""
    figure = Figure((3.6 * len(moved), 7.4), layout="constrained")
    outline = gaussian_filter(pixels_of(still).astype(float), 0.7).T
    extent = (0, still["mm"][0], 0, still["mm"][1])
    levels = np.quantile(outline[outline > 25], 0.5) * np.array([0.5, 1.0]) if (outline > 25).any() else [128]
    for column, picture in zip(figure.subplots(2, len(moved), squeeze=False).T, moved, strict=True):
        for panel, when in zip(column, ("before", "after"), strict=True):
            panel.imshow(pixels_of(picture[when]).T, cmap="gray", origin="lower", extent=extent)
            panel.contour(outline, levels, colors="#ff5a36", linewidths=0.6, origin="lower", extent=extent)
            panel.set(xticks=[], yticks=[], title=f"{picture['image']}, {when}")
    return _png(figure)


def design_map(axes: dict[str, Array], bounds: dict[str, tuple[Array, Array]]) -> bytes:
    """For each map, the worst relative bound along each tissue axis, before and after.

    The bounds lie on the axes' grid.
    """
    shown = [index for index, values in enumerate(axes.values()) if len(values) > 1] or [0]
    figure = Figure((0.6 + 3.4 * len(shown), 0.5 + 2.5 * len(bounds)), layout="constrained")
    panels = figure.subplots(len(bounds), len(shown), squeeze=False, sharey="row")
    for row, (name, pair) in zip(panels, bounds.items(), strict=True):
        for panel, index in zip(row, shown, strict=True):
            label, values = list(axes.items())[index]
            for bound, when, colour in zip(pair, ("before", "after"), (_ACCENT, _INK), strict=True):
                worst = 100 * np.moveaxis(bound, index, 0).reshape(len(values), -1).max(axis=1)
                panel.plot(values, worst, "o-", color=colour, label=when, ms=3)
            panel.set_xlabel(label)
            panel.spines[["top", "right"]].set_visible(False)
        row[0].set_ylabel(f"worst sd of {name} (%)")
        row[0].set_ylim(0, 105 * min(max(pair[0].max(), pair[1].max()), 10 * pair[1].max()))
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return _png(figure)
