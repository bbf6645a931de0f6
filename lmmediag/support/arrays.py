"""Array aliases used in annotations."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

# The element type is left open: NumPy's stubs widen it in most arithmetic.
FloatArray: TypeAlias = NDArray[Any]
IntArray: TypeAlias = NDArray[Any]
BoolArray: TypeAlias = NDArray[Any]
