"""StableHLO to native code, through IREE's compiler."""

import contextlib
import io
import re
from typing import Any

from esl_jax.errors import EslError, require
from esl_jax.export.machine import LINUX_CPU_FLAGS, architecture

_FLAGS = [
    "--iree-hal-target-device=local",
    "--iree-hal-local-target-device-backends=llvm-cpu",
]
# Left to itself, IREE stops fusing at values that are used twice, and writes each of them to memory.
_FUSION_ROUND = (
    "iree-dispatch-creation-elementwise-op-fusion,canonicalize,cse,"
    "iree-dispatch-creation-fuse-multi-use-elementwise-producer,canonicalize,cse"
)
# The barriers are for XLA. IREE would give each stretch between two of them fresh memory.
_PASSES = ["iree-util-drop-compiler-hints", *[_FUSION_ROUND] * 5]
_TUNING = [
    f"--iree-preprocessing-pass-pipeline=builtin.module(util.func({','.join(_PASSES)}))",
    "--iree-llvmcpu-vector-pproc-strategy=peel",  # or x86 masks every load and store, which AMD's do slowly
    "--iree-dispatch-creation-enable-aggressive-fusion",
]
_EMPTY_MODULE = "func.func @main() { return }"


def describe_target(target: str, cpu: str | None) -> dict[str, Any]:
    """What the solver file records of "host" or "aarch64". A CPU that the compiler lacks is refused."""
    compiler = _compiler()
    description: dict[str, Any] = {
        "name": target,
        "architecture": architecture() if target == "host" else target,
        "cpu": cpu or ("host" if target == "host" else "generic"),
    }
    flags, settings = [*_target_flags(description), "--compile-to=preprocessing"], ""
    # For some architectures the compiler only complains of an unknown CPU, and goes on.
    with (
        contextlib.redirect_stderr(io.StringIO()) as complaints,
        contextlib.suppress(compiler.CompilerToolError),
    ):
        settings = compiler.compile_str(_EMPTY_MODULE, extra_args=flags, output_format="mlir-text").decode()
    if not settings or "not a recognized processor" in complaints.getvalue():
        raise EslError(
            f"IREE knows no {description['architecture']} CPU named {description['cpu']!r}. Give one of "
            "LLVM's names, such as cortex-a76 (Raspberry Pi 5), cortex-a78 (Jetson Orin) or x86-64-v3, "
            "or leave --cpu out."
        )
    features = set(re.findall(r"\+([\w.]+)", "".join(re.findall(r'cpu_features = "([^"]*)"', settings))))
    return {**description, "cpu_flags": [flag for name, flag in LINUX_CPU_FLAGS.items() if name in features]}


def compile_native(stablehlo: str, target: dict[str, Any]) -> bytes:
    """An IREE bytecode module (.vmfb) with one function, `main`."""
    compiler, flags = _compiler(), _target_flags(target)
    # Two registers at a time, so that one's long chain of operations runs while the other's waits.
    width = f"--iree-llvmcpu-target-vector-width-in-bytes={64 if 'avx2' in target['cpu_flags'] else 32}"
    # The tuning names passes of the compiler's own, which a later release may rename.
    with contextlib.suppress(compiler.CompilerToolError):
        return compiler.compile_str(stablehlo, input_type="stablehlo", extra_args=[*flags, *_TUNING, width])
    try:
        return compiler.compile_str(stablehlo, input_type="stablehlo", extra_args=flags)
    except compiler.CompilerToolError as error:
        reason = next((line for line in str(error).splitlines() if "error:" in line), "no reason given")
        raise EslError(
            f"IREE cannot compile this solver ({reason[-200:]}). Use --target jax, or the default options."
        ) from error


def _target_flags(target: dict[str, Any]) -> list[str]:
    triple = f"{target['architecture']}-unknown-unknown-eabi-elf"
    return [*_FLAGS, f"--iree-llvmcpu-target-triple={triple}", f"--iree-llvmcpu-target-cpu={target['cpu']}"]


def _compiler() -> Any:
    return require("iree.compiler", "export", "A native export")
