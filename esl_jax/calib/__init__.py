"""The calibration procedures."""

from esl_jax._lazy import lazy_exports

__getattr__, __dir__, __all__ = lazy_exports(
    __name__, {"rigs.files": ["load_lens"], "rigs.scan_check": ["check_rig_fits_scan"]}
)
