"""The largest inputs accepted. Each is well above real use, and bounds what a damaged file can cost."""

MAX_SENSOR_SIDE = 4096  # pixels
MAX_PROJECTOR_SIDE = 16384  # pixels
MAX_HEADER_BYTES = 1 << 20  # also the size of a rig or bias file
MAX_EVENTS_PER_SCAN = 1 << 22
MAX_MESSAGE_BYTES = 1 << 28  # one message of a scan stream, a bag or a solver file
BOUNDED_ZIP = (0, 8)  # stored and deflated; other zip members unpack to any size, whatever they state
