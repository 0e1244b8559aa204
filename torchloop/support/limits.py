"""The limits that several parts of the library enforce. A limit of one method lies beside that method."""

MAX_VARIABLES = 10_000_000
MAX_ARITY = 20
MAX_GENUS = 4  # a surface takes 4^genus Pfaffians
