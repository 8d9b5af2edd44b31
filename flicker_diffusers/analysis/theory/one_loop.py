"""Beyond the linear theory: the three-wave vertex and its one-loop effects, on a band of low modes.

The expansion is s̃(k) = −γ x̃(k) + Σ V(k; p, q) x̃(p) x̃(q) over p + q = k, for the luminance of the
image. Rates are in units of β, so the linear one is μ = ½ − γ.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from ..._hardware import full_precision
from ..._validation import check_count
from ...pipeline import FlickerDDPMPipeline
from ..spectra import noise_power, wavenumbers
from ._probe import BATCH_SIZE, Images, Probe, image_batches
from .dynamics import durations, ode_spectrum, relax

__all__ = ["Vertex", "estimate_vertex", "one_loop_correction", "self_energy"]

MAX_BAND = 6


@dataclass(frozen=True)
class Vertex:
    """The expansion at one timestep, for M modes.

    Attributes:
        modes: (M, 2): each mode's row and column in the DFT.
        partner: (M, M): the index of the mode k − p, or −1 if it is outside the band.
        gamma: (M,): minus the diagonal of the Jacobian.
        noise_power: (M,): Σ̃ of each mode.
        halves: (2, M, M): V(k; p, k − p) from two independent sets of images, so that products carry no noise bias.
    """

    modes: np.ndarray
    partner: np.ndarray
    gamma: np.ndarray
    noise_power: np.ndarray
    halves: np.ndarray

    @property
    def values(self) -> np.ndarray:
        """(M, M): V(k; p, k − p)."""
        return self.halves.mean(0)


def _band(height: int, width: int, band: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The modes, their partners, their plane waves (M, HW), and a real orthonormal basis of those."""
    modes = np.argwhere(wavenumbers(height, width) <= band + 1e-9)
    index = np.full((height, width), -1)
    index[tuple(modes.T)] = np.arange(len(modes))
    partner = index[tuple(((modes[:, None] - modes) % (height, width)).transpose(2, 0, 1))]
    pixels = np.indices((height, width)).reshape(2, -1)
    waves = np.exp(2j * np.pi * (modes / (height, width)) @ pixels) / np.sqrt(height * width)
    return modes, partner, waves, waves.real + waves.imag  # the Hartley basis


def _derivatives(
    model: Probe, point: torch.Tensor, timestep: int, basis: torch.Tensor, steps: torch.Tensor
) -> tuple[np.ndarray, ...]:
    """The Jacobian (M, M) and the Hessian (M, M, M) of the drift in `basis`, by central differences."""
    size = len(basis)
    first, second = torch.triu_indices(size, size, 1)
    single = torch.diag(steps)
    moves = torch.cat([single, single[first] + single[second]])
    moves = torch.cat([moves, -moves, moves[:1] * 0])

    def drift(part: torch.Tensor) -> torch.Tensor:
        inputs = point + (part @ basis).view(-1, *point.shape).to(point.dtype)
        return model.drift(inputs, timestep).flatten(1).double() @ basis.T

    outputs = torch.cat([drift(part) for part in moves.split(BATCH_SIZE)])
    forward, backward = outputs[:-1].chunk(2)
    curvature = forward + backward - 2 * outputs[-1]
    hessian = torch.diag_embed(curvature[:size].T)
    mixed = (curvature[size:] - curvature[first] - curvature[second]).T / 2
    hessian[:, first, second] = hessian[:, second, first] = mixed
    return ((forward - backward)[:size].T / (2 * steps)).numpy(), (hessian / torch.outer(steps, steps)).numpy()


@full_precision()
def estimate_vertex(
    pipeline: FlickerDDPMPipeline, images: Images, timestep: int, band: int = 3, num_points: int = 4, seed: int = 0
) -> Vertex:
    """Differentiate the network along the plane waves with |k| ≤ `band`, around `num_points` noised images.

    It takes about M² network calls a point, and M grows as band². Each step is one deviation of the noise.

    Args:
        pipeline: A DDPM for pictures, with some signal at every step.
        images: Its data: a data set, or a tensor (N, C, H, W) in [-1, 1].
        timestep: Where the expansion is made.
        band: The largest |k|, from 1 to 6.
        num_points: At least 2.
        seed: Of the noise.

    Returns:
        The expansion for the M modes of the band.

    Raises:
        ValueError: The model is of another kind, the images do not fit it, or a count is out of range.
    """
    check_count("The number of vertex points", min(num_points, len(images)), least=2)
    if not 1 <= band <= MAX_BAND:
        raise ValueError(f"The vertex band must be from 1 to {MAX_BAND}, but got {band}: its cost grows as band⁴.")
    model = Probe(pipeline.as_model())
    generator = torch.Generator().manual_seed(seed)
    channels, height, width = model.shape
    modes, partner, waves, real_waves = _band(height, width, band)
    power = noise_power(model.process.noise, height, width)[tuple(modes.T)]
    basis = torch.from_numpy(np.tile(real_waves, channels) / np.sqrt(channels))
    steps = torch.from_numpy(model.process.level(timestep).noise * np.sqrt(power))
    points = model.noised(torch.cat(list(image_batches(images, num_points, model.shape))), timestep, generator)
    jacobians, hessians = zip(*(_derivatives(model, point, timestep, basis, steps) for point in points), strict=True)
    change = waves @ real_waves.T
    gamma = -np.einsum("ko,oa,ka->k", change.conj(), np.mean(jacobians, axis=0), change).real
    halves = []
    for half in (hessians[::2], hessians[1::2]):
        full = np.einsum("ko,oab,pa,qb->kpq", change.conj(), np.mean(half, axis=0), change, change, optimize=True) / 2
        halves.append(np.take_along_axis(full, partner[..., None], axis=2)[..., 0] * (partner >= 0))
    return Vertex(modes, partner, gamma, power, np.stack(halves))


def _exchanged(vertex: Vertex, values: np.ndarray) -> np.ndarray:
    """(..., M, M): V(q; k, −p) at [k, p], where q = k − p."""
    return values[..., vertex.partner, np.arange(len(vertex.modes))[:, None]] * (vertex.partner >= 0)


def self_energy(vertex: Vertex) -> np.ndarray:
    """The retarded self-energy at zero frequency, δμ(k) = 4 Σ_p V(k; p, q) V(q; k, −p) D(p) / |μ(p) + μ(q)|.

    D(p) = Σ̃(p) / 2|μ(p)| is the steady state, so loops through a mode that has none (γ ≤ ½) are left out.

    Args:
        vertex: From `estimate_vertex`.

    Returns:
        (M,): δμ of each mode, in units of β.
    """
    rate = vertex.gamma - 0.5
    stable = (rate > 0) & (rate[vertex.partner] > 0) & (vertex.partner >= 0)
    weights = np.divide(
        vertex.noise_power, 2 * rate * (rate + rate[vertex.partner]), np.zeros(stable.shape), where=stable
    )
    products = (vertex.halves * _exchanged(vertex, vertex.halves[::-1])).mean(0).real
    return 4 * (products * weights).sum(1)


def one_loop_correction(levels: np.ndarray, vertices: Sequence[Vertex]) -> np.ndarray:
    """The change of D(k) at second order in V along the trajectory.

    It follows T = ⟨x̃*(k) x̃(p) x̃(q)⟩ in time, so it needs no steady state, and it includes the noise
    that the coupling feeds into a mode as well as the change of its damping.

    Args:
        levels: (N + 1,): ᾱ at each point, ending with 1.
        vertices: One for each of the N steps.

    Returns:
        (N + 1, M): the change of each mode's variance at each point.
    """
    partner = vertices[0].partner
    linear = ode_spectrum(levels, np.stack([vertex.gamma for vertex in vertices]), vertices[0].noise_power)
    triple = np.zeros_like(vertices[0].halves)
    changes = [np.zeros_like(linear[0])]
    for vertex, duration, power in zip(vertices, durations(levels), (linear[:-1] + linear[1:]) / 2, strict=True):
        rate = 0.5 - vertex.gamma
        other = vertex.halves[::-1]
        into_q = _exchanged(vertex, other) * power[:, None] * power
        into_p = np.take_along_axis(into_q, partner[None], axis=2)
        source = 2 * (other.conj() * power * power[partner] + into_q + into_p)
        before = triple
        triple = relax(triple, rate[:, None] + rate + rate[partner], source, duration)
        feed = (vertex.halves * (before + triple)).real.mean(0).sum(1)  # 2 Re Σ V T, at the middle of the step
        changes.append(relax(changes[-1], 2 * rate, feed, duration))
    return np.stack(changes)
