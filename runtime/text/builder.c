/* Making strs, within a call's budget and memory. */
#include "runtime/text/text.h"

enum { PAYMENT_BYTES = 4096 };

td_status td_pay_bytes(const task *t, size_t bytes) {
    return td_pay(t, bytes / sizeof(td_value));
}

td_status td_chars_copy(const task *t, td_chars chars, td_value *out) {
    TD_TRY(td_pay_bytes(t, td_chars_size(chars)));
    return td_string_join(t->call->options.heap, chars.start, td_chars_size(chars), NULL, 0, out,
                          t->error);
}

td_status td_store_chars(const task *t, td_chars chars) {
    td_value result;
    TD_TRY(td_chars_copy(t, chars, &result));
    return store(t, 0, result);
}

/* Pays for the text as it will be with `more` bytes, and sees that the heap could take it. */
static td_status admit(td_builder *builder, size_t more) {
    size_t size = builder->text.size + TD_MIN(more, SIZE_MAX / 2);
    if (size < builder->paid + PAYMENT_BYTES)
        return TD_OK;
    TD_TRY(td_heap_check(builder->t->call->options.heap, size, builder->t->error));
    TD_TRY(td_pay_bytes(builder->t, size - builder->paid));
    builder->paid = size;
    return TD_OK;
}

void td_build(td_builder *builder, const char *text, size_t size) {
    if (builder->status || (builder->status = admit(builder, size)))
        return;
    td_text_append(&builder->text, text, size);
    builder->status = td_text_check(&builder->text, builder->t->error);
}

void td_build_chars(td_builder *builder, td_chars chars) {
    td_build(builder, chars.start, td_chars_size(chars));
}

void td_build_word(td_builder *builder, const char *word) {
    td_build(builder, word, strlen(word));
}

void td_build_code(td_builder *builder, uint32_t code) {
    char bytes[TD_UTF8_MOST_BYTES];
    td_build(builder, bytes, td_utf8_encode(code, bytes));
}

void td_build_repeat(td_builder *builder, td_chars chars, int64_t count) {
    size_t size = td_chars_size(chars), total;
    if (builder->status || count <= 0 || !size)
        return;
    if (__builtin_mul_overflow(size, count, &total))
        total = SIZE_MAX;
    td_text *text = &builder->text;
    if ((builder->status = admit(builder, total)))
        return;
    if (!td_vector_grow(&text->data, &text->capacity, text->size, total + 1, 1)) {
        builder->status = td_out_of_memory(builder->t->error);
        return;
    }
    size_t start = text->size;
    td_text_append(text, chars.start, size);
    for (size_t done = size; done < total; done *= 2)
        td_text_append(text, text->data + start, TD_MIN(done, total - done));
}

td_status td_build_finish(td_builder *builder) {
    const char *text = builder->text.size ? builder->text.data : "";
    td_status status = builder->status;
    if (!status)
        status = td_store_chars(builder->t, (td_chars){text, text + builder->text.size});
    td_text_free(&builder->text);
    return status;
}
