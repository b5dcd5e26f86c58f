"""proxRM's compiled loop, as the SQP methods use it. Importing this module imports numba."""

from streaminfer.methods._proximal._compiler import cached, compiled, compiled_loop
from streaminfer.methods._proximal._proxrm import update_rows

__all__ = ["cached", "compiled", "sweep"]

sweep = compiled_loop(update_rows)
