/* A call's memory: its limit, the pages that cells live in, and freeing them.
 *
 * Reference counts free most objects at once. Cycles are found by taking away the references that
 * cells have to each other: what is then still referred to is held from outside, and what that
 * does not reach is garbage. Nothing here recurses or needs memory. Freeing is paid for by the
 * instructions that allocate, since a search is made only after allocation in proportion to it. */
#include "runtime/base/account.h"
#include "runtime/vm/coroutine.h"
#include "runtime/vm/exception.h"
#include "runtime/vm/fiber.h"

enum { PAGE_BYTES = 4096, LEAST_THRESHOLD = 1 << 20, TENSOR_GROWTH = 16 << 20 };

/* At the limit, a search needs this fraction of the heap to have been allocated since the last. */
enum { LEAST_TURNOVER = 16 };

/* Its slots follow it, aligned as it is. */
typedef struct __attribute__((aligned(32))) td_page {
    struct td_page *next;
    size_t slot_size, count;
} td_page;

static size_t page_bytes(const td_page *page) {
    return sizeof *page + page->count * page->slot_size;
}

static td_cell *slot_of(td_page *page, size_t index) {
    return (td_cell *)((char *)(page + 1) + index * page->slot_size);
}

#define EACH_CELL(heap, cell)                                                                      \
    for (td_page *page = (heap)->pages; page; page = page->next)                                   \
        for (td_cell * (cell) = slot_of(page, 0); (cell) != slot_of(page, page->count);            \
             (cell) = (td_cell *)((char *)(cell) + page->slot_size))

/* ---- What cells hold ---- */

typedef void visitor(const td_type *type, td_object *object, void *context);

TD_INLINE void offer(const td_type *type, td_value value, visitor *visit, void *context) {
    if (td_type_is_object(type) && value.object)
        visit(type, value.object, context);
}

static const td_type text_type = {TD_KIND_STR}, exception_type = {TD_KIND_EXCEPTION},
                     future_type = {TD_KIND_FUTURE};

static void visit_coroutine(const td_coroutine *coroutine, visitor *visit, void *context) {
    const td_type *const *items = coroutine->cell.type->items;
    offer(items[0], coroutine->yielded, visit, context);
    offer(items[1], coroutine->sent, visit, context);
    offer(items[2], coroutine->result, visit, context);
    offer(&exception_type, (td_value){.exception = coroutine->pending}, visit, context);
    if (coroutine->state == TD_COROUTINE_RUNNING)
        return; /* the context in it is another's */
    td_context frames = coroutine->context;
    offer(&exception_type, (td_value){.exception = frames.caught}, visit, context);
    for (; frames.depth; td_context_pop(&frames)) {
        const td_routine *routine = td_frame_of(frames.registers)->routine;
        for (uint32_t i = 0; i < routine->object_count; i++)
            offer(routine->function->registers[routine->objects[i]],
                  frames.registers[routine->objects[i]], visit, context);
    }
}

static void visit_other(td_value whole, visitor *visit, void *context) {
    const td_type *type = whole.cell->type;
    const td_value *entry;
    switch (type->kind) {
    case TD_KIND_CHANNEL:
    case TD_KIND_DEQUE:
        for (size_t i = 0; td_type_is_object(type->items[0]) && i < whole.list->count; i++)
            offer(type->items[0], *td_deque_item(whole.deque, i), visit, context);
        break;
    case TD_KIND_MAP:
    case TD_KIND_SET:
        for (size_t at = 0; (entry = td_map_next(whole.map, &at));)
            for (uint32_t i = 0; i < type->count; i++)
                offer(type->items[i], entry[i], visit, context);
        break;
    case TD_KIND_FUNCTION:
        for (uint32_t i = 0; i < whole.closure->count; i++)
            offer(whole.closure->routine->function->registers[type->count - 1 + i],
                  whole.closure->captured[i], visit, context);
        break;
    case TD_KIND_ITERATOR:
        offer(whole.iterator->source_type, whole.iterator->source, visit, context);
        break;
    case TD_KIND_GENERATOR: visit_coroutine(whole.coroutine, visit, context); break;
    case TD_KIND_FUTURE:
        offer(type->items[0], whole.fiber->result, visit, context);
        offer(&exception_type, (td_value){.exception = whole.fiber->exception}, visit, context);
        break;
    case TD_KIND_NURSERY:
        offer(&future_type, (td_value){.fiber = whole.nursery->owner}, visit, context);
        offer(&future_type, (td_value){.fiber = whole.nursery->failed}, visit, context);
        break;
    case TD_KIND_PROTOCOL:
        offer(whole.dynamic->implementation->type, whole.dynamic->value, visit, context);
        break;
    case TD_KIND_EXCEPTION:
        offer(&text_type, whole.exception->classes, visit, context);
        offer(&text_type, whole.exception->message, visit, context);
        if (whole.exception->data_type)
            offer(whole.exception->data_type, whole.exception->data, visit, context);
        break;
    default: break;
    }
}

/* Shows `visit` each object that the cell holds a reference to. */
TD_INLINE void visit_items(td_cell *cell, visitor *visit, void *context) {
    const td_type *type = cell->type;
    td_value whole = {.cell = cell};
    if (type->kind == TD_KIND_RECORD || type->kind == TD_KIND_OPTIONAL) {
        for (uint32_t i = 0; i < type->count; i++)
            offer(type->items[i], whole.record->fields[i], visit, context);
    } else if (type->kind == TD_KIND_TUPLE) {
        for (uint32_t i = 0; i < type->count; i++)
            offer(type->items[i], whole.list->items[i], visit, context);
    } else if (type->kind == TD_KIND_LIST) {
        for (size_t i = 0; td_type_is_object(type->items[0]) && i < whole.list->count; i++)
            offer(type->items[0], whole.list->items[i], visit, context);
    } else {
        visit_other(whole, visit, context);
    }
}

/* ---- Freeing ---- */

/* A slot that has used up its generations and epochs is never handed out again. */
static bool is_retired(const td_cell *cell) {
    return cell->generation == UINT32_MAX && cell->epoch == UINT16_MAX;
}

TD_INLINE void offer_slot(td_heap *heap, td_cell *cell) {
    if (__builtin_expect(is_retired(cell), 0))
        return;
    cell->next = heap->free[cell->size_class];
    heap->free[cell->size_class] = cell;
}

/* Frees a cell that no longer holds any object. */
TD_INLINE void vacate(td_heap *heap, td_cell *cell) {
    td_value whole = {.cell = cell};
    td_kind kind = cell->type->kind;
    if (kind == TD_KIND_LIST || kind == TD_KIND_DEQUE || kind == TD_KIND_CHANNEL) {
        td_heap_free(heap, whole.list->items, whole.list->capacity * sizeof(td_value));
    } else if (kind == TD_KIND_MAP || kind == TD_KIND_SET) {
        td_heap_free(heap, whole.list->items, td_map_bytes(whole.map));
    } else if (kind == TD_KIND_GENERATOR) {
        td_context *context = &whole.coroutine->context;
        td_context_clear(heap, &(td_context){context->stack, context->stack_end});
    }
    cell->in_use = false;
    cell->epoch += ++cell->generation == 0;
    ASAN_POISON_MEMORY_REGION(&cell->type,
                              td_class_size(cell->size_class) - offsetof(td_cell, type));
    offer_slot(heap, cell);
    heap->holds--;
}

static void free_page(td_heap *heap, td_page *page) {
    ASAN_UNPOISON_MEMORY_REGION(page, page_bytes(page));
    td_heap_free(heap, page, page_bytes(page));
}

static void free_pages(td_heap *heap) {
    for (td_page *next; heap->pages; heap->pages = next) {
        next = heap->pages->next;
        free_page(heap, heap->pages);
    }
    memset(heap->free, 0, sizeof heap->free);
}

void td_heap_let_go(td_heap *heap) {
    if (--heap->holds == 0)
        free_pages(heap);
}

static void release(const td_type *type, td_object *object, void *context) {
    (void)type, (void)context;
    td_object_release(object);
}

/* What dies meanwhile waits its turn in a list, so that a long chain takes no C stack. */
static void destroy_cell(td_object *object) {
    td_cell *cell = (td_cell *)object;
    td_heap *heap = cell->heap;
    cell->next = heap->dying;
    heap->dying = cell;
    if (heap->releasing)
        return;
    heap->releasing = true;
    while ((cell = heap->dying)) {
        heap->dying = cell->next;
        visit_items(cell, release, NULL);
        vacate(heap, cell);
    }
    heap->releasing = false;
    if (!heap->holds)
        free_pages(heap);
}

/* ---- Cycles ---- */

static bool is_cell(const td_object *object) {
    return object->destroy == destroy_cell;
}

static void discount(const td_type *type, td_object *object, void *context) {
    (void)type, (void)context;
    object->references -= is_cell(object);
}

/* `context` is the list of the cells that are traced but whose items are not. */
static void recount(const td_type *type, td_object *object, void *context) {
    (void)type;
    td_cell *cell = (td_cell *)object, **pending = context;
    if (!is_cell(object))
        return;
    object->references++;
    if (!cell->traced) {
        cell->traced = true;
        cell->next = *pending;
        *pending = cell;
    }
}

static void release_unless_cell(const td_type *type, td_object *object, void *context) {
    if (!is_cell(object))
        release(type, object, context);
}

static void trace_from(td_heap *heap, td_cell *root) {
    root->traced = true;
    root->next = NULL;
    for (td_cell *pending = root, *cell; (cell = pending);) {
        pending = cell->next;
        cell->heap = heap;
        visit_items(cell, recount, &pending);
    }
}

/* Frees the pages that no cell uses and no reference may watch, and lists the others' slots. */
static void sweep_pages(td_heap *heap) {
    memset(heap->free, 0, sizeof heap->free);
    for (td_page **link = &heap->pages, *page; (page = *link);) {
        bool needed = false;
        for (size_t i = 0; i < page->count && !needed; i++)
            needed = slot_of(page, i)->in_use || slot_of(page, i)->watched;
        for (size_t i = page->count; needed && i--;)
            if (!slot_of(page, i)->in_use)
                offer_slot(heap, slot_of(page, i));
        if (needed) {
            link = &page->next;
        } else {
            *link = page->next;
            free_page(heap, page);
        }
    }
}

static size_t account_used(void) {
    const td_account *account = td_account_current();
    return account ? td_account_used(account) : 0;
}

void td_heap_collect(td_heap *heap) {
    EACH_CELL(heap, cell) {
        if (cell->in_use)
            visit_items(cell, discount, NULL);
    }
    EACH_CELL(heap, cell) {
        if (cell->in_use && cell->object.references && !cell->traced)
            trace_from(heap, cell);
    }
    EACH_CELL(heap, cell) {
        if (cell->in_use && !cell->traced) {
            visit_items(cell, release_unless_cell, NULL);
            vacate(heap, cell);
        }
        cell->traced = false;
    }
    if (heap->holds)
        sweep_pages(heap);
    else
        free_pages(heap);
    heap->threshold = 2 * heap->used;
    heap->allocated = 0;
    heap->charged = account_used();
}

void td_heap_relieve(td_heap *heap) {
    size_t now = account_used();
    heap->charged = TD_MIN(heap->charged, now);
    if (now - heap->charged > TD_MAX(heap->used, TENSOR_GROWTH))
        td_heap_collect(heap);
}

/* ---- Allocating ---- */

static bool has_room(const td_heap *heap, size_t more) {
    return heap->used <= heap->limit && more <= heap->limit - heap->used;
}

static td_status make_room(td_heap *heap, size_t more, td_error *error) {
    bool due = has_room(heap, more)
                   ? heap->may_cycle && heap->used + more > TD_MAX(heap->threshold, LEAST_THRESHOLD)
                   : more <= heap->limit && heap->allocated + more >= heap->used / LEAST_TURNOVER;
    if (due || heap->stress)
        td_heap_collect(heap);
    if (!has_room(heap, more))
        return td_fail(error, TD_LIMIT_EXCEEDED, "the call needs more than its %zu bytes of memory",
                       heap->limit);
    heap->allocated += more;
    return TD_OK;
}

td_status td_heap_check(td_heap *heap, size_t size, td_error *error) {
    return size <= heap->limit ? TD_OK : make_room(heap, size, error);
}

td_status td_heap_resize(td_heap *heap, void *memory, size_t size, size_t new_size, void **out,
                         td_error *error) {
    TD_TRY(make_room(heap, new_size - size, error));
    *out = td_reallocate(memory, new_size, 1);
    if (!*out)
        return td_out_of_memory(error);
    heap->used += new_size - size;
    return TD_OK;
}

void td_heap_free(td_heap *heap, void *memory, size_t size) {
    heap->used -= size;
    td_free(memory);
}

td_status td_heap_refill(td_heap *heap, unsigned size_class, td_error *error) {
    size_t size = td_class_size(size_class);
    td_page shape = {.slot_size = size, .count = TD_MAX((PAGE_BYTES - sizeof shape) / size, 1)};
    /* The search for cycles may free a slot, and then no page is needed. */
    td_status status = make_room(heap, page_bytes(&shape), error);
    if (heap->free[size_class])
        return TD_OK;
    TD_TRY(status);
    td_page *page = td_allocate_aligned(page_bytes(&shape));
    if (!page)
        return td_out_of_memory(error);
    shape.next = heap->pages;
    *page = shape;
    heap->pages = page;
    heap->used += page_bytes(page);
    for (size_t i = page->count; i--;) {
        td_cell *cell = slot_of(page, i);
        *cell = (td_cell){{0, destroy_cell}, .size_class = size_class};
        ASAN_POISON_MEMORY_REGION(&cell->type, size - offsetof(td_cell, type));
        offer_slot(heap, cell);
    }
    return TD_OK;
}

td_status td_cell_create(td_heap *heap, const td_type *type, size_t size, td_value *out,
                         td_error *error) {
    TD_TRY(td_cell_take(heap, type, size, out, error));
    memset(out->cell + 1, 0, size - sizeof(td_cell));
    return TD_OK;
}

/* ---- Finding tensors ---- */

typedef struct search {
    void (*visit)(td_object *tensor, void *context);
    void *context;
    td_heap *heap;
    td_cell *first, *last; /* of the cells met */
} search;

static void meet(const td_type *type, td_object *object, void *context) {
    search *s = context;
    td_cell *cell = (td_cell *)object;
    if (!type->holds_tensor)
        return;
    if (!is_cell(object)) {
        s->visit(object, s->context);
    } else if (!cell->traced) {
        s->heap = cell->heap;
        cell->traced = true;
        cell->next = NULL;
        *(s->last ? &s->last->next : &s->first) = cell;
        s->last = cell;
    }
}

void td_value_visit_tensors(const td_type *type, td_value value,
                            void (*visit)(td_object *tensor, void *context), void *context) {
    search s = {visit, context};
    offer(type, value, meet, &s);
    for (td_cell *cell = s.first; cell; cell = cell->next)
        visit_items(cell, meet, &s);
    for (td_cell *cell = s.first, *next; cell; cell = next) {
        next = cell->next;
        cell->heap = s.heap;
        cell->traced = false;
    }
}
