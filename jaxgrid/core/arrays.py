"""Names for the kinds of value that pass between the host and compiled code."""

from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Array

#: A NumPy array where the value is known, a JAX array inside `jit`, `vmap` or `grad`.
EitherArray: TypeAlias = Array | np.ndarray
#: An array of either kind, or one plain number.
Numbers: TypeAlias = Array | np.ndarray | float
#: A part of a model or of a run as plain data, such as JSON holds.
Description: TypeAlias = dict[str, Any]
