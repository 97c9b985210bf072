import jax
import jax.numpy as jnp
import numpy as np

from esl_jax import Lens
from esl_jax._jit import WideJit
from esl_jax.core.geometry.lens import distort
from esl_jax.core.options import Options
from esl_jax.export.runtimes import jax_runner
from esl_jax.solvers import jit_for


def test_it_works_wherever_a_plain_jit_does():
    squares, x = WideJit(lambda x: jnp.sum(x**2)), np.float32([1, 2])
    assert squares(x) == squares(x=x) == jax.jit(squares)(x) == jax.jit(lambda: squares(x))() == 5
    assert jax.grad(squares)(x).tolist() == [2, 4]
    assert squares.lower(x).compile()(x) == jax.export.export(squares)(x).call(x) == 5
    assert jax.jit(jax.vmap(squares)).lower(x[:, None]).compile()(x[:, None]).tolist() == [1, 4]
    assert jax.jit(lambda x: WideJit(jnp.sum)(x))(x) == 3


def test_a_fisheye_is_right_in_the_widest_vectors():
    lens = Lens(640, 480, 1.0, 1.0, 0.0, 0.0, np.zeros(4), "equidistant")
    x = np.linspace(0.01, 5, 4096, dtype=np.float32)
    np.testing.assert_allclose(WideJit(lambda x: distort(lens, x, 0 * x)[0])(x), np.arctan(x), rtol=1e-5)


def test_arctan_is_right_in_a_users_own_code_and_in_a_solver_file():
    x = np.linspace(-5, 5, 4096, dtype=np.float32)
    np.testing.assert_allclose(jit_for(Options(loss=jnp.arctan), jnp.arctan)(x), np.arctan(x), rtol=1e-5)
    module = bytes(jax.export.export(jax.jit(lambda x: (jnp.arctan(x),)))(x).serialize())
    np.testing.assert_allclose(jax_runner(module)(x)[0], np.arctan(x), rtol=1e-5)
