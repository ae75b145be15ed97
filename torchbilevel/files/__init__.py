"""Readers and writers for the files that users have. Readers return NumPy arrays and SciPy sparse arrays."""

from .dataset import Dataset, read_dataset
from .errors import InputError
from .limits import SIZE_LIMIT
from .matrices import Solution, read_coefficients, read_matrix, read_solution, read_vector
from .mps import read_mps
from .program import LinearProgram
from .sinogram import FanBeam, Sinogram, read_sinogram
from .tntp import Flows, Network, read_tntp_flow, read_tntp_network, read_tntp_trips
from .writers import write_solution, write_table

__all__ = [
    "SIZE_LIMIT",
    "Dataset",
    "FanBeam",
    "Flows",
    "InputError",
    "LinearProgram",
    "Network",
    "Sinogram",
    "Solution",
    "read_coefficients",
    "read_dataset",
    "read_matrix",
    "read_mps",
    "read_sinogram",
    "read_solution",
    "read_tntp_flow",
    "read_tntp_network",
    "read_tntp_trips",
    "read_vector",
    "write_solution",
    "write_table",
]
