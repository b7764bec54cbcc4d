"""The operations of td.nn in plain NumPy, written from their definitions."""

import itertools
import math

import numpy as np

asarray, einsum, tanh = np.asarray, np.einsum, np.tanh


def relu(x):
    return np.maximum(x, 0)


def hardtanh(x, low=-1, high=1):
    return np.clip(x, low, high)


def relu6(x):
    return np.clip(x, 0, 6)


def leaky_relu(x, negative_slope=0.01):
    return np.where(x < 0, x * negative_slope, x)


def prelu(x, weight):
    return leaky_relu(x, along_channels(weight, x))


def elu(x, alpha=1):
    return np.where(x < 0, alpha * np.expm1(x), x)


def celu(x, alpha=1):
    return np.where(x < 0, alpha * np.expm1(x / alpha), x)


def selu(x):
    return 1.0507009873554805 * elu(x, 1.6732632423543772)


def gelu(x, approximate="none"):
    if approximate == "tanh":
        return x / 2 * (1 + np.tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x**3)))
    return x / 2 * (1 + np.vectorize(math.erf)(x / math.sqrt(2)))


def sigmoid(x):
    return 1 / (1 + np.exp(-x))


def logsigmoid(x):
    return -np.logaddexp(0, -x)


def silu(x):
    return x * sigmoid(x)


def softplus(x, beta=1, threshold=20):
    return np.where(x * beta > threshold, x, np.logaddexp(0, x * beta) / beta)


def softsign(x):
    return x / (1 + abs(x))


def mish(x):
    return x * np.tanh(softplus(x))


def hardsigmoid(x):
    return np.clip(x / 6 + 0.5, 0, 1)


def hardswish(x):
    return x * hardsigmoid(x)


def glu(x, dim=-1):
    first, second = np.split(x, 2, dim)
    return first * sigmoid(second)


def log_softmax(x, dim=-1):
    return x - np.logaddexp.reduce(x, dim, keepdims=True)


def softmax(x, dim=-1):
    return np.exp(log_softmax(x, dim))


def linear(x, weight, bias=0):
    return x @ weight.T + bias


def embedding(indices, weight):
    return weight[indices]


def one_hot(indices, num_classes=-1):
    return np.eye(indices.max() + 1 if num_classes < 0 else num_classes, dtype="int64")[indices]


def along_channels(vector, x):
    return np.reshape(vector, [-1] + [1] * (x.ndim - 2))


def standardized(x, axes, eps):
    return (x - x.mean(axes, keepdims=True)) / np.sqrt(x.var(axes, keepdims=True) + eps)


def layer_norm(x, shape, weight=1, bias=0, eps=1e-5):
    return standardized(x, tuple(range(-np.size(shape), 0)), eps) * weight + bias


def rms_norm(x, shape, weight=1, eps=0):
    squares = (x * x).mean(tuple(range(-np.size(shape), 0)), keepdims=True)
    return x / np.sqrt(squares + eps) * weight


def batch_norm(x, mean, variance, weight=1, bias=0, training=False, eps=1e-5):
    if training:
        y = standardized(x, (0, *range(2, x.ndim)), eps)
    else:
        y = (x - along_channels(mean, x)) / np.sqrt(along_channels(variance, x) + eps)
    return y * along_channels(weight, x) + along_channels(bias, x)


def group_norm(x, groups, weight=1, bias=0, eps=1e-5):
    y = standardized(x.reshape(len(x), groups, -1), -1, eps).reshape(x.shape)
    return y * along_channels(weight, x) + along_channels(bias, x)


def instance_norm(x, weight=1, bias=0):
    return group_norm(x, x.shape[1], weight, bias)


def normalize(x, p=2, dim=1):
    return x / np.linalg.norm(x, p, dim, keepdims=True)


def each(value, count):
    return np.broadcast_to(value, count)


def taps(kernel, counts, stride, dilation):
    """Each place in the kernel, and the index of what it meets in all windows."""
    for tap in np.ndindex(*kernel):
        moves = zip(tap * dilation, counts, stride, strict=True)
        yield tap, (..., *(slice(first, first + n * step, step) for first, n, step in moves))


def conv(x, w, bias=0, stride=1, padding=0, dilation=1, groups=1):
    if x.ndim < w.ndim:
        return conv(x[None], w, bias, stride, padding, dilation, groups)[0]
    kernel = np.array(w.shape[2:])
    stride, dilation = each(stride, len(kernel)), each(dilation, len(kernel))
    reach = (kernel - 1) * dilation
    totals = reach if padding == "same" else 2 * each(padding, len(kernel))
    x = np.pad(x, [(0, 0), (0, 0), *((n // 2, n - n // 2) for n in totals)])
    counts = (x.shape[2:] - reach - 1) // stride + 1
    x, w = x.reshape(len(x), groups, -1, *x.shape[2:]), w.reshape(groups, -1, *w.shape[1:])
    y = sum(
        np.einsum("ngi...,goi->ngo...", x[where], w[(..., *tap)])
        for tap, where in taps(kernel, counts, stride, dilation)
    ).reshape(len(x), -1, *counts)
    return y + along_channels(bias, y)


def conv_transpose(x, w, bias=0, stride=1, padding=0, output_padding=0, groups=1, dilation=1):
    kernel, counts = np.array(w.shape[2:]), np.array(x.shape[2:])
    stride, dilation, padding = (each(v, len(kernel)) for v in (stride, dilation, padding))
    sizes = (counts - 1) * stride + (kernel - 1) * dilation + 1 + output_padding
    x, w = x.reshape(len(x), groups, -1, *counts), w.reshape(groups, -1, *w.shape[1:])
    y = np.zeros((len(x), groups, w.shape[2], *sizes))
    for tap, where in taps(kernel, counts, stride, dilation):
        y[where] += np.einsum("ngi...,gio->ngo...", x, w[(..., *tap)])
    y = y.reshape(len(x), -1, *sizes)[(..., *map(slice, padding, sizes - padding))]
    return y + along_channels(bias, y)


def over(function, x, windows):
    """The function of each combination of the last axes' lists of indices."""
    axes = tuple(range(-len(windows), 0))
    parts = [function(x[(..., *np.ix_(*where))], axes) for where in itertools.product(*windows)]
    return np.stack(parts, -1).reshape(*x.shape[: -len(windows)], *map(len, windows))


def pools(count):
    def pool(function, fill, x, kernel, stride, padding, dilation, ceil_mode):
        settings = [each(v, count) for v in (kernel, stride or kernel, padding, dilation)]
        windows = []
        for size, k, step, pad, gap in zip(x.shape[-count:], *settings, strict=True):
            last = size + 2 * pad - (k - 1) * gap - 1 + (step - 1) * ceil_mode
            starts = range(0, min(last + 1, size + pad), step)
            windows.append([range(s, min(s + k * gap, size + 2 * pad), gap) for s in starts])
        pads = [(0, 0)] * (x.ndim - count) + [(pad, pad) for pad in settings[2]]
        return over(function, np.pad(x, pads, constant_values=fill), windows)

    def largest(x, kernel_size, stride=None, padding=0, dilation=1, ceil_mode=False):
        return pool(np.max, -np.inf, x, kernel_size, stride, padding, dilation, ceil_mode)

    def mean(x, kernel_size, stride=None, padding=0, ceil_mode=False, count_include_pad=True):
        fill = 0 if count_include_pad else np.nan
        return pool(np.nanmean, fill, x, kernel_size, stride, padding, 1, ceil_mode)

    def adaptive(function, x, output_size):
        windows = []
        for size, parts in zip(x.shape[-count:], each(output_size, count), strict=True):
            n = parts or size
            windows.append([range(i * size // n, -(-(i + 1) * size // n)) for i in range(n)])
        return over(function, x, windows)

    return largest, mean, lambda *a: adaptive(np.max, *a), lambda *a: adaptive(np.mean, *a)


conv1d = conv2d = conv3d = conv
conv_transpose1d = conv_transpose2d = conv_transpose3d = conv_transpose
max_pool1d, avg_pool1d, adaptive_max_pool1d, adaptive_avg_pool1d = pools(1)
max_pool2d, avg_pool2d, adaptive_max_pool2d, adaptive_avg_pool2d = pools(2)
max_pool3d, avg_pool3d, adaptive_max_pool3d, adaptive_avg_pool3d = pools(3)


def flash_attention(
    q, k, v, mask=0.0, is_causal=False, scale=None, window_size=(-1, -1), softcap=0, offset=None
):
    if k.ndim > 2 and 1 < k.shape[-3] < q.shape[-3]:
        k, v = (np.repeat(x, q.shape[-3] // x.shape[-3], -3) for x in (k, v))
    scores = q @ k.swapaxes(-1, -2) * (scale or q.shape[-1] ** -0.5)
    scores = softcap * np.tanh(scores / softcap) if softcap else scores
    scores = scores + (np.where(mask, 0, -np.inf) if np.asarray(mask).dtype == bool else mask)
    m, n = scores.shape[-2:]
    offset = np.asarray(n - m if offset is None else offset)[..., None, None]
    ahead = np.arange(n) - np.arange(m)[:, None] - offset
    before, after = window_size[0], 0 if is_causal else window_size[1]
    hidden = (ahead < -before) & (before >= 0) | (ahead > after) & (after >= 0)
    return np.nan_to_num(softmax(np.where(hidden, -np.inf, scores))) @ v


def attention(q, k, v, attn_mask=0.0, is_causal=False, scale=None):
    return flash_attention(q, k, v, attn_mask, is_causal, scale, offset=0)


scaled_dot_product_attention = attention
