"""Array types for annotations, and the layout of records."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Floats32 = NDArray[np.float32]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Records = NDArray[Any]
Record = Any


def record(**fields: Any) -> np.dtype[Any]:
    return np.dtype(list(fields.items()), align=True)
