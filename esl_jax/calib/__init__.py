"""The calibration procedures."""

from typing import TYPE_CHECKING

from esl_jax._lazy import lazy_exports

if TYPE_CHECKING:
    from esl_jax.rigs.files import load_lens as load_lens
    from esl_jax.rigs.scan_check import check_rig_fits_scan as check_rig_fits_scan
else:
    __getattr__, __dir__, __all__ = lazy_exports(
        __name__, {"rigs.files": ["load_lens"], "rigs.scan_check": ["check_rig_fits_scan"]}
    )
