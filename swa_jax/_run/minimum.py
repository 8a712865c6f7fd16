"""What `minimize` reports."""

from typing import Any

import numpy as np


class Minimum(dict[str, Any]):
    """A dict whose entries are attributes too, like SciPy's `OptimizeResult`."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"There is no {name!r}. The fields are {', '.join(self)}.")
        return self[name]

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value

    def __delattr__(self, name: str) -> None:
        getattr(self, name)
        del self[name]

    def __dir__(self) -> list[str]:
        return list(self)

    def __repr__(self) -> str:
        width = max(8, *map(len, self), 0)
        with np.printoptions(precision=6, threshold=8):
            return "\n".join(f"{name:>{width}}: {value}" for name, value in self.items())
