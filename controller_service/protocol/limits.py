"""What a server accepts at most. The limits on one loop's dimensions and memory belong to its config."""

MESSAGE_BYTES = 32 * 2**20  # the largest plant with a full Q and K takes 24 MiB
MESSAGE_VALUES = 4_000_000
MESSAGE_CONTAINERS = 100_000
ARRAY_LENGTH = 2**20
MAP_LENGTH = 256
NESTING = 32
NAME_LENGTH = 128
LAST_STEP = 2**53  # a double counts exactly up to here
LOOPS = 1000
MEMORY_MB = 4096
