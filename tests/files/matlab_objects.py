"""MATLAB's linear models, laid out as its Control System Toolbox saves them."""

import numpy as np
from matio.utils.matclass import MatlabOpaque

EMPTY = np.zeros((0, 0))


def matrix(value):
    return np.atleast_2d(np.array(value, complex if np.iscomplexobj(value) else float))


def cells(rows, shape):
    array = np.empty((len(rows), len(rows[0])), object)
    for i, j in np.ndindex(array.shape):
        array[i, j] = matrix(rows[i][j]).reshape(shape)
    return array


def model(matlab_class, data_class, data, Ts, delays, size, **others):
    p, m = size
    sizes = {"Input": (m, 1), "Output": (p, 1)} | ({"Internal": (0, 1)} if matlab_class == "ss" else {"IO": (p, m)})
    delay = np.empty((1, 1), [(name, object) for name in sizes])
    for name, shape in sizes.items():
        given = delays.get(name)
        delay[name][0, 0] = np.zeros(shape) if given is None else matrix(given).reshape(-1, shape[1])
    inner = MatlabOpaque(data | {"Delay": delay, "Ts": matrix(Ts)}, f"ltipack.{data_class}")
    outer = {"Version_": matrix(23), "UserData": EMPTY, "TimeUnit_": EMPTY, "IOSize_": matrix(size), "Data_": inner}
    return MatlabOpaque(outer | others, matlab_class)


def ss(A, B, C, D, Ts=0, E=EMPTY, others=(), **delays):
    data = {
        key: value if hasattr(value, "ndim") else matrix(value)
        for key, value in zip("abcde", (A, B, C, D, E), strict=True)
    }
    return model("ss", "ssdata", data, Ts, delays, data["d"].shape, **dict(others))


def tf(num, den, Ts=0, others=(), **delays):
    """By output and input. MATLAB pads each numerator to its denominator's length."""
    num = [[[0] * (len(d) - len(n)) + list(n) for n, d in zip(*row, strict=True)] for row in zip(num, den, strict=True)]
    data = {"num": cells(num, (1, -1)), "den": cells(den, (1, -1))}
    return model("tf", "tfdata", data, Ts, delays, data["num"].shape, **dict(others))


def zpk(z, p, k, Ts=0, **delays):
    data = {"z": cells(z, (-1, 1)), "p": cells(p, (-1, 1)), "k": matrix(k)}
    return model("zpk", "zpkdata", data, Ts, delays, data["k"].shape)


def pid(Ts=0, IFormula="F", DFormula="F", **gains):
    data = {key: matrix(gain) for key, gain in gains.items()} | {"IFormula": IFormula, "DFormula": DFormula}
    return model(*(("pidstd", "piddataS") if "Ti" in gains else ("pid", "piddataP")), data, Ts, {}, (1, 1))


def stacked(*models):
    """mat-io cannot write an array as a property, so its objects are stored in a cell and referred to by number."""
    count, data = len(models), np.array([[each.properties["Data_"]] for each in models], object)
    reference = np.uint32([[0xDD000000, 2, count, 1, *range(2, count + 2), 1]]).T
    return MatlabOpaque(models[0].properties | {"UserData": data, "Data_": reference}, models[0].classname)


def timeseries(values):
    return MatlabOpaque({"Data_": values}, "timeseries")
