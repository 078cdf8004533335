"""Ready-made devices, each with its source."""

import dataclasses
from typing import Any

from ..model.checks import check_choice, check_real
from .devices import Device
from .ecd import EcdDevice
from .flux import FluxDevice
from .sideband import SidebandDevice

PRESETS: dict[str, Device] = {
    "flux": FluxDevice(
        coupling=9.5e6,
        idle_detuning=-463e6,
        rotation_time=32e-9,
        readout_time=500e-9,
        reset_time=463e-9,
        cavity_t1=500e-6,
        qubit_t1=200e-6,
        qubit_t2=200e-6,
        readout_error=0.005,
        source="Coupling and detuning: Hofheinz et al., Nature 459, 546 (2009), as the QIT toolkit "
        "quotes them. Cavity lifetime, round time and readout error: arXiv:2312.14720. "
        "Qubit lifetimes and pulse lengths are illustrative.",
    ),
    "sideband": SidebandDevice(
        chi_e=2e6,
        chi_f=4e6,
        anharmonicity=-200e6,
        comb_time=1e-6,
        rotation_time=32e-9,
        stark_coefficient=1e-6,
        readout_time=300e-9,
        reset_time=150e-9,
        compensation="timing",
        cavity_t1=500e-6,
        qubit_t1=200e-6,
        qubit_t2=200e-6,
        readout_error=0.005,
        source="Illustrative: no one device. Cavity lifetime and readout error: arXiv:2312.14720.",
    ),
    "ecd": EcdDevice(
        chi=46.5e3,
        chi_prime=5.8,
        kerr=-4.8,
        readout_time=1.4e-6,
        reset_time=1e-6,
        cavity_t1=622e-6,
        qubit_t1=258e-6,
        qubit_t2=147e-6,
        readout_error=0.005,
        source="Hamiltonian, lifetimes and the 2.4 µs of readout and reset: simulation inputs in "
        "v-sivak/tf_quantum_simulator, for Sivak et al., Nature 616, 50 (2023). Readout error: "
        "arXiv:2312.14720. Pulse lengths and the split of the 2.4 µs are illustrative.",
    ),
}


def read_field(name: str, value: Any) -> Any:
    """The value of a field of any kind of device, with its unit taken off."""
    known = {each.name: each for device in PRESETS.values() for each in dataclasses.fields(device)}
    parse = known[check_choice("a device's field", name, known)].metadata.get("parse")
    if parse is None:
        return value
    return parse(name, value) if isinstance(value, str) else check_real(name, value)
