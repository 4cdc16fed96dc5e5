"""`controller.mat`: the linear law, for analysis in MATLAB or Octave."""

import io
from typing import Any

import numpy as np
import scipy.io

from controller_service.tools.codegen.syntax import MARK

_DESCRIPTION = 116  # bytes of free text that open a MAT-file
_UNSPECIFIED = -1.0  # MATLAB's sample time for a discrete system that has none


def mat_file(law: dict[str, Any]) -> bytes:
    D, order = np.array(law["D"], float), len(law["A"])
    shapes = {"A": (order, order), "B": (order, D.shape[1]), "C": (len(D), order), "D": D.shape, "offset": (len(D), 1)}
    variables = {name: np.array(law[name], float).reshape(shape) for name, shape in shapes.items()}
    variables["dt"], file = np.array(law["dt"] or _UNSPECIFIED), io.BytesIO()
    scipy.io.savemat(file, variables, do_compression=True)  # type: ignore[arg-type]  # it takes open files too
    return f"MATLAB 5.0 MAT-file. {MARK}".encode().ljust(_DESCRIPTION) + file.getvalue()[_DESCRIPTION:]
