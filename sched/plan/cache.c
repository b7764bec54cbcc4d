/* A bounded cache of plans. A plan holds no tensor memory, so its steps measure its size. */
#include "sched/plan/plan.h"

enum { MAX_PLANS = 128, MAX_STEPS = 8192 };

typedef struct cached_plan {
    td_plan *plan;
    uint64_t used;
} cached_plan;

td_plan *td_plan_cache_find(td_plan_cache *cache, td_bytes key) {
    pthread_mutex_lock(&cache->lock);
    cached_plan *entry = td_table_get(&cache->entries, key.data, key.size);
    td_plan *plan = entry ? entry->plan : NULL;
    if (plan) {
        entry->used = ++cache->clock;
        plan->references++;
    }
    pthread_mutex_unlock(&cache->lock);
    return plan;
}

/* Takes out the plan used longest ago, if the cache is too full. */
static td_plan *evict(td_plan_cache *cache) {
    td_plan *plan = NULL;
    pthread_mutex_lock(&cache->lock);
    td_table *table = &cache->entries;
    const td_table_entry *oldest = NULL;
    if (table->count > MAX_PLANS || (cache->step_count > MAX_STEPS && table->count > 8))
        for (const td_table_entry *at = table->entries; at < table->entries + table->capacity; at++)
            if (at->key && (!oldest || ((cached_plan *)at->value)->used <
                                           ((cached_plan *)oldest->value)->used))
                oldest = at;
    if (oldest) {
        cached_plan *entry = td_table_remove(table, oldest->key, oldest->key_size);
        plan = entry->plan;
        cache->step_count -= plan->steps.count;
        td_free(entry);
    }
    pthread_mutex_unlock(&cache->lock);
    return plan;
}

void td_plan_cache_add(td_plan_cache *cache, td_bytes key, td_plan *plan) {
    cached_plan *entry = td_new(cached_plan, 1);
    pthread_mutex_lock(&cache->lock);
    if (entry && !td_table_get(&cache->entries, key.data, key.size) &&
        td_table_put(&cache->entries, key.data, key.size, entry)) {
        *entry = (cached_plan){plan, ++cache->clock};
        plan->references++;
        cache->step_count += plan->steps.count;
    } else {
        td_free(entry);
    }
    pthread_mutex_unlock(&cache->lock);
    for (td_plan *old; (old = evict(cache));)
        td_plan_release(old);
}

void td_plan_cache_free(td_plan_cache *cache) {
    for (size_t i = 0; i < cache->entries.capacity; i++) {
        cached_plan *entry = cache->entries.entries[i].value;
        if (entry)
            td_plan_release(entry->plan);
        td_free(entry);
    }
    td_table_free(&cache->entries);
}
