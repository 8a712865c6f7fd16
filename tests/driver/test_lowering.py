"""What a batch of runs with the default method is lowered to."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import swa_jax as swa


@pytest.fixture(scope="module")
def lowered():
    def batch(keys, data):
        task = swa.Problem(lambda x, data: jnp.sum((data @ x) ** 2), -1, 1, (data,), shape=3)
        return jax.vmap(lambda key: swa.run(key, task).x)(keys)

    traced = jax.jit(batch).trace(jax.random.split(jax.random.key(0), 37), np.ones((777, 3)))
    return lambda platform: traced.lower(lowering_platforms=(platform,)).as_text()


def test_a_cpu_gets_no_batched_lapack_call_and_no_copy_of_shared_data(lowered):
    text = lowered("cpu")
    calls = re.findall(r"custom_call @lapack.*", text)
    assert calls and not any("tensor<37x" in call for call in calls)
    assert "777x3xf64" in text and "37x777x3xf64" not in text


def test_a_tpu_gets_no_cast_of_64_bits(lowered):
    lines = lowered("tpu").splitlines()
    assert not [line for line in lines if "bitcast_convert" in line and "f64" in line]
