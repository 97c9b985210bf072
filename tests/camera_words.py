"""Events as a camera sends them."""

import itertools

from esl_jax.events import Events
from esl_jax.formats.events.prophesee.raw_encoders import Evt2Encoder, Evt3Encoder, Evt21Encoder

_ENCODERS = {"evt2": Evt2Encoder, "evt21": Evt21Encoder, "evt3": Evt3Encoder}


def as_words(chunks, encoding="evt3", sizes=(16384,)):
    """Buffers of bytes, which take each of the sizes in turn."""
    encoder = _ENCODERS[encoding]()
    data = b"".join(encoder.encode(chunk).tobytes() for chunk in chunks)
    ends = itertools.accumulate(itertools.cycle(sizes), initial=0)
    spans = itertools.takewhile(lambda span: span[0] < len(data), itertools.pairwise(ends))
    return [data[first:end] for first, end in spans]


def events_of(chunks):
    return Events.concatenate([chunk.events for chunk in chunks])
