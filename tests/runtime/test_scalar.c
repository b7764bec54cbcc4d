/* Arithmetic, maths and comparisons, in every form that translation gives them. */
#include "runtime/vm/families.h"
#include "tests/runtime/support.h"

#include <math.h>
#include <stdlib.h>

/* The results are CPython 3.11's, or "overflow" where its integer needs more than 64 bits. */
static const struct scalar_case {
    const char *mnemonic, *b, *c, *result;
} cases[] = {
    {"AddI", "2", "3", "5"},
    {"AddI", "9223372036854775807", "1", "overflow"},
    {"SubI", "2", "3", "-1"},
    {"SubI", "-1", "-9223372036854775808", "9223372036854775807"},
    {"SubI", "0", "-9223372036854775808", "overflow"},
    {"MulI", "-4", "5", "-20"},
    {"MulI", "-9223372036854775808", "-1", "overflow"},
    {"DivI", "-7", "2", "-4"},
    {"DivI", "-7", "3", "-3"},
    {"DivI", "7", "-2", "-4"},
    {"DivI", "1", "0", "zero_division"},
    {"DivI", "-9223372036854775808", "-1", "overflow"},
    {"ModI", "-7", "4", "1"},
    {"ModI", "-7", "3", "2"},
    {"ModI", "7", "-3", "-2"},
    {"ModI", "1", "0", "zero_division"},
    {"ModI", "-9223372036854775808", "-1", "0"},
    {"NegI", "5", NULL, "-5"},
    {"NegI", "-9223372036854775808", NULL, "overflow"},
    {"AbsI", "-5", NULL, "5"},
    {"AbsI", "-9223372036854775808", NULL, "overflow"},
    {"PowI", "-2", "63", "-9223372036854775808"},
    {"PowI", "2", "63", "overflow"},
    {"PowI", "0", "0", "1"},
    {"PowI", "-1", "9223372036854775807", "-1"},
    {"PowI", "2", "-1", "value"},
    {"PowI", "0", "-1", "zero_division"},
    {"Inc", "1", NULL, "2"},
    {"Inc", "9223372036854775807", NULL, "overflow"},
    {"Dec", "1", NULL, "0"},
    {"Dec", "-9223372036854775808", NULL, "overflow"},
    {"UDivI", "-1", "2", "9223372036854775807"},
    {"UDivI", "1", "0", "zero_division"},
    {"UModI", "-1", "10", "5"},
    {"MinI", "3", "-2", "-2"},
    {"MaxI", "3", "-2", "3"},
    {"RatioI", "9007199254740993", "3", "3002399751580331"},
    {"RatioI", "-9223372036854775808", "9223372036854775807", "-1"},
    {"RatioI", "-9007199254740993", "3", "-3002399751580331"},
    {"RatioI", "-7", "2", "-3.5"},
    {"RatioI", "0", "-5", "-0"},
    {"RatioI", "1", "0", "zero_division"},
    {"AddF", "0.1", "0.2", "0.30000000000000004"},
    {"SubF", "1.0", "3.0", "-2"},
    {"SubF", "inf", "inf", "nan"},
    {"MulF", "1e+308", "10.0", "inf"},
    {"DivF", "1.0", "3.0", "0.33333333333333331"},
    {"DivF", "1.0", "-0.0", "zero_division"},
    {"ModF", "-1.0", "3.0", "2"},
    {"ModF", "6.0", "-3.0", "-0"},
    {"ModF", "-1.0", "inf", "inf"},
    {"ModF", "1.0", "0.0", "zero_division"},
    {"NegF", "0.0", NULL, "-0"},
    {"AbsF", "-2.5", NULL, "2.5"},
    {"PowF", "-2.0", "3.0", "-8"},
    {"PowF", "-2.0", "0.5", "value"},
    {"PowF", "0.0", "-1.0", "zero_division"},
    {"PowF", "10.0", "400.0", "overflow"},
    {"PowF", "0.0", "-inf", "inf"},
    {"MinF", "2.0", "1.0", "1"},
    {"MinF", "nan", "1.0", "nan"},
    {"MinF", "1.0", "nan", "1"},
    {"MaxF", "1.0", "2.0", "2"},
    {"MaxF", "nan", "1.0", "nan"},
    {"FloorDivF", "1.0", "0.1", "9"},
    {"FloorDivF", "-1.0", "3.0", "-1"},
    {"FloorDivF", "-0.0", "3.0", "-0"},
    {"FloorDivF", "1.0", "0.0", "zero_division"},
    {"Floor", "-1.5", NULL, "-2"},
    {"Ceil", "1.5", NULL, "2"},
    {"Trunc", "-1.5", NULL, "-1"},
    {"Round", "2.5", NULL, "2"},
    {"Round", "3.5", NULL, "4"},
    {"IsNan", "nan", NULL, "True"},
    {"IsInf", "-inf", NULL, "True"},
    {"IsFinite", "inf", NULL, "False"},
    {"Band", "12", "10", "8"},
    {"Bor", "12", "10", "14"},
    {"Bxor", "12", "10", "6"},
    {"Bnot", "5", NULL, "-6"},
    {"Shl", "3", "2", "12"},
    {"Shl", "-1", "63", "-9223372036854775808"},
    {"Shl", "1", "63", "overflow"},
    {"Shl", "2", "62", "overflow"},
    {"Shl", "0", "99", "0"},
    {"Shl", "1", "-1", "value"},
    {"Shr", "-5", "1", "-3"},
    {"Shr", "-5", "99", "-1"},
    {"Shr", "1", "-1", "value"},
    {"Ushr", "-1", "60", "15"},
    {"Ushr", "-1", "64", "0"},
    {"And", "true", "false", "False"},
    {"Or", "true", "false", "True"},
    {"Xor", "true", "true", "False"},
    {"Not", "false", NULL, "True"},
    {"CvtIF", "9223372036854775807", NULL, "9.2233720368547758e+18"},
    {"CvtFI", "-2.7", NULL, "-2"},
    {"CvtFI", "-9.223372036854776e+18", NULL, "-9223372036854775808"},
    {"CvtFI", "9.223372036854776e+18", NULL, "overflow"},
    {"CvtFI", "nan", NULL, "value"},
    {"CvtBI", "true", NULL, "1"},
    {"CmpIF", "9007199254740993", "9007199254740992.0", "1"},
    {"CmpIF", "9223372036854775807", "9.223372036854776e+18", "-1"},
    {"CmpIF", "-1", "-1.5", "1"},
    {"CmpIF", "3", "3.0", "0"},
    {"CmpIF", "0", "nan", "2"},
    {"Atan2", "1.0", "-2.0", "2.677945044588987"},
    {"Hypot", "3.0", "4.0", "5"},
    {"Copysign", "2.0", "-0.0", "-2"},
    {"Fmod", "-7.0", "3.0", "-1"},
    {"Fmod", "inf", "1.0", "value"},
    {"Fmod", "1.0", "0.0", "value"},
    {"RoundTo", "2.675", "2", "2.6699999999999999"},
    {"RoundTo", "0.125", "2", "0.12"},
    {"RoundTo", "-0.4", "0", "-0"},
    {"RoundTo", "25.0", "-1", "20"},
    {"RoundTo", "25.5", "-1", "30"},
    {"RoundTo", "50.0", "-2", "0"},
    {"RoundTo", "50.001", "-2", "100"},
    {"RoundTo", "-999.0", "-2", "-1000"},
    {"RoundTo", "7.0", "-2", "0"},
    {"RoundTo", "1.5", "400", "1.5"},
    {"RoundTo", "1e+300", "-400", "0"},
    {"RoundTo", "1.7e+308", "-308", "overflow"},
    {"RoundTo", "inf", "1", "inf"},
    {"Sqrt", "0.3", NULL, "0.54772255750516607"},
    {"Sqrt", "-1.0", NULL, "value"},
    {"Sqrt", "nan", NULL, "nan"},
    {"Cbrt", "0.3", NULL, "0.66943295008216941"},
    {"Exp", "0.3", NULL, "1.3498588075760032"},
    {"Exp", "1000.0", NULL, "overflow"},
    {"Exp2", "0.3", NULL, "1.2311444133449163"},
    {"Exp2", "2000.0", NULL, "overflow"},
    {"Expm1", "0.3", NULL, "0.34985880757600307"},
    {"Expm1", "1000.0", NULL, "overflow"},
    {"Log", "0.3", NULL, "-1.2039728043259361"},
    {"Log", "0.0", NULL, "value"},
    {"Log", "inf", NULL, "inf"},
    {"Log2", "0.3", NULL, "-1.7369655941662063"},
    {"Log2", "0.0", NULL, "value"},
    {"Log10", "0.3", NULL, "-0.52287874528033762"},
    {"Log10", "-1.0", NULL, "value"},
    {"Log1p", "0.3", NULL, "0.26236426446749106"},
    {"Log1p", "-1.0", NULL, "value"},
    {"Sin", "0.3", NULL, "0.29552020666133955"},
    {"Sin", "inf", NULL, "value"},
    {"Cos", "0.3", NULL, "0.95533648912560598"},
    {"Tan", "0.3", NULL, "0.30933624960962325"},
    {"Asin", "0.3", NULL, "0.30469265401539752"},
    {"Asin", "2.0", NULL, "value"},
    {"Acos", "0.3", NULL, "1.2661036727794992"},
    {"Atan", "0.3", NULL, "0.2914567944778671"},
    {"Sinh", "0.3", NULL, "0.3045202934471426"},
    {"Sinh", "1000.0", NULL, "overflow"},
    {"Cosh", "0.3", NULL, "1.0453385141288605"},
    {"Cosh", "1000.0", NULL, "overflow"},
    {"Tanh", "0.3", NULL, "0.2913126124515909"},
    {"Asinh", "0.3", NULL, "0.29567304756342244"},
    {"Acosh", "1.5", NULL, "0.96242365011920694"},
    {"Atanh", "0.3", NULL, "0.30951960420311175"},
    {"Atanh", "1.0", NULL, "value"},
    {"Erf", "0.3", NULL, "0.32862675945912739"},
    {"Erfc", "0.3", NULL, "0.67137324054087255"},
    {"Gamma", "0.3", NULL, "2.9915689876875908"},
    {"Gamma", "0.0", NULL, "value"},
    {"Gamma", "-1.0", NULL, "value"},
    {"Gamma", "200.0", NULL, "overflow"},
    {"Lgamma", "0.3", NULL, "1.0957979948180752"},
    {"Lgamma", "-2.0", NULL, "value"},
    {"Lgamma", "1e+308", NULL, "overflow"},
};

static const char *type_name(char letter) {
    return (letter | 0x20) == 'i' ? "int" : (letter | 0x20) == 'f' ? "float" : "bool";
}

static const td_opcode_info *find_opcode(const char *mnemonic) {
    size_t row = 0;
    while (strcmp(td_opcodes[row].name, mnemonic) != 0)
        row++;
    return &td_opcodes[row];
}

/* Maths libraries differ in the last digits of functions that need not be correctly rounded. */
static bool agrees(const td_opcode_info *info, const char *got, const char *wanted) {
    double value = strtod(wanted, NULL);
    bool inexact = info->opcode > TD_OP_SQRT && info->opcode <= TD_OP_HYPOT;
    return !strcmp(got, wanted) ||
           (inexact && fabs(strtod(got, NULL) - value) < 1e-14 * fabs(value));
}

static void check_case(const struct scalar_case *c, int form) {
    const td_opcode_info *info = find_opcode(c->mnemonic);
    const char *letters = info->operands, *second = c->c ? c->c : c->b;
    td_text text = {0};
    td_text_print(&text, ".func f() -> %s\n.reg a: %s\n.reg b: %s\n.reg c: %s\n",
                  type_name(letters[0]), type_name(letters[0]), type_name(letters[1]),
                  type_name(letters[c->c ? 2 : 1]));
    /* The operand loaded just before the instruction becomes its immediate. */
    if (form == 0)
        td_text_print(&text, "LoadK c, %s\nLoadK b, %s\n", second, c->b);
    else
        td_text_print(&text, "LoadK b, %s\nLoadK c, %s\n%s", c->b, second,
                      form == 2 ? "Nop\n" : "");
    td_text_print(&text, "%s a, b%s\nRet a\n.end", c->mnemonic, c->c ? ", c" : "");
    run r = {0};
    run_text(text.data, &r);
    if (!agrees(info, r.result, c->result))
        fail_msg("%s\ngives %s, not %s", text.data, r.result, c->result);
    td_text_free(&text);
}

TEST(results_and_faults_are_cpythons) {
    for (size_t i = 0; i < TD_COUNT_OF(cases); i++)
        for (int form = 0; form < 3; form++)
            check_case(&cases[i], form);
}

/* The families with handlers of their own have just one form, which test_opcodes runs. */
TEST(every_arithmetic_opcode_has_a_case) {
    for (const td_opcode_info *info = td_opcodes; info < td_opcodes + td_opcode_count; info++) {
        bool covered = strlen(info->operands) < 2 || info->flags & TD_HOSTED ||
                       td_family_handler(info->opcode) ||
                       info->operands[strspn(info->operands, "IiFfBb")] ||
                       (info->opcode >= TD_OP_EQ_I && info->opcode <= TD_OP_GE_F);
        for (size_t i = 0; i < TD_COUNT_OF(cases); i++)
            covered |= !strcmp(cases[i].mnemonic, info->name);
        if (!covered)
            fail_msg("%s has no case", info->name);
    }
}

static void check_relation(const char *name, char type, double b, double c, bool holds) {
    /* Each follows a comparison into `a`, and jumps to `yes` if that is true. */
    static const char *const endings[] = {"Ret a", "JmpIf a, yes", "JmpNot a, no\nJmp yes",
                                          "JmpIf a, yes\nRet a"};
    static const char *const middles[] = {"", "Nop", "Dec b, b\nInc b, b"};
    bool integers = type == 'I';
    for (size_t ending = 0; ending < TD_COUNT_OF(endings) + integers; ending++) {
        for (size_t middle = 0; middle < TD_COUNT_OF(middles) - !integers; middle++) {
            td_text text = {0};
            td_text_print(&text,
                          ".func f() -> bool\n.reg a: bool\n.reg b, c: %s\n"
                          "Load%c b, %.0f\nLoad%c c, %.0f\n%s\n",
                          type_name(type), type, b, type, c, middles[middle]);
            if (ending < TD_COUNT_OF(endings))
                td_text_print(&text, "%s%c a, b, c\n%s\n", name, type, endings[ending]);
            else
                td_text_print(&text, "Jmp%s b, c, yes\n", name);
            td_text_print(&text, "no: LoadFalse a\nRet a\nyes: LoadTrue a\nRet a\n.end");
            run r = {0};
            run_text(text.data, &r);
            if (strcmp(r.result, holds ? "True" : "False") != 0)
                fail_msg("%s\ngives %s", text.data, r.result);
            td_text_free(&text);
        }
    }
}

TEST(comparisons_agree_however_they_are_fused) {
    static const char *const names[] = {"Eq", "Ne", "Lt", "Le", "Gt", "Ge"};
    const double values[] = {-1, 0, 0x1p32, NAN};
    for (int pair = 0; pair < 16; pair++) {
        double b = values[pair / 4], c = values[pair % 4];
        bool holds[] = {b == c, b != c, (b < c), b <= c, (b > c), b >= c};
        for (int i = 0; i < 6; i++) {
            check_relation(names[i], 'F', b, c, holds[i]);
            if (!isunordered(b, c))
                check_relation(names[i], 'I', b, c, holds[i]);
        }
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(results_and_faults_are_cpythons),
        cmocka_unit_test(every_arithmetic_opcode_has_a_case),
        cmocka_unit_test(comparisons_agree_however_they_are_fused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
