/* A small program that works for each tensor, GPU and kernel instruction, for mutation to bend. */
#include "tests/fuzz/fuzz.h"

#define MATRIX "tensor<float32>[5, 6]"
#define IMAGE "tensor<float32>[2, 4, 7, 9]"
#define ONE(x) "x: " x
#define TWO(x, y) "x: " x ", y: " y

/* The parameters, and instructions that leave the result in x. */
static const char *const tensor_programs[][2] = {
    {"", "TensorNew x, float32, [3, 4]\nTensorFull z, int16, [4], 7\nTensorBinop x, add, x, z"},
    {"", "TensorRandom x, float32, [3, 40], 7, 9\nTensorIota z, 40\nTensorBinop x, pow, x, z"},
    {"", "TensorFromSlice x, int32, [3, 1, 2]\nTensorToList d, x\nTensorNew x, uint8, d"},
    {"", "TensorBinop x, multiply, $w, 2.5\nTensorUnop x, gelu, x\nTensorMatmul x, x, $v"},
    {ONE(MATRIX), "TensorReshape x, x, [3, -1, 2]\nTensorTranspose x, x, [2, 0, 1]\n"
                  "TensorReshape x, x, [30]"},
    {ONE(MATRIX), "TensorSlice x, x, [4, 1], [0, 6], [-1, 2], [0, 1]\nTensorUnop x, exp, x"},
    {ONE(MATRIX), "TensorSelect z, x, 2, 0\nTensorBroadcast z, z, [5, 6]\nTensorAssign x, z"},
    {ONE(MATRIX), "TensorUnsqueeze x, x, [0, 3]\nTensorSqueeze x, x, [0]\nTensorCopy x, x"},
    {ONE(MATRIX), "TensorWindows x, x, 3, 2, 1\nTensorReduce x, mean, x, [2], false"},
    {ONE(MATRIX), "TensorWindows z, x, 2, 3, 0\nTensorAssign z, 1.5"},
    {ONE(MATRIX), "TensorBinop z, less, x, 2\nTensorWhere x, z, x, -1"},
    {ONE(MATRIX), "TensorCast x, x, float16\nTensorBitcast x, x, int16\nTensorUnop x, abs, x"},
    {ONE(MATRIX), "TensorPad x, x, [1, -2, 3, 4], 0.5"},
    {ONE(MATRIX), "TensorArgsort z, x, 1, true\nTensorGather x, x, z, 1"},
    {ONE(MATRIX), "TensorArgsort z, x, 0, false\nTensorScatter x, sum, x, z, x, 0"},
    {ONE(MATRIX), "TensorFromSlice z, int64, [4, -1, 0]\nTensorTake x, x, z, 1"},
    {ONE(MATRIX), "TensorScan x, sum, x, 0\nTensorReduce x, argmax, x, [1], true"},
    {ONE(MATRIX), "TensorQr x, x, true\nTensorSvd x, x, true, false\nTensorView x, x, [-1]"},
    {ONE(MATRIX), "TensorFourier x, x, 0, false\nTensorFourier x, x, 1, true"},
    {ONE(MATRIX), "TensorTranspose z, x, []\nTensorMatmul z, x, z\nTensorEigh x, z, true\n"
                  "TensorPivots x, z\nTensorCholesky x, z\nTensorSolve x, z, x"},
    {ONE(MATRIX), "TensorReduce z, max, x, [], false\nTensorItem f, z\nTensorBinop x, add, x, f"},
    {ONE(MATRIX), "TensorSoftmax x, x, 1\nTensorLogSoftmax x, x, 0"},
    {ONE(MATRIX), "TensorRmsNorm x, x, 2.0, 0, 1e-5"},
    {ONE(MATRIX), "TensorMatmul x, x, $v\nTensorBinop x, add, x, 1\nTensorUnop x, relu, x"},
    {ONE(MATRIX), "TensorDim i, x, 0\nagain:\nTensorSelect z, x, i, 1\nTensorAssign z, i\n"
                  "TensorUnop x, tanh, x\nDec i, i\nLoadI j, 0\nJmpGt i, j, again"},
    {ONE(MATRIX), "TensorShape d, x\nTensorDtype i, x\nGpuAlloc z, i, d\nGpuStreamCreate i\n"
                  "GpuMemcpy z, x, i\nGpuEventRecord j, i\nGpuStreamWait 0, j\n"
                  "GpuMemset x, 3, 0\nGpuSync -1\nGpuEventElapsed f, j, j"},
    {"", "GpuDevice i\nGpuDeviceCount j\nGpuDeviceText s, i, \"kind\"\n"
         "GpuDeviceNumber j, i, \"software\"\nTensorIota x, j"},
    {TWO(MATRIX, "tensor<float32>[6, 6]"),
     "NewList g, x, y\nGradBegin g, g\nLoadI i, 0\nGetE x, g, i\nLoadI i, 1\nGetE y, g, i\n"
     "GradCheckpoint x, x, true\nTensorMatmul x, x, y\nTensorSoftmax x, x, 1\n"
     "GradCheckpoint x, x, false\nGradStop z, x\nTensorBinop x, multiply, x, z\n"
     "TensorWindows x, x, 3, 2, 1\nTensorReduce x, max, x, [], false\nGradEnd g, g, x\nGetE x, g, "
     "i"},
    {TWO(IMAGE, "tensor<float32>[6, 2, 3, 3]"),
     "NewList g, x, y\nGradBegin g, g\nLoadI i, 0\nGetE x, g, i\nLoadI i, 1\nGetE y, g, i\n"
     "TensorConv x, x, y, [2, 1], [1, 0, 1, 5], [1, 2], 2\n"
     "TensorPool x, max, x, [2, 3], [1, 2], [1, 0, 1, 1], [1, 1], true, false\n"
     "TensorAttention x, x, x, x, 0, 0.5, true\nTensorScan x, prod, x, 2\n"
     "TensorReduce x, prod, x, [], false\nGradAccumulate g, g, x\nGetE x, g, i"},
    {TWO(MATRIX, MATRIX), "NewList g, x, y, x\nTensorConcat x, g, 1"},
    {TWO(MATRIX, "tensor<float32>[6]"), "TensorLayerNorm x, x, y, y, 1, 1e-5"},
    {TWO(IMAGE, "tensor<float32>[4]"), "TensorBatchNorm x, x, y, y, y, y, 1e-5"},
    {TWO("tensor<float32>[2, 5, 6]", "tensor<float32>[6, 7]"), "TensorMatmul x, x, y"},
    {TWO("tensor<float32>[2, 5, 6]", "tensor<float32>[2, 7, 6]"),
     "TensorAttention x, x, y, y, 0, 0.5, true"},
    {TWO("tensor<float32>[4, 5, 6]", "tensor<float32>[2, 7, 6]"),
     "TensorFlashAttention x, x, y, y, 0, 0.5, 30.0, 2, [3, 0]"},
    {TWO("tensor<float32>[2, 5, 6]", "tensor<float32>[6, 6]"),
     "NewList g, x, y, y\nTensorEinsum x, \"...ij,jk,kk->...k\", g"},
    {TWO(MATRIX, "tensor<bool>[5, 5]"), "TensorAttention x, x, x, x, y, 0.5, false"},
    {TWO(IMAGE, "tensor<float32>[6, 2, 3, 3]"),
     "TensorConv x, x, y, [2, 1], [1, 0, 1, 5], [1, 2], 2\nTensorUnop x, relu, x"},
    {TWO(IMAGE, "tensor<float32>[4, 1, 3, 3]"),
     "TensorConv x, x, y, [1, 2], [1, 1, 1, 1], [1, 1], 4"},
    {ONE("tensor<float32>[1, 3, 9]"), "TensorConv x, x, $k, [1], [1, 1], [1], 1"},
    {TWO("tensor<float32>[1, 2, 4, 5, 6]", "tensor<float32>[7, 2, 3, 3, 3]"),
     "TensorConv x, x, y, [1, 1, 1], [0, 1, 0, 1, 0, 1], [1, 1, 1], 1"},
    {TWO(IMAGE, "tensor<float32>[4, 3, 5, 5]"),
     "TensorConvTranspose x, x, y, [2, 1], [1, 0, -1, 1], [1, 2], 2"},
    {ONE("tensor<float32>[1, 2, 9]"), "TensorConvTranspose x, x, $k, [2], [0, 0], [1], 1"},
    {ONE(IMAGE), "TensorPool x, max, x, [3, 2], [2, 1], [1, 0, 1, 0], [1, 2], true, false"},
    {ONE("tensor<float32>[1, 2, 4, 5, 6]"),
     "TensorPool x, mean, x, [3, 3, 3], [1, 1, 1], [1, 1, 1, 1, 1, 1], [1, 1, 1], false, true"},
};

/* The element type, and instructions for an item whose element of x is in `v`. */
static const char *const kernel_programs[][3] = {
    {"float32", "float", "MulF v, v, v\nSqrt v, v\nArrayStore x, v, i, j"},
    {"float32", "float", "ArrayAtomicAdd v, x, v, n, j\nArrayAtomicMax v, x, v, i, j"},
    {"int32", "int", "ArrayAtomicCas v, x, v, n, i, j\nArrayAtomicXor v, x, n, i, j"},
    {"int64", "int", "again:\nShr v, v, n\nArrayStore x, v, i, j\nInc n, n\nJmpLt n, i, again"},
    {"uint8", "int",
     ".reg tile: array<uint8, 1>\nSharedArray tile, [4]\nLocalId n, 0\nArrayStore tile, v, n\n"
     "Barrier\nGroupId n, 0\nArrayLoad v, tile, n\nArrayStore x, v, i, j"},
};

static void finish(td_text *text, example_visitor *visit) {
    visit(td_text_bytes(text));
    td_text_free(text);
}

void each_program(example_visitor *visit) {
    each_example(".end", visit);
    td_text text = {0};
    for (size_t i = 0; i < TD_COUNT_OF(tensor_programs); i++) {
        const char *parameters = tensor_programs[i][0];
        td_text_print(&text,
                      ".const $w float32[2, 6] 1 2 3 4 5 6 7 8 9 10 11 12\n"
                      ".const $v float32[6, 2] 1 2 3 4 5 6 7 8 9 10 11 12\n"
                      ".const $k float32[2, 3, 2] 1 2 3 4 5 6 7 8 9 10 11 12\n"
                      ".func main(%s) -> tensor\n.reg %sz: tensor\n.reg i, j: int\n.reg f: float\n"
                      ".reg s: str\n.reg d: list<int>\n.reg g: list<tensor>\n%s\nRet x\n.end\n",
                      parameters, *parameters ? "" : "x, ", tensor_programs[i][1]);
        finish(&text, visit);
    }
    for (size_t i = 0; i < TD_COUNT_OF(kernel_programs); i++) {
        const char *const *program = kernel_programs[i];
        td_text_print(&text,
                      ".kernel float32 work(x: array<%s, 2>, n: int)\n.reg i, j: int\n.reg v: %s\n"
                      "GlobalId i, 0\nGlobalId j, 1\nArrayLoad v, x, i, j\n%s\nRetV\n.end\n"
                      ".func main(x: tensor<%s>[8, 3]) -> tensor\n.reg n: int\n"
                      ".reg all: tuple<tensor, int>\nLoadI n, 1\nPack all, x, n\n"
                      "GpuLaunch work, [8, 3], [4, 1], all, 0\nRet x\n.end\n",
                      program[0], program[1], program[2], program[0]);
        finish(&text, visit);
    }
}
