"""What a reader accepts unless it is told otherwise. The command line's help imports this, so it stays light."""

MAX_INDEX = 2**30
MAX_LINE_BYTES = 2**30
