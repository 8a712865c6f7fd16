import jax
import numpy as np
import pytest
from support import problem

import swa_jax as swa


@pytest.mark.parametrize(
    ("m", "options", "message"),
    [
        (1, {"max_evals": 0}, "max_evals must be a whole number of at least 1"),
        (1, {"max_evals": 100.5}, "whole number"),
        (1, {"max_evals": np.inf}, "whole number"),
        (1, {"max_evals": 1e10}, "above the limit"),
        (1, {"max_evals": 49, "method": swa.Classic()}, "too small to start.*at least 50"),
        (1, {"x0": [0, 0, 4]}, r"x0\[2\] = 4.0 is outside its bounds \[-3.0, 3.0\]"),
        (1, {"x0": [0, np.nan, 0]}, "outside its bounds"),
        (1, {"x0": [0, 0]}, r"x0 has shape \(2,\)"),
        (1, {"target": np.nan}, "target must be one number"),
        (1, {"weights": 10}, "weights needs several objectives"),
        (1, {"method": swa.Classic}, "must be an instance"),
        (1, {"history": "yes"}, "True or False"),
        (1, {"max_eval": 10}, "'max_eval'. Did you mean 'max_evals'"),
        (1, {"progress": 1}, "True or False"),
        (1, {"patience": 0}, "patience must be a whole number of at least 1"),
        (1, {"max_seconds": -1}, "max_seconds must be at least 0"),
        (1, {"max_seconds": np.nan}, "max_seconds must be at least 0"),
        (1, {"max_seconds": "1"}, "number of seconds"),
        (1, {"callback": 1}, "callback must be a function"),
        (1, {"fused": "yes"}, "True or False"),
        (2, {"target": 0}, "target applies to one objective"),
        (2, {"weights": 0}, "at least 1"),
        (2, {"weights": [0.5, 0.5]}, r"shape \(W, 2\)"),
        (2, {"weights": np.ones((4, 3))}, r"shape \(4, 3\), but fun returns 2"),
        (2, {"weights": [[1, 0], [2, -1]]}, r"weights\[1, 1\] = -1 is negative"),
        (2, {"weights": [[1, 0], [0, 0]]}, r"weights\[1\] is all zero"),
    ],
)
def test_a_bad_option_is_named(key, m, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        swa.run(key, problem(m), **options)


@pytest.mark.parametrize(
    ("bad_key", "message"),
    [(0, r"jax.random.key\(seed\)"), (jax.random.split(jax.random.key(0)), "Use jax.vmap")],
)
def test_a_bad_key_is_named(bad_key, message):
    with pytest.raises((ValueError, TypeError), match=message):
        swa.run(bad_key, problem())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"popsize": 9}, "'popsize'.*population_size"),
        ({"population_size": 1}, "at least 2"),
        ({"population_size": 5}, "Lower num_neighbors"),
        ({"perturbation": 1.5}, "probability"),
        ({"downstream": "adam"}, "optax transformation"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        swa.Classic(**settings)
