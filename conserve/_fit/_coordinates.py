"""Choosing the standardised and latent coordinates, and moving the data into them."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from .._data._noise import RESOLUTION, Measured, estimate_noise, fill_gaps
from .._data._subspace import is_reducible, principal_components
from .._data._trajectories import Samples, unflatten
from .._neural import train_autoencoder
from .._neural._networks import Autoencoder
from ._dynamics import Latent, Units
from ._network import Training


class Coordinates(NamedTuple):
    """The maps, and whether they reduce the state or only drop constant columns."""

    units: Units
    latent: Latent
    reduced: bool


def choose_coordinates(
    measured: Measured, latent_size: int | None, mesh: Mesh | None
) -> Coordinates:
    """Principal components down to the noise, or else the moving columns themselves."""
    samples, mean, spread, noise, moving, _ = measured
    pick = np.eye(len(mean))[moving]
    noise = np.maximum(noise, RESOLUTION * spread)
    rows = _whole((fill_gaps(samples) - mean)[:, moving] / noise[moving])
    rank = principal_components(rows, mesh)[2] if len(rows) > len(pick) else len(pick)
    reducible = is_reducible(len(pick), rank)
    if latent_size is None and reducible:
        latent_size = rank
    if latent_size is None or latent_size >= len(pick):
        units = Units(mean, spread, _time_scale(samples, spread, moving))
        return Coordinates(units, Latent(pick, pick.T), False)

    if len(rows) <= latent_size:
        raise ValueError(
            f"{len(rows)} whole samples are too few for {latent_size} coordinates. "
            "Lower `latent_size`, or leave out the columns with the most gaps."
        )
    if not reducible:
        noise = spread
        rows = _whole((fill_gaps(samples) - mean)[:, moving] / noise[moving])
    basis = principal_components(rows, mesh)[0][:latent_size]
    # The noise is the same in every direction of x, so that the projection is the one
    # that changes a state least by the data's own measure.
    unit = np.sqrt(np.mean(rows**2))
    scale = np.where(moving, noise * unit, spread)
    size = np.maximum((rows @ basis.T).std(axis=0), 1e-6 * unit) / unit
    latent = Latent(basis @ pick / size[:, None], (basis @ pick).T * size)
    return Coordinates(
        Units(mean, scale, _time_scale(samples, scale, moving)), latent, True
    )


def standardised(samples: Samples, units: Units) -> Samples:
    """The samples in `x`, with each run starting at time zero."""
    return samples._replace(
        ts=(samples.ts - samples.ts[samples.starts[samples.run]]) / units.time,
        ys=(samples.ys - units.mean) / units.scale,
        dys=None if samples.dys is None else samples.dys * units.time / units.scale,
    )


def encoded(samples: Samples, coordinates: Coordinates) -> Samples:
    """Standardised samples in `z`."""
    latent = coordinates.latent
    used = latent.encoder.any(axis=0)
    if not coordinates.reduced:
        dzs = None if samples.dys is None else samples.dys[:, used]
        return samples._replace(ys=samples.ys[:, used], dys=dzs)
    filled = lambda x: np.where(used, fill_gaps(samples._replace(ys=x)), 0)
    xs, dxs = filled(samples.ys), None if samples.dys is None else filled(samples.dys)
    if latent.bend is not None:
        data = unflatten(samples._replace(ys=xs, dys=dxs)).map(latent.encode)
        dzs = None if data.dys is None else np.concatenate(data.dys)
        return samples._replace(ys=np.concatenate(data.ys), dys=dzs)
    dzs = None if dxs is None else dxs @ latent.encoder.T
    return samples._replace(ys=xs @ latent.encoder.T, dys=dzs)


def bend(
    latent: Latent, samples: Samples, key: PRNGKeyArray, training: Training
) -> Latent:
    """Train an autoencoder on what the components miss, if that is more than noise."""
    xs = _whole(samples.ys)
    error = lambda m: float(
        jnp.mean((jax.vmap(m.decode)(jax.vmap(m.encode)(xs)) - xs) ** 2)
    )
    before = error(latent)
    if before < 2 * np.mean(estimate_noise(samples, samples.ys) ** 2) + RESOLUTION**2:
        return latent
    build, shuffle = jax.random.split(key)
    net = Autoencoder(*latent.decoder.shape, widths=(64, 64), key=build)
    last = lambda m: (m.encoder.layers[-1], m.decoder.layers[-1])
    net = eqx.tree_at(last, net, replace_fn=lambda x: jax.tree.map(jnp.zeros_like, x))
    bent, _ = train_autoencoder(
        Latent(latent.encoder, latent.decoder, net),
        unflatten(samples),
        key=shuffle,
        frozen=lambda m: (m.encoder, m.decoder),
        **training.stage("autoencoder", 3e-3, 10_000),
    )
    bent = Latent(latent.encoder, latent.decoder, bent.bend)
    return bent if error(bent) < 0.7 * before else latent


def _whole(rows: np.ndarray) -> np.ndarray:
    return rows[~np.isnan(rows).any(axis=1)]


def _time_scale(samples: Samples, scale: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """The time in which the state typically moves by its own spread."""
    same = samples.run[1:] == samples.run[:-1]
    dt = np.diff(samples.ts)[same]
    steps = np.abs(np.diff(samples.ys, axis=0))[same][:, moving] / scale[moving]
    speeds = (steps / dt[:, None])[steps > 0]
    return np.asarray(1 / np.quantile(speeds, 0.75) if len(speeds) else np.median(dt))
