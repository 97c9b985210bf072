import itertools

import numpy as np
import pytest
from camera_words import as_words, events_of

from esl_jax import Chunk, Events
from esl_jax.device.sources.link import DECODERS


@pytest.mark.parametrize(("encoding", "step_us"), [("evt2", 64), ("evt21", 64), ("evt3", 4096)])
@pytest.mark.parametrize("size", [997, 1 << 20])
def test_decoding_goes_on_after_a_skip_over_wraps_of_the_clock(encoding, step_us, size):
    rng = np.random.default_rng(0)
    t_us = np.cumsum(rng.integers(0, 4000, 20_000))  # 40 s
    x, y = rng.integers(0, 480, (2, len(t_us)), np.uint16)
    sent = Events(t_us, x, y, rng.random(len(t_us)) < 0.5)
    buffers, decoder, until_us = iter(as_words([Chunk(sent)], encoding, (size,))), DECODERS[encoding](), 35e6
    rest = next(filter(None, (decoder.skip(buffer, until_us) for buffer in buffers)))
    assert decoder.skip(b"", 0) == b"" and decoder.clock_us <= until_us
    found = events_of(map(decoder.decode, itertools.chain([rest], buffers)))
    assert found.t_us[0] > until_us - step_us
    np.testing.assert_equal(vars(found[found.t_us >= until_us]), vars(sent[t_us >= until_us]))
