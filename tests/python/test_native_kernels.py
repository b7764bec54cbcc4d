"""OpenCL C, GLSL and SPIR-V as people have them, through td.native_kernel."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

import tensord as td

pytestmark = pytest.mark.xdist_group("native_kernels")

OPENCL = """
// #include <stdio.h>
#ifdef __cplusplus
#include "host.h"
#endif
typedef float real;
typedef struct { float scale; int shift; } affine;

__kernel void saxpy(const real a, __global const real *x, __global real *y) {
    y[get_global_id(0)] += a * x[get_global_id(0)];
}

kernel void sums(global const int *x, local int *room, global int *out) {
    size_t me = get_local_id(0);
    room[me] = x[get_global_id(0)];
    for (size_t step = get_local_size(0) / 2; step; step /= 2) {
        barrier(CLK_LOCAL_MEM_FENCE);
        if (me < step) room[me] += room[me + step];
    }
    if (!me) out[get_group_id(0)] = room[0];
}

kernel __attribute__((reqd_work_group_size(2, 2, 1))) void table(global int *out) {
    out[get_global_id(0) * get_global_size(1) + get_global_id(1)] =
        get_global_id(0) * 10 + get_global_id(1);
}

kernel void values(char a, ulong b, double c, float3 d, affine e, global affine *f,
                   global double *out) {
    out[0] = a; out[1] = b >> 60; out[2] = c; out[3] = d.z; out[4] = e.scale + e.shift;
    f[1].shift = 9;
}
"""

GLSL_SAXPY = """#version 450
layout(local_size_x = 64) in;
layout(set = 1, binding = 0) buffer Y { float y[]; };
layout(binding = 12) readonly buffer X { float x[]; };
layout(push_constant) uniform P { float a; };
void main() { y[gl_GlobalInvocationID.x] += a * x[gl_GlobalInvocationID.x]; }
"""

GLSL_SUMS = """#version 450
layout(local_size_x_id = 0) in;
layout(binding = 0) buffer X { int x[]; };
layout(binding = 1) buffer Out { int sums[]; };
shared int room[gl_WorkGroupSize.x];
void main() {
    uint me = gl_LocalInvocationID.x;
    room[me] = x[gl_GlobalInvocationID.x];
    for (uint step = gl_WorkGroupSize.x / 2; step > 0; step /= 2) {
        barrier();
        if (me < step) room[me] += room[me + step];
    }
    if (me == 0) sums[gl_WorkGroupID.x] = room[0];
}
"""

GLSL_TABLE = """#version 430
layout(local_size_x = 2, local_size_y = 2) in;
uniform uint width;
layout(std430, binding = 0) buffer Out { int cells[]; };
void main() {
    uvec2 at = gl_GlobalInvocationID.xy;
    cells[at.x * width + at.y] = int(at.x * 10 + at.y);
}
"""

# Two entries, each with a buffer of its own at one binding: ids[i] = i, and count[0] += 1.
SPIRV = """
OpCapability Shader
OpMemoryModel Logical GLSL450
OpEntryPoint GLCompute %number "number" %id {ids}
OpEntryPoint GLCompute %count "count" {total}
OpExecutionMode %number LocalSize 4 1 1
OpExecutionMode %count LocalSize 4 1 1
OpDecorate %id BuiltIn GlobalInvocationId
OpDecorate %array ArrayStride 4
OpMemberDecorate %block 0 Offset 0
OpDecorate %block {block}
OpDecorate %ids DescriptorSet 0
OpDecorate %ids Binding 3
OpDecorate %total DescriptorSet 0
OpDecorate %total Binding 4
%void = OpTypeVoid
%function = OpTypeFunction %void
%uint = OpTypeInt 32 0
%zero = OpConstant %uint 0
%one = OpConstant %uint 1
%uvec3 = OpTypeVector %uint 3
%array = OpTypeRuntimeArray %uint
%block = OpTypeStruct %array
%to_block = OpTypePointer {storage} %block
%to_uint = OpTypePointer {storage} %uint
%to_id = OpTypePointer Input %uvec3
%ids = OpVariable %to_block {storage}
%total = OpVariable %to_block {storage}
%id = OpVariable %to_id Input
%number = OpFunction %void None %function
%1 = OpLabel
%2 = OpLoad %uvec3 %id
%i = OpCompositeExtract %uint %2 0
%3 = OpAccessChain %to_uint %ids %zero %i
OpStore %3 %i
OpReturn
OpFunctionEnd
%count = OpFunction %void None %function
%4 = OpLabel
%5 = OpAccessChain %to_uint %total %zero %zero
%6 = OpAtomicIAdd %uint %5 %one %zero %one
OpReturn
OpFunctionEnd
"""


def assemble(version="1.0", change=lambda text: text):
    if version == "1.0":
        text = SPIRV.format(ids="", total="", block="BufferBlock", storage="Uniform")
    else:
        text = SPIRV.format(ids="%ids", total="%total", block="Block", storage="StorageBuffer")
    command = ["spirv-as", "--target-env", f"spv{version}", "-o", "-", "-"]
    done = subprocess.run(command, input=change(text).encode(), capture_output=True, check=True)
    return done.stdout


def opencl(entry):
    return td.native_kernel(OPENCL, language="opencl", entry=entry)


@pytest.fixture(autouse=True)
def _in_the_shared_client(client):
    assert td.current_client() is client


@pytest.fixture(params=["opencl", "vulkan"])
def device(request):
    return request.param


@pytest.fixture
def saxpy(device):
    return opencl("saxpy") if device == "opencl" else td.native_kernel(GLSL_SAXPY, "glsl", "main")


def test_runs_exactly_the_requested_items_where_the_arrays_are(saxpy, device):
    host = np.arange(128, dtype=np.float32)
    x, y = td.asarray(host, device=device), td.asarray(host, device=device)
    saxpy[100](2, x, y)
    np.testing.assert_array_equal(np.asarray(y), np.where(host < 100, 3 * host, host))


def test_writes_reach_numpy_arrays_and_views(saxpy):
    x, y = np.arange(100, dtype=np.float32), np.zeros(200, np.float32)
    saxpy[100](np.float32(0.5), x[::-1], y[::2])
    np.testing.assert_array_equal(y[::2], 0.5 * x[::-1])
    assert not y[1::2].any()


def test_launches_inside_a_function(saxpy, device):
    @td.function
    def repeat(x, y, times: int):
        for i in range(times):
            saxpy[x.size](float(i), x, y)
        return td.sum(y)

    ones = np.ones(100, np.float32)
    assert float(repeat(td.asarray(ones, device=device), td.asarray(ones, device=device), 4)) == 700


def test_groups_share_memory(device):
    x, out = np.arange(64, dtype=np.int32), np.zeros(4, np.int32)
    if device == "opencl":
        opencl("sums")[64, 16](x, 16 * 4, out)
    else:
        td.native_kernel(GLSL_SUMS)[64, 16](x, out)
    np.testing.assert_array_equal(out, x.reshape(4, 16).sum(axis=1))


def test_a_pair_is_a_grid_for_a_kernel_that_reads_two_axes(device):
    out = np.zeros((4, 6), np.int32)
    if device == "opencl":
        opencl("table")[4, 6](out)
    else:
        td.native_kernel(GLSL_TABLE)[4, 6](6, out)
    np.testing.assert_array_equal(out, np.arange(4)[:, None] * 10 + np.arange(6))


def test_opencl_values_take_their_declared_types():
    affine = np.dtype([("scale", np.float32), ("shift", np.int32)])
    out, pairs = np.zeros(5), np.zeros(2, affine)
    opencl("values")[1](-3, 2**64 - 1, 0.1, (1, 2, 3.5), np.array((0.5, 2), affine), pairs, out)
    assert out.tolist() == [-3, 15, 0.1, 3.5, 2.5]
    assert pairs["shift"].tolist() == [0, 9]
    with pytest.raises(td.InvalidArgument, match=r"\(a\) is 128, which does not fit"):
        opencl("values")[1](128, 0, 0, (1, 2, 3), pairs[0], pairs, out)
    with pytest.raises(td.InvalidArgument, match=r"\(b\) must be a number of type uint64"):
        opencl("values")[1](0, 0.5, 0, (1, 2, 3), pairs[0], pairs, out)
    with pytest.raises(td.InvalidArgument, match=r"\(e\) has 16 bytes"):
        opencl("values")[1](0, 0, 0, (1, 2, 3), pairs, pairs, out)


def test_glsl_values_take_their_declared_types():
    source = """#version 450
    #extension GL_EXT_shader_explicit_arithmetic_types : require
    #extension GL_KHR_shader_subgroup_arithmetic : require
    layout(binding = 0) uniform U { bool flag; vec3 v; double d; };
    layout(push_constant) uniform P { int64_t big; };
    layout(constant_id = 4) const bool TWICE = false;
    layout(binding = 0, set = 2) buffer O { double o[]; };
    layout(binding = 1) buffer E { float e[]; };
    void main() {
        o[0] = double(big >> 40); o[1] = double(flag); o[2] = subgroupAdd(v.z);
        o[3] = TWICE ? 2 * d : d; o[4] = e.length() + SHIFT;
    }"""
    kernel, out = td.native_kernel(source, defines={"SHIFT": 7}), np.zeros(5)
    kernel[1](-(2**42), True, (1, 2, 3), 0.1, np.zeros(0, np.float32), out)
    assert out.tolist() == [-4, 1, 3, 0.1, 7]
    kernel[1](0, False, (1, 2, 3), 0.1, True, np.zeros(3, np.float32), out)
    assert out.tolist() == [0, 0, 3, 0.2, 10]


@pytest.mark.parametrize("version", ["1.0", "1.5"])
def test_runs_each_entry_of_a_spirv_module(version, tmp_path):
    path = tmp_path / "two.spv"
    path.write_bytes(assemble(version))
    out = np.zeros(8, np.uint32)
    td.native_kernel(path, entry="number")[6](out)
    td.native_kernel(path.read_bytes(), "spirv", "count")[9](out)
    assert out.tolist() == [9, 1, 2, 3, 4, 5, 0, 0]


def test_bad_spirv_never_reaches_the_driver():
    kept = td.asarray(np.ones(8, np.uint32), device="vulkan")
    good = assemble()
    ill_typed = assemble(change=lambda text: text.replace("OpStore %3 %i", "OpStore %3 %2"))
    for code in (b"", b"text", good[:-1], good[:20], good[:-4], good[::-1], ill_typed):
        with pytest.raises(td.CompileError, match=r"SPIR-V|empty"):
            td.native_kernel(code, "spirv", "number")[4](kept)
    assert np.asarray(kept).all()


@pytest.mark.parametrize("entry", [None, "absent"])
def test_a_missing_entry_lists_the_kernels(device, entry):
    kernel = opencl(entry) if device == "opencl" else td.native_kernel(assemble(), entry=entry)
    with pytest.raises(td.CompileError, match="saxpy" if device == "opencl" else "number count"):
        kernel[4](np.zeros(4, np.uint32))


def one_liner(device, body, before="", **options):
    if device == "opencl":
        return td.native_kernel(f"\n{before}\nkernel void f(global int *y) {{ {body} }}", **options)
    buffer = "layout(binding = 0) buffer Y { int y[]; };"
    return td.native_kernel(f"#version 450\n{before}\n{buffer} void main() {{ {body} }}", **options)


def test_a_compile_error_has_the_log_with_the_line(device):
    with pytest.raises(td.CompileError, match=r":3:.*nowhere"):
        one_liner(device, "y[N] = nowhere;", defines={"N": 0})[1](np.zeros(1, np.int32))


def test_include_reads_no_file(device, tmp_path):
    (tmp_path / "private.h").write_text("#define SECRET 42\n")
    kernel = one_liner(device, "y[0] = SECRET;", f'#include "{tmp_path}/private.h"')
    with pytest.raises(td.CompileError, match="not allowed to include"):
        kernel[1](np.zeros(1, np.int32))


def test_wrong_arguments_are_named(saxpy):
    x = np.ones(100, np.float32)
    for arguments in [(x, x), (1.0, x), (1.0, x, x, x), (1.0, 2.0, x), (x, x, x)]:
        with pytest.raises(td.InvalidArgument, match=r"\b[ax]\b"):
            saxpy[100](*arguments)
    for dtype in (np.float64, np.int32):
        with pytest.raises(td.InvalidArgument, match=r"3 \(y\) must be an array of float32, not"):
            saxpy[100](1.0, x, x.astype(dtype))
    assert (x == 1).all()


def test_a_grid_that_does_not_fit_is_refused():
    x = np.zeros(64, np.int32)
    whole_groups = td.native_kernel(GLSL_SUMS.replace("local_size_x_id = 0", "local_size_x = 16"))
    for launch, arguments, kind, words in [
        (opencl("table")[(4, 4), (4, 4)], [x], td.InvalidArgument, "states a group size"),
        (opencl("table")[3, 4], [x], td.InvalidArgument, "multiple"),
        (opencl("sums")[64, 16], [x, x, x], td.InvalidArgument, "size in bytes"),
        (opencl("sums")[64, 16], [x, 2**40, x], td.LimitExceeded, "shared memory"),
        (whole_groups[64, 32], [x, x], td.InvalidArgument, "states a group size"),
        (whole_groups[60], [x, x], td.InvalidArgument, "multiple"),
        (whole_groups[2**40], [x, x], td.LimitExceeded, "groups of 16"),
    ]:
        with pytest.raises(kind, match=words):
            launch(*arguments)


def test_images_are_unsupported():
    for source in (
        "kernel void f(read_only image2d_t picture) {}",
        "#version 450\nlayout(binding = 0, r32f) uniform image2D picture; void main() {}",
    ):
        with pytest.raises(td.Unsupported, match="picture"):
            td.native_kernel(source)[1](np.zeros(4, np.float32))


def test_bad_descriptions_fail_at_once(tmp_path):
    for arguments in [(5,), ("x", "cuda"), ("x", "glsl", 3)]:
        with pytest.raises(td.InvalidArgument):
            td.native_kernel(*arguments)
    with pytest.raises(td.InvalidArgument, match="one line"):
        td.native_kernel("x", defines={"A": "1\n2"})
    with pytest.raises(td.IoError, match="absent"):
        td.native_kernel(tmp_path / "absent.cl")


def test_a_long_loop_is_right_or_an_error(device):
    kernel = one_liner(device, "for (int i = 0; i < y[1]; i++) y[0] ^= i * 3;")
    y = np.array([0, 100_001], np.int32)
    software = "llvmpipe" in {d.id: d.name for d in td.current_client().devices()}[f"{device}:0"]
    if software:
        with pytest.raises(td.LimitExceeded, match="65535 iterations"):
            kernel[1](y)
    else:
        kernel[1](y)
        assert y[0] == np.bitwise_xor.reduce(np.arange(100_001) * 3)


@pytest.mark.parametrize(
    ("body", "timeout"),
    [("*(volatile global int *)(size_t)y[0] = 1;", None), ("while (!atomic_or(y, 0)) {}", 0.3)],
)
def test_the_server_outlives_a_crash_or_a_hang(body, timeout, monkeypatch):
    monkeypatch.setenv("TENSORD_DRIVER_GRACE", "0.2")
    kernel = one_liner("opencl", f"if (y[1]) {{ {body} }} y[0] = 5;")
    with td.connect():
        for _ in range(2):
            y = np.zeros(2, np.int32)
            kernel[1](y)
            assert y[0] == 5
            with pytest.raises((td.DeviceLost, td.DeadlineExceeded)):
                kernel.options(timeout=timeout)[1](np.array([0, 1], np.int32))


def test_the_example_in_the_manual():
    page = (Path(__file__).parents[2] / "docs" / "native-kernels.md").read_text()
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    np.testing.assert_array_equal(np.asarray(names["y"]), 2 * np.arange(1000) + 1)
