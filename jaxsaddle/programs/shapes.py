"""The arrays of a program with m rows and n variables."""

from jaxtyping import Array, Bool, Float, Int

Primal = Float[Array, " n"]  # an entry for each variable
Dual = Float[Array, " m"]  # an entry for each row
Scalar = Float[Array, ""]
Count = Int[Array, ""]
Flag = Bool[Array, ""]
