"""The Fourier transform extension of the array API standard."""

from tensord.namespace.fft import *  # noqa: F403
from tensord.namespace.fft import __all__ as __all__
