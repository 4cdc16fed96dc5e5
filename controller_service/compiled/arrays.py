"""The array type, for modules that need it without the time that importing numba takes."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
