/* Fusion. Going from the last node to the first, a node either joins the one step that reads it or
 * starts a step of its own. A step's expression grows backwards: the term that stood for an input
 * becomes the operation that computes it. */
#include "sched/plan/planner.h"

#include <string.h>

#define NO_READER SIZE_MAX
#define MANY_READERS (SIZE_MAX - 1) /* or one that needs the value in memory */

typedef struct fuser {
    td_planner *planner;
    size_t *readers; /* for each value, the step that reads it */
    int max_inputs;
} fuser;

static bool takes_epilogue(td_primitive primitive) {
    return primitive == TD_MATMUL || primitive == TD_CONVOLVE || primitive == TD_NORMALIZE;
}

static void note_reader(fuser *f, uint32_t value, size_t step) {
    f->readers[value] =
        f->readers[value] == NO_READER || f->readers[value] == step ? step : MANY_READERS;
}

static int input_term(const td_expression *expression, int input) {
    int term = 0;
    while (expression->terms[term].kind != TD_TERM_INPUT ||
           expression->terms[term].arguments[0] != input)
        term++;
    return term;
}

/* Takes an input away, and returns the term that read it for the caller to overwrite. */
static int remove_input(td_command *command, int input) {
    int term = input_term(&command->expression, input), last = --command->input_count;
    command->expression.terms[input_term(&command->expression, last)].arguments[0] = (uint8_t)input;
    command->inputs[input] = command->inputs[last];
    command->expression.terms[term].kind = TD_TERM_RESULT;
    return term;
}

/* The term that reads `value` through `view`, or -1 if the command has no room for it. */
static int read_term(const fuser *f, td_command *command, uint32_t value, const td_view *view) {
    const td_node *node = td_planner_node(f->planner, value);
    td_expression *expression = &command->expression;
    td_term term = {TD_TERM_CONSTANT, .dtype = node->dtype, .constant = node->fill};
    if (node->state != TD_NODE_FILLED) {
        uint32_t slot = node->state == TD_NODE_IOTA ? TD_SLOT_IOTA : value;
        for (int i = 0; i < expression->count; i++) {
            if (expression->terms[i].kind != TD_TERM_INPUT)
                continue;
            const td_access *input = &command->inputs[expression->terms[i].arguments[0]];
            if (input->slot == slot && td_view_equal(&input->view, view))
                return i;
        }
        if (command->input_count == f->max_inputs)
            return -1;
        term = (td_term){TD_TERM_INPUT, .dtype = node->dtype,
                         .arguments = {(uint8_t)command->input_count}};
        command->inputs[command->input_count++] = (td_access){slot, node->dtype, *view};
    }
    if (expression->count == TD_MAX_TERMS)
        return -1;
    expression->terms[expression->count] = term;
    return expression->count++;
}

/* Makes `term` compute a map's or a reduce's node. `through` gives, for each point of the command,
 * which of the node's points it is; NULL if they are the same. */
static bool define_term(const fuser *f, td_command *command, int term, uint32_t value,
                        const td_view *through) {
    const td_graph_value *entry = &f->planner->graph->values.items[value];
    const td_recipe *recipe = entry->node->recipe;
    td_term definition = {recipe->term, recipe->operation, entry->node->dtype};
    if (recipe->primitive == TD_REDUCE)
        definition = (td_term){TD_TERM_CAST, .dtype = recipe->edges[0].dtype};
    for (int i = 0; i < recipe->edge_count; i++) {
        td_view view = recipe->edges[i].view;
        if (through && recipe->edges[i].node->state != TD_NODE_FILLED &&
            !td_view_compose(through, &view, &view))
            return false;
        int argument = read_term(f, command, entry->edges[i], &view);
        if (argument < 0)
            return false;
        definition.arguments[i] = (uint8_t)argument;
    }
    command->expression.terms[term] = definition;
    return true;
}

/* If `through` reaches each point of `space` once, makes the map run over `space` instead. */
static bool change_space(td_command *command, const td_view *through, const td_view *space) {
    int order[TD_MAX_RANK];
    td_view_order(through, order);
    td_view sorted = td_view_permute(through, order);
    if (command->primitive != TD_MAP || td_view_count(through) != td_view_count(space) ||
        !td_view_is_dense(&sorted))
        return false;
    for (int i = 0; i <= command->input_count; i++) {
        td_view *view = i < command->input_count ? &command->inputs[i].view : &command->output.view;
        sorted = td_view_permute(view, order);
        if (!td_view_compose(space, &sorted, view))
            return false;
    }
    return true;
}

/* Puts the node's primitive at the head of a map, whose expression becomes its epilogue. */
static bool add_primitive(const fuser *f, td_command *command, uint32_t value) {
    const td_graph_value *entry = &f->planner->graph->values.items[value];
    const td_recipe *recipe = entry->node->recipe;
    int count = recipe->edge_count;
    if (command->input_count > 0 && command->input_count + count > f->max_inputs)
        return false;
    memmove(command->inputs + count, command->inputs,
            (size_t)command->input_count * sizeof(td_access));
    for (int i = 0; i < command->expression.count; i++)
        if (command->expression.terms[i].kind == TD_TERM_INPUT)
            command->expression.terms[i].arguments[0] += count;
    for (int i = 0; i < count; i++)
        command->inputs[i] =
            (td_access){entry->edges[i], recipe->edges[i].dtype, recipe->edges[i].view};
    command->input_count += count;
    command->primitive = recipe->primitive;
    command->settings = recipe->settings;
    return true;
}

static bool is_copy(const td_node *node) {
    return node->recipe->term == TD_TERM_CAST && node->recipe->edges[0].dtype == node->dtype;
}

static bool repeats(const td_view *view, const td_node *node) {
    for (int axis = 0; axis < view->rank; axis++)
        if (view->shape[axis] > 1 && view->strides[axis] == 0)
            return true;
    return td_view_count(view) > td_view_count(&node->whole);
}

/* Whether a map could be the end of an epilogue: its first operands lead back, whole and read by
 * nothing else, to a primitive that takes one. */
static bool ends_epilogue(const fuser *f, uint32_t value) {
    const td_graph_value *values = f->planner->graph->values.items, *entry = &values[value];
    for (int terms = 0; terms < TD_MAX_TERMS; terms++) {
        const td_recipe *recipe = entry->node->recipe;
        if (!recipe || recipe->primitive != TD_MAP)
            return recipe && takes_epilogue(recipe->primitive);
        entry = &values[entry->edges[0]];
        if (entry->uses > 1 || entry->wanted ||
            !td_view_equal(&recipe->edges[0].view, &entry->node->whole))
            return false;
    }
    return false;
}

/* A copy that shuffles its input's axes can be no epilogue, and is quickest with nothing else to
 * do. */
static bool is_better_alone(const fuser *f, td_command command, const td_view *through,
                            uint32_t value) {
    const td_view *space = &td_planner_node(f->planner, value)->whole;
    return command.primitive == TD_MAP && command.input_count == 0 &&
           td_view_count(through) == td_view_count(space) && ends_epilogue(f, value) &&
           !change_space(&command, through, space);
}

static bool join(const fuser *f, td_plan_step *step, uint32_t value) {
    const td_node *node = td_planner_node(f->planner, value);
    const td_recipe *recipe = node->recipe;
    int input = -1, found = 0;
    for (int i = 0; i < step->command.input_count; i++) {
        if (step->command.inputs[i].slot == value) {
            input = i;
            found++;
        }
    }
    if (found != 1 || recipe->base ||
        td_view_count(&recipe->target) != td_view_count(&node->whole) ||
        !td_view_is_dense(&recipe->target))
        return false;

    td_command without = step->command;
    td_view through = without.inputs[input].view;
    int term = remove_input(&without, input);
    td_command trial = without;
    bool joined;
    if (recipe->primitive != TD_MAP) {
        joined = takes_epilogue(recipe->primitive) &&
                 change_space(&trial, &through, &recipe->target) && add_primitive(f, &trial, value);
        if (joined)
            step->summary.value = value;
    } else if (repeats(&through, node) && !is_copy(node)) {
        joined = false; /* it would be computed more than once */
    } else if (is_better_alone(f, without, &through, value)) {
        joined = false;
    } else if (!(joined = define_term(f, &trial, term, value, &through))) {
        /* The step may have merged axes that the node's inputs keep apart, as after a reshape. */
        trial = without;
        joined = change_space(&trial, &through, &recipe->target) &&
                 define_term(f, &trial, term, value, NULL);
    }
    if (joined)
        step->command = trial;
    return joined;
}

static void start(const fuser *f, td_plan_step *step, uint32_t value) {
    const td_node *node = td_planner_node(f->planner, value);
    const td_recipe *recipe = node->recipe;
    td_command *command = &step->command;
    *step = (td_plan_step){.summary.value = value};
    command->output = (td_access){value, node->dtype, recipe->target};
    command->expression.terms[0] = (td_term){TD_TERM_RESULT, .dtype = node->dtype};
    if (recipe->primitive == TD_MAP || recipe->primitive == TD_REDUCE) {
        command->primitive = recipe->primitive;
        command->settings = recipe->settings;
        command->space = td_view_dense(recipe->edges[0].view.rank, recipe->edges[0].view.shape);
        command->expression.count = 1;
        define_term(f, command, 0, value, NULL); /* every device has room for three inputs */
    } else {
        command->expression.count = takes_epilogue(recipe->primitive);
        add_primitive(f, command, value);
    }
}

/* Appends a term after those that it reads. Casts that change nothing are left out. */
static int emit_term(const td_expression *draft, int term, int *emitted, td_expression *out) {
    if (emitted[term] >= 0)
        return emitted[term];
    td_term copy = draft->terms[term];
    for (int i = 0; i < td_term_arity(&copy); i++)
        copy.arguments[i] = (uint8_t)emit_term(draft, copy.arguments[i], emitted, out);
    if (copy.kind == TD_TERM_RESULT)
        copy.arguments[0] = 0;
    if (copy.kind == TD_TERM_CAST && out->terms[copy.arguments[0]].dtype == copy.dtype)
        return emitted[term] = copy.arguments[0];
    out->terms[out->count] = copy;
    return emitted[term] = out->count++;
}

static char *name_operations(const td_command *command) {
    td_text text = {0};
    const char *reduction = td_reduction_name(command->settings.reduction);
    if (command->primitive != TD_MAP && command->primitive != TD_REDUCE)
        td_text_print(&text, "%s ", td_primitive_name(command->primitive));
    for (int i = 0; i < command->expression.count; i++) {
        const td_term *term = &command->expression.terms[i];
        if (term->kind == TD_TERM_APPLY)
            td_text_print(&text, "%s ", td_elementwise_describe(term->operation)->name);
        else if (td_term_arity(term) > 0)
            td_text_print(&text, term->kind == TD_TERM_WHERE  ? "where "
                                 : term->kind == TD_TERM_CAST ? "cast "
                                                              : "bitcast ");
    }
    if (command->primitive == TD_REDUCE)
        td_text_print(&text, "%s ", reduction);
    if (text.size == 0)
        td_text_print(&text, command->input_count ? "copy " : "fill ");
    if (text.failed)
        td_text_free(&text);
    else
        text.data[text.size - 1] = 0;
    return text.data;
}

static td_status finish(td_plan_step *step, td_error *error) {
    td_expression *expression = &step->command.expression;
    if (expression->count > 0) {
        td_expression draft = *expression;
        int emitted[TD_MAX_TERMS];
        memset(emitted, -1, sizeof emitted);
        *expression = (td_expression){0};
        emit_term(&draft, 0, emitted, expression);
    }
    if (step->command.primitive != TD_REDUCE)
        step->command.space = (td_view){0};
    step->summary.operations = name_operations(&step->command);
    return step->summary.operations ? TD_OK : td_out_of_memory(error);
}

static td_status form_steps(fuser *f) {
    td_planner *planner = f->planner;
    for (uint32_t value = (uint32_t)planner->graph->values.count; value-- > 0;) {
        const td_graph_value *entry = &planner->graph->values.items[value];
        const td_recipe *recipe = entry->node->recipe;
        if (!recipe)
            continue;
        size_t step = f->readers[value];
        if (entry->wanted || step >= planner->steps.count ||
            !join(f, &planner->steps.items[step], value)) {
            if (!td_vector_reserve(&planner->steps, 1))
                return td_out_of_memory(planner->error);
            step = planner->steps.count++;
            start(f, &planner->steps.items[step], value);
        }
        bool in_expression = recipe->primitive == TD_MAP || recipe->primitive == TD_REDUCE;
        for (int i = 0; i < recipe->edge_count; i++)
            note_reader(f, entry->edges[i], in_expression ? step : MANY_READERS);
        if (recipe->base)
            note_reader(f, entry->base, MANY_READERS);
    }
    return TD_OK;
}

td_status td_fuse(td_planner *planner) {
    size_t count = planner->graph->values.count;
    const td_placement *placement = &planner->plan->placement;
    int max_buffers = TD_MAX_INPUTS + 1;
    for (int side = 0; side < placement->count; side++)
        max_buffers =
            (int)TD_MIN(placement->devices[side]->info.max_buffers, (uint32_t)max_buffers);
    fuser f = {planner, td_new(size_t, count), max_buffers - 1};
    if (!f.readers)
        return td_out_of_memory(planner->error);
    for (size_t i = 0; i < count; i++)
        f.readers[i] = NO_READER;
    td_status status = form_steps(&f);
    td_free(f.readers);
    TD_TRY(status);

    td_plan_step *steps = planner->steps.items;
    for (size_t low = 0, high = planner->steps.count; low + 1 < high; low++, high--) {
        td_plan_step held = steps[low];
        steps[low] = steps[high - 1];
        steps[high - 1] = held;
    }
    for (size_t i = 0; i < planner->steps.count; i++)
        TD_TRY(finish(&steps[i], planner->error));
    return TD_OK;
}
