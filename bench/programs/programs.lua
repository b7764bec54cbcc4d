-- The algorithms of __init__.py, for LuaJIT and Lua 5.4. Answers each line "NAME SIZE" it reads.
local sqrt = math.sqrt
local programs = {}

local function fib(n)
  if n < 2 then return n end
  return fib(n - 1) + fib(n - 2)
end
programs.fib = fib

local function energy(bodies)
  local total = 0.0
  for i = 1, #bodies do
    local a = bodies[i]
    total = total + 0.5 * a[7] * (a[4] * a[4] + a[5] * a[5] + a[6] * a[6])
    for j = i + 1, #bodies do
      local b = bodies[j]
      local dx, dy, dz = a[1] - b[1], a[2] - b[2], a[3] - b[3]
      total = total - a[7] * b[7] / sqrt(dx * dx + dy * dy + dz * dz)
    end
  end
  return total
end

local function advance(bodies, dt)
  local count = #bodies
  for i = 1, count do
    local a = bodies[i]
    for j = i + 1, count do
      local b = bodies[j]
      local dx, dy, dz = a[1] - b[1], a[2] - b[2], a[3] - b[3]
      local square = dx * dx + dy * dy + dz * dz
      local scale = dt / (square * sqrt(square))
      local pull = b[7] * scale
      a[4] = a[4] - dx * pull
      a[5] = a[5] - dy * pull
      a[6] = a[6] - dz * pull
      pull = a[7] * scale
      b[4] = b[4] + dx * pull
      b[5] = b[5] + dy * pull
      b[6] = b[6] + dz * pull
    end
  end
  for i = 1, count do
    local body = bodies[i]
    body[1] = body[1] + dt * body[4]
    body[2] = body[2] + dt * body[5]
    body[3] = body[3] + dt * body[6]
  end
end

function programs.n_body(steps)
  local bodies = {{0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 40.0}}
  for i = 1, 4 do
    local radius = 6.0 * i
    bodies[i + 1] = {radius, 0.0, 0.1 * i, 0.0, sqrt(40.0 / radius), 0.0, 0.04 / i}
  end
  for _ = 1, steps do advance(bodies, 0.01) end
  return energy(bodies)
end

local function entry(i, j)
  return 1.0 / ((i + j) * (i + j + 1) / 2 + i + 1)
end

local function times(u, out, n)
  for i = 0, n - 1 do
    local total = 0.0
    for j = 0, n - 1 do total = total + entry(i, j) * u[j] end
    out[i] = total
  end
end

local function times_transposed(u, out, n)
  for i = 0, n - 1 do
    local total = 0.0
    for j = 0, n - 1 do total = total + entry(j, i) * u[j] end
    out[i] = total
  end
end

local function filled(value, n)
  local list = {}
  for i = 0, n - 1 do list[i] = value end
  return list
end

function programs.spectral_norm(n)
  local u, v, between = filled(1.0, n), filled(0.0, n), filled(0.0, n)
  for _ = 1, 10 do
    times(u, between, n)
    times_transposed(between, v, n)
    times(v, between, n)
    times_transposed(between, u, n)
  end
  local uv, vv = 0.0, 0.0
  for i = 0, n - 1 do
    uv = uv + u[i] * v[i]
    vv = vv + v[i] * v[i]
  end
  return sqrt(uv / vv)
end

-- Counts from 1, as Lua 5.4 keeps index 0 in a table's slower part.
function programs.fannkuch(n)
  local order, flipped, count = {}, {}, {}
  for i = 1, n do order[i], flipped[i], count[i] = i, 0, 0 end
  local total, r = 0, n
  while true do
    while r > 1 do
      count[r] = r
      r = r - 1
    end
    for i = 1, n do flipped[i] = order[i] end
    local k = flipped[1]
    while k ~= 1 do
      local i = 1
      while i < k do
        flipped[i], flipped[k] = flipped[k], flipped[i]
        i = i + 1
        k = k - 1
      end
      total = total + 1
      k = flipped[1]
    end
    while true do
      if r == n then return total end
      local first = order[1]
      for i = 1, r do order[i] = order[i + 1] end
      r = r + 1
      order[r] = first
      count[r] = count[r] - 1
      if count[r] > 0 then
        r = r - 1
        break
      end
    end
  end
end

function programs.mandelbrot(size)
  local inside = 0
  for row = 0, size - 1 do
    local ci = 2.0 * row / size - 1.0
    for column = 0, size - 1 do
      local cr = 2.0 * column / size - 1.5
      local zr, zi = 0.0, 0.0
      for _ = 1, 50 do
        zr, zi = zr * zr - zi * zi + cr, 2.0 * zr * zi + ci
        if zr * zr + zi * zi > 4.0 then goto escaped end
      end
      inside = inside + 1
      ::escaped::
    end
  end
  return inside
end

function programs.sieve(limit)
  local found = 0
  local prime = filled(true, limit + 1)
  for _ = 1, 20 do
    for i = 0, limit do prime[i] = true end
    found = 0
    for i = 2, limit do
      if prime[i] then
        found = found + 1
        for multiple = i + i, limit, i do prime[multiple] = false end
      end
    end
  end
  return found
end

local function tree(depth)
  if depth == 0 then return {false, false} end
  return {tree(depth - 1), tree(depth - 1)}
end

local function count(node)
  if not node[1] then return 1 end
  return 1 + count(node[1]) + count(node[2])
end

function programs.binary_trees(depth)
  local lasting = tree(depth)
  local total = 0
  for level = 4, depth, 4 do
    for _ = 1, 2 ^ (depth - level + 4) do total = total + count(tree(level)) end
  end
  return total + count(lasting)
end

for line in io.lines() do
  local name, size = line:match("(%S+) (%d+)")
  io.write(string.format("%.17g\n", programs[name](tonumber(size))))
  io.flush()
end
