"""The operators that ONNX Runtime's optimiser and quantiser write, as its CPU kernels run them."""

from tensord.onnx.operators.microsoft import attention, fused, normalization, quantized

__all__ = ["attention", "fused", "normalization", "quantized"]
