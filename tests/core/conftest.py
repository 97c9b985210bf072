import jax
import pytest


@pytest.fixture(autouse=True, scope="module")
def strict_promotion():
    """An implicit change of dtype or rank is an error, as it is for users who turn these checks on."""
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield
