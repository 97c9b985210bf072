from esl_jax.cli import run

run()
