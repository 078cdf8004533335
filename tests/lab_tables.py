"""Samples, and ways to write them down, for the readers' tests."""

import numpy as np

rng = np.random.default_rng(5)
ANGLES = np.arange(6) * np.pi / 6
PHASE = np.repeat(ANGLES, 20)
DEGREES = np.degrees(PHASE)
ROW = np.arange(120)
X = rng.normal(np.sin(PHASE + 1), 0.7).round(5)
BY_PHASE = X.reshape(6, 20)
Z = (rng.normal(0.4, 1, 120) + 1j * rng.normal(-0.9, 1, 120)).round(5)
OTHER = rng.normal(20, 0.1, 120)


def text(header, *columns, mark=","):
    rows = (
        mark.join(f"{cell:.6f}" if isinstance(cell, float) else str(cell) for cell in row)
        for row in zip(*columns, strict=True)
    )
    return "\n".join([header, *rows] if header else rows) + "\n"


def written(path, content):
    """`content` is text, or a function that writes the file."""
    if callable(content):
        content(path)
    else:
        path.write_text(content, "utf-8")
    return path


def hdf5(arrays, attributes=(), **options):
    def write(path):
        import h5py

        with h5py.File(path, "w", **options) as file:
            for name, array in arrays.items():
                file[name] = array
            for name, listed in dict(attributes).items():
                file[name].attrs.update(listed)

    return write


def matlab_73(arrays):
    """HDF5 behind a header of 512 bytes, with the axes reversed and complex numbers as pairs."""
    stored = {}
    for name, array in arrays.items():
        matrix = np.atleast_2d(array).T
        if np.iscomplexobj(matrix):
            matrix = np.rec.fromarrays([matrix.real, matrix.imag], names="real,imag")
        stored[name] = matrix
    classes = {name: {"MATLAB_class": np.bytes_("double")} for name in arrays}

    def write(path):
        hdf5(stored, classes, userblock_size=512)(path)
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")

    return write


def matlab(arrays):
    from scipy.io import savemat

    return lambda path: savemat(path, arrays)


def npz(**arrays):
    return lambda path: np.savez(path, **arrays)


def npy(array):
    return lambda path: np.save(path, array)
