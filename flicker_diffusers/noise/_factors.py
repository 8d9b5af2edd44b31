"""Square factors L with L Lᵀ = Σ, each for one grid, device and dtype.

The "fft" factor is L = Cᵀ m^½ B^½ C, with m = diag(C Σ Cᵀ) and B = m^-½ C Σ Cᵀ m^-½. `BlockFactor`
and `ChebyshevFactor` apply that same matrix; which one runs is a matter of speed alone.
"""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import torch
from numpy.polynomial import Chebyshev

from . import _kernel
from ._dct import dct, dct1, dct_matrix, idct, in_strips


class Factor(Protocol):
    def apply(self, x: torch.Tensor, inverse: bool, transpose: bool) -> torch.Tensor:
        """L, L⁻¹ or their transpose, on a batch of shape (N, *grid)."""


def _place(x: torch.Tensor, device: torch.device, dtype: torch.dtype) -> torch.Tensor:
    return x.to(dtype).to(device).contiguous()  # the cast comes first: MPS has no float64


class SpectrumFactor:
    """L = Cᵀ m^½ C, for noise that is defined by its DCT spectrum m."""

    def __init__(self, variances: torch.Tensor, device: torch.device, dtype: torch.dtype) -> None:
        self.scale = _place(variances.sqrt(), device, dtype)

    def apply(self, x: torch.Tensor, inverse: bool, transpose: bool) -> torch.Tensor:
        modes = dct(x, self.scale.ndim)
        return idct(modes / self.scale if inverse else modes * self.scale, self.scale.ndim)


class OffsetFactor:
    """The symmetric root of I + o² 11ᵀ. It scales the mean alone, by √(1 + o² n)."""

    def __init__(self, offset: float, size: tuple[int, ...]) -> None:
        self.gain = math.sqrt(1 + offset**2 * math.prod(size))

    def apply(self, x: torch.Tensor, inverse: bool, transpose: bool) -> torch.Tensor:
        gain = 1 / self.gain if inverse else self.gain
        return x + (gain - 1) * x.mean(tuple(range(1, x.ndim)), keepdim=True)


class CholeskyFactor:
    """The lower-triangular factor and its inverse, as dense matrices."""

    def __init__(
        self, kernel: _kernel.Kernel, size: tuple[int, ...], device: torch.device, dtype: torch.dtype
    ) -> None:
        lower = torch.linalg.cholesky(_kernel.dense_covariance(kernel, *size))
        identity = torch.eye(len(lower), dtype=lower.dtype, device="cpu")
        inverse = torch.linalg.solve_triangular(lower, identity, upper=False)
        self.matrices = [_place(matrix, device, dtype) for matrix in (lower, inverse)]

    def apply(self, x: torch.Tensor, inverse: bool, transpose: bool) -> torch.Tensor:
        matrix = self.matrices[inverse]
        return (x.flatten(1) @ (matrix if transpose else matrix.T)).view(x.shape)


def _half_basis(n: int) -> torch.Tensor:
    """(2, ⌈n/2⌉, n): the even and the odd DCT vectors. A zero row pads the odd ones if n is odd."""
    matrix = dct_matrix(n, torch.device("cpu"), torch.float64)
    return torch.nn.functional.pad(matrix, (0, 0, 0, n % 2)).unflatten(0, (-1, 2)).transpose(0, 1)


def _shifted_products(basis: torch.Tensor) -> torch.Tensor:
    """(2, K, K, n): for each offset d, the sum of u_k(i) u_l(j) over all |i − j| = d."""
    n = basis.shape[-1]
    index = torch.arange(n, device="cpu")
    at_offset = ((index[:, None] - index).abs() == index[:, None, None]).to(basis.dtype)
    return torch.einsum("pki,dij,plj->pkld", basis, at_offset, basis)


class BlockFactor:
    """The 2-D "fft" factor from cached matrices. It commutes with both flips, so it is four smaller blocks."""

    def __init__(
        self, kernel: _kernel.Kernel, size: tuple[int, ...], device: torch.device, dtype: torch.dtype
    ) -> None:
        height, width = size
        rows = _half_basis(height)
        columns = _half_basis(width)
        h = rows.shape[1]
        w = columns.shape[1]
        table = _kernel.kernel_table(kernel, height, width)
        covariance = torch.einsum("pabd,de,qcfe->pqacbf", _shifted_products(rows), table, _shifted_products(columns))
        covariance = covariance.reshape(4, h * w, h * w)
        diagonal = covariance.diagonal(dim1=1, dim2=2)
        diagonal += diagonal == 0  # the padding modes, which the basis then discards
        scale = diagonal.sqrt()[..., None]
        # B is well conditioned, so from here on the working precision is enough.
        root, inverse_root = _square_roots((covariance / scale / scale.mT).to(dtype))
        scale = scale.to(dtype)
        # A mode is known from the top-left quadrant. Folding counts the middle line of an odd side twice.
        once = [1 - 0.5 * (2 * torch.arange(k, device="cpu") == n - 1) for k, n in ((h, height), (w, width))]
        folded = torch.outer(*once).flatten().to(dtype)
        basis = torch.einsum("pai,qcj->pqacij", rows[..., :h].to(dtype), columns[..., :w].to(dtype))
        basis = basis.reshape(4, h * w, h * w)
        blocks = [basis.mT @ modal @ basis for modal in (scale * root, inverse_root / scale.mT)]
        self.blocks = {
            (inverse, transpose): _place(folded[:, None] * (block if transpose else block.mT), device, dtype)
            for inverse, block in enumerate(blocks)
            for transpose in (False, True)
        }
        pixels = torch.arange(height * width, device="cpu").view(height, width)
        fold = torch.stack([pixels.flip(axes)[:h, :w] for axes in ((), (1,), (0,), (0, 1))]).flatten()
        self.fold = fold.to(device)
        self.unfold = (
            fold.new_empty(height * width).index_put_((fold,), torch.arange(len(fold), device="cpu")).to(device)
        )
        signs = torch.tensor([[1.0, 1.0], [1.0, -1.0]], device="cpu")
        self.signs = _place(torch.kron(signs, signs), device, dtype)

    def apply(self, x: torch.Tensor, inverse: bool, transpose: bool) -> torch.Tensor:
        count = x.shape[0]
        quadrants = x.flatten(1).gather(1, self.fold.expand(count, -1)).view(count, 4, -1)
        parities = torch.bmm((self.signs @ quadrants).transpose(0, 1), self.blocks[inverse, transpose])
        quadrants = torch.bmm(self.signs.expand(count, 4, 4), parities.transpose(0, 1))
        return quadrants.flatten(1).gather(1, self.unfold.expand(count, -1)).view(x.shape)


def _square_roots(matrices: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    values, vectors = torch.linalg.eigh(matrices)
    roots = values.sqrt()[:, None]
    return (vectors * roots) @ vectors.mT, (vectors / roots) @ vectors.mT


def _spectral_interval(operator: Callable[[torch.Tensor], torch.Tensor], start: torch.Tensor) -> tuple[float, float]:
    """An interval around the eigenvalues of a well-conditioned operator: Lanczos, with a margin."""
    vector = start / start.norm()
    previous = torch.zeros_like(start)
    diagonal = []
    beside = [0.0]
    for _ in range(20):
        image = operator(vector)
        diagonal.append(float((image * vector).sum()))
        image = image - diagonal[-1] * vector - beside[-1] * previous
        beside.append(float(image.square().sum().sqrt()))
        if beside[-1] < 1e-5:
            break
        previous = vector
        vector = image / beside[-1]
    ritz = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[1:-1], -1))
    return 0.9 * ritz[0], 1.05 * ritz[-1]


class ChebyshevFactor:
    """The "fft" factor at any size: B^±½ is a short polynomial in B, and Σ x is one FFT convolution."""

    def __init__(
        self, kernel: _kernel.Kernel, size: tuple[int, ...], device: torch.device, dtype: torch.dtype
    ) -> None:
        eigenvalues = _kernel.circulant_eigenvalues(kernel, *size)[tuple(slice(n + 1) for n in size)]
        for axis in range(1, len(size)):  # the real and the imaginary part share an eigenvalue
            eigenvalues = eigenvalues.repeat_interleave(2, dim=axis)
        self.eigenvalues = _place(eigenvalues.movedim(0, -1), device, dtype)
        self.scale = _place(_kernel.mode_variances(kernel, *size).sqrt(), device, dtype)
        # The extreme eigenvectors live in the low modes, so the start leans on them.
        start = torch.randn(size, generator=torch.Generator().manual_seed(0), device="cpu")
        start = _place(start * _kernel.kernel_table(_kernel.Kernel(1.0), *size), device, dtype)
        self.low, self.high = _spectral_interval(self._times_b, start)
        tolerance = 1e-6 if dtype == torch.float32 else 1e-13
        self.series: list[Any] = [
            Chebyshev.interpolate(np.power, 64, (self.low, self.high), args=(power,)).trim(tolerance).coef.tolist()
            for power in (0.5, -0.5)
        ]

    def _times_b(self, modes: torch.Tensor) -> torch.Tensor:
        """Σ is diagonal in the zero-padded FFT, so B goes there and back, one axis at a time."""
        size = self.scale.shape
        ndim = self.scale.ndim

        def to_fourier(rows: torch.Tensor) -> torch.Tensor:
            return torch.fft.rfft(dct1(rows, inverse=True), n=2 * rows.shape[-1])

        def to_cosine(rows: torch.Tensor) -> torch.Tensor:
            return dct1(torch.fft.irfft(rows)[..., : rows.shape[-1] - 1])

        # The kernel is even, so along the other axes a row's real and imaginary parts are signals of their own.
        x = modes / self.scale
        for _ in size[1:]:
            x = in_strips(lambda rows: torch.view_as_real(to_fourier(rows)).flatten(-2), x).movedim(-1, -ndim)
        x = in_strips(lambda rows, gains: to_cosine(to_fourier(rows) * gains), x, self.eigenvalues)
        for _ in size[1:]:
            x = in_strips(lambda rows: to_cosine(torch.complex(rows[..., ::2], rows[..., 1::2])), x.movedim(-ndim, -1))
        return x / self.scale

    def _polynomial(self, modes: torch.Tensor, coefficients: list[float]) -> torch.Tensor:
        centre = (self.high + self.low) / 2
        radius = (self.high - self.low) / 2
        previous = modes
        current = (self._times_b(modes) - centre * modes) / radius
        total = coefficients[0] * previous + coefficients[1] * current
        for coefficient in coefficients[2:]:
            following = (self._times_b(current) - centre * current) * (2 / radius) - previous
            previous = current
            current = following
            total = total.add(current, alpha=coefficient)
        return total

    def apply(self, x: torch.Tensor, inverse: bool, transpose: bool) -> torch.Tensor:
        scale = self.scale.reciprocal() if inverse else self.scale
        ndim = scale.ndim

        def one_chunk(chunk: torch.Tensor) -> torch.Tensor:
            if inverse == transpose:  # L and L⁻ᵀ end with the scale; Lᵀ and L⁻¹ begin with it
                return idct(self._polynomial(dct(chunk, ndim), self.series[inverse]) * scale, ndim)
            return idct(self._polynomial(dct(chunk, ndim) * scale, self.series[inverse]), ndim)

        return torch.cat([one_chunk(chunk) for chunk in x.split(_planes_at_once(x))])


def _planes_at_once(x: torch.Tensor) -> int:
    """A CPU is fastest on what fits its cache; an accelerator on everything at once."""
    return max(1, 2**18 // x[0].numel()) if x.device.type == "cpu" else len(x)
