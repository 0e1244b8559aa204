"""The limits that several parts of the library enforce. A limit of one method lies beside that method."""

MAX_VARIABLES = 10_000_000
MAX_ARITY = 20
MAX_STATES = 4096
MAX_TABLE_ENTRIES = (
    1 << 26
)  # of all the tables of a model with many states; each takes about 60 bytes of plan
MAX_GENUS = 4  # a surface takes 4^genus Pfaffians
