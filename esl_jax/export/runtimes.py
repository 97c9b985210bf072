"""A solver file's module as a function of NumPy arrays."""

from collections.abc import Callable

import numpy as np

from esl_jax.errors import EslError, require
from esl_jax.export.machine import architecture, usable_cores

Runner = Callable[..., list[np.ndarray]]


def jax_runner(module: bytes) -> Runner:
    try:
        import jax
    except ImportError as error:
        raise EslError(
            "This solver was exported for the target 'jax', and there is no JAX here. On your computer, "
            f"run: esl export --rebuild FILE --target {_native_target()} --out NEW"
        ) from error
    from esl_jax._jit import WideJit

    call = WideJit(jax.export.deserialize(bytearray(module)).call, wide=b"atan" not in module)
    return lambda *arrays: [np.array(result) for result in call(*arrays)]


def native_runner(module: bytes) -> Runner:
    iree = require("iree.runtime", "runtime", "A native solver")
    # Of two cores one is for capture, and threads that wait for it cost more than they gain.
    driver = iree.get_driver("local-task" if usable_cores() > 2 else "local-sync")
    # Without the cache, all working memory is cleared anew for every scan.
    config = iree.Config(device=driver.create_default_device(allocators=["caching"]))
    main = iree.load_vm_module(iree.VmModule.copy_buffer(config.vm_instance, module), config).main
    # Copies, since the runtime's own arrays keep its buffers mapped.
    return lambda *arrays: [np.array(result.to_host()) for result in main(*arrays)]


def _native_target() -> str:
    return "aarch64" if architecture() == "aarch64" else "host"
