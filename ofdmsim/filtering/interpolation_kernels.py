"""The inner loop of `interpolation`."""

from ofdmsim.arrays import Array
from ofdmsim.compiled import compiled


@compiled
def weigh_neighbours(
    real: Array, imaginary: Array, filters: Array, first: float, step: float, result: Array
) -> None:
    phases, taps = filters.shape
    for index in range(len(result)):
        time = first + step * index
        start = int(time)
        weights = filters[int((time - start) * (phases - 1) + 0.5)]
        near_real, near_imaginary = real[start : start + taps], imaginary[start : start + taps]
        real_sum = imaginary_sum = real.dtype.type(0)
        for tap in range(taps):
            real_sum += weights[tap] * near_real[tap]
            imaginary_sum += weights[tap] * near_imaginary[tap]
        result[index] = complex(real_sum, imaginary_sum)
