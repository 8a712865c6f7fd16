import jax
import numpy as np
import pytest

from swa_jax._linalg.arrays import power_of_two_above


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_number_is_rounded_up_to_a_power_of_two_exactly(dtype):
    powers = (2.0 ** np.arange(1, 100)).astype(dtype)
    x = np.concatenate(
        [powers, np.nextafter(powers, 0), np.nextafter(powers / 2, powers), 0.7 * powers]
    )
    for rounded in (power_of_two_above, jax.jit(power_of_two_above)):
        np.testing.assert_array_equal(rounded(x), np.tile(powers, 4))
