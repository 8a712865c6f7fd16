import re
import runpy
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parent.parent


def test_only_the_global_inner_solver_learns_the_right_parameter():
    ours, local = runpy.run_path(ROOT / "examples/bilevel.py")["main"]()
    assert ours == pytest.approx(2, abs=1e-4)
    assert abs(local - 2) > 1


def test_the_readme_example_finds_its_minimum():
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    names = {}
    exec(code, names)
    np.testing.assert_allclose(names["result"].x, names["centre"], atol=1e-4)
    assert names["many"].fun.max() < 1e-6
