/* Asks the processor, /proc and /sys. */
#include "kernels/cpu/machine.h"

#include "runtime/base/memory.h"

#include <limits.h>
#include <math.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

td_status td_machine_isa(const td_isa **out, td_error *error) {
    const td_isa *offered[3] = {&td_cpu_baseline};
    int count = 1;
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        offered[count++] = &td_cpu_avx2;
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl"))
        offered[count++] = &td_cpu_avx512;
#endif
    const char *wanted = getenv("TENSORD_ISA");
    for (int i = count - 1; i >= 0; i--) {
        *out = offered[i];
        if (!wanted || !*wanted || !strcasecmp(wanted, offered[i]->name))
            return TD_OK;
    }
    td_error_set(error, TD_UNSUPPORTED, TD_FAULT_NONE,
                 "TENSORD_ISA is '%s', but this processor offers only", wanted);
    for (int i = 0; i < count; i++)
        td_error_append(error, "%s %s", i ? "," : "", offered[i]->name);
    return TD_UNSUPPORTED;
}

/* The rest of the first line of a file that has `marker` in it. */
static bool read_after(const char *path, const char *marker, char *out, size_t size) {
    FILE *file = fopen(path, "re");
    if (!file)
        return false;
    char line[PATH_MAX];
    const char *found = NULL;
    while (!found && fgets(line, sizeof line, file))
        found = strstr(line, marker);
    fclose(file);
    if (found) {
        found += strlen(marker);
        snprintf(out, size, "%.*s", (int)strcspn(found, "\n"), found);
    }
    return found != NULL;
}

/* The number in a group's file, divided by a second one if there is one. Infinite for no limit. */
static double read_limit(const char *root, const char *group, const char *name) {
    char path[2 * PATH_MAX], text[64], *rest;
    snprintf(path, sizeof path, "%s%s/%s", root, group, name);
    if (!read_after(path, "", text, sizeof text))
        return INFINITY;
    double limit = strtod(text, &rest), period = strtod(rest, NULL);
    return limit <= 0 ? INFINITY : period > 0 ? limit / period : limit;
}

/* The tightest limit of our group and those above it. `marker` picks the hierarchy. */
static double group_limit(const char *marker, const char *root, const char *name,
                          const char *divisor) {
    char group[PATH_MAX];
    double tightest = INFINITY;
    if (!read_after("/proc/self/cgroup", marker, group, sizeof group))
        return tightest;
    for (char *end = group + strlen(group); end; end = strrchr(group, '/')) {
        *end = 0;
        double limit = read_limit(root, group, name);
        if (divisor && isfinite(limit))
            limit /= read_limit(root, group, divisor);
        tightest = limit > 0 && limit < tightest ? limit : tightest;
    }
    return tightest;
}

int td_machine_cores(void) {
    cpu_set_t allowed;
    double cores = sched_getaffinity(0, sizeof allowed, &allowed)
                       ? (double)sysconf(_SC_NPROCESSORS_ONLN)
                       : CPU_COUNT(&allowed);
    cores = fmin(cores, group_limit("0::", "/sys/fs/cgroup", "cpu.max", NULL));
    cores = fmin(cores, group_limit(":cpu,cpuacct:", "/sys/fs/cgroup/cpu", "cpu.cfs_quota_us",
                                    "cpu.cfs_period_us"));
    return (int)fmax(ceil(cores), 1);
}

uint64_t td_machine_memory(void) {
    double bytes = (double)sysconf(_SC_PHYS_PAGES) * (double)sysconf(_SC_PAGESIZE);
    bytes = fmin(bytes, group_limit("0::", "/sys/fs/cgroup", "memory.max", NULL));
    return (uint64_t)fmin(
        bytes, group_limit(":memory:", "/sys/fs/cgroup/memory", "memory.limit_in_bytes", NULL));
}

void td_machine_name(char *out, size_t size) {
    if (!read_after("/proc/cpuinfo", "model name\t: ", out, size))
        snprintf(out, size, "processor");
}
