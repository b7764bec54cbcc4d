"""Classic tests of an interpreter, as ordinary Python. programs.lua has the same algorithms."""

import math


def fib(n: int) -> int:
    if n < 2:
        return n
    return fib(n - 1) + fib(n - 2)


def energy(bodies: list[list[float]]) -> float:
    total = 0.0
    for i in range(len(bodies)):
        a = bodies[i]
        total += 0.5 * a[6] * (a[3] * a[3] + a[4] * a[4] + a[5] * a[5])
        for j in range(i + 1, len(bodies)):
            b = bodies[j]
            dx, dy, dz = a[0] - b[0], a[1] - b[1], a[2] - b[2]
            total -= a[6] * b[6] / math.sqrt(dx * dx + dy * dy + dz * dz)
    return total


def advance(bodies: list[list[float]], dt: float) -> None:
    count = len(bodies)
    for i in range(count):
        a = bodies[i]
        for j in range(i + 1, count):
            b = bodies[j]
            dx, dy, dz = a[0] - b[0], a[1] - b[1], a[2] - b[2]
            square = dx * dx + dy * dy + dz * dz
            scale = dt / (square * math.sqrt(square))
            pull = b[6] * scale
            a[3] -= dx * pull
            a[4] -= dy * pull
            a[5] -= dz * pull
            pull = a[6] * scale
            b[3] += dx * pull
            b[4] += dy * pull
            b[5] += dz * pull
    for body in bodies:
        body[0] += dt * body[3]
        body[1] += dt * body[4]
        body[2] += dt * body[5]


def n_body(steps: int) -> float:
    """A star and four planets in circular orbits. A body is its place, velocity and mass."""
    bodies = [[0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 40.0]]
    for i in range(1, 5):
        radius = 6.0 * i
        bodies.append([radius, 0.0, 0.1 * i, 0.0, math.sqrt(40.0 / radius), 0.0, 0.04 / i])
    for _ in range(steps):
        advance(bodies, 0.01)
    return energy(bodies)


def entry(i: int, j: int) -> float:
    return 1.0 / ((i + j) * (i + j + 1) / 2 + i + 1)


def times(u: list[float], out: list[float], n: int) -> None:
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += entry(i, j) * u[j]
        out[i] = total


def times_transposed(u: list[float], out: list[float], n: int) -> None:
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += entry(j, i) * u[j]
        out[i] = total


def spectral_norm(n: int) -> float:
    u, v, between = [1.0] * n, [0.0] * n, [0.0] * n
    for _ in range(10):
        times(u, between, n)
        times_transposed(between, v, n)
        times(v, between, n)
        times_transposed(between, u, n)
    uv = vv = 0.0
    for i in range(n):
        uv += u[i] * v[i]
        vv += v[i] * v[i]
    return math.sqrt(uv / vv)


def fannkuch(n: int) -> int:
    """The flips that bring 0 to the front, summed over every permutation of n numbers."""
    order, flipped, count = list(range(n)), [0] * n, [0] * n
    total, r = 0, n
    while True:
        while r > 1:
            count[r - 1] = r
            r -= 1
        for i in range(n):
            flipped[i] = order[i]
        k = flipped[0]
        while k != 0:
            i = 0
            while i < k:
                flipped[i], flipped[k] = flipped[k], flipped[i]
                i += 1
                k -= 1
            total += 1
            k = flipped[0]
        while True:
            if r == n:
                return total
            first = order[0]
            for i in range(r):
                order[i] = order[i + 1]
            order[r] = first
            count[r] -= 1
            if count[r] > 0:
                break
            r += 1


def mandelbrot(size: int) -> int:
    inside = 0
    for row in range(size):
        ci = 2.0 * row / size - 1.0
        for column in range(size):
            cr = 2.0 * column / size - 1.5
            zr = zi = 0.0
            for _ in range(50):
                zr, zi = zr * zr - zi * zi + cr, 2.0 * zr * zi + ci
                if zr * zr + zi * zi > 4.0:
                    break
            else:
                inside += 1
    return inside


def sieve(limit: int) -> int:
    found = 0
    prime = [True] * (limit + 1)
    for _ in range(20):
        for i in range(limit + 1):
            prime[i] = True
        found = 0
        for i in range(2, limit + 1):
            if prime[i]:
                found += 1
                for multiple in range(i + i, limit + 1, i):
                    prime[multiple] = False
    return found


class Tree:
    __slots__ = ("left", "right")

    def __init__(self, depth: int) -> None:
        self.left = Tree(depth - 1) if depth else None
        self.right = Tree(depth - 1) if depth else None

    def count(self) -> int:
        return 1 + self.left.count() + self.right.count() if self.left and self.right else 1


def binary_trees(depth: int) -> int:
    """tensord runs the one in objects.vasm."""
    lasting = Tree(depth)
    total = 0
    for level in range(4, depth + 1, 4):
        for _ in range(1 << (depth - level + 4)):
            total += Tree(level).count()
    return total + lasting.count()
